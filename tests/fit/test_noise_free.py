"""Signals with no noise, whose lagged copies depend on one another."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import psidx
import psidx.compat
from support import OPEN, assert_close, estimates, fit_warning, sinusoids, warnings_allowed

EXACT = "the levels that the signals swing about"


def worst_r2(model, y, z, u=None):
    return min(psidx.r2(z, estimate).min() for estimate in estimates(model, y, u))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("spare", [0, 2])
@pytest.mark.parametrize(
    ("periods", "ny"),
    [
        *(((30, 11), ny) for ny in (1, 2, 3, 6)),
        ((2000,), 1),
        ((100, 37), 1),
        ((50, 53), 1),
        ((200, 600), 2),
        ((1000, 3000), 8),
        ((13, 47, 170), 1),
        ((100, 230, 510), 2),
        ((7, 19, 45, 110, 300), 2),
    ],
    ids=str,
)
def test_noise_free_sinusoids(periods, ny, spare, dtype):
    y, z = sinusoids(periods, ny, seed=ny + spare)
    model = fit_warning(OPEN, y[:4000].astype(dtype), z[:4000], nx=2 * len(periods) + spare)
    assert model.report.factorization == "qr"
    assert worst_r2(model, y[4000:].astype(dtype), z[4000:]) > 0.99


@pytest.mark.parametrize(
    "options",
    [{"n1": 0}, {"backward": "signal"}, {"ridge": 1e-6}, {"standardize": True}, {"horizon": 25}],
    ids=str,
)
def test_any_options(options):
    y, z = sinusoids((200, 600), 2, seed=3)
    assert worst_r2(fit_warning(OPEN, y[:4000], z[:4000], nx=4, **options), y[4000:], z[4000:]) > 0.99


def test_trials_gaps_and_noisy_channels_beside():
    y, z = sinusoids((200, 600), 2, seed=3)
    y = np.hstack([y, np.random.default_rng(0).normal(size=(8000, 2))])
    y[:3], y[1000:1100], y[4000:4002, 0], y[6000:6200] = np.nan, np.nan, np.nan, np.nan
    model = fit_warning(OPEN, y[:4000].reshape(10, 400, 4), z[:4000].reshape(10, 400, 2), nx=4, horizon=10)
    assert worst_r2(model, y[4000:], z[4000:]) > 0.99


def test_without_z():
    y, _ = sinusoids((200, 600), 2)
    assert psidx.r2(y[4000:], fit_warning(OPEN, y[:4000], nx=4).predict_y(y[4000:])).min() > 0.99


def test_a_noise_free_response_to_inputs():
    u = np.random.default_rng(0).normal(size=8000)
    y, z = (signal.lfilter(b, [1, -1.98, 0.9805], u) for b in ([0, 1], [0, 1, -0.98]))
    model = fit_warning(OPEN, y[:4000], z[:4000], u=u[:4000], nx=2)
    assert worst_r2(model, y[4000:], z[4000:], u[4000:]) > 0.99


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("periods", "ny"),
    [((6000,), 1), ((500, 1300), 2), ((1000, 3000), 2), ((13, 47, 170), 1), ((300, 700, 1700), 4)],
    ids=str,
)
def test_unfinished_cycles_leave_the_true_levels_and_periods(periods, ny, dtype):
    y, z = sinusoids(periods, ny, seed=1)
    y, z = (y + np.arange(ny)).astype(dtype), z + np.array([5, -3])
    model = fit_warning(EXACT, y[:2000], z[:2000], nx=2 * len(periods))
    assert_allclose(model.y_mean, np.arange(ny), atol=1e-3)
    assert_allclose(model.z_mean, [5, -3], atol=1e-3)
    turns = np.sort(np.angle(np.linalg.eigvals(model.forward.A)))[::-1]
    assert_allclose(2 * np.pi / turns[: len(periods)], periods, rtol=1e-3)
    assert worst_r2(model, y[4000:], z[4000:]) > 0.99


def test_the_levels_reach_channels_that_are_set_aside():
    y, z = sinusoids((1000, 3000), 2, seed=1)
    y = np.column_stack([np.full(8000, 7.0), y, 2 * y[:, 0] + 1])
    z = np.column_stack([np.full(8000, 4.0), z, z[:, 0] - 2])
    model = fit_warning(EXACT, y[:2000], z[:2000], nx=4)
    assert_allclose(model.y_mean, [7, 0, 0, 1], atol=1e-4)
    assert_allclose(model.z_mean, [4, 0, 0, -2], atol=1e-4)
    assert_close(model.predict_y(y[4000:])[100:], y[4100:], 1e-4)
    assert_close(model.smooth(y[4000:]), z[4000:], 1e-4)


def test_the_levels_are_found_from_trials_with_gaps_on_dask_and_in_a_search():
    y, z = sinusoids((1000, 3000), 2, seed=1)
    y[300:340], z[900:1000] = np.nan, np.nan
    trials = fit_warning(EXACT, np.split(y[:2000], [500, 1400]), np.split(z[:2000], [500, 1400]), nx=4)
    lazy = fit_warning(EXACT, da.from_array(y[:2000], 700), z[:2000], nx=4)
    with warnings_allowed():
        found = psidx.select(y[:3000], z[:3000], nx=[4], horizon=[10], ridge=[0.0], folds=2, decoder="smooth")
    assert min(row["score"] for row in found.scores) > 0.99
    for model in trials, lazy, found.model:
        assert_allclose([model.y_mean, model.z_mean], 0, atol=1e-4)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("spare", [0, 1, 3])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_trend_is_not_given_a_level_far_off(power, spare, dtype):
    z = (np.arange(4000) / 1000) ** power
    y = (2 * z + 100).astype(dtype)
    model = fit_warning(OPEN, y[:3000], z[:3000], nx=power + 1 + spare)
    assert psidx.r2(z, model.predict(y)) > 0.99
    assert psidx.r2(y, fit_warning(OPEN, y[:3000], nx=power + 1 + spare).predict_y(y)) > 0.99


def test_compat_and_a_saved_model_keep_the_levels(tmp_path):
    y, z = sinusoids((1000, 3000), 2, seed=1)
    model = fit_warning(EXACT, y[:2000], z[:2000], nx=4)
    model.save(tmp_path / "model")
    assert np.array_equal(estimates(psidx.load(tmp_path / "model"), y), estimates(model, y))
    with warnings_allowed():
        system = psidx.compat.PSID(y[:2000], z[:2000], nx=4, n1=4, i=10)
    assert_close(system.predict(y[4000:])[0][100:], z[4100:], 1e-4)


def test_a_mean_that_is_to_be_kept_is_not_moved():
    y, z = sinusoids((1000, 3000), 2, seed=1)
    with warnings_allowed():
        system = psidx.compat.PSID(y[:2000], z[:2000], 4, 4, 10, remove_mean_Y=False, remove_mean_Z=False)
    model = psidx.compat.from_pypsid(system)
    assert_allclose([model.y_mean, model.z_mean], 0, atol=0)
    assert psidx.r2(z[4000:], model.predict(y[4000:])).min() > 0.99


def test_a_shortfall_is_named_with_a_cure_that_works():
    y, z = sinusoids((7, 19, 45, 110, 300), 1, seed=1)
    y = y.astype(np.float32)
    short = fit_warning("raise horizon", y[:4000], z[:4000], nx=10, horizon=10)
    cured = fit_warning(OPEN, y[:4000], z[:4000], nx=10, horizon=30)
    assert worst_r2(short, y[4000:], z[4000:]) < 0.99 < worst_r2(cured, y[4000:], z[4000:])
    assert not any("raise horizon" in warning for warning in cured.report.warnings)


@pytest.mark.parametrize("ny", [2, 5])
@pytest.mark.parametrize("seed", range(2))
def test_spare_states_of_sinusoids_never_explode(ny, seed):
    rng, phases = np.random.default_rng(seed), np.arange(5500)[:, None] * [0.05, 0.31]
    y, z = (np.c_[np.sin(phases), np.cos(phases)] @ rng.normal(size=(4, n)) for n in (ny, 2))
    with warnings_allowed():
        models = [psidx.tune(y[:4000], z[:4000])]
        try:
            models.append(psidx.fit(y[:4000], z[:4000], 16, n1=8, horizon=10, stable=True))
        except psidx.NumericalError as error:
            assert "lower nx, or leave stable off" in str(error)
    for model in models:
        assert psidx.r2(z[4000:], model.filter(y[4000:])).min() > 0.98
