"""The benchmark's recordings."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import psidx
from psidx.typing import Array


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
    time_constant: float = 0  # if set, of every mode, in noise that leaves the predictor about as slow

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

    def simulate(self) -> tuple[Array, Array, Array]:
        """y, z and u, from a random model of the order that is fitted."""
        true = psidx.StochasticModel.random(self.nx, self.ny, self.nz, rng=1, nu=self.nu)
        if self.time_constant:
            eye, rate = np.eye(self.nx), 1 / self.time_constant
            noise = np.sum(true.Cy**2) / self.nx * self.time_constant / 8 * np.eye(self.ny)
            true = psidx.StochasticModel((1 - rate) * eye, true.Cy, true.Cz, 2 * rate * eye, noise)
        rng = np.random.default_rng(2)
        u = rng.normal(size=(self.samples, self.nu))
        return *true.simulate(self.samples, rng, u=u if self.nu else None), u

    def write(self, folder: Path) -> None:
        y, z, u = self.simulate()
        for name, values in {"y": y, "z": z, "u": u}.items():
            np.save(
                folder / name,
                values.reshape(-1, self.trial, values.shape[1]) if self.trial and values.size else values,
            )


SMALL = Workload("small", 30, 2, 5_000, 6, 4, 5)
ARRAY = Workload("array", 96, 4, 100_000, 16, 8, 10)
LONG = Workload("long", 16, 2, 1_000_000, 8, 4, 10)
WIDE = Workload("wide", 384, 4, 30_000, 32, 16, 5)
PROBE = Workload("probe", 384, 4, 60_000, 32, 16, 10)
DEEP = Workload("deep", 12, 2, 50_000, 64, 16, 100)
