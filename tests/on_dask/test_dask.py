"""Dask arrays give the in-memory results."""

import os
import weakref
from functools import partial

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import psidx
from psidx._dask import passes
from support import assert_close, assert_rounding_apart, run_python

pytestmark = pytest.mark.filterwarnings("ignore:scattered missing:psidx.PSIDWarning")

ORDERS = {"nx": 3, "horizon": 4}
N = 4000
UNEVEN = (1, 2, 0, 997, 3, 1, 1, 1500, 5, 1490)


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch, chunk_rows):
    chunk_rows(150)
    monkeypatch.setattr(passes, "LEAST_BYTES", 1)
    monkeypatch.setattr(passes, "SHARES", 7)
    monkeypatch.setattr(passes, "BATCH_BYTES", 20_000)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    y, z = psidx.StochasticModel.random(3, 5, 2, rng=rng).simulate(N, rng)
    y.flags.writeable = z.flags.writeable = False
    return y, z, psidx.fit(y, z, **ORDERS)


@pytest.fixture(scope="module")
def gappy(data):
    y, z, _ = data
    rng = np.random.default_rng(1)
    u = rng.standard_normal((N, 2))
    y, z = y + np.roll(u, 1, axis=0) @ rng.standard_normal((2, 5)), z.copy()
    y[rng.random(y.shape) < 0.03], y[900:1400], z[2000:2030] = np.nan, np.nan, np.nan
    with pytest.warns(psidx.PSIDWarning, match="scattered missing"):
        return y, z, u, psidx.fit(y, z, u=u, **ORDERS)


@pytest.mark.parametrize(
    ("chunks", "options"),
    [
        (-1, {}),
        ((UNEVEN, (2, 0, 3)), {}),
        ((7, 5), {"backward": "signal"}),
        ((900, 1), {"factorization": "qr", "filter_horizon": 2}),
    ],
)
def test_a_fit_does_not_depend_on_the_chunks(data, chunks, options):
    y, z, _ = data
    model = psidx.fit(da.from_array(y, chunks), da.from_array(z, 1100), **ORDERS, **options)
    assert_rounding_apart(model.smooth(y), psidx.fit(y, z, **ORDERS, **options).smooth(y))


@pytest.mark.slow
def test_tune_and_cross_validate_give_the_results_in_memory(data, chunk_rows):
    y, z, _ = data
    chunk_rows(0)
    y, z = y[:900, :3], np.tanh(z[:900])
    lazy = da.from_array(y, 400), da.from_array(z, 250)
    assert_close(
        psidx.tune(*lazy, nonlinear=True).smooth(y), psidx.tune(y, z, nonlinear=True).smooth(y), 1e-6
    )
    found, expected = (psidx.cross_validate(*signals, folds=3, **ORDERS) for signals in (lazy, (y, z)))
    for name, estimates in expected.estimates.items():
        assert_rounding_apart(found.estimates[name], estimates)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("predict", {"steps": 4}),
        ("filter", {"x0": [1.0, 2.0, 3.0]}),
        ("smooth", {}),
        ("smooth", {"method": "forward_backward"}),
        ("states", {}),
        ("predict_y", {}),
    ],
)
def test_decoders_with_inputs_and_gaps(gappy, name, options):
    y, _, u, model = gappy
    decode = partial(getattr(model, name), **options)
    lazy = decode(da.from_array(y, (UNEVEN, (2, 3))), u=da.from_array(u, 333))
    assert isinstance(lazy, da.Array) and lazy.chunks[0] == UNEVEN
    expected = decode(y, u=u)
    assert_rounding_apart(lazy, expected)
    assert_rounding_apart(lazy[2990:3010], expected[2990:3010])


def test_masked_blocks_beside_numpy_arrays(gappy):
    y, z, u, expected = gappy
    masked = da.ma.masked_array(da.from_array(np.nan_to_num(y, nan=1e9), (700, 3)), np.isnan(y))
    model = psidx.fit(masked, np.ma.masked_invalid(z), u=u, **ORDERS)
    assert_rounding_apart(model.smooth(masked, u=u), expected.smooth(y, u=u))


def test_a_numpy_y_beside_dask_arrays(gappy):
    y, z, u, expected = gappy
    model = psidx.fit(y, da.from_array(z, 700), u=da.from_array(u, 900), **ORDERS)
    found = model.filter(y, u=da.from_array(u, 900))
    assert isinstance(found, np.ndarray)
    assert_rounding_apart(found, expected.filter(y, u=u))


@pytest.mark.parametrize(("trials", "chunks"), [(4, (3, 450, 2)), (80, (7, 50, 5)), (80, (80, 11, 5))])
def test_three_dimensions(data, trials, chunks):
    y, z = data[0].reshape(trials, -1, 5), data[1].reshape(trials, -1, 2)
    lazy = da.from_array(y, chunks)
    model = psidx.fit(lazy, zarr.array(z), **ORDERS)
    expected = psidx.fit(y, z, **ORDERS).smooth(y)
    assert_rounding_apart(model.smooth(lazy), expected)
    assert_rounding_apart(model.smooth(lazy, out=zarr.zeros(z.shape, chunks=(3, 40, 2)))[...], expected)


@pytest.mark.filterwarnings("ignore:trials 0, 1:psidx.PSIDWarning")
def test_lists_with_short_empty_and_numpy_trials(data):
    ys, zs = (np.split(signal, [3, 3, 100, 2500]) for signal in (data[0], data[1][:, 0]))
    lazy = tuple(trial if k == 2 else da.from_array(trial, 400) for k, trial in enumerate(ys))
    model = psidx.fit(lazy, [da.from_array(trial, 300) for trial in zs], **ORDERS)
    found, expected = model.smooth(lazy), psidx.fit(ys, zs, **ORDERS).smooth(ys)
    assert isinstance(found, tuple) and [a.shape for a in found] == [trial.shape for trial in zs]
    assert_rounding_apart(np.concatenate(dask.compute(*found)), np.concatenate(expected))


def sources(y):
    x = da.from_array(y, (600, 3))
    return [
        da.from_array(np.vstack([y[:9], y]), 600)[9:].rechunk((450, 2)),
        x - x.mean(0) + y.mean(0),
        da.concatenate([da.from_delayed(dask.delayed(np.copy)(p), p.shape, float) for p in np.split(y, 4)]),
        x.persist(),
        x.persist() * 1.0,
    ]


def test_any_graph_may_be_behind_y(data):
    y, _, model = data
    for source in sources(y):
        assert_rounding_apart(model.smooth(source), model.smooth(y))


def test_one_decoder_feeds_another(data):
    y, _, model = data
    assert_rounding_apart(
        model.filter(model.predict_y(da.from_array(y, 900))), model.filter(model.predict_y(y))
    )


def test_decoding_is_lazy_and_keeps_few_blocks(data, monkeypatch):
    y, _, model = data
    monkeypatch.setattr(passes, "SHARES", 27)
    made, alive = [], []

    def load(begin):
        block = y[begin : begin + 100].copy()
        made.append(weakref.ref(block))
        alive.append(sum(ref() is not None for ref in made))
        return block

    blocks = [da.from_delayed(dask.delayed(load)(k), (100, 5), float) for k in range(0, N, 100)]
    lazy = model.smooth(da.concatenate(blocks))
    assert not made
    assert_rounding_apart(lazy.compute(scheduler="sync"), model.smooth(y))
    assert max(alive) <= 10  # of 40


def test_tasks_fold_many_blocks_and_only_summaries_come_back(data, monkeypatch):
    y, z, _ = data
    merged, returned = [], []
    merge, compute = passes.merge, passes.compute
    monkeypatch.setattr(passes, "merge", lambda *parts: merged.append(len(parts)) or merge(*parts))
    monkeypatch.setattr(passes, "compute", lambda *args: returned.append(compute(*args)) or returned[-1])
    psidx.fit(da.from_array(y, 50), z, **ORDERS)
    assert sorted(merged[:3]) == [2, 3, 4]  # 80 blocks in 7 tasks, merged on two levels
    assert max(map(len, returned)) < y.nbytes / 4


def test_out(data, tmp_path):
    y, z, model = data
    with h5py.File(tmp_path / "f.h5", "w") as file:
        stored = file.create_dataset("y", data=y)
        lazy = da.from_array(stored, 900)
        for out in np.full(z.shape, np.nan), file.create_dataset("z", z.shape, float, chunks=(700, 1)):
            assert model.smooth(lazy, out=out) is out
            assert_rounding_apart(out[...], model.smooth(y))
        with pytest.raises(ValueError, match="shares memory or storage with the input"):
            model.predict_y(lazy * 1.0, out=file["y"])
    with pytest.raises(TypeError, match="out is a Dask array"):
        model.smooth(y, out=da.zeros(z.shape))


def test_r2(gappy):
    y, z, u, model = gappy
    estimate = model.filter(y, u=u)
    z = z.copy()
    z[:1500, 1] = np.nan
    expected = 1 - np.nanmean((z - estimate) ** 2, axis=0) / np.nanvar(z, axis=0)
    assert_allclose(psidx.r2(z, model.filter(da.from_array(y, 700), u=u)), expected, rtol=1e-9)
    trials = [da.from_array(part + 1e6, 300) for part in np.split(z, [10, 2500])]
    assert_allclose(psidx.r2(trials, np.split(estimate + 1e6, [10, 2500])), expected, rtol=1e-7)
    with pytest.raises(ValueError, match="z has 4000 samples but the estimate has 3999"):
        psidx.r2(da.from_array(z), estimate[1:])


def test_select(data):
    y, z, _ = data
    grid = {"nx": [1, 3], "horizon": 4, "ridge": 0.0, "folds": 3}
    found, expected = psidx.select(da.from_array(y, (UNEVEN, 2)), z, **grid), psidx.select(y, z, **grid)
    assert found.best == expected.best
    assert_allclose([s["score"] for s in found.scores], [s["score"] for s in expected.scores], rtol=1e-8)


def test_bad_input(data):
    y, z, model = data
    lazy = da.from_array(y, 1000)
    with pytest.raises(ValueError, match=r"y is a Dask array .* compute_chunk_sizes"):
        psidx.fit(lazy[lazy[:, 0] > 0], nx=2)
    with pytest.raises(ValueError, match="y has 4 channels"):
        model.filter(lazy[:, :4])
    with pytest.raises(ValueError, match=r"a read gave shape \(999, 5\), not \(1000, 5\)"):
        psidx.fit(lazy.map_blocks(lambda block: block[1:]), z, **ORDERS)
    y = y.copy()
    y[3456, 2] = np.inf
    with pytest.raises(ValueError, match="y is infinite at row 3456, channel 2"):
        psidx.fit(da.from_array(y, 1000), z, **ORDERS)


def check_progress(y, z):
    heard = []
    psidx.fit(da.from_array(y, 1000), z, progress=lambda *call: heard.append(call), **ORDERS)
    assert {"means", "moments", "read-outs"} <= {stage for stage, _, _ in heard}
    moments = [(done, total) for stage, done, total in heard if stage == "moments"]
    assert moments == sorted(moments) and moments[0] == (0, 7) and moments[-1] == (7, 7)
    return moments


def test_progress(data, capsys):
    assert len(set(check_progress(*data[:2]))) == 8
    psidx.fit(da.from_array(data[0], 1000), progress=True, **ORDERS)
    assert "\rpsidx means" in capsys.readouterr().err


@pytest.fixture(scope="module")
def cluster():
    # The scheduler opens an HTTP port even with no dashboard.
    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": loopback}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "4s"}),  # how long a dead worker is called
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
    ):
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.mark.slow
def test_on_a_cluster(client, data, gappy, tmp_path):
    y, z, u, expected = gappy
    lazy = da.from_array(y, (UNEVEN, 5)).persist()
    model = psidx.fit(lazy, z, u=da.from_array(u, 1500), **ORDERS)
    smooth = expected.smooth(y, u=u)
    assert_rounding_apart(model.smooth(lazy, u=u), smooth)
    assert_rounding_apart(model.smooth(lazy, u=u, out=np.empty(z.shape)), smooth)
    assert_rounding_apart(psidx.r2(z, model.smooth(lazy, u=u)), psidx.r2(z, smooth))

    y, z, model = data
    scattered = da.from_delayed(client.scatter(y), y.shape, float)
    for source in sources(y)[-1], scattered:
        assert_rounding_apart(model.filter(source), model.filter(y))
    check_progress(y, z)
    grid = {"nx": [3], "horizon": 4, "ridge": 0.0, "folds": 2, "threads": 2}
    assert_rounding_apart(psidx.select(da.from_array(y, 1500), z, **grid).model.filter(y), model.filter(y))
    with (
        h5py.File(tmp_path / "z.h5", "w") as file,
        pytest.raises(TypeError, match=r"z is a Dataset.*workers"),
    ):
        psidx.fit(da.from_array(y), file.create_dataset("z", data=z), **ORDERS)


@pytest.mark.slow
def test_a_worker_may_die_in_mid_fit(client, data, tmp_path):
    y, z, expected = data
    np.save(tmp_path / "y.npy", y)
    trap, here = tmp_path / "trap", os.getpid()

    def load(begin):
        assert os.getpid() != here
        if begin == 3000 and trap.exists():
            trap.unlink()
            os._exit(1)  # with whatever summaries this worker holds
        return np.load(tmp_path / "y.npy")[begin : begin + 500]

    def set_trap(stage, done, total):
        if stage == "moments" and not armed:
            armed.append(trap.touch())

    lazy = da.concatenate([da.from_delayed(dask.delayed(load)(k), (500, 5), float) for k in range(0, N, 500)])
    calm = psidx.fit(lazy, z, **ORDERS)
    armed, before = [], set(client.nthreads())
    shaken = psidx.fit(lazy, z, progress=set_trap, **ORDERS)
    assert armed and not trap.exists() and before - set(client.nthreads())
    assert_array_equal(shaken.smooth(y), calm.smooth(y))
    assert_rounding_apart(shaken.smooth(y), expected.smooth(y))


def test_dask_is_imported_only_for_data_that_are_in_it():
    script = """
import sys, psidx, psidx._cli, psidx.compat
y, z = psidx.StochasticModel.random(2, 3, 2, rng=0).simulate(1000, 0)
psidx.r2(z, psidx.fit(y, z, 2).smooth(y))
assert "dask" not in sys.modules
"""
    done = run_python(script)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("decoder", ["filter", "smooth"])
def test_a_search_runs_on_the_workers(data, decoder, monkeypatch):
    y, z, _ = data
    grid = {"nx": [2, 3], "horizon": 4, "ridge": 0, "folds": 3, "decoder": decoder}
    expected = psidx.select(y, z, **grid)
    monkeypatch.setattr(da.Array, "compute", None)  # how the client would read samples
    found = psidx.select(da.from_array(y, 700), z, **grid)
    assert_allclose([row["score"] for row in found.scores], [row["score"] for row in expected.scores], 1e-9)
    assert_allclose(psidx.steps.identify(da.from_array(y, 700), z, **ORDERS).A, found.model.forward.A, 1e-7)


def test_where_dask_plans_queries():
    pytest.importorskip("dask", minversion="2025.2")
    run = run_python(
        "import dask; dask.config.set({'array.query-planning': True})\n"
        "import dask.array as da, numpy as np, psidx, zarr\n"
        "y, z = psidx.StochasticModel.random(3, 4, 2, rng=0).simulate(6000, 1)\n"
        "model, lazy = psidx.fit(y, z, 3), (da.from_array(2 * y, chunks=700) / 2).rechunk(900)\n"
        "for found in (model.smooth(lazy).compute(), model.smooth(lazy, out=np.empty_like(z))):\n"
        "    np.testing.assert_allclose(found, model.smooth(y), atol=1e-8)\n"
        "stored = zarr.array(y)\n"
        "model.predict_y(da.from_array(stored, chunks=700), out=stored)"
    )
    assert "shares memory" in run.stderr.splitlines()[-1], run.stderr


def test_workers_summarize(data):
    y, z, model = data
    summary = psidx.summarize(da.from_array(y, chunks=(700, 5)), da.from_array(z, chunks=(900, 2)), lags=100)
    assert summary.rows_kept < N
    assert_close(psidx.fit(summary, **ORDERS).smooth(y), model.smooth(y), 1e-6)


def test_stacked_trials_that_are_cut_at_a_jump_in_time_keep_their_rows(data):
    xr = pytest.importorskip("xarray")
    y, z = data[0].reshape(4, -1, 5), data[1].reshape(4, -1, 2)
    times = np.r_[:600, 5000:5400] / 100
    timed = [xr.DataArray(da.from_array(trial, 300), {"time": times}, ("time", "channel")) for trial in y]
    with pytest.warns(psidx.PSIDWarning, match="jumps start new trials"):
        model = psidx.fit(timed, da.from_array(z, (3, 450, 1)), **ORDERS)
    ys, zs = ([part for trial in signal for part in np.split(trial, [600])] for signal in (y, z))
    assert_rounding_apart(model.smooth(y), psidx.fit(ys, zs, **ORDERS).smooth(y))
