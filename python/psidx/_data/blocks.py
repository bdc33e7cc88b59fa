"""Reading and writing trials a stretch at a time, and chunked stores in aligned blocks.

A compressed storage chunk is unpacked whole, however little of it is wanted, and packed again for every write
to it. The core's reads and writes are a megabyte or so and know nothing of those chunks.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psidx import _core
from psidx._data.arrays import (
    Index,
    Window,
    as_float,
    chunks_of,
    concatenated,
    float_type,
    is_dask,
    offset_of,
    require_real,
)

LEAST_BYTES = 2**18  # smaller storage chunks are taken several at a time
LEAST_DASK_BYTES = 2**24  # each read of a Dask array is a trip to its scheduler
MOST_BYTES = 2**26  # larger chunks are taken in parts, and so unpacked once for each part
BUDGET_BYTES = 2**28  # for one signal's blocks, at two a thread

Block = NDArray[Any]  # named once: subscripting it for each trial is slow


@dataclass(frozen=True)
class Grid:
    """Blocks over trials and time that hold every channel. A store of one trial has no axis for trials."""

    shape: tuple[int, ...]
    trials: int
    rows: int
    period: int  # blocks start afresh at each multiple of this many rows
    nbytes: int

    def cover(self, trial: int, begin: int, end: int) -> Iterator[tuple[Index, tuple[Any, ...], slice]]:
        """For each block that the rows touch: its place in the store, theirs in it, and its place in them."""
        axes = 2 if len(self.shape) == 3 else 1  # that are cut
        first = trial - trial % self.trials
        trials = slice(first, min(first + self.trials, self.shape[0]))
        at = begin
        while at < end:
            top = at - at % self.period % self.rows
            bottom = min(top + self.rows, at - at % self.period + self.period, self.shape[axes - 1])
            stop = min(bottom, end)
            block, within = (trials, slice(top, bottom)), (trial - first, slice(at - top, stop - top))
            yield block[-axes:], within[-axes:], slice(at - begin, stop - begin)
            at = stop


def grid_of(store: Any, writing: bool = False) -> Grid | None:
    if (chunks := chunks_of(store, writing)) is None:
        return None
    shape = tuple(store.shape)
    time = int(len(shape) == 3)
    row_bytes = math.prod(shape[time + 1 :]) * np.dtype(store.dtype).itemsize
    trials = min(int(chunks[0]), shape[0]) if time else 1
    least, period = LEAST_DASK_BYTES if is_dask(store) else LEAST_BYTES, int(chunks[time])
    period = min(period * math.ceil(least / (trials * period * row_bytes)), shape[time])
    if time and period == shape[1]:
        trials = min(trials * math.ceil(least / (trials * period * row_bytes)), shape[0])
    # Trials are read one after another, so a block gives up trials before it gives up rows.
    trials = max(1, min(trials, MOST_BYTES // (period * row_bytes)))
    rows = math.ceil(period / math.ceil(period / max(1, MOST_BYTES // row_bytes)))
    return Grid(shape, trials, rows, period, trials * rows * row_bytes)


def _key(store: Any, block: Index) -> tuple[int, ...]:
    return (id(store), *(axis.start for axis in block))


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    values: Any = None


class BlockCache:
    """The blocks last used. A block that two threads want is read once, and others are read meanwhile."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[tuple[int, ...], _Entry] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockCache, (self._capacity,)  # a Dask worker starts with an empty one

    def get(self, store: Any, block: Index) -> NDArray[Any]:
        key = _key(store, block)
        with self._lock:
            entry = self._entries.setdefault(key, _Entry())
            self._entries.move_to_end(key)
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
        with entry.lock:
            if entry.values is None:
                values = store[block if len(block) > 1 else block[0]]
                values = np.asanyarray(values.compute() if is_dask(values) else values)
                require_shape(values, (*(a.stop - a.start for a in block), *store.shape[len(block) :]))
                entry.values = values
            return entry.values  # type: ignore[no-any-return]


class BlockWriter:
    """Gathers rows, each of which comes once, and writes each block when it is whole."""

    def __init__(self) -> None:
        self._pending: dict[tuple[int, ...], tuple[NDArray[Any], int]] = {}
        self._lock = threading.Lock()
        self._writing = threading.Lock()  # stores lose data when two threads write to one chunk

    def write(self, store: Any, grid: Grid | None, trial: int, begin: int, values: NDArray[Any]) -> None:
        if grid is None:
            rows = slice(begin, begin + len(values))
            with self._writing:
                store[(trial, rows) if len(store.shape) == 3 else rows] = values
            return
        for block, within, part in grid.cover(trial, begin, begin + len(values)):
            key, shape = _key(store, block), [axis.stop - axis.start for axis in block]
            with self._lock:
                held, filled = self._pending.pop(key, (None, 0))
                if held is None:
                    held = np.empty((*shape, *grid.shape[len(block) :]), store.dtype)
                held[within] = values[part]
                filled += part.stop - part.start
                if filled < math.prod(shape):
                    self._pending[key] = held, filled
                    continue
            with self._writing:
                store[block if len(block) > 1 else block[0]] = held


def require_shape(values: Any, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise ValueError(
            f"a read gave shape {values.shape}, not {shape}; has the array changed, or is its shape wrong?"
        )


class Slab:
    """One trial of a 3-D array that is read by slicing."""

    def __init__(self, stacked: Any, trial: int) -> None:
        self.stacked = stacked.store if isinstance(stacked, Window) else stacked
        self.trial = trial + offset_of(stacked)
        self.shape, self.dtype = tuple(stacked.shape[1:]), stacked.dtype

    def __getitem__(self, index: Any) -> Any:
        return self.stacked[(self.trial, *index) if isinstance(index, tuple) else (self.trial, index)]


def store_of(trial: Any) -> tuple[Any, int]:
    """The array that holds a trial, and the trial's index in it if it is 3-D."""
    if isinstance(trial, Window):
        return store_of(trial.store)
    return (trial.stacked, trial.trial) if isinstance(trial, Slab) else (trial, 0)


def channels_of(trial: Any) -> int:
    return int(trial.shape[1]) if len(trial.shape) > 1 else 1


def as_source(trial: Any, name: str, cache: BlockCache) -> "_core.Source":
    """A 2-D array if the core can read its memory, and otherwise a reader."""
    samples, channels = int(trial.shape[0]), channels_of(trial)
    if isinstance(trial, np.ndarray) and is_readable(trial):
        return np.asarray(trial).reshape(samples, channels)
    store, k = store_of(trial)
    grid, offset = grid_of(store), offset_of(trial)

    def fetch(begin: int, end: int) -> Block:
        if grid is None:
            return as_block(trial[begin:end])
        covered = grid.cover(k, offset + begin, offset + end)
        return concatenated([as_block(cache.get(store, block)[within]) for block, within, _ in covered])

    def read(begin: int, end: int) -> Block:
        try:
            block = fetch(begin, end) if begin < end else np.empty((0, channels))
            require_shape(block, (end - begin, channels))
        except Exception as error:
            add_position(error, f"while reading rows {begin} to {end} of {name}")
            raise
        return block

    return samples, channels, read


def as_block(rows: Any) -> NDArray[Any]:
    """2-D, in the stored dtype if the core reads that, and otherwise float64 with NaN where masked."""
    array = rows if isinstance(rows, np.ma.MaskedArray) else np.asarray(rows)
    if not is_readable(array):
        if array.dtype.kind != "O":
            require_real(array.dtype, "what was read")
        array = as_float(array).astype(float_type(array.dtype), copy=False)
    return array if array.ndim != 1 else array[:, None]


def add_position(error: Exception, position: str) -> None:
    """Say where an error happened, leaving it the error that it is."""
    if isinstance(error, OSError) and error.strerror:
        error.strerror = f"{error.strerror} ({position})"
    elif len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]} ({position})",)
    if position not in str(error):
        error.__notes__ = [*getattr(error, "__notes__", []), position]


def is_readable(array: NDArray[Any]) -> bool:
    dtype = array.dtype
    known = dtype.kind in "iu" or (dtype.kind == "f" and dtype.itemsize in (4, 8))
    return known and dtype.isnative and not isinstance(array, np.ma.MaskedArray)
