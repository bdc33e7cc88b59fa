"""From the command's options to the signals y, z and u, cut into trials."""

import re
import warnings
from argparse import Namespace
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psidx import Signal
from psidx._files import lazy
from psidx._files.names import choose, find, folded, listing, matches
from psidx._files.numpy_files import SOLE
from psidx._files.opening import Arrays, open_data
from psidx._files.stored import Stored
from psidx._files.table import Table, TableOptions
from psidx._files.timing import check_times


@dataclass(frozen=True)
class Recording:
    signals: dict[str, Signal]  # by role
    stacked: bool  # whether y's trials lie along an axis of one array


@dataclass(frozen=True)
class _Found:
    trials: list[Any]
    path: str
    names: list[str] | None = None
    stacked: bool = False
    times: Any = None

    @property
    def lengths(self) -> list[int]:
        return [int(trial.shape[0]) for trial in self.trials]


def table_options(args: Namespace) -> TableOptions:
    return TableOptions(
        args.delimiter, args.decimal, args.header, args.encoding, args.blank_rows, args.missing
    )


def input_paths(args: Namespace) -> list[str]:
    return [path for path in (args.file, args.z_file, args.u_file) if path]


def asked_for(args: Namespace, role: str) -> bool:
    return getattr(args, role) is not None or getattr(args, f"{role}_file") is not None


def read_recording(args: Namespace, roles: dict[str, list[str] | None], stack: ExitStack) -> Recording:
    """``roles`` has y first, and gives each signal's column names in a fitted model, if any."""
    paths = {role: getattr(args, f"{role}_file", None) or args.file for role in roles}
    files = {path: open_data(path, table_options(args), stack) for path in dict.fromkeys(paths.values())}
    found = {}
    for role, fitted in roles.items():
        file, request = files[paths[role]], getattr(args, role)
        alone = list(paths.values()).count(file.path) == 1
        axes = getattr(args, f"{role}_axes")
        if isinstance(file, Table):
            if (axes or args.axes or "sc") != "sc":
                raise ValueError(f"{file.path} is a table, whose rows must be samples; give --{role}-axes sc")
            found[role] = _from_table(file, role, request, fitted, alone)
        else:
            found[role] = _from_arrays(file, role, request, axes or args.axes, alone)
    _warn_of_shared_columns(found)

    lengths = _trial_lengths(args, list(files.values()), found)
    signals = {}
    for role, signal in found.items():
        trials = _as_trials(signal, role, lengths, found["y"])
        values = trials if signal.stacked or len(trials) > 1 else trials[0]
        signals[role] = Signal(values, role, channel_names=signal.names)
    check_times({role: signal.times for role, signal in found.items() if signal.times is not None}, lengths)
    return Recording(signals, found["y"].stacked)


def _from_table(
    table: Table, role: str, request: str | None, fitted: list[str] | None, alone: bool
) -> _Found:
    if request is None and not table.has_header and alone:
        columns = list(range(len(table.names)))
    elif request is None and fitted:
        columns = [find(name, table.names, table.path, "column") for name in fitted]
        if len(set(columns)) < len(columns):
            raise ValueError(f"{table.path} lacks some of the model's columns: {listing(fitted)}")
    elif request is None and not matches(role, table.names):
        raise ValueError(f"give --{role}; the columns of {table.path} are: {listing(table.names)}")
    else:
        columns = choose(role if request is None else request, table.names, table.path, "column")
    names = [table.names[k] for k in columns]
    if fitted and table.has_header:
        places = [matches(name, names) for name in fitted]
        if sorted(places) == [[k] for k in range(len(names))]:
            columns, names = [columns[k] for (k,) in places], fitted
    return _Found([table.read(columns)], table.path, names if table.has_header else None)


def _from_arrays(file: Arrays, role: str, request: str | None, axes: str | None, alone: bool) -> _Found:
    if file.names == [SOLE]:
        if not alone:
            raise ValueError(f"{file.path} holds one array; give other signals with --z-file and --u-file")
        chosen = [0]
    elif request is None and not matches(role, file.names):
        raise ValueError(f"give --{role}; the arrays of {file.path} are: {listing(file.names)}")
    else:
        chosen = choose(role if request is None else request, file.names, file.path, "array")
    parts = [_oriented(file.load(file.names[k]), file.path, role, axes) for k in chosen]
    if len(parts) == 1:
        return parts[0]
    if any(part.lengths != parts[0].lengths for part in parts):
        sizes = [f"{file.names[k]} has {sum(part.lengths)}" for k, part in zip(chosen, parts, strict=True)]
        raise ValueError(f"the arrays of {role} need the same samples and trials, but {', '.join(sizes)}")
    return replace(parts[0], trials=[lazy.Joined(p) for p in zip(*(p.trials for p in parts), strict=True)])


def _oriented(stored: Stored, path: str, role: str, axes: str | None) -> _Found:
    shapes = [array.shape for array in stored.arrays]
    rank = len(shapes[0])
    if rank > 3 or any(len(shape) != rank for shape in shapes):
        raise ValueError(f"{role} has shape {max(shapes, key=len)}, with too many axes")
    if rank == 1:
        axes = "s"
    elif stored.matlab and rank == 2 and all(shape[0] == 1 for shape in shapes):
        axes = "1s"
    elif stored.matlab and rank == 2 and all(shape[1] == 1 for shape in shapes):
        axes = "s1"
    elif axes is None and not (stored.matlab and rank == 3):
        axes = "tsc"[-rank:]
    if axes is None or len(axes) != rank:
        raise ValueError(
            f"{role} has shape {shapes[0]}; give the order of its {rank} axes with --{role}-axes, "
            f"such as {'sct' if rank == 3 else 'sc'} (s: samples, c: channels, t: trials)"
        )
    trials = [trial for array in stored.arrays for trial in lazy.orient(array, axes)]
    return _Found(trials, path, stacked="t" in axes and len(shapes) == 1, times=stored.times)


def _warn_of_shared_columns(found: dict[str, _Found]) -> None:
    """A pattern that is too wide hands the decoder the answer."""
    y = found["y"]
    for role, other in found.items():
        shared = [name for name in other.names or () if name in (y.names or ())]
        if other is not y and other.path == y.path and shared:
            warnings.warn(f"y and {role} have columns in common: {listing(shared)}", stacklevel=1)


def _trial_lengths(args: Namespace, files: list[Arrays | Table], found: dict[str, _Found]) -> list[int]:
    total, given = sum(found["y"].lengths), args.trial_lengths
    if args.trial_labels is not None:
        return _runs(_holder(files, args.trial_labels), args.trial_labels)
    if given is not None and re.fullmatch(r"[\d\s,.+-]+", given):
        lengths = _whole(np.array(given.replace(",", " ").split(), dtype=float), "--trial-lengths")
        if len(lengths) == 1 and total % lengths[0]:
            raise ValueError(f"y has {total} samples, which is not a whole number of trials of {lengths[0]}")
        return lengths * (total // lengths[0]) if len(lengths) == 1 else lengths
    name = "trial_lengths" if given is None else given
    file = _holder(files, name)
    if isinstance(file, Arrays) and (given is not None or matches(name, file.names)):
        return _whole(_vector(file, name), f"{name} in {file.path}")
    if given is not None:
        raise ValueError("with a table, --trial-lengths takes numbers; for a column, use --trial-labels")
    for table in files:
        for column in table.names if isinstance(table, Table) else ():
            if folded(column) in ("trial", "trial id"):
                warnings.warn(
                    f"{table.path} is read as one trial; to cut it, add --trial-labels {column!r}",
                    stacklevel=1,
                )
    return next((signal.lengths for signal in found.values() if len(signal.trials) > 1), [total])


def _holder(files: list[Arrays | Table], name: str) -> Arrays | Table:
    return next((file for file in files if matches(name, file.names)), files[0])


def _vector(file: Arrays, name: str) -> Any:
    arrays = file.load(file.names[find(name, file.names, file.path, "array")]).arrays
    if any(sum(size > 1 for size in array.shape) > 1 for array in arrays):
        raise ValueError(f"{name} in {file.path} has shape {arrays[0].shape}, but must be a vector")
    return np.concatenate([array[(slice(None),) * len(array.shape)].ravel() for array in arrays])


def _whole(values: Any, what: str) -> list[int]:
    for value in values.tolist() or [0]:
        if not (value >= 1 and float(value).is_integer()):
            raise ValueError(f"{what} has {value:g}, but lengths are whole numbers of samples, from 1")
    return [int(value) for value in values]


def _runs(file: Arrays | Table, name: str) -> list[int]:
    if isinstance(file, Table):
        runs = file.runs(find(name, file.names, file.path, "column"))
    else:
        labels = _vector(file, name)
        if np.isnan(labels).any():
            raise ValueError(f"{name} in {file.path} has NaN; label every sample")
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        runs = list(zip(map(str, labels[starts]), np.diff(starts, append=len(labels)).tolist(), strict=True))
    label, count = Counter(label for label, _ in runs).most_common(1)[0]
    if count > 1:
        warnings.warn(
            f"trial {label!r} stands in {count} places, which are taken as separate trials", stacklevel=1
        )
    return [length for _, length in runs]


def _as_trials(signal: _Found, role: str, lengths: list[int], y: _Found) -> list[Any]:
    if signal.lengths == lengths:
        return signal.trials
    if signal.lengths == [sum(lengths)] and not signal.stacked:
        return lazy.cut(signal.trials[0], lengths)
    if sum(signal.lengths) != sum(y.lengths):
        raise ValueError(
            f"y has {_size(y)}, but {role} has {_size(signal)}; they need the same sample times. "
            "If time is not the first axis, give --axes"
        )
    raise ValueError(
        f"{role} has {_size(signal)}, which does not agree with trial lengths of "
        f"{listing(list(map(str, lengths)), 10)} ({sum(lengths)} in all)"
    )


def _size(signal: _Found) -> str:
    trials = f" in {len(signal.trials)} trials" if len(signal.trials) > 1 else ""
    return f"{sum(signal.lengths)} samples{trials}"
