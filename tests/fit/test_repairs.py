"""What a default fit mends in its data, and what it must leave alone."""

import dask.array as da
import numpy as np
import pytest
from scipy import signal

import psidx
from support import assert_close, fit_warning, recording, scores, simulate, warnings_allowed


def draw(seed, ny=8):
    return simulate(psidx.StochasticModel.random(4, ny, 2, rng=seed), 15_000, 5000, seed)


def shortfall(model, d, y=None):
    return scores(d.true, d.y_test, d.z_test) - scores(model, d.y_test if y is None else y, d.z_test)


def test_clean_data_get_no_repair():
    rng = np.random.default_rng(0)
    for seed in range(40):
        nx, ny, n = rng.integers(1, 9), rng.integers(1, 20), rng.choice([300, 2000, 10_000])
        y, z = psidx.StochasticModel.random(nx, ny, 2, rng=seed).simulate(n, rng=seed)
        with warnings_allowed():
            assert all(repair.kind == "units" for repair in psidx.fit(y, z, nx).report.repairs)


@pytest.mark.parametrize(
    ("name", "rows", "value"), [("y", [5000], 1e4), ("z", [5000], -9999), ("y", range(5000, 5020), 3000)]
)
def test_far_values_count_as_missing_and_are_placed(name, rows, value):
    d = draw(0)
    spoilt = {"y": d.y.copy(), "z": d.z.copy()}
    spoilt[name][list(rows), 1] = value
    trials = [np.split(values, 5) for values in spoilt.values()]
    model = fit_warning("counted as missing", *trials, 4)
    (repair,) = model.report.repairs
    assert repair[:5] == ("far values", name, [1], [1] * len(rows), [row - 3000 for row in rows])
    assert shortfall(model, d).max() < 0.01
    with warnings_allowed():
        assert shortfall(psidx.fit(*trials, 4, repair=False), d).max() > 0.03


@pytest.mark.parametrize(
    "learn",
    [psidx.tune, lambda y, z: psidx.select(y, z).model, lambda y, z: psidx.fit(da.from_array(y, 4000), z, 4)],
)
def test_every_way_to_learn_repairs(learn):
    d = draw(1)
    d.y[[700, 9000, 9001]] *= 1000
    with warnings_allowed():
        model = learn(d.y, d.z)
    assert model.report.repairs[0].rows == [700, 9000, 9001] and shortfall(model, d).max() < 0.01


@pytest.mark.parametrize("rows", [0, 50])
def test_decoders_and_streams_take_a_far_value_as_missing(data, fitted, chunk_rows, rows):
    spoilt, holed = data.y_test.copy(), data.y_test.copy()
    for where in (np.s_[100], np.s_[1000:1200, 2]):
        spoilt[where], holed[where] = 1e5, np.nan
    chunk_rows(rows)
    for decoder in (fitted.predict, fitted.filter, fitted.smooth):
        assert_close(decoder(spoilt), decoder(holed), 1e-9)
    assert_close(fitted.online().step(spoilt).filtered, fitted.filter(holed), 1e-9)


def test_a_lasting_change_of_scale_is_believed(data, fitted):
    ungated = psidx.fit(data.y, data.z, nx=4, n1=2, horizon=6, repair=False)
    assert_close(fitted.filter(50 * data.y_test)[500:], ungated.filter(50 * data.y_test)[500:], 1e-6)


def test_a_nearly_dead_channel_that_comes_alive_does_no_harm():
    d = draw(2)
    d.y[:, 3] = 1e-5 * np.random.default_rng(0).normal(size=len(d.y))
    with warnings_allowed():
        assert shortfall(psidx.fit(d.y, d.z, 4), d).max() < 0.05


def test_rare_kicks_that_y_explains_are_kept():
    rng = np.random.default_rng(0)
    z = signal.lfilter([1], [1, -0.8], rng.normal(size=9000) * np.where(rng.random(9000) < 0.002, 200, 1))
    y = z[:, None] + rng.normal(size=(9000, 3))
    model = psidx.fit(y[:6000], z[:6000], 1)
    assert model.report.repairs == [] and psidx.r2(z[6000:], model.filter(y[6000:])) > 0.99


def test_a_loud_unrelated_channel_is_standardised():
    d = draw(3)
    loud = signal.lfilter([1e3], [1, -0.9], np.random.default_rng(0).normal(size=(20_000, 2)), axis=0)
    model = fit_warning("weighed equally", np.c_[d.y, loud[:15_000]], d.z, 4, n1=0)
    with warnings_allowed():
        as_given = psidx.fit(np.c_[d.y, loud[:15_000]], d.z, 4, n1=0, repair=False)
    y = np.c_[d.y_test, loud[15_000:]]
    assert shortfall(model, d, y)[0] < shortfall(as_given, d, y)[0] - 0.02


@pytest.mark.parametrize("seed", range(3))
def test_drift_is_followed_by_decoders_and_streams(seed):
    d = draw(seed, ny=12)
    y = np.vstack([d.y, d.y_test])
    y += 0.03 * y.std(0) * np.random.default_rng(seed).normal(size=y.shape).cumsum(0)
    model = fit_warning("y drifts", y[:15_000], d.z, 4)
    assert shortfall(model, d, y[15_000:])[1] < 0.1
    assert_close(model.online().step(y[:500]).filtered, model.filter(y[:500]), 1e-9)


@pytest.mark.parametrize("name", ["monkey_flint", "rat_wmaze_gaps", "glassfurnace"])
def test_real_recordings_keep_their_score_with_artefacts_added(name):
    y, z = (values.astype(float) for values in recording(name))
    cut, spoilt = 4 * len(y) // 5, y.copy()
    spoilt[np.random.default_rng(0).integers(len(y), size=5)] = 1e3 * np.nanmax(abs(y))
    with warnings_allowed():
        plain, clean, repaired = (
            scores(psidx.fit(v[:cut], z[:cut], 8, repair=repair), v[cut:], z[cut:])
            for v, repair in ((y, False), (y, True), (spoilt, True))
        )
    assert (clean > plain - 0.003).all() and (repaired > clean - 0.01).all()


@pytest.mark.parametrize("share", [0.7, 0.75])
def test_a_rat_whose_one_unit_drifts_keeps_its_slow_signals(share):
    """A running mean gains about 0.02 between these training sets' halves, and loses over 0.1 later."""
    y, z = recording("rat_wmaze_gaps")
    cut = int(share * len(y))
    with warnings_allowed():
        model = psidx.fit(y[:cut], z[:cut], 8)
    assert not model.report.repairs and scores(model, y[cut:], z[cut:])[-1] > 0.45


def with_burst(values):
    burst = values.copy()
    burst[5000:5040] += 200 * values.std(0) * np.random.default_rng(0).normal(size=(40, values.shape[1]))
    return burst


@pytest.mark.parametrize("name", "yz")
@pytest.mark.parametrize(
    "learn",
    [
        lambda y, z: psidx.fit(y, z, 4),
        lambda y, z: psidx.fit(psidx.summarize(y, z, lags=256), nx=4),
        lambda y, z: psidx.select(y, z).model,
        psidx.tune,
    ],
)
def test_a_long_burst_is_missing_throughout(learn, name):
    d = draw(0)
    with warnings_allowed():
        model = learn(*((with_burst(d.y), d.z) if name == "y" else (d.y, with_burst(d.z))))
    assert shortfall(model, d).max() < 0.01


def test_a_long_burst_spoils_no_score_and_no_recalibration():
    d = draw(0)
    clean = psidx.cross_validate(d.y, d.z, nx=4)
    with warnings_allowed():
        spoilt = psidx.cross_validate(with_burst(d.y), d.z, nx=4)
    for name in "filter", "smooth", "wiener_filter":
        np.testing.assert_allclose(spoilt.pooled_r2[name], clean.pooled_r2[name], atol=0.01)
    assert shortfall(clean.models[0].recalibrate(with_burst(d.y)), d).max() < 0.01


def test_a_model_that_has_met_bursts_decodes_through_them():
    d = draw(0)
    model = fit_warning("counted as missing", with_burst(d.y), d.z, 4)
    y = with_burst(np.vstack([d.y[:1000], d.y_test]))[1000:]
    for each in model, model.recalibrate(y):
        assert shortfall(each, d, y).max() < 0.02


def test_a_glitch_does_not_make_lasting_events_missing():
    d = draw(0)
    events = 40 * np.sin(np.arange(20_000) / 3) * (np.arange(20_000) % 4000 // 100 == 20)
    y = np.vstack([d.y, d.y_test]) + events[:, None] * d.y.std(0)
    y[[900, 9000], 0] += 1e5
    with warnings_allowed():
        model = psidx.fit(y[:15_000], nx=8)
    assert psidx.r2(y[15_000:], model.predict_y(y[15_000:])).mean() > 0.85


def test_a_short_running_mean_is_tried_where_a_long_one_loses():
    y, z = psidx.StochasticModel.random(4, 8, 2, rng=0).simulate(12_000, rng=1)
    rng = np.random.default_rng(5)
    trend = 4 * np.linspace(-1, 1, len(y))[:, None] * rng.normal(size=8)
    walk = np.cumsum(rng.normal(size=y.shape), axis=0)
    y = y + y.std(0) * (trend + 2 * walk / walk.std(0))
    model = fit_warning("drifts", y[:6000], z[:6000], 4)
    assert psidx.r2(z[6000:], model.filter(y[6000:])).mean() > 0.75


def test_drift_in_a_long_recording_is_judged_on_an_excerpt():
    d = simulate(psidx.StochasticModel.random(4, 8, 2, rng=0), 400_000, 5000, 0)
    walk = np.cumsum(np.random.default_rng(0).normal(size=(405_000, 8)), axis=0)
    drift = 3 * d.y.std(0) * walk / walk.std(0)
    model = fit_warning("drifts", d.y + drift[:400_000], d.z, 4)
    assert shortfall(model, d, d.y_test + drift[400_000:]).max() < 0.03 and model.report.reads < 10


def test_a_streams_gate_moves_with_the_mean_that_it_follows():
    d = draw(2)
    drifting = d.y_test + np.linspace(0, 40, 5000)[:, None] * d.y.std(0) * (np.arange(8) % 2)
    models = (psidx.fit(d.y, d.z, 4, repair=repair) for repair in (True, False))
    assert_close(*(model.online(half_life=100).step(drifting).filtered for model in models), 1e-9)


@pytest.mark.parametrize(("size", "first"), [(4, 7500), (40, 11_000), (40, 14_700)])
def test_a_baseline_that_steps_once_is_learned(size, first):
    d = draw(0)
    step = size * d.y.std(0) * np.random.default_rng(0).normal(size=8)
    d.y[first:] += step
    with warnings_allowed():
        model = psidx.fit(d.y, d.z, 8)
    assert shortfall(model, d, d.y_test + step).max() < 0.1


def test_many_markers_in_z_are_not_explained_by_their_mean():
    d = draw(0)
    d.z[np.random.default_rng(0).random(len(d.z)) < 0.05] = -999
    assert shortfall(fit_warning("counted as missing", d.y, d.z, 4), d).max() < 0.02


def test_a_task_in_one_half_of_the_recording_is_kept():
    rng, k = np.random.default_rng(0), np.arange(8000)[:, None]
    x = signal.lfilter([0.3], [1, -0.95], rng.normal(size=(8000, 2)), axis=0) * (
        (k // 300 == 3) | (k >= 6000)
    )
    y, z = x @ rng.normal(size=(2, 12)) + rng.normal(size=(8000, 12)), x + 0.01 * rng.normal(size=x.shape)
    with warnings_allowed():
        fits = [psidx.fit(y[:6000], z[:6000], 4, repair=repair) for repair in (True, False)]
    repaired, plain = (psidx.r2(z[6000:], model.filter(y[6000:])).mean() for model in fits)
    assert repaired > plain - 0.06 and plain > 0.5  # the gate still takes its first rows


def test_decoders_take_out_what_training_did():
    d = draw(0)
    y = np.exp(d.y / d.y.std(0))
    y[::97] += 30 * y.std(0)
    model = fit_warning("counted as missing", y, d.z, 4)
    assert np.isnan(model.online().step(y).innovation[::97]).all()


def test_drift_is_seen_where_only_the_first_part_has_z():
    d = draw(0)
    walk = np.cumsum(np.random.default_rng(0).normal(size=(20_000, 8)), axis=0)
    drift = 3 * d.y.std(0) * walk / walk.std(0)
    d.z[6000:] = np.nan
    with warnings_allowed():
        model = psidx.fit(d.y + drift[:15_000], d.z, 4)
    assert shortfall(model, d, d.y_test + drift[15_000:]).max() < 0.1


@pytest.mark.parametrize("on", [np.s_[800:], np.s_[100:], np.s_[400:440], np.s_[400:410]])
@pytest.mark.parametrize("noise", [0.02, 0.001])
def test_the_response_of_a_step_test_is_no_artefact(on, noise):
    u = np.zeros(1000)
    u[on] = 1
    y = signal.lfilter([0, 0.2], [1, -0.9], u) + noise * np.random.default_rng(0).normal(size=1000)
    with warnings_allowed():
        model = psidx.fit(y, u=u, nx=1)
    assert not model.report.repairs and model.forward.A.item() == pytest.approx(0.9, abs=0.01)
