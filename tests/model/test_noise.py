"""The noises that z reveals, against those of the generating model."""

import pickle

import numpy as np
import pytest
from scipy import linalg

import psidx
from support import assert_close, assert_rounding_apart, sinusoids, warnings_allowed, with_holes


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def basis(model, true, y, u=None):
    """T, with the true model's predicted state = T x."""
    return np.linalg.lstsq(model.states(y, u=u)[50:], true.estimate(y, "predict", u=u).x[50:], rcond=None)[
        0
    ].T


@pytest.mark.parametrize("nu", [0, 2])
def test_where_z_shows_every_state_the_noises_are_the_true_ones(nu):
    true = psidx.StochasticModel.random(3, 5, 3, rng=1, nu=nu)
    u = np.random.default_rng(0).normal(size=(300_000, nu)) if nu else None
    y, z = true.simulate(300_000, rng=2, u=u)
    model = psidx.fit(y, z, nx=3, u=u)
    noise, T = model.noise(), basis(model, true, y[:5000], u[:5000] if nu else None)
    assert noise.rank == 3 and "convention" not in repr(noise)
    # Sampling errors, which at this length are one or two per cent.
    assert error(T @ noise.Kf, true.Kf) < 0.04
    assert error(T @ noise.P @ T.T, true.P) < 0.04
    assert error(T @ noise.Q @ T.T, true.Q) < 0.04
    assert error(noise.R, true.R) < 0.06


def test_where_z_shows_one_direction_only_that_is_fixed():
    true = psidx.StochasticModel.random(3, 5, 1, rng=1)
    y, z = true.simulate(300_000, rng=2)
    model = psidx.fit(y, z, nx=3)
    noise, T = model.noise(), basis(model, true, y[:5000])
    assert noise.rank == 1 and "fix 1 of P's 3 directions; the rest" in repr(noise)
    assert error(model.forward.Cz @ noise.P @ T.T, true.Cz @ true.P) < 0.04


def test_smoothed_states_are_as_good_as_the_true_models_and_their_intervals_cover():
    given = psidx.StochasticModel.random(3, 5, 3, rng=1)
    model = psidx.fit(*given.simulate(100_000, rng=2), nx=3)
    # With Cz = I and no noise on z, a simulation gives the states themselves.
    y, x = psidx.StochasticModel(given.A, given.Cy, np.eye(3), given.Q, given.R, given.S).simulate(
        20_000, rng=3
    )
    T = basis(model, given, y)
    for kind in ("filter", "smooth"):
        found, P = model.states(y, kind=kind, return_cov=True)
        assert psidx.r2(x, found @ T.T).mean() > psidx.r2(x, given.estimate(y, kind).x).mean() - 0.01
        std = np.sqrt(np.diagonal(T @ P @ T.T, axis1=1, axis2=2))
        assert 0.92 < (abs(x - found @ T.T) < 1.96 * std).mean() < 0.98


def variants(data):
    doubled = np.hstack([data.y, data.y[:, :1], np.ones((len(data.y), 1))])
    return {
        "plain": (data.y, data.z, {}),
        "no z": (data.y, None, {}),
        "stable": (data.y, data.z, {"stable": True}),
        "ridge": (data.y, data.z, {"ridge": 0.5, "standardize": True}),
        "too many states": (data.y, data.z, {"nx": 20}),
        "holes": (with_holes(data.y, 0.1, 0), with_holes(data.z, 0.3, 1), {}),
        "set aside": (doubled, np.hstack([data.z, np.ones((len(data.z), 1))]), {}),
        "units": (data.y * 1e-6, data.z * 1e8, {}),
    }


@pytest.mark.parametrize(
    "name", ["plain", "no z", "stable", "ridge", "too many states", "holes", "set aside", "units"]
)
def test_the_noises_are_valid_and_give_the_models_own_gain(name, data):
    y, z, options = variants(data)[name]
    with warnings_allowed():
        model = psidx.fit(y, z, **{"nx": 4} | options)
    noise, m = model.noise(), model.forward
    Cy, R, S = m.Cy[:6], noise.R[:6, :6], noise.S[:, :6]
    joint = np.block([[noise.Q, S], [S.T, R]])
    assert np.linalg.eigvalsh(joint / np.sqrt(np.outer(np.diag(joint), np.diag(joint))))[0] > 0
    assert error(linalg.solve_discrete_are(m.A.T, Cy.T, noise.Q, R, s=S), noise.P) < 1e-6
    assert (noise.rank == 0) == (z is None)
    assert_rounding_apart(pickle.loads(pickle.dumps(model)).noise().P, noise.P)


def test_to_stochastic_smooths_as_the_model_does(data, fitted):
    given, y = fitted.to_stochastic(), with_holes(data.y_test[:200], 0.1, 0)
    assert error(given.K, fitted.forward.K) < 1e-8
    expected = given.estimate(y - fitted.y_mean, P0=given.Sx)
    x, P = fitted.states(y, kind="smooth", return_cov=True)
    # The two differ in the prior of the first state, which is the measured covariance or the implied one.
    assert_close(x[50:], expected.x[50:], 1e-6)
    assert_close(P[50:], expected.P[50:], 1e-6)
    assert error(np.diag(given.Cz @ given.Sx @ given.Cz.T + given.Rz), data.z.var(0)) < 0.05


def test_a_given_model_has_its_own_noises(data):
    t = data.true
    noise = psidx.Model.from_parameters(A=t.A, Cy=t.Cy, Q=t.Q, R=t.R, S=t.S).noise()
    for name in ("P", "Q", "R", "S", "Kf"):
        assert_rounding_apart(getattr(noise, name), getattr(t, name))


def test_signals_without_noise_are_smoothed_to_themselves():
    y, z = sinusoids([40, 90], ny=3)
    with warnings_allowed():
        model = psidx.fit(y, z, nx=4)
    holed = y[:600].copy()
    holed[200:220] = np.nan
    estimate, std = model.smooth_y(holed, return_std=True)
    assert_close(estimate, y[:600], 0.01)
    assert std.max() < 0.01 * y.std()


def test_too_many_states_are_refused(data):
    with warnings_allowed():
        model = psidx.fit(data.y, data.z, nx=65, horizon=12)
    for call in (model.noise, lambda: model.states(data.y, kind="filter")):
        with pytest.raises(ValueError, match=r"at most 64 states.*this model has 65"):
            call()
    assert np.isfinite(model.smooth(data.y, return_std=True)[1]).all()
