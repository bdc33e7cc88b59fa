"""From what the user asked for to the signals y, z and u, on the same samples and cut into trials."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psidx._base import warn
from psidx._data.arrays import cut, hstacked, narrowed, spans, transposed
from psidx._data.containers import Samples
from psidx._data.entrance import in_common
from psidx._data.times import Times, disagreement, names_time, spacing
from psidx._files.binning import binned, in_order, rows_before
from psidx._files.formats import SOLE, open_data
from psidx._files.names import Menu, Pick, listing, matches
from psidx._files.parts import File, Part, from_arrays, from_table, intervals_named, trial_lengths
from psidx._files.tables import Table, TableOptions
from psidx.typing import Array

Signals = dict[str, list[Part]]


@dataclass(frozen=True)
class Wanted:
    """One signal."""

    path: str
    request: str | Sequence[str] | None  # None for the usual name
    axes: str | None
    fitted: list[str] | None  # its channels' names in a model
    optional: bool = False


@dataclass(frozen=True)
class Request:
    signals: Mapping[str, Wanted]  # y first
    dt: float | None
    fitted_dt: float | None
    trials: str | None
    trial_lengths: Any
    time: str | None
    tables: TableOptions


def read_signals(request: Request, stack: ExitStack) -> tuple[dict[str, Any], float | None, bool]:
    """Samples or a list of them for each signal, the dt if one was given, and whether they are bins."""
    opened: dict[str, File] = {}
    for wanted in request.signals.values():
        if wanted.path not in opened:
            options = replace(request.tables, transposed=None if wanted.axes is None else wanted.axes == "cs")
            opened[wanted.path] = open_data(wanted.path, options, stack)
    files, signals = list(opened.values()), _parts(request, opened)
    _warn_of_shared_channels(signals)

    parts = [part for own in signals.values() for part in own]
    sampled = [part for part in parts if not part.units]
    dt = request.dt or (request.fitted_dt if len(sampled) < len(parts) else None)
    intervals = intervals_named(files, request.trials) if request.trials else None
    if not sampled and request.trial_lengths is not None:
        raise ValueError("spike times have no samples to count; cut them by an interval table, with --trials")
    total = sum(sampled[0].lengths) if sampled else 0
    lengths = (
        trial_lengths(files, request.trials, request.trial_lengths, total) if intervals is None else None
    )
    invalid = intervals_named(files, "invalid_times")

    if in_bins := _needs_bins(parts, dt, invalid is not None):
        assert dt
        if lengths and not any(part.lengths == [sum(lengths)] or part.lengths == lengths for part in sampled):
            raise ValueError(
                f"the trials have {sum(lengths)} samples in all, as no series has before it is binned"
            )
        in_trials = {role: [_cut(part, lengths) for part in own] for role, own in signals.items()}
        signals, times = binned(in_trials, dt, intervals, invalid)
        found = {role: _binned(own, times, request.signals[role].fitted) for role, own in signals.items()}
    else:
        joined = {role: _joined(own, role, request.signals[role].fitted) for role, own in signals.items()}
        rows = _rows_of_trials(joined, lengths, intervals)
        found = {role: _as_samples(part, rows) for role, part in joined.items()}
    several = bool(request.trials or request.trial_lengths is not None)
    return (
        {
            role: own if len(own) > 1 or (several and own[0].ndim < 3) else own[0]
            for role, own in found.items()
        },
        dt,
        in_bins,
    )


def _parts(request: Request, files: dict[str, File]) -> Signals:
    paths = [wanted.path for wanted in request.signals.values() if not wanted.optional]
    chosen = {}
    for role, wanted in request.signals.items():
        file = files[wanted.path]
        # What nobody asked for is not looked for inside groups, where z may be an electrode's depth.
        if not wanted.optional or matches(role, [name for name in file.names if name.count("/") < 2]):
            chosen[role] = _choose(file, role, wanted, alone=paths.count(wanted.path) == 1)
    markers = []
    for text in request.tables.missing:
        with suppress(ValueError):  # a word marks cells of tables only
            markers.append(int(text) if text.lstrip("-").isdecimal() else float(text))

    found: Signals = {}
    for path, file in files.items():
        own = {role: picks for role, picks in chosen.items() if request.signals[role].path == path}
        if isinstance(file, Table):
            found |= from_table(file, own, request.time)
            continue
        for role, picks in own.items():
            found[role] = list(
                from_arrays(file, picks, role, request.signals[role].axes, markers, request.time)
            )
    if request.time and not any(part.times for own in found.values() for part in own):
        raise ValueError(f"{request.time!r} does not have a time for each sample of any signal")
    return {role: found[role] for role in chosen}


def _choose(file: File, role: str, wanted: Wanted, alone: bool) -> list[Pick]:
    if not isinstance(file, Table):
        aside = [
            name == "trial_lengths" or names_time(name) or e.auxiliary for name, e in file.catalogue.items()
        ]
        menu = Menu(file.path, "array", file.names, auxiliary=set(np.flatnonzero(aside).tolist()))
        if file.names == [SOLE] and "[" not in str(wanted.request):
            if not alone:
                raise ValueError(
                    f"{file.path} holds one array; give other signals with --z-file and --u-file, "
                    "or choose its columns, as in --y '[0:6]'"
                )
            return [Pick(0)]
        if wanted.request is None and wanted.fitted:
            with suppress(ValueError):  # a file without the model's channels may have an array y
                return menu.choose(wanted.fitted)
        return _by_name(menu, role, wanted.request)

    if wanted.axes not in (None, "sc", "cs"):
        raise ValueError(f"{file.path} is a table, which has no axis of trials; give --{role}-axes sc")
    menu = Menu(file.path, "column", file.names, file.full_names)
    if wanted.request is None and not file.has_header and alone:
        return [Pick(k) for k in range(len(file.names))]
    if wanted.request is None and wanted.fitted:
        if len(picks := menu.choose(wanted.fitted)) != len(wanted.fitted):
            raise ValueError(f"{file.path} lacks some of the model's columns: {listing(wanted.fitted)}")
        return picks
    return _by_name(menu, role, wanted.request)


def _by_name(menu: Menu, role: str, request: str | Sequence[str] | None) -> list[Pick]:
    if request is None and not matches(role, menu.names):
        raise ValueError(f"give --{role}; the {menu.noun}s of {menu.file} are: {listing(menu.names)}")
    return menu.choose(role if request is None else request)


def _warn_of_shared_channels(signals: Signals) -> None:
    """A pattern that is too wide hands the decoder the answer."""
    of_y = {(part.path, name) for part in signals["y"] for name in part.names}
    for role, parts in list(signals.items())[1:]:
        if doubt := in_common(
            "y", role, [name for part in parts for name in part.names if (part.path, name) in of_y]
        ):
            warn("shared_channels", doubt)


def _needs_bins(parts: list[Part], dt: float | None, some_invalid: bool) -> bool:
    """Not where signals have no times, so that dt only describes them, nor where all step by it together."""
    untimed = [part.title for part in parts if not part.units and not (part.times and part.times.in_seconds)]
    for part in parts:
        if part.units and dt is None:
            raise ValueError(
                f"{part.title} holds spike times; give the width of their bins with --dt, in seconds"
            )
        if part.units and untimed:
            raise ValueError(
                f"{untimed[0]} has no times in seconds, so it cannot be brought to the spikes' bins; "
                "name them with --time"
            )
    if dt is None or untimed:
        return False
    first = parts[0].times
    if first is None or some_invalid or any(part.units for part in parts):
        return True
    lengths = [first.values.shape[0]]
    drift = first.values[-1] - first.values[0] - dt * (lengths[0] - 1)
    if abs(drift) > dt / 2 or spacing(first, lengths).faults:
        return True
    others = [part.times for part in parts if part.times]
    return any(
        t.values.shape != first.values.shape or disagreement(("", ""), first, t, dt / 100, lengths)
        for t in others
    )


def _cut(part: Part, lengths: list[int] | None) -> Part:
    return (
        replace(part, arrays=cut(part.arrays[0], lengths))
        if lengths and part.lengths == [sum(lengths)]
        else part
    )


def _joined(parts: list[Part], role: str, fitted: list[str] | None) -> Part:
    """One signal's parts side by side, and in the model's order if they are its channels in another."""
    first = parts[0]
    if any(part.lengths != first.lengths for part in parts):
        sizes = ", ".join(f"{part.title} has {sum(part.lengths)}" for part in parts)
        raise ValueError(
            f"the arrays of {role} need the same samples and trials, but {sizes}{_advice(parts)}"
        )
    timed = [(part.title, part.times) for part in parts if part.times]
    for title, times in timed[1:]:
        lengths = [times.values.shape[0]]
        step = spacing(timed[0][1], lengths).step or 0
        if doubt := disagreement((timed[0][0], title), timed[0][1], times, step, lengths):
            warn("unpaired_times", f"{doubt}; --dt brings them to the same bins")

    stacked = all(part.stacked for part in parts)
    groups = zip(*(part.arrays if stacked else part.trials for part in parts), strict=True)
    arrays, names = [hstacked(group) for group in groups], [name for p in parts for name in p.names]
    named = any(part.named for part in parts) or len({part.title for part in parts}) > 1
    if fitted and named and names != fitted:
        places = [matches(name, names) for name in fitted]
        if sorted(places) == [[k] for k in range(len(names))]:
            arrays, names = [narrowed(array, [k for (k,) in places]) for array in arrays], fitted
    shared = timed[0][1] if timed and (stacked or len(arrays) == 1) else None
    return Part(role, arrays, names, first.path, shared, first.flat and len(names) == 1, named)


def _advice(parts: Sequence[Part]) -> str:
    if all(part.times and part.times.in_seconds for part in parts):
        return ". --dt brings them to the same bins"
    return ". If time is not the first axis, give --axes"


def _rows_of_trials(
    signals: dict[str, Part], lengths: list[int] | None, intervals: Array | None
) -> list[tuple[int, int]]:
    y, parts = signals["y"], list(signals.values())
    lengths = lengths or next((part.lengths for part in parts if len(part.lengths) > 1), y.lengths)
    for part in parts:
        if sum(part.lengths) != sum(y.lengths):
            raise ValueError(
                f"y has {_size(y)}, but {part.title} has {_size(part)}; "
                f"they need the same sample times{_advice([y, part])}"
            )
    for part in parts:
        if part.lengths != lengths and (part.lengths != [sum(lengths)] or part.stacked):
            raise ValueError(
                f"{part.title} has {_size(part)}, which does not agree with trial lengths of "
                f"{listing(list(map(str, lengths)), 10)} ({sum(lengths)} in all)"
            )
    if intervals is None:
        return spans(lengths)
    if not (y.times and y.times.in_seconds) or len(lengths) > 1:
        raise ValueError("an interval table cuts one stretch of y by its times in seconds, which y lacks")
    edges = rows_before(in_order(y.times, "y"), intervals).tolist()
    rows = [(begin, end) for begin, end in edges if begin < end]
    if not rows:
        raise ValueError(f"none of the {len(edges)} trials has a sample of y")
    if len(rows) < len(edges):
        warn(
            "trials_left_out",
            f"{len(edges) - len(rows)} of {len(edges)} trials are left out, having no sample of y",
        )
    return rows


def _size(part: Part) -> str:
    return f"{sum(part.lengths)} samples" + f" in {len(part.lengths)} trials" * (len(part.lengths) > 1)


def _samples(part: Part, array: Any, times: Times | None) -> Samples:
    flat = part.flat and len(array.shape) == 2
    return Samples(
        transposed(array, [0]) if flat else array, part.names if part.named else None, times, part.flat
    )


def _as_samples(part: Part, rows: list[tuple[int, int]]) -> list[Samples]:
    if len(part.arrays) > 1 or part.stacked or rows == [(0, part.lengths[0])]:
        return [_samples(part, array, part.times) for array in part.arrays]
    whole = _samples(part, part.arrays[0], part.times)
    return [whole[begin:end] for begin, end in rows]


def _binned(parts: list[Part], times: list[Times], fitted: list[str] | None) -> list[Samples]:
    part = _joined(parts, "", fitted)
    return [_samples(part, array, own) for array, own in zip(part.arrays, times, strict=True)]
