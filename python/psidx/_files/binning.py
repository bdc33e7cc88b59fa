"""Bringing spike times, and series on their own clocks, to the same bins."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psidx._base import warn
from psidx._data.arrays import as_float, spans
from psidx._data.blocks import BlockCache, as_source
from psidx._data.times import Ticks, Times, spacing
from psidx._files.formats import Units
from psidx._files.parts import Part
from psidx.typing import Array

MOST_VALUES = 2**31  # in all the bins together
_ROUNDING = 5e-10  # in seconds: a time this close below an edge is on it
_SAME_RATE = 1.01  # a step within this factor of dt is not a slower one
_GAP_STEPS = 2.5  # one lost sample is bridged, and two are a gap
_SILENT_INTERVALS = 20  # a Poisson train is silent for this many mean intervals once in 5e8 times
_BLOCK_VALUES = 1 << 21


def rows_before(times: Any, instants: Array) -> NDArray[np.int64]:
    """How many of the times, which are in order, come before each instant."""
    if isinstance(times, Ticks):
        rows = np.ceil((instants - _ROUNDING - times.start) / times.step)
        return np.clip(rows, 0, times.shape[0]).astype(np.int64)
    return np.searchsorted(times, instants - _ROUNDING)


def in_order(times: Times, title: str) -> Any:
    """The times in memory, unless they are evenly spaced."""
    if isinstance(times.values, Ticks):
        return times.values
    values = np.asarray(times.values[:])
    wrong = ~np.isfinite(values) | (np.diff(values, prepend=-np.inf) < 0)
    if wrong.any():
        raise ValueError(
            f"the times of {title} are missing or run backward at row {wrong.argmax()}; mend them"
        )
    return values


class Series:
    """One trial's samples on their own clock."""

    def __init__(self, part: Part, values: Any, times: Times) -> None:
        self.title, self._times = part.title, in_order(times, part.title)
        self.step = spacing(Times(self._times), [values.shape[0]]).step or math.inf
        self._width, self._turn = values.shape[1], _turn(part, values)
        if self._turn:
            values = np.array(values[:], np.float64)
            self._lowest = 0.0 if np.nanmin(values) >= 0 else -self._turn / 2
            for column in values.T:
                column[np.isfinite(column)] = np.unwrap(column[np.isfinite(column)], period=self._turn)
        self._source = as_source(values, part.title, BlockCache(2))

    def span(self, dt: float) -> tuple[float, float]:
        """A sample that is averaged stands for the step that it starts."""
        averaged = self.step <= _SAME_RATE * dt
        return float(self._times[0]), float(self._times[-1]) + (self.step if averaged else 0)

    def _rows(self, begin: int, end: int) -> Array:
        source = self._source
        return as_float(source[begin:end] if isinstance(source, np.ndarray) else source[2](begin, end))

    def binned(self, edges: Array, dt: float) -> Array:
        out = np.full((len(edges) - 1, self._width), np.nan)
        empty = np.ones(len(out), bool)
        if self.step <= _SAME_RATE * dt:
            first = rows_before(self._times, edges)
            empty = np.diff(first) == 0
            size = max(1, int(_BLOCK_VALUES * self.step / (dt * self._width)))
            filled = np.flatnonzero(~empty)
            for bins in (filled[at : at + size] for at in range(0, len(filled), size)):
                out[bins] = _means(
                    self._rows(first[bins[0]], first[bins[-1] + 1]), first[bins] - first[bins[0]]
                )
        if empty.any() and _GAP_STEPS * self.step > dt:
            out[empty] = self._interpolated(edges[:-1][empty] + dt / 2)
        return (out - self._lowest) % self._turn + self._lowest if self._turn else out

    def _interpolated(self, instants: Array) -> Array:
        after = np.clip(rows_before(self._times, instants), 1, self._times.shape[0] - 1)
        begin, end = int(after[0]) - 1, int(after[-1]) + 1
        times, values, after = self._times[begin:end], self._rows(begin, end), after - begin
        gap = times[after] - times[after - 1]
        bridged = (gap > 0) & (gap <= _GAP_STEPS * self.step)
        share = (instants - times[after - 1]) / np.where(bridged, gap, np.nan)
        found: Array = values[after - 1] + share[:, None] * (values[after] - values[after - 1])
        return found


def _means(rows: Array, starts: NDArray[np.int64]) -> Array:
    """Of the measured values from each start to the next."""
    measured = ~np.isnan(rows)
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(np.where(measured, rows, 0), starts)
        return sums / np.add.reduceat(measured, starts, dtype=np.int64)


def _turn(part: Part, values: Any) -> float | None:
    """A full turn, if the file calls these angles and they wrap around. A plain mean would be wrong there."""
    turn = {"rad": 2 * np.pi, "deg": 360.0}.get(part.unit.lower()[:3])
    if turn is None or "/" in part.unit or "per" in part.unit:
        return None
    angles = np.ma.masked_invalid(values[:])
    wraps = np.ma.filled(np.ma.any(abs(angles[1:] - angles[:-1]) > 0.9 * turn), False)
    if not wraps or np.ma.ptp(angles) > 1.001 * turn:
        return None
    warn(
        "wrapped_angle",
        f"{part.title} is an angle that wraps around, which a linear model follows poorly; "
        f"ask for 'cos({part.title}),sin({part.title})' in its place",
    )
    return turn


def _counts(units: Units, edges: Array) -> NDArray[Any]:
    """With NaN in a bin for which a unit was not observed throughout."""
    counts = np.empty((len(edges) - 1, len(units.ids)))
    for k, train in enumerate(units.spikes):
        counts[:, k] = np.diff(rows_before(train, edges))
        if units.observed and len(units.observed[k]):
            counts[_covered(units.observed[k], edges) < np.diff(edges) - 4 * _ROUNDING, k] = np.nan
    return counts


def _covered(intervals: Array, edges: Array) -> Array:
    """How much of each bin lies in the intervals."""
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    starts = np.maximum(starts, np.r_[-np.inf, stops[:-1]])
    starts, stops = (np.clip(ends, edges[0], edges[-1]) for ends in (starts, stops))
    elapsed = np.cumsum(np.column_stack([0 * starts, stops - starts]))
    return np.diff(np.interp(edges, np.column_stack([starts, stops]).ravel(), elapsed))


def _recorded(units: Units, start: float, stop: float) -> tuple[float, float]:
    """The part of a span in which spikes were recorded. Beyond the outer ones, a long silence is not."""
    if units.observed and all(map(len, units.observed)):
        observed = np.concatenate(units.observed)
        return max(start, observed.min()), min(stop, observed.max())
    first, last, count = units.pooled
    silence = _SILENT_INTERVALS * (last - first) / count
    return first if start < first - silence else start, last if stop > last + silence else stop


def binned(
    signals: dict[str, list[Part]], dt: float, intervals: Array | None, invalid: Array | None
) -> tuple[dict[str, list[Part]], list[Times]]:
    """The same parts with an array for each trial, and each trial's times.

    The trials are the ``intervals``, or else the parts' own. Bins start where all the parts of a trial have
    begun, and a last one that is not whole is left out.
    """
    parts = [part for own in signals.values() for part in own]
    series = {id(part): _series_of(part) for part in parts if not part.units}
    count = max(map(len, series.values()), default=1)
    if any(len(own) not in (1, count) for own in series.values()) or (intervals is not None and count > 1):
        raise ValueError("the signals are in different numbers of trials, so they cannot share bins")
    if all(own[0].step > _GAP_STEPS * dt for own in series.values()) and len(series) == len(parts):
        step = min(own[0].step for own in series.values())
        warn(
            "dt_below_steps",
            f"dt is {dt:g} s, but no series has steps under {step:g} s; are its times in seconds?",
        )

    wanted = [(-np.inf, np.inf)] * count if intervals is None else intervals.tolist()
    grids, extents = [], []
    for k, (start, stop) in enumerate(wanted):
        extents = [(one.title, *one.span(dt)) for own in series.values() for one in [own[k % len(own)]]]
        start, stop = max([start, *(s[1] for s in extents)]), min([stop, *(s[2] for s in extents)])
        for part in parts:
            if part.units:
                extents.append((part.title, *part.units.pooled[:2]))
                start, stop = _recorded(part.units, start, stop)
        if (bins := (stop - start + 2 * _ROUNDING) / dt) >= 1:
            grids.append((k, start, math.floor(bins + 1e-6)))
    _require_bins(grids, len(wanted), extents, sum(len(part.names) for part in parts), dt)

    def bin_part(part: Part, role: str) -> Part:
        arrays = []
        for k, start, bins in grids:
            edges, own = start + dt * np.arange(bins + 1), series.get(id(part), [])
            values = _counts(part.units, edges) if part.units else own[k % len(own)].binned(edges, dt)
            if invalid is not None and len(invalid) and role != "u":
                values[_covered(invalid, edges) > 4 * _ROUNDING] = np.nan
            arrays.append(values)
        return replace(part, arrays=arrays, times=None, units=None, named=True)

    found = {role: [bin_part(part, role) for part in own] for role, own in signals.items()}
    return found, [Times(Ticks(start + dt / 2, dt, bins)) for _, start, bins in grids]


def _series_of(part: Part) -> list[Series]:
    assert part.times
    own = [part.times if part.stacked else part.times.part(*rows) for rows in spans(part.lengths)]
    return [Series(part, trial, times) for trial, times in zip(part.trials, own, strict=True)]


def _require_bins(
    grids: list[tuple[int, float, int]],
    trials: int,
    extents: Sequence[tuple[str, float, float]],
    width: int,
    dt: float,
) -> None:
    listed = ", ".join(
        dict.fromkeys(f"{title} from {start:g} to {stop:g} s" for title, start, stop in extents)
    )
    if not grids:
        within = " within a trial" * (trials > 1)
        raise ValueError(f"the signals share no whole bin of {dt:g} s{within}: there are {listed}")
    if (bins := sum(grid[2] for grid in grids)) * width > MOST_VALUES:
        raise ValueError(
            f"dt is {dt:g} s, which gives {bins:.3g} bins of {width} channels; the limit is 2^31 values"
        )
    if left := sorted(set(range(trials)) - {grid[0] for grid in grids}):
        shown = ", ".join(map(str, left[:10])) + ", ..." * (len(left) > 10)
        warn(
            "trials_left_out",
            f"{len(left)} of {trials} trials are left out ({shown}), "
            "having no bin in which all the signals were recorded",
        )
