"""Reading and writing chunked stores in aligned blocks.

A compressed storage chunk is unpacked whole, however little of it is wanted, and packed again for every write
to it. The core's reads and writes are a megabyte or so and know nothing of those chunks.
"""

import math
import sys
import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

LEAST_BYTES = 2**18  # smaller storage chunks are taken several at a time
LEAST_DASK_BYTES = 2**24  # each read of a Dask array is a trip to its scheduler
MOST_BYTES = 2**26  # larger chunks are taken in parts, and so unpacked once for each part
BUDGET_BYTES = 2**28  # for one signal's blocks, at two a thread

Index = tuple[slice, ...]


def is_dask(value: Any) -> bool:
    array = getattr(sys.modules.get("dask.array"), "Array", None)
    return array is not None and isinstance(value, array)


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
        stacked = len(self.shape) == 3
        first = trial - trial % self.trials
        at = begin
        while at < end:
            top = at - at % self.period % self.rows
            bottom = min(top + self.rows, at - at % self.period + self.period, self.shape[stacked])
            stop = min(bottom, end)
            block, within = slice(top, bottom), slice(at - top, stop - top)
            if stacked:
                trials = slice(first, min(first + self.trials, self.shape[0]))
                yield (trials, block), (trial - first, within), slice(at - begin, stop - begin)
            else:
                yield (block,), (within,), slice(at - begin, stop - begin)
            at = stop


def chunks_of(store: Any, writing: bool = False) -> tuple[int, ...] | None:
    """None unless the store says how it is chunked, as h5py, zarr and Dask do."""
    if isinstance(store, np.ndarray):
        return None
    shape = tuple(store.shape)
    shards = getattr(store, "shards", None) if writing else None
    chunks = shards or getattr(store, "chunksize", None) or getattr(store, "chunks", None)
    if not isinstance(chunks, tuple) or len(chunks) != len(shape) or 0 in shape:
        return None
    return chunks if all(isinstance(size, int | np.integer) and size > 0 for size in chunks) else None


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
