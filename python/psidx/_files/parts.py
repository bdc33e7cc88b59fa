"""The channels that the user named: with time first, in their units, and with their times and trials."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from psidx._base import warn
from psidx._data.arrays import float_type, mapped, narrowed, runs, transposed
from psidx._data.containers import in_units, times_of, without_markers
from psidx._data.signals import unstack
from psidx._data.times import Times, as_times, names_time
from psidx._files.formats import SOLE, Arrays, Units, Variable, reading
from psidx._files.names import Pick, find, folded, listing, matches, positions, short
from psidx._files.tables import Table
from psidx.typing import Array

File = Arrays | Table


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
            own = values.take(np.searchsorted(columns, places), axis=1)
            names = [table.names[k] for k in places]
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
        variable, stored = file.catalogue[name], file.load(name)
        title = "" if name == SOLE else short(name, file.names)
        if isinstance(stored, Units):
            if function:
                raise ValueError(f"{file.called(name)} holds spike times, which have no {function}")
            yield _some_units(stored, title, columns, file)
            continue
        arrays, flat = _oriented(stored, variable, role, axes)
        with reading(file.called(name)):
            declared = variable.declared()
            arrays = [in_units(without_markers(a, [*declared.markers, *markers]), declared) for a in arrays]
        width = arrays[0].shape[-1]
        names = [title] if flat and title else [f"{title}[{k}]" for k in range(width)]
        if columns:
            places = positions(columns, range(width), file.called(name))
            arrays, names = [narrowed(array, places) for array in arrays], [names[k] for k in places]
        times = _array_times(file, name, arrays[0].shape[-2], time) if len(arrays) == 1 else None
        part = Part(title or role, arrays, names, file.path, times, flat, bool(columns), declared.unit)
        yield _applied(part, function)


def _some_units(units: Units, title: str, columns: str | None, file: Arrays) -> Part:
    places = positions(columns, units.ids, file.called(title)) if columns else range(len(units.ids))
    observed = units.observed and [units.observed[k] for k in places]
    units = replace(
        units, ids=[units.ids[k] for k in places], spikes=[units.spikes[k] for k in places], observed=observed
    )
    return Part(title, [], [f"{title}[{unit}]" for unit in units.ids], file.path, units=units)


def as_axes(axes: str | None) -> str | None:
    if axes is not None and ("s" not in axes or not set(axes) <= set("sct") or len(set(axes)) < len(axes)):
        raise ValueError(f"axes {axes!r} is not an order of s and, if there are any, c and t")
    return axes


def _oriented(stored: list[Any], variable: Variable, role: str, axes: str | None) -> tuple[list[Any], bool]:
    """The arrays with axes in the order tsc, and whether they had none for channels."""
    shapes = [array.shape for array in stored]
    rank, axes = len(shapes[0]), axes or variable.axes()
    if rank > 3 or any(len(shape) != rank for shape in shapes):
        raise ValueError(f"{role} has shape {max(shapes, key=len)}, with too many axes")
    if rank == 1:
        axes = "s"
    elif variable.matlab and rank == 2 and all(shape[0] == 1 for shape in shapes):
        axes = "1s"
    elif variable.matlab and rank == 2 and all(shape[1] == 1 for shape in shapes):
        axes = "s1"
    elif axes is None and variable.series is not None and _is_transposed(variable.series, *shapes[0]):
        raise ValueError(
            f"{role} has shape {shapes[0]}, and seems transposed, since NWB puts time first; "
            f"give --{role}-axes cs, or --{role}-axes sc if it is not"
        )
    elif axes is None and not (variable.matlab and rank == 3):
        axes = "tsc"[-rank:]
    if axes is None or len(axes) != rank:
        raise ValueError(
            f"{role} has shape {shapes[0]}; give the order of its {rank} axes with --{role}-axes, "
            f"such as {'sct' if rank == 3 else 'sc'} (s: samples, c: channels, t: trials)"
        )
    order = [axes.index(a) if a in axes else None for a in ("tsc" if "t" in axes else "sc")]
    arrays = [transposed(array, order) for array in stored]
    if "t" in axes and len(arrays) > 1:
        arrays = [trial for array in arrays for trial in unstack(array)]
    return arrays, "c" not in axes


def _is_transposed(series: Any, rows: int, columns: int) -> bool:
    stamps = series.get("timestamps")
    return bool(rows < columns if stamps is None else rows != columns and stamps.shape == (columns,))


def _array_times(file: Arrays, name: str, samples: int, time: str | None) -> Times | None:
    """A series' own; or those of the vector that was named, or that stands beside the array as its time."""
    if time == "":
        return None
    if (series := file.catalogue[name].series) is not None and (times := times_of(series, samples)):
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
    stored = file.load(path := file.names[find(name, file.names, file.path, "array")])
    if isinstance(stored, Units) or any(sum(size > 1 for size in array.shape) > 1 for array in stored):
        raise ValueError(f"{name} in {file.path} must be a vector")
    return np.concatenate([np.ravel(array[:]) for array in stored]), file.catalogue[path].declared().unit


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


def intervals_named(files: Sequence[File], name: str) -> Array | None:
    """The start and stop of each row of an interval table, or None if no file has one of that name."""
    for file in files:
        if isinstance(file, Arrays) and matches(name, names := list(file.intervals)):
            with reading(file.called(name)):
                found = file.intervals[names[find(name, names, file.path, "interval table")]]()
            if (wrong := ~(found[:, 0] <= found[:, 1])).any():
                start, stop = found[wrong.argmax()]
                raise ValueError(
                    f"row {wrong.argmax()} of {file.called(name)} runs from {start:g} to {stop:g} s"
                )
            return found
    return None


def lengths_of_trials(files: Sequence[File], labels: str | None, given: Any, total: int) -> list[int] | None:
    """From a column or array of ``labels``, or the lengths ``given``, or else the file's trial_lengths."""
    if labels is not None:
        return _runs(_holder(files, labels), labels)
    if given is not None and (not isinstance(given, str) or re.fullmatch(r"[\d\s,.+-]+", given)):
        numbers = given.replace(",", " ").split() if isinstance(given, str) else given
        lengths = _whole(np.array(numbers, dtype=float).ravel(), "--trial-lengths")
        if len(lengths) == 1 and total % lengths[0]:
            raise ValueError(f"y has {total} samples, which is not a whole number of trials of {lengths[0]}")
        return lengths * (total // lengths[0]) if len(lengths) == 1 else lengths
    name = "trial_lengths" if given is None else given
    file = _holder(files, name)
    if isinstance(file, Arrays) and (given is not None or matches(name, file.names)):
        return _whole(vector(file, name)[0], f"{name} in {file.path}")
    if given is not None:
        raise ValueError("with a table, --trial-lengths takes numbers; for a column, use --trials")
    for table in files:
        for column in table.names if isinstance(table, Table) else ():
            if folded(column) in ("trial", "trial id"):
                warn(
                    "trial_column_unused",
                    f"{table.path} is read as one trial; to cut it, add --trials {column!r}",
                )
    return None


def _holder(files: Sequence[File], name: str) -> File:
    return next((file for file in files if matches(name, file.names)), files[0])


def _whole(values: Any, what: str) -> list[int]:
    for value in values.tolist() or [0]:
        if not (value >= 1 and float(value).is_integer()):
            raise ValueError(f"{what} has {value:g}, but lengths are whole numbers of samples, from 1")
    return [int(value) for value in values]


def _runs(file: File, name: str) -> list[int]:
    if isinstance(file, Table):
        labels = file.labels(find(name, file.names, file.path, "column"))
    elif file.intervals and not matches(name, file.names):
        raise ValueError(
            f"{file.path} has no interval table {name!r}; it has: {listing(list(file.intervals))}"
        )
    elif np.isnan(labels := vector(file, name)[0]).any():
        raise ValueError(f"{name} in {file.path} has NaN; label every sample")
    starts, lengths = runs(labels)
    label, count = Counter(map(str, labels[starts])).most_common(1)[0]
    if count > 1:
        warn(
            "trial_label_repeated",
            f"trial {label!r} stands in {count} places, which are taken as separate trials",
        )
    return lengths
