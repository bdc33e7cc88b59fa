"""Values as arrays of real numbers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psidx.typing import Array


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
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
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
