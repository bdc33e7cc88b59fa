"""Checking a model against new y, and recalibrating it."""

import pickle

import numpy as np
import pytest
from scipy import stats

import psidx
from support import (
    DECODERS,
    assert_rounding_apart,
    recording,
    scores,
    simulate,
    sinusoids,
    warnings_allowed,
    with_holes,
)


@pytest.fixture(scope="module")
def day():
    return simulate(psidx.StochasticModel.random(4, 12, 2, rng=3), 20_000, 10_000, seed=1)


@pytest.fixture(scope="module")
def model(day):
    return psidx.fit(day.y, day.z, nx=4)


def drifted(y):
    rng = np.random.default_rng(0)
    return y * np.exp(rng.uniform(-1, 1, y.shape[1])) + 2 * y.std(0) * rng.normal(size=y.shape[1])


@pytest.mark.parametrize("rows", [0, 12])
def test_the_log_likelihood_is_that_of_one_dense_gaussian(rows, data, chunk_rows):
    chunk_rows(rows)
    t, n = data.true, 30
    lagged = [t.Sy] + [t.Cy @ np.linalg.matrix_power(t.A, lag) @ t.Gy for lag in range(n)]
    covariance = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(n)] for i in range(n)]
    )
    y = with_holes(data.y_test[:n], 0.2, 0)
    y[8:11] = np.nan
    seen = np.isfinite(y).ravel()
    values, covariance = y.ravel()[seen], covariance[seen][:, seen]
    found = psidx.Model.from_parameters(A=t.A, Cy=t.Cy, Q=t.Q, R=t.R, S=t.S).check(y)
    density = stats.multivariate_normal(cov=covariance).logpdf(values)
    assert found.log_likelihood == pytest.approx(density / seen.sum(), rel=1e-9)
    assert found.nis == pytest.approx(values @ np.linalg.solve(covariance, values) / seen.sum(), rel=1e-9)


def test_the_autocorrelation_is_that_of_the_innovations(day):
    model = psidx.fit(day.y, day.z, nx=1)
    e = day.y_test - model.predict_y(day.y_test)
    expected = [(e[lag:] * e[:-lag]).sum(0) / (e**2).sum(0) for lag in range(1, 11)]
    found = model.check(day.y_test)
    np.testing.assert_allclose(found.autocorrelation, expected, atol=2e-3)  # they start differently
    assert found.correlation == pytest.approx(np.sqrt(np.mean(np.square(expected))), rel=0.2)
    assert found.whiteness > 10 and not found.stale  # as it was in training


@pytest.mark.parametrize("options", [{}, {"ridge": 0.5}, {"stable": True}, {"z": None}])
def test_the_same_system_still_fits(options, day):
    model = psidx.fit(day.y, **{"z": day.z, "nx": 4} | options)
    for y in (day.y_test, with_holes(day.y_test, 0.1, 0), day.y_test.reshape(200, 50, -1)):
        found = model.check(y)
        assert not found.stale and found.changed == [] and str(found).startswith("The model still fits.")
        assert found.nis == pytest.approx(1, abs=0.05)
    assert found.log_likelihood == pytest.approx(found.training.log_likelihood, abs=0.05)
    np.testing.assert_allclose(found.by_channel.nis, 1, atol=0.1)
    assert "ridge" in options or found.whiteness == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("fault", ["gain", "offset", "noise", "flat", "faint"])
def test_the_verdict_names_the_channels_that_changed(fault, day):
    names = [f"e{k}" for k in range(12)]
    model = psidx.fit(psidx.Signal(day.y, channel_names=names), day.z, nx=4)
    y = day.y_test.copy()
    old, size = y[:, [2, 7]], y[:, [2, 7]].std(0)
    noise = size * np.random.default_rng(0).normal(size=old.shape)
    faults = {
        "gain": 3 * old,
        "offset": old + 2 * size,
        "noise": old + 2 * noise,
        "flat": 0,
        "faint": old / 3,
    }
    y[:, [2, 7]] = faults[fault]
    found = model.check(y)
    assert found.changed == [2, 7] and "2 ('e2')" in found.verdict and "7 ('e7')" in found.verdict


@pytest.mark.parametrize("how", ["plain", "standardized", "stable", "tuned"])
def test_recalibration_undoes_gains_and_offsets(how, day):
    options = {"plain": {}, "standardized": {"standardize": True}, "stable": {"stable": True}}
    model = psidx.tune(day.y, day.z) if how == "tuned" else psidx.fit(day.y, day.z, nx=4, **options[how])
    y, first_day = drifted(day.y_test), scores(model, day.y_test, day.z_test)
    assert model.check(y).stale and (scores(model, y, day.z_test) < first_day - 0.2).all()
    new = pickle.loads(pickle.dumps(model.recalibrate(y)))
    assert (scores(new, y, day.z_test) > first_day - 0.02).all()
    assert not new.check(y).stale and new.check(y).nis == pytest.approx(1, abs=0.1)
    assert_rounding_apart(new.online().step(y).filtered, new.filter(y))


@pytest.mark.parametrize("channel", range(10))
def test_an_offset_is_traced_to_its_channel_though_slow_states_pass_it_on(channel):
    y, z = recording("monkey_flint")
    with warnings_allowed():
        model = psidx.fit(y[:6000], z[:6000], nx=12, n1=6, horizon=5)
    assert model.check(y[6000:]).changed == []
    assert model.check(y[6000:] + 2 * np.eye(10)[channel]).changed == [channel]


def test_units_that_are_silent_in_the_excerpt_do_not_inflate_the_training_correlation():
    y, z = recording("rat_wmaze_gaps")
    with warnings_allowed():
        found = psidx.fit(y, z, nx=16, horizon=5, ridge=0.1).check(y)
    assert found.training.correlation < 1.5 * found.correlation and not found.stale


def test_a_fall_in_every_gain_is_stale_but_a_signal_without_noise_is_not(day, model):
    assert model.check(day.y_test / 2).stale
    y, z = sinusoids([40, 90], ny=3)
    with warnings_allowed():
        assert not psidx.fit(y, z, nx=4).check(y[1003:3000]).stale


def test_recalibration_with_inputs():
    true = psidx.StochasticModel.random(3, 6, 2, rng=2, nu=2)
    d = simulate(true, 20_000, 10_000, 0, lambda n, rng: rng.normal(size=(n, 2)))
    model, y = psidx.fit(d.y, d.z, u=d.u, nx=3), drifted(d.y_test)
    new = model.recalibrate(y)
    assert (scores(new, y, d.z_test, d.u_test) > scores(model, d.y_test, d.z_test, d.u_test) - 0.02).all()
    assert model.check(y, u=d.u_test).stale and not new.check(y, u=d.u_test).stale


@pytest.mark.parametrize("value", [0.0, 7.3, np.nan])
def test_a_dead_channel_becomes_a_missing_one(value, day, model):
    y, without = drifted(day.y_test), day.y_test.copy()
    y[:, 5], without[:, 5] = value, np.nan
    with pytest.warns(psidx.PSIDWarning, match="no signal in channel 5"):
        new = pickle.loads(pickle.dumps(model.recalibrate(y)))
    assert (scores(new, y, day.z_test) > scores(model, without, day.z_test) - 0.02).all()
    assert_rounding_apart(new.online().step(y).filtered, new.filter(y))
    for name in DECODERS:
        found, expected = (getattr(m, name)(v, return_std=True)[1] for m, v in ((new, y), (model, without)))
        np.testing.assert_allclose(found, expected, rtol=0.02)
    assert "never measured: channel 5" in new.check(y).verdict
    assert new.recalibrate(day.y_test).report.warnings == []  # it has come back


def test_dask_arrays_give_the_same(day, model, chunk_rows):
    dask = pytest.importorskip("dask.array")
    y = with_holes(drifted(day.y_test[:3000]), 0.01, 0)
    found, new = model.check(y), model.recalibrate(y)
    chunk_rows(500)
    lazy = dask.from_array(y, chunks=(700, -1))
    assert model.check(lazy).verdict == found.verdict
    assert_rounding_apart(model.recalibrate(lazy).forward.K, new.forward.K)


def test_refusals(day, model):
    for call in (model.check, model.recalibrate):
        with pytest.raises(ValueError, match="y has 3 channels"):
            call(day.y[:, :3])
        with pytest.raises(ValueError, match="measured"):
            call(np.full((100, 12), np.nan))
        with pytest.raises(ValueError, match="infinite"):
            call(np.full((100, 12), np.inf))
    with pytest.raises(ValueError, match="at least 20"):
        model.recalibrate(day.y[:10])
    with pytest.raises(ValueError, match="flat or missing"):
        model.recalibrate(np.ones((100, 12)))
    with pytest.warns(psidx.PSIDWarning, match="are few for 12 channels"):
        model.recalibrate(day.y[:50])


def test_a_channel_that_was_set_aside_has_no_statistics(day):
    y = np.hstack([np.ones((len(day.y), 1)), day.y])
    with warnings_allowed():
        model = psidx.fit(y, day.z, nx=4)
        new = model.recalibrate(drifted(y))
    found = model.check(y)
    assert np.isnan(found.by_channel.nis[0]) and np.isfinite(found.by_channel.nis[1:]).all()
    assert found.nis == pytest.approx(1, abs=0.002)  # these are the training data
    assert (scores(new, drifted(y), day.z) > scores(model, y, day.z) - 0.02).all()


def test_a_dependent_channel_is_recalibrated_with_the_others(data):
    y, later = (values - values.mean(1, keepdims=True) for values in (data.y, data.y_test))
    with warnings_allowed():
        model = psidx.fit(y, data.z, 4)
    changed = 2 * later + 5 * (np.arange(y.shape[1]) - (y.shape[1] - 1) / 2)
    found = psidx.r2(changed, model.recalibrate(changed).predict_y(changed))
    np.testing.assert_allclose(found, psidx.r2(later, model.predict_y(later)), atol=0.02)
