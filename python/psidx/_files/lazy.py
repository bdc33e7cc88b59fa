"""Views of stored arrays that read nothing until rows are asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class Transposed:
    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape, self.dtype = array.shape[::-1], array.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._array[key[::-1]].T


class Scaled:
    """``array * gain + offset``, with one gain or one for each column."""

    def __init__(self, array: Any, gain: Any, offset: float) -> None:
        self._array, self._gain, self._offset = array, np.broadcast_to(gain, array.shape), offset
        # float32 stays so: how it was rounded decides which channels count as dependent.
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        self.shape, self.dtype = array.shape, np.dtype(np.float32 if single else np.float64)

    def __getitem__(self, key: Any) -> Any:
        return (self._array[key] * self._gain[key] + self._offset).astype(self.dtype, copy=False)


class Oriented:
    """One trial, time first, of an array whose axes are some order of (t)rials, (s)amples and (c)hannels."""

    def __init__(self, array: Any, axes: str, trial: int) -> None:
        self._array, self._axes, self._trial = array, axes, trial
        self.shape = tuple(array.shape[axes.index(axis)] for axis in "sc" if axis in axes)
        self.dtype = array.dtype

    def __getitem__(self, rows: slice) -> Any:
        index = {"t": self._trial, "s": rows, "c": slice(None), "1": 0}
        block = self._array[tuple(index[axis] for axis in self._axes)]
        return block.T if 0 <= self._axes.find("c") < self._axes.index("s") else block


class Window:
    """Rows ``begin`` to ``end``."""

    def __init__(self, array: Any, begin: int, end: int) -> None:
        self._array, self._begin = array, begin
        self.shape, self.dtype = (end - begin, *array.shape[1:]), array.dtype

    def _moved(self, rows: slice) -> slice:
        begin, end, _ = rows.indices(self.shape[0])
        return slice(self._begin + begin, self._begin + end)

    def __getitem__(self, rows: slice) -> Any:
        return self._array[self._moved(rows)]

    def __setitem__(self, rows: slice, values: Any) -> None:
        self._array[self._moved(rows)] = values


class Joined:
    """Arrays side by side."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = parts
        self.shape = (parts[0].shape[0], sum(int(np.prod(part.shape[1:])) for part in parts))
        self.dtype = np.result_type(*(part.dtype for part in parts))

    def __getitem__(self, rows: slice) -> Any:
        return np.column_stack([part[rows] for part in self._parts])


def orient(array: Any, axes: str) -> list[Any]:
    """The trials of an array. The axis ``1`` has one element, and is dropped."""
    trials = [Oriented(array, axes, k) for k in range(array.shape[axes.index("t")] if "t" in axes else 1)]
    return [trial[:] for trial in trials] if isinstance(array, np.ndarray) else list(trials)


def cut(array: Any, lengths: Sequence[int]) -> list[Any]:
    ends = np.cumsum(lengths).tolist()
    spans = [(end - length, end) for length, end in zip(lengths, ends, strict=True)]
    return [array[a:b] if isinstance(array, np.ndarray) else Window(array, a, b) for a, b in spans]
