"""The Riccati solver on hard equations, against SciPy and closed forms."""

import numpy as np
import pytest
from bench.riccati import DEFECTIVE, FAINT, as_good, draw, dynamics, radius, residuals
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from psidx.steps import solve_riccati


def residual(A, Cy, Q, R, S, P):
    cross = A @ P @ Cy.T + S
    error = A @ P @ A.T + Q - cross @ np.linalg.solve(Cy @ P @ Cy.T + R, cross.T) - P
    return np.abs(error).max() / max(np.abs(P).max(), np.abs(Q).max())


@pytest.mark.parametrize(
    "system",
    [
        "stable",
        "just inside",
        "just outside",
        "on the circle",
        "unstable",
        "jordan 0.99",
        "non-normal",
        "delay",
    ],
)
@pytest.mark.parametrize(
    "noise",
    ["full", "singular R", "zero R", "innovation", "nearly innovation", "stable innovation", "indefinite"],
)
@pytest.mark.slow
def test_does_as_well_as_scipy_in_any_units(system, noise):
    rng = np.random.default_rng(0)
    for n, m in (2, 1), (3, 3), (5, 2), (6, 3):
        A, Cy, Q, R, S = draw(system, noise, n, m, rng)
        P = solve_discrete_are(A.T, Cy.T, Q, R, s=S)
        for decades in 0, 8:
            t, d = (10 ** rng.uniform(-decades, decades, (size, 1)) for size in (n, m))
            found = solve_riccati(t * A / t.T, d * Cy / t.T, t * Q * t.T, d * R * d.T, t * S * d.T)
            ours, K = found.P / t / t.T, found.K / t * d.T
            assert residual(A, Cy, Q, R, S, ours) < max(1e-11, 10 * residual(A, Cy, Q, R, S, P))
            assert_allclose(ours, P, atol=1e-6 * max(np.abs(P).max(), np.abs(Q).max()))
            assert radius(A - K @ Cy) < 1
            assert_allclose(
                A @ (found.Kf / t * d.T) + found.Kv / t * d.T, K, atol=1e-8 * np.abs(K).max() + 1e-12
            )


@pytest.mark.parametrize("system", DEFECTIVE)
@pytest.mark.parametrize("noise", FAINT)
@pytest.mark.slow
def test_does_as_well_as_scipy_on_faint_noise_near_a_jordan_block(system, noise):
    if noise == "Q 0" and system in ("integrators", "resonant"):
        with pytest.raises(ValueError, match="no stabilising solution"):
            solve_riccati(*draw(system, noise, 4, 2, np.random.default_rng(0)))
        return
    rng = np.random.default_rng(1)
    for n, m in (3, 1), (3, 5), (5, 1), (6, 3), (8, 1), (8, 2), (12, 3):
        ours, theirs = residuals(draw(system, noise, n, m, rng))
        assert as_good(ours, theirs), (n, m)


def test_more_precise_sensors_than_states():
    """Se has condition 1e12. The information form has no such trouble, and here contracts at once."""
    rng = np.random.default_rng(0)
    A, Cy, Q, R = dynamics("stable", 3, rng), rng.standard_normal((5, 3)), np.eye(3), 1e-12 * np.eye(5)
    updated = np.linalg.inv(np.eye(3) + 1e12 * Cy.T @ Cy)
    assert_allclose(solve_riccati(A, Cy, Q, R).P, Q + A @ updated @ A.T, rtol=0, atol=1e-14)


@pytest.mark.parametrize("q", [1e-20, 1e-12, 1, 1e12])
def test_random_walk(q):
    found = solve_riccati(1, 1, q, 1)
    P = (q + np.sqrt(q * q + 4 * q)) / 2
    assert_allclose(found.P, P, rtol=1e-5)  # F is as near as 1e-10 to 1, which leaves six digits
    assert_allclose(found.Se, P + 1)
    assert found.radius == pytest.approx(1 / (1 + P))
    assert found.residual < 1e-14


def test_an_undriven_unstable_mode_is_mirrored():
    found = solve_riccati(2, 1, 0, 1)
    assert_allclose([found.P.item(), found.radius], [3, 0.5])


def test_duplicated_channels_share_one_gain():
    single, double = solve_riccati(0.9, 1, 1, 2), solve_riccati(0.9, [1, 1], 1, np.full((2, 2), 2))
    assert_allclose(double.P, single.P)
    assert_allclose(double.K.sum(), single.K.item())


def test_a_dense_jordan_block():
    """Squaring such an F, as the fast Lyapunov solver does, moves its eigenvalues outside the circle."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        A, Cy = dynamics("jordan 0.99", 8, rng), rng.standard_normal((2, 8))
        Q, R, S = 1e-14 * np.eye(8), np.eye(2), np.zeros((8, 2))
        found = solve_riccati(A, Cy, Q, R)
        assert residual(A, Cy, Q, R, S, found.P) < 1e-11
        assert radius(A - found.K @ Cy) < 1


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ((np.diag([0.5, 1.5]), [[1, 0]], np.eye(2), 1), "does not observe"),
        ((np.diag([0.5, 1]), [[1, 0]], np.eye(2), 1), "does not observe"),
        ((2 * np.eye(2), [[1, 1]], np.eye(2), 1), "does not observe"),
        ((1, 1, 0, 1), "not driven"),
        (([[1, 1], [0, 1]], [[1, 0]], np.zeros((2, 2)), 1), "not driven"),
        ((np.eye(4) + np.eye(4, k=1), np.eye(1, 4), np.zeros((4, 4)), 1), "not driven"),
        ((0.5, 1, -1, 1), "not a covariance"),
    ],
)
def test_says_why_there_is_no_solution(equation, message):
    with pytest.raises(ValueError, match=message):
        solve_riccati(*equation)
