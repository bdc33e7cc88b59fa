"""Where estimates go: into new containers like the user's, or into the user's ``out``."""

from typing import TYPE_CHECKING, Any

import numpy as np

from psidx._data.blocks import BlockWriter, grid_of, is_dask
from psidx._data.containers import Form, is_pandas
from psidx._data.overlap import find_overlap
from psidx._data.reading import add_position, store_of
from psidx._data.signals import SignalData, trials_of, unstack
from psidx._data.views import Window, cut, spans
from psidx.typing import Array

if TYPE_CHECKING:
    from psidx._core import Destination


def allocate(y: SignalData, width: int, form: Form) -> tuple[Any, "list[Destination]"]:
    """The container to return, and the arrays behind it that the core fills."""
    found, targets = [], []
    for container in y.containers:
        whole = np.empty((*container.values.shape[: 1 + (y.grouping == "stacked")], width))
        found.append(container.wrap(whole[..., 0] if form.flat else whole, form))
        targets += trials_of(whole, container.lengths)
    return _grouped(found, y), targets


def regroup(parts: list[Any], y: SignalData, form: Form) -> Any:
    """An array for each trial, or one for all if y is 3-D, held as y's trials are."""
    found, rest = [], iter(parts)
    for container in y.containers:
        own = [next(rest) for _ in container.lengths or [0]]
        found.append(container.wrap(own[0] if len(own) == 1 else np.concatenate(own), form))
    return _grouped(found, y)


def _grouped(found: list[Any], y: SignalData) -> Any:
    return found if y.grouping == "list" else tuple(found) if y.grouping == "tuple" else found[0]


def destinations(out: Any, y: SignalData, u: SignalData, width: int) -> "list[Destination]":
    """The user's ``out``, checked before anything is written."""
    listed = isinstance(out, list | tuple)
    parts = list(out) if listed else unstack(out) if len(getattr(out, "shape", ())) == 3 else [out]
    # Trials that came end to end may go end to end.
    if len(parts) == len(y.trials):
        shares = [[length] for length in y.lengths]
    elif len(parts) == len(y.containers) and y.grouping != "stacked":
        shares = [container.lengths or [container.values.shape[0]] for container in y.containers]
    else:
        raise ValueError(f"out has {len(parts)} trials, but y has {len(y.trials)}; give an array for each")
    whole = len(parts) == 1 and y.grouping == "single"
    names = ["out" if whole else f"trial {k} of out" for k in range(len(parts))]
    for part, name, lengths in zip(parts, names, shares, strict=True):
        _require_writable(part, name, sum(lengths), width)
    _require_apart(parts if listed else [out], names if listed else ["out"], y, u)
    writer = BlockWriter()
    found: list[Destination] = []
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


def _require_apart(written: list[Any], names: list[str], *inputs: SignalData) -> None:
    read: list[Any] = []
    for signal in inputs:
        stores = (store_of(container.values)[0] for container in signal.containers)
        read += {id(store): store for store in stores}.values()
    if (found := find_overlap(written, read)) is None:
        return
    k, other = found
    what = "the input, which is read more than once" if other is None else names[other]
    raise ValueError(f"{names[k]} shares memory or storage with {what}; give another array")


def _writer(part: Any, first: int, name: str, writer: BlockWriter) -> "Destination":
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
