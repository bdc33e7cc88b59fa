"""From what the user asked for to the signals y, z and u, on the same samples and cut into trials."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from psidx import _core
from psidx._base import warn
from psidx._data.arrays import cut, hstacked, narrowed, spans, transposed
from psidx._data.containers import Samples
from psidx._data.entrance import Expected, admit, in_common
from psidx._data.times import Times, disagreement, names_time, spacing
from psidx._files.binning import binned, in_order, rows_before
from psidx._files.formats import SOLE, PathName, open_data
from psidx._files.names import Menu, Pick, listing, matches
from psidx._files.parts import (
    File,
    Part,
    as_axes,
    from_arrays,
    from_table,
    intervals_named,
    lengths_of_trials,
)
from psidx._files.tables import Table, TableOptions, table_options
from psidx.checks import as_number
from psidx.typing import Array

if TYPE_CHECKING:
    from psidx._model import Model

Names = str | Sequence[str]
Signals = dict[str, list[Part]]


@dataclass(frozen=True)
class Wanted:
    """One signal."""

    path: str
    request: Names | None  # None for the usual name
    axes: str | None
    fitted: list[str] | None  # its channels' names in a model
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
    y: Names | None = None,
    z: Names | bool | None = None,
    u: Names | bool | None = None,
    *,
    dt: float | None = None,
    trials: str | None = None,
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

    The keywords are the command line's options, and messages spell them as it does: ``--y-axes``.

    Parameters
    ----------
    y, z, u : str, or a list of str
        Arrays, series or columns: ``"vx,vy"``, ``"n*"``, ``"lfp[0:32]"``, ``"cos(angle),sin(angle)"``.
        ``"units"`` is an NWB file's spike times. By default y is ``y``, z is ``z`` if the file has it, and u
        is not read. True demands the default name, and False leaves the signal out.
    dt : float
        Seconds per sample. Spike times are counted, and series that have times are brought to the same bins.
    trials : str
        An NWB table of intervals, or a column or array that labels each sample's trial.
    trial_lengths : int, list of int, or str
        Of trials that lie end to end: one for all, one for each, or an array's name.
    time : str
        The column or array of times, if it is not called ``t``, ``time`` or the like. ``""`` ignores times.
    missing : a value or several
        Markers of what was not measured, beside those that the file declares.
    model : Model
        One to decode with. Its channels are found by name and put in its order, and its dt bins spike times.
    z_file, u_file : path
        Other files, for those signals.
    axes, y_axes, z_axes, u_axes : str
        The order of (s)amples, (c)hannels and (t)rials, if it is not ``"sc"`` or ``"tsc"``.
    delimiter, decimal, header, encoding, blank_rows
        For a table that does not show them. ``header`` is its line or lines, from 1, or 0 for none.
    """
    if model is not None and not isinstance(getattr(model, "_core", None), _core.Model):
        raise TypeError(f"model must be a psidx.Model, not {type(model).__name__}")
    dt = None if dt is None else as_seconds(dt)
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
                getattr(model, f"{role}_names", None),
                optional=names is None and not implied,
            )
    tables = table_options(delimiter, decimal, header, encoding, blank_rows, missing)
    with ExitStack() as stack:
        files, parts = _opened(signals, tables, time, stack)
        if not dt and any(part.units for own in parts.values() for part in own):
            dt = getattr(model, "dt", None)
        found, in_bins = _in_trials(parts, signals, files, dt, trials, trial_lengths)
        several = bool(trials or trial_lengths is not None)
        given = {
            r: own if len(own) > 1 or (several and own[0].ndim < 3) else own[0] for r, own in found.items()
        }
        dt = admit(given, Expected(ny=1, dt=dt)).dt
        on_disk = any(not isinstance(one._values, np.ndarray) for own in found.values() for one in own)
        kept = stack.pop_all() if on_disk else ExitStack()
    return Recording(given["y"], given.get("z"), given.get("u"), dt, in_bins, kept)


def as_seconds(dt: Any) -> float:
    if not 0 < as_number(dt, "dt") < np.inf:
        raise ValueError(f"dt is {dt}, but must be a positive number of seconds")
    return float(dt)


def _names(names: Any, role: str) -> Names | None:
    if names is None or isinstance(names, bool):
        return None
    listed = names if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if isinstance(listed, str) or (
        isinstance(listed, list) and listed and all(isinstance(n, str) for n in listed)
    ):
        return listed
    raise TypeError(f"{role} must be a name, or a list of names, not {names!r}")


def _in_trials(
    signals: Signals,
    wanted: dict[str, Wanted],
    files: list[File],
    dt: float | None,
    trials: str | None,
    given_lengths: Any,
) -> tuple[dict[str, list[Samples]], bool]:
    """Each signal's trials, and whether their samples are new bins."""
    parts = [part for own in signals.values() for part in own]
    sampled = [part for part in parts if not part.units]
    intervals = intervals_named(files, trials) if trials else None
    if not sampled and given_lengths is not None:
        raise ValueError("spike times have no samples to count; cut them by an interval table, with --trials")
    total = sum(sampled[0].lengths) if sampled else 0
    lengths = lengths_of_trials(files, trials, given_lengths, total) if intervals is None else None
    invalid = intervals_named(files, "invalid_times")

    if not _needs_bins(parts, dt, invalid is not None):
        joined = {role: _joined(own, role, wanted[role].fitted) for role, own in signals.items()}
        rows = _rows_of_trials(joined, lengths, intervals)
        return {role: _as_samples(part, rows) for role, part in joined.items()}, False
    assert dt
    if lengths and not any(part.lengths in ([sum(lengths)], lengths) for part in sampled):
        raise ValueError(
            f"the trials have {sum(lengths)} samples in all, as no series has before it is binned"
        )
    in_trials = {role: [_cut(part, lengths) for part in own] for role, own in signals.items()}
    signals, times = binned(in_trials, dt, intervals, invalid)
    joined = {role: _joined(own, role, wanted[role].fitted) for role, own in signals.items()}
    return {
        role: list(map(partial(_samples, part), part.arrays, times)) for role, part in joined.items()
    }, True


def _opened(
    signals: dict[str, Wanted], tables: TableOptions, time: str | None, stack: ExitStack
) -> tuple[list[File], Signals]:
    """The files, which stay open as long as ``stack``, and the parts of each signal that they have."""
    files: dict[str, File] = {}
    chosen = {}
    paths = [wanted.path for wanted in signals.values() if not wanted.optional]
    for role, wanted in signals.items():
        if wanted.path not in files:
            options = replace(tables, transposed=None if wanted.axes is None else wanted.axes == "cs")
            files[wanted.path] = open_data(wanted.path, options, stack)
        file = files[wanted.path]
        # What nobody asked for is not looked for inside groups, where z may be an electrode's depth.
        if not wanted.optional or matches(role, [name for name in file.names if name.count("/") < 2]):
            chosen[role] = _choose(file, role, wanted, alone=paths.count(wanted.path) == 1)

    found: Signals = {role: [] for role in chosen}
    for path, file in files.items():
        own = {role: picks for role, picks in chosen.items() if signals[role].path == path}
        if isinstance(file, Table):
            found |= from_table(file, own, time)
            continue
        for role, picks in own.items():
            found[role] += from_arrays(file, picks, role, signals[role].axes, list(tables.markers()), time)
    if time and not any(part.times for own in found.values() for part in own):
        raise ValueError(f"{time!r} does not have a time for each sample of any signal")

    # A pattern that is too wide hands the decoder the answer.
    of_y = {(part.path, name) for part in found["y"] for name in part.names}
    for role, parts in list(found.items())[1:]:
        shared = [name for part in parts for name in part.names if (part.path, name) in of_y]
        if doubt := in_common("y", role, shared):
            warn("shared_channels", doubt)
    return list(files.values()), found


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


def _by_name(menu: Menu, role: str, request: Names | None) -> list[Pick]:
    if request is None and not matches(role, menu.names):
        raise ValueError(f"give --{role}; the {menu.noun}s of {menu.file} are: {listing(menu.names)}")
    return menu.choose(role if request is None else request)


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
    if not lengths or part.lengths != [sum(lengths)]:
        return part
    return replace(part, arrays=cut(part.arrays[0], lengths))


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
