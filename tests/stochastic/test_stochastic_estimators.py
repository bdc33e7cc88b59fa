"""A given model's filter and smoothers, against a dense joint Gaussian and against statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from psidx import StochasticModel

METHODS = ["innovation", "rts", "two_filter"]
ESTIMATORS = [("predict", "innovation"), ("filter", "innovation"), *(("smooth", m) for m in METHODS)]


def correlated_model(rng, nx=3, ny=2, nz=2, nu=0, rank=None):
    """w, v and eps are all correlated, and made of ``rank`` independent noises."""
    base = StochasticModel.random(nx, ny, nz, rng, nu)
    root = rng.standard_normal((nx + ny + nz, rank or 2 * (nx + ny + nz)))
    N = root @ root.T / root.shape[1]
    w, v, eps = slice(0, nx), slice(nx, nx + ny), slice(nx + ny, None)
    noises = N[w, w], N[v, v], N[w, v], N[eps, eps], N[w, eps], N[v, eps]
    return StochasticModel(base.A, base.Cy, base.Cz, *noises, B=base.B, Dy=base.Dy, Dz=base.Dz)


def dense(m, y, u, P0, kind):
    """x, P and z, by conditioning the joint Gaussian of x[0] and every noise on the cells seen."""
    n, width = len(y), m.nx + m.ny + m.nz
    u = np.zeros((n, 0)) if u is None else u
    noise = np.block([[m.Q, m.S, m.Sxz], [m.S.T, m.R, m.Syz], [m.Sxz.T, m.Syz.T, m.Rz]])
    prior = block_diag(P0, *[noise] * n)
    state, mean, maps, means = np.eye(m.nx, len(prior)), np.zeros(m.nx), [], []
    for k in range(n):
        w, v, eps = np.split(np.eye(width, len(prior), m.nx + k * width), [m.nx, m.nx + m.ny])
        maps.append(np.vstack([state, m.Cz @ state + eps, m.Cy @ state + v]))
        means.append(np.r_[mean, m.Cz @ mean + m.Dz @ u[k], m.Cy @ mean + m.Dy @ u[k]])
        state, mean = m.A @ state + w, m.A @ mean + m.B @ u[k]
    maps, means, hidden = np.array(maps), np.array(means), m.nx + m.nz
    out, P = [], []
    for k in range(n):
        seen = ~np.isnan(y)
        seen[{"predict": k, "filter": k + 1, "smooth": n}[kind] :] = False
        H, G = maps[:, hidden:][seen], maps[k, :hidden]
        gain = np.linalg.solve(H @ prior @ H.T, H @ prior @ G.T).T
        out.append(means[k, :hidden] + gain @ (y - means[:, hidden:])[seen])
        P.append(((G - gain @ H) @ prior @ G.T)[: m.nx, : m.nx])
    return np.array(out)[:, : m.nx], np.array(P), np.array(out)[:, m.nx :]


def check_against_dense(model, y, u, P0, kind, method):
    x, P, z = dense(model, y, u, np.eye(model.nx) if P0 is None else P0, kind)
    found = model.estimate(y, kind, method, P0, u=u)
    options = {"method": method} if kind == "smooth" else {}
    assert_allclose(found.x, x, atol=1e-9, rtol=0)
    assert_allclose(found.P, P, atol=1e-9, rtol=0)
    assert_allclose(getattr(model, kind)(y, u=u, P0=P0, **options), z, atol=1e-9, rtol=0)
    assert np.array_equal(found.P, found.P.transpose(0, 2, 1))
    assert np.linalg.eigvalsh(found.P).min() > -1e-14


@pytest.mark.parametrize(("kind", "method"), ESTIMATORS)
@pytest.mark.parametrize("nu", [0, 2])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("nx", "ny", "n"), [(1, 1, 1), (3, 2, 20), (2, 5, 12)])
def test_matches_a_dense_joint_gaussian(kind, method, nu, gaps, nx, ny, n):
    rng = np.random.default_rng([nx, nu])
    model = correlated_model(rng, nx, ny, nu=nu)
    u = rng.standard_normal((n, nu)) if nu else None
    y, _ = model.simulate(n, rng, u)
    if gaps:
        y[rng.random(y.shape) < 0.3] = np.nan
        y[0] = y[5:8] = np.nan
    for P0 in None, model.Sx, np.zeros((nx, nx)):
        check_against_dense(model, y, u, P0, kind, method)


@pytest.mark.parametrize(("kind", "method"), ESTIMATORS)
def test_singular_process_noise(kind, method):
    model = correlated_model(np.random.default_rng(1), nx=4, rank=3)
    check_against_dense(model, model.simulate(20, 2)[0], None, None, kind, method)


def test_exact_measurements_are_smoothed_or_refused():
    base = StochasticModel.random(3, 2, 1, rng=3)
    model = StochasticModel(base.A, base.Cy, base.Cz, base.Q, np.zeros((2, 2)))
    y, _ = model.simulate(15, 4)
    for kind, method in ESTIMATORS[:4]:
        check_against_dense(model, y, None, None, kind, method)
    with pytest.raises(ValueError, match=r"inverse of R.*innovation"):
        model.smooth(y, "two_filter")


def test_two_filter_keeps_its_digits_when_the_decorrelated_model_is_unstable():
    for seed in range(60):
        model = correlated_model(np.random.default_rng(seed), nx=8, ny=2, rank=3)
        y, _ = model.simulate(200, seed)
        assert_allclose(model.smooth(y, "two_filter"), model.smooth(y), atol=1e-7)


def test_fewer_noises_than_channels_give_z_exactly():
    for seed in range(10):
        model = correlated_model(np.random.default_rng(seed), nx=4, ny=3, rank=2)
        y, z = model.simulate(2000, seed)
        for estimate in model.filter(y), model.smooth(y):
            assert_allclose(estimate[50:], z[50:], atol=1e-3)  # the noise floor leaves about its square root


def test_predictor_form_is_smoothed_or_refused():
    model = StochasticModel.random(3, 2, 1, rng=5).predictor_form()
    y, _ = model.simulate(300, 6)
    y[10:12, 0] = np.nan
    for method in "innovation", "two_filter":
        check_against_dense(model, y[:25], None, None, "smooth", method)
    with pytest.raises(ValueError, match=r"inverse of P.*innovation"):
        model.smooth(y, "rts")


@pytest.mark.parametrize("nu", [0, 2])
@pytest.mark.parametrize("gaps", [False, True])
def test_matches_statsmodels_on_a_long_series(nu, gaps):
    module = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    rng = np.random.default_rng(7)
    m = StochasticModel.random(4, 3, 2, rng, nu)
    m = StochasticModel(m.A, m.Cy, m.Cz, m.Q, m.R, B=m.B, Dy=m.Dy, Dz=m.Dz)
    u = rng.standard_normal((4000, nu))
    y, _ = m.simulate(len(u), rng, u)
    if gaps:
        y[:600][rng.random((600, 3)) < 0.1] = np.nan
        y[1000:1300] = y[2000:2900, 1] = y[-1] = np.nan
    peer = module.KalmanSmoother(m.ny, m.nx, tolerance=0)
    peer.bind(y.copy())
    peer["design"], peer["transition"], peer["selection"] = m.Cy.copy(), m.A.copy(), np.eye(m.nx)
    peer["obs_cov"], peer["state_cov"] = m.R.copy(), m.Q.copy()
    peer["obs_intercept"], peer["state_intercept"] = m.Dy @ u.T, m.B @ u.T
    peer.initialize_known(np.zeros(m.nx), np.eye(m.nx))
    truth = peer.smooth()
    for kind, method in ESTIMATORS:
        name = {"predict": "predicted", "filter": "filtered", "smooth": "smoothed"}[kind] + "_state"
        x, P = getattr(truth, name).T[: len(y)], getattr(truth, name + "_cov").T[: len(y)]
        found = m.estimate(y, kind, method, u=u)
        assert_allclose(found.x, x, atol=1e-9, rtol=0)
        assert_allclose(found.P, P, atol=1e-9, rtol=0)
        if kind == "smooth":
            assert_allclose(m.smooth(y, method, u=u), x @ m.Cz.T + u @ m.Dz.T, atol=1e-9, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_smoothing_does_not_depend_on_the_direction_of_time(method):
    model = correlated_model(np.random.default_rng(8))
    y, _ = model.simulate(1500, 9)
    y[700:705] = y[1000, 0] = np.nan
    back = model.backward()
    assert_allclose(back.smooth(y[::-1], method, P0=back.Sx)[::-1], model.smooth(y, P0=model.Sx), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(method):
    m = StochasticModel.random(3, 2, 1, rng=10)
    y, _ = m.simulate(600, 11)
    d = np.array([1e7, 1e-7])
    odd = StochasticModel(m.A, d[:, None] * m.Cy, m.Cz, m.Q, np.outer(d, d) * m.R, m.S * d)
    odd = odd.transform(np.diag([1e-8, 1, 1e8]))
    assert_allclose(odd.smooth(y * d, method, P0=odd.Sx), m.smooth(y, P0=m.Sx), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_vague_prior_leaves_accurate_covariances(method):
    model = StochasticModel.random(3, 1, 1, rng=12)
    y, _ = model.simulate(40, 13)
    vague, vaguer = (model.estimate(y, method=method, P0=scale * np.eye(3)).P for scale in (1e7, 1e8))
    assert_allclose(vaguer, vague, atol=1e-4)  # the prior's own effect is of order 1 / scale


def test_masked_cells_are_missing():
    model = StochasticModel.random(2, 2, 1, rng=0)
    y, _ = model.simulate(30, 1)
    assert np.array_equal(model.filter(np.ma.masked_greater(y, 1)), model.filter(np.where(y > 1, np.nan, y)))


def test_bad_arguments_are_named():
    plain, driven = StochasticModel.random(2, 3, 1, rng=0), StochasticModel.random(2, 3, 1, rng=0, nu=2)
    y = np.zeros((10, 3))
    hidden = StochasticModel(np.diag([0.5, 3]), [[1, 0]], [[1, 1]], np.eye(2), 1)
    for call, message in [
        (lambda: plain.filter(y.T), "10 channels, but the model has 3.*transpose"),
        (lambda: plain.filter(y[:0]), "no samples"),
        (lambda: plain.filter(y + np.array([0, np.inf, 0])), "infinite at row 0, channel 1"),
        (lambda: plain.filter(y, u=y), "has no inputs"),
        (lambda: driven.smooth(y), "u is missing"),
        (lambda: driven.simulate(10, 0), "u is missing"),
        (lambda: driven.predict(y, u=y), r"u has shape \(10, 3\)"),
        (lambda: driven.predict(y, u=y[:, :2] * np.nan), "u is -?nan"),
        (lambda: plain.smooth(y, "fused"), "method is 'fused'"),
        (lambda: plain.estimate(y, "forecast"), "kind is 'forecast'"),
        (lambda: plain.estimate(y, P0=-np.eye(2)), "P0 must be a covariance"),
        (lambda: StochasticModel(0.5, 1, None, 1, 1).filter(y[:, 0]), "no z"),
        (lambda: hidden.filter(np.zeros(1000)), "unstable mode"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
