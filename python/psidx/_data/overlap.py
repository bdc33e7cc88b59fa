"""Whether writing to one array would change another: in memory, in a mapped file, or in a store."""

import mmap
import os
from collections import defaultdict
from collections.abc import Hashable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from psidx._data.blocks import is_dask
from psidx._data.views import View


class _Place(NamedTuple):
    low: int
    high: int
    cells: NDArray[Any] | None  # None for the whole of a store
    written: int | None


def find_overlap(written: list[Any], read: list[Any]) -> tuple[int, int | None] | None:
    """The index of an array in ``written``, with that of another that it overlaps, or None for an input."""
    spaces: dict[Hashable, list[_Place]] = defaultdict(list)
    for k, array in [*enumerate(written), *((None, store) for a in read for store in _stores(a))]:
        if 0 not in array.shape:
            space, cells = _locate(array)
            low, high = (0, 1) if cells is None else _bounds(cells)
            spaces[space].append(_Place(low, high, cells, k))
    for places in spaces.values():
        for group in _entangled(places):
            for a in (place for place in group if place.written is not None):
                for b in group:
                    if b is not a and (a.cells is None or np.shares_memory(a.cells, b.cells)):
                        return cast(int, a.written), b.written
    return None


def _entangled(places: list[_Place]) -> Iterator[list[_Place]]:
    """Groups, each with a written array, such that arrays of different groups cannot overlap.

    Trials such as ``y[:, :, k]`` all span the same addresses, but lie apart modulo one of their strides.
    """
    if len(places) < 2 or all(place.written is None for place in places):
        return
    strides = {abs(stride) for place in places if place.cells is not None for stride in place.cells.strides}
    for period in [0, *sorted(strides - {0}, reverse=True)]:
        if len(groups := _apart(places, period)) > 1:
            for group in groups:
                yield from _entangled(group)
            return
    yield places


def _apart(places: list[_Place], period: int) -> list[list[_Place]]:
    """Runs of places whose addresses meet, modulo ``period`` unless that is 0."""
    origin = min(place.low for place in places)
    extents = []
    for place in places:
        low, size = place.low - origin, place.high - place.low
        if period and place.cells is not None:
            axes = zip(place.cells.shape, place.cells.strides, strict=True)
            low, size = (
                low % period,
                size - sum((n - 1) * abs(step) for n, step in axes if step % period == 0),
            )
            if low + size > period:
                return [places]
        extents.append((low, low + size, place))
    groups: list[list[_Place]] = []
    reach = 0
    for low, high, place in sorted(extents, key=lambda extent: extent[0]):
        if low >= reach:
            groups.append([])
        groups[-1].append(place)
        reach = max(reach, high)
    return groups


def _stores(array: Any) -> Iterator[Any]:
    """The array, or those behind a view, or a Dask array made with ``from_array`` or ``from_zarr``."""
    if isinstance(array, View):
        yield from (store for source in array.sources for store in _stores(source))
        return
    if not is_dask(array):
        yield array
        return
    # Where Dask plans queries, the graph is one layer.
    for name, layer in getattr(graph := array.dask, "layers", {"original-": graph}).items():
        if str(name).startswith("original-"):
            values = (getattr(value, "value", value) for value in layer.values())
            yield from (value for value in values if hasattr(value, "shape"))


def _locate(array: Any) -> tuple[Hashable, NDArray[Any] | None]:
    if isinstance(array, np.ndarray):
        return _in_file(array) or ("memory", array)
    library = type(array).__module__.partition(".")[0]
    if library == "h5py" and hasattr(array, "id"):
        return array.id, None  # equal for every handle to one dataset
    if library == "zarr" and hasattr(array, "store"):
        folder = getattr(array.store, "root", None) or getattr(array.store, "path", None)
        if isinstance(folder, str | os.PathLike) and os.path.isdir(folder):
            return os.path.realpath(os.path.join(folder, array.path)), None
        return (str(array.store), array.path), None
    return id(array), None


def _in_file(array: NDArray[Any]) -> tuple[Hashable, NDArray[Any]] | None:
    """A memmap's file, and a stand-in, never read, whose addresses are positions in that file."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not (isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap) and root.filename):
        return None
    try:
        status = os.stat(root.filename)
    except OSError:  # removed while mapped
        return None
    position = root.offset + array.ctypes.data - root.ctypes.data
    interface = {**array.__array_interface__, "data": (mmap.PAGESIZE + position, True)}
    return (status.st_dev, status.st_ino), np.asarray(SimpleNamespace(__array_interface__=interface))


def _bounds(cells: NDArray[Any]) -> tuple[int, int]:
    reaches = [(n - 1) * stride for n, stride in zip(cells.shape, cells.strides, strict=True)]
    start = cells.ctypes.data
    return start + sum(r for r in reaches if r < 0), start + sum(r for r in reaches if r > 0) + cells.itemsize
