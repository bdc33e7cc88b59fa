"""Simulates, fits and scores. Every random draw comes from the one seed."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

import psidx

Array = NDArray[np.float64]
Scores = dict[str, float]

PARAMETERS = ("A", "Cy", "Cz", "Gy", "K", "Sy", "CzKf", "eigenvalues")
SLOW_POLES = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995)
TEST_SAMPLES = 100_000
MOST_STATES, MOST_CHANNELS, HORIZON = 10, 10, 10


@dataclass
class Outcome:
    """One random model's results. Each list has an entry for each training size."""

    true: psidx.StochasticModel
    forward: list[Scores] = field(default_factory=list)
    on_signal: list[Scores] = field(default_factory=list)
    on_residual: list[Scores] = field(default_factory=list)
    learned: list[Scores] = field(default_factory=list)  # test R2 by decoder
    ideal: Scores = field(default_factory=dict)
    Kf_without_S: float = np.nan  # its error at the largest size, with S set to 0; NaN if refused
    warnings: int = 0


def score(z: Array, estimate: Array) -> float:
    return float(psidx.r2(z, estimate).mean())


def horizon_for(true: psidx.StochasticModel) -> int:
    """Twice the samples that the narrower signal needs to show every state, if the default is less."""
    return max(HORIZON, 2 * math.ceil(true.nx / min(true.ny, true.nz)))


def implied_Kf_error(model: psidx.Model, true: psidx.StochasticModel, y: Array) -> float:
    """Of the Kf that the learned Q, R and S imply, which is another member of the Faurre set's."""
    m = psidx.align(model, true, y)
    Kf = psidx.steps.solve_riccati(m.A, m.Cy, m.Q, m.R, m.S).Kf
    return float(np.linalg.norm(Kf - true.Kf) / np.linalg.norm(true.Kf))


def learned_Kf_error(true: psidx.StochasticModel, samples: int, rng: np.random.Generator) -> float:
    plain = psidx.StochasticModel(true.A, true.Cy, true.Cz, true.Q, true.R, Rz=true.Rz)
    y, z = plain.simulate(samples, rng)
    horizon = horizon_for(true)
    model = psidx.fit(y, z, plain.nx, horizon=horizon, filter_horizon=horizon, backward=None, progress=False)
    return psidx.parameter_errors(model, plain, y[:TEST_SAMPLES]).get("Kf", np.nan)


def evaluate(
    rng: np.random.Generator, sizes: list[int], per_channel: int, tick: Callable[[int], None]
) -> Outcome:
    """Each signal has a channel for every ``per_channel`` states, or more."""
    nx = rng.integers(1, MOST_STATES + 1)
    ny, nz = rng.integers(math.ceil(nx / per_channel), MOST_CHANNELS + 1, 2)
    true = psidx.StochasticModel.random(nx, ny, nz, rng)
    y_all, z_all = true.simulate(max(sizes), rng)
    y_test, z_test = true.simulate(TEST_SAMPLES, rng)
    out, horizon = Outcome(true), horizon_for(true)
    out.ideal = {name: score(z_test, getattr(true, name)(y_test)) for name in ("predict", "filter", "smooth")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", psidx.PSIDWarning)
        for n in sizes:
            y, z = y_all[:n], z_all[:n]
            model = psidx.fit(y, z, nx, horizon=horizon, progress=False)
            on_signal = psidx.fit(y, z, nx, horizon=horizon, backward="signal", progress=False)
            shifted = psidx.fit_shifted(y, z, nx, horizon=horizon, progress=False)
            errors = psidx.parameter_errors(model, true, y_test)
            out.forward.append(errors | {"implied Kf": implied_Kf_error(model, true, y_test)})
            out.on_signal.append(psidx.parameter_errors(on_signal, true, y_test, backward=True))
            out.on_residual.append(psidx.parameter_errors(model, true, y_test, backward=True))
            estimates = {
                "predict": model.predict(y_test),
                "filter": model.filter(y_test),
                "forward_backward": model.smooth(y_test, "forward_backward"),
                "fused": model.smooth(y_test),
                "on_signal": on_signal.smooth(y_test, "forward_backward"),
                "shifted": shifted.filter(y_test),
            }
            out.learned.append({name: score(z_test, estimate) for name, estimate in estimates.items()})
            tick(n)
        out.Kf_without_S = learned_Kf_error(true, max(sizes), rng)
    out.warnings = len(caught)
    return out


def slow_system(pole: float, samples: int, rng: np.random.Generator) -> Scores:
    """Test R2 for one state seen through heavy noise."""
    true = psidx.StochasticModel(A=pole, Cy=1, Cz=1, Q=1, R=25)
    model = psidx.fit(*true.simulate(samples, rng), 1, horizon=HORIZON, progress=False)
    y, z = true.simulate(samples, rng)
    return {
        "ideal": score(z, true.smooth(y)),
        "filter": score(z, model.filter(y)),
        "forward_backward": score(z, model.smooth(y, "forward_backward")),
        "fused": score(z, model.smooth(y)),
    }


def traces(samples: int, rng: np.random.Generator) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """A test z, and each decoder's learned and ideal estimates, for a noisy oscillation."""
    c, s = 0.97 * np.cos(0.2), 0.97 * np.sin(0.2)
    true = psidx.StochasticModel([[c, s], [-s, c]], [[1, 0]], [[1, 0]], np.eye(2), 6)
    model = psidx.fit(*true.simulate(samples, rng), 2, horizon=HORIZON, progress=False)
    y, z = true.simulate(TEST_SAMPLES, rng)
    names = ("predict", "filter", "smooth")
    return z, {name: (getattr(model, name)(y), getattr(true, name)(y)) for name in names}
