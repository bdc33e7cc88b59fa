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


def share(source, others, target):
    """The coefficients of ``source`` in the regression of ``target`` on it and ``others`` together."""
    return coefficients(np.hstack([source, others]), target)[: source.shape[1]]


def stage(now, later, order, block, u_future):
    """The states at k and at k + 1. What the future inputs explain stays out of the SVD."""
    _, values, vectors = np.linalg.svd(now - u_future @ coefficients(u_future, now), full_matrices=False)
    observability = vectors[:order].T * np.sqrt(values[:order])
    return now @ np.linalg.pinv(observability).T, later @ np.linalg.pinv(observability[:-block]).T


def with_ridges(regressors, ridges, targets):
    """Appends rows that multiply each regressor's Gram diagonal by 1 + its ridge, and change no other sum."""
    ridge = np.concatenate([np.full(a.shape[1], r) for a, r in zip(regressors, ridges, strict=True)])
    whole = np.hstack(regressors)
    rows = np.diag(np.sqrt(ridge * (whole**2).sum(0)))[ridge > 0]
    parts = np.hsplit(np.vstack([whole, rows]), np.cumsum([a.shape[1] for a in regressors])[:-1])
    return *parts, *(np.pad(target, [(0, len(rows)), (0, 0)]) for target in targets)


def identify(ys, zs, nx, n1, i, iz, ridge=0.0, us=None):
    us = us or [y[:, :0] for y in ys]
    ny, nz, nu, length = ys[0].shape[1], zs[0].shape[1], us[0].shape[1], i + max(i, iz)
    y_lags, u_lags = windows(ys, 0, i + 1, length), windows(us, 0, length, length)
    count = len(y_lags)
    y_lags, u_lags, y_future, z_future = with_ridges(
        [y_lags, u_lags], [ridge, 1 / count], [windows(ys, i, i, length), windows(zs, i, iz, length)]
    )
    past, u_future = np.hstack([u_lags[:, : i * nu], y_lags[:, :-ny]]), u_lags[:, i * nu :]
    y_now, u_now = y_lags[:, -ny:], u_future[:, :nu]
    longer = np.hstack([past, u_now, y_now])

    def projected(future, block):
        """Oblique projections, along the future inputs."""
        now = past @ share(past, u_future, future)
        return now, longer @ share(longer, u_future[:, nu:], future[:, block:])

    x1, x1_next = stage(*projected(z_future, nz), n1, nz, u_future)
    now, later = projected(y_future, ny)
    explained = share(x1, u_future, y_future)
    x2, x2_next = stage(now - x1 @ explained, later - x1_next @ explained[:, :-ny], nx - n1, ny, u_future)
    x, x_next = np.hstack([x1, x2]), np.hstack([x1_next, x2_next])
    A = np.zeros((nx, nx))
    A[:n1, :n1], A[n1:] = share(x1, u_future, x1_next).T, share(x, u_future, x2_next).T
    C = share(x, u_future, y_now).T
    left = np.hstack([x_next - x @ A.T, y_now - x @ C.T])
    B, D = np.vsplit(coefficients(u_now, left).T, [nx])
    w, v = np.hsplit(left - u_future @ coefficients(u_future, left), [nx])
    Q, R, S = w.T @ w / count, v.T @ v / count, w.T @ v / count
    P = solve_discrete_are(A.T, C.T, Q, R, s=S)
    Se = C @ P @ C.T + R
    return SimpleNamespace(A=A, B=B, Cy=C, Dy=D, Se=Se, K=(A @ P @ C.T + S) @ np.linalg.inv(Se))


def run(m, y, u=None):
    """States, innovations and adjoints."""
    x, e, adjoint = np.zeros((len(y) + 1, len(m.A))), np.zeros_like(y), np.zeros((len(y), len(m.A)))
    drive, e[:] = (np.zeros_like(x), y) if u is None else (u @ m.B.T, y - u @ m.Dy.T)
    for k in range(len(y)):
        e[k] -= m.Cy @ x[k]
        x[k + 1] = m.A @ x[k] + drive[k] + m.K @ e[k]
    F, weighted = m.A - m.K @ m.Cy, e @ np.linalg.solve(m.Se, m.Cy)
    for k in range(len(y) - 2, -1, -1):
        adjoint[k] = F.T @ adjoint[k + 1] + weighted[k + 1]
    return x[:-1], e, adjoint


def fit_filter(ys, zs, us, nx, *orders):
    m = identify(ys, zs, nx, *orders, us)
    x, e, _ = map(np.vstack, zip(*(run(m, y, u) for y, u in zip(ys, us, strict=True)), strict=True))
    z, u = np.vstack(zs), np.vstack(us)
    m.Cz, m.Dz = np.hsplit(coefficients(np.hstack([x, u]), z).T, [nx])
    gain = coefficients(e, z - x @ m.Cz.T - u @ m.Dz.T)
    kept = np.linalg.svd(e @ gain, full_matrices=False)[2][:nx]
    m.CzKf = (gain @ kept.T @ kept).T
    return m


def predicted_and_filtered(m, y, u):
    x, e, _ = run(m, y, u)
    predicted = x @ m.Cz.T + u @ m.Dz.T
    return predicted, predicted + e @ m.CzKf.T


def filtered(m, y, u):
    return predicted_and_filtered(m, y, u)[1]


def decoder(ys, zs, nx, n1, horizon, z_horizon=None, us=None, ridge=0.0):
    """A function of y and u that stacks the estimates of predict, filter, smooth and the paper's smoother."""
    signals = ys, zs, us or [y[:, :0] for y in ys]
    y_mean, z_mean, u_mean = means = [np.vstack(trials).mean(0) for trials in signals]
    ys, zs, us = ([t - mean for t in trials] for trials, mean in zip(signals, means, strict=True))
    orders = nx, n1, horizon, z_horizon or horizon, ridge
    forward = fit_filter(ys, zs, us, *orders)
    left = [z - filtered(forward, y, u) for y, z, u in zip(ys, zs, us, strict=True)]
    backward = fit_filter(*([t[::-1] for t in trials] for trials in (ys, left, us)), *orders)

    def features(y, u):
        (x, _, adjoint), (xb, _, adjoint_b) = run(forward, y, u), run(backward, y[::-1], u[::-1])
        return np.column_stack([adjoint, np.ones(len(y)), y, u, x, xb[::-1], adjoint_b[::-1]])

    phi, residual = np.vstack(list(map(features, ys, us))), np.vstack(left)
    M = coefficients(phi[:, :nx], residual)
    W = np.linalg.solve(phi.T @ phi * (1 + 0.01 * np.eye(phi.shape[1])), phi.T @ (residual - phi[:, :nx] @ M))

    def decode(y, u=None):
        y, u = y - y_mean, y[:, :0] if u is None else u - u_mean
        (before, now), phi = predicted_and_filtered(forward, y, u), features(y, u)
        fused, paper = now + phi[:, :nx] @ M + phi @ W, now + filtered(backward, y[::-1], u[::-1])[::-1]
        return np.stack([before, now, fused, paper]) + z_mean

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
