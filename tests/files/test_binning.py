"""Spike times and series on their own clocks, brought to the same bins."""

from datetime import datetime, timezone

import h5py
import numpy as np
import pynapple as nap
import pynwb
import pytest
import scipy.io

import psidx
from psidx._cli import main
from support import RECORDINGS, warnings_allowed

RNG = np.random.default_rng(0)
TRAINS = [np.sort(RNG.uniform(0, 40, count)) for count in (900, 300, 0, 2000)]
IDS = [7, 3, 11, 20]
CAMERA = 2.0 + np.arange(3000) / 100  # from 2 to 32 s
MOUSE = RECORDINGS / "mouse_hd.nwb"


def ramp(times):
    return 3 * np.asarray(times) - 1


def series(name, times, values=None, unit="m", **keywords):
    values = ramp(times) if values is None else values
    return pynwb.TimeSeries(name=name, data=values, timestamps=times, unit=unit, **keywords)


@pytest.fixture
def nwb(tmp_path):
    """Writes a file by NWB's own library."""

    def write(*acquired, trials=(), invalid=(), observed=None):
        file = pynwb.NWBFile("reaching", "id", datetime(2020, 1, 1, tzinfo=timezone.utc))
        for k, train in enumerate(TRAINS):
            file.add_unit(
                id=IDS[k], spike_times=train, **({"obs_intervals": observed[k]} if observed else {})
            )
        for one in acquired:
            file.add_acquisition(one)
        for start, stop in trials:
            file.add_trial(start, stop)
        for start, stop in invalid:
            file.add_invalid_time_interval(start, stop)
        with pynwb.NWBHDF5IO(tmp_path / "r.nwb", "w") as io:
            io.write(file)
        return tmp_path / "r.nwb"

    return write


def histogram(edges, trains=TRAINS):
    return np.column_stack([np.histogram(train, edges)[0] for train in trains])


def test_counts_and_means_over_the_shared_time(nwb):
    found = psidx.read(nwb(series("hand", CAMERA)), "units", "hand", dt=0.05)
    edges = 2 + 0.05 * np.arange(601)
    np.testing.assert_array_equal(found.y, histogram(edges))
    np.testing.assert_allclose(found.z, ramp(CAMERA).reshape(600, 5).mean(axis=1))
    np.testing.assert_allclose(found.times, edges[:-1] + 0.025)
    assert (found.dt, found.y.channel_names) == (0.05, [f"units[{k}]" for k in IDS])


def test_units_are_chosen_by_id(nwb):
    found = psidx.read(nwb(series("hand", CAMERA)), "units[20,3]", "hand", dt=0.5)
    np.testing.assert_array_equal(found.y, histogram(2 + 0.5 * np.arange(61), [TRAINS[3], TRAINS[1]]))


def test_a_slower_series_is_interpolated_and_a_rate_is_a_clock(nwb):
    lfp = pynwb.TimeSeries(
        name="lfp", data=ramp(np.arange(20_000) / 1000), rate=1000.0, unit="V", conversion=2.0
    )
    with psidx.read(nwb(lfp, series("pupil", 1 + np.arange(100) / 4)), "lfp", "pupil", dt=0.1) as found:
        assert found.times[[0, -1]] == pytest.approx([1.05, 19.95])
        np.testing.assert_allclose(found.z, ramp(found.times))
        np.testing.assert_allclose(found.y, 2 * ramp(found.times - 0.0005))


@pytest.mark.parametrize("step", [0.01, 0.25])
def test_a_gap_is_left_as_nan(nwb, step):
    times = np.arange(0, 30, step)
    times = times[(times < 10) | (times > 14.999)]
    found = psidx.read(nwb(series("hand", times)), "units", "hand", dt=0.1)
    lost, last = np.isnan(found.z), 10 - step
    np.testing.assert_array_equal(lost, (found.times > last + 1e-6) & (found.times < 15))
    np.testing.assert_allclose(found.z[~lost], ramp(found.times[~lost]), atol=0.02)


@pytest.mark.parametrize(("unit", "turn"), [("radians", 2 * np.pi), ("degrees", 360.0)])
def test_an_angle_is_averaged_on_the_circle(nwb, unit, turn):
    path = nwb(series("head", CAMERA, CAMERA * turn / 1.03 % turn, unit))
    found = psidx.read(path, "units", "cos(head),sin(head)", dt=0.05)
    phases = np.exp(2j * np.pi * CAMERA / 1.03).reshape(600, 5).mean(axis=1)
    np.testing.assert_allclose(found.z, np.column_stack([phases.real, phases.imag]), atol=1e-12)
    angle = np.asarray(psidx.read(path, "units", "head", dt=0.05).z)
    np.testing.assert_allclose(np.exp(2j * np.pi * angle / turn), phases / abs(phases), atol=1e-9)


def test_trials_are_cut_by_an_interval_table(nwb):
    path = nwb(series("hand", CAMERA), trials=[(0.0, 1.0), (3.0, 5.02), (10.5, 12.0), (31.0, 35.0)])
    with pytest.warns(psidx.PSIDWarning, match=r"1 of 4 trials are left out \(0\)"):
        found = psidx.read(path, "units", "hand", dt=0.1, trials="trials")
    for trial, (start, bins) in zip(found.y, [(3, 20), (10.5, 15), (31, 10)], strict=True):
        np.testing.assert_array_equal(trial, histogram(start + 0.1 * np.arange(bins + 1)))
    with warnings_allowed(), psidx.read(path, "hand", trials="trials") as unbinned:
        np.testing.assert_allclose(unbinned.y[1], ramp(CAMERA[850:1000]))


def test_what_was_not_observed_is_nan(nwb):
    observed = [[[0.0, 40.0]], [[0.0, 10.0], [20.0, 40.0]], [[0.0, 40.0]], [[0.0, 40.0]]]
    path = nwb(series("hand", CAMERA), observed=observed, invalid=[(25.5, 26.5)])
    found = psidx.read(path, "units", "hand", dt=1)
    expected = histogram(np.arange(2, 33)).astype(float)
    expected[8:18, 1] = expected[23:25] = np.nan
    np.testing.assert_array_equal(found.y, expected)
    assert np.flatnonzero(np.isnan(found.z)).tolist() == [23, 24]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"z": "hand"}, "spike times; give the width of their bins"),
        ({"z": "hand", "dt": 50}, "no whole bin of 50 s.*z from 2 to 31.99"),
        ({"z": "hand", "dt": 1e-9}, "the limit is"),
        ({"z": "hand", "dt": -1}, "positive"),
        ({"z": "late", "dt": 0.1}, "no whole bin.*z from 902"),
        ({"z": "shuffled", "dt": 0.1}, "run backward at row"),
        (
            {"z": "hand", "dt": 0.1, "trials": "reaches"},
            "no interval table 'reaches'; it has: /intervals/trials",
        ),
        ({"y": "spike_times"}, "end to end; ask for 'units', with --dt"),
        ({"dt": 0.1, "trial_lengths": 100}, "cut them by an interval table"),
        ({"y": "units[4]", "dt": 0.1}, r"no \[4\]; it has 7, 3, 11, 20"),
    ],
)
def test_refusals(nwb, keywords, cause):
    with warnings_allowed():
        acquired = (
            series("hand", CAMERA),
            series("late", CAMERA + 900),
            series("shuffled", RNG.uniform(0, 40, 99)),
        )
        path = nwb(*acquired, trials=[(3.0, 5.0)])
        with pytest.raises(ValueError, match=cause):
            psidx.read(path, **{"y": "units"} | keywords)


def test_a_model_finds_its_units_and_its_bins_again(nwb, tmp_path):
    path, model, out = (
        nwb(series("y", CAMERA, RNG.normal(size=3000))),
        tmp_path / "m.psidx",
        tmp_path / "o.npy",
    )
    assert main(f"fit {path} --y units[20,7] --z acquisition/y --dt 0.05 --nx 2 -o {model}".split()) == 0
    assert main(f"decode {model} {path} --z acquisition/y -o {out}".split()) == 0
    counts = histogram(2 + 0.05 * np.arange(601), [TRAINS[3], TRAINS[0]])
    assert psidx.load(model).dt == 0.05
    np.testing.assert_allclose(np.load(out), psidx.load(model).filter(counts), atol=1e-10)


def test_estimates_of_bins_are_written_with_their_times(nwb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = nwb(series("hand", CAMERA, RNG.normal(size=3000)), trials=[(3.0, 13.0), (20.0, 30.0)])
    assert main(f"fit {path} --y units --z hand --dt 0.05 --nx 2 -o m.psidx".split()) == 0
    for suffix in ("csv", "npz", "h5", "mat"):
        assert main(f"decode m.psidx r.nwb --trials trials -o out.{suffix}".split()) == 0
    with h5py.File("out.h5") as file, np.load("out.npz") as arrays:
        cells, table = (
            scipy.io.loadmat("out.mat")["time"],
            np.genfromtxt("out.csv", delimiter=",", names=True),
        )
        for found in (file["time"], arrays["time"], np.vstack(cells[0])[:, 0], table["time"]):
            np.testing.assert_allclose(found, np.r_[3.025:13:0.05, 20.025:30:0.05])


@pytest.mark.skipif(not MOUSE.exists(), reason="the real recordings are not here")
def test_a_real_file_is_binned_as_pynapple_does_it():
    found = psidx.read(MOUSE, "units", "cos(ry)", dt=0.05)
    theirs = nap.load_file(str(MOUSE))
    span = nap.IntervalSet(found.times[0] - 0.025, found.times[-1] + 0.025)
    counts = theirs["units"].count(0.05, span)
    np.testing.assert_allclose(found.times, counts.t)
    np.testing.assert_array_equal(found.y, counts.values)
    np.testing.assert_allclose(found.z, np.cos(theirs["ry"]).bin_average(0.05, span).values, atol=1e-9)
    theirs.close()


@pytest.mark.skipif(not MOUSE.exists(), reason="the real recordings are not here")
def test_the_shell_tunes_on_a_real_file(tmp_path, capsys):
    assert main(f"tune {MOUSE} --y units --z ry --dt 0.05 -o {tmp_path / 'm.psidx'}".split()) == 0
    assert (psidx.load(tmp_path / "m.psidx").report.cv_r2["smooth"] > 0.8).all()
    assert main(f"decode {tmp_path / 'm.psidx'} {MOUSE} --z ry".split()) == 0
    assert float(capsys.readouterr().out.rpartition("R2 of ")[2].split()[-1]) > 0.9


@pytest.mark.parametrize("case", ["invalid times", "z at two rates", "trials", "y at two rates"])
def test_estimates_are_on_the_files_rows_or_have_times(nwb, tmp_path, case):
    y, z = psidx.StochasticModel.random(2, 2, 2, rng=1).simulate(len(CAMERA), 2)
    model, kept, out = psidx.fit(y, z, nx=2), np.r_[:500, 505 : len(y)], str(tmp_path / "out.npz")
    model.save(tmp_path / "m.psidx")
    path = nwb(
        series("lfp", CAMERA[kept], y[kept]),
        series("emg", CAMERA[100::2], y[100::2, 1]),
        series("p", CAMERA[100:], z[100:, 0]),
        series("q", CAMERA[::2], z[::2, 1]),
        invalid=[(11.998, 12.092)] * (case == "invalid times"),
        trials=[(9.999, 10.995), (19.999, 20.995)],
    )
    options = {
        "z at two rates": "lfp --z p,q",
        "trials": "lfp --trials trials",
        "y at two rates": "lfp[0],emg",
    }
    line = [
        "decode",
        str(tmp_path / "m.psidx"),
        str(path),
        "-o",
        out,
        "--y",
        *options.get(case, "lfp").split(),
    ]
    assert main(line) == 0
    with np.load(out) as found:
        if case in ("trials", "y at two rates"):
            rows = np.r_[800:900, 1800:1900] if case == "trials" else np.arange(100, 2999)
            np.testing.assert_allclose(found["time"][: len(rows)], CAMERA[rows])
            assert len(found["time"]) == len(found["estimate"])
        else:
            y[500:505] = np.nan
            y[1000 : 1010 if case == "invalid times" else 0] = np.nan
            np.testing.assert_allclose(found["estimate"], model.filter(y)[kept], atol=1e-8)


def test_several_choices_of_units_are_joined(nwb):
    found = psidx.read(nwb(), "units[id>7],units[id<11],units[20]", dt=0.05)
    assert found.y.channel_names == ["units[11]", "units[20]", "units[7]", "units[3]"]
