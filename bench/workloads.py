"""The benchmark's recordings."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import psidx


@dataclass(frozen=True)
class Workload:
    name: str
    ny: int
    nz: int
    samples: int
    nx: int
    n1: int
    horizon: int
    nu: int = 0
    trial: int = 0  # samples in each trial, or 0 for one recording
    slow: bool = False  # a predictor that forgets over tens of thousands of samples

    @property
    def orders(self) -> dict[str, int]:
        return {"nx": self.nx, "n1": self.n1, "horizon": self.horizon}

    @property
    def statsmodels_bytes(self) -> float:
        """About what its smoother needs, from its use on short recordings."""
        return 8 * self.samples * (7 * self.ny**2 + 7 * self.ny * self.nx + 16 * self.nx**2)

    @property
    def statsmodels_pieces(self) -> int:
        return math.ceil(self.statsmodels_bytes / 4e9)

    def write(self, folder: Path) -> None:
        """y.npy, z.npy and u.npy, from a random model of the order that is fitted."""
        true = psidx.StochasticModel.random(self.nx, self.ny, self.nz, rng=1, nu=self.nu)
        if self.slow:
            eye = np.eye(self.nx)
            true = psidx.StochasticModel(0.9999 * eye, true.Cy, true.Cz, 2e-4 * eye, 4 * np.eye(self.ny))
        rng = np.random.default_rng(2)
        u = rng.normal(size=(self.samples, self.nu))
        y, z = true.simulate(self.samples, rng, u=u if self.nu else None)
        for name, values in {"y": y, "z": z, "u": u}.items():
            np.save(
                folder / name,
                values.reshape(-1, self.trial, values.shape[1]) if self.trial and values.size else values,
            )


SMALL = Workload("small", 30, 2, 5_000, 6, 4, 5)
ARRAY = Workload("array", 96, 4, 100_000, 16, 8, 10)
LONG = Workload("long", 16, 2, 1_000_000, 8, 4, 10)
WIDE = Workload("wide", 384, 4, 30_000, 32, 16, 5)
DEEP = Workload("deep", 12, 2, 50_000, 64, 16, 100)
