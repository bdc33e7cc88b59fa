"""psidx.read gives the stored numbers, with their names, times and missing values, in every format."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr

import psidx
from psidx._cli import main
from support import assert_rounding_apart, warnings_allowed

Y, Z = psidx.StochasticModel.random(2, 4, 2, rng=1).simulate(1200, 2)
equal = np.testing.assert_array_equal


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def to_hdf5(path, arrays, **keywords):
    with h5py.File(path, "w", **keywords) as file:
        file.update(arrays)


def to_zarr(path, arrays):
    group = zarr.open_group(path, mode="w")
    for name, values in arrays.items():
        group[name] = values


def to_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(values.T)).attrs["MATLAB_class"] = b"double"


FORMATS = {
    "r.npz": lambda path, arrays: np.savez(path, **arrays),
    "r.mat": scipy.io.savemat,
    "r73.mat": to_matlab_73,
    "r.h5": to_hdf5,
    "user-block.h5": lambda path, arrays: to_hdf5(path, arrays, userblock_size=2048),
    "r.zarr": to_zarr,
}
VECTORS = FORMATS | {"r.csv": lambda path, arrays: pd.DataFrame(arrays).to_csv(path, index=False)}


def add_series(file, name, data, start=0.0, times=None):
    group = file.create_group(f"acquisition/{name}")
    group.attrs["neurodata_type"], group["data"] = "TimeSeries", data
    if times is None:
        group.create_dataset("starting_time", data=start).attrs["rate"] = 50.0
    else:
        group["timestamps"] = times
    return group


@pytest.mark.parametrize("path", FORMATS)
def test_columns_of_a_matrix(path):
    FORMATS[path](path, {"y": Y, "z": Z})
    with psidx.read(path, "y[3,0:2]", u="y[-2]") as found:
        equal(found.y, Y[:, [3, 0, 1]])
        equal(found.z, Z)
        equal(found.u, Y[:, [2]])
        assert found.y.channel_names == ["y[3]", "y[0]", "y[1]"]
        equal(found.y[100:300][50:], Y[150:300, [3, 0, 1]])


@pytest.mark.parametrize("path", VECTORS)
@pytest.mark.parametrize(("dtype", "marker"), [("i2", -9999), ("f4", -9999.9), ("f8", 1e20)])
def test_a_given_marker(path, dtype, marker):
    stored = (100 * Y[:, 0]).astype(dtype)
    stored[5:8] = marker
    VECTORS[path](path, {"y": stored, "other": Y[:, 1]})
    with psidx.read(path, missing=marker) as found:
        assert np.flatnonzero(np.isnan(found.y)).tolist() == [5, 6, 7]


@pytest.mark.parametrize("how", ["_FillValue", "missing_value", "fillvalue", "xarray"])
def test_a_declared_marker_comes_before_the_units(how):
    stored, path = np.int16(100 * Y), "r.zarr" if how == "xarray" else "r.h5"
    stored[5, 1] = -9999
    expected = np.where(stored == -9999, np.nan, stored / 100)
    if how == "xarray":
        packed = {"y": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}}
        xr.Dataset({"y": (("channel", "time"), expected.T)}).to_zarr(
            path, encoding=packed, consolidated=False
        )
    else:
        with h5py.File(path, "w") as file:
            data = file.create_dataset("y", data=stored, fillvalue=-9999 if how == "fillvalue" else None)
            data.attrs.update({"scale_factor": 0.01} | ({} if how == "fillvalue" else {how: -9999}))
    with psidx.read(path) as found:
        np.testing.assert_allclose(found.y, expected)


def test_a_dataset_in_python_keeps_its_marker_and_tells_of_its_units():
    model, holed = psidx.fit(Y, Z, 2), np.where(2 * Y.std() < Y, np.nan, Y)
    with h5py.File("r.nwb", "w") as file:
        data = add_series(file, "lfp", np.nan_to_num(holed, nan=-1e9))["data"]
        data.attrs["_FillValue"] = -1e9
        assert_rounding_apart(model.filter(data), model.filter(holed))
        data.attrs["conversion"] = 1e-6
        with pytest.warns(psidx.PSIDWarning, match="psidx.read"):
            model.filter(data)


@pytest.mark.parametrize("path", VECTORS)
def test_a_model_finds_its_channels_in_any_order(path):
    named = {f"n{k}": Y[:, k] for k in range(4)}
    model = psidx.fit(pd.DataFrame(named).iloc[:, [2, 0, 3, 1]], Z, 2)
    VECTORS[path](path, named)
    for request in (None, "n*"):
        with psidx.read(path, request, model=model) as found:
            equal(found.y, Y[:, [2, 0, 3, 1]])


@pytest.mark.parametrize("path", VECTORS)
def test_z_among_the_channels_of_y(path):
    VECTORS[path](path, {"a": Y[:, 0], "v": Z[:, 0]})
    with pytest.warns(psidx.PSIDWarning, match="in common: v"):
        psidx.read(path, "*", "v").close()


@pytest.mark.parametrize("path", VECTORS)
def test_times_beside_the_signals(path):
    times = np.arange(1200) / 50
    VECTORS[path](path, {"time": times, "y": Y[:, 0]})
    with psidx.read(path) as found:
        assert found.dt == 0.02
    times[700:] += 1
    VECTORS[path](path, {"time": times, "y": Y[:, 0]})
    for dt in None, 0.02:
        with (
            pytest.warns(psidx.PSIDWarning, match=r"row 700: lost rows .* \(50\)"),
            psidx.read(path, dt=dt) as found,
        ):
            np.testing.assert_allclose(np.ravel(found.y), np.insert(Y[:, 0], 700, [np.nan] * 50))
    psidx.read(path, time="").close()


def test_rounded_times_at_the_rate_of_dt_keep_their_samples():
    np.savez("r.npz", y=Y, time=np.round(np.arange(1200) / 30, 2))
    equal(psidx.read("r.npz", dt=1 / 30).y, Y)


def test_each_series_of_a_signal_is_paired_by_its_times():
    with h5py.File("r.nwb", "w") as file:
        add_series(file, "lfp", Y)
        add_series(file, "hand_x", Z[:, 0], times=np.arange(1200) / 50)
        add_series(file, "hand_y", Z[:, 1], times=np.arange(1200) / 50 + 4)
    for dt in None, 0.02:
        with warnings_allowed(), psidx.read("r.nwb", "lfp", "*hand*", dt=dt) as found:
            np.testing.assert_allclose(found.z, np.column_stack([Z[200:, 0], Z[:1000, 1]]))
            np.testing.assert_allclose(found.y, Y[200:])


@pytest.mark.parametrize("times", [None, np.arange(1200) / 50])
def test_a_transposed_series_is_named(times):
    with h5py.File("r.nwb", "w") as file:
        add_series(file, "lfp", Y.T, times=times)
    with pytest.raises(ValueError, match=r"transposed.*--y-axes cs"):
        psidx.read("r.nwb", "lfp")
    with psidx.read("r.nwb", "lfp", axes="cs") as found:
        equal(found.y, Y)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_table_with_channels_in_rows(labelled, capsys):
    pd.DataFrame(Y.T, list("abcd")).to_csv("r.csv", header=False, index=labelled)
    assert main(["fit", "r.csv", "--no-z", "--nx", "2", "-o", "m.psidx", *["--y", "a,b"] * labelled]) == 1
    assert "channels are in rows" in capsys.readouterr().err
    equal(psidx.read("r.csv", "*", axes="cs").y, Y)


@pytest.mark.parametrize(
    "choice", [{"y": "y"}, {"y": "y[0:3],z"}, {"y": "turned", "y_axes": "cs"}, {"missing": 9}]
)
def test_each_stored_chunk_is_unpacked_as_often_as_in_python(monkeypatch, choice):
    long = np.tile(Y, (100, 1))
    with h5py.File("r.h5", "w") as file:
        for name, values in {"y": long, "z": long[:, :1], "turned": long.T}.items():
            file.create_dataset(name, data=values, chunks=(1, 120_000) if name == "turned" else (120_000, 1))
    model, reads, get = psidx.fit(Y, Z, 2), [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *key: reads.append(key[0].name) or get(*key))
    with psidx.read("r.h5", z=False, trial_lengths=500, **choice) as found:
        assert not reads
        model.filter(found.y)
    assert len(reads) == len(set(reads)) > 0


def test_an_output_may_not_be_what_an_input_draws_on():
    to_hdf5("raw.h5", {"y": Y})
    to_hdf5("linked.h5", {"y": h5py.ExternalLink("raw.h5", "y")})
    to_hdf5("twice.h5", {"y": h5py.ExternalLink("linked.h5", "y")})
    layout = h5py.VirtualLayout(Y.shape, "f8")
    layout[:] = h5py.VirtualSource("raw.h5", "y", Y.shape)
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
    to_zarr("r.zarr", {"y": Y})
    cases = [("raw.h5", name) for name in ("linked.h5", "twice.h5", "virtual.h5")]
    for output, used in [*cases, ("linked.h5", "twice.h5"), ("r.zarr/y/out.npy", "r.zarr")]:
        with pytest.raises(ValueError, match="would overwrite"):
            psidx.files.check_output(output, [used])


@pytest.mark.parametrize("suffix", ["npy", "npz", "csv", "mat", "h5"])
def test_a_full_disk_is_an_error_and_the_old_file_stays(suffix):
    resource = pytest.importorskip("resource")
    np.savez("r.npz", y=Y)
    psidx.fit(Y, Z, 2).save("m.psidx")
    (old := Path(f"out.{suffix}")).write_bytes(b"old")
    run = subprocess.run(
        [sys.executable, "-B", "-m", "psidx", "decode", "m.psidx", "r.npz", "-o", old],
        preexec_fn=lambda: resource.setrlimit(
            resource.RLIMIT_FSIZE, (Z.nbytes + 130 - 9 * (suffix == "npy"),) * 2
        ),
        capture_output=True,
        check=False,
    )
    assert (run.returncode, old.read_bytes(), len(list(Path().iterdir()))) == (1, b"old", 3), run.stderr


def test_a_model_is_not_quietly_saved_under_another_formats_name(capsys):
    model = psidx.fit(Y, Z, 2)
    np.savez("r.npz", y=Y, z=Z)
    scipy.io.savemat("data.mat", {"y": Y})
    for saved in (model, model.online()):
        with pytest.warns(psidx.PSIDWarning, match="no reader of .mat"):
            saved.save("m.mat")
        with pytest.raises(ValueError, match="over other data"):
            saved.save("data.mat")
    with warnings_allowed():
        assert main(["fit", "r.npz", "--nx", "2", "-o", "data.mat"]) == 1
    assert "over other data" in capsys.readouterr().err
    equal(scipy.io.loadmat("data.mat")["y"], Y)


def test_samples_serve_as_an_array_and_z_is_not_sought_in_groups():
    to_hdf5("r.h5", {"y": Y, "electrodes/z": np.arange(4.0)})
    with psidx.read("r.h5") as found:
        assert found.z is None
        equal(np.sqrt(abs(found.y) + 1), np.sqrt(abs(Y) + 1))
        equal(found.y.mean(axis=0), Y.mean(axis=0))
        equal(found.y[::-2, [2, 0]], Y[::-2, [2, 0]])


def test_what_is_named_as_times_or_trials_is_no_channel():
    table = pd.DataFrame(Y).add_prefix("n").assign(stamp=np.arange(1200) / 50, run=np.arange(1200) // 600)
    table.to_csv("y.csv", index=False)
    table.to_csv("bare.csv", index=False, header=False)
    pd.DataFrame({"time": table.stamp, "z": Z[:, 0]})[100:].to_csv("z.csv", index=False)
    equal(np.vstack(psidx.read("y.csv", "*", time="stamp", trials="run").y), Y)
    equal(np.vstack(psidx.read("bare.csv", time="5", trials="6").y), Y)
    found = psidx.read("y.csv", "n*", time="stamp", z_file="z.csv")
    np.testing.assert_allclose(np.c_[found.y, found.z], np.c_[Y, Z[:, 0]][100:])
    with pytest.raises(ValueError, match="no column 'clock'"):
        psidx.read("y.csv", "n*", time="clock", z_file="z.csv")


@pytest.mark.parametrize("names", [("*", "cos(b),sin(b)"), ("a", "b", "[bc]")])
def test_z_among_the_other_signals_is_told_of(names):
    np.savez("r.npz", a=Y, b=Z[:, 0], c=Z[:, 1])
    with pytest.warns(psidx.PSIDWarning, match="have columns in common: b$"):
        psidx.read("r.npz", *names)


@pytest.mark.parametrize("origin", [np.datetime64("2026-01-01"), np.timedelta64(0, "s")])
def test_dates_and_durations_in_an_array(origin):
    time = origin + np.arange(1200) * np.timedelta64(20, "ms")
    np.savez("r.npz", y=Y, time=time, go=time[[100, 700]])
    assert psidx.read("r.npz").dt == 0.02
    equal(psidx.read("r.npz", trials="go", window=(-0.01, 0.99)).y, [Y[100:150], Y[700:750]])


def test_events_in_milliseconds():
    np.savez("r.npz", y=Y, time_ms=20 * np.arange(1200), go_ms=[2000, 14000])
    equal(psidx.read("r.npz", trials="go_ms", window=(0, 1)).y, [Y[100:150], Y[700:750]])


def test_labels_of_text_one_length_and_a_temperature():
    np.savez("r.npz", y=Y, T=20 + Z[:, 0], side=np.repeat(["left", "right"], 600), trial_lengths=400)
    equal(psidx.read("r.npz", trials="side").y, np.split(Y, 2))
    equal(psidx.read("r.npz", z="T").y, np.split(Y, 3))


def test_a_number_called_z_is_not_a_signal():
    to_hdf5("r.h5", {"y": Y, "z": 3.0})
    with psidx.read("r.h5") as found:
        assert found.z is None
