"""Where a file's trials are: by lengths, by labels, by a table of intervals or around events."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from psidx._base import warn
from psidx._data.arrays import runs
from psidx._data.times import as_times
from psidx._files.catalogue import Arrays, reading
from psidx._files.names import Menu, Names, folded, listing
from psidx._files.parts import File, vectors
from psidx._files.tables import Table
from psidx._files.trees import rows_where
from psidx.typing import Array


def _chosen(request: str) -> tuple[str, str | None]:
    """The name, and the conditions in brackets after it, as in ``trials[outcome=hit]``."""
    found = re.fullmatch(r"(.*)\[(.*[=<>].*)]", request)
    return (found[1], found[2]) if found else (request, None)


def intervals_around(files: Sequence[File], request: str, window: Sequence[float]) -> Array:
    """From a vector of times, such as a column of an interval table. An event that has none is left out."""
    name, conditions = _chosen(request)
    if not isinstance(file := _holder(files, name), Arrays):
        raise ValueError(f"--window needs an array of events' times, but {file.path} is a table")
    cells, unit = vectors(file, name)
    if not (times := as_times(np.concatenate(cells), name, unit)):
        raise ValueError(f"{file.called(name)} must hold the events' times")
    events = np.asarray(times.values[:])
    if conditions:
        table = file.intervals.get(file.names[file.find(name)].rpartition("/")[0])
        with reading(file.called(name)):
            events = events[rows_where(table, conditions, len(events))]
    found: Array = events[np.isfinite(events), None] + file.delay + np.array(window)
    return found


def intervals_named(files: Sequence[File], request: str | None) -> Array | None:
    """The start and stop of each row of an interval table, or None if no file has one of that name."""
    name, conditions = _chosen(request or "")
    for file in files if name else ():
        if isinstance(file, Arrays) and Names(file.intervals).matches(name):
            with reading(file.called(name)):
                tables = Menu(file.path, "interval table", file.intervals)
                table = file.intervals[tables.names[tables.find(name)]]
                ends = np.column_stack([table["start_time"][:], table["stop_time"][:]])
                found: Array = ends.astype(np.float64) + file.delay
                found = found[rows_where(table, conditions, len(found))] if conditions else found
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
        return _lengths(np.array(numbers, dtype=float).ravel(), "--trial-lengths", total)
    name = "trial_lengths" if given is None else given
    file = _holder(files, name)
    if isinstance(file, Arrays) and (given is not None or file.names.matches(name)):
        return _lengths(np.concatenate(vectors(file, name)[0]).astype(float), f"{name} in {file.path}", total)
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
    return next((file for file in files if file.names.matches(name)), files[0])


def _lengths(values: Array, what: str, total: int) -> list[int]:
    """A single one is that of every trial."""
    for value in values.tolist() or [0]:
        if not (value >= 1 and float(value).is_integer()):
            raise ValueError(f"{what} has {value:g}, but lengths are whole numbers of samples, from 1")
    lengths = [int(value) for value in values]
    if len(lengths) == 1 and total % lengths[0]:
        raise ValueError(f"y has {total} samples, which is not a whole number of trials of {lengths[0]}")
    return lengths * (total // lengths[0]) if len(lengths) == 1 else lengths


def _runs(file: File, name: str) -> list[int]:
    if isinstance(file, Table):
        labels = file.labels(file.find(name))
    elif file.intervals and not file.names.matches(name):
        raise ValueError(
            f"{file.path} has no interval table {name!r}; it has: {listing(list(file.intervals))}"
        )
    elif ((labels := np.concatenate(vectors(file, name)[0])) != labels).any():
        raise ValueError(f"{name} in {file.path} has NaN; label every sample")
    starts, lengths = runs(labels)
    label, count = Counter(map(str, labels[starts])).most_common(1)[0]
    if count > 1:
        warn(
            "trial_label_repeated",
            f"trial {label!r} stands in {count} places, which are taken as separate trials",
        )
    return lengths
