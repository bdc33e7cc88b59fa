"""The figures of docs/uncertainty.md: smoothed states, error bars, checks, recalibration and modes.

Usage: uncertainty.py [FOLDER], where FOLDER holds .npz recordings with y and z.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import psidx
from psidx.typing import Array
from workloads import ARRAY, LONG, SMALL, WIDE

MODELS = 10
DECODERS = ("predict", "filter", "smooth")
NINETY, NINETY_FIVE = 1.645, 1.960  # half-widths, in standard deviations
ORDERS: dict[str, Any] = {"nx": 16, "horizon": 5, "ridge": 0.1}
# Rows of the trials in `error_bars`.
PLACES = {"start": [0], "middle": [21], "gap": [12, 13, 14], "lost channels": [27, 28, 29], "end": [39]}


def systems(nx: int, ny: int, nz: int) -> Iterator[psidx.StochasticModel]:
    return (psidx.StochasticModel.random(nx, ny, nz, rng=seed) for seed in range(MODELS))


def spread(values: Any, form: str = ".1%") -> str:
    return f"{np.median(values):{form}} ({np.min(values):{form}} to {np.max(values):{form}})"


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def states(nz: int) -> None:
    errors, shortfalls, covered = [], [], []
    for true in systems(4, 6, nz):
        model = psidx.fit(*true.simulate(1_000_000, rng=1), nx=4, backward=None)
        y, x = psidx.StochasticModel(true.A, true.Cy, np.eye(4), true.Q, true.R, true.S).simulate(
            20_000, rng=2
        )
        T = np.linalg.lstsq(model.states(y)[100:], true.estimate(y, "predict").x[100:], rcond=None)[0].T
        errors.append(np.linalg.norm(T @ model.noise().Kf - true.Kf) / np.linalg.norm(true.Kf))
        found, P = model.states(y, kind="smooth", return_cov=True)
        shortfalls.append(np.mean(psidx.r2(x, true.estimate(y).x) - psidx.r2(x, found @ T.T)))
        std = np.sqrt(np.diagonal(T @ P @ T.T, axis1=1, axis2=2))
        covered.append(np.mean(abs(x - found @ T.T) < NINETY_FIVE * std))
    print(f"States at 1e6 samples; nx, ny, nz = 4, 6, {nz}\n  error of Kf {spread(errors)}")
    print(f"  R2 short of the true smoother's {spread(shortfalls, '.4f')}\n  95% cover {spread(covered)}")


def error_bars() -> None:
    covered: dict[tuple[str, str], list[float]] = {}
    for true in systems(4, 6, 2):
        model = psidx.fit(*true.simulate(50_000, rng=1), nx=4)
        y, z = (part.reshape(-1, 40, part.shape[1]) for part in true.simulate(200_000, rng=2))
        y[:, 10:15] = y[:, 24:30, :3] = np.nan
        decoders = {name: getattr(model, name) for name in DECODERS} | {
            "5 ahead": partial(model.predict, steps=5)
        }
        for name, decoder in decoders.items():
            estimate, std = decoder(y, return_std=True)
            for place, rows in PLACES.items():
                covered.setdefault((name, place), []).append(
                    np.mean((abs(z - estimate) < NINETY * std)[:, rows])
                )
    print("90% intervals on z cover, in simulation")
    for (name, place), shares in covered.items():
        print(f"  {name:8} {place:14} {spread(shares)}")


def held_out(path: Path) -> None:
    """Each of five contiguous blocks is decoded by a model of the others."""
    with np.load(path) as file:
        ys, zs = np.array_split(file["y"], 5), np.array_split(file["z"], 5)
    learners: dict[str, Callable[..., psidx.Model]] = {
        "fit": partial(psidx.fit, **ORDERS),
        "tune": psidx.tune,
    }
    for how, learn in learners.items():
        inside: dict[str, list[Array]] = {name: [] for name in DECODERS}
        checks = []
        for k, (y, z) in enumerate(zip(ys, zs, strict=True)):
            model = learn(ys[:k] + ys[k + 1 :], zs[:k] + zs[k + 1 :])
            checks.append(model.check(y))
            for name in DECODERS:
                estimate, std = getattr(model, name)(y, return_std=True)
                inside[name].append((abs(z - estimate) < NINETY * std)[np.isfinite(z)])
        shares = ", ".join(f"{name} {np.concatenate(parts).mean():.1%}" for name, parts in inside.items())
        print(f"{path.stem}, {how}: 90% cover {shares}")
        print(f"  NIS {spread([c.nis for c in checks], '.2f')}; stale in {sum(c.stale for c in checks)} of 5")


def another_day() -> None:
    losses, alarms = [], []
    for seed, true in enumerate(systems(6, 24, 2)):
        model, rng = psidx.fit(*true.simulate(20_000, rng=1), nx=6), np.random.default_rng(seed)
        y, z = true.simulate(10_000, rng=2)
        moved = y * 2 ** rng.uniform(-1, 1, 24) + y.std(0) * rng.normal(size=24)
        runs = ((model, y), (model, moved), (model.recalibrate(moved), moved))
        first, *later = (psidx.r2(z, m.filter(values)).mean() for m, values in runs)
        losses.append(first - np.array(later))
        alarms.append([m.check(values).stale for m, values in runs])
    before, after = np.transpose(losses)
    print(f"R2 lost to new gains and offsets {spread(before, '.2f')}; recalibrated {spread(after, '.4f')}")
    print("  stale on the first day, the second, and recalibrated:", np.sum(alarms, 0), "of", MODELS)


def intervals_of_modes() -> None:
    covered = []
    for true in systems(4, 6, 4):
        values = np.linalg.eigvals(true.A)
        for seed in range(10):
            y, z = true.simulate(20_000, rng=seed)
            modes = psidx.fit(y, z, nx=4, backward=None).modes(y, z)
            assert modes.modulus_interval is not None and modes.frequency_interval is not None
            for k, value in enumerate(modes.eigenvalue):
                nearest = values[abs(values - value).argmin()]
                low, high = np.transpose([modes.modulus_interval[k], modes.frequency_interval[k]])
                truth = np.array([abs(nearest), abs(np.angle(nearest)) / (2 * np.pi)])
                covered.append(np.where([True, nearest.imag != 0], (low <= truth) & (truth <= high), np.nan))
    print("95% intervals cover {:.1%} of moduli and {:.1%} of frequencies".format(*np.nanmean(covered, 0)))


def times() -> None:
    print("Time with error bars over time without, on complete data and one thread")
    for load in (SMALL, ARRAY, LONG, WIDE):
        y, z = psidx.StochasticModel.random(load.nx, load.ny, load.nz, rng=1).simulate(load.samples, rng=2)
        model = psidx.fit(y, z, load.nx, n1=load.n1, horizon=load.horizon)
        line = f"  {load.name:6} noise() at nx = {load.nx}: {seconds(model.noise):.3f} s"
        for name in DECODERS:
            calls = [partial(getattr(model, name), y, threads=1, return_std=std) for std in (False, True)]
            without, with_them = np.min([[seconds(call) for call in calls] for _ in range(9)], 0)
            line += f"; {name} {with_them / without:.2f}"
        print(line)


if __name__ == "__main__":
    warnings.simplefilter("ignore", psidx.PSIDWarning)
    states(nz=4)
    states(nz=2)
    error_bars()
    another_day()
    intervals_of_modes()
    times()
    for folder in sys.argv[1:]:
        for stem in ("monkey_flint", "rat_wmaze_gaps"):
            held_out(Path(folder) / f"{stem}.npz")
