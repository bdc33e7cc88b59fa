"""Every main call beside its fastest peer, worst ratio first. docs/speed.md has the method."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import PSID
from scipy import linalg
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother
from threadpoolctl import threadpool_limits

import psidx
from accuracy import trained_network, windows
from psidx.typing import Array
from speed_report import print_table, rounded
from workloads import Workload

Call = Callable[[], Any]
Pairs = Iterator[tuple[str, str, float, float]]  # the call, its peer, and the seconds of each
WORKLOADS = (
    Workload("short", 24, 2, 3000, 6, 4, 5),
    Workload("narrow", 6, 2, 60_000, 8, 4, 10, time_constant=50),
    Workload("96 channels", 96, 2, 12_000, 12, 6, 5),
)
PEER_ROWS = 2000  # statsmodels' time grows with the rows, and its memory too, so it gets only these


def seconds(call: Call) -> float:
    """The best of several runs, or one if it is long."""
    times: list[float] = []
    while len(times) < 9 and sum(times) < 0.4:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def lagged(y: Array, lags: int) -> Array:
    padded = np.pad(y, [(lags, lags), (0, 0)])
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * lags + 1, axis=0).reshape(len(y), -1)


def tuned_ridge(y: Array, z: Array, lags: int) -> None:
    """Five penalties on four folds, from one Gram matrix for each fold. scikit-learn's RidgeCV is slower."""
    grams = [part.T @ part for part in np.array_split(np.hstack([lagged(y, lags), z]), 4)]
    p, total = len(grams[0]) - z.shape[1], sum(grams)
    for gram in grams:
        rest = total - gram
        for penalty in np.logspace(0, 4, 5):
            factor = linalg.cho_factor(rest[:p, :p] + penalty * np.eye(p), check_finite=False)
            linalg.cho_solve(factor, rest[:p, p:], check_finite=False)


def lags_for(w: Workload) -> int:
    """As many regressors as tune's own, though those reach much further."""
    return min(max(160 // w.ny, 8), 30)


def learning(w: Workload, y: Array, z: Array) -> Pairs:
    own = {"y": y, "z": z, "threads": 1, "progress": False}
    fit = seconds(partial(PSID.PSID, y, z, w.nx, w.n1, w.horizon))
    predict = seconds(partial(PSID.PSID(y[:2000], z[:2000], w.nx, w.n1, w.horizon).predict, y))
    folds = 4 * fit + predict  # five fits to four fifths, and one prediction of it all
    ridge = seconds(partial(tuned_ridge, y, z, lags_for(w)))
    yield "`fit`", "PyPSID", seconds(partial(psidx.fit, **own, **w.orders)), fit
    yield "`select`", "PyPSID, one candidate", seconds(partial(psidx.select, **own)), folds
    validate = partial(psidx.cross_validate, **own, **w.orders)
    yield "`cross_validate`", "PyPSID, with no baseline", seconds(validate), folds
    linear = partial(psidx.tune, **own, nonlinear=False)
    yield "linear `tune`", "NumPy, a tuned ridge on lags", seconds(linear), ridge
    shuffled = seconds(partial(validate, baseline=False, shuffles=99))
    yield "99 shuffles", "PyPSID, one fit each", shuffled, 99 * fit
    yield (
        "`summarize` and `fit`",
        "PyPSID",
        seconds(lambda: psidx.fit(psidx.summarize(**own), **w.orders, threads=1)),
        fit,
    )
    model = psidx.fit(**own, **w.orders)
    yield "`predict`", "PyPSID", seconds(partial(model.predict, y, threads=1)), predict


def statsmodels(model: psidx.Model, y: Array, smooth: bool) -> float:
    """On a system of the same sizes, asked for states alone."""
    made = kalman_smoother.KalmanSmoother(model.ny, model.nx, nobs=PEER_ROWS)
    made.bind(np.ascontiguousarray(y[:PEER_ROWS]))
    made["design"], made["obs_cov"], made["transition"] = model.forward.Cy, np.eye(model.ny), model.forward.A
    made["selection"] = made["state_cov"] = np.eye(model.nx)
    made.initialize_known(np.zeros(model.nx), np.eye(model.nx))
    lean = (
        kalman_filter.MEMORY_NO_FORECAST_COV
        | kalman_filter.MEMORY_NO_GAIN
        | kalman_filter.MEMORY_NO_SMOOTHING
    )
    filtering = partial(made.filter, conserve_memory=lean)
    smoothing = partial(made.smooth, smoother_output=kalman_smoother.SMOOTHER_STATE)
    return seconds(smoothing if smooth else filtering) * len(y) / PEER_ROWS


def decoding(w: Workload, y: Array, z: Array) -> Pairs:
    plain, tuned = psidx.fit(y, z, **w.orders), psidx.tune(y, z, nonlinear=False)
    holed = np.where(np.random.default_rng(5).random(y.shape) < 0.02, np.nan, y)
    weights = np.ones((2 * lags_for(w) + 1, w.ny, w.nz))
    for name, smooth in (("filter", False), ("smooth", True)):
        for label, model, values in (
            ("{}", plain, y),
            ("{}, holes", plain, holed),
            ("tuned {}, holes", tuned, holed),
        ):
            ours = seconds(partial(getattr(model, name), values, threads=1))
            yield label.format(f"`{name}`"), "statsmodels", ours, statsmodels(model, values, smooth)
        taps = weights if smooth else weights[: len(weights) // 2 + 1]
        ridge = seconds(lambda taps=taps: sum(y[k : k - len(taps)] @ tap for k, tap in enumerate(taps)))
        ours = seconds(partial(getattr(tuned, name), y, threads=1))
        yield f"tuned `{name}`", "NumPy, a ridge on lags", ours, ridge
    smoother = statsmodels(plain, y, True)
    with_errors = partial(plain.smooth, y, return_std=True, threads=1)
    yield "`smooth` with error bars", "statsmodels", seconds(with_errors), smoother
    yield (
        "smoothed `states`",
        "statsmodels",
        seconds(partial(plain.states, y, kind="smooth", threads=1)),
        smoother,
    )
    yield (
        "`smooth` at a lag of 3",
        "statsmodels",
        seconds(partial(plain.smooth, y, lag=3, threads=1)),
        smoother,
    )
    yield "`check`", "statsmodels", seconds(partial(plain.check, y, threads=1)), statsmodels(plain, y, False)

    def by_hand(m: psidx.StateSpace = plain.forward) -> None:
        x = np.zeros(w.nx)
        for sample in y[:1000]:
            e = sample - m.Cy @ x
            _, x = m.Cz @ x + m.CzKf @ e, m.A @ x + m.K @ e

    step = plain.online(errors=False).step
    yield (
        "a stream's `step`",
        "NumPy, a loop",
        seconds(lambda: [step(row) for row in y[:1000]]),
        seconds(by_hand),
    )


def nonlinear(w: Workload, y: Array, z: Array) -> Pairs:
    """For a z that is the exponential of a linear one."""
    z, features = np.exp((z - z.mean(0)) / z.std(0)), windows(y, 32, two_sided=True)
    model, network = psidx.tune(y, z), trained_network(features, z, 1.0)
    assert model.report.nonlinear, "the tuned model stayed linear"
    peer = "scikit-learn, one network"
    ours = seconds(partial(psidx.tune, y, z, threads=1))
    yield "nonlinear `tune`", peer, ours, seconds(partial(trained_network, features, z, 1.0))
    ours = seconds(partial(model.smooth, y, threads=1))
    yield "nonlinear `smooth`", peer, ours, seconds(lambda: network.predict(windows(y, 32, two_sided=True)))


def shell(w: Workload, y: Array, z: Array) -> Pairs:
    script = (
        f"import numpy, PSID; f = numpy.load('r.npz'); PSID.PSID(f['y'], f['z'], {w.nx}, {w.n1}, {w.horizon})"
    )
    ours = ["-m", "psidx", "fit", "r.npz", "-o", "m.psidx", *(f"--{k}={v}" for k, v in w.orders.items())]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "r"), y=y, z=z)
        environment = os.environ | {
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": str(Path(psidx.__file__).parents[1]),
            # Both start from bytecode, as installed packages do.
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPYCACHEPREFIX": folder,
        }

        def run(*arguments: str) -> None:
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
            )
            Path(folder, "m.psidx").unlink(missing_ok=True)

        run(*ours)
        run("-c", "import PSID")
        yield (
            "`psidx fit` in the shell",
            "PyPSID in a script",
            seconds(partial(run, *ours, "--threads=1")),
            seconds(partial(run, "-c", script)),
        )


def draw(ratios: dict[tuple[str, str], list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes, labels = figure.subplots(), [call.replace("`", "") for call, _ in ratios]
    for w, values, marker in zip(WORKLOADS, np.transpose(list(ratios.values())), "osD", strict=True):
        axes.scatter(values, labels, label=w.name, marker=marker)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.grid(color="0.9")
    axes.set(xscale="log", xlabel="times as fast as the peer, on one thread", axisbelow=True)
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at most 4,000 samples")
    parser.add_argument("--chart", type=Path, help="also draw the chart here")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ratios: dict[tuple[str, str], list[float]] = {}
    for w in WORKLOADS:
        y, z, _ = replace(w, samples=min(w.samples, 4000) if arguments.quick else w.samples).simulate()
        with threadpool_limits(1):
            for measure in (learning, decoding, nonlinear, shell):
                for call, peer, ours, theirs in measure(w, y, z):
                    print(f"{w.name}: {call}: {ours:.3g} s against {theirs:.3g} s", file=sys.stderr)
                    ratios.setdefault((call, peer), []).append(theirs / ours)
    ratios = dict(sorted(ratios.items(), key=lambda item: min(item[1])))
    rows = [[*names, *map(rounded, values)] for names, values in ratios.items()]
    print_table([["Call", "Peer", *(w.name for w in WORKLOADS)], *rows])
    if arguments.chart:
        draw(ratios, arguments.chart)


if __name__ == "__main__":
    main()
