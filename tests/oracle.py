"""The method done the slow, obvious way: explicit Hankel matrices, least squares and loops."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import solve_discrete_are


def coefficients(source, target):
    return np.linalg.lstsq(source, target, rcond=None)[0]


def windows(trials, first, count, length):
    return np.array(
        [t[k + first : k + first + count].ravel() for t in trials for k in range(len(t) - length + 1)]
    )


def stage(now, later, order, block):
    _, values, vectors = np.linalg.svd(now, full_matrices=False)
    observability = vectors[:order].T * np.sqrt(values[:order])
    return now @ np.linalg.pinv(observability).T, later @ np.linalg.pinv(observability[:-block]).T


def identify(ys, zs, nx, n1, i, iz):
    ny, nz, length = ys[0].shape[1], zs[0].shape[1], i + max(i, iz)
    past, longer = windows(ys, 0, i, length), windows(ys, 0, i + 1, length)
    y_future, z_future = windows(ys, i, i, length), windows(zs, i, iz, length)

    def projected(future, block):
        return past @ coefficients(past, future), longer @ coefficients(longer, future[:, block:])

    x1, x1_next = stage(*projected(z_future, nz), n1, nz)
    now, later = projected(y_future, ny)
    explained = coefficients(x1, y_future)
    x2, x2_next = stage(now - x1 @ explained, later - x1_next @ explained[:, :-ny], nx - n1, ny)
    x, x_next = np.hstack([x1, x2]), np.hstack([x1_next, x2_next])
    A = np.zeros((nx, nx))
    A[:n1, :n1], A[n1:] = coefficients(x1, x1_next).T, coefficients(x, x2_next).T
    C = coefficients(x, y_future[:, :ny]).T
    w, v = x_next - x @ A.T, y_future[:, :ny] - x @ C.T
    Q, R, S = w.T @ w / len(x), v.T @ v / len(x), w.T @ v / len(x)
    P = solve_discrete_are(A.T, C.T, Q, R, s=S)
    Se = C @ P @ C.T + R
    return SimpleNamespace(A=A, Cy=C, Se=Se, K=(A @ P @ C.T + S) @ np.linalg.inv(Se))


def run(m, y):
    """States, innovations and adjoints."""
    x, e, adjoint = np.zeros((len(y) + 1, len(m.A))), np.zeros_like(y), np.zeros((len(y), len(m.A)))
    for k in range(len(y)):
        e[k] = y[k] - m.Cy @ x[k]
        x[k + 1] = m.A @ x[k] + m.K @ e[k]
    F, weighted = m.A - m.K @ m.Cy, e @ np.linalg.solve(m.Se, m.Cy)
    for k in range(len(y) - 2, -1, -1):
        adjoint[k] = F.T @ adjoint[k + 1] + weighted[k + 1]
    return x[:-1], e, adjoint


def fit_filter(ys, zs, nx, *orders):
    m = identify(ys, zs, nx, *orders)
    x, e, _ = map(np.vstack, zip(*(run(m, y) for y in ys), strict=True))
    m.Cz = coefficients(x, np.vstack(zs)).T
    gain = coefficients(e, np.vstack(zs) - x @ m.Cz.T)
    kept = np.linalg.svd(e @ gain, full_matrices=False)[2][:nx]
    m.CzKf = (gain @ kept.T @ kept).T
    return m


def filtered(m, y):
    x, e, _ = run(m, y)
    return x @ m.Cz.T + e @ m.CzKf.T


def decoder(ys, zs, nx, n1, horizon, z_horizon=None):
    """A function from y to the estimates of predict, filter, smooth and the paper's smoother, stacked."""
    y_mean, z_mean = np.vstack(ys).mean(0), np.vstack(zs).mean(0)
    ys, zs, orders = (
        [y - y_mean for y in ys],
        [z - z_mean for z in zs],
        (nx, n1, horizon, z_horizon or horizon),
    )
    forward = fit_filter(ys, zs, *orders)
    left = [z - filtered(forward, y) for y, z in zip(ys, zs, strict=True)]
    backward = fit_filter([y[::-1] for y in ys], [r[::-1] for r in left], *orders)

    def features(y):
        (x, _, adjoint), (xb, _, adjoint_b) = run(forward, y), run(backward, y[::-1])
        return np.column_stack([adjoint, np.ones(len(y)), y, x, xb[::-1], adjoint_b[::-1]])

    phi, residual = np.vstack([features(y) for y in ys]), np.vstack(left)
    M = coefficients(phi[:, :nx], residual)
    W = np.linalg.solve(phi.T @ phi * (1 + 0.01 * np.eye(phi.shape[1])), phi.T @ (residual - phi[:, :nx] @ M))

    def decode(y):
        y = y - y_mean
        now, phi = filtered(forward, y), features(y)
        fused, paper = now + phi[:, :nx] @ M + phi @ W, now + filtered(backward, y[::-1])[::-1]
        return np.stack([run(forward, y)[0] @ forward.Cz.T, now, fused, paper]) + z_mean

    return decode


def expected(m, y, seen, P0=None):
    """E[y] and E[x[0]] given the cells in ``seen``, from the joint Gaussian under the predictor form."""
    n, ny = y.shape
    P0 = np.zeros_like(m.A) if P0 is None else P0
    free = [m.Cy @ np.linalg.matrix_power(m.A, k) for k in range(n)]
    response = [np.eye(ny)] + [block @ m.K for block in free]
    mix = np.block([[response[i - j] if i >= j else np.zeros((ny, ny)) for j in range(n)] for i in range(n)])
    with_start, seen = np.vstack(free) @ P0, seen.ravel()
    covariance = mix @ np.kron(np.eye(n), m.Se) @ mix.T + with_start @ np.vstack(free).T
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], y.ravel()[seen])
    return (covariance[:, seen] @ weights).reshape(n, ny), weights @ with_start[seen]
