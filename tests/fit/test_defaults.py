"""Results that must be right with no option given."""

import numpy as np
import pytest
from scipy import signal

import psidx
from plants import oscillator
from support import assert_close, recording, scores, warnings_allowed


def test_the_horizon_grows_for_a_lightly_damped_slow_mode():
    true = psidx.StochasticModel(oscillator(np.exp(-0.0006), 0.03), [[1, 0]], [[1, 0]], 1e-3 * np.eye(2), 1)
    with warnings_allowed():
        model = psidx.fit(true.simulate(200_000, rng=0)[0], nx=2)
    assert model.report.horizon > 40
    assert -np.log(model.report.radius_A) == pytest.approx(0.0006, rel=0.4)


def test_tune_reaches_a_long_delay():
    rng = np.random.default_rng(0)
    source = signal.lfilter([1], [1, -0.4], rng.normal(size=8045))
    y, z = source[45:, None] + 0.3 * rng.normal(size=(8000, 5)), source[:-45]
    with warnings_allowed():
        assert psidx.r2(z[6100:], psidx.tune(y[:6000], z[:6000]).filter(y[6000:])[100:]) > 0.9


def test_forecasts_of_an_unstable_fit_are_those_of_its_stable_form():
    y, z = recording("monkey_flint")
    with warnings_allowed():
        plain, stable = (psidx.fit(y[:5000], z[:5000], 16, stable=stable) for stable in (False, True))
    assert plain.report.radius_A > 1
    assert_close(plain.predict(y, steps=25), stable.predict(y, steps=25), 1e-8)


@pytest.mark.parametrize("learn", [psidx.tune, lambda y, z: psidx.fit(y, z, 16)])
def test_the_smoother_is_as_good_as_the_filter_at_a_segments_end(learn):
    y, z = recording("monkey_flint")
    rows = np.arange(5000, 7700)[:, None] + np.arange(30)
    with warnings_allowed():
        model = learn(y[:5000], z[:5000])
    filtered, smoothed = (
        psidx.r2(z[rows[:, -1]], d(y[rows])[:, -1]).mean() for d in (model.filter, model.smooth)
    )
    assert smoothed > filtered - 0.02


def test_a_model_rebuilt_from_its_matrices_smooths(data):
    m = (model := psidx.fit(data.y, data.z, 4)).forward
    rebuilt = psidx.Model.from_parameters(A=m.A, Cy=m.Cy, Cz=m.Cz, Q=m.Q, R=m.R, S=m.S)
    assert_close(rebuilt.forward.K, m.K, 1e-6)
    found = scores(rebuilt, data.y_test - model.y_mean, data.z_test - model.z_mean)
    assert (found > scores(model, data.y_test, data.z_test) - 0.01).all()


@pytest.mark.parametrize("kind", ["every other row of y", "z's channels apart"])
def test_tune_is_level_with_a_plain_fit_where_values_are_missing(data, kind):
    y, z = data.y.copy(), data.z.copy()
    if kind == "z's channels apart":
        z[:3000, 0] = z[3000:, 1] = np.nan
    else:
        y[::2] = np.nan
    with warnings_allowed():
        tuned, plain = (scores(m, data.y_test, data.z_test) for m in (psidx.tune(y, z), psidx.fit(y, z, 4)))
    assert (tuned > plain - 0.04).all()


def test_error_bars_are_not_widened_by_a_gap_in_training(data):
    y = data.y.copy()
    y[1000:3000] = np.nan
    with warnings_allowed():
        estimate, std = psidx.tune(y, data.z).filter(data.y_test, return_std=True)
    assert np.std((estimate - data.z_test) / std) == pytest.approx(1, abs=0.07)


def test_uneven_trials_are_folded(data):
    y, z = (np.split(values, [5900, 5925, 5950, 5975]) for values in (data.y, data.z))
    with warnings_allowed():
        found = psidx.cross_validate(y, z, nx=4, baseline=False)
    assert found.pooled_r2["filter"].mean() > scores(data.true, data.y, data.z)[1] - 0.02


@pytest.mark.parametrize(("ny", "holes"), [(2, 0), (2, 0.05), (5, 0.01)])
@pytest.mark.parametrize("nu", [0, 1])
def test_many_states_decode_by_blocks_as_the_plain_kalman_filter_does(ny, holes, nu, chunk_rows):
    true, rng = psidx.StochasticModel.random(24, ny, 1, rng=0, nu=nu), np.random.default_rng(0)
    u = rng.normal(size=(5003, nu)) if nu else None
    y, _ = true.simulate(5003, rng, u=u)
    y[rng.random(y.shape) < holes] = np.nan
    y[2000 : 2000 + int(400 * holes)] = np.nan
    names = ("A", "Cy", "Cz", "Q", "R", "S", "B", "Dy", "Dz")
    model = psidx.Model.from_parameters(**{name: getattr(true, name) for name in names})
    for rows in (0, 700):
        chunk_rows(rows)
        for name in ("predict", "filter", "smooth"):
            assert_close(getattr(model, name)(y, u=u), getattr(true, name)(y, u=u, P0=true.P), 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_unit_that_grows_leaves_the_smoother_above_the_filter(seed):
    rng = np.random.default_rng(seed)
    x = signal.lfilter([0.2], [1, -0.98], rng.normal(size=(9000, 3)), axis=0)
    rates = np.exp(0.3 * x @ rng.normal(size=(3, 20)) - 1.5)
    rates[:, 0] = 0.002 * np.exp(np.minimum(2 * x[:, 0], 4)) * np.where(np.arange(9000) < 6000, 1, 20)
    y = rng.poisson(rates)
    with warnings_allowed():
        _, filtered, smoothed = scores(psidx.fit(y[:6000], x[:6000], 6), y[6000:], x[6000:])
    assert smoothed > filtered


@pytest.mark.parametrize("seed", range(2))
def test_a_unit_that_bursts_by_chance_in_training_does_not_spoil_the_smoother(seed):
    rng = np.random.default_rng(seed)
    x = signal.lfilter([0.1], [1, -0.995], rng.normal(size=(9000, 3)), axis=0)
    rates = np.exp(0.5 * x @ rng.normal(size=(3, 12)) - 3)
    rates[:, 0] = 0.002 * np.exp(1.5 * x[:, 0]) * np.where(np.arange(9000) < 6000, 1, 30)
    y, z = rng.poisson(rates), x[:, 1:]
    with warnings_allowed():
        damped, plain = (
            psidx.fit(y[:6000], z[:6000], 6, horizon=10, repair=repair) for repair in (True, False)
        )
    _, filtered, smoothed = scores(damped, y[6000:], z[6000:])
    assert smoothed > filtered > scores(plain, y[6000:], z[6000:])[-1]
    assert "rare units" in damped.report.factorization_reason
    assert "rare" not in plain.report.factorization_reason


@pytest.mark.parametrize("lead", [0, 3])
def test_the_smoother_keeps_a_rare_unit_that_drives_z(lead):
    rng = np.random.default_rng(0)
    y = rng.poisson([0.01, 0.3, 0.2, 0.4], (30_000, 4))
    z = np.roll(signal.lfilter([1], [1, -0.98], y[:, :1], axis=0), -lead) + 0.1 * rng.normal(size=(len(y), 1))
    with warnings_allowed():
        models = [psidx.fit(y[:24_000], z[:24_000], 4, repair=repair) for repair in (True, False)]
    damped, plain = (scores(model, y[24_000:], z[24_000:])[-1] for model in models)
    assert damped > max(plain - 0.003, 0.85)


def test_the_filter_gain_has_one_answer():
    model = psidx.fit(*psidx.StochasticModel.random(3, 5, 3, rng=1).simulate(30_000, rng=0), nx=3)
    assert_close(model.Kf(), model.noise().Kf, 0.1)


def test_a_filter_with_a_dead_channel_is_exported(data, fitted):
    y = data.y_test * [1, 1, 1, 0, 1, 1]
    with warnings_allowed():
        model = fitted.recalibrate(y)
    found = signal.dlsim(model.to_scipy("filter"), y - model.y_mean)[1] + model.z_mean
    assert_close(found[300:], model.filter(y)[300:], 1e-4)


def test_cross_validate_names_the_fold_that_it_cannot_fit(data):
    z = data.z.copy()
    z[1000:, 0] = np.nan
    with pytest.raises(ValueError, match="without fold 0"):
        psidx.cross_validate(data.y, z, nx=2)
