"""Held-out accuracy of psidx, a Wiener filter and PyPSID on recordings given as .npz files with y and z.

Five contiguous folds. Every choice, of psidx's orders and of the Wiener filter's penalty, is made by
cross-validation among the four training blocks alone. The score is the R2 of all held-out estimates joined,
averaged over channels.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import psidx
from speed_report import print_table

Array = NDArray[np.float64]
Method = Callable[[list[Array], list[Array], Array], Array]
REACH = 10


def wiener(lags: range) -> Method:
    """Ridge regression on lagged y, which is taken to be at its mean outside each block."""

    def method(ys: list[Array], zs: list[Array], test: Array) -> Array:
        y_mean, z_mean = np.nanmean(np.vstack(ys), 0), np.nanmean(np.vstack(zs), 0)

        def lagged(y: Array) -> Array:
            padded = np.pad(np.nan_to_num(y - y_mean), ((REACH, REACH), (0, 0)))
            return np.hstack([padded[REACH - lag : REACH - lag + len(y)] for lag in lags])

        seen = [~np.isnan(z).any(1) for z in zs]
        blocks = [(lagged(y)[rows], z[rows] - z_mean) for y, z, rows in zip(ys, zs, seen, strict=True)]
        sums = [(x.T @ x, x.T @ z) for x, z in blocks]
        gram, cross = (sum(parts) for parts in zip(*sums, strict=True))
        unit = np.eye(len(gram)) * np.trace(gram) / len(gram)

        def error(penalty: float) -> float:
            return sum(
                np.sum((z - x @ np.linalg.solve(gram - own + penalty * unit, cross - own_cross)) ** 2)
                for (x, z), (own, own_cross) in zip(blocks, sums, strict=True)
            )

        best = min(np.logspace(-5, 2, 15), key=error)
        return lagged(test) @ np.linalg.solve(gram + best * unit, cross) + z_mean

    return method


def compare(y: Array, z: Array) -> dict[str, float]:
    import PSID

    ys, zs = np.array_split(y, 5), np.array_split(z, 5)
    found: dict[str, list[Array]] = {}
    for k, test in enumerate(ys):
        train = ys[:k] + ys[k + 1 :], zs[:k] + zs[k + 1 :]
        chosen = {d: psidx.select(*train, folds=4, decoder=d) for d in ("predict", "filter", "smooth")}
        estimates = {f"psidx {d}": getattr(selection.model, d)(test) for d, selection in chosen.items()}
        estimates["Wiener filter"] = wiener(range(REACH + 1))(*train, test)
        estimates["Wiener smoother"] = wiener(range(-REACH, REACH + 1))(*train, test)
        # PyPSID has no search, ridge or gaps: it gets psidx's orders, and the stretches that are complete.
        orders = chosen["predict"].model.report
        stretches = [
            pair for a, b in zip(*train, strict=True) for pair in complete(a, b, 2 * orders.horizon + 1)
        ]
        peer = PSID.PSID(*map(list, zip(*stretches, strict=True)), orders.nx, orders.n1, orders.horizon)
        estimates["PyPSID predict"] = peer.predict(test)[0]
        for name, estimate in estimates.items():
            found.setdefault(name, []).append(estimate)
    return {name: float(np.nanmean(psidx.r2(z, np.vstack(parts)))) for name, parts in found.items()}


def complete(y: Array, z: Array, shortest: int) -> list[tuple[Array, Array]]:
    whole = ~np.isnan(np.hstack([y, z])).any(1)
    edges = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
    return [(y[a:b].copy(), z[a:b].copy()) for a, b in edges if b - a >= shortest]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    warnings.simplefilter("ignore", psidx.PSIDWarning)
    columns = [
        "psidx predict",
        "PyPSID predict",
        "psidx filter",
        "Wiener filter",
        "psidx smooth",
        "Wiener smoother",
    ]
    rows = [["Recording", *columns]]
    for path in parser.parse_args().recordings:
        with np.load(path) as file:
            scores = compare(*(file[name].astype(float).reshape(len(file[name]), -1) for name in "yz"))
        rows.append([path.stem, *(f"{scores[name]:.3f}" for name in columns)])
    print_table(rows)


if __name__ == "__main__":
    main()
