"""Where estimates go: into new containers like the user's, or into the user's ``out``."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from psidx._data.blocks import BlockWriter, grid_of, is_dask
from psidx._data.overlap import find_overlap
from psidx._data.reading import add_position, store_of
from psidx._data.signals import SignalData, is_pandas, unstack
from psidx.typing import Array

if TYPE_CHECKING:
    from psidx._core import Destination


def allocate(
    y: SignalData, width: int, flat: bool, labels: list[Any] | None
) -> tuple[Any, "list[Destination]"]:
    """The container to return, and the arrays behind it that the core fills."""
    if y.grouping == "stacked":
        whole = np.empty((len(y.trials), y.trials[0].shape[0], width))
        return _like(y.given[0], whole[..., 0] if flat else whole, labels), list(whole)
    arrays = [np.empty((trial.shape[0], width)) for trial in y.trials]
    parts = [_like(given, a[:, 0] if flat else a, labels) for given, a in zip(y.given, arrays, strict=True)]
    return regroup(parts, y), list(arrays)


def regroup(parts: list[Any], y: SignalData) -> Any:
    """An array for each trial, held as y's trials are."""
    return parts[0] if y.grouping == "single" else tuple(parts) if y.grouping == "tuple" else parts


def _like(given: Any, values: Array, labels: list[Any] | None) -> Any:
    """``values`` in the kind of container that ``given`` is, on the same memory."""
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.MaskedArray(values, copy=False)
    if not is_pandas(given):
        return values
    pandas = sys.modules["pandas"]
    if values.ndim == 1:
        return pandas.Series(values, index=given.index, name=labels[0] if labels else None, copy=False)
    columns = None if labels is None else pandas.Index(labels)
    return pandas.DataFrame(values, index=given.index, columns=columns, copy=False)


def destinations(out: Any, y: SignalData, u: SignalData, width: int) -> "list[Destination]":
    """The user's ``out``, checked before anything is written."""
    count = len(y.trials)
    if isinstance(out, list | tuple):
        parts = list(out)
    else:
        parts = unstack(out) if len(getattr(out, "shape", ())) == 3 else [out]
    if len(parts) != count:
        raise ValueError(f"out has {len(parts)} trials, but y has {count}; give an array for each")
    names = ["out" if y.grouping == "single" else f"trial {k} of out" for k in range(count)]
    for part, name, trial in zip(parts, names, y.trials, strict=True):
        _require_writable(part, name, trial.shape[0], width)
    listed = isinstance(out, list | tuple)
    _require_apart(parts if listed else [out], names if listed else ["out"], y, u)
    writer = BlockWriter()
    found: list[Destination] = []
    for part, name in zip(parts, names, strict=True):
        direct = isinstance(part, np.ndarray) and not isinstance(part, np.ma.MaskedArray)
        if direct and part.dtype == np.float64:
            found.append(np.asarray(part if part.ndim == 2 else part[:, None]))
        else:
            found.append(_writer(part, name, writer))
    return found


def _require_writable(part: Any, name: str, samples: int, width: int) -> None:
    store, _ = store_of(part)
    if is_dask(store):
        raise TypeError(f"{name} is a Dask array, which stores nothing; omit it, or give an array on disk")
    if is_pandas(store) or not all(hasattr(store, needed) for needed in ("shape", "dtype", "__setitem__")):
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


def _require_apart(written: list[Any], names: list[str], *inputs: SignalData) -> None:
    read: list[Any] = []
    for signal in inputs:
        whole = signal.grouping == "stacked" and isinstance(signal.given[0], np.ndarray)
        read += signal.given[:1] if whole else {id(s): s for s, _ in map(store_of, signal.trials)}.values()
    if (found := find_overlap(written, read)) is None:
        return
    k, other = found
    what = "the input, which is read more than once" if other is None else names[other]
    raise ValueError(f"{names[k]} shares memory or storage with {what}; give another array")


def _writer(part: Any, name: str, writer: BlockWriter) -> "Destination":
    store, trial = store_of(part)
    grid, flat = grid_of(store, writing=True), len(part.shape) == 1

    def write(begin: int, estimates: Array) -> None:
        try:
            writer.write(store, grid, trial, begin, estimates[:, 0] if flat else estimates)
        except Exception as error:
            add_position(error, f"while writing rows {begin} to {begin + len(estimates)} of {name}")
            raise

    return write
