"""What the readers of array files have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

from psidx._data.arrays import require_real
from psidx._data.declared import Declared
from psidx.typing import Array


@dataclass(frozen=True)
class Stored:
    """A variable's arrays as its writer saw them: one, or one for each trial."""

    arrays: list[Any]
    matlab: bool = False  # vectors have two axes, and three axes have no customary order
    declared: Declared = field(default_factory=Declared)
    series: Any = None  # the NWB group whose data it is
    axes: str | None = None  # as the names of its dimensions tell
    units: "Units | None" = None  # spike times, in place of arrays


@dataclass(frozen=True)
class Units:
    """An NWB Units table."""

    ids: list[int]
    spikes: list[Array]  # each unit's, in order
    observed: list[Array] | None  # each unit's intervals, (n, 2), if the file has them
    pooled: tuple[float, float, int]  # the whole table's first spike, its last, and their number


@dataclass(frozen=True)
class Entry:
    """A variable that has not been read."""

    summary: str
    load: Callable[[], Stored]
    auxiliary: bool = False  # it describes other variables, as timestamps do


Catalogue = dict[str, Entry]


def summary(shape: tuple[int, ...], kind: object) -> str:
    return f"{' x '.join(map(str, shape)) or 'scalar'}, {kind}"


def require_numbers(stored: Stored, name: str) -> None:
    if not stored.arrays and not stored.units:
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
    return _imported("h5py", "HDF5, NWB and MATLAB v7.3 files")


def import_zarr() -> ModuleType:
    return _imported("zarr", "zarr folders")


def _imported(module: str, files: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"{files} need {module}: pip install {module}") from error
