"""Spike times: telling them from samples, and counting them in bins."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from psidx._data.times import rounding, rows_before
from psidx.typing import Array

BIN_THEM = (
    "psidx takes evenly spaced samples. Given dt, it counts a pynapple TsGroup or Neo's spike trains, and "
    "psidx.read counts an NWB file's units or a MATLAB cell of trains"
)

_SILENT_INTERVALS = 20  # a Poisson train is silent for this many mean intervals once in 5e8 times
_ROUGH = 0.3  # the change between intervals, over their mean: 1 for a Poisson train, and near 0 for a curve
_FEWEST_SPIKES = 20  # noise rises this many times in a row once in 1e18 times


class Coverage:
    """Some intervals, which may overlap, against bins."""

    def __init__(self, intervals: Array) -> None:
        starts, stops = intervals[np.argsort(intervals[:, 0])].T
        stops = np.maximum.accumulate(stops)
        fresh = np.r_[True, starts[1:] > stops[:-1]]
        self.starts, self.stops = starts[fresh], stops[np.r_[fresh[1:], True]]

    def holds(self, edges: Array) -> Any:
        """Whether each bin between the edges lies within them."""
        k = np.searchsorted(self.starts, edges[:-1] + 4 * rounding(edges[0])) - 1
        return (k >= 0) & (self.stops[k] >= edges[1:] - 4 * rounding(edges[0]))

    def meets(self, starts: Array, stops: Array) -> Any:
        k = np.searchsorted(self.starts, stops - 4 * rounding(stops)) - 1
        return (k >= 0) & (self.stops[k] > starts + 4 * rounding(starts))


class Spikes:
    """The spike times of some units, in seconds.

    Parameters
    ----------
    observed
        Each unit's intervals, (n, 2), outside which its count is unknown.
    trials
        The intervals that are trials.
    held
        Puts the bins' times and counts in a container of the library that the spikes came from.
    """

    def __init__(
        self,
        trains: Sequence[Array],
        observed: Sequence[Array] | None = None,
        trials: Array | None = None,
        held: Callable[[Array, Array], Any] | None = None,
    ) -> None:
        self.trains = [np.sort(train[np.isfinite(train)]) for train in trains]
        self.observed, self.trials, self.held = observed, trials, held
        ends = [train[end] for train in self.trains if train.size for end in (0, -1)]
        if not ends and trials is not None:
            ends = list(trials.flat)
        elif not ends and observed and all(map(len, observed)):
            ends = list(np.concatenate(observed).flat)
        if not ends:
            raise ValueError("there are no spikes")
        # These stay those of all the units when some are chosen, so that the bins do too.
        self.first, self.last, self.count = min(ends), max(ends), sum(map(len, self.trains))

    def chosen(self, places: Sequence[int], delay: float) -> "Spikes":
        """Some of the units, that many seconds later."""
        found = copy.copy(self)
        found.trains = [self.trains[k] + delay for k in places]
        found.observed = self.observed and [self.observed[k] + delay for k in places]
        found.first, found.last = self.first + delay, self.last + delay
        return found

    @cached_property
    def _coverage(self) -> dict[int, Coverage]:
        return {k: Coverage(own) for k, own in enumerate(self.observed or ()) if len(own)}

    def recorded(self, start: float, stop: float) -> tuple[float, float]:
        """The part of a span in which spikes were recorded. Beyond the outer ones, a long silence is not."""
        if self.trials is not None:
            return start, stop
        if len(known := self._coverage.values()) == len(self.trains):
            return max(start, min(one.starts[0] for one in known)), min(
                stop, max(one.stops[-1] for one in known)
            )
        silence = _SILENT_INTERVALS * (self.last - self.first) / self.count
        return (
            self.first if start < self.first - silence else start,
            self.last if stop > self.last + silence else stop,
        )

    def counts(self, edges: Array) -> Array:
        """With NaN in a bin for which a unit was not observed throughout."""
        counts = np.column_stack([np.diff(rows_before(train, edges)) for train in self.trains]).astype(float)
        for k, coverage in self._coverage.items():
            counts[~coverage.holds(edges), k] = np.nan
        return counts


def like_spike_trains(trains: Sequence[Any]) -> bool:
    """Whether these are sequences of rising numbers, of several lengths."""
    if not all(
        isinstance(train, list | tuple | np.ndarray) and getattr(train, "ndim", 1) for train in trains
    ):
        return False
    if len({len(train) for train in trains}) < 2 or any(len(train) and np.ndim(train[0]) for train in trains):
        return False
    arrays = [np.asarray(train) for train in trains]
    rising = all(array.dtype.kind in "iuf" and (array[1:] >= array[:-1]).all() for array in arrays)
    return rising and any(array.size > 2 and array[0] < array[1] < array[-1] for array in arrays)


def like_spike_columns(rows: Any) -> bool:
    """Whether half of these columns, which may end in NaN, rise from row to row by erratic steps."""
    rising = ~(rows[1:] < rows[:-1]).any(axis=0)
    if 2 * rising.sum() < max(len(rising), 1):
        return False
    steps = np.diff(np.where(np.isfinite(rows), rows, np.nan)[:, rising], axis=0)
    rises, known = (steps > 0).sum(axis=0), np.isfinite(steps).sum(axis=0)
    erratic = np.nansum(abs(np.diff(steps, axis=0)), axis=0) > _ROUGH * np.nansum(steps, axis=0)
    return bool(2 * np.sum(erratic & (rises >= _FEWEST_SPIKES) & (rises > 0.75 * known)) >= len(rising))


def like_unit_labels(rows: Array) -> bool:
    """Whether this is one column of whole numbers that leap from row to row, as the units of spikes do."""
    whole = rows.shape[1] == 1 and len(rows) >= _FEWEST_SPIKES and not (rows % 1).any()
    return whole and bool(np.mean(abs(np.diff(rows[:, 0]))) > rows.std() / 2)
