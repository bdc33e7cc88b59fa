"""What messy data, searches and threads cost, as ratios to a clean call. docs/speed.md has the method."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import psidx
from psidx.typing import Array
from speed_report import print_table, rounded
from workloads import ARRAY, LONG, PROBE, SMALL, Workload

Call = Callable[[], Any]
Rows = Iterator[tuple[str, float]]
GRID = {"nx": [4, 8, 12, 16, 20, 24], "n1": 4, "horizon": [5, 10], "ridge": [0, 0.3]}


def seconds(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def ratio(call: Call, baseline: Call) -> float:
    """Of their best times, taken in turns so that a busy spell touches both."""
    times: list[tuple[float, float]] = []
    while len(times) < 9 and np.sum(times) < 3:
        times.append((seconds(call), min(seconds(baseline) for _ in range(1 if times else 2))))
    top, bottom = np.min(times, axis=0)
    return float(top / bottom)


def with_holes(y: Array, share: float) -> Array:
    return np.where(np.random.default_rng(0).random(y.shape) < share, np.nan, y)


def holes(w: Workload, y: Array, z: Array) -> Rows:
    fit = partial(psidx.fit, z=z, threads=1, **w.orders)
    model = fit(y)
    calls = {name: partial(getattr(model, name), threads=1) for name in ("filter", "smooth")}
    dead, scattered = y.copy(), with_holes(y, 0.05)
    dead[:, 3] = np.nan
    for name, call in (calls | {"step": lambda y: model.online().step(y[:50_000])}).items():
        yield f"One channel missing throughout: `{name}`", ratio(partial(call, dead), partial(call, y))
    for name, call in {"smooth": calls["smooth"], "fit": fit}.items():
        yield f"5% of cells missing at random: `{name}`", ratio(partial(call, scattered), partial(call, y))
    ahead = partial(model.predict, y, threads=1)
    yield "`predict` 200 steps ahead, over 2 steps", ratio(partial(ahead, steps=200), partial(ahead, steps=2))


def fits(w: Workload, y: Array, z: Array) -> Rows:
    fit = partial(psidx.fit, threads=1, **w.orders)
    one = partial(fit, y, z)
    trials = [values.reshape(-1, 50, values.shape[1]) for values in (y, z)]
    yield "`fit` to trials of 50 samples", ratio(partial(fit, *trials), one)
    smooth = signal.sosfilt(signal.butter(8, 0.1, output="sos"), y, axis=0)
    yield "`fit` to low-pass filtered y", ratio(partial(fit, smooth, z), one)
    for decoder in ("filter", "smooth"):
        sweep = partial(psidx.select, y, z, decoder=decoder, threads=1, **GRID)
        yield f"A sweep of 120 fits for `{decoder}`, over one fit", ratio(sweep, one)
    yield "Linear `tune`, over one fit", ratio(partial(psidx.tune, y, z, nonlinear=False, threads=1), one)


class Counted:
    """An array on disk, as far as psidx can tell."""

    def __init__(self, values: Array) -> None:
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, values.ndim
        self.reads = 0.0

    def __getitem__(self, where: Any) -> Array:
        block: Array = self.values[where]
        self.reads += block.size / self.values.size
        return block


def reads(w: Workload, y: Array, z: Array) -> Rows:
    search = partial(psidx.select, **GRID | {"horizon": w.horizon})
    for label, call in {"`fit`": partial(psidx.fit, **w.orders), "`select`, at one horizon": search}.items():
        counted = Counted(y)
        call(counted, z, threads=1)
        yield f"Reads of y in {label}", counted.reads


def search(w: Workload, y: Array, z: Array) -> Rows:
    select = partial(psidx.select, z=z, threads=1)
    yield (
        "The default `select` with 1% of cells missing",
        ratio(partial(select, with_holes(y, 0.01)), partial(select, y)),
    )


def threads(w: Workload, y: Array, z: Array) -> Rows:
    fit = partial(psidx.fit, y, z, **w.orders)
    with ThreadPoolExecutor(2) as pool:
        both = ratio(lambda: list(pool.map(lambda _: fit(threads=1), range(2))), partial(fit, threads=2))
    yield "Two threads' speed, over that of two separate calls", both / 2


def speed_up(w: Workload, y: Array, z: Array, other: Path) -> Rows:
    """Each fit has a process of its own, since the other build has the same name."""
    script = (
        "import timeit, numpy, psidx; y, z = numpy.load('y.npy'), numpy.load('z.npy');"
        f"print(min(timeit.repeat(lambda: psidx.fit(y, z, threads=1, **{w.orders}), number=1, repeat=2)))"
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "y"), y)
        np.save(Path(folder, "z"), z)
        run = partial(subprocess.check_output, [sys.executable, "-c", script], cwd=folder)
        builds = other.resolve(), Path(psidx.__file__).parents[1]
        turns = 1 if y.size * w.ny > 1e9 else 4
        times = [[float(run(env=os.environ | {"PYTHONPATH": str(b)})) for b in builds] for _ in range(turns)]
    theirs, ours = np.min(times, axis=0)
    yield "Speed-up of `fit` on the other build", theirs / ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the samples, and no probe")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these workloads or measurements")
    parser.add_argument("--against", type=Path, help="the folder that holds another build's psidx package")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", psidx.PSIDWarning)
    plan: dict[Workload, list[Any]] = {
        ARRAY: [holes, fits, reads],
        LONG: [holes, reads],
        replace(ARRAY, name="slow array", time_constant=50): [holes, reads],
        replace(SMALL, name="short", ny=16, samples=3000): [search],
        replace(ARRAY, name="array x10", samples=1_000_000): [],
        PROBE: [threads],
    }
    found: dict[str, dict[str, str]] = {}
    for w, measurements in plan.items():
        wanted = [
            measure
            for measure in measurements + [speed_up] * bool(arguments.against)
            if not arguments.only or {w.name, measure.__name__} & set(arguments.only)
        ]
        if not wanted or (arguments.quick and w == PROBE):
            continue
        y, z, _ = replace(w, samples=max(3000, w.samples // 10) if arguments.quick else w.samples).simulate()
        for measure in wanted:
            for label, value in measure(w, y, z, *[arguments.against] * (measure is speed_up)):
                print(f"{w.name}: {label}: {value:.2f}", file=sys.stderr, flush=True)
                found.setdefault(label, {})[w.name] = rounded(value)
    names = [w.name for w in plan if any(w.name in row for row in found.values())]
    print_table([["", *names], *([label, *(row.get(n, "") for n in names)] for label, row in found.items())])


if __name__ == "__main__":
    main()
