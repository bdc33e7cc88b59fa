"""Aligning a learned model with the true one, and the backward model's two trainings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.signal import dlsim

import psidx
from psidx import StochasticModel
from records import unpack

NAMES = {"A", "Cy", "Cz", "Gy", "K", "Sy", "CzKf", "eigenvalues"}


@pytest.fixture(scope="module")
def case():
    true = StochasticModel.random(4, 5, 2, rng=0)
    y, z = true.simulate(200_000, 1)
    return true, y, z, psidx.fit(y, z, 4)


def states(m, y):
    return dlsim((m.A - m.K @ m.Cy, m.K, np.eye(len(m.A)), np.zeros_like(m.K), 1), y)[1]


@pytest.mark.parametrize("backward", [False, True])
def test_errors_are_those_of_numpy_over_trials(case, backward):
    true, y, _, model = case
    trials = [y[:700], y[:0], y[700:1000]]
    m, t, step = (model.backward, true.backward(), -1) if backward else (model.forward, true, 1)
    x, wanted = (np.vstack([states(s, (p - model.y_mean)[::step]) for p in trials[::2]]) for s in (m, t))
    T = np.linalg.lstsq(x, wanted, rcond=None)[0].T
    undo = np.linalg.inv(T)
    expected = {"A": T @ m.A @ undo, "Cy": m.Cy @ undo, "Cz": m.Cz @ undo, "K": T @ m.K, "Gy": T @ m.Gy}
    expected |= {"Sy": m.Sy, "CzKf": m.CzKf}
    aligned = psidx.align(model, true, trials, backward=backward)
    errors = psidx.parameter_errors(model, true, trials, backward=backward)
    assert set(errors) == NAMES
    for name, value in expected.items():
        assert_allclose(getattr(aligned, name), value, atol=1e-9)
        truth = getattr(t, name)
        assert errors[name] == pytest.approx(np.linalg.norm(value - truth) / np.linalg.norm(truth), rel=1e-6)
    gains = psidx.steps.solve_riccati(aligned.A, aligned.Cy, aligned.Q, aligned.R, aligned.S)
    assert_allclose(gains.K, aligned.K, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_eigenvalues_are_paired_at_least_cost(seed):
    # An unrelated truth, so that the nearest eigenvalue is often not the partner.
    rng = np.random.default_rng(seed)
    y, z = StochasticModel.random(9, 6, 3, rng).simulate(3000, rng)
    model, A = psidx.fit(y, z, 9, backward=None), rng.standard_normal((9, 9))
    A *= 0.9 / max(abs(np.linalg.eigvals(A)))
    other = StochasticModel(A, rng.standard_normal((6, 9)), np.ones((3, 9)), np.eye(9), np.eye(6))
    wanted = np.linalg.eigvals(A)
    cost = abs(np.linalg.eigvals(model.forward.A)[:, None] - wanted) ** 2
    least = np.sqrt(cost[linear_sum_assignment(cost)].sum()) / np.linalg.norm(wanted)
    assert psidx.parameter_errors(model, other, y)["eigenvalues"] == pytest.approx(least)


def test_errors_fall_with_the_samples(case):
    true, y, z, model = case
    few = psidx.parameter_errors(psidx.fit(y[:2000], z[:2000], 4), true, y[:5000])
    many = psidx.parameter_errors(model, true, y[:5000])
    # A hundred times the samples should give a tenth of the error.
    assert all(many[name] < min(0.02, few[name] / 2) for name in NAMES)


def test_only_training_on_z_gives_the_backward_stochastic_model(case):
    true, y, z, on_residual = case
    on_signal = psidx.fit(y, z, 4, backward="signal")
    assert max(psidx.parameter_errors(on_signal, true, y[:5000], backward=True).values()) < 0.03
    assert psidx.parameter_errors(on_residual, true, y[:5000], backward=True)["CzKf"] > 0.3

    y = y[:3000]
    mean = (true.filter(y) + true.backward().filter(y[::-1])[::-1]) / 2
    assert psidx.r2(mean, on_signal.smooth(y, "forward_backward")).min() > 0.999


def test_without_a_backward_model_the_fused_smoother_is_still_ideal(case):
    true, y, z, both = case
    model, y = psidx.fit(y, z, 4, backward=None), y[:3000]
    assert model.backward is None
    assert_allclose(model.filter(y), both.filter(y), atol=1e-10)
    ideal = true.smooth(y)
    assert np.mean((model.smooth(y) - ideal) ** 2) < 0.02 * np.mean((true.filter(y) - ideal) ** 2)
    with pytest.raises(ValueError, match="needs a backward model"):
        model.smooth(y, "forward_backward")
    with pytest.raises(ValueError, match="no backward model"):
        psidx.parameter_errors(model, true, y, backward=True)


def test_inputs_with_a_mean_and_gaps_in_y():
    true, rng = StochasticModel.random(3, 4, 2, rng=2, nu=2), np.random.default_rng(3)
    u = 5 + rng.standard_normal((100_000, 2))
    y, z = true.simulate(len(u), rng, u)
    model = psidx.fit(y, z, 3, u=u)
    y[100:110, 1] = np.nan
    errors = psidx.parameter_errors(model, true, y[:5000], u=u[:5000])
    assert set(errors) == NAMES | {"B", "Dy", "Dz"}
    assert max(errors.values()) < 0.05
    with pytest.raises(ValueError, match="u is needed"):
        psidx.parameter_errors(model, true, y)
    with pytest.raises(ValueError, match="inputs has no backward"):
        psidx.parameter_errors(model, true, y, u=u, backward=True)


def test_without_z_and_against_a_zero_matrix(case):
    true, y, _, model = case
    errors = psidx.parameter_errors(psidx.fit(y, nx=4), true, pd.DataFrame(y[:5000]))
    assert set(errors) == NAMES - {"Cz", "CzKf"}
    assert max(errors.values()) < 0.02
    blind = StochasticModel(true.A, true.Cy, 0 * true.Cz, true.Q, true.R, true.S)
    size = np.linalg.norm(model.forward.CzKf)
    assert psidx.parameter_errors(model, blind, y[:500])["CzKf"] == pytest.approx(size)


def test_refusals(case):
    true, y, _, model = case
    hidden = StochasticModel(
        np.diag([0.5, 0.6, 0.7, 0.8]), np.eye(5, 4) * [1, 1, 1, 0], true.Cz, np.eye(4), true.R
    )
    for arguments, error, message in [
        ((model, StochasticModel.random(3, 5, 2, 0), y), ValueError, "nx = 4 but the true one has 3"),
        ((model, StochasticModel.random(4, 5, 1, 0), y), ValueError, "nz = 2 but the true one has 1"),
        ((model, true, y[:50, :2]), ValueError, "y has 2 channels"),
        ((model, true, y[:3]), ValueError, "give a longer y"),
        ((model, hidden, y[:500]), ValueError, "true model's 4 predicted states"),
        ((true, model, y), TypeError, "model must be a psidx.Model"),
        ((model, model, y), TypeError, "true must be"),
    ]:
        with pytest.raises(error, match=message):
            psidx.parameter_errors(*arguments)


def test_the_backward_model_is_aligned_with_its_own_initial_state(case, tmp_path):
    true, y, z, _ = case
    model = psidx.fit(y[:20_000], z[:20_000], nx=4, backward="signal", initial_state="estimated")
    aligned = psidx.align(model, true, y[:12], backward=True)
    model.save(tmp_path / "model")
    m, truth = model.backward, true.backward()
    P0 = unpack((tmp_path / "model").read_bytes())["backward.P0"]
    names = "A", "Cy", "Q", "R", "S"
    learned = psidx.Model.from_parameters(**{n: getattr(m, n) for n in names}, y_mean=model.y_mean, P0=P0)
    wanted = psidx.Model.from_parameters(**{n: getattr(truth, n) for n in names}, y_mean=model.y_mean)
    T = np.linalg.lstsq(learned.states(y[11::-1]), wanted.states(y[11::-1]), rcond=None)[0].T
    np.testing.assert_allclose(aligned.K, T @ m.K, atol=1e-7)
