"""Reading a trial a stretch at a time, where the core cannot take its memory as it is."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from psidx._arrays import as_float

if TYPE_CHECKING:
    from psidx._core import Source


class Slab:
    """One trial of a 3-D array that is read by slicing."""

    def __init__(self, stacked: Any, trial: int) -> None:
        self.stacked, self.trial = stacked, trial
        self.shape, self.dtype = tuple(stacked.shape[1:]), stacked.dtype

    def __getitem__(self, rows: slice) -> Any:
        return self.stacked[self.trial, rows]

    def __setitem__(self, rows: slice, values: Any) -> None:
        self.stacked[self.trial, rows] = values


def as_source(trial: Any, name: str) -> "Source":
    """A 2-D array if the core can read its memory, and otherwise a reader."""
    samples, channels = int(trial.shape[0]), int(trial.shape[1]) if len(trial.shape) > 1 else 1
    if isinstance(trial, np.ndarray) and _readable(trial):
        return np.asarray(trial).reshape(samples, channels)

    def read(begin: int, end: int) -> NDArray[Any]:
        try:
            block = as_block(trial[begin:end])
        except Exception as error:
            add_position(error, f"while reading rows {begin} to {end} of {name}")
            raise
        if block.shape != (end - begin, channels):
            raise ValueError(
                f"rows {begin} to {end} of {name} came back with shape {block.shape}, "
                f"not {(end - begin, channels)}; has it changed while being read?"
            )
        return block

    return samples, channels, read


def as_block(rows: Any) -> NDArray[Any]:
    """2-D, in the stored dtype if the core reads that, and otherwise float64 with NaN where masked."""
    array = rows if isinstance(rows, np.ma.MaskedArray) else np.asarray(rows)
    if not _readable(array):
        # float32 stays so: how it was rounded decides which channels count as dependent.
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        array = as_float(array).astype(np.float32 if single else np.float64, copy=False)
    return array if array.ndim != 1 else array[:, None]


def add_position(error: Exception, position: str) -> None:
    """Say where an error happened, leaving it the error that it is."""
    if isinstance(error, OSError) and error.strerror:
        error.strerror = f"{error.strerror} ({position})"
    elif len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]} ({position})",)
    else:
        error.__notes__ = [*getattr(error, "__notes__", []), position]


def _readable(array: NDArray[Any]) -> bool:
    dtype = array.dtype
    known = dtype.kind in "iu" or (dtype.kind == "f" and dtype.itemsize in (4, 8))
    return known and dtype.isnative and not isinstance(array, np.ma.MaskedArray)
