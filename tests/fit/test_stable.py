"""A stable A, with the same decoders."""

import pickle

import numpy as np
import pytest
from scipy import linalg

import oracle
import psidx
from support import assert_close, estimates, fit_warning, recording, simulate, sinusoids, warnings_allowed


def radius(model):
    return np.abs(np.linalg.eigvals(model.forward.A)).max()


@pytest.mark.parametrize(("trials", "nu"), [(1, 0), (100, 0), (1, 2), (100, 2)])
def test_A_is_always_stable_and_the_decoders_are_unchanged(trials, nu):
    unstable = 0
    for seed in range(12):
        true = psidx.StochasticModel.random(4, 6, 2, rng=seed, nu=nu)
        d = simulate(true, 3000, 300, seed, (lambda n, rng: rng.normal(size=(n, nu))) if nu else None)
        y, z, u = (None if a is None else np.split(a, trials) for a in (d.y, d.z, d.u))
        with warnings_allowed():
            plain, stable = (psidx.fit(y, z, 16, n1=12, u=u, stable=flag) for flag in (False, True))
        plain = plain.psid  # with inputs, an unstable fit is made stable by default
        unstable += radius(plain) > 1
        assert radius(stable) < 1 and not any("unstable" in w for w in stable.report.warnings)
        np.testing.assert_array_equal(stable.psid.forward.A, plain.forward.A)
        assert_close(estimates(stable, d.y_test, d.u_test), estimates(plain, d.y_test, d.u_test), 1e-8)
    assert unstable >= 2 or nu


def test_Cy_is_the_regression_with_the_decay_after_each_trial(data):
    ys, zs = np.split(data.y, 200), np.split(data.z, 200)
    model = psidx.fit(ys, zs, 4, horizon=5, stable=True)
    m = model.psid.forward
    states = [oracle.run(m, np.vstack([y, y[:1]]) - model.y_mean)[0] for y in ys]
    x, ends = np.vstack([s[:-1] for s in states]), np.array([s[-1] for s in states])
    G = x.T @ x + linalg.solve_discrete_lyapunov(m.A - m.K @ m.Cy, ends.T @ ends)
    Cy = np.linalg.solve(G, x.T @ (data.y - model.y_mean)).T
    e = data.y - model.y_mean - x @ Cy.T
    assert_close(model.forward.Cy, Cy, 1e-7)
    assert_close(model.forward.Se, e.T @ e / len(e), 1e-7)


def test_a_growing_signal_and_a_model_of_y_alone():
    y = 1.01 ** np.arange(600)[:, None] + np.random.default_rng(0).normal(size=(600, 2))
    fit_warning("do grow", y, None, 1)
    with warnings_allowed():
        assert radius(psidx.fit(y, None, 1, stable=True)) < 1


def test_rounding_is_not_instability():
    for seed in range(8):
        with warnings_allowed():
            y, z = sinusoids(np.array([17.0, 41.0]), 3, seed)
            plain, stable = (psidx.fit(y, z, 4, stable=flag) for flag in (False, True))
        assert not any("unstable" in warning for warning in plain.report.warnings)
        assert radius(stable) < 1 and psidx.r2(z, stable.smooth(y)).min() > 0.99


def test_it_streams_saves_and_is_selected(data):
    found = psidx.select(data.y, data.z, [2, 4], horizon=5, ridge=0, stable=True)
    model = pickle.loads(pickle.dumps(found.model))
    assert found.best["stable"] and model.report.stable and not model.psid.report.stable
    assert {(row["nx"], row["n1"], row["n1_used"]) for row in found.scores} == {(2, None, 2), (4, None, 4)}
    assert_close(model.online().step(data.y_test).filtered, found.model.psid.filter(data.y_test), 1e-9)


def test_forecasts_of_the_rat_no_longer_run_away():
    y, z = recording("rat_wmaze_gaps")
    with warnings_allowed():
        model = psidx.fit(y[:25_000], z[:25_000], 32, n1=16, horizon=10, stable=True)
    assert radius(model.psid) > 1
    assert psidx.r2(z[25_000:], model.predict(y[25_000:], steps=200)).min() > -0.5
