"""The channels that the user named: with time first, in their units and with their times."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from psidx._data.declared import in_units, times_of, without_markers
from psidx._data.signals import unstack
from psidx._data.times import Times, as_times, names_time
from psidx._data.views import float_type, mapped
from psidx._files import lazy
from psidx._files.names import Pick, find, positions, short
from psidx._files.numpy_files import SOLE
from psidx._files.opening import Arrays
from psidx._files.stored import Stored, Units, reading
from psidx._files.table import Table
from psidx.typing import Array


@dataclass(frozen=True)
class Part:
    """Some channels of a signal, from one variable or table."""

    title: str
    arrays: list[Any]  # one, 2-D or 3-D, or a 2-D one for each trial
    names: list[str]
    path: str
    times: Times | None = None  # along the samples of the one array
    flat: bool = False  # the one channel had no axis
    named: bool = True  # by the file, and not just by the variable's name
    unit: str = ""
    units: Units | None = None  # spike times, in place of arrays

    @property
    def stacked(self) -> bool:
        return len(self.arrays) == 1 and len(self.arrays[0].shape) == 3

    @property
    def trials(self) -> list[Any]:
        return unstack(self.arrays[0]) if self.stacked else self.arrays

    @property
    def lengths(self) -> list[int]:
        return [int(trial.shape[0]) for trial in self.trials]


def from_table(table: Table, chosen: dict[str, list[Pick]], time: str | None) -> dict[str, list[Part]]:
    """By signal. The table is parsed once for all."""
    columns = sorted({pick.position for picks in chosen.values() for pick in picks})
    values, times = table.read(columns), _table_times(table, time, columns)
    found: dict[str, list[Part]] = {role: [] for role in chosen}
    for role, picks in chosen.items():
        for function, run in groupby(picks, lambda pick: pick.function):
            places = [pick.position for pick in run]
            own, names = (
                values.take(np.searchsorted(columns, places), axis=1),
                [table.names[k] for k in places],
            )
            part = Part(names[0], [own], names, table.path, times, named=table.has_header)
            found[role].append(_applied(part, function))
    return found


def _table_times(table: Table, time: str | None, chosen: list[int]) -> Times | None:
    if time:
        return _column_times(table, find(time, table.names, table.path, "column"), "s")
    clocks = [
        k for k, name in enumerate(table.names) if time is None and names_time(name) and k not in chosen
    ]
    found = []
    for k in clocks:
        with suppress(ValueError):  # nobody asked for this column
            found.append(_column_times(table, k, None))
    return max(filter(None, found), key=lambda times: times.in_seconds, default=None)


def _column_times(table: Table, column: int, unit: str | None) -> Times | None:
    try:
        values: Any = table.read([column])[:, 0]
    except ValueError as error:
        try:
            return as_times(np.char.rstrip(table.text(column), "Z").astype("datetime64[ns]"))
        except (ValueError, Warning):
            raise error from None
    return _vector_times(values, table.names[column], unit)


def _vector_times(values: Array, name: str, fallback: str | None, unit: str | None = None) -> Times | None:
    """Whole numbers of no stated unit count samples, unless the user called them times."""
    whole = bool(np.all(np.abs(values) < 2**53) and np.all(values % 1 == 0))
    times = as_times(values.astype(np.int64) if whole else values, name, unit)
    return times if not fallback or (times and times.in_seconds) else as_times(values, unit=fallback)


def from_arrays(
    file: Arrays, picks: list[Pick], role: str, axes: str | None, markers: Sequence[float], time: str | None
) -> Iterator[Part]:
    for (position, function, whole), run in groupby(picks, lambda p: (p.position, p.function, not p.columns)):
        name, columns = file.names[position], None if whole else ",".join(str(p.columns) for p in run)
        stored, title = file.load(name), "" if name == SOLE else short(name, file.names)
        if stored.units:
            if function:
                raise ValueError(f"{file.called(name)} holds spike times, which have no {function}")
            yield _some_units(stored.units, title, columns, file)
            continue
        arrays, flat = _oriented(stored, role, axes)
        with reading(file.called(name)):
            declared = stored.declared
            arrays = [in_units(without_markers(a, [*declared.markers, *markers]), declared) for a in arrays]
        width = arrays[0].shape[-1]
        names = [title] if flat and title else [f"{title}[{k}]" for k in range(width)]
        if columns:
            places = positions(columns, range(width), file.called(name))
            arrays, names = [lazy.narrowed(array, places) for array in arrays], [names[k] for k in places]
        times = _array_times(file, name, stored, arrays[0].shape[-2], time) if len(arrays) == 1 else None
        part = Part(title or role, arrays, names, file.path, times, flat, bool(columns), declared.unit)
        yield _applied(part, function)


def _some_units(units: Units, title: str, columns: str | None, file: Arrays) -> Part:
    places = positions(columns, units.ids, file.called(title)) if columns else range(len(units.ids))
    observed = units.observed and [units.observed[k] for k in places]
    units = replace(
        units, ids=[units.ids[k] for k in places], spikes=[units.spikes[k] for k in places], observed=observed
    )
    return Part(title, [], [f"{title}[{unit}]" for unit in units.ids], file.path, units=units)


def _oriented(stored: Stored, role: str, axes: str | None) -> tuple[list[Any], bool]:
    """The arrays with axes in the order tsc, and whether they had none for channels."""
    shapes = [array.shape for array in stored.arrays]
    rank, axes = len(shapes[0]), axes or stored.axes
    if rank > 3 or any(len(shape) != rank for shape in shapes):
        raise ValueError(f"{role} has shape {max(shapes, key=len)}, with too many axes")
    if rank == 1:
        axes = "s"
    elif stored.matlab and rank == 2 and all(shape[0] == 1 for shape in shapes):
        axes = "1s"
    elif stored.matlab and rank == 2 and all(shape[1] == 1 for shape in shapes):
        axes = "s1"
    elif axes is None and stored.series is not None and _is_transposed(stored):
        raise ValueError(
            f"{role} has shape {shapes[0]}, and seems transposed, since NWB puts time first; "
            f"give --{role}-axes cs, or --{role}-axes sc if it is not"
        )
    elif axes is None and not (stored.matlab and rank == 3):
        axes = "tsc"[-rank:]
    if axes is None or len(axes) != rank:
        raise ValueError(
            f"{role} has shape {shapes[0]}; give the order of its {rank} axes with --{role}-axes, "
            f"such as {'sct' if rank == 3 else 'sc'} (s: samples, c: channels, t: trials)"
        )
    arrays = [lazy.transposed(array, [axes.index(a) for a in "tsc" if a in axes]) for array in stored.arrays]
    arrays = arrays if "c" in axes else [lazy.with_channels(array) for array in arrays]
    if "t" in axes and len(arrays) > 1:
        arrays = [trial for array in arrays for trial in unstack(array)]
    return arrays, "c" not in axes


def _is_transposed(stored: Stored) -> bool:
    rows, columns = stored.arrays[0].shape
    stamps = stored.series.get("timestamps")
    return bool(rows < columns if stamps is None else rows != columns and stamps.shape == (columns,))


def _array_times(file: Arrays, name: str, stored: Stored, samples: int, time: str | None) -> Times | None:
    """A series' own; or those of the vector that was named, or that stands beside the array as its time."""
    if time == "":
        return None
    if stored.series is not None and (times := times_of(stored.series, samples)):
        if times.values.shape != (samples,):
            raise ValueError(
                f"{file.called(name)} has {samples} rows, but timestamps of shape {times.values.shape}"
            )
        return times
    if time:
        values, unit = vector(file, time)
        return _vector_times(values, time, "s", unit) if len(values) == samples else None
    folder = name[: max(name.rfind("/"), name.rfind(".")) + 1]
    for other in file.names:
        if other != name and other.startswith(folder) and names_time(other.removeprefix(folder)):
            with suppress(ValueError, TypeError):  # nobody asked for this array
                values, unit = vector(file, other)
                if len(values) == samples:
                    return _vector_times(values, other.removeprefix(folder), None, unit)
    return None


def vector(file: Arrays, name: str) -> tuple[Any, str]:
    """An array that has one long axis, and its unit."""
    stored = file.load(file.names[find(name, file.names, file.path, "array")])
    if not stored.arrays or any(sum(size > 1 for size in array.shape) > 1 for array in stored.arrays):
        raise ValueError(f"{name} in {file.path} must be a vector")
    return np.concatenate([np.ravel(array[:]) for array in stored.arrays]), stored.declared.unit


def _applied(part: Part, function: str | None) -> Part:
    """The cosine or sine. An angle is in radians, unless the file or the function's name says degrees."""
    if function is None:
        return part
    wave = np.cos if function.startswith("cos") else np.sin
    scale = np.pi / 180 if function.endswith("d") or part.unit.lower().startswith("deg") else 1.0

    def apply(array: Any) -> Any:
        dtype = float_type(array.dtype)
        return mapped(array, lambda block, _: wave(block.astype(dtype) * dtype.type(scale)), dtype)

    names = [f"{function}({name})" for name in part.names]
    return replace(part, arrays=list(map(apply, part.arrays)), names=names, named=True, unit="")
