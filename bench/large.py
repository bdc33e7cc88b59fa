"""Fit a 4 GB int16 recording in HDF5, and smooth it to disk, measuring time and peak memory.

The files go in a temporary folder (set TMPDIR to choose the disk), which is removed.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np

import psidx

NY, NZ, NX, N1, HORIZON = 96, 4, 16, 8, 10
LIMIT_MB = 500
CHUNK = 65_536  # rows in a storage chunk
CHECKED = 200_000  # rows decoded in memory as well


def truth() -> psidx.StochasticModel:
    return psidx.StochasticModel.random(NX, NY, NZ, rng=np.random.default_rng(0))


def write(path: Path, samples: int, compression: str | None) -> np.ndarray:
    """Gives the counts for each unit of y. One simulated stretch is repeated, to save time."""
    y, z = truth().simulate(8 * CHUNK, np.random.default_rng(1))
    gain = 2000 / y.std(0)
    y = np.rint(y * gain).astype("i2")
    with h5py.File(path, "w") as file:
        ys = file.create_dataset("y", (samples, NY), "i2", chunks=(CHUNK, NY // 3), compression=compression)
        zs = file.create_dataset("z", (samples, NZ), "f4", chunks=(CHUNK, NZ), compression=compression)
        for begin in range(0, samples, len(y)):
            count = min(len(y), samples - begin)
            ys[begin : begin + count], zs[begin : begin + count] = y[:count], z[:count]
    return gain


def peak_mb() -> float:
    """Linux's ru_maxrss starts from the parent's, so its own count is preferred."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def work(path: Path, gain: np.ndarray) -> float:
    print(f"after imports              peak {peak_mb():4.0f} MB")
    with h5py.File(path) as file, h5py.File(path.with_name("out.h5"), "w") as results:
        y, z = file["y"], file["z"]
        start = time.perf_counter()
        model = psidx.fit(y, z, nx=NX, n1=N1, horizon=HORIZON)
        print(f"fit             {time.perf_counter() - start:6.1f} s   peak {peak_mb():4.0f} MB")
        out = results.create_dataset("z", z.shape, "f8", chunks=z.chunks, compression=z.compression)
        start = time.perf_counter()
        model.smooth(y, out=out)
        results.flush()
        peak = peak_mb()
        print(f"smooth to disk  {time.perf_counter() - start:6.1f} s   peak {peak:4.0f} MB")

        tail, estimate = y[-CHECKED:], out[-CHECKED // 2 :]
        apart = np.abs(model.smooth(tail)[-len(estimate) :] - estimate).max() / estimate.std()
        best = truth().smooth(tail / gain)[-len(estimate) :]
        scores = [psidx.r2(z[-len(estimate) :], e).mean() for e in (estimate, best)]
        print(f"last {len(estimate):,} rows: {apart:.0e} from smoothing in memory")
        print(f"  R2 {scores[0]:.4f}; the generating model's is {scores[1]:.4f}", flush=True)
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--compression", choices=["gzip", "lzf"])
    arguments = parser.parse_args()
    samples = round(arguments.gigabytes * 1e9 / (2 * NY))
    print(f"{samples:,} samples of {NY} int16 channels, compression {arguments.compression}", flush=True)
    # A fresh process for each step, so that the peak is that of fitting and smoothing alone.
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "recording.h5"
        with ProcessPoolExecutor(1, spawn) as pool:
            gain = pool.submit(write, path, samples, arguments.compression).result()
        with ProcessPoolExecutor(1, spawn) as pool:
            peak = pool.submit(work, path, gain).result()
    if peak >= LIMIT_MB:
        sys.exit(f"the peak is not under {LIMIT_MB} MB")


if __name__ == "__main__":
    main()
