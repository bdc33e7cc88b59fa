"""Reading MATLAB files."""

from collections.abc import Sequence
from os import PathLike, fspath
from typing import Any

import numpy as np
from scipy.io import matlab

from psidx._base import imported

__all__ = ["loadmat"]


def loadmat(file_path: str | PathLike[str], variable_names: Sequence[str] | None = None) -> Any:
    """A file's variables, with structs as dicts and axes of length one dropped.

    A version 7.3 file comes back as an open ``h5py.File``, whose arrays are transposed.
    """
    try:
        found = matlab.loadmat(
            fspath(file_path), variable_names=variable_names, squeeze_me=True, struct_as_record=False
        )
    except NotImplementedError:  # how SciPy refuses version 7.3
        return imported("h5py", "MATLAB's version 7.3 files").File(file_path, "r")
    return {name: _plain(value) for name, value in found.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, matlab.mat_struct):
        return {name: _plain(getattr(value, name)) for name in value._fieldnames}
    if isinstance(value, np.ndarray) and value.dtype == object:
        for index in np.ndindex(value.shape):
            value[index] = _plain(value[index])
    return value
