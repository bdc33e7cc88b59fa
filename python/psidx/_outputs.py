"""Where estimates go: into new containers like the user's, or into the user's ``out``."""

import sys
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from psidx._arrays import Array
from psidx._reading import add_position
from psidx._signals import Signal, is_pandas, unstack

if TYPE_CHECKING:
    from psidx._core import Destination


def allocate(y: Signal, width: int, flat: bool, labels: list[Any] | None) -> tuple[Any, "list[Destination]"]:
    """The container to return, and the arrays behind it that the core fills."""
    if y.grouping == "stacked":
        whole = np.empty((len(y.trials), y.trials[0].shape[0], width))
        return _like(y.given[0], whole[..., 0] if flat else whole, labels), list(whole)
    arrays = [np.empty((trial.shape[0], width)) for trial in y.trials]
    parts = [_like(given, a[:, 0] if flat else a, labels) for given, a in zip(y.given, arrays, strict=True)]
    return parts[0] if y.grouping == "single" else tuple(parts) if y.grouping == "tuple" else parts, list(
        arrays
    )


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


def destinations(out: Any, y: Signal, u: Signal, width: int) -> "list[Destination]":
    """The user's ``out``, checked before anything is written."""
    count = len(y.trials)
    if isinstance(out, list | tuple):
        parts = list(out)
    else:
        parts = unstack(out) if len(getattr(out, "shape", ())) == 3 else [out]
    if len(parts) != count:
        raise ValueError(f"out has {len(parts)} trials, but y has {count}; give an array for each")
    lock = threading.Lock()  # chunked stores lose data when two threads write to one chunk
    found: list[Destination] = []
    for k, (part, trial) in enumerate(zip(parts, y.trials, strict=True)):
        name = "out" if y.grouping == "single" else f"trial {k} of out"
        _require_writable(part, name, trial.shape[0], width)
        if any(_overlap(part, source) for source in (trial, *u.trials[k : k + 1])):
            raise ValueError(
                f"{name} shares memory with the input, which is read more than once; give another array"
            )
        direct = isinstance(part, np.ndarray) and not isinstance(part, np.ma.MaskedArray)
        if direct and part.dtype == np.float64:
            found.append(np.asarray(part if part.ndim == 2 else part[:, None]))
        else:
            found.append(_writer(part, name, lock))
    return found


def _require_writable(part: Any, name: str, samples: int, width: int) -> None:
    if is_pandas(part) or not all(hasattr(part, needed) for needed in ("shape", "dtype", "__setitem__")):
        raise TypeError(f"{name} must be an array that takes assignment to slices, not {type(part).__name__}")
    shape = tuple(part.shape)
    if shape != (samples, width) and (width != 1 or shape != (samples,)):
        raise ValueError(f"{name} has shape {shape}, but the estimates have shape {(samples, width)}")
    if np.dtype(part.dtype).kind != "f":
        raise TypeError(f"{name} has dtype {part.dtype}, which would spoil the estimates; use a float dtype")
    if isinstance(part, np.ndarray) and not part.flags.writeable:
        raise ValueError(f"{name} is read-only")


def _overlap(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return bool(np.may_share_memory(a, b) and np.shares_memory(a, b))
    return a is b


def _writer(part: Any, name: str, lock: threading.Lock) -> "Destination":
    def write(begin: int, estimates: Array) -> None:
        end = begin + len(estimates)
        try:
            with lock:
                part[begin:end] = estimates if len(part.shape) == 2 else estimates[:, 0]
        except Exception as error:
            add_position(error, f"while writing rows {begin} to {end} of {name}")
            raise

    return write
