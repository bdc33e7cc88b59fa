"""Reading a trial a stretch at a time, where the core cannot take its memory as it is."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from psidx._data.arrays import as_float, require_real
from psidx._data.blocks import BlockCache, grid_of
from psidx._data.views import Window, float_type, offset_of

if TYPE_CHECKING:
    from psidx._core import Source

Block = NDArray[Any]  # named once: subscripting it for each trial is slow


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


def as_source(trial: Any, name: str, cache: BlockCache) -> "Source":
    """A 2-D array if the core can read its memory, and otherwise a reader."""
    samples, channels = int(trial.shape[0]), channels_of(trial)
    if isinstance(trial, np.ndarray) and _readable(trial):
        return np.asarray(trial).reshape(samples, channels)
    store, k = store_of(trial)
    grid, offset = grid_of(store), offset_of(trial)

    def fetch(begin: int, end: int) -> Block:
        if grid is None:
            return as_block(trial[begin:end])
        covered = grid.cover(k, offset + begin, offset + end)
        parts = [as_block(cache.get(store, block)[within]) for block, within, _ in covered]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def read(begin: int, end: int) -> Block:
        try:
            block = fetch(begin, end) if begin < end else np.empty((0, channels))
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


def _readable(array: NDArray[Any]) -> bool:
    dtype = array.dtype
    known = dtype.kind in "iu" or (dtype.kind == "f" and dtype.itemsize in (4, 8))
    return known and dtype.isnative and not isinstance(array, np.ma.MaskedArray)
