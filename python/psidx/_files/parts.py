"""The channels that the user named: with time first, in their units, and with their times and trials.

A part is those of one variable or table, as a Signal that is called by its title in the file.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, cast

import numpy as np

from psidx._data.arrays import float_type, mapped, narrowed, spans, transposed
from psidx._data.containers import Samples, spike_samples
from psidx._data.declared import in_units, times_of, without_markers
from psidx._data.signals import Signal, unstack
from psidx._data.spikes import Spikes
from psidx._data.times import Times, as_dates, as_times, names_time, runs_one_way, spacing, stated_unit
from psidx._data.units import turn_of
from psidx._files.catalogue import SOLE, Arrays, Variable, folder_of, reading
from psidx._files.cells import MISSING, marks_of
from psidx._files.names import Pick, positions
from psidx._files.tables import Table
from psidx._files.trees import ids_of, rows_where

File = Arrays | Table

_RATES = ("srate", "fs", "Fs", "fsample", "sfreq", "rate", "sample_rate", "sampling_rate")
_SERIAL_DAYS = 36_526, 55_000  # the years 2000 to 2050, as a spreadsheet counts
_NO_UNIT = re.compile(r"-*|n[./]?a\.?|none|unknown|a\.?u\.?", re.IGNORECASE)


def _part(title: str, trials: list[Samples], units: list[str], function: str | None) -> Signal:
    """With the cosine or sine, if asked. An angle is in radians, unless file or function says degrees."""
    names = trials[0].channel_names or []
    turns = list(map(turn_of, units, names))
    angular = ["" if turn is None else "deg" if turn == 360 else "rad" for turn in turns]
    units = [own or unit * (not _NO_UNIT.fullmatch(unit)) for own, unit in zip(angular, units, strict=True)]
    signal = Signal(
        trials if len(trials) > 1 else trials[0], title, units=[""] * len(names) if function else units
    )
    if function:
        wave, dtype = np.cos if function.startswith("cos") else np.sin, float_type(trials[0].dtype)
        scale = np.where([function.endswith("d") or unit == "deg" for unit in units], np.pi / 180, 1)
        signal = signal._mapped(
            lambda a: mapped(a._values, lambda b, box: wave(b * scale[box[-1]]).astype(dtype), dtype)
        )
        signal._labels = [f"{function}({name})" for name in names]
    return signal


def from_table(table: Table, chosen: dict[str, list[Pick]], time: str | None) -> dict[str, list[Signal]]:
    """By signal. The table is parsed once for all."""
    columns = sorted({pick.position for picks in chosen.values() for pick in picks})
    values, times = table.read(columns), _table_times(table, time, set(columns))
    found: dict[str, list[Signal]] = {role: [] for role in chosen}
    for role, picks in chosen.items():
        for function, run in groupby(picks, lambda pick: pick.function):
            places = [pick.position for pick in run]
            own = values.take(np.searchsorted(columns, places), axis=1)
            names, units = [table.names[k] for k in places], [table.units[k] for k in places]
            found[role].append(_part(names[0], [Samples(own, names, times)], units, function))
    return found


def _table_times(table: Table, time: str | None, chosen: set[int]) -> Times | None:
    if time is not None:
        return _column_times(table, table.find(time), True) if time else None
    # A single letter says little: T may be a temperature.
    named = (k for k, name in enumerate(table.names) if names_time(name) and k not in chosen)
    found = [_column_times(table, k, False) for k in named if table.names[k][1:] or table.is_auxiliary(k)]
    if not any(found) and 0 not in chosen and any(map(names_time, table.remarks)):
        with suppress(ValueError):  # remarks that speak of time and give the first column's step
            stated = [float(cell.replace(",", ".")) for cell in table.remarks if len(marks_of(cell)) == 1]
            step = np.median(np.diff(values := table.read([0])[:, 0]))
            found += [as_times(values)] * bool(step % 1 and np.isclose(stated, step, 1e-3, 0).any())
    # Of a date and a time of day, the second tells the rows apart.
    return max(
        filter(None, found), key=lambda t: (t.in_seconds, np.count_nonzero(np.diff(t.values))), default=None
    )


def _column_times(table: Table, column: int, asked: bool) -> Times | None:
    """None for text that is not dates. Times with a slip are refused, since they may show lost rows."""
    name, unit = table.names[column], table.units[column]
    if column not in table.numeric:
        with reading(f"the column {name!r} of {table.path}"):
            cells = table.text(column)
            times = as_dates(np.where(np.isin(np.char.lower(cells), list(MISSING)), "", cells))
        if times or not asked:
            return times
    values = table.read([column])[:, 0]
    times = _vector_times(values, name, unit, asked)
    if _SERIAL_DAYS[0] < values[0] < _SERIAL_DAYS[1] and not stated_unit(name, unit):
        if "date" in name.lower():
            return as_times(values, unit="days since 1899-12-30")
        per_hour = 1 / (24 * (spacing(Times(np.sort(values)), [len(values)]).step or np.inf))
        if times and times.in_seconds and per_hour > 0.5 and abs(per_hour / round(per_hour) - 1) < 2e-3:
            raise ValueError(
                f"{name!r} in {table.path} may be in seconds, or dates as a spreadsheet counts them; "
                f"name it '{name} (s)' or '{name} (days)'"
            )
    return times


def _vector_times(values: Any, name: str, unit: str, asked: bool, rate: float | None = None) -> Times | None:
    """Whole numbers of no known unit count samples, unless the user called them times."""
    if values.dtype.kind == "f" and np.all(abs(values) < 2**63) and not (values % 1).any():
        values = values.astype(np.int64)
    times = as_times(values, name, "" if _NO_UNIT.fullmatch(unit) else unit, rate)
    return times if not asked or (times and times.in_seconds) else as_times(values.astype(float), rate=rate)


def from_arrays(
    file: Arrays, picks: list[Pick], role: str, axes: str | None, markers: Sequence[float], time: str | None
) -> Iterator[Signal]:
    for (position, function, whole), run in groupby(picks, lambda p: (p.position, p.function, not p.columns)):
        name, columns = file.names[position], [] if whole else [str(pick.columns) for pick in run]
        variable, stored = file.catalogue[name], file.load(name, signal=True)
        title = "" if name == SOLE else file.names.short(name)
        if isinstance(stored, Spikes):
            if function:
                raise ValueError(f"{file.called(name)} holds spike times, which have no {function}")
            yield _some_units(file, name, title, stored, columns)
            continue
        clocks = list(_clocks(file, name, time)) if variable.series is None else []
        order = axes or variable.axes() or _axes_shown(stored, clocks)
        arrays, flat = _oriented(stored, variable, role, order)
        with reading(file.called(name)):
            declared = variable.declared()
            arrays = [in_units(without_markers(array, declared, markers), declared) for array in arrays]
        width = arrays[0].shape[-1]
        names = [title] if flat and title else [f"{title}[{k}]" for k in range(width)]
        if columns:
            places = positions(",".join(columns), range(width), file.called(name))
            arrays, names = [narrowed(array, places) for array in arrays], [names[k] for k in places]
        times = _array_times(file, name, [array.shape[-2] for array in arrays], clocks, time)
        trials = [Samples(array, names, own, flat) for array, own in zip(arrays, times, strict=True)]
        yield _part(title or role, trials, [declared.unit] * len(names), function)


def _some_units(file: Arrays, name: str, title: str, spikes: Spikes, columns: list[str]) -> Signal:
    table = file.catalogue[name].table
    ids = ids_of(table, len(spikes.trains))
    chosen = []
    for own in columns:
        if re.search("[=<>]", own):
            with reading(file.called(name)):
                chosen += rows_where(table, own, len(ids))
        else:
            chosen += positions(own, ids, file.called(title))
    places = list(dict.fromkeys(chosen or range(len(ids))))
    samples = spike_samples(spikes.chosen(places, file.delay), [f"{title}[{ids[k]}]" for k in places])
    return Signal(samples, title)


def as_axes(axes: str | None) -> str | None:
    if axes is not None and ("s" not in axes or not set(axes) <= set("sct") or len(set(axes)) < len(axes)):
        raise ValueError(f"axes {axes!r} is not an order of s and, if there are any, c and t")
    return axes


def _oriented(stored: list[Any], variable: Variable, role: str, axes: str | None) -> tuple[list[Any], bool]:
    """The arrays with axes in the order tsc, and whether they had none for channels."""
    shapes = [array.shape for array in stored]
    rank = len(shapes[0])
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


def _clocks(file: Arrays, name: str, time: str | None) -> Iterator[list[Times]]:
    """The vector of times that was named, or else those beside the array or above it, the nearest first.

    Each has a part for every cell, if it is a cell array.
    """
    above = (name[:end] for end in range(len(name), -1, -1))  # its folders are among its beginnings
    beside = [other for folder in above for other in file.clocks.get(folder, ()) if other != name]
    if time is not None:
        beside = [file.names[file.find(time)]] if time else []
    for other in beside:
        with suppress(*() if time else (ValueError, TypeError)):  # nobody asked for this array
            folder, (cells, unit) = folder_of(other), vectors(file, other)
            rate = next(_rates(file, folder), None)
            values, own = np.concatenate(cells), other.removeprefix(folder)
            if own == "T" and not time and not runs_one_way(values):  # it may be a temperature
                continue
            whole = _vector_times(values, own, unit, bool(time), rate)
            yield [whole.part(*rows) for rows in spans(list(map(len, cells)))] if whole else []


def _rates(file: Arrays, folder: str) -> Iterator[float]:
    """The sampling rates in a folder, but for those that are empty or not numbers."""
    for name in (folder + rate for rate in _RATES):
        with suppress(LookupError, ValueError, TypeError):
            yield float(np.ravel(cast(Any, file.catalogue[name].load())[0][...])[0])


def _counts(clock: list[Times]) -> list[int]:
    return [times.values.shape[0] for times in clock]


def _axes_shown(stored: list[Any], clocks: list[list[Times]]) -> str | None:
    """Channels first, where the times fit only the second of two axes."""
    if any(len(array.shape) != 2 for array in stored):
        return None
    rows, columns = ([array.shape[axis] for array in stored] for axis in (0, 1))
    counts = list(map(_counts, clocks))
    return "cs" if columns in counts and rows not in counts else None


def _array_times(
    file: Arrays, name: str, lengths: list[int], clocks: list[list[Times]], time: str | None
) -> Sequence[Times | None]:
    """For each array: an NWB series' own, or the first that fit, with those in seconds before counters."""
    series = file.catalogue[name].series
    if time != "" and series is not None and (times := times_of(series, lengths[0])):
        if times.values.shape != (lengths[0],):
            raise ValueError(
                f"{file.called(name)} has {lengths[0]} rows, but timestamps of shape {times.values.shape}"
            )
        return [times.later(file.delay) if file.delay else times]
    clocks = clocks if series is None else list(_clocks(file, name, time))
    repeated = (clock * len(lengths) if len(clock) == 1 else clock for clock in clocks)
    fitting = sorted(
        (own for own in repeated if _counts(own) == lengths), key=lambda own: not own[0].in_seconds
    )
    return fitting[0] if fitting else [None] * len(lengths)


def vectors(file: Arrays, name: str) -> tuple[list[Any], str]:
    """An array that has one long axis, or a cell array of those, and its unit."""
    stored = file.load(path := file.names[file.find(name)])
    if isinstance(stored, Spikes) or any(sum(size > 1 for size in array.shape) > 1 for array in stored):
        raise ValueError(f"{name} in {file.path} must be a vector")
    declared = file.catalogue[path].declared()
    return [in_units(without_markers(np.ravel(a[...]), declared), declared) for a in stored], declared.unit
