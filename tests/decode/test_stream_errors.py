"""A stream's error bars, innovations and drifting mean."""

import copy
import pickle

import numpy as np
import pytest

import psidx
from support import assert_rounding_apart, simulate, with_holes


@pytest.mark.parametrize("nu", [0, 2])
@pytest.mark.parametrize("start", ["zero", "estimated", "given"])
def test_a_streams_errors_are_those_of_the_decoders(start, nu):
    true = psidx.StochasticModel.random(3, 4, 2, rng=5, nu=nu)
    d = simulate(true, 3000, 60, 0, (lambda n, rng: rng.normal(size=(n, nu))) if nu else None)
    model = psidx.fit(d.y, d.z, nx=3, u=d.u, initial_state="zero" if start == "given" else start)
    y, u, x0 = with_holes(d.y_test, 0.2, 0), d.u_test, np.ones(3) if start == "given" else None
    stream, steps = model.online(x0), []
    for k in range(60):
        steps.append(stream.step(y[k], u[k] if nu else None))
        stream = pickle.loads(pickle.dumps(stream))
    _, filtered = model.filter(y, x0, u=u, return_std=True)
    _, predicted = model.predict(y, 1, x0, u=u, return_std=True)
    np.testing.assert_allclose([step.filtered_std for step in steps], filtered, rtol=1e-9)
    np.testing.assert_allclose([step.predicted_std for step in steps[:-1]], predicted[1:], rtol=1e-9)
    innovations = y - model.predict_y(y, 1, x0, u=u)
    np.testing.assert_allclose([step.innovation for step in steps], innovations, atol=1e-9)
    np.testing.assert_allclose(model.online(x0).step(y, u).nis, [step.nis for step in steps], rtol=1e-9)


def test_nis_is_the_kalman_filters(data):
    t = data.true
    model = psidx.Model.from_parameters(A=t.A, Cy=t.Cy, Q=t.Q, R=t.R, S=t.S, P0=t.Sx - t.P)
    y = with_holes(data.y_test[:40], 0.3, 0)
    y[10] = np.nan
    known, nis = t.estimate(y, "predict", P0=t.Sx), model.online().step(y).nis
    assert np.isnan(nis[10])
    for k in np.flatnonzero(np.isfinite(y).any(1)):
        seen = np.isfinite(y[k])
        e, covariance = (y[k] - t.Cy @ known.x[k])[seen], (t.Cy @ known.P[k] @ t.Cy.T + t.R)[seen][:, seen]
        assert nis[k] == pytest.approx(e @ np.linalg.solve(covariance, e) / seen.sum(), rel=1e-8)


def test_a_step_is_still_a_pair_and_its_errors_take_its_shape(data):
    model = psidx.fit(data.y, data.z[:, 0], nx=4)
    one, block = model.online().step(data.y[0]), model.online().step(data.y[:5])
    for step in (one, block, copy.deepcopy(block), pickle.loads(pickle.dumps(one))):
        filtered, predicted = step
        assert step.filtered_std.shape == filtered.shape and step.predicted_std.shape == predicted.shape
    assert (one.innovation.shape, block.innovation.shape, block.nis.shape) == ((6,), (5, 6), (5,))
    assert isinstance(one.nis, float)
    with pytest.raises(ValueError, match="errors=True"):
        _ = model.online(errors=False).step(data.y[0]).nis


def test_a_half_life_follows_a_drifting_mean(data, fitted):
    y, z = data.true.simulate(20_000, rng=4)
    drift = np.linspace(0, 3, len(y))[:, None] * y.std(0)
    usual = psidx.r2(z, fitted.filter(y)).mean()
    assert psidx.r2(z, fitted.filter(y + drift)).mean() < usual - 0.3
    stream = fitted.online(half_life=300)
    first = stream.step((y + drift)[:7000]).filtered
    rest = pickle.loads(pickle.dumps(stream)).step((y + drift)[7000:]).filtered
    assert psidx.r2(z, np.vstack([first, rest])).mean() > usual - 0.03
    assert_rounding_apart(stream.step((y + drift)[7000:]).filtered, rest)


def test_half_of_a_jump_is_followed_in_one_half_life(fitted):
    stream, y = fitted.online(half_life=50), np.tile(fitted.y_mean + 2, (50, 1))
    y[:, 0] = np.nan
    stream.step(y)
    stream.reset()
    np.testing.assert_allclose(stream.y_mean - fitted.y_mean, [0, 1, 1, 1, 1, 1], atol=1e-9)


@pytest.mark.parametrize("half_life", [0, -1, 0.5, np.nan])
def test_a_half_life_is_at_least_a_sample(half_life, fitted):
    with pytest.raises(ValueError, match="half_life is"):
        fitted.online(half_life=half_life)
