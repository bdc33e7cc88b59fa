"""Long recordings in memory, in HDF5 and on Dask: each call's reads, and its time over one y.T @ y."""

import argparse
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import h5py
from threadpoolctl import threadpool_limits

import psidx
from calls import seconds
from speed_report import print_table, rounded
from workloads import ARRAY, LONG

SLOW = replace(LONG, name="slow long", time_constant=50)
CALLS = (
    ("`fit`", LONG),
    ("`fit`", SLOW),
    ("`fit`", replace(ARRAY, name="array x10", samples=1_000_000)),
    ("`select`, 8 candidates", SLOW),
    ("linear `tune`", SLOW),
)


def product(y: Any) -> Any:
    """From disk, a block at a time."""
    if isinstance(y, h5py.Dataset):
        return sum(rows.T @ rows for rows in (y[k : k + 50_000] for k in range(0, len(y), 50_000)))
    return dask.compute(y.T @ y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fifth of the samples")
    share = 5 if parser.parse_args().quick else 1
    warnings.simplefilter("ignore", psidx.PSIDWarning)
    rows = [["Call", "Workload", "Reads", "Memory", "HDF5", "Dask"]]
    for name, w in CALLS:
        y, z, _ = replace(w, samples=w.samples // share).simulate()
        learn = {
            "`fit`": partial(psidx.fit, **w.orders),
            "`select`, 8 candidates": lambda *a, **k: psidx.select(
                *a, nx=[2, 4, 6, 8], horizon=[5, 10], **k
            ).model,
            "linear `tune`": partial(psidx.tune, nonlinear=False),
        }[name]
        with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "y.h5"), "w") as file:
            sources = y, file.create_dataset("y", data=y), da.from_array(y, chunks=(50_000, w.ny))
            ratios = [
                seconds(partial(learn, s, z, threads=1)) / seconds(partial(product, s)) for s in sources
            ]
        rows.append([name, w.name, f"{learn(y, z).report.reads:.2f}", *map(rounded, ratios)])
    print_table(rows)


if __name__ == "__main__":
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        main()
