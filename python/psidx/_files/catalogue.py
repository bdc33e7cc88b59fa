"""What a file of named arrays holds, before any of it is read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from psidx._data.arrays import require_real
from psidx._data.containers import axes_by_name
from psidx._data.declared import Declared, declared_by, text_of
from psidx._data.spikes import Spikes, like_spike_columns, like_spike_trains
from psidx._data.times import names_time
from psidx._files.names import Menu

SOLE = "(array)"  # the name of a .npy file's array


@dataclass(frozen=True)
class Variable:
    """One that has not been read. It loads as its writer saw it: an array, one for each trial, or spikes."""

    summary: str
    load: Callable[[], list[Any] | Spikes]
    auxiliary: bool = False  # it describes other variables, as timestamps do
    matlab: bool = False  # vectors have two axes, and three axes have no customary order
    node: Any = None  # the HDF5 or zarr array, whose attributes may give its units and axes
    series: Any = None  # the NWB group whose data it is
    table: Any = None  # the NWB table whose spike times it is
    fault: str = ""  # why it cannot be a signal, though it is listed

    def declared(self) -> Declared:
        return Declared() if self.node is None else declared_by(self.node, self.series)

    def axes(self) -> str | None:
        """As the names of its dimensions tell."""
        if self.node is None:
            return None
        named = getattr(getattr(self.node, "metadata", None), "dimension_names", None)
        if "DIMENSION_LIST" in self.node.attrs:  # netCDF's dimensions are HDF5's scales
            named = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in self.node.dims]
        dimensions = list(map(text_of, named or self.node.attrs.get("_ARRAY_DIMENSIONS", ())))
        return axes_by_name(dimensions) if 0 < len(dimensions) == len(self.node.shape) <= 3 else None


Catalogue = dict[str, Variable]


def summary(shape: tuple[int, ...], kind: object) -> str:
    return f"{' x '.join(map(str, shape)) or 'scalar'}, {kind}"


def _require_numbers(arrays: list[Any], name: str, signal: bool) -> None:
    if not arrays:
        raise ValueError(f"{name} has no trials")
    for k, array in enumerate(arrays):
        part = f"trial {k} of {name}" if len(arrays) > 1 else name
        if signal or array.dtype.kind not in "mMSU":  # times may be dates, and labels text
            require_real(array.dtype, part)
        if array.shape is None or 0 in array.shape:
            raise ValueError(f"{part} is empty")
        if signal and not array.shape:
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


class Arrays(Menu):
    """A file of named arrays."""

    def __init__(self, path: str, catalogue: Catalogue) -> None:
        super().__init__(path, "array", catalogue)
        self.catalogue = catalogue
        self.intervals: dict[str, Any] = {}  # NWB's tables of them
        self.origin: Callable[[], float | None] = lambda: None  # the date from which its times count
        self.delay = 0.0  # of that after the origin of the first file of a recording

    def is_auxiliary(self, position: int) -> bool:
        name = self.names[position]
        return name == "trial_lengths" or names_time(name) or self.catalogue[name].auxiliary

    @cached_property
    def clocks(self) -> dict[str, list[str]]:
        """By group or struct, the arrays that are named as times."""
        found: dict[str, list[str]] = {}
        for name in self.names:
            if names_time(name.removeprefix(folder := folder_of(name))):
                found.setdefault(folder, []).append(name)
        return found

    def called(self, name: str) -> str:
        return self.path if name == SOLE else f"{name!r} in {self.path}"

    def load(self, name: str, signal: bool = False) -> list[Any] | Spikes:
        """As a ``signal``, a cell array whose vectors rise erratically is a train for each unit."""
        with reading(self.called(name)):
            if self.catalogue[name].fault:
                raise ValueError(self.catalogue[name].fault)
            found = self.catalogue[name].load()
        if isinstance(found, Spikes):
            return found
        if signal and len(found) > 1 and all(min(a.shape) < 2 and a.dtype.kind in "iuf" for a in found):
            trains = [np.ravel(array[:]).astype(np.float64) for array in found]
            if like_spike_trains(trains) and like_spike_columns(max(trains, key=len)[:, None]):
                if not any((train % 1).any() for train in trains):
                    raise ValueError(
                        f"{self.called(name)} holds spike times in whole ticks; save them in seconds"
                    )
                return Spikes(trains)
        _require_numbers(found, self.called(name), signal)
        return found

    def describe(self) -> list[tuple[str, str]]:
        tables = [(name, f"{own['start_time'].shape[0]} intervals") for name, own in self.intervals.items()]
        return [(name, entry.summary) for name, entry in self.catalogue.items()] + tables


def folder_of(name: str) -> str:
    """The path of the group or struct that holds it, with the last separator."""
    return name[: max(name.rfind("/"), name.rfind(".")) + 1]
