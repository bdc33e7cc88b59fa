"""Recordings on disk give the in-memory results, a bounded piece at a time."""

import os
import re
import subprocess
import sys
import threading
from collections import Counter

import h5py
import numpy as np
import pytest
import zarr

import psidx
from psidx import _base
from psidx._data import blocks
from support import assert_rounding_apart

ORDERS = {"nx": 3, "horizon": 4}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch, chunk_rows):
    chunk_rows(250)
    monkeypatch.setattr(blocks, "LEAST_BYTES", 1)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    y, z = psidx.StochasticModel.random(3, 5, 2, rng=rng).simulate(6000, rng)
    y = np.round(y * (2000 / y.std(0))).astype(np.int16)
    return y, z, psidx.fit(y, z, **ORDERS)


@pytest.fixture(params=["memmap", "hdf5", "zarr", "sharded"])
def store(request, tmp_path):
    """Puts an array on disk, in chunks that cut across trials, time and channels."""
    names = map(str, range(100))
    with h5py.File(tmp_path / "all.h5", "w") as file:

        def put(values):
            name, shape = next(names), values.shape
            chunks = tuple(map(min, shape, [(700,), (700, 2), (3, 170, 2)][values.ndim - 1]))
            if request.param == "memmap":
                array = np.lib.format.open_memmap(tmp_path / name, "w+", values.dtype, shape)
            elif request.param == "hdf5":
                array = file.create_dataset(name, shape, values.dtype, chunks=chunks, compression="gzip")
            elif request.param == "zarr":
                array = zarr.open_array(
                    str(tmp_path / name), mode="w", shape=shape, dtype=values.dtype, chunks=chunks
                )
            else:
                pytest.importorskip("zarr", minversion="3")
                shards = tuple(2 * n for n in chunks)
                array = zarr.create_array(
                    tmp_path / name, shape=shape, dtype=values.dtype, chunks=chunks, shards=shards
                )
            array[...] = values
            return array

        yield put


class Watched:
    """A chunked store that counts how often each chunk is touched."""

    def __init__(self, values, chunks, bad_row=None, error=None):
        self.values, self.chunks, self.shape, self.dtype = values, chunks, values.shape, values.dtype
        self.bad_row, self.error = bad_row, error
        self.touched, self.largest, self.lock = Counter(), 0, threading.Lock()

    def _touch(self, index):
        index = index if isinstance(index, tuple) else (index,)
        places = [np.atleast_1d(np.arange(n)[axis]) for n, axis in zip(self.shape, index, strict=False)]
        if self.bad_row is not None and self.bad_row in places[-1]:
            raise self.error
        cells = np.meshgrid(*(np.unique(p // c) for p, c in zip(places, self.chunks or (), strict=False)))
        with self.lock:
            self.touched.update(zip(*(c.ravel() for c in cells), strict=True))
            self.largest = max(self.largest, self.values[index].size)

    def __getitem__(self, index):
        self._touch(index)
        return self.values[index].copy()

    def __setitem__(self, index, values):
        self._touch(index)
        self.values[index] = values


def test_a_fit_and_its_decoders_from_disk(data, store, monkeypatch):
    y, z, _ = data
    stored = store(y)
    model = psidx.fit(stored, store(z), threads=3, **ORDERS)
    found = {name: getattr(model, name)(stored, threads=3) for name in ("predict", "filter", "smooth")}
    out = store(np.full(z.shape, np.nan))
    assert model.smooth(stored, out=out, threads=3) is out
    monkeypatch.undo()
    whole = psidx.fit(y.astype(float), z, **ORDERS)
    for name, estimate in found.items():
        assert_rounding_apart(estimate, getattr(whole, name)(y))
    assert_rounding_apart(out[...], whole.smooth(y))
    assert_rounding_apart(psidx.r2(store(z), out), psidx.r2(z, whole.smooth(y)))


@pytest.mark.slow
def test_trials_with_inputs_and_gaps(data, store):
    y, z, _ = data
    rng = np.random.default_rng(1)
    u = rng.standard_normal(6000)
    y = y + 500 * np.roll(u, 1)[:, None]
    y[690:730], y[rng.random(y.shape) < 0.01] = np.nan, np.nan
    y, z, u = y.reshape(10, 600, 5), z.reshape(10, 600, 2), u.reshape(10, 600, 1)
    expected = psidx.fit(y, z, u=u, **ORDERS).smooth(y, u=u)
    ys, us = store(y), [store(trial[:, 0]) for trial in u]
    model = psidx.fit(ys, store(z), u=us, **ORDERS)
    assert_rounding_apart(
        model.smooth(ys, u=us, out=store(np.full(z.shape, np.nan)), threads=3)[...], expected
    )


@pytest.mark.parametrize(("shape", "chunks"), [((6000,), (1500,)), ((60, 100), (20, 100))])
def test_each_storage_chunk_is_read_and_written_once_a_pass(data, shape, chunks):
    y, _, model = data
    y = y.reshape(*shape, 5)
    source, out = Watched(y, (*chunks, 1)), Watched(np.full((*shape, 2), np.nan), (*chunks, 2))
    model.filter(source, out=out, threads=2)
    assert_rounding_apart(out.values, model.filter(y))
    assert set(out.touched.values()) == {1}
    assert max(source.touched.values()) <= 2  # a survey, and the estimates


def test_huge_storage_chunks_are_taken_in_parts(data, monkeypatch):
    y, z, model = data
    monkeypatch.setattr(blocks, "MOST_BYTES", 7000)
    source, out = Watched(y, (6000, 1)), Watched(np.full(z.shape, np.nan), (3500, 1))
    model.smooth(source, out=out)
    assert_rounding_apart(out.values, model.smooth(y))
    assert source.largest * 2 <= 7000 and out.largest * 8 <= 7000


def test_the_cache_is_bounded(data):
    y, _, model = data
    source = Watched(y, (500, 5))
    model.filter(source, threads=1)
    assert min(source.touched.values()) == 2  # the survey's blocks were not kept for the next pass


def assert_names_row(error, row, signal):
    """A read takes one chunk, with the lags on either side."""
    message = str(error) + str(getattr(error, "__notes__", ""))
    first, last = map(int, re.search(rf"rows (\d+) to (\d+) of {signal}", message).groups())
    assert first <= row < last < first + 300


class Terse(Exception):
    def __str__(self):
        return "no"


@pytest.mark.parametrize("chunks", [None, (250, 5)])
@pytest.mark.parametrize(
    "make", [lambda: OSError(5, "bad disk"), lambda: KeyError("c/16"), lambda: Terse("x")]
)
def test_a_read_error_is_itself_and_says_where(data, chunks, make):
    y, z, _ = data
    error = make()
    trials = [y, Watched(y, chunks, 4100, error)]
    with pytest.raises(type(error)) as caught:
        psidx.fit(trials, [z, z], threads=2, **ORDERS)
    assert caught.value is error
    assert_names_row(error, 4000, "trial 1 of y")  # where the bad row's chunk begins


def test_a_damaged_file(data, tmp_path):
    y, z, _ = data
    with h5py.File(tmp_path / "y.h5", "w") as file:
        stored = file.create_dataset("y", data=y, chunks=(1000, 5), compression="gzip")
        stored.id.write_direct_chunk((3000, 0), b"not gzip")
    with h5py.File(tmp_path / "y.h5") as file, pytest.raises(OSError) as caught:
        psidx.fit(file["y"], z, **ORDERS)
    assert_names_row(caught.value, 3000, "y")


def test_a_write_error_says_where(data):
    y, z, model = data
    with pytest.raises(OSError, match=r"full \(while writing rows 4000 to 4250 of out"):
        model.filter(y, out=Watched(z.copy(), None, 4100, OSError(28, "full")))


def test_out_may_not_be_the_input(data, store):
    y, _, model = data
    stored = store(y.astype(float))
    if isinstance(stored, np.memmap):
        again = np.load(stored.filename, mmap_mode="r+")
    elif isinstance(stored, h5py.Dataset):
        again = stored.file[stored.name]
    else:
        folder = stored.store.root if hasattr(stored.store, "root") else stored.store.path  # zarr 3, or 2
        again = zarr.open_array(os.path.relpath(folder))
    with pytest.raises(ValueError, match="out shares memory or storage with the input"):
        model.predict_y(stored, out=again)
    with pytest.raises(ValueError, match="trial 1 of out shares"):
        model.predict_y([stored, y], out=[np.empty(y.shape), again])
    with pytest.raises(ValueError, match=r"with trial \d of out"):
        model.predict_y([y, y], out=[stored, again])
    assert np.array_equal(stored[...], y)


def test_other_parts_of_the_input_file_may_be_written(data, tmp_path):
    y, _, model = data
    table = np.memmap(tmp_path / "table", float, "w+", shape=(6001, 7))
    table[1:, :5] = y
    later = np.memmap(tmp_path / "table", float, "r+", offset=56, shape=(6000, 7))
    with pytest.raises(ValueError, match="shares"):
        model.smooth(table[1:, :5], out=later[:, 4:6])
    model.smooth(table[1:, :5], out=later[:, 5:])
    assert_rounding_apart(table[1:, 5:], model.smooth(y))


SCRIPT = """
import numpy as np, psidx
from psidx import _base
_base.PATIENCE = 0
psidx.fit(np.random.default_rng(0).standard_normal((3000, 2)), nx=1)
"""


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_bar_shows_on_a_terminal_only():
    assert subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True).stderr == b""
    ours, theirs = os.openpty()
    try:
        subprocess.run([sys.executable, "-c", SCRIPT], stderr=theirs, check=True)
        os.set_blocking(ours, False)
        shown = os.read(ours, 10000).decode()
    finally:
        os.close(ours)
        os.close(theirs)
    assert shown.startswith("\rpsidx means") and "%" in shown
    assert shown.endswith(" \r") and "\n" not in shown  # wiped when done


def test_a_bar_shows_in_a_notebook(data, monkeypatch):
    written = []
    methods = {"write": written.append, "flush": lambda _: None, "isatty": lambda _: False}
    monkeypatch.setattr(
        sys, "stderr", type("OutStream", (), {"__module__": "ipykernel.iostream", **methods})()
    )
    monkeypatch.setattr(_base, "PATIENCE", 0)
    data[2].filter(data[0])
    assert "psidx states" in "".join(written)
