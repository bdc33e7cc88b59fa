"""The pickled bytes that a Dask fit moves in each pass, and one core's time for a sample."""

import argparse
import pickle
import time

import numpy as np

import psidx
from psidx import _core
from psidx._data.signals import optional_signal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--nx", type=int, default=32)
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    y, z = psidx.StochasticModel.random(arguments.nx, arguments.channels, 4, rng=rng).simulate(
        arguments.samples, rng
    )
    y = np.rint(y * (2000 / y.std(0))).astype(np.int16)
    signals = [
        optional_signal(values, name)._source() for name, values in {"y": y, "z": z, "u": None}.items()
    ]
    in_passes = []

    def run(plan: _core.Pass, _show_progress: bool) -> _core.Summary:
        start = time.perf_counter()
        summary = plan.run(*signals, 0, plan.chunks(), _core.Execution(1, 0, None), [])
        seconds = time.perf_counter() - start
        sent, returned = len(pickle.dumps(plan)), len(pickle.dumps(summary))
        print(f"{plan.stage():<10} {sent / 1e6:9.3f} {returned / 1e6:12.3f} {seconds / len(y) * 1e6:12.2f}")
        in_passes.append(time.perf_counter() - start)
        return summary

    options = _core.FitOptions()
    options.nx, options.execution = arguments.nx, _core.Execution(1, 0, None)
    print(f"{y.shape[0]:,} samples, {y.shape[1]} channels, nx = {options.nx}, horizon = {options.horizon}")
    print("stage        pass MB   summary MB  us a sample")
    start = time.perf_counter()
    _core.fit(*signals, options, run)
    print(f"between passes, on the client: {time.perf_counter() - start - sum(in_passes):.1f} s")


if __name__ == "__main__":
    main()
