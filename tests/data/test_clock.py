"""Signals with times: in order, evenly spaced, paired, and with their estimates back on the caller's rows."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import psidx
from psidx._cli import main
from psidx.checks import as_signals
from support import assert_rounding_apart

pytestmark = pytest.mark.filterwarnings("ignore::psidx.PSIDWarning")

N, DT = 2000, 0.02
Y, Z = psidx.StochasticModel.random(2, 3, 2, rng=1).simulate(N, 2)
T = DT * np.arange(N)
LOST = np.r_[False, np.random.default_rng(0).random(N - 2) < 0.05, False]
HOLED = np.where(LOST[:, None], np.nan, Y)


def timed(values, times):
    return pd.DataFrame(values, pd.Index(times, name="time"))


def admitted(**given):
    return [signal.to_numpy() for signal in as_signals(given).values()]


@pytest.fixture(scope="module")
def model():
    return psidx.fit(Y, Z, 2, dt=DT)


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_signals_that_start_apart_are_paired_where_both_run(origin):
    y, z = timed(Y[:-100], origin + T[:-100]), timed(Z[100:], origin + T[100:])
    with pytest.warns(psidx.PSIDWarning, match="paired by their times") as raised:
        found = psidx.fit(y, z, 2)
    expected = psidx.fit(Y[100:-100], Z[100:-100], 2)
    assert_rounding_apart(found.filter(Y), expected.filter(Y))
    assert found.report.warning_codes == [raised[0].message.code] == ["paired_by_times"]
    assert_allclose(psidx.r2(z, found.filter(y)), psidx.r2(Z[100:-100], expected.filter(Y)[100:-100]))


def test_a_faster_signal_is_averaged_and_a_slower_one_interpolated():
    fast, slow = np.arange(-10, 5 * N + 10) * DT / 5, np.arange(N // 3) * 3 * DT + 0.5
    y, z, u = admitted(y=timed(Y, T), z=timed(fast**2, fast), u=timed(3 * slow, slow))
    assert_array_equal(y, Y[25:])
    assert_allclose(z[:, 0], T[25:] ** 2 + 2 * (DT / 5) ** 2, atol=1e-12)  # the mean square of -2 to 2 is 2
    assert_allclose(u[:, 0], 3 * T[25:])


ORDERS = {
    "lost": np.flatnonzero(~LOST),
    "reversed": np.flatnonzero(~LOST)[::-1],
    "shuffled": np.random.default_rng(1).permutation(np.flatnonzero(~LOST)),
    "halves swapped": np.roll(np.flatnonzero(~LOST), 700),
}


@pytest.mark.parametrize("rows", ORDERS.values(), ids=ORDERS)
def test_estimates_come_back_on_the_callers_rows(model, rows):
    y, expected = timed(Y[rows], T[rows]), model.smooth(HOLED, return_std=True)
    found, out = model.smooth(y, return_std=True), np.empty((len(rows), 2), "f4")
    for own, wanted in zip(found, expected, strict=True):
        assert own.index.equals(y.index)
        assert_rounding_apart(own.values, wanted[rows])
    assert_allclose(model.smooth(y, out=out), expected[0][rows], atol=1e-5)
    assert_rounding_apart(model.online().step(y).filtered, model.filter(HOLED)[rows])


def test_rows_that_pandas_dropped_are_missing():
    assert_array_equal(admitted(y=pd.DataFrame(HOLED).dropna())[0], HOLED)


def test_a_repeated_row_counts_once(model):
    rows = np.r_[:500, 499:N]
    assert_rounding_apart(model.filter(timed(Y[rows], T[rows])).values, model.filter(Y)[rows])


@pytest.mark.parametrize("later", [600, -T[800]], ids=["a long jump", "a clock that starts again"])
def test_a_break_in_time_starts_a_trial(model, later):
    y = timed(Y, T + later * (np.arange(N) >= 800))
    assert_rounding_apart(model.smooth(y).values, np.vstack(model.smooth([Y[:800], Y[800:]])))
    assert psidx.fit(y, Z, 2).report.trials == 2


def jitters():
    rng = np.random.default_rng(3)
    return {
        "uniform": rng.uniform(-0.3, 0.3, N),
        "normal": rng.normal(0, 0.1, N),
        "some late": 0.7 * (np.arange(N) % 37 == 5) * (np.convolve(LOST, np.ones(5), "same") == 0),
        "rounded": np.round(T / 0.006) * 0.006 / DT - np.arange(N),
        "a timer that wanders": np.cumsum(rng.normal(0, 0.05, N)),
    }


@pytest.mark.parametrize("kind", jitters())
def test_jitter_is_not_loss_and_does_not_hide_it(kind):
    times = T + DT * jitters()[kind]
    assert_array_equal(admitted(y=timed(Y, times))[0], Y)
    assert_array_equal(admitted(y=timed(Y[~LOST], times[~LOST]))[0], HOLED)


@pytest.mark.parametrize(
    "times", [np.floor(T), T[::4].repeat(4) + 1e-5 * (np.arange(N) % 4)], ids=["coarse", "packets"]
)
def test_rows_that_share_a_stamp_are_evenly_spaced(times):
    assert_array_equal(admitted(y=timed(Y, times))[0], Y)
    assert psidx.fit(timed(Y, times), Z, 2).dt == pytest.approx(DT, rel=1e-3)


def test_rows_that_z_alone_lost_are_missing_and_not_made_up():
    assert_array_equal(admitted(y=timed(Z, T), z=timed(Y[~LOST], T[~LOST]))[1], HOLED)


def test_an_input_holds_over_one_lost_row_and_more_start_a_trial():
    kept = np.setdiff1d(np.arange(N), [100, 900, 901])
    y, u = as_signals({"y": timed(Y[kept], T[kept]), "u": Z[kept]}).values()
    assert [len(trial) for trial in y.trials] == [900, N - 902]
    assert np.isnan(y.trials[0][100]).all()
    assert_array_equal(u.trials[0], Z[np.r_[:100, 99, 101:900]])


def test_dt_bins_and_never_relabels(model):
    y, z = timed(Y, T), timed(Z, T)
    means = [values.reshape(-1, 4, values.shape[1]).mean(axis=1) for values in (Y, Z)]
    found, expected = psidx.fit(y, z, 2, dt=4 * DT), psidx.fit(*means, 2)
    assert found.dt == 4 * DT
    assert_rounding_apart(found.filter(means[0]), expected.filter(means[0]))
    held_out = psidx.cross_validate(y, z, nx=2, dt=4 * DT, baseline=False).estimates["filter"]
    plain = psidx.cross_validate(*means, nx=2, baseline=False).estimates["filter"]
    assert_rounding_apart(held_out.values, np.repeat(plain, 4, axis=0))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.filter(timed(Y, T / 2)), "step by 0.01 s, but the model's dt is 0.02 s"),
        (lambda m: psidx.fit(timed(Y, 1000 * T), Z, 2, dt=DT), "are they in seconds"),
        (lambda m: psidx.fit(timed(Y, T), timed(Z, T + 100), 2), "share no sample.*z from 100"),
        (lambda m: psidx.fit(timed(Y, np.cumsum(Z[:, 0] ** 2)), Z, 2), "no steady step; give dt"),
        (lambda m: psidx.fit(timed(Y, Z[:, 0]), Z, 2), "run backward"),
        (lambda m: psidx.fit([timed(Y[:500], T[:500])] * 4, timed(Z, T), 2), "cannot be paired"),
        (lambda m: psidx.fit(timed(Y, T), timed(Z, pd.date_range("2020", periods=N, freq="s")), 2), "dates"),
    ],
)
def test_what_cannot_be_known_is_refused(model, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(model)


def test_signals_on_disk_are_rearranged_without_being_loaded(model, tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        y = nap.TsdFrame(T[~LOST], file.create_dataset("y", data=Y[~LOST]), load_array=False)
        z = nap.TsdFrame(T[50:], file.create_dataset("z", data=Z[50:]), load_array=False)
        reads, get = [], h5py.Dataset.__getitem__
        monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *key: reads.append(1) or get(*key))
        signals = as_signals({"y": y, "z": z})
        assert not reads
        first = 50 + LOST[50:].argmin()
        assert_array_equal(signals["y"].trials[0][300:400], HOLED[first:][300:400])
        assert_array_equal(signals["z"].trials[0][300:400], Z[first:][300:400])
    lazy = xr.DataArray(da.from_array(Y[~LOST], 300), {"time": T[~LOST]}, ("time", "channel"))
    assert_rounding_apart(model.filter(lazy).values, model.filter(HOLED)[~LOST])


def test_the_shell_decodes_onto_the_files_rows_and_bins_to_the_models_dt(tmp_path, capsys):
    rows, path, saved, out = (
        ORDERS["reversed"],
        *(str(tmp_path / name) for name in ("a.npz", "m.psidx", "o.npy")),
    )
    (model := psidx.fit(Y, Z, 2, dt=DT)).save(saved)
    np.savez(path, time=T[rows], y=Y[rows], z=Z[rows])
    assert main(["decode", saved, path, "--z", "z", "-o", out]) == 0
    assert_rounding_apart(np.load(out), model.filter(HOLED)[rows])
    assert f"{psidx.r2(Z[rows], np.load(out))[0]:.4f}" in capsys.readouterr().out
    np.savez(path, time=T / 2, y=Y)
    assert main(["decode", saved, path, "-o", out]) == 0
    assert_rounding_apart(np.load(out), model.filter(Y.reshape(-1, 2, 3).mean(axis=1)))


@pytest.fixture(scope="module")
def heading():
    rng = np.random.default_rng(0)
    angle = np.cumsum(rng.normal(0, 0.1, 4000)) % (2 * np.pi)
    return np.cos(angle[:, None] - np.arange(6)) + 0.2 * rng.normal(size=(4000, 6)), angle


@pytest.mark.parametrize(
    ("declare", "turn", "lowest"),
    [
        (lambda z: psidx.Signal(z, units="rad"), 2 * np.pi, 0),
        (lambda z: pd.Series(z, name="heading (deg)"), 360, -180),
        (lambda z: pd.Series(z, name="heading (deg)"), 360, -90),
        (lambda z: xr.DataArray(z, dims="time", attrs={"units": "degrees"}), 360, 0),
    ],
)
def test_a_declared_angle_is_decoded_on_the_circle_in_its_unit(heading, declare, turn, lowest):
    y, radians = heading
    z = (radians * turn / (2 * np.pi) - lowest) % turn + lowest
    model = pickle.loads(pickle.dumps(psidx.fit(y, declare(z), 2)))
    found, std = model.filter(y, return_std=True)
    cosine, sine = psidx.fit(y, np.c_[np.cos(radians), np.sin(radians)], 2).filter(y).T
    assert_allclose(
        found, (np.arctan2(sine, cosine) * turn / (2 * np.pi) - lowest) % turn + lowest, atol=1e-6
    )
    error = (found - z + turn / 2) % turn - turn / 2
    assert 0.8 < np.mean(abs(error) < 1.645 * std) < 0.95
    assert_allclose(psidx.r2(declare(z), found), 1 - np.mean(error**2) / z.var())
    step = model.online().step(y)
    assert_allclose(step.filtered, found, atol=1e-6)
    assert_allclose(step.filtered_std[100:], std[100:], rtol=1e-3)


def test_an_angle_keeps_its_place_among_other_channels(heading):
    y, angle = heading
    z = pd.DataFrame({"ry_rad": angle, "speed": y[:, 0]})
    found = psidx.cross_validate(y, z, nx=3, baseline=False)
    assert found.models[0].z_names == ["cos(ry_rad)", "speed", "sin(ry_rad)"]
    assert (psidx.r2(z, found.estimates["filter"]) > 0.98).all()
    assert list(found.models[0].filter(pd.DataFrame(y))) == ["ry_rad", "speed"]


def test_what_only_seems_an_angle_is_refused_until_it_has_a_unit(heading):
    y, angle = heading
    with pytest.raises(ValueError, match=r"angle.*cos\(\) and sin\(\)"):
        psidx.fit(y, np.degrees(angle), 2)
    assert psidx.fit(y, psidx.Signal(np.degrees(angle), units="cm"), 2).nz == 1
    assert psidx.fit(y, np.random.default_rng(0).uniform(0, 360, len(y)), 2).nz == 1


@pytest.mark.parametrize("length", [400, 500], ids=["adjacent", "overlapping"])
def test_trials_on_one_clock_take_nothing_from_their_neighbours(length):
    fast = np.arange(2 * N) * DT / 2 + 0.007
    y = [timed(Y, T).iloc[k : k + length] for k in (0, 400, 800)]
    z = [timed(fast + k, fast).iloc[2 * k : 2 * (k + length)] for k in (0, 400, 800)]
    alone = [admitted(y=a, z=b)[1] for a, b in zip(y, z, strict=True)]
    for found, expected in zip(as_signals({"y": y, "z": z})["z"].trials, alone, strict=True):
        assert_array_equal(found, expected)
    assert psidx.summarize(y, y, dt=2 * DT).samples == 3 * length // 2


def test_signals_with_as_many_trials_in_other_places_are_paired_by_time():
    y, z = [timed(Y, T).iloc[:900], timed(Y, T).iloc[900:]], [timed(Z, T).iloc[:99], timed(Z, T).iloc[99:]]
    assert_allclose(admitted(y=y, z=z)[1], Z)


def test_a_gap_in_one_of_several_sessions_starts_a_trial_there():
    kept = np.r_[:1000, 1003:N]
    found = as_signals({"y": [timed(Y, T)] * 2, "u": [timed(Z, T).iloc[kept], timed(-Z, T)]})
    assert [len(trial) for trial in found["y"].trials] == [1000, N - 1003, N]
    assert_allclose(found["u"].to_numpy(), np.r_[Z[kept], -Z])


@pytest.mark.parametrize(("step", "dt"), [(3, None), (1, 5 * DT)])
def test_what_seems_an_angle_is_refused_at_another_rate_too(heading, step, dt):
    y, z = (timed(values, DT * np.arange(4000)) for values in heading)
    with pytest.raises(ValueError, match="seems to be an angle"):
        psidx.fit(y, z.iloc[::step], 2, dt=dt)


def test_a_summary_never_takes_an_angle_that_wraps_on_a_line(heading):
    y, z = heading[0], pd.Series((heading[1] + np.pi) % (2 * np.pi), name="heading_rad")
    with pytest.raises(ValueError, match="the first rows did not show"):
        psidx.summarize((y[k : k + 50], z[k : k + 50]) for k in range(0, 4000, 50))
    summary = psidx.summarize(y, z)
    summary.update(y, z.to_numpy())
    assert psidx.r2(z, psidx.fit(summary, nx=2).filter(y)) > 0.95


def test_an_error_is_the_short_way_round_where_only_the_estimate_wraps():
    z = pd.Series([1.0, 40, 80, 120], name="heading_deg")
    assert_allclose(psidx.r2(z, [359.0, 40, 80, 120]), 1 - 1 / np.var(z))


def test_rows_outside_the_shared_span_are_not_scored():
    u = np.random.default_rng(0).normal(size=(N, 1))
    model = psidx.fit(Y, Z, 2, u=u)
    found = model.filter(timed(Y, T), u=timed(u, T).iloc[50:])
    expected = psidx.r2(Z[50:], model.filter(Y[50:], u=u[50:]))
    assert_allclose(psidx.r2(timed(Z, T), found), expected)
    assert_allclose(psidx.r2(Z[:, 0], found[0]), expected[0])
    assert np.isnan(psidx.r2(Z, found.to_numpy())).all()


@pytest.mark.parametrize("rows", [[0, 2], [0, 3], [0, 2, 4], [0, 2, 4, 5], [0, 1, 2], [0, 1, 2, 3, 4]])
def test_a_short_block_steps_by_the_models_dt(model, rows):
    holed = np.where(np.isin(np.arange(6), rows)[:, None], Y[:6], np.nan)
    for jitter in np.random.default_rng(0).uniform(-0.1 if np.ptp(rows) >= len(rows) else -0.4, 0.1, (20, 6)):
        found = model.online().step(timed(Y[:6], T[:6] + DT * jitter).iloc[rows]).filtered
        assert_allclose(found, model.filter(holed)[rows], atol=1e-9)
    for rate in 0.5, 1.3, 2:
        with pytest.raises(ValueError, match="the model's dt"):
            model.online().step(timed(Y[:10], rate * T[:10]))


@pytest.mark.filterwarnings("error::psidx.PSIDWarning")
def test_a_summary_tells_of_a_gap_between_blocks():
    y, z = timed(Y, T), timed(Z, T)
    summary = psidx.summarize((y.iloc[k : k + 500], z.iloc[k : k + 500]) for k in (0, 500))
    summary.update(y.iloc[1100:1200], z.iloc[1100:1200], new_trial=True)
    with pytest.warns(psidx.PSIDWarning, match="start 0.04 s after"):
        summary.update(y.iloc[1201:], z.iloc[1201:])
    with pytest.warns(psidx.PSIDWarning, match="start 0.1 s after"):
        psidx.summarize((y.iloc[k : k + 500], z.iloc[k : k + 500 : 5]) for k in (0, 500))


def test_a_duration_is_not_taken_for_as_many_seconds():
    with pytest.raises(TypeError, match="dt must be a number"):
        psidx.fit(Y, Z, 2, dt=np.timedelta64(20_000_000, "ns"))


@pytest.mark.parametrize("share", [0.15, 0.4])
def test_a_z_that_lost_most_rows_is_not_made_up_either(model, share):
    kept = np.r_[True, np.random.default_rng(0).random(N - 2) < share, True]
    y, z = timed(Y, T), timed(Z, T)[kept]
    assert_array_equal(admitted(y=y, z=z)[1], np.where(kept[:, None], Z, np.nan))
    assert_allclose(psidx.r2(z, model.filter(y)), psidx.r2(Z[kept], model.filter(Y)[kept]))


def test_a_regressor_scores_the_angle_that_it_learned_the_short_way(heading):
    y, z = heading[0], psidx.Signal(heading[1], units="rad")
    regressor = psidx.sklearn.PSIDRegressor().fit(y, z)
    assert_allclose(regressor.score(y, heading[1]), psidx.r2(z, regressor.predict(y))[0])
