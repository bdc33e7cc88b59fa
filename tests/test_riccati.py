"""The Riccati solver on hard equations, against SciPy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from psidx.steps import solve_riccati


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def dynamics(kind, n, rng):
    A = rng.standard_normal((n, n))
    basis = np.linalg.qr(A)[0]
    return {
        "stable": 0.9 * A / radius(A),
        "just inside": (1 - 1e-9) * A / radius(A),
        "just outside": (1 + 1e-9) * A / radius(A),
        "on the circle": basis,
        "unstable": 3 * A / radius(A),
        "jordan": basis @ (0.99 * np.eye(n) + np.eye(n, k=1)) @ basis.T,
        "non-normal": basis @ (np.diag(rng.uniform(-0.99, 0.99, n)) + 3 * np.triu(A, 1)) @ basis.T,
        "delay": np.eye(n, k=1),
    }[kind]


def noises(kind, A, Cy, rng):
    m, n = Cy.shape
    root = rng.standard_normal((n + m, n + m + 2))
    if kind == "singular R":
        root[-1] = root[n:-1].sum(0)
    elif kind == "zero R":
        root[n:] = 0
    elif kind == "innovation":  # A - S R^-1 Cy is mostly unstable, so P = 0 is the wrong solution
        root[:, m:] = 0
    elif kind == "nearly innovation":
        root[:, m:] *= 1e-5
    elif kind == "stable innovation":
        P = solve_discrete_are(A.T, Cy.T, np.eye(n), np.eye(m))
        root[:n] = A @ P @ Cy.T @ np.linalg.solve(Cy @ P @ Cy.T + np.eye(m), root[n:])
    joint = root @ root.T
    if kind == "indefinite":  # the same spectrum of y, from outside the Faurre set
        outputs = np.vstack([A, Cy])
        joint += 5 * outputs @ outputs.T
        joint[:n, :n] -= 5 * np.eye(n)
    return joint[:n, :n], joint[n:, n:], joint[:n, n:]


def residual(A, Cy, Q, R, S, P):
    cross = A @ P @ Cy.T + S
    error = A @ P @ A.T + Q - cross @ np.linalg.solve(Cy @ P @ Cy.T + R, cross.T) - P
    return np.abs(error).max() / max(np.abs(P).max(), np.abs(Q).max())


@pytest.mark.parametrize(
    "system",
    ["stable", "just inside", "just outside", "on the circle", "unstable", "jordan", "non-normal", "delay"],
)
@pytest.mark.parametrize(
    "noise",
    ["full", "singular R", "zero R", "innovation", "nearly innovation", "stable innovation", "indefinite"],
)
def test_does_as_well_as_scipy_in_any_units(system, noise):
    rng = np.random.default_rng(0)
    for n, m in (2, 1), (3, 3), (5, 2), (6, 3):
        A, Cy = dynamics(system, n, rng), rng.standard_normal((m, n))
        Q, R, S = noises(noise, A, Cy, rng)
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
        A, Cy = dynamics("jordan", 8, rng), rng.standard_normal((2, 8))
        Q, R, S = 1e-14 * np.eye(8), np.eye(2), np.zeros((8, 2))
        found = solve_riccati(A, Cy, Q, R)
        assert residual(A, Cy, Q, R, S, found.P) < 1e-8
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
