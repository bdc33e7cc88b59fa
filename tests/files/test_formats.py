"""Each format is read by its own rules."""

import gzip
import json
import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import psidx
from psidx._cli import main
from support import warnings_allowed

Y, Z = psidx.StochasticModel.random(2, 4, 2, rng=1).simulate(1000, 2)
T = np.arange(1000) / 50
TRAINS = [np.sort(np.random.default_rng(k).uniform(0, 20, 300 + 50 * k)) for k in range(3)]
COUNTS = np.column_stack([np.histogram(train, np.arange(201) / 10)[0] for train in TRAINS])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*arguments, **keywords):
    """y, z and dt, in memory."""
    with psidx.read(*arguments, **keywords) as found:
        return np.array(found.y), np.array(found.z), found.dt


def series(file, name, data, times=T, **attributes):
    file[f"{name}/data"], file[f"{name}/timestamps"] = data, times
    file[name].attrs["neurodata_type"] = "TimeSeries"
    file[f"{name}/data"].attrs.update(attributes)


def units(file, scale=1):
    file["units/spike_times"] = scale * np.concatenate(TRAINS)
    file["units/spike_times_index"] = np.cumsum(list(map(len, TRAINS)))
    file["units/id"], file["units/quality"], file["units/snr"] = (
        [5, 6, 7],
        ["good", "mua", "good"],
        [1.5, 3, 4],
    )


@pytest.mark.parametrize("dt", [None, 0.1])
def test_steps_hold_and_events_add_up(dt):
    with h5py.File("a.nwb", "w") as file:
        series(file, "lfp", Y)
        series(file, "light", [1.0, 4, 2], [0, 0.999, 12.999], continuity="step")
        series(file, "licks", [1.0, 2, 1], [3.001, 3.002, 9.001], continuity="instantaneous")
    z, rate = read("a.nwb", "lfp", "light,licks", dt=dt)[1], 10 if dt else 50
    assert_array_equal(z[:, 0], np.repeat([1, 4, 2], [rate, 12 * rate, 7 * rate]))
    assert_array_equal(z[:, 1], np.bincount([3 * rate, 9 * rate], [3, 1], 20 * rate))


def test_invalid_times_are_missing_without_bins_too():
    with h5py.File("a.nwb", "w") as file:
        series(file, "lfp", Y)
        file["intervals/invalid_times/start_time"], file["intervals/invalid_times/stop_time"] = [1.99], [2.99]
    assert_array_equal(read("a.nwb", "lfp")[0], np.where((np.arange(1000) // 50 == 2)[:, None], np.nan, Y))


def test_files_count_from_their_own_reference_times():
    for path, data, start in ("y.nwb", Y, "10:00:00+00:00"), ("z.nwb", Z, "11:00:02+01:00"):
        with h5py.File(path, "w") as file:
            series(file, "signal", data)
            file["timestamps_reference_time"] = f"2024-03-01T{start}"
    with warnings_allowed():
        y, z, _ = read("y.nwb", "signal", "signal", z_file="z.nwb")
    assert_array_equal(np.hstack([y, z]), np.hstack([Y[100:], Z[:-100]]))


def test_units_and_trials_are_chosen_by_their_columns_and_cut_around_events():
    with h5py.File("a.nwb", "w") as file:
        units(file), series(file, "hand", Z)
        table = {
            "start_time": [1.0, 5, 9, 19],
            "stop_time": [3.0, 8, 12, 20],
            "go_time": [2, np.nan, 10.5, 19.8],
        }
        file.create_group("intervals/trials").update(table | {"hit": [True, True, False, True]})
    options = {"z": "hand", "dt": 0.1}
    assert_array_equal(read("a.nwb", "units[quality=good]", **options)[0], COUNTS[:, [0, 2]])
    assert psidx.read("a.nwb", "units[quality != mua, snr>2]", **options).y.channel_names == ["units[7]"]
    assert list(map(len, psidx.read("a.nwb", "units", trials="trials[hit=true]", **options).y)) == [
        20,
        30,
        10,
    ]
    with pytest.warns(psidx.PSIDWarning, match="1 of 3 trials"):  # the last runs past the end
        found = read("a.nwb", "units", trials="go_time", window=(-0.5, 1), **options)[0]
    assert_array_equal(found, [COUNTS[15:30], COUNTS[100:115]])
    assert_array_equal(read("a.nwb", "hand", trials="go_time[hit=0]", window=(-0.5, 1))[0], [Z[500:575]])
    command = (
        "fit a.nwb --y units --z hand --dt 0.1 --trials go_time --window=-2,8 --nx 2 --horizon 3 -o m.psidx"
    )
    assert main(command.split()) == 0 and psidx.load("m.psidx").report.samples == 200
    for request, cause in (
        ("units[depth>1]", "they are: id, quality, snr"),
        ("units[quality=ok]", "good, mua"),
    ):
        with pytest.raises(ValueError, match=cause):
            psidx.read("a.nwb", request, **options)


def test_spike_times_in_another_unit_are_refused():
    with h5py.File("a.nwb", "w") as file:
        units(file, 1000), series(file, "hand", Z)
    with pytest.raises(ValueError, match="are they in seconds"):
        psidx.read("a.nwb", "units", "hand", dt=0.1)


def test_nwb_in_zarr_with_links_and_arrays_that_zarr_cannot_open():
    root = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    series(root, "lfp", Y)
    link = {"name": "timestamps", "path": "/lfp/timestamps", "source": "."}
    root.create_group("hand").attrs.update(neurodata_type="TimeSeries", zarr_link=[link])
    root["hand/data"] = Z
    Path("a.zarr/notes").mkdir()
    text = json.loads(Path("a.zarr/lfp/data/.zarray").read_text()) | {
        "dtype": "|O",
        "filters": [{"id": "json2"}],
    }
    Path("a.zarr/notes/.zarray").write_text(json.dumps(text))
    assert_allclose(read("a.zarr", "lfp", "hand", dt=0.1)[1], Z.reshape(200, 5, 2).mean(axis=1))


def netcdf(path, y, dimensions, units="s", **keywords):
    """As the netCDF-4 library lays it out: each dimension is an HDF5 dimension scale."""
    with h5py.File(path, "w") as file:
        file.create_dataset("y", data=y, fillvalue=keywords.pop("fill", None)).attrs.update(keywords)
        for axis, name in enumerate(dimensions):
            file[name] = np.arange(y.shape[axis], dtype="i2")
            file[name].make_scale(name)
            file["y"].dims[axis].attach_scale(file[name])
        file["time"].attrs.update(scale_factor=0.02, units=units)
        file["a type"] = np.dtype("f8")
    return path


def test_netcdf_names_its_dimensions_and_packs_its_times():
    y, _, dt = read(netcdf("a.nc", Y[:4].T, ["channel", "time"]))
    assert_array_equal(y, Y[:4])
    assert dt == pytest.approx(0.02)
    for path, second in ("a.nc", 0), ("b.nc", 2):
        netcdf(path, Y, ["time", "channel"], f"seconds since 2024-03-01 10:00:0{second}")
    with warnings_allowed():
        y, z, _ = read("a.nc", "y", "y", z_file="b.nc")
    assert_array_equal(np.hstack([y, z]), np.hstack([Y[100:], Y[:-100]]))


BYTES = np.arange(256, dtype="u1").reshape(128, 2)[::-1]


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (Y, {"valid_range": [-1.0, 2.0]}, np.where((Y < -1) | (Y > 2), np.nan, Y)),
        (Y, {"valid_min": 0.0, "scale_factor": 2.0}, np.where(Y < 0, np.nan, 2 * Y)),
        (
            BYTES.view("i1"),
            {"_Unsigned": "true", "_FillValue": np.int8(-1)},
            np.where(BYTES == 255, np.nan, BYTES),
        ),
        (BYTES, {"fill": 255}, BYTES),
    ],
)
def test_netcdf_says_which_values_are_valid(stored, attributes, expected):
    assert_array_equal(read(netcdf("a.nc", stored, ["time", "channel"], **attributes))[0], expected)


def cells(arrays):
    return np.fromiter(arrays, object)


def test_matlab_structs_have_their_times_nearby():
    scipy.io.savemat(
        "a.mat",
        {
            "EEG": {"data": Y.T, "times": 1000 * T, "srate": 50.0},
            "out": {"time": T, "signals": {"values": Y}},
            "trip": {"trial": cells(np.split(Y.T, 4, axis=1)), "time": cells([T[:250]] * 4)},
        },
    )
    for name in "EEG.data", "out.signals.values", "trip.trial":
        assert_allclose(read("a.mat", name, dt=0.1)[0].reshape(-1, 4), Y.reshape(200, 5, 4).mean(axis=1))


@pytest.mark.parametrize("rate", ["50 Hz", []])
def test_times_are_kept_beside_a_rate_that_is_no_number(rate):
    np.savez("a.npz", y=Y, time=T, fs=rate)
    assert_allclose(read("a.npz", "y", dt=0.1)[0], Y.reshape(200, 5, 4).mean(axis=1))


def test_a_matlab_cell_of_spike_times_is_counted():
    scipy.io.savemat("a.mat", {"spikes": cells([*TRAINS, np.empty(0)]), "hand": Z, "t": T})
    assert_array_equal(read("a.mat", "spikes", "hand", dt=0.1)[0], np.c_[COUNTS, np.zeros(200)])


def test_a_mat_file_that_crashes_scipy_is_refused():
    scipy.io.savemat("a.mat", {"y": Y})
    tag, broken = (struct.pack("<II", kind, Y.nbytes) for kind in (9, 8))
    Path("a.mat").write_bytes(Path("a.mat").read_bytes().replace(tag, broken))
    with pytest.raises(ValueError, match=r"a\.mat.*damaged"):
        psidx.read("a.mat")


@pytest.mark.parametrize(("dtype", "scale"), [("i2", 100), ("i2", 3), ("f4", 1), ("f8", 1), ("u2", 0)])
def test_a_raw_binary_file_is_refused_unread(dtype, scale):
    Path("a.dat").write_bytes((scale * Y).astype(dtype).tobytes() * 300)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"numpy\.memmap\('a\.dat'"):
        psidx.read("a.dat")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("a.dat").stat().st_size


def test_a_gzipped_table():
    Path("a.tsv.gz").write_bytes(
        gzip.compress(pd.DataFrame(Y).to_csv(sep="\t", header=False, index=False).encode())
    )
    assert_array_equal(read("a.tsv.gz")[0], Y)


DATES = pd.date_range("2026-03-01 23:50", periods=1000, freq="min")
TIMES = {
    "milliseconds by name": ("Time Stamp (ms)", 20 * np.arange(1000), 0.02),
    "nanoseconds since 1970": ("%time", 17 * 10**17 + 20_000_000 * np.arange(1000), 0.02),
    "milliseconds since 1970": ("timestamp", 1.7e12 + 1000 * T + 0.5, 0.02),
    "ticks since a start": ("timestamp", 17 * 10**11 + 20_000_000 * np.arange(1000), None),
    "whole numbers": ("time", 20 * np.arange(1000), None),
    "a spreadsheet's days": ("datetime", 46_000 + np.arange(1000) / 1440, 60),
    "iso": ("time", DATES.strftime("%Y-%m-%dT%H:%M:%SZ"), 60),
    "offsets": ("time", DATES.tz_localize("UTC").tz_convert("Asia/Tokyo").astype(str), 60),
    "the day first": ("Date", DATES.strftime("%d/%m/%Y %H:%M"), 60),
    "the month first": ("Date", DATES.strftime("%m/%d/%Y %I:%M %p"), 60),
    "the month by name": ("time", DATES.strftime("%d-%b-%Y %H:%M:%S"), 60),
    "times of day": ("time", [f"10:00:{t:06.3f}" for t in T], 0.02),
}


@pytest.mark.parametrize(("name", "times", "dt"), TIMES.values(), ids=TIMES)
def test_the_unit_of_a_column_of_times(name, times, dt):
    pd.DataFrame({name: times, "a": Y[:, 0]}).to_csv("a.csv", index=False)
    y, _, found = read("a.csv", "a")
    assert_array_equal(y, Y[:, :1])
    assert found == (dt and pytest.approx(dt, rel=1e-6))


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([*T[:5], "oops", *T[6:]], "line 7, column 'time'"),
        ([*DATES[:-1].astype(str), "oops"], "column 'time'.*not all its cells are times"),
        (46_000 + np.arange(1000) / 1440, "seconds, or dates as a spreadsheet"),
    ],
    ids=range(3),
)
def test_times_that_cannot_be_read_are_not_passed_over(times, cause):
    pd.DataFrame({"time": times, "a": Y[:, 0]}).to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match=cause):
        psidx.read("a.csv", "a")
    assert_array_equal(read("a.csv", "a", time="")[0], Y[:, :1])


def test_a_pattern_leaves_out_the_clock_but_not_a_temperature():
    pd.DataFrame({"time": T, "T": Y[:, 0], "P": Y[:, 1]}).to_csv("a.csv", index=False)
    y, _, dt = read("a.csv", "*")
    assert_array_equal(y, Y[:, :2])
    assert dt == read("a.csv", "P")[2] == 0.02


ROWS = [f"{t},{a},{b}" for t, (a, b) in zip(T, Z, strict=True)]
HEADS = {
    "units": ["time,a,b", "(ms),(V),(V)"],
    "dashes for units": ["time,a,b", ",-,-"],
    "remarks with numbers": ["rig,1.5,rate,50.0,take,first", "gain,2,2", "offset,0,0", "", "time,a,b"],
    "remarks that give the step": ["axis,Time,Time", "step,0.020,0.020", "x,a,b"],
    "remarks after a percent sign": ["%Raw data, 2 channels", "% Rate = 50 Hz", "time,a,b"],
    "columns that no row reaches": ["time,a,b,comment,start"],
    "rows of names and codes": [",hand,hand", ",1B7C,2B7C", "time,a,b"],
}


@pytest.mark.parametrize("kind", HEADS)
def test_what_stands_above_the_samples(kind):
    Path("a.csv").write_text("\n".join(HEADS[kind] + ROWS))
    with warnings_allowed():
        y, _, dt = read("a.csv", "a,b")
    assert_array_equal(y, Z)
    assert dt == pytest.approx(2e-5 if kind == "units" else 0.02)


def test_rows_may_end_late_or_early_by_habit_but_not_where_cells_may_have_moved():
    def table(change):
        Path("a.csv").write_text(
            "\n".join(["time,a,b", *(r if k % 10 else change(r) for k, r in enumerate(ROWS, 1))])
        )
        return read("a.csv", "a,b")[0]

    assert_array_equal(table(lambda row: row + ",0.25,0.5"), Z)
    assert_array_equal(
        np.argwhere(np.isnan(table(lambda row: row.rpartition(",")[0]))), np.c_[9:1000:10, [1] * 100]
    )
    with pytest.raises(ValueError, match="line 11 has 4 cells"):
        table(lambda row: row.replace(",", ",1,234.5,", 1).rpartition(",")[0])


@pytest.mark.parametrize("first", ["3,O,5,1", "l,2,3,4", "3,2.5,4.O,l"])
def test_a_slip_in_the_first_row_does_not_make_it_a_header(first):
    np.savetxt("a.csv", np.c_[COUNTS, COUNTS[:, 0]], "%d", ",", header=first, comments="")
    with pytest.raises(ValueError, match=r"line 1\b"):
        psidx.read("a.csv", "1,3")


def test_a_unit_may_be_an_array_of_one_string():
    with h5py.File("a.h5", "w") as file:
        file["y"], file["time"] = Y, np.arange(1000) * 20
        file["time"].attrs["units"] = np.array([b"ms"])
    with psidx.read("a.h5", "y") as recording:
        assert recording.dt == 0.02
