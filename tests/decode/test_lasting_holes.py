"""Channels that stay missing are decoded in a steady state of their own, which must change no result."""

import pickle

import numpy as np
import pytest
from scipy.linalg import block_diag

import psidx
from support import assert_close, simulate

N = 3000


def textbook(model, y, u):
    """A Kalman filter and smoother of [x, e]: the predicted and filtered z, and y's expectation given all."""
    m, nx = model.forward, model.nx
    y, u = y - model.y_mean, u - model.u_mean
    step = block_diag(m.A, 0 * m.Se)
    step[:nx, nx:] = m.K
    seen_by, noise = np.hstack([m.Cy, np.eye(model.ny)]), block_diag(0 * m.A, m.Se)
    x, P, kept = np.zeros(len(step)), noise, []
    for sample, inputs in zip(y, u, strict=True):
        seen = ~np.isnan(sample)
        C = seen_by[seen]
        weighted = np.linalg.solve(C @ P @ C.T, C).T
        innovation = (sample - m.Dy @ inputs)[seen] - C @ x
        updated, left = x + P @ weighted @ innovation, np.eye(len(x)) - P @ weighted @ C
        kept.append((x, updated, P, weighted @ innovation, step @ left))
        x, P = step @ updated + np.r_[m.B @ inputs, np.zeros(model.ny)], step @ left @ P @ step.T + noise
    r, smoothed = np.zeros(len(x)), []
    for x, _, P, information, transition in kept[::-1]:
        r = information + transition.T @ r
        smoothed.append(x + P @ r)
    before, after = (np.array([row[k] for row in kept]) for k in (0, 1))
    direct = u @ m.Dz.T + model.z_mean
    filled = np.array(smoothed[::-1]) @ seen_by.T + u @ m.Dy.T + model.y_mean
    return before[:, :nx] @ m.Cz.T + direct, after @ np.hstack([m.Cz, m.CzKf]).T + direct, filled


@pytest.fixture(scope="module", params=["quick", "slow"])
def case(request):
    true = psidx.StochasticModel.random(3, 5, 2, rng=4, nu=1)
    if request.param == "slow":
        A = np.diag([0.99, 0.95, 0.5])
        true = psidx.StochasticModel(A, true.Cy, true.Cz, 1e-3 * np.eye(3), np.eye(5), B=0.01 * true.B)
    d = simulate(true, 20_000, N, 0, lambda n, rng: rng.normal(size=(n, 1)))
    return d, psidx.fit(d.y, d.z, 3, u=d.u)


def spoil(y, how):
    y = y.copy()
    if how == "throughout":
        y[:, 1] = np.nan
    elif how == "in turn":
        y[100:1400, [0, 3]], y[1300:2000, 2], y[2200:2800] = np.nan, np.nan, np.nan
    else:
        y[:, 4], y[[5, 700, 701, 1499, 2990], 0], y[1000, 4] = np.nan, np.nan, y[1000, 4]
    return y


@pytest.mark.parametrize("how", ["throughout", "in turn", "with a few more"])
def test_estimates_equal_a_textbook_smoother(case, chunk_rows, how):
    d, model = case
    y, u = spoil(d.y_test, how), d.u_test
    predicted, filtered, filled = textbook(model, y, u)
    smoothed = [model.smooth(filled, method, u=u) for method in ("fused", "forward_backward")]
    for rows in (0, 1500, 170):
        chunk_rows(rows)
        assert_close(model.predict(y, u=u), predicted, 1e-9)
        assert_close(model.filter(y, u=u), filtered, 1e-9)
        assert_close(model.smooth(y, u=u), smoothed[0], 1e-9)
        assert_close(model.smooth(y, "forward_backward", u=u), smoothed[1], 1e-9)
    assert_close(model.online().step(y, u=u).filtered, filtered, 1e-9)


def test_trials_in_one_chunk_do_not_touch(case):
    d, model = case
    y, u = spoil(d.y_test, "throughout").reshape(10, -1, 5), d.u_test.reshape(10, -1, 1)
    for whole in ([], [3]):
        y[whole] = d.y_test.reshape(y.shape)[whole]
        for decode in (model.filter, model.smooth, lambda y, u: model.predict(y, steps=7, u=u)):
            assert_close(decode(y, u=u), np.array([decode(a, u=b) for a, b in zip(y, u, strict=True)]), 1e-9)


def test_a_stream_gives_the_errors_that_it_would_solve_for_anew(case):
    """A stream that is loaded has not yet seen that its covariance has settled."""
    d, model = case
    y, u = spoil(d.y_test, "throughout"), d.u_test
    stream = model.online()
    stream.step(y[:2000], u=u[:2000])
    fresh = pickle.loads(pickle.dumps(stream))
    found, expected = (s.step(y[2000], u=u[2000]) for s in (stream, fresh))
    for name in ("filtered", "filtered_std", "predicted_std", "nis"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.parametrize("nu", [0, 1])
def test_many_states_and_few_channels_filter_as_a_stream_does(nu):
    """Such a model moves its covariance on only now and then; a stream does so at every sample."""
    true = psidx.StochasticModel.random(36, 4, 2, rng=0, nu=nu)
    names = ("A", "B", "Cy", "Dy", "Cz", "Dz", "Q", "R", "S")
    model = psidx.Model.from_parameters(**{name: getattr(true, name) for name in names})
    rng = np.random.default_rng(0)
    u = rng.normal(size=(900, 1)) if nu else None
    y = true.simulate(900, 1, u=u)[0]
    y[:500][rng.random((500, 4)) < 0.1] = y[200] = y[300:305] = y[600:700, 2] = np.nan
    step = model.online(errors=False).step(y, u)
    np.testing.assert_allclose(model.filter(y, u=u), step.filtered, atol=1e-9)
    np.testing.assert_allclose(model.predict(y, u=u)[1:], step.predicted[:-1], atol=1e-9)


def test_a_smoother_that_cannot_keep_a_whole_chunk_gives_the_same(chunk_rows):
    """With 64 states it keeps about 2,000 rows of gaps, and there are 4,500."""
    true = psidx.StochasticModel.random(64, 3, 1, rng=0)
    model = psidx.Model.from_parameters(A=true.A, Cy=true.Cy, Q=true.Q, R=true.R, S=true.S, Cz=true.Cz)
    y = true.simulate(6000, rng=1)[0]
    y[np.arange(len(y)) % 8 >= 2] = np.nan
    chunk_rows(len(y))
    found = model.smooth(y)
    chunk_rows(1000)
    assert_close(found, model.smooth(y), 1e-8)


@pytest.mark.parametrize("kind", ["plain", "stable", "tuned"])
def test_the_pieces_of_a_long_trial_give_what_the_whole_does(case, chunk_rows, kind):
    """Pieces in the steady state of their holes run by blocks. One of these has another hole."""
    d, model = case
    if kind != "plain":
        model = psidx.tune(d.y, d.z, u=d.u) if kind == "tuned" else psidx.fit(d.y, d.z, 3, u=d.u, stable=True)
    y, u = np.tile(d.y_test, (20, 1)), np.tile(d.u_test, (20, 1))
    y[:, [1, 3]] = y[40_000, 0] = np.nan
    for decode in (model.predict, model.filter, model.smooth):
        chunk_rows(len(y))
        whole = decode(y, u=u, threads=1)
        chunk_rows(7000)
        assert_close(decode(y, u=u, threads=1), whole, 1e-8)
