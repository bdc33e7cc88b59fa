"""One signal on its own clock: its rows in order, the time that they cover, and their values in bins."""

import bisect
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from psidx._data.arrays import as_float, derived, float_type, spans, window
from psidx._data.blocks import BlockCache, as_source
from psidx._data.channels import declared_angles
from psidx._data.signals import Signal
from psidx._data.times import (
    IGNORE_THEM,
    Rows,
    Ticks,
    Times,
    agree,
    grid_places,
    in_order,
    rows_before,
    spacing,
    spacing_at,
)
from psidx._data.units import Angle, from_circle, to_circle
from psidx.typing import Array

SAME_RATE = 1.01  # two rigs' clocks differ by far less, and two settings by far more
GAP_STEPS = 2.5  # one lost sample is bridged, and two are a gap
_JITTER_STEPS = 1.5  # a shorter step has lost nothing
_MOST_VALUES = 2**31  # in all the new rows together
_BLOCK_VALUES = 1 << 21


class Span(NamedTuple):
    """A time in which some signals were all recorded, with the series that each has in it."""

    start: float
    stop: float
    series: "dict[int, Series]"  # by the signal's place
    wanted: int = 0  # the interval or trial that it is part of

    def within(self, other: "Span") -> "Span":
        start, stop = max(self.start, other.start), min(self.stop, other.stop)
        return Span(start, stop, self.series | other.series, self.wanted)


class Stretch(NamedTuple):
    """Rows of the first signal that make a trial, with their places on its even grid."""

    span: Span
    rows: Rows
    places: Rows
    times: Times  # of each place


def _by_trial(spans: list[Span]) -> tuple[list[list[Span]], list[tuple[float, float]]]:
    """Each trial's spans, and its start and stop."""
    trials = [list(own) for _, own in groupby(spans, lambda span: span.series or id(span))]
    return trials, [(own[0].start, own[-1].stop) for own in trials]


def shared_spans(covered: list[list[Span]], intervals: Array | None, slack: float) -> list[Span]:
    """The parts of the intervals, or else of the first signal's spans, that every signal covers.

    Trials are paired in order where they overlap, since times cannot then tell them apart, and where they
    are cut in the same places, give or take ``slack``.
    """
    lead, *others = covered if intervals is None else [[Span(a, b, {}) for a, b in intervals], *covered]
    found, (trials, ends) = [span._replace(wanted=k) for k, span in enumerate(lead)], _by_trial(lead)
    trial_of = [k for k, own in enumerate(trials) for _ in own]
    restarts = intervals is None and len(ends) > 1 and max(ends)[0] < min(stop for _, stop in ends)
    for own in others:
        trials, its = _by_trial(own)
        neighbours = list(pairwise(sorted(its)))
        needed = restarts or any(2 * b[0] < sum(a) for a, b in neighbours)
        possible = intervals is None and len(its) == len(ends)
        possible = possible and all(a[0] < b[1] and b[0] < a[1] for a, b in zip(its, ends, strict=True))
        if needed and not possible:
            raise ValueError(
                "the signals' clocks start again in each trial, but their trials differ in number or "
                f"share no time, so they cannot be paired; {IGNORE_THEM}"
            )
        overlap = needed or any(b[0] + slack < a[1] for a, b in neighbours)
        paired = possible and (overlap or np.allclose(its, ends, 0, slack))
        trials, spans, found = trials if paired else [sorted(own, key=lambda s: s.start)], found, []
        for span in spans:
            some = trials[trial_of[span.wanted] if paired else 0]
            first = bisect.bisect_right(some, span.start, key=lambda s: s.stop)
            found += map(
                span.within, some[first : bisect.bisect_left(some, span.stop, key=lambda s: s.start)]
            )
    return found


def require_room(rows: float, signals: Sequence[Signal], step: float) -> None:
    if rows * (width := sum(signal._width for signal in signals)) > _MOST_VALUES:
        raise ValueError(
            f"steps of {step:g} give {rows:.3g} rows of {width} channels; the limit is 2^31 values"
        )


class Timeline:
    """A signal with a time for each row, as ``series`` in which the times rise. ``dt`` is its likely step."""

    def __init__(self, signal: Signal, times: Times, is_input: bool, dt: float | None = None) -> None:
        self.signal, self.times, self._cache = signal, times, BlockCache(4)
        known = spacing_at(dt, times, signal._lengths) if dt else None
        found = known or (signal._spacing if times is signal._times else spacing(times, signal._lengths))
        self.even = not found.faults
        self.is_input = is_input  # then it cannot be missing, and a lost sample is bridged at any rate
        if not (self.even or known):
            ordered = [series.times for series in self.series]
            found = spacing(Times(np.concatenate(ordered)), list(map(len, ordered)))
        self.step, self.steady = found.step or np.inf, found.steady

    @cached_property
    def series(self) -> "list[Series]":
        found = []
        for trial, (begin, end) in enumerate(spans(self.signal._lengths)):
            own = self.times.part(begin, end).values
            if begin < end and self.even:
                found.append(Series(self, trial, begin, None, own if isinstance(own, Ticks) else own[:]))
            elif begin < end:
                runs = in_order(own := own[:], self.signal._trial_name(trial))
                found += [Series(self, trial, begin, rows, np.maximum.accumulate(own[rows])) for rows in runs]
        return found

    @cached_property
    def angles(self) -> list[Angle]:
        return declared_angles(self.signal)

    def compares_with(self, other: "Timeline") -> bool:
        """Counters at different steps count different things."""
        alike = self.times.in_seconds or self is other or abs(self.step / other.step - 1) < 0.5
        return alike and self.times.kind == other.times.kind

    def has_rows_of(self, other: "Timeline") -> bool:
        """Dates and seconds have no common origin, so they are compared from their first rows."""
        times = other.times
        if times.kind != self.times.kind:
            times = times.later(self.times.values[0] - times.values[0])
        return self.signal._lengths == other.signal._lengths and agree(
            self.times, times, min(self.step, other.step)
        )

    def samples_rows_of(self, other: "Timeline") -> bool:
        """Whether its rows are an uneven choice of the other's, so that it has lost rows and is no slower."""
        if self.even or self.is_input or self.step <= other.step:
            return False
        own = self.times.values[:]
        adjacent = (abs(np.diff(own)) < _JITTER_STEPS * other.step).any()
        return bool(adjacent and np.isin(own, other.times.values[:]).all())

    def steps_by(self, dt: float, tolerance: float) -> bool:
        """Or has so few rows that it drifts from dt by under one step in all, which jitter can explain."""
        allowed = max(tolerance - 1, 1 / (self.times.values.shape[0] - 1))
        return self.steady and not allowed < abs(self.step / dt - 1) < np.inf

    def read(self, trial: int, begin: int, end: int) -> Array:
        source = as_source(self.signal.trials[trial], self.signal._trial_name(trial), self._cache)
        return as_float(source[begin:end] if isinstance(source, np.ndarray) else source[2](begin, end))

    def gathered(self, trial: int, rows: Rows) -> Array:
        """These rows of a trial, with NaN for -1."""
        high = int(rows.max(initial=0))
        low = int(rows.min(initial=high, where=rows >= 0))
        found = self.read(trial, low, high + 1)[np.maximum(rows - low, 0)]
        found[rows < 0] = np.nan
        return found

    def view(self, trial: int, count: int, read: Callable[[slice], Array]) -> Any:
        """``count`` new rows, which stay unread if the trial is on disk."""
        source = self.signal.trials[trial]
        shape, dtype = (count, self.signal._width), float_type(source.dtype)
        return derived(
            shape, dtype, None, lambda box: read(box[0])[:, box[1]].astype(dtype, copy=False), [source]
        )

    def taken(self, stretch: Stretch, hold: bool) -> Any:
        """Its rows in their places. A lost one is NaN, or with ``hold`` is as the one before."""
        trial, rows = stretch.span.series[0].trial, np.full(stretch.places[-1] + 1, -1)
        rows[stretch.places] = stretch.rows
        if (np.diff(rows) == 1).all():
            return window(self.signal.trials[trial], int(rows[0]), int(rows[-1]) + 1)
        if hold:
            rows = rows[np.maximum.accumulate(np.where(rows < 0, 0, np.arange(len(rows))))]
        return self.view(trial, len(rows), lambda part: self.gathered(trial, rows[part]))


class Series:
    """Rows of one trial in the order of their times. ``rows`` is None for all of them, as they stand."""

    def __init__(self, timeline: Timeline, trial: int, offset: int, rows: Rows | None, times: Any) -> None:
        self.timeline, self.trial, self.offset, self._rows, self.times = timeline, trial, offset, rows, times

    def rows(self, begin: int, end: int) -> Rows:
        return np.arange(begin, end) if self._rows is None else self._rows[begin:end]

    def spans(self, dt: float, longest: float, centred: bool) -> list[tuple[float, float]]:
        """The times that it covers, between jumps of over ``longest``.

        A sample that is averaged stands for the step that it starts or, if ``centred``, for the one around
        it. A value that holds has no end, and between events nothing happens.
        """
        times, step, continuity = self.times, self.timeline.step, self.timeline.times.continuity
        if continuity != "continuous":
            return [(times[0] if continuity == "step" else -np.inf, np.inf)]
        jumps = [] if isinstance(times, Ticks) else np.flatnonzero(np.diff(times) > longest).tolist()
        ends = zip([0, *(k + 1 for k in jumps)], [*jumps, -1], strict=True)
        width = step if step <= SAME_RATE * dt else 1e-3 * dt * centred
        return [(times[a] - centred * width / 2, times[b] + width - centred * width / 2) for a, b in ends]

    def on_grid(self, span: Span, longest: float) -> Iterator[Stretch]:
        """Its rows in a span, between jumps of over ``longest`` steps."""
        line, (begin, end) = self.timeline, rows_before(self.times, np.array(span[:2])).tolist()
        rows, times = self.rows(begin, end), Times(self.times, line.times.kind).part(begin, end)
        if begin < end and line.even:
            yield Stretch(span, rows, np.arange(end - begin), times)
        elif begin < end:
            places = grid_places(times.values, line.step)
            for a, b in pairwise([0, *(np.flatnonzero(np.diff(places) > longest) + 1), len(places)]):
                own = places[a:b] - places[a]
                require_room(own[-1], [line.signal], line.step)
                filled = np.interp(np.arange(own[-1] + 1), own, times.values[a:b])
                yield Stretch(span, rows[a:b], own, Times(filled, times.kind))

    def _read(self, begin: int, end: int) -> Array:
        """With angles on the circle, where a plain mean would be wrong."""
        line, rows = self.timeline, self._rows
        values = (
            line.read(self.trial, begin, end) if rows is None else line.gathered(self.trial, rows[begin:end])
        )
        return to_circle(values, line.angles) if line.angles else values

    def around(self, centres: Array, dt: float) -> Any:
        """In a bin around each of these times."""
        edges = np.r_[centres[0] - dt / 2, (centres[:-1] + centres[1:]) / 2, centres[-1] + dt / 2]
        return self.timeline.view(
            self.trial, len(centres), lambda s: self.binned(edges[s.start : s.stop + 1], dt)
        )

    def binned(self, edges: Array, dt: float) -> Array:
        """A faster series is averaged, and a slower one interpolated. Values hold, and events add up."""
        line, centres = self.timeline, (edges[:-1] + edges[1:]) / 2
        if line.times.continuity == "step":
            last = np.maximum(rows_before(self.times, centres + 1e-3 * dt) - 1, 0)
            return line.gathered(self.trial, last if self._rows is None else self._rows[last])
        events, empty = line.times.continuity == "instantaneous", np.ones(len(centres), bool)
        out = np.full((len(centres), line.signal._width + len(line.angles)), 0.0 if events else np.nan)
        if events or line.step <= SAME_RATE * dt:
            first = rows_before(self.times, edges)
            empty, filled = np.diff(first) == 0, np.flatnonzero(np.diff(first))
            size = max(1, int(_BLOCK_VALUES * min(line.step / dt, 1) / out.shape[1]))
            for bins in (filled[at : at + size] for at in range(0, len(filled), size)):
                rows, starts = self._read(first[bins[0]], first[bins[-1] + 1]), first[bins] - first[bins[0]]
                sums = np.add.reduceat(np.where(np.isnan(rows), 0, rows), starts)
                with np.errstate(invalid="ignore"):
                    out[bins] = sums if events else sums / np.add.reduceat(~np.isnan(rows), starts, dtype=int)
        longest = line.step * (GAP_STEPS if line.is_input or line.step > SAME_RATE * dt else _JITTER_STEPS)
        if not events and empty.any() and longest > dt and self.times.shape[0] > 1:
            out[empty] = self._interpolated(centres[empty], longest)
        return from_circle(out, line.angles) if line.angles else out

    def _interpolated(self, instants: Array, longest: float) -> Array:
        after = np.clip(rows_before(self.times, instants), 1, self.times.shape[0] - 1)
        begin, end = int(after[0]) - 1, int(after[-1]) + 1
        times, values, after = self.times[begin:end], self._read(begin, end), after - begin
        gap = times[after] - times[after - 1]
        bridged = (gap > 0) & (gap <= longest)
        share = np.clip((instants - times[after - 1]) / np.where(bridged, gap, np.nan), 0, 1)
        found: Array = values[after - 1] + share[:, None] * (values[after] - values[after - 1])
        return found
