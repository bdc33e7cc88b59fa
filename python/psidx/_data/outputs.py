"""Where estimates go: into new containers like the user's, or into an ``out`` that overlaps no input."""

import gc
import mmap
import os
from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import partial
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from psidx import _core
from psidx._data.arrays import View, Window, concatenated, cut, is_dask, spans
from psidx._data.blocks import BlockWriter, Slab, add_position, grid_of, store_of
from psidx._data.containers import Form, Samples, is_pandas
from psidx._data.signals import Signal, trials_of, unstack
from psidx.typing import Array

_HOLDERS = (dict, list, tuple, partial, MethodType, CellType)  # in which a task can keep an array
_WHOLE = np.empty(1)  # stands for all the cells of a store that is not in memory
_ALL_ADDRESSES = 2**64  # as a period, it leaves each address as it is


def allocate(y: Signal, width: int) -> tuple[list[Array], "list[_core.Destination]"]:
    """An array for each of y's, and the trials in them that the core fills."""
    wholes = [np.empty((*array.shape[: 1 + (y._grouping == "stacked")], width)) for array in y._arrays]
    pairs = zip(wholes, y._arrays, strict=True)
    return wholes, [trial for whole, array in pairs for trial in trials_of(whole, array._lengths)]


def in_containers(wholes: list[Any], y: Signal, form: Form) -> Any:
    """The estimates for each of y's arrays, held as y is. A container may copy them, so they are complete."""
    found = []
    for whole, array in zip(wholes, y._arrays, strict=True):
        values = whole[..., 0] if form.flat else whole
        found.append(array._wrap(values, form) if array._wrap else values)
    return found if y._grouping == "list" else tuple(found) if y._grouping == "tuple" else found[0]


def own_rows_of(y: Signal) -> Signal:
    """As the caller gave it, before it was put on a clock."""
    return y._own[0] if y._own else y


def on_own_rows(values: Array, y: Signal) -> Array:
    """From a row for each of y's, end to end, to one for each of the caller's. Those left out get NaN."""
    if y._own is None:
        return values
    found = values[places := y._own[1]()]
    found[places < 0] = np.nan
    return found


def with_times_of(y: Signal, estimates: Any) -> Signal:
    """Estimates on y's rows, in any container, as a signal that can be paired with a z on another clock."""
    trials, times = Signal(estimates).trials, y._times
    trials = trials if len(trials) == len(y._lengths) else cut(trials[0], y._lengths)
    rows = zip(trials, spans(y._lengths), strict=True)
    return Signal([Samples(trial, None, times and times.part(*own)) for trial, own in rows], "estimate")


def fill(target: "_core.Destination", begin: int, values: Array) -> None:
    if callable(target):
        target(begin, values)
    else:
        target[begin : begin + len(values)] = values


def regroup(trials: list[Any], y: Signal, form: Form) -> Any:
    """The same, from the estimates for each trial of y as it was admitted."""
    if y._own:
        trials, y = cut(on_own_rows(np.concatenate(trials), y), y._own[0]._lengths), y._own[0]
    if y._grouping == "stacked":
        return in_containers([np.stack(trials)], y, form)
    rest = iter(trials)
    groups = ([next(rest) for _ in array._lengths or [0]] for array in y._arrays)
    return in_containers(list(map(concatenated, groups)), y, form)


def destinations(out: Any, y: Signal, u: Signal, width: int) -> "list[_core.Destination]":
    """The user's ``out``, checked before anything is written."""
    listed = isinstance(out, list | tuple)
    parts = list(out) if listed else unstack(out) if len(getattr(out, "shape", ())) == 3 else [out]
    # Trials that came end to end may go end to end.
    if len(parts) == len(y.trials):
        shares = [[length] for length in y._lengths]
    elif len(parts) == len(y._arrays) and y._grouping != "stacked":
        shares = [array._lengths or [len(array)] for array in y._arrays]
    else:
        raise ValueError(f"out has {len(parts)} trials, but y has {len(y.trials)}; give an array for each")
    whole = len(parts) == 1 and y._grouping == "single"
    names = ["out" if whole else f"trial {k} of out" for k in range(len(parts))]
    for part, name, lengths in zip(parts, names, shares, strict=True):
        _require_writable(part, name, sum(lengths), width)
    read = [array._values for array in (*y._arrays, *u._arrays)]
    if overlap := find_overlap(parts if listed else [out], read):
        k, other = overlap
        name = names[k] if listed else "out"
        what = "the input, which is read more than once" if other is None else names[other]
        raise ValueError(f"{name} shares memory or storage with {what}; give another array")
    writer = BlockWriter()
    found: list[_core.Destination] = []
    for part, name, lengths in zip(parts, names, shares, strict=True):
        direct = isinstance(part, np.ndarray) and not isinstance(part, np.ma.MaskedArray)
        if direct and part.dtype == np.float64:
            found += cut(np.asarray(part if part.ndim == 2 else part[:, None]), lengths)
        else:
            found += [_writer(part, first, name, writer) for first, _ in spans(lengths)]
    return found


def _require_writable(part: Any, name: str, samples: int, width: int) -> None:
    store, _ = store_of(part)
    if is_dask(store):
        raise TypeError(f"{name} is a Dask array, which stores nothing; omit it, or give an array on disk")
    writable = all(hasattr(store, needed) for needed in ("shape", "dtype", "__setitem__"))
    if is_pandas(store) or isinstance(part, Window) or not writable:
        raise TypeError(
            f"{name} must be an array that takes assignment to slices, not {type(store).__name__}"
        )
    shape = tuple(part.shape)
    if shape != (samples, width) and (width != 1 or shape != (samples,)):
        raise ValueError(f"{name} has shape {shape}, but the estimates have shape {(samples, width)}")
    if np.dtype(part.dtype).kind != "f":
        raise TypeError(f"{name} has dtype {part.dtype}, which would spoil the estimates; use a float dtype")
    if isinstance(part, np.ndarray) and not part.flags.writeable:
        raise ValueError(f"{name} is read-only")


def _writer(part: Any, first: int, name: str, writer: BlockWriter) -> "_core.Destination":
    store, trial = store_of(part)
    grid, flat = grid_of(store, writing=True), len(part.shape) == 1

    def write(begin: int, estimates: Array) -> None:
        begin += first
        try:
            writer.write(store, grid, trial, begin, estimates[:, 0] if flat else estimates)
        except Exception as error:
            add_position(error, f"while writing rows {begin} to {begin + len(estimates)} of {name}")
            raise

    return write


class _Place(NamedTuple):
    low: int  # the least address of its cells
    cells: NDArray[Any]
    written: int | None


def find_overlap(written: list[Any], read: list[Any]) -> tuple[int, int | None] | None:
    """The index of an array in ``written``, with that of another that it overlaps, or None for an input."""
    spaces: dict[Hashable, list[_Place]] = defaultdict(list)
    for k, array in [*enumerate(written), *((None, store) for store in _stores(read))]:
        if 0 not in array.shape:
            space, cells = _locate(array)
            reaches = ((n - 1) * min(step, 0) for n, step in zip(cells.shape, cells.strides, strict=True))
            spaces[space].append(_Place(cells.ctypes.data + sum(reaches), cells, k))
    for places in spaces.values():
        for group in _entangled(places):
            for a in (place for place in group if place.written is not None):
                for b in group:
                    if b is not a and np.shares_memory(a.cells, b.cells):
                        return cast(int, a.written), b.written
    return None


def _entangled(places: list[_Place]) -> Iterator[list[_Place]]:
    """Groups, each with a written array, such that arrays of different groups cannot overlap.

    Trials such as ``y[:, :, k]`` all span the same addresses, but lie apart modulo one of their strides.
    """
    if len(places) < 2 or all(place.written is None for place in places):
        return
    strides = {abs(stride) for place in places for stride in place.cells.strides}
    for period in [_ALL_ADDRESSES, *sorted(strides - {0}, reverse=True)]:
        if len(groups := _apart(places, period)) > 1:
            for group in groups:
                yield from _entangled(group)
            return
    yield places


def _apart(places: list[_Place], period: int) -> list[list[_Place]]:
    """Runs of places whose addresses meet, modulo ``period``."""
    origin = min(place.low for place in places)
    extents = []
    for place in places:
        low, axes = (place.low - origin) % period, zip(place.cells.shape, place.cells.strides, strict=True)
        high = low + place.cells.itemsize + sum((n - 1) * abs(step) for n, step in axes if step % period)
        if high > period:
            return [places]
        extents.append((low, high, place))
    groups: list[list[_Place]] = []
    reach = 0
    for low, high, place in sorted(extents, key=lambda extent: extent[0]):
        if low >= reach:
            groups.append([])
        groups[-1].append(place)
        reach = max(reach, high)
    return groups


def _stores(arrays: list[Any]) -> Iterator[Any]:
    """Each array, or those behind a view, or all that a Dask graph holds, however its tasks were fused."""
    waiting, seen = list(arrays), {}
    while waiting:
        if id(item := waiting.pop()) in seen:
            continue
        seen[id(item)] = item  # kept alive, so that no other object gets its id
        if isinstance(item, View):
            waiting += item.sources
        elif isinstance(item, Slab):
            waiting.append(item.stacked)
        elif is_dask(item):
            waiting.append(item.dask)
        elif isinstance(item, FunctionType):  # its globals would lead to everything
            waiting += [item.__closure__, item.__defaults__, item.__kwdefaults__]
        elif isinstance(item, _HOLDERS) or str(type(item).__module__).partition(".")[0] == "dask":
            waiting += gc.get_referents(item)
        elif isinstance(shape := getattr(item, "shape", None), tuple) and shape:
            yield item


def _locate(array: Any) -> tuple[Hashable, NDArray[Any]]:
    if isinstance(array, np.ndarray):
        return _in_file(array) or ("memory", array)
    library = type(array).__module__.partition(".")[0]
    if library == "h5py" and hasattr(array, "id"):
        return array.id, _WHOLE  # equal for every handle to one dataset
    if library == "zarr" and hasattr(array, "store"):
        folder = getattr(array.store, "root", None) or getattr(array.store, "path", None)
        if isinstance(folder, str | os.PathLike) and os.path.isdir(folder):
            return os.path.realpath(os.path.join(folder, array.path)), _WHOLE
        return (str(array.store), array.path), _WHOLE
    return id(array), _WHOLE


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
