"""The figures of docs/inputs.md. Give the folder with steering_mirror.npz for that benchmark too."""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import psidx

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # for the plants that the tests use

from plants import (
    OPEN_LOOP_INPUTS,
    coloured,
    frequency_error,
    impulse_error,
    open_loop,
    under_lqg,
    with_input_path,
)

FOCUSES = ("prediction", "simulation")


def mirror(path: Path) -> None:
    """The benchmark's score: each period's RMS error over its standard deviation, after a warm-up."""
    with np.load(path) as file:
        y, u = (file[name].reshape(9, -1, 3) for name in "yu")
    fit = partial(psidx.fit, y[:6], u=u[:6], nx=28, horizon=40, threads=1, progress=False)
    seconds: dict[str, list[float]] = {focus: [] for focus in FOCUSES}
    models = {}
    for focus in 3 * FOCUSES:
        start = time.perf_counter()
        models[focus] = fit(focus=focus)
        seconds[focus].append(time.perf_counter() - start)
    for focus, model in models.items():
        simulated = model.simulate(np.concatenate([u[6:, -1000:], u[6:]], axis=1))[:, 1000:]
        errors, measured = (s.reshape(6, -1, 3)[:, 100:] for s in (simulated - y[6:], y[6:]))
        score = np.mean(np.sqrt(np.mean(errors**2, axis=1)) / measured.std(axis=1))
        ratio = np.median(np.divide(seconds[focus], seconds["prediction"]))
        print(f"mirror, focus {focus}: error {score:.2%}, in {ratio:.1f} times a plain fit's time")


def impulse_responses(plants: int = 30) -> None:
    for samples, trials, nx in ((20_000, 1, 4), (60, 300, 4), (5000, 1, 7)):
        ratios, refined = [], 0
        for seed in range(plants):
            rng = np.random.default_rng(seed)
            true = psidx.StochasticModel.random(4, 1 + seed % 3, 1, rng=seed, nu=2)
            u = coloured(samples * trials, rng)
            y, u = (s.reshape(trials, samples, -1) for s in (true.simulate(len(u), rng, u=u)[0], u))
            plain, model = (psidx.fit(y, u=u, nx=nx, focus=focus) for focus in FOCUSES)
            ratios.append(impulse_error(model, true) / impulse_error(plain, true))
            refined += model.report.refined
        print(
            f"impulse response, {trials} x {samples} samples, nx={nx} for 4: {refined} of {plants} refined; "
            f"error over the plain fit's {min(ratios):.2f} to {max(ratios):.2f}, mean {np.mean(ratios):.2f}"
        )


def input_path(plants: int = 6) -> None:
    import PSID

    def plain(d, **options):
        model = psidx.fit(d.y, d.z, 4, n1=2, u=d.u, **options)
        return model.forward.A, model.predict(d.y_test, u=d.u_test)

    def pypsid(d):
        model = PSID.IPSID(d.y, d.z, d.u, nx=6, n1=2, i=10, remove_nonYrelated_fromX1=True, n_pre=8, n3=2)
        return model.A, model.predict(d.y_test, d.u_test)[0]

    methods = {"plain fit": plain, "n_pre=8, n3=2": partial(plain, n_pre=8, n3=2), "PyPSID, the same": pypsid}
    recordings = [with_input_path(seed, 100_000) for seed in range(plants)]
    for name, method in methods.items():
        errors = []
        for d in recordings:
            A, estimate = method(d)
            found, expected = (np.sort_complex(np.linalg.eigvals(a[:2, :2])) for a in (A, d.true.A))
            best, own = (
                psidx.r2(d.z_test, z).mean() for z in (d.true.predict(d.y_test, u=d.u_test), estimate)
            )
            errors.append([np.abs(found - expected).max(), best - own])
        poles, r2 = np.max(errors, axis=0)
        print(f"input path, {name}: stage 1's eigenvalues within {poles:.4f}, R2 within {r2:.4f}")


def feedback(plants: int = 100) -> None:
    def warns(y, u, **options):
        return any("closed loop" in warning for warning in psidx.fit(y, u=u, **options).report.warnings)

    alarms = [
        warns(*open_loop(kind, seed), nx=2, horizon=(5, 10)[seed % 3 > 0])
        for kind in OPEN_LOOP_INPUTS
        for seed in range(plants)
    ]
    print(f"open loop: {sum(alarms)} false alarms in {len(alarms)} fits")


def closed_loops(plants: int = 30) -> None:
    from sippy_unipi import system_identification

    def parsim(y, z, u):
        m = system_identification(y.T, u.T, "PARSIM-K", SS_f=10, SS_p=10, SS_fixed_order=4)
        return SimpleNamespace(A=m.A, B=m.B, Cy=m.C, Dy=m.D)

    methods = {
        "psidx": lambda y, z, u: psidx.fit(y, nx=4, u=u, threads=1).forward,
        "psidx with z": lambda y, z, u: psidx.fit(y, z, 4, u=u, threads=1).forward,
        "SIPPY's PARSIM-K": parsim,
    }
    for delay in (0, 1):
        loops = [under_lqg(100 + seed, 5000, delay) for seed in range(plants)]
        for name, method in methods.items():
            start = time.perf_counter()
            found = [(method(*signals), true) for true, *signals in loops]
            each = (time.perf_counter() - start) / plants
            response = np.median([frequency_error(*pair) for pair in found])
            poles = np.median(
                [abs(np.linalg.eigvals(m.A)[:, None] - np.linalg.eigvals(t.A)).min(0).max() for m, t in found]
            )
            print(f"LQG, delay {delay}, {name}: response {response:.0%}, poles {poles:.3f}; {each:.3f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    if folder is not None:
        mirror(folder / "steering_mirror.npz")
    impulse_responses()
    input_path()
    feedback()
    closed_loops()
