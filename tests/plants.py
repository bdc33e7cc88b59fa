"""Simulated plants with inputs."""

import numpy as np
from scipy import linalg, signal

import psidx
from support import simulate


def coloured(n, rng, pole=0.9, channels=2):
    """Of unit variance."""
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=(n, channels)), axis=0)


def oscillator(radius, angle):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def impulse_response(m, terms=50):
    """Of y, for anything with A, B, Cy and Dy."""
    return np.array([m.Dy] + [m.Cy @ np.linalg.matrix_power(m.A, k) @ m.B for k in range(terms - 1)])


def impulse_error(model, true):
    expected = impulse_response(true)
    return np.linalg.norm(impulse_response(model.forward) - expected) / np.linalg.norm(expected)


def with_input_path(seed, train, pole=0.7):
    """Three oscillators: one that y and z share, one of y alone, and one from u to z that y does not see."""
    rng = np.random.default_rng(seed)
    A = linalg.block_diag(*[oscillator(rng.uniform(0.7, 0.97), rng.uniform(0.1, 1.5)) for _ in range(3)])
    Cy, Cz = rng.normal(size=(4, 6)), rng.normal(size=(2, 6))
    Cy[:, 4:] = Cz[:, 2:4] = 0
    direct = {"B": rng.normal(size=(6, 2)), "Dy": rng.normal(size=(4, 2)), "Dz": rng.normal(size=(2, 2))}
    true = psidx.StochasticModel(A, Cy, Cz, np.diag([1.0, 1, 1, 1, 0, 0]), np.eye(4), Rz=np.eye(2), **direct)
    return simulate(true, train, 20_000, seed, lambda n, rng: coloured(n, rng, pole))


def closed_loop(samples, rng, gain=0.4, reference=0.1, delay=0, pole=0.9):
    """y and u of a first-order plant, under u[k] = reference * noise - gain * y[k - delay]."""
    y, u, x = np.zeros(samples), np.zeros(samples), 0.0
    for k, (v, r, w) in enumerate(rng.normal(size=(samples, 3))):
        y[k] = x + 0.3 * v
        u[k] = reference * r - gain * y[k - delay]
        x = pole * x + u[k] + 0.5 * w
    return y, u


def under_lqg(seed, samples, delay, reference=0.5):
    """A random plant, and its y, z and u under a controller that sees y[k - delay], for a delay of 0 or 1."""
    rng, t = np.random.default_rng(seed), psidx.StochasticModel.random(4, 3, 2, rng=seed, nu=2)
    t = psidx.StochasticModel(t.A, t.Cy, t.Cz, t.Q, t.R, t.S, Rz=t.Rz, B=t.B)
    cost = linalg.solve_discrete_are(t.A, t.B, np.eye(4), np.eye(2))
    gain = np.linalg.solve(np.eye(2) + t.B.T @ cost @ t.B, t.B.T @ cost @ t.A)
    # By linearity, the loop adds the response to u to a record of the noise alone.
    y, z = t.simulate(samples, rng, u=np.zeros((samples, 2)))
    on_y = gain @ t.Kf * (delay == 0)
    on_x = gain - on_y @ t.Cy
    u_from = np.hstack(
        [-on_y @ t.Cy, -on_x, -on_y, np.eye(2)]
    )  # of [response, estimate, noise's y, reference]
    free = np.block([[t.A, np.zeros((4, 9))], [t.K @ t.Cy, t.A - t.K @ t.Cy, t.K, np.zeros((4, 2))]])
    step = free + np.vstack([t.B, t.B]) @ u_from
    rows = np.hstack([np.zeros((samples, 8)), y, reference * rng.normal(size=(samples, 2))])
    for k in range(samples - 1):
        rows[k + 1, :8] = step @ rows[k]
    return t, y + rows[:, :4] @ t.Cy.T, z + rows[:, :4] @ t.Cz.T, rows @ u_from.T


def frequency_error(found, true):
    """Relative, for anything with A, B, Cy and Dy."""
    points = np.exp(1j * np.linspace(0, np.pi, 200))[:, None, None]
    ours, truth = (m.Cy @ np.linalg.inv(points * np.eye(len(m.A)) - m.A) @ m.B + m.Dy for m in (found, true))
    return np.linalg.norm(ours - truth) / np.linalg.norm(truth)


OPEN_LOOP_INPUTS = {
    "white": lambda w, rng: w,
    "slow": lambda w, rng: signal.lfilter([0.15], [1, -0.99], w, axis=0),
    "slow and white": lambda w, rng: signal.lfilter([0.1], [1, -0.995], w, axis=0) + rng.normal(size=w.shape),
    "low-pass": lambda w, rng: 3 * signal.lfilter(*signal.butter(4, 0.1), w, axis=0),
    "moving average": lambda w, rng: signal.lfilter(np.ones(25) / 5, 1, w, axis=0),
    "steps": lambda w, rng: np.sign(w).repeat(20, axis=0)[: len(w)],
    "square wave": lambda w, rng: np.sign(np.sin(_ticks(w) / rng.uniform(3, 30, w.shape[1]))),
    "pulse train": lambda w, rng: 5.0 * (_ticks(w) % rng.integers(15, 60, w.shape[1]) == 0),
    "multisine": lambda w, rng: sum(np.sin(_ticks(w) * rng.uniform(0, 1, w.shape[1]) + k) for k in range(15)),
    "echo": lambda w, rng: w + np.roll(w, 15, axis=0),
}


def _ticks(w):
    return np.arange(len(w))[:, None]


def open_loop(kind, seed):
    """y and u of a random plant, of any size, length and noise level."""
    rng = np.random.default_rng(seed)
    ny, nu, samples = int(rng.integers(1, 4)), int(rng.integers(1, 3)), int(rng.choice([500, 5000, 20_000]))
    u = 10 ** rng.uniform(-1, 3) * OPEN_LOOP_INPUTS[kind](rng.normal(size=(samples, nu)), rng)
    if seed % 2:
        return psidx.StochasticModel.random(4, ny, 1, rng=seed, nu=nu).simulate(samples, rng, u=u)[0], u
    response = signal.lfilter([0, 0.1], [1, -rng.choice([0.9, 0.98])], u @ rng.normal(size=(nu, ny)), axis=0)
    return response + rng.normal(size=(samples, ny)), u
