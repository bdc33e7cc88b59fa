"""What the readers of array files have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from psidx._data.arrays import require_real


@dataclass(frozen=True)
class Stored:
    """A variable's arrays as its writer saw them: one, or one for each trial."""

    arrays: list[Any]
    matlab: bool = False  # vectors have two axes, and three axes have no customary order
    times: Any = None  # of an NWB series' samples, in seconds


@dataclass(frozen=True)
class Entry:
    """A variable that has not been read."""

    summary: str
    load: Callable[[], Stored]


Catalogue = dict[str, Entry]


def summary(shape: tuple[int, ...], kind: object) -> str:
    return f"{' x '.join(map(str, shape)) or 'scalar'}, {kind}"


def require_numbers(stored: Stored, name: str) -> None:
    if not stored.arrays:
        raise ValueError(f"{name} has no trials")
    for k, array in enumerate(stored.arrays):
        part = f"trial {k} of {name}" if len(stored.arrays) > 1 else name
        require_real(array.dtype, part)
        if array.shape is None or 0 in array.shape:
            raise ValueError(f"{part} is empty")
        if not array.shape:
            raise ValueError(f"{part} is a single number, not an array")


@contextmanager
def reading(what: str) -> Iterator[None]:
    """The libraries raise errors of many kinds on a damaged file, and few of them name it."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {what}: {str(error) or type(error).__name__}") from error


def import_h5py() -> ModuleType:
    try:
        import h5py
    except ImportError as error:
        raise ImportError("HDF5, NWB and MATLAB v7.3 files need h5py: pip install h5py") from error
    module: ModuleType = h5py
    return module
