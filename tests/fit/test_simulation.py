"""Fitting for simulation."""

import pickle
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from scipy import optimize, signal

import psidx
from plants import coloured, impulse_error, impulse_response
from support import RECORDINGS, assert_close, recording, warnings_allowed, with_holes


def fit(y, u, nx, z=None, **keywords):
    return psidx.fit(y, z, nx, u=u, focus="simulation", **keywords)


def too_rich(seed, samples=4000):
    """A plant of six states with little noise, which a model of two or three cannot fit."""
    rng = np.random.default_rng(seed)
    u = 30 * coloured(samples, rng)
    return *psidx.StochasticModel.random(6, 3, 2, rng=seed, nu=2).simulate(samples, rng, u=u), u


def as_plant(numerator, denominator):
    A, B, Cy, Dy = signal.tf2ss(numerator, denominator)
    return SimpleNamespace(A=A, B=B, Cy=Cy, Dy=Dy)


@pytest.mark.parametrize("nx", [1, 2, 3])
def test_it_reaches_the_least_output_error(nx):
    rng = np.random.default_rng(nx)
    u = coloured(3000, rng, channels=1)[:, 0]
    y = signal.lfilter([0, 1, 0.5, -0.3], np.poly([0.9, 0.6 + 0.5j, 0.6 - 0.5j, -0.4, 0.5]).real, u)
    y += signal.lfilter([1], [1, 0.9], rng.normal(size=3000))
    model = fit(y, u, nx, horizon=4)

    def errors(p):
        numerator, denominator, start, level = (
            p[: nx + 1],
            np.r_[1, p[nx + 1 : 2 * nx + 1]],
            p[-nx - 1 : -1],
            p[-1],
        )
        return y - level - signal.lfilter(numerator, denominator, u - u.mean(), zi=start)[0]

    found = model.to_scipy("y").to_tf()
    ours = np.r_[found.num, found.den[1:]]
    with_start = optimize.least_squares(lambda p: errors(np.r_[ours, p, model.y_mean]), np.zeros(nx))
    best = optimize.least_squares(errors, np.r_[ours, with_start.x, model.y_mean])
    assert model.report.refined
    assert with_start.cost < 1.02 * best.cost


@pytest.mark.parametrize(("samples", "trials"), [(20_000, 1), (60, 300)])
def test_the_impulse_response_is_no_worse_with_coloured_inputs_and_noise(samples, trials):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        true = psidx.StochasticModel.random(4, 1 + seed % 3, 1, rng=seed, nu=2)
        u = coloured(samples * trials, rng)
        y, u = (s.reshape(trials, samples, -1) for s in (true.simulate(len(u), rng, u=u)[0], u))
        with warnings_allowed():
            plain, model = psidx.fit(y, u=u, nx=4), fit(y, u, 4)
        assert impulse_error(model, true) <= 1.05 * impulse_error(plain, true)
        assert model.report.refined or "not refined" in str(model.report)


def test_a_slow_plant_in_white_noise_beats_a_short_horizon():
    rng = np.random.default_rng(0)
    u, denominator = coloured(20_000, rng, channels=1)[:, 0], np.poly([0.99, 0.95])
    y = signal.lfilter([0, 0, 0.003], denominator, u) + 0.5 * rng.normal(size=len(u))
    true = as_plant([0.003], denominator)
    with warnings_allowed():
        assert impulse_error(psidx.fit(y, u=u, nx=2, horizon=4), true) > 0.2
    assert impulse_error(fit(y, u, 2, horizon=4), true) < 0.05


@pytest.mark.parametrize("kind", ["steps", "pulses", "chirp", "noise"])
@pytest.mark.parametrize("poles", [[0.95, 0.7], [0.9 + 0.3j, 0.9 - 0.3j, 0.5], [0.8, 0.8]], ids=str)
def test_without_noise_it_is_exact_from_any_first_states(kind, poles):
    rng, k = np.random.default_rng(0), np.arange(300)
    make = {
        "steps": lambda: rng.normal(size=6).repeat(50),
        "pulses": lambda: 1.0 * (rng.random(300) < 0.03),
        "chirp": lambda: signal.chirp(k, 0, 300, 0.5, phi=rng.uniform(0, 360)),
        "noise": lambda: coloured(300, rng, channels=1)[:, 0],
    }[kind]
    denominator = np.poly(poles).real
    numerator = np.r_[0.2, 1, np.zeros(len(poles) - 1)]
    us = [make() for _ in range(3)]
    ys = [7 + signal.lfilter(numerator, denominator, u, zi=rng.normal(size=len(poles)))[0] for u in us]
    with warnings_allowed():
        model = fit(ys, us, len(poles), horizon=10)
    assert impulse_error(model, as_plant(numerator, denominator)) < 1e-5
    at_rest = model.simulate(np.zeros(2000))[-1]
    assert at_rest == pytest.approx(7, abs=1e-3)


def test_z_is_decoded_about_its_own_level():
    rng = np.random.default_rng(0)
    us = [1.0 * (np.arange(80) > rng.integers(10, 50)) * rng.uniform(1, 2) for _ in range(40)]
    xs = [signal.lfilter([0, 0.05], [1, -0.95], u) for u in us]
    ys, zs = ([scale * x + 1e-3 * rng.normal(size=80) for x in xs] for scale in (1, -3))
    with warnings_allowed():
        model = fit(ys, us, 1, zs, initial_state="estimated")
    assert model.simulate(np.zeros(500), "z")[-1] == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("pole", [1.0, 1.002])
def test_a_is_stable_whatever_the_plant(pole):
    rng = np.random.default_rng(0)
    u = rng.normal(size=2000)
    u -= u.mean()
    y = signal.lfilter([0, 1], [1, -pole], u) + 0.1 * rng.normal(size=2000)
    with warnings_allowed():
        model = fit(y, u, 2)
    assert np.abs(np.linalg.eigvals(model.forward.A)).max() < 1


@pytest.mark.parametrize("seed", range(3))
def test_too_few_states_simulate_better_and_still_decode(seed):
    (y, z, u), nx = too_rich(seed), 3
    with warnings_allowed():
        plain, model = psidx.fit(y, z, nx, n1=0, u=u), fit(y, u, nx, z, n1=0)
    assert psidx.r2(y, model.simulate(u)).mean() > psidx.r2(y, plain.simulate(u)).mean()
    assert psidx.r2(y, model.predict_y(y, u=u)).mean() > psidx.r2(y, model.simulate(u)).mean() - 0.01
    assert model.report.r2["smooth"] == pytest.approx(psidx.r2(z, model.smooth(y, u=u)), abs=1e-3)
    assert_close(
        np.sort_complex(model.modes().eigenvalue), np.sort_complex(np.linalg.eigvals(model.forward.A)), 1e-9
    )


def test_chunks_threads_dask_and_units_change_it_by_rounding(chunk_rows):
    y, _, u = too_rich(0)
    trials = [slice(0, 2500), slice(2500, 2530), slice(2530, None)]
    ys, us = [y[t] for t in trials], [u[t] for t in trials]
    expected = fit(ys, us, 3, threads=1, standardize=True)
    assert expected.report.refined
    chunk_rows(170)
    lazy = [[da.from_array(t, chunks=(600, -1)) for t in s] for s in (ys, us)]
    for y_given, u_given in ((ys, us), lazy):
        found = fit(y_given, u_given, 3, threads=2, standardize=True)
        assert_close(impulse_response(found.forward), impulse_response(expected.forward), 1e-6)
    of_y, of_u = np.array([1e-6, 1, 1e7]), np.array([1e5, 1e-4])
    scaled = fit([t * of_y for t in ys], [t * of_u for t in us], 3, standardize=True)
    assert_close(scaled.simulate(u * of_u) / of_y, expected.simulate(u), 1e-5)


@pytest.mark.parametrize("share", [0.002, 0.2])
def test_holes_in_y_are_skipped(share):
    y, _, u = too_rich(0)
    holed = with_holes(y, share, 0)
    holed[:30] = holed[1000:1100] = np.nan
    with warnings_allowed():
        whole, found = (psidx.r2(y, fit(given, u, 3).simulate(u)).mean() for given in (y, holed))
    assert found > whole - 0.005


def test_the_report_is_saved():
    y, _, u = too_rich(0)
    report = fit(y, u, 3).report
    again = pickle.loads(pickle.dumps(fit(y, u, 3))).report
    assert (again.focus, again.refined, str(again)) == ("simulation", True, str(report))


def test_refusals():
    y, _, u = too_rich(0, 500)
    for inputs in (None, np.ones_like(u)):
        with pytest.raises(ValueError, match="needs an input u that varies"):
            fit(y, inputs, 2)
    with pytest.raises(ValueError, match="focus"):
        psidx.fit(y, u=u, nx=2, focus="simulate")


def test_the_furnace_is_simulated_on_held_out_data():
    u, y = recording("glassfurnace")
    assert psidx.r2(y[800:], fit(y[:800], u[:800], 20).simulate(u)[800:]).mean() > 0.6


@pytest.mark.parametrize("horizon", [36, 40])
def test_the_mirror_beats_its_published_linear_model(horizon):
    path = RECORDINGS / "steering_mirror.npz"
    if not path.exists():
        pytest.skip("the real recordings are not here")
    with np.load(path) as file:
        y, u = (file[name].reshape(9, -1, 3) for name in "yu")
    model = fit(y[:6], u[:6], 28, horizon=horizon)
    simulated = model.simulate(np.concatenate([u[6:, -1000:], u[6:]], axis=1))[:, 1000:]
    errors, measured = (s.reshape(6, -1, 3)[:, 100:] for s in (simulated - y[6:], y[6:]))
    assert np.mean(np.sqrt(np.mean(errors**2, axis=1)) / measured.std(axis=1)) < 0.0563
    psidx.fit(y[:6], u=u[:6], nx=20)  # its band-limited input is not taken for feedback
