"""From what the user asked for to the signals y, z and u, on the same samples and cut into trials."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from psidx import _core
from psidx._base import warn
from psidx._data.arrays import hstacked, mapped, narrowed, spans, transposed
from psidx._data.binning import SAME_RATE
from psidx._data.channels import in_units
from psidx._data.clock import Clock, Pairing, cut_like, row_by_row
from psidx._data.containers import Samples
from psidx._data.entrance import expected_by, in_common, refuse_spike_times
from psidx._data.signals import Signal
from psidx._data.spikes import Coverage
from psidx._data.times import as_seconds
from psidx._files.catalogue import SOLE, Arrays, reading
from psidx._files.cells import TableOptions
from psidx._files.formats import PathName, open_data
from psidx._files.names import Names, Pick, listing
from psidx._files.parts import File, as_axes, from_arrays, from_table
from psidx._files.tables import Table
from psidx._files.trials import intervals_around, intervals_named, lengths_of_trials
from psidx.checks import as_number
from psidx.typing import Array

if TYPE_CHECKING:
    from psidx._model import Model

Request = str | Sequence[str]
Signals = dict[str, list[Signal]]  # the parts of each


@dataclass(frozen=True)
class Wanted:
    """One signal."""

    path: str
    request: Request | None  # None for the usual name
    axes: str | None
    fitted: Sequence[str] | None  # its channels' names in a model
    optional: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """What `psidx.read` returns. `close`, or a ``with`` block, closes the files that it reads from.

    Attributes
    ----------
    y, z, u : Samples, a list of them as trials, or None
    dt : float or None
        Seconds per sample, as given or as the file's times tell.
    binned : bool
        Whether the samples are new bins, and not the file's own.
    """

    y: Any
    z: Any
    u: Any
    dt: float | None
    binned: bool = False
    _files: ExitStack = field(default_factory=ExitStack, repr=False)
    _as_stored: dict[str, Signal] | None = field(default=None, repr=False)  # if their rows were rearranged
    _new_rows: bool = field(default=False, repr=False)  # if y cannot be had on the file's own

    @property
    def times(self) -> Array | list[Array] | None:
        """The time of each sample of y in seconds, or a list of those for trials, if they are known."""
        found = [trial.times for trial in self.y] if isinstance(self.y, list) else self.y.times
        return None if isinstance(found, list) and found[0] is None else found

    def close(self) -> None:
        """Signals that were left on disk cannot be read after this."""
        self._files.close()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def read(
    path: PathName,
    y: Request | None = None,
    z: Request | bool | None = None,
    u: Request | bool | None = None,
    *,
    dt: float | None = None,
    trials: str | None = None,
    window: Sequence[float] | None = None,
    trial_lengths: int | Sequence[int] | str | None = None,
    time: str | None = None,
    missing: float | str | Iterable[float | str] = (),
    model: "Model | None" = None,
    z_file: PathName | None = None,
    u_file: PathName | None = None,
    axes: str | None = None,
    y_axes: str | None = None,
    z_axes: str | None = None,
    u_axes: str | None = None,
    delimiter: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    header: int | Sequence[int] | None = None,
    encoding: str | None = None,
    blank_rows: Literal["skip", "missing"] | None = None,
) -> Recording:
    """Read signals from NWB, HDF5, zarr, .mat, .npz, .npy or a table, as the command line does.

    Signals that have times come out paired by them, in order and evenly spaced.

    The keywords are the command line's options, and messages spell them as it does: ``--y-axes``.

    Parameters
    ----------
    y, z, u : str, or a list of str
        Arrays, series or columns: ``"vx,vy"``, ``"n*"``, ``"lfp[0:32]"``, ``"cos(angle),sin(angle)"``.
        ``"units"`` is an NWB file's spike times, and ``"units[quality=good]"`` some of them.
        By default y is ``y``, z is ``z`` if the file has it, and u is not read.
        True demands the default name, and False leaves the signal out.
    dt : float
        Seconds per sample. Spike times are counted, and series that have times are brought to the same bins.
    trials : str
        An NWB table of intervals, or some of its rows, as in ``"trials[outcome=hit]"``; or a column or array
        that labels each sample's trial.
    window : (float, float)
        Seconds from an event to its trial's start and stop. ``trials`` then names the events' times.
    trial_lengths : int, list of int, or str
        Of trials that lie end to end: one for all, one for each, or an array's name.
    time : str
        The column or array of times, if it is not called ``t``, ``time`` or the like. ``""`` ignores times.
    missing : a value or several
        Markers of what was not measured, beside those that the file declares.
    model : Model
        One to decode with. Its channels are found by name and put in its order, the data get its dt,
        and z the units of its estimates.
    z_file, u_file : path
        Other files, for those signals.
    axes, y_axes, z_axes, u_axes : str
        The order of (s)amples, (c)hannels and (t)rials, if it is not ``"sc"`` or ``"tsc"``.
    delimiter, decimal, header, encoding, blank_rows
        For a table that does not show them. ``header`` is its line or lines, from 1, or 0 for none.
    """
    if model is not None and not isinstance(getattr(model, "_core", None), _core.Model):
        raise TypeError(f"model must be a psidx.Model, not {type(model).__name__}")
    dt = None if dt is None else as_seconds(as_number(dt, "dt"))
    if dt and model and model.dt and not 1 / SAME_RATE <= dt / model.dt <= SAME_RATE:
        raise ValueError(f"dt is {dt:g} s, but the model's is {model.dt:g} s, and it decodes at no other")
    ends = None if window is None else [as_number(end, "window") for end in window]
    if ends is not None and not (trials and len(ends) == 2 and ends[0] < ends[1]):
        raise ValueError(f"window is {window}, but must be a start and a stop, with trials naming the events")
    if trials is not None and trial_lengths is not None:
        raise ValueError("give trials or trial_lengths, not both")
    if not isinstance(trials, str | None) or not isinstance(time, str | None):
        raise TypeError("trials and time must be names of what is in the file")

    asked = {"y": (y, path, y_axes), "z": (z, z_file, z_axes), "u": (u, u_file, u_axes)}
    signals = {}
    for role, (names, file, own_axes) in asked.items():
        implied = file is not None or (role == "u" and model is not None and model.nu > 0)
        if role == "y" or (names is not False and (names is not None or implied or role == "z")):
            signals[role] = Wanted(
                os.fspath(file or path),
                _names(names, role),
                as_axes(own_axes or axes),
                expected_by(model._core).names[role] if model else None,
                optional=names is None and not implied,
            )
    tables = TableOptions(delimiter, decimal, header, encoding, blank_rows, missing)
    with ExitStack() as stack:
        files, parts = _opened(signals, tables, time, trials, stack)
        parts = {role: _joined_if_alike(own, role, signals[role].fitted) for role, own in parts.items()}
        intervals = (
            intervals_around(files, trials, ends) if trials and ends else intervals_named(files, trials)
        )
        if intervals is None:
            parts = _in_trials(parts, files, trials, trial_lengths)
        clock = Clock(dt, model.dt if model else None, rebin=True, intervals=intervals, whole=bool(ends))
        found, paired, as_stored = _paired(parts, signals, clock, intervals_named(files, "invalid_times"))
        if model and "z" in found:  # y and u are converted by the decoders, which never see z
            for own in filter(None, (found, as_stored)):
                own["z"], doubt = in_units(own["z"], expected_by(model._core).forms["z"].units)
            if doubt:
                warn("other_units", doubt)
        several = bool(trials or trial_lengths is not None)
        given = {role: _as_samples(own, several) for role, own in found.items()}
        on_disk = any(not isinstance(a._values, np.ndarray) for own in found.values() for a in own._arrays)
        kept = stack.pop_all() if on_disk else ExitStack()
    new_rows = paired.binned or bool(paired.signals[0]._own and not as_stored)
    return Recording(
        given["y"], given.get("z"), given.get("u"), paired.dt, paired.binned, kept, as_stored, new_rows
    )


def _names(names: Any, role: str) -> Request | None:
    if isinstance(names, str | bool | None):
        return None if isinstance(names, bool) else names
    listed = list(names) if isinstance(names, Iterable) else []
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{role} must be a name, or a list of names, not {names!r}")
    return listed


def _opened(
    signals: dict[str, Wanted], tables: TableOptions, time: str | None, trials: str | None, stack: ExitStack
) -> tuple[list[File], Signals]:
    """The files, which stay open as long as ``stack``, and the parts of each signal that they have."""
    files: dict[str, File] = {}
    chosen = {}
    paths = [wanted.path for wanted in signals.values() if not wanted.optional]
    for role, wanted in signals.items():
        if wanted.path not in files:
            files[wanted.path] = open_data(wanted.path, tables, stack, wanted.axes)
            first, last = next(iter(files.values())), files[wanted.path]
            if isinstance(first, Arrays) and isinstance(last, Arrays) and first is not last:
                with reading(f"the reference times of {first.path} and {last.path}"):
                    start, own_start = first.origin(), last.origin()
                last.delay = 0 if start is None or own_start is None else own_start - start
        file = files[wanted.path]
        file.reserved = {k for name in (time, trials) if name for k in file.names.matches(name)}
        # What nobody asked for is not looked for inside groups, where z may be an electrode's depth.
        usual = (k for k in file.names.matches(role) if file.names[k].count("/") < 2)
        if not (wanted.optional and all(map(file.is_auxiliary, usual))):
            chosen[role] = _choose(file, role, wanted, alone=paths.count(wanted.path) == 1)

    found: Signals = {role: [] for role in chosen}
    timed = [path for path, file in files.items() if not time or file.names.matches(time)] or files
    for path, file in files.items():
        clock = time if path in timed else None  # another file has its own name for them, or none
        own = {role: picks for role, picks in chosen.items() if signals[role].path == path}
        if isinstance(file, Table):
            found |= from_table(file, own, clock)
            continue
        for role, picks in own.items():
            found[role] += from_arrays(file, picks, role, signals[role].axes, list(tables.markers()), clock)
    if time and not any(p._times for role in found if signals[role].path in timed for p in found[role]):
        raise ValueError(f"{time!r} does not have a time for each sample of any signal")

    # A pattern that is too wide hands the decoder the answer.
    channels = {
        role: dict.fromkeys(re.sub(r"^(cos|sin)d?\((.+)\)$", r"\2", n) for p in own for n in p._labels or ())
        for role, own in found.items()
    }
    for a, b in combinations(channels, 2):
        shared = [name for name in channels[b] if name in channels[a] and signals[a].path == signals[b].path]
        if doubt := in_common(a, b, shared):
            warn("shared_channels", doubt)

    # The columns of one whole array, or of a table without a header, have no names that a model should keep.
    for role, picks in chosen.items():
        file, part = files[signals[role].path], found[role][0]
        named = file.has_header if isinstance(file, Table) else len(picks) > 1 or part._spikes
        if not named and not any(pick.columns or pick.function for pick in picks):
            part._labels = None
    return list(files.values()), found


def _choose(file: File, role: str, wanted: Wanted, alone: bool) -> list[Pick]:
    """What was asked for. By default: all of a file without names, the model's channels, or y, z or u."""
    if isinstance(file, Table) and wanted.axes not in (None, "sc", "cs"):
        raise ValueError(f"{file.path} is a table, which has no axis of trials; give --{role}-axes sc")
    if isinstance(file, Arrays) and file.names == (SOLE,) and not re.search(r"[\[(]", str(wanted.request)):
        if wanted.request is None and wanted.fitted and all(re.search(r"(^|\()\[", n) for n in wanted.fitted):
            return file.choose(wanted.fitted)  # columns of such a file
        if not alone:
            raise ValueError(
                f"{file.path} holds one array; give other signals with --z-file and --u-file, "
                "or choose its columns, as in --y '[0:6]'"
            )
        return [Pick(0)]
    if wanted.request is not None:
        return file.choose(wanted.request)
    if isinstance(file, Table) and not file.has_header and alone:
        return [Pick(k) for k in range(len(file.names)) if k not in file.reserved]
    if wanted.fitted and isinstance(file, Table):
        if len(picks := file.choose(wanted.fitted)) != len(wanted.fitted):
            raise ValueError(f"{file.path} lacks some of the model's columns: {listing(wanted.fitted)}")
        return picks
    if wanted.fitted:
        with suppress(ValueError):  # a file without the model's channels may have an array y
            return file.choose(wanted.fitted)
    if all(map(file.is_auxiliary, file.names.matches(role))):  # an NWB file's y is the electrodes' place
        raise ValueError(f"give --{role}; the {file.noun}s of {file.path} are: {listing(file.names)}")
    return file.choose(role)


def _in_trials(signals: Signals, files: list[File], labels: str | None, given: Any) -> Signals:
    """Cut by the lengths that were given or found, or else as the first part that is in trials."""
    sampled = [part for own in signals.values() for part in own if not part._spikes]
    if not sampled:
        if labels or given is not None:
            raise ValueError("spike times have no samples; cut them by an interval table, with --trials")
        return signals
    lengths = lengths_of_trials(files, labels, given, sum(sampled[0]._lengths))
    if not (lengths := lengths or next((s._lengths for s in sampled if len(s._lengths) > 1), None)):
        return signals
    if (first := next((s for s in sampled if s._lengths in (lengths, [sum(lengths)])), None)) is None:
        raise ValueError(
            f"{sampled[0].name} has {_size(sampled[0])}, which does not agree with trial lengths of "
            f"{listing(list(map(str, lengths)), 10)} ({sum(lengths)} in all)"
        )
    return {role: [cut_like(part, first, lengths) for part in own] for role, own in signals.items()}


def _joined_if_alike(parts: list[Signal], role: str, fitted: Sequence[str] | None) -> list[Signal]:
    if any(part._spikes for part in parts):
        return parts
    lead = next((part for part in parts if part._times), parts[0])
    alike = all(part._lengths == lead._lengths and row_by_row(lead, part) for part in parts)
    return [_joined(parts, role, fitted)] if alike else parts


def _paired(
    signals: Signals, wanted: dict[str, Wanted], clock: Clock, invalid: Array | None
) -> tuple[dict[str, Signal], Pairing, dict[str, Signal] | None]:
    """On one clock; how they got there; and, if it only moved y's rows, the signals as they were."""
    roles, parts = zip(*((role, part) for role, own in signals.items() for part in own), strict=True)
    refuse_spike_times(parts, ny=1)
    paired = Pairing(parts, roles, clock)
    y = paired.signals[0]
    for other in paired.signals:
        if other._lengths != y._lengths:
            raise ValueError(
                f"{y.name} has {_size(y)}, but {other.name} has {_size(other)}; they need the same "
                "sample times and trials. If time is not the first axis, give --axes"
            )
    if clock.intervals is not None and not (y._times and y._times.in_seconds):
        raise ValueError("an interval table cuts y by its times in seconds, which y lacks")
    for code, doubt in paired.doubts:
        warn(code, doubt)

    found, stored, placed = {}, {}, iter(paired.signals)
    for role, own in signals.items():
        signal = _joined([next(placed) for _ in own], role, wanted[role].fitted)
        found[role], stored[role] = (
            one if invalid is None or role == "u" else _without(invalid, one)
            for one in (signal, own[0] if len(own) == 1 else signal)
        )
    plain = clock.intervals is None and len(signals["y"]) == 1 and not paired.binned
    return found, paired, stored if plain and y._own else None


def _without(invalid: Array, signal: Signal) -> Signal:
    """With NaN in each row whose step meets the intervals."""
    if not (len(invalid) and signal.dt):
        return signal
    half, coverage = signal.dt / 2, Coverage(invalid)

    def masked(array: Any) -> Any:
        def mask(block: Any, box: tuple[slice, ...]) -> Any:
            times = array._times.values[box[-2]]
            return np.where(coverage.meets(times - half, times + half)[:, None], np.nan, block)

        return mapped(array._values, mask, np.result_type(array.dtype, 0.0))

    return signal._mapped(masked)


def _joined(parts: list[Signal], role: str, fitted: Sequence[str] | None) -> Signal:
    """One signal's parts side by side, and in the model's order if they are its channels in another."""
    names = Names(name for part in parts for name in part._labels or ())
    if len({(part._grouping, len(part._arrays)) for part in parts}) > 1:  # the same trials, held otherwise
        parts = [Signal(_trials(part)) for part in parts]
    lead = next((part for part in parts if part._times), parts[0])
    arrays = [hstacked([a._values for a in own]) for own in zip(*(p._arrays for p in parts), strict=True)]
    units = [unit for part in parts for unit in part._units or [""] * part._width]
    if fitted and list(names) != fitted:
        places = [names.matches(name) for name in fitted]
        if sorted(places) == [[k] for k in range(len(names))]:
            arrays = [narrowed(array, [k for (k,) in places]) for array in arrays]
            names, units = Names(fitted), [units[k] for (k,) in places]
    flat, cuts, labels = lead._flat and len(units) == 1, lead._arrays[0]._lengths, list(names) or None
    held = [Samples(a, labels, own._times, flat) for a, own in zip(arrays, lead._arrays, strict=True)]
    return Signal(held if len(held) > 1 else held[0], role, trial_lengths=cuts, units=units)


def _size(signal: Signal) -> str:
    lengths = signal._lengths
    return f"{sum(lengths)} samples" + f" in {len(lengths)} trials" * (len(lengths) > 1)


def _trials(signal: Signal) -> list[Samples]:
    first = signal._arrays[0]
    if first._lengths:
        return [first[begin:end] for begin, end in spans(first._lengths)]
    return list(first) if signal._grouping == "stacked" else signal._arrays


def _as_samples(signal: Signal, several: bool) -> Samples | list[Samples]:
    """A list if there are trials, or they were asked for, unless they are the first of three axes."""
    found = signal._arrays if signal._grouping == "stacked" else _trials(signal)
    found = [a._like(transposed(a._values, [0]), a._times) if a._flat and a.ndim == 2 else a for a in found]
    return found if len(found) > 1 or (several and found[0].ndim < 3) else found[0]
