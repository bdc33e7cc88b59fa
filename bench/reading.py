"""The shell against Python on gzipped HDF5, and psidx.read against numpy.loadtxt on a table."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np

import psidx

SAMPLES, NY, NZ, REPEATS = 400_000, 32, 2, 3
CHUNKS = {"h5py's own": True, "65,536 rows": (65_536, NY), "one channel": (SAMPLES, 1)}
PYTHON = {
    "fit": "psidx.fit(file['y'], file['z'], nx=8).save('p.psidx')",
    "decode": "numpy.save('p.npy', psidx.load('s.psidx').smooth(file['y']))",
}
SHELL = {"fit": "fit r.h5 --nx 8 -o s.psidx", "decode": "decode s.psidx r.h5 --decoder smooth -o s.npy"}


def seconds(*works: Callable[[], object]) -> list[float]:
    """The least time of each, taken in turns."""

    def once(work: Callable[[], object]) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return np.min([[once(work) for work in works] for _ in range(REPEATS)], axis=0).tolist()


def hdf5(folder: Path, y: np.ndarray, z: np.ndarray) -> None:
    def process(*arguments: str) -> Callable[[], object]:
        return partial(
            subprocess.run, [sys.executable, *arguments], cwd=folder, check=True, capture_output=True
        )

    for name, chunks in CHUNKS.items():
        with h5py.File(folder / "r.h5", "w") as file:
            file.create_dataset("y", data=np.int16(y / y.std(0) * 2000), chunks=chunks, compression="gzip")
            file.create_dataset("z", data=z, compression="gzip")
        for command in SHELL:
            script = f"import h5py, numpy, psidx; file = h5py.File('r.h5'); {PYTHON[command]}"
            shell, python = seconds(process("-m", "psidx", *SHELL[command].split()), process("-c", script))
            print(f"{command}, {name}: shell {shell:.2f} s, Python {python:.2f} s, {shell / python:.2f}x")


def table(path: Path, y: np.ndarray) -> None:
    np.savetxt(path, y, "%.6f", ",", header=",".join(f"n{k}" for k in range(NY)), comments="")
    ours, theirs = seconds(
        lambda: psidx.read(path, "n*"), lambda: np.loadtxt(path, delimiter=",", skiprows=1)
    )
    print(f"CSV: psidx.read {ours:.2f} s, numpy.loadtxt {theirs:.2f} s, {ours / theirs:.2f}x")


if __name__ == "__main__":
    signals = psidx.StochasticModel.random(8, NY, NZ, rng=0).simulate(SAMPLES, rng=1)
    with tempfile.TemporaryDirectory() as scratch:
        hdf5(Path(scratch), *signals)
        table(Path(scratch) / "r.csv", signals[0][:100_000])
