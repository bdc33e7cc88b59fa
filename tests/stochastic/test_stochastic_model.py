"""A given model's statistics, simulation and equivalent forms."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import dlsim

from psidx import StochasticModel

GIVEN = ["A", "Cy", "Cz", "Q", "R", "S", "Rz", "Sxz", "Syz", "B", "Dy", "Dz"]


@pytest.fixture(params=[(1, 1), (3, 2), (4, 6)], ids=str)
def model(request):
    """Running a random model backward correlates eps with w and v."""
    return StochasticModel.random(*request.param, 2, rng=1).backward()


def lagged(m, lag):
    """cov(s[k + lag], s[k]) for s = [y; z], from the given matrices alone."""
    C, Sx = np.vstack([m.Cy, m.Cz]), solve_discrete_lyapunov(m.A, m.Q)
    if lag == 0:
        return C @ Sx @ C.T + np.block([[m.R, m.Syz], [m.Syz.T, m.Rz]])
    return C @ np.linalg.matrix_power(m.A, lag - 1) @ (m.A @ Sx @ C.T + np.hstack([m.S, m.Sxz]))


def assert_same_y(first, second):
    for lag in range(5):
        assert_allclose(*(lagged(m, lag)[: m.ny, : m.ny] for m in (first, second)), atol=1e-8)


def test_derived_matrices_match_scipy(model):
    m = model
    Sx, P = solve_discrete_lyapunov(m.A, m.Q), solve_discrete_are(m.A.T, m.Cy.T, m.Q, m.R, s=m.S)
    Se = m.Cy @ P @ m.Cy.T + m.R
    expected = {
        "Sx": Sx,
        "Sy": m.Cy @ Sx @ m.Cy.T + m.R,
        "Gy": m.A @ Sx @ m.Cy.T + m.S,
        "Gz": m.A @ Sx @ m.Cz.T + m.Sxz,
        "P": P,
        "Se": Se,
        "K": (m.A @ P @ m.Cy.T + m.S) @ np.linalg.inv(Se),
        "Kf": P @ m.Cy.T @ np.linalg.inv(Se),
        "Kv": m.S @ np.linalg.inv(Se),
        "CzKf": (m.Cz @ P @ m.Cy.T + m.Syz.T) @ np.linalg.inv(Se),
    }
    for name, value in expected.items():
        assert_allclose(getattr(m, name), value, atol=1e-10, err_msg=name)


def test_random_models_are_stable_and_correlated():
    for seed in range(20):
        m = StochasticModel.random(1 + seed % 7, 1 + seed % 4, 2, rng=seed)
        assert np.abs(np.linalg.eigvals(m.A)).max() < 0.98
        assert m.S.all() and np.linalg.eigvalsh(m.Rz).min() > 0


def test_a_seed_repeats_and_a_generator_advances(model):
    assert np.array_equal(model.simulate(9, 3)[0], model.simulate(9, np.random.default_rng(3))[0])
    rng = np.random.default_rng(3)
    assert not np.array_equal(model.simulate(9, rng)[0], model.simulate(9, rng)[0])
    assert not np.array_equal(model.simulate(9)[0], model.simulate(9)[0])


def test_simulation_has_the_models_covariances(model):
    s = np.hstack(model.simulate(400_000, 2))
    scale = np.outer(s.std(0), s.std(0))
    for lag in range(3):  # 0.03 is about four standard errors for the slowest mode allowed
        assert_allclose(s[lag:].T @ s[: len(s) - lag] / len(s) / scale, lagged(model, lag) / scale, atol=0.03)


def test_simulation_starts_stationary():
    model, rng = StochasticModel(0.99, 1, 1, 1, 0), np.random.default_rng(0)
    first = [model.simulate(1, rng)[0] for _ in range(2000)]
    assert np.var(first) == pytest.approx(1 / (1 - 0.99**2), rel=0.12)  # four standard errors


def test_inputs_add_their_response():
    m = StochasticModel.random(3, 2, 1, rng=0, nu=2)
    u = np.random.default_rng(1).standard_normal((600, 2))
    response = dlsim((m.A, m.B, np.vstack([m.Cy, m.Cz]), np.vstack([m.Dy, m.Dz]), 1), u)[1]
    assert_allclose(
        np.hstack(m.simulate(600, 2, u)) - np.hstack(m.simulate(600, 2, 0 * u)), response, atol=1e-10
    )


def test_transform_changes_only_the_basis(model):
    T = np.random.default_rng(0).standard_normal((model.nx, model.nx))
    other = model.transform(T)
    assert_allclose(other.K, T @ model.K, atol=1e-9)
    for lag in range(3):
        assert_allclose(lagged(other, lag), lagged(model, lag), atol=1e-9)


def test_predictor_form(model):
    form = model.predictor_form()
    assert_same_y(form, model)
    assert_allclose(form.Sx, model.Sx - model.P, atol=1e-10)
    assert_allclose(form.P, 0, atol=1e-10)
    y, _ = model.simulate(50, 0)
    assert_allclose(form.filter(y, P0=0 * model.P), model.filter(y, P0=model.P), atol=1e-9)


def test_backward_model_reverses_every_covariance(model):
    back = model.backward()
    assert_allclose(back.Sx, np.linalg.inv(model.Sx), atol=1e-9)
    assert_allclose(back.Cz, model.Gz.T, atol=1e-12)
    for lag in range(5):
        assert_allclose(lagged(back, lag), lagged(model, lag).T, atol=1e-9)


def test_faurre_members_share_k_but_not_kf(model):
    least, greatest = model.faurre_bounds()
    gains = []
    for weight in 0, 0.3, 1:
        Sx = (1 - weight) * least + weight * greatest
        assert model.in_faurre_set(Sx)
        member = model.with_state_covariance(Sx)
        assert_same_y(member, model)
        assert_allclose(member.Sx, Sx, atol=1e-8)
        assert_allclose(member.K, model.K, atol=1e-8)
        gains.append(member.Kf)
    assert np.linalg.norm(np.diff(gains, axis=0), axis=(1, 2)).min() > 0.05 * np.linalg.norm(model.Kf)
    for outside in 0.999 * least, 1.001 * greatest:
        assert not model.in_faurre_set(outside)
        with pytest.raises(ValueError, match="not in the Faurre set"):
            model.with_state_covariance(outside)


def test_faurre_members_filter_inputs_and_gaps_alike():
    m = StochasticModel.random(3, 2, 1, rng=4, nu=1)
    member = m.with_state_covariance(sum(m.faurre_bounds()) / 2)
    u = np.sin(np.arange(80.0))
    y, _ = m.simulate(80, 5, u)
    y[20:23] = y[40, 1] = np.nan
    assert_allclose(member.predict(y, u=u, P0=member.Sx), m.predict(y, u=u, P0=m.Sx), atol=1e-9)


def test_its_own_state_covariance_gives_the_model_back(model):
    same = model.with_state_covariance(model.Sx)
    for name in GIVEN:
        assert_allclose(getattr(same, name), getattr(model, name), atol=1e-10, err_msg=name)


@pytest.mark.parametrize(("nz", "nu"), [(2, 0), (0, 1), (0, 0)])
def test_pickles_and_copies(nz, nu):
    model = StochasticModel.random(3, 2, nz, rng=0, nu=nu)
    for other in pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        assert all(np.array_equal(getattr(other, name), getattr(model, name)) for name in GIVEN)


def test_matrices_are_read_only(model):
    with pytest.raises(ValueError, match="read-only"):
        model.A[0, 0] = 0
    with pytest.raises(AttributeError, match="read-only"):
        model.Q = model.Q


def test_refusals_say_why():
    eye, A = np.eye(2), np.diag([0.5, 0.8])
    for call, message in [
        (lambda: StochasticModel(A, [[1, 2, 3]], eye, eye, 1), r"Cy has shape \(1, 3\)"),
        (lambda: StochasticModel(A, eye, eye, [[1, 0.5], [0, 1]], eye), "Q must be symmetric"),
        (lambda: StochasticModel(A, eye, eye, eye, -eye), "R must be a covariance"),
        (lambda: StochasticModel(A, eye, eye, eye, eye, 2 * eye), r"\[Q S; S' R\] must be a covariance"),
        (lambda: StochasticModel(A, eye, eye, eye, eye, Syz=1e-9 * eye), r"Rz\] must be a covariance"),
        (lambda: StochasticModel(np.nan, 1, 1, 1, 1), "A is nan"),
        (lambda: StochasticModel(A, eye, eye, eye, eye, B=eye, Dy=[1, 1]), r"Dy has shape \(2, 1\)"),
        (lambda: StochasticModel(1, 1, 1, 1, 1).Sx, "spectral radius 1"),
        (lambda: StochasticModel(2, 0, 1, 1, 1).K, "no steady-state"),
        (lambda: StochasticModel(2, 1, 1, 1, 1).simulate(5000, 0), "overflows"),
        (lambda: StochasticModel(A, eye, eye, np.diag([1, 0]), eye).backward(), "inverse of Sx"),
        (lambda: StochasticModel(A, eye, eye, eye, eye, B=eye).backward(), "with inputs"),
        (lambda: StochasticModel(A, [[1, 0]], eye, eye, 1).faurre_bounds(), "no greatest member"),
        (lambda: StochasticModel(A, eye, eye, eye, eye).transform(np.ones((2, 2))), "T must be invertible"),
        (lambda: StochasticModel.random(0, 1, 1), "nx is 0"),
        (lambda: StochasticModel.random(10**6, 1, 1), "GiB"),
        (lambda: StochasticModel.random(1, 1, 1, rng=-1), "rng must be"),
        (lambda: StochasticModel.random(1, 1, 1).simulate(10**12), "GiB"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
