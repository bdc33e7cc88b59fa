"""psidx's own container: an array with channel names and times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from psidx._data.reading import Slab
from psidx._data.times import Times
from psidx._data.views import window
from psidx.typing import Array

_OF_ARRAYS = {"T", "astype", "copy", "max", "mean", "min", "ravel", "reshape", "std", "sum", "tolist", "var"}


class Samples(NDArrayOperatorsMixin):
    """A signal as `psidx.read` gives it: an array, which may still be on disk, with its names and times.

    A slice of its first axis, such as ``y[:5000]``, keeps all three. Any other index, arithmetic, a method
    such as ``mean``, or ``numpy.asarray`` reads it into a NumPy array. Estimates from it are NumPy arrays.

    Attributes
    ----------
    shape : tuple
        (samples,), (samples, channels) or (trials, samples, channels).
    dtype : numpy.dtype
    channel_names : list of str, or None
    """

    def __init__(
        self, values: Any, channel_names: list[str] | None, times: Times | None, flat: bool = False
    ) -> None:
        self._flat = flat
        self._values, self._times, self.channel_names = values, times, channel_names
        self.shape: tuple[int, ...] = tuple(values.shape)
        self.dtype, self.ndim = np.dtype(values.dtype), len(self.shape)

    @property
    def times(self) -> Array | None:
        """The time of each sample in seconds, if the file has them. A bin's is its centre."""
        return np.array(self._times.values[:]) if self._times and self._times.in_seconds else None

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self))) if self.ndim == 3 else iter(np.asarray(self))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and key.step in (None, 1):
            begin, end, _ = key.indices(len(self))
            end = max(begin, end)
            times = self._times.part(begin, end) if self._times and self.ndim < 3 else self._times
            return Samples(window(self._values, begin, end), self.channel_names, times, self._flat)
        if self.ndim == 3 and isinstance(key, int | np.integer):
            k = range(len(self))[key]
            trial = self._values[k] if isinstance(self._values, np.ndarray) else Slab(self._values, k)
            return Samples(trial, self.channel_names, self._times, self._flat)
        return window(self._values, 0, len(self))[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        values = np.asarray(self._values[:], dtype)
        return values.copy() if copy else values

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if any(isinstance(target, Samples) for target in keywords.get("out", ())):
            raise TypeError("Samples are read-only; numpy.array(samples) gives a copy to change")
        arrays = (np.asarray(value) if isinstance(value, Samples) else value for value in inputs)
        return getattr(ufunc, method)(*arrays, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_ARRAYS:
            raise AttributeError(f"Samples have no attribute {name!r}; numpy.asarray gives them as an array")
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"psidx.Samples(shape={self.shape}, dtype={self.dtype})"
