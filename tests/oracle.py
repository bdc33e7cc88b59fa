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


def stage(now, order):
    """The states, and their observability matrix."""
    _, values, vectors = np.linalg.svd(now, full_matrices=False)
    observability = vectors[:order].T * np.sqrt(values[:order])
    return now @ np.linalg.pinv(observability).T, observability


def with_ridges(regressors, ridges, targets):
    """Appends rows that multiply each regressor's Gram diagonal by 1 + its ridge, and change no other sum."""
    rows = np.diag(np.sqrt(ridges * (regressors**2).sum(0)))[ridges > 0]
    return np.vstack([regressors, rows]), *(np.pad(target, [(0, len(rows)), (0, 0)]) for target in targets)


def states_without_inputs(ys, zs, nx, n1, i, iz, ridge):
    ny, nz, length = ys[0].shape[1], zs[0].shape[1], i + max(i, iz)
    longer, y_future, z_future = with_ridges(
        windows(ys, 0, i + 1, length),
        np.full((i + 1) * ny, ridge),
        [windows(ys, i, i, length), windows(zs, i, iz, length)],
    )
    past = longer[:, :-ny]

    def both(now, later, order, block):
        x, observability = stage(past @ coefficients(past, now), order)
        return x, later @ np.linalg.pinv(observability[:-block]).T

    x1, x1_next = both(z_future, longer @ coefficients(longer, z_future[:, nz:]), n1, nz)
    explained = coefficients(x1, y_future)
    later = longer @ coefficients(longer, y_future[:, ny:]) - x1_next @ explained[:, :-ny]
    x2, x2_next = both(y_future - x1 @ explained, later, nx - n1, ny)
    return np.hstack([x1, x2]), np.hstack([x1_next, x2_next]), longer[:, -ny:], longer[:, :0]


def states_with_inputs(ys, zs, us, nx, n1, i, ridge):
    """A regression for each sample on all before it, chained with the future inputs at zero."""
    ny, nz, nu = (signal[0].shape[1] for signal in (ys, zs, us))
    d, whole = nu + ny, windows(list(map(np.hstack, zip(us, ys, strict=True))), 0, 2 * i, 2 * i)
    ridges = np.tile(np.repeat([1 / len(whole), ridge], [nu, ny]), 2 * i)
    whole, z_future = with_ridges(whole, ridges, [windows(zs, i, i, 2 * i)])
    free, y_free, z_free = whole * (np.arange(2 * i * d) < i * d), [], []
    for k, z in enumerate(np.hsplit(z_future, i), start=i):
        y, end = k * d + nu, (k + 1) * d
        free[:, y:end] = free[:, :y] @ coefficients(whole[:, :y], whole[:, y:end])
        y_free.append(free[:, y:end])
        z_free.append(free[:, :end] @ coefficients(whole[:, :end], z.reshape(-1, nz)))
    x1, y_free = stage(np.hstack(z_free), n1)[0], np.hstack(y_free)
    x = np.hstack([x1, stage(y_free - x1 @ coefficients(x1, y_free), nx - n1)[0]])
    u_now, y_now = np.hsplit(whole[:, i * d : (i + 1) * d], [nu])
    return x, whole[:, d : (i + 1) * d] @ coefficients(whole[:, : i * d], x), y_now, u_now


def identify(ys, zs, nx, n1, i, iz, ridge=0.0, us=None):
    if us and us[0].shape[1]:
        x, x_next, y, u = states_with_inputs(ys, zs, us, nx, n1, i, ridge)
    else:
        x, x_next, y, u = states_without_inputs(ys, zs, nx, n1, i, iz, ridge)
    count = sum(max(0, len(trial) - i - max(i, iz) + 1) for trial in ys)
    A, B = np.zeros((nx, nx)), np.zeros((nx, u.shape[1]))
    for rows, seen in ((slice(n1), n1), (slice(n1, nx), nx)):
        found = coefficients(np.hstack([x[:, :seen], u]), x_next[:, rows]).T
        A[rows, :seen], B[rows] = np.hsplit(found, [seen])
    C, D = np.hsplit(coefficients(np.hstack([x, u]), y).T, [nx])
    w, v = x_next - x @ A.T - u @ B.T, y - x @ C.T - u @ D.T
    Q, R, S = w.T @ w / count, v.T @ v / count, w.T @ v / count
    P = solve_discrete_are(A.T, C.T, Q, R, s=S)
    Se = C @ P @ C.T + R
    return SimpleNamespace(A=A, B=B, Cy=C, Dy=D, Se=Se, K=(A @ P @ C.T + S) @ np.linalg.inv(Se))


def run(m, y, u=None, start=0):
    """States, innovations and adjoints."""
    x, e, adjoint = np.zeros((len(y) + 1, len(m.A))), np.zeros_like(y), np.zeros((len(y), len(m.A)))
    drive, e[:] = (np.zeros_like(x), y) if u is None else (u @ m.B.T, y - u @ m.Dy.T)
    x[0] = start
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
    """A function of y and u that stacks the estimates of predict, filter, smooth and the paper's smoother.

    With inputs it is of ``remove_mean=False``.
    """
    signals = ys, zs, us or [y[:, :0] for y in ys]
    y_mean, z_mean, u_mean = means = [np.vstack(trials).mean(0) * (not us) for trials in signals]
    ys, zs, us = ([t - mean for t in trials] for trials, mean in zip(signals, means, strict=True))
    orders = nx, n1, horizon, z_horizon or horizon, ridge
    forward = fit_filter(ys, zs, us, *orders)
    left = [z - filtered(forward, y, u) for y, z, u in zip(ys, zs, us, strict=True)]
    backward = fit_filter(*([t[::-1] for t in trials] for trials in (ys, left, us)), *orders)

    def with_next_state(y, u):
        x, e, _ = run(forward, y, u)
        return np.hstack([x @ forward.A.T + u @ forward.B.T + e @ forward.K.T, y, u])

    # After long trials, the backward model starts from its regression on what the forward one knows.
    known = np.vstack(list(map(with_next_state, ys, us)))
    xb = np.vstack([run(backward, y[::-1], u[::-1])[0][::-1] for y, u in zip(ys, us, strict=True)])
    start = np.linalg.solve(known.T @ known * (1 + 1e-4 * np.eye(known.shape[1])), known.T @ xb)
    start *= len(known) >= 100 * len(ys)

    def features(y, u, start=0):
        (x, _, adjoint), (xb, _, adjoint_b) = run(forward, y, u), run(backward, y[::-1], u[::-1], start)
        return np.column_stack([adjoint, np.ones(len(y)), y, u, x, xb[::-1], adjoint_b[::-1]])

    phi, residual = np.vstack(list(map(features, ys, us))), np.vstack(left)
    M = coefficients(phi[:, :nx], residual)
    W = np.linalg.solve(phi.T @ phi * (1 + 0.01 * np.eye(phi.shape[1])), phi.T @ (residual - phi[:, :nx] @ M))

    def decode(y, u=None):
        y, u = y - y_mean, y[:, :0] if u is None else u - u_mean
        (before, now), phi = (
            predicted_and_filtered(forward, y, u),
            features(y, u, with_next_state(y, u)[-1] @ start),
        )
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
