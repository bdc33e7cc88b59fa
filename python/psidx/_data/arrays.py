"""Arrays of real numbers, and views of stored ones, which read nothing until values are asked for."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psidx.typing import Array

Index = tuple[slice, ...]


def is_dask(value: Any) -> bool:
    array = getattr(sys.modules.get("dask.array"), "Array", None)
    return array is not None and isinstance(value, array)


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


def require_real(dtype: np.dtype[Any], name: str) -> None:
    """Refuse a dtype that holds anything but real numbers."""
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex ({dtype}); pass its real and imaginary parts as channels")
    if dtype.kind not in "biuf":
        found = "text" if dtype.kind in "SUT" else "values"
        raise TypeError(f"{name} holds {found} of dtype {dtype}; convert them to real numbers")


def as_real(value: ArrayLike, name: str) -> NDArray[Any]:
    """An array of real numbers, without a copy where ``value`` is one. A mask is kept."""
    try:
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(unmasked(value, name))
    except ValueError as error:
        raise ValueError(f"{name} is ragged: all its rows must have one length") from error
    if array.dtype.kind == "O":
        for item in array.compressed() if isinstance(array, np.ma.MaskedArray) else array.flat:
            if isinstance(item, str | bytes | complex):
                kind = "a complex value" if isinstance(item, complex) else "text"
                raise TypeError(f"{name} holds {kind} ({item!r}); convert it to real numbers")
        try:
            return as_float(array)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers: {error}") from error
    require_real(array.dtype, name)
    return array


def unmasked(value: Any, name: str) -> Any:
    """Nested lists with NaN where their items are masked, since NumPy drops the masks when it joins them."""
    if isinstance(value, np.ma.MaskedArray):
        return as_float(as_real(value, name))
    nests = list, tuple, deque
    kinds = set(map(type, value)) if isinstance(value, nests) else ()
    if any(issubclass(kind, (*nests, np.ma.MaskedArray)) for kind in kinds):
        return [unmasked(item, name) for item in value]
    return value


def as_float(array: NDArray[Any]) -> Array:
    """As float64, with NaN where it is masked. Values under the mask are not read."""
    if not isinstance(array, np.ma.MaskedArray):
        return np.asarray(array, dtype=np.float64)
    out = np.full(array.shape, np.nan)
    present = ~np.ma.getmaskarray(array)
    out[present] = array.data[present]
    return out


def as_rows(value: ArrayLike, name: str, column: bool = False) -> Array:
    """A C-ordered 2-D float64 array. A 1-D array is one row unless ``column``."""
    array = as_float(as_real(value, name))
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}, but must have at most two dimensions")
    if array.ndim < 2:
        array = array.reshape(-1, 1) if column else array.reshape(1, -1)
    return np.ascontiguousarray(array)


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


def concatenated(parts: Sequence[NDArray[Any]], axis: int = 0) -> NDArray[Any]:
    """Without a copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def edges_of(sizes: Iterable[int]) -> list[int]:
    return [0, *accumulate(map(int, sizes))]


def spans(lengths: Sequence[int]) -> list[tuple[int, int]]:
    """Where each trial begins and ends, if they lie end to end."""
    return list(pairwise(edges_of(lengths)))


def cut(array: Any, lengths: Sequence[int]) -> list[Any]:
    return [window(array, begin, end) for begin, end in spans(lengths)]


def runs(labels: NDArray[Any]) -> tuple[NDArray[Any], list[int]]:
    """The first row and the length of each run of equal labels, or of equal rows of labels."""
    changes = labels[1:] != labels[:-1]
    starts = np.flatnonzero(np.r_[True, changes.any(axis=1) if changes.ndim > 1 else changes])
    return starts, np.diff(starts, append=len(labels)).tolist()


def derived(
    shape: Sequence[int], dtype: Any, chunks: Any, read: Callable[[Index], Any], sources: Sequence[Any]
) -> Any:
    """A view of stored arrays, with their chunking; or the values at once, if the sources are in memory."""
    view = View(shape, dtype, chunks, read, sources)
    return view[:] if all(type(source) is np.ndarray for source in sources) else view


def mapped(array: Any, function: Callable[[Any, Index], Any], dtype: Any) -> Any:
    """``function`` of each block and its place."""
    return derived(array.shape, dtype, chunks_of(array), lambda box: function(array[box], box), [array])


def float_type(dtype: Any) -> np.dtype[Any]:
    """float32 stays so: how it was rounded decides which channels count as dependent."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def transposed(array: Any, order: Sequence[int | None]) -> Any:
    """With its axes in this order. None is a new axis, and one that is left out has a single element."""
    kept, chunks = [axis for axis in order if axis is not None], chunks_of(array)
    axes, new = range(len(array.shape)), [k for k, axis in enumerate(order) if axis is None]
    if list(order) == list(axes):
        return array

    def read(box: Index) -> Any:
        block = array[tuple(box[order.index(axis)] if axis in order else 0 for axis in axes)]
        turned = np.expand_dims(block.transpose(np.argsort(np.argsort(kept))), new)
        return turned[tuple(box[k] if k in new else slice(None) for k in range(len(order)))]

    def arranged(sizes: Sequence[int]) -> list[int]:
        return [1 if axis is None else sizes[axis] for axis in order]

    view = View(arranged(array.shape), array.dtype, chunks and arranged(chunks), read, [array])
    return view[:] if isinstance(array, np.ndarray) else view


def narrowed(array: Any, columns: Sequence[int]) -> Any:
    """These places on its last axis."""
    places = np.array(columns)

    def read(box: Index) -> Any:
        wanted = places[box[-1]]
        low, high = int(wanted.min(initial=places.max())), int(wanted.max(initial=places.min()))
        return array[(*box[:-1], slice(low, high + 1))][..., wanted - low]

    return derived((*array.shape[:-1], len(places)), array.dtype, chunks_of(array), read, [array])


def hstacked(arrays: Sequence[Any]) -> Any:
    """Joined along their last axis."""
    if len(arrays) == 1:
        return arrays[0]
    shape = (*arrays[0].shape[:-1], sum(array.shape[-1] for array in arrays))
    chunked = [chunks for chunks in map(chunks_of, arrays) if chunks]

    def read(box: Index) -> Any:
        parts = [array[(*box[:-1], slice(0, array.shape[-1]))] for array in arrays]
        return np.concatenate(parts, axis=-1)[..., box[-1]]

    dtype = np.result_type(*(array.dtype for array in arrays))
    return derived(shape, dtype, np.max(chunked, axis=0).tolist() if chunked else None, read, arrays)
