"""The containers of MNE, Neo and Polars, and spike times wherever they are held."""

import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import psidx
from psidx.checks import as_signals
from support import assert_rounding_apart, warnings_allowed

Y, Z = psidx.StochasticModel.random(2, 3, 2, rng=1).simulate(1500, 2)
T = np.arange(1500) / 50
MODEL = psidx.fit(Y, Z, 2)
TRAINS = [np.sort(np.random.default_rng(k).uniform(0, 30, 900 + 50 * k)) for k in range(3)]
COUNTS = np.column_stack([np.histogram(train, np.arange(301) / 10)[0] for train in TRAINS])


def test_mne_has_channels_first_and_marks_what_is_bad():
    mne = pytest.importorskip("mne")
    info = mne.create_info(list("abc"), 50.0, "eeg")
    epochs = mne.EpochsArray(Y.reshape(10, 150, 3).swapaxes(1, 2), info, verbose=False)
    model = psidx.fit(epochs, Z.reshape(10, 150, 2), 2)
    assert (model.y_names, model.dt) == (list("abc"), 0.02)
    assert_rounding_apart(
        model.filter(epochs), psidx.fit(np.split(Y, 10), np.split(Z, 10), 2).filter(Y.reshape(10, 150, 3))
    )
    assert_allclose(psidx.Signal(epochs.average()).to_numpy(), Y.reshape(10, 150, 3).mean(axis=0))

    raw = mne.io.RawArray(Y.T, info, verbose=False).set_annotations(mne.Annotations(2, 1, "BAD_blink"))
    raw.info["bads"], expected = ["b"], Y.copy()
    expected[100:150] = expected[:, 1] = np.nan
    assert_array_equal(psidx.Signal(raw).to_numpy(), expected)
    with warnings_allowed():
        assert psidx.fit(raw, Z, 2).report.set_aside[0].channel == 1


def test_neo_keeps_its_times_and_units():
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    y = neo.AnalogSignal(Y, "mV", sampling_period=20 * pq.ms, t_start=3000 * pq.ms)
    model = psidx.fit(y, neo.IrregularlySampledSignal((3 + T) * pq.s, Z, "cm/s"), 2)
    found = model.filter(y.rescale("uV"))
    assert (model.dt, found.t_start, found.units) == (0.02, 3 * pq.s, pq.cm / pq.s)
    assert_rounding_apart(found.magnitude, MODEL.filter(Y))
    assert_allclose(psidx.Signal(found).times, 3 + T)
    with pytest.warns(psidx.PSIDWarning, match="in 'pA', but is taken as if in 'mV'"):
        model.filter(neo.AnalogSignal(Y, "pA", sampling_period=20 * pq.ms))


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize(
    "times", [T, (20 * np.arange(1500)).astype("datetime64[ms]")], ids=["seconds", "dates"]
)
def test_a_column_of_times_is_the_clock_and_no_channel(library, times):
    frame = pytest.importorskip(library).DataFrame
    y, z = (
        frame({"a": Y[:, 0], "time": times, "b": Y[:, 1], "c": Y[:, 2]}),
        frame({"time": times, "v": Z[:, 0]}),
    )
    model = psidx.fit(y, z[100:], 2)
    found, expected = model.filter(y), psidx.fit(Y[100:], Z[100:, 0], 2).filter(Y)
    assert (model.y_names, model.dt, type(found), list(found.columns)) == (
        list("abc"),
        0.02,
        frame,
        ["time", "v"],
    )
    assert_rounding_apart(found["v"].to_numpy(), expected)
    assert_allclose(psidx.r2(z[100:], found), psidx.r2(Z[100:, 0], expected[100:]))


def test_a_channel_that_is_only_named_like_time_stays_one():
    assert psidx.Signal(pd.DataFrame(Y, columns=["T", "P", "frame"])).channel_names == ["T", "P", "frame"]


def test_an_unknown_container_is_refused():
    class Session:
        def __len__(self):
            return 3

        def __getitem__(self, channel):
            return Y.T[channel]

    with pytest.raises(TypeError, match="Session, which psidx does not know"):
        psidx.fit(Session(), nx=2)


def test_a_group_of_spikes_is_counted_within_its_epochs():
    support = nap.IntervalSet([0, 20], [10, 30])
    group = nap.TsGroup({7 + k: nap.Ts(train) for k, train in enumerate(TRAINS)}, time_support=support)
    z, trials = nap.TsdFrame(T, Z), np.s_[:100, 200:]
    means = Z.reshape(300, 5, 2).mean(axis=1)
    with warnings_allowed():
        model = psidx.fit(group, z, 2, dt=0.1)
        expected = psidx.fit([COUNTS[rows] for rows in trials], [means[rows] for rows in trials], 2)
    found = model.filter(group)
    assert model.y_names == ["7", "8", "9"]
    assert_allclose(found.t, group.count(0.1).t)
    assert_rounding_apart(found.values, np.vstack(expected.filter([COUNTS[rows] for rows in trials])))
    with pytest.raises(ValueError, match="width of their bins"):
        psidx.fit(group, z, 2)


def test_neos_spike_trains_are_counted():
    neo = pytest.importorskip("neo")
    trains = [neo.SpikeTrain(1000 * train, units="ms", t_stop=30_000) for train in TRAINS]
    model = psidx.fit(Y, Z, 2, dt=0.1)
    assert_rounding_apart(model.filter(trains), model.filter(COUNTS))


EVENTS = pd.concat(pd.DataFrame({"time": train, "unit": k}) for k, train in enumerate(TRAINS)).sort_values(
    "time"
)
HELD = {
    "one train": TRAINS[0],
    "ticks": np.rint(30_000 * TRAINS[0]).astype("u8"),
    "padded columns": pd.DataFrame({k: pd.Series(train) for k, train in enumerate(TRAINS)}),
    "an array of times and units": EVENTS.to_numpy(),
    "a table of times and units": EVENTS.reset_index(drop=True),
}


@pytest.mark.parametrize("y", HELD.values(), ids=HELD)
def test_spike_times_are_never_fitted_as_samples(y):
    with pytest.raises(ValueError, match="spike times"):
        psidx.fit(y, nx=2, dt=0.1)


@pytest.mark.parametrize("y", [T, 1 - np.exp(-T), np.cumsum(COUNTS[:, 0] > 4), np.cumsum(2 + np.sin(T))])
def test_other_rising_signals_are_samples(y):
    assert_array_equal(as_signals({"y": y})["y"].to_numpy()[:, 0], y)


def in_unit(values, unit):
    return xr.DataArray(values, dims=("time", "channel"), attrs={"units": unit})


def test_estimates_are_scored_in_the_units_of_the_truth():
    y, z = in_unit(1e3 * Y, "uV"), in_unit(100 * Z, "cm")
    regressor = psidx.sklearn.PSIDRegressor(2).fit(in_unit(Y, "mV"), in_unit(Z, "m"))
    model, expected = regressor.model_, psidx.r2(Z, MODEL.filter(Y))
    assert model.filter(y).units == "m" and not model.states(y).attrs
    assert_allclose(psidx.r2(z, model.filter(y)), expected)
    assert_allclose(psidx.r2(y, model.predict_y(y)), psidx.r2(Y, MODEL.predict_y(Y)))
    assert_allclose(regressor.score(y, z), expected.mean())


def test_a_stream_converts_the_units_of_one_sample():
    pq = pytest.importorskip("quantities")
    model = psidx.fit(in_unit(Y, "mV"), Z, 2)
    for row in in_unit(1e3 * Y, "uV")[0], 1e3 * Y[0] * pq.uV:
        assert_allclose(model.online().step(row).filtered, MODEL.filter(Y)[0])
    with pytest.warns(psidx.PSIDWarning, match="as if in 'mV'"):
        model.online().step(Y[0] * pq.pA)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_no_clock_is_a_channel_and_one_row_has_its_clock_too(library):
    columns = {"frame": np.arange(1500), "time": T, "T": Y[:, 0], "b": Y[:, 1], "c": Y[:, 2]}
    y = pytest.importorskip(library).DataFrame(columns)
    model = psidx.fit(y, Z, 2)
    assert (model.y_names, model.dt) == (["T", "b", "c"], 0.02)
    assert_array_equal(model.filter(y)["time"], T)
    assert_allclose(model.online().step(y[:1]).filtered, MODEL.filter(Y)[:1])
    assert model.online().step(y[:0]).filtered.shape == (0, 2)


def test_estimates_have_the_names_of_z_where_they_can():
    model = psidx.fit(xr.DataArray(Y), xr.DataArray(Z, {"dim_1": ["a", "b"]}, ("dim_0", "dim_1")), 2)
    assert model.filter(xr.DataArray(Y.reshape(10, 150, 3))).dims == ("dim_0", "dim_1", "channel")
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    found = model.filter(neo.AnalogSignal(Y, "mV", sampling_rate=50 * pq.Hz))
    assert list(found.array_annotations["channel_names"]) == ["a", "b"]


@pytest.mark.filterwarnings("ignore::psidx.PSIDWarning")
def test_a_stretch_without_spikes_is_decoded():
    neo = pytest.importorskip("neo")
    model = psidx.fit(COUNTS, Z[:300], 2, dt=0.1)
    group = nap.TsGroup({k: nap.Ts(np.empty(0)) for k in range(3)}, time_support=nap.IntervalSet(0, 1))
    for silent in group, [neo.SpikeTrain([], 1, "s")] * 3:
        assert_allclose(model.filter(silent), model.filter(np.zeros((10, 3))))
        assert "spikes=0" in repr(psidx.Signal(silent))


def test_units_may_be_spelled_out_and_given_for_some_trials_only():
    model = psidx.fit(psidx.Signal(Y, units="volts"), Z, 2)
    trials = [Y, psidx.Signal(1e3 * Y, units="mV"), psidx.Signal(1e6 * Y, units="microvolts")]
    assert_allclose(model.filter(trials), [MODEL.filter(Y)] * 3, atol=1e-9)


def test_a_column_of_dates_may_have_a_time_zone():
    dates = pd.date_range("2024-03-31 01:59:50", periods=1500, freq="20ms", tz="Europe/Berlin")
    assert psidx.Signal(pd.DataFrame(Y).assign(time=dates)).dt == 0.02


@pytest.mark.parametrize("kind", [list, np.array])
def test_xarray_may_have_a_unit_for_each_channel(kind):
    model, y = psidx.fit(in_unit(Y, "mV"), Z, 2), in_unit(Y * [1, 1e3, 1], kind(["mV", "uV", "mV"]))
    assert_allclose(model.filter(y), MODEL.filter(Y), atol=1e-9)
    assert_allclose(model.online().step(y[0]).filtered, MODEL.filter(Y)[0])
