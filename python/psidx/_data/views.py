"""Parts and functions of stored arrays, which read nothing until values are asked for."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psidx._data.blocks import Index, chunks_of, is_dask


class View:
    """An array whose values come from ``read``, which is given a slice of each axis.

    ``chunks`` are those of the storage behind it, so that reads can be aligned with them. ``sources`` are the
    arrays that it reads, which ``out=`` must not overlap.
    """

    sources: Sequence[Any] = ()

    def __init__(
        self,
        shape: Sequence[int],
        dtype: Any,
        chunks: Sequence[int] | None,
        read: Callable[[Index], Any],
        sources: Sequence[Any],
    ) -> None:
        self.sources = sources
        self.shape, self.dtype, self._read = tuple(shape), np.dtype(dtype), read
        self.chunks = None if chunks is None else tuple(chunks)

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        box, within = [slice(0, size) for size in self.shape], list(keys)
        for axis, (item, size) in enumerate(zip(keys, self.shape, strict=False)):
            if isinstance(item, slice) and item.step in (None, 1):
                begin, end, _ = item.indices(size)
                box[axis], within[axis] = slice(begin, max(begin, end)), slice(None)
            elif isinstance(item, int | np.integer) and -size <= item < size:
                box[axis], within[axis] = slice(int(item) % size, int(item) % size + 1), 0
            else:  # NumPy applies any other index, to the whole of the remaining axes
                break
        return np.asanyarray(self._read(tuple(box)))[tuple(within)]


class Window(View):
    """Part of a store's first axis. Windows on one store share its unpacked blocks."""

    def __init__(self, store: Any, begin: int, end: int) -> None:
        self.store: Any = store.store if isinstance(store, Window) else store
        self.sources = [self.store]
        self.begin: int = begin + offset_of(store)
        self.shape, self.dtype, self.chunks = (end - begin, *store.shape[1:]), store.dtype, None

    def _read(self, box: Index) -> Any:
        rows = slice(self.begin + box[0].start, self.begin + box[0].stop)
        return np.asanyarray(self.store[rows])[(slice(None), *box[1:])]


def offset_of(array: Any) -> int:
    return array.begin if isinstance(array, Window) else 0


def window(array: Any, begin: int, end: int) -> Any:
    """``array[begin:end]``, unread."""
    return array[begin:end] if isinstance(array, np.ndarray) or is_dask(array) else Window(array, begin, end)


def spans(lengths: Sequence[int]) -> list[tuple[int, int]]:
    """Where each trial begins and ends, if they lie end to end."""
    return list(pairwise([0, *accumulate(lengths)]))


def cut(array: Any, lengths: Sequence[int]) -> list[Any]:
    return [window(array, begin, end) for begin, end in spans(lengths)]


def runs(labels: NDArray[Any]) -> tuple[NDArray[Any], list[int]]:
    """The first row and the length of each run of equal labels, or of equal rows of labels."""
    changes = labels[1:] != labels[:-1]
    starts = np.flatnonzero(np.r_[True, changes.any(axis=1) if changes.ndim > 1 else changes])
    return starts, np.diff(starts, append=len(labels)).tolist()


def mapped(array: Any, function: Callable[[Any, Index], Any], dtype: Any) -> Any:
    """``function`` of each block and its place. It is applied at once to an array in memory."""
    view = View(array.shape, dtype, chunks_of(array), lambda box: function(array[box], box), [array])
    return view[:] if type(array) is np.ndarray else view


def float_type(dtype: Any) -> np.dtype[Any]:
    """float32 stays so: how it was rounded decides which channels count as dependent."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)
