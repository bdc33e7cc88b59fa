"""One measurement, in a process of its own so that its peak memory and its BLAS threads are its own."""

import gc
import itertools
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import psidx
from workloads import Workload

Figures = dict[str, float]


def measure(task: str, workload: Workload, folder: Path) -> Figures:
    """Run a function below on the recording in ``folder``, with BLAS on one thread and its best kernels."""
    environment = {k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")}
    environment |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, __file__, task, json.dumps(asdict(workload))]
    result = subprocess.run(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    figures: Figures = json.loads(result.stdout.splitlines()[-1])
    return figures


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The best time of several runs, or of one where it takes over three seconds."""
    times: list[float] = []
    while len(times) < 25 and sum(times) < 3:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def by_threads(name: str, call: Callable[..., Any]) -> Figures:
    """The best times on one thread and on all, taken in turns so that a busy spell touches both."""
    best, deadline = {name: np.inf, f"{name}, all": np.inf}, time.perf_counter() + 8
    for turn in range(25):
        for key, threads in zip(best, (1, None), strict=True):
            start = time.perf_counter()
            call(threads=threads)
            best[key] = min(best[key], time.perf_counter() - start)
        if turn > 0 and time.perf_counter() > deadline:
            break
    return best


def with_memory(call: Callable[[], Any]) -> tuple[float, Any]:
    """Megabytes of resident memory at the call's peak, beyond those before it; NaN outside Linux."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan"), call()

    def read(field: str) -> float:
        return (
            next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith(field))
            * 1.024e-3
        )

    before = read("VmRSS")
    result = call()
    return read("VmHWM") - before, result


def require_agreement(what: str, found: Any, expected: Any, tolerance: float = 1e-6) -> None:
    gap = np.abs(np.asarray(found) - expected).max() / np.std(expected)
    if not gap <= tolerance:
        raise SystemExit(f"{what} differ by {gap:.1e} of their spread, so no time is reported")


def fit(w: Workload, y: Any, z: Any, u: Any) -> Figures:
    """Leaves the model for the other measurements."""

    def once() -> psidx.Model:
        return psidx.fit(y, z, u=u, threads=1, **w.orders)

    memory, model = with_memory(once)
    model.save("model.psidx")
    flat = y.reshape(-1, w.ny)
    return {"fit": timed(once)[0], "memory": memory, "fit floor": timed(lambda: flat.T @ flat)[0]}


def decode(w: Workload, y: Any, z: Any, u: Any) -> Figures:
    model = psidx.load("model.psidx")
    flat, gain = y.reshape(-1, w.ny), model.forward.K
    figures = {"decode floor": timed(lambda: flat @ gain.T)[0]}
    fitting = partial(psidx.fit, y, z, u=u, **w.orders)
    require_agreement("one thread and all", fitting().smooth(y, u=u), model.smooth(y, u=u, threads=1))
    figures |= by_threads("fit", fitting)
    for name in ("predict", "filter", "smooth"):
        figures |= by_threads(name, partial(getattr(model, name), y, u=u))
    return figures


def scaling(w: Workload, y: Any, z: Any, u: Any) -> Figures:
    """Two threads against one, beside two separate one-thread calls at once: all that the machine gives."""
    model = psidx.load("model.psidx")
    calls = {name: partial(getattr(model, name), y) for name in ("predict", "filter", "smooth")}
    calls["fit"] = partial(psidx.fit, y, z, **w.orders)
    best: Figures = {}
    with ThreadPoolExecutor(2) as pool:
        for _, (name, call) in itertools.product(range(30), calls.items()):
            for way, threads in {"one": [1], "two": [2], "apart": [1, 1]}.items():
                start = time.perf_counter()
                list(pool.map(lambda count, call=call: call(threads=count), threads))
                seconds = (time.perf_counter() - start) / len(threads)
                best[f"{name} {way}"] = min(best.get(f"{name} {way}", np.inf), seconds)
    return best


def qr(w: Workload, y: Any, z: Any, u: Any) -> Figures:
    seconds, model = timed(lambda: psidx.fit(y, z, u=u, threads=1, factorization="qr", **w.orders))
    require_agreement("the two routes", model.smooth(y, u=u), psidx.load("model.psidx").smooth(y, u=u))
    return {"QR": seconds}


def pypsid(w: Workload, y: Any, z: Any, u: Any) -> Figures:
    import PSID

    def once() -> Any:
        if u is not None:
            return PSID.IPSID(y, z, u, w.nx, w.n1, w.horizon)
        if w.trial:  # it changes a list's trials in place
            return PSID.PSID(list(y.copy()), list(z.copy()), w.nx, w.n1, w.horizon)
        return PSID.PSID(y, z, w.nx, w.n1, w.horizon)

    memory, (seconds, theirs) = with_memory(lambda: timed(once))
    samples, inputs = list(y) if w.trial else y, () if u is None else (u,)
    predict_seconds, predicted = timed(lambda: theirs.predict(samples, *inputs)[0])
    ours = psidx.load("model.psidx").predict(y, u=u)
    if u is None:
        require_agreement("psidx's and PyPSID's predictions", ours, np.asarray(predicted))
    elif psidx.r2(z, ours).mean() < psidx.r2(z, predicted).mean() - 0.002:  # the two algorithms differ
        raise SystemExit("psidx predicts worse than PyPSID's IPSID, so no time is reported")
    return {"PyPSID fit": seconds, "PyPSID predict": predict_seconds, "PyPSID memory": memory}


def statsmodels(w: Workload, y: Any, z: Any, u: Any) -> Figures:
    """The sum over equal pieces that fit in memory, since it keeps several matrices for each sample."""
    model = psidx.load("model.psidx")
    pieces = [statsmodels_piece(model, part) for part in np.array_split(y, w.statsmodels_pieces)]
    filtering, smoothing = np.sum(pieces, axis=0)
    return {"statsmodels filter": filtering, "statsmodels smooth": smoothing}


def statsmodels_piece(model: psidx.Model, y: Any) -> tuple[float, float]:
    """On the fitted model, decorrelated since statsmodels has no S, and asked for states alone."""
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    m, centred, eye = model.forward, y - model.y_mean, np.eye(model.nx)
    through = np.linalg.solve(m.R, m.S.T).T
    start = psidx.steps.solve_riccati(m.A, m.Cy, m.Q, m.R, m.S).P

    def peer() -> Any:
        gc.collect()  # its objects refer to each other, and would pile up
        made = kalman_smoother.KalmanSmoother(model.ny, model.nx, nobs=len(y))
        made.bind(centred)
        made["design"], made["obs_cov"], made["selection"] = m.Cy, m.R, eye
        made["transition"], made["state_cov"] = m.A - through @ m.Cy, m.Q - through @ m.S.T
        made["state_intercept"] = through @ centred.T
        made.initialize_known(np.zeros(model.nx), start)
        return made

    def clocked(run: Callable[[Any], Any]) -> tuple[float, Any]:
        ready, begin = peer(), time.perf_counter()
        states = run(ready)
        return time.perf_counter() - begin, states.T.copy()

    lean = (
        kalman_filter.MEMORY_NO_FORECAST_COV
        | kalman_filter.MEMORY_NO_GAIN
        | kalman_filter.MEMORY_NO_SMOOTHING
    )
    filtering, predicted = clocked(lambda p: p.filter(conserve_memory=lean).predicted_state[:, :-1])
    require_agreement("psidx's and statsmodels' predicted states", model.states(y), predicted)
    smoothing, smoothed = clocked(
        lambda p: p.smooth(smoother_output=kalman_smoother.SMOOTHER_STATE).smoothed_state
    )
    # psidx's smoother estimates z, so it is checked on a model whose z is the state.
    matrices = {"A": m.A, "Cy": m.Cy, "Cz": eye, "Q": m.Q, "R": m.R, "S": m.S}
    of_states = psidx.Model.from_parameters(**matrices)
    require_agreement("psidx's and statsmodels' smoothed states", of_states.smooth(centred), smoothed)
    return filtering, smoothing


if __name__ == "__main__":
    warnings.simplefilter("ignore", psidx.PSIDWarning)
    chosen = Workload(**json.loads(sys.argv[2]))
    signals = np.load("y.npy"), np.load("z.npy"), np.load("u.npy") if chosen.nu else None
    print(json.dumps(globals()[sys.argv[1]](chosen, *signals)))
