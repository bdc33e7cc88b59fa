"""The Riccati solver against SciPy's, on hard equations. The tests run a few of the same families."""

import argparse
import itertools
import warnings
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

from psidx.steps import solve_riccati

Array = NDArray[np.float64]
Equation = tuple[Array, Array, Array, Array, Array]  # A, Cy, Q, R, S

PLAIN = ["stable", "just inside", "just outside", "on the circle", "unstable", "non-normal", "delay", "slow"]
DEFECTIVE = [
    "jordan 0.99",
    "jordan 0.9999",
    "jordan 1",
    "jordan 1.01",
    "integrators",
    "resonant",
    "companion",
]
NOISES = ["full", "singular R", "zero R", "innovation", "nearly innovation", "indefinite", "one source"]
FAINT = ["Q 1e-8", "Q 1e-14", "Q 1e-20", "Q 0", "R 1e-12"]
SIZES = [(1, 1), (2, 1), (3, 1), (3, 5), (4, 2), (5, 1), (6, 3), (8, 1), (8, 2), (12, 3)]


def radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def dynamics(kind: str, n: int, rng: np.random.Generator) -> Array:
    A = rng.standard_normal((n, n))
    basis, shift = np.linalg.qr(A)[0], np.eye(n, k=1)
    if kind.startswith("jordan"):
        return basis @ (float(kind.split()[1]) * np.eye(n) + shift) @ basis.T
    poles = rng.uniform(-0.99, 0.99, n)
    cos, sin, pairs = np.cos(3 * poles[0]), np.sin(3 * poles[0]), (n + 1) // 2
    return {
        "stable": 0.9 * A / radius(A),
        "just inside": (1 - 1e-9) * A / radius(A),
        "just outside": (1 + 1e-9) * A / radius(A),
        "on the circle": basis,
        "unstable": 3 * A / radius(A),
        "non-normal": basis @ (np.diag(poles) + 3 * np.triu(A, 1)) @ basis.T,
        "delay": shift,
        "slow": np.eye(n) + 1e-3 * A,
        "integrators": np.eye(n) + shift,
        "resonant": np.kron(np.eye(pairs), [[cos, sin], [-sin, cos]])[:n, :n] + np.eye(n, k=2),
        "companion": np.vstack([-np.poly(0.9 + 0.1 * poles)[1:], np.eye(n - 1, n)]),
    }[kind]


def noises(kind: str, A: Array, Cy: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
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
    elif kind == "one source":
        root[:n, 1:], root[n:, 0] = 0, 0
    elif kind in FAINT:
        root[slice(n) if kind[0] == "Q" else slice(n, None)] *= np.sqrt(float(kind[2:]))
    joint = root @ root.T
    if kind == "indefinite":  # the same spectrum of y, from outside the Faurre set
        outputs = np.vstack([A, Cy])
        joint += 5 * outputs @ outputs.T
        joint[:n, :n] -= 5 * np.eye(n)
    return joint[:n, :n], joint[n:, n:], joint[:n, n:]


def draw(system: str, noise: str, n: int, m: int, rng: np.random.Generator) -> Equation:
    A, Cy = dynamics(system, n, rng), rng.standard_normal((m, n))
    return (A, Cy, *noises(noise, A, Cy, rng))


def judge(equation: Equation, P: Array) -> tuple[float, Array]:
    """P's relative residual, in long double, and its gain."""
    A, Cy, Q, R, S = (matrix.astype(np.longdouble) for matrix in equation)
    Se, cross, K = Cy @ P @ Cy.T + R, A @ P @ Cy.T + S, 0 * S
    for _ in range(3):  # NumPy solves in double only
        K += np.linalg.lstsq(Se.astype(float), (cross - K @ Se).T.astype(float), rcond=1e-15)[0].T
    F = A - K @ Cy
    error = F @ P @ F.T + Q - K @ S.T - S @ K.T + K @ R @ K.T - P
    return float(np.abs(error).max() / (max(np.abs(P).max(), np.abs(Q).max()) or 1)), K.astype(float)


def residuals(equation: Equation) -> tuple[float, float]:
    """psidx's and SciPy's. Infinite where one gives no P that stabilises with a residual under 1e-6."""
    A, Cy, Q, R, S = equation

    def counted(residual: float, K: Array) -> float:
        return residual if residual < 1e-6 and radius(A - K @ Cy) < 1 - 1e-12 else np.inf

    try:
        found = solve_riccati(*equation)
        ours = counted(judge(equation, found.P)[0], found.K)
    except ValueError:
        ours = np.inf
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ours, counted(*judge(equation, solve_discrete_are(A.T, Cy.T, Q, R, s=S)))
    except (ValueError, np.linalg.LinAlgError):
        return ours, np.inf


def as_good(ours: float, theirs: float) -> bool:
    return ours <= max(1e-11, 10 * theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=12, help="of each family and size")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    counts: Counter[str] = Counter()
    cases = itertools.product(PLAIN + DEFECTIVE, NOISES + FAINT, SIZES, range(given.draws))
    for k, (system, noise, size, _) in enumerate(cases):
        ours, theirs = residuals(draw(system, noise, *size, np.random.default_rng([given.seed, k])))
        counts["equations"] += 1
        counts["psidx solves"] += ours < np.inf
        counts["SciPy solves"] += theirs < np.inf
        counts["psidx is behind"] += not as_good(ours, theirs)
        counts["SciPy is behind"] += not as_good(theirs, ours)
        if not as_good(ours, theirs):
            print(f"{system}, {noise}, (nx, ny) = {size}: residual {ours:.1e}, SciPy's {theirs:.1e}")
    for name, count in counts.items():
        print(f"{name}: {count:,}")


if __name__ == "__main__":
    main()
