"""Signals that were recorded together, put on one clock: in order, evenly spaced, and paired by their times.

The clock is y's own, with a missing row for each that was lost, or else bins of a given width. Signals that
are on it already are returned as they are.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from psidx._data.arrays import edges_of
from psidx._data.binning import GAP_STEPS, SAME_RATE, Series, Timeline
from psidx._data.signals import Signal
from psidx._data.spikes import BIN_THEM
from psidx._data.times import (
    IGNORE_THEM,
    Rows,
    Ticks,
    Times,
    agree,
    grid_places,
    mended,
    rounding,
    rows_before,
)
from psidx.typing import Array

MOST_VALUES = 2**31  # in all the new rows together
_LONG_JUMP = 100  # steps; the state is forgotten by then, so a new trial loses nothing
_SAME_DT = 1.002  # as 29.97 Hz is to 30
_OTHER_UNIT = 300  # times in milliseconds run 1,000 times as far as those in seconds


@dataclass(frozen=True)
class Clock:
    """What the signals are to be put on."""

    dt: float | None = None  # of bins that were asked for
    model_dt: float | None = None  # of the model that is to take them
    rebin: bool = False  # whether data at another rate than the model's are binned, and not refused
    intervals: Array | None = None  # the trials, as (start, stop)
    whole: bool = False  # whether those that were recorded only in part are left out
    longest: float = _LONG_JUMP  # in steps: the longest jump that does not start a trial


@dataclass
class Paired:
    signals: list[Signal]
    binned: bool = False
    doubts: list[tuple[str, str]] = field(default_factory=list)  # the code and the text of each warning


class Span(NamedTuple):
    """A time in which all the signals were recorded, with the series that each has in it."""

    start: float
    stop: float
    series: dict[int, Series]
    wanted: int = 0  # the interval or trial that it is part of


def on_one_clock(signals: Sequence[Signal], roles: Sequence[str], clock: Clock) -> Paired:
    """``roles`` says of each signal whether it is y, z or u. The first one's rows lead."""
    paired = Paired(in_common_trials(signals))
    timelines = _timelines(paired)
    if any(signal._spikes for signal in signals):
        _require_countable(paired.signals, timelines, dt := clock.dt or clock.model_dt)
        return _in_bins(paired, roles, timelines, clock, dt or 0)
    if len(timelines) < len(signals):  # there are no times, or the lengths differ, which the caller refuses
        return paired

    lead, name = timelines[0], signals[0].name
    others = {k: own for k, own in timelines.items() if not _same_rows(lead, own)}
    if not lead.times.in_seconds:
        pass  # so dt only describes the samples
    elif clock.dt and (_other_rate(lead, clock.dt, _SAME_DT) or (others and clock.rebin)):
        return _in_bins(paired, roles, timelines, clock, clock.dt)
    elif clock.model_dt and not clock.dt and _other_rate(lead, clock.model_dt, SAME_RATE):
        if clock.rebin:
            return _in_bins(paired, roles, timelines, clock, clock.model_dt)
        raise ValueError(
            f"the times of {name} step by {lead.step:g} s{' or so' * (not lead.steady)}, but the model's dt is "
            f"{clock.model_dt:g} s; bin them to that, as psidx.read(path, model=model) does"
        )
    if not lead.steady:
        remedy = "give dt, to bin them. Or, " * lead.times.in_seconds
        raise ValueError(
            f"the times of {name} have no steady step, like event or spike times; {remedy}{IGNORE_THEM}"
        )
    if lead.even and not others and clock.intervals is None:
        return paired
    return _on_grid(paired, roles, timelines, others, clock)


def in_common_trials(signals: Sequence[Signal]) -> list[Signal]:
    """Where one container holds trials end to end, another with the same rows is cut in the same places."""
    cutter = next((s for s in signals if any(one._lengths for one in s._arrays)), None)

    def cut(signal: Signal) -> Signal:
        if (
            not cutter
            or signal._spikes
            or signal._grouping != "single"
            or signal._lengths != [sum(cutter._lengths)]
        ):
            return signal
        a, b = cutter._times, signal._times
        apart = a and b and a.kind == b.kind and not agree(a, b, cutter._spacing.step or 0)
        return signal if apart else Signal(signal, signal.name, trial_lengths=cutter._lengths)

    return list(map(cut, signals))


def _timelines(paired: Paired) -> dict[int, Timeline]:
    """By the signal's position. One without times that compare takes those of another with as many rows."""
    signals, own = paired.signals, {}
    for k, signal in enumerate(signals):
        if signal._times and signal._times.values.shape[0] > 1:
            if times := mended(signal._times) if signal._spacing.faults else signal._times:
                own[k] = Timeline(signal, times)
            else:
                doubt = f"the times of {signal.name} mostly repeat, so its rows are taken as evenly spaced"
                paired.doubts.append(("uneven_times", doubt))
    if (best := max(own.values(), key=lambda one: one.times.in_seconds, default=None)) is None:
        return {}

    def compares(one: Timeline) -> bool:
        """Counters at different steps count different things."""
        return one.times.kind == best.times.kind and (
            one.times.in_seconds or abs(one.step / best.step - 1) < 0.5
        )

    found = {k: one for k, one in own.items() if compares(one)}
    for k, signal in enumerate(signals):
        if k in found or signal._spikes:
            continue
        twin = next((one for one in found.values() if one.signal._lengths == signal._lengths), None)
        if k in own and own[k].times.in_seconds:  # dates beside seconds from an unknown start
            times = own[k].times
            if not (
                twin and agree(twin.times, times.later(twin.times.values[0] - times.values[0]), twin.step)
            ):
                raise ValueError(
                    f"one of {best.signal.name} and {signal.name} has dates, and the other has seconds that do "
                    "not match them row by row; give both the same kind of times"
                )
        if twin:
            found[k] = Timeline(signal, twin.times)
    return dict(sorted(found.items()))


def _same_rows(a: Timeline, b: Timeline) -> bool:
    return a.signal._lengths == b.signal._lengths and agree(a.times, b.times, min(a.step, b.step))


def _other_rate(timeline: Timeline, dt: float, tolerance: float) -> bool:
    """Unless its few rows drift from dt by under one step in all, which jitter can explain."""
    steps = timeline.times.values.shape[0] - 1
    differs = abs(timeline.step / dt - 1) > max(tolerance - 1, 1 / steps)
    return not timeline.steady or (differs and timeline.step < np.inf)


def _require_countable(signals: list[Signal], timelines: dict[int, Timeline], dt: float | None) -> None:
    name, spikes = next((signal.name, signal._spikes) for signal in signals if signal._spikes)
    if dt is None:
        raise ValueError(
            f"{name} holds spike times; give the width of their bins in seconds, as dt or --dt. {BIN_THEM}"
        )
    for k, signal in enumerate(signals):
        if not signal._spikes and not (k in timelines and timelines[k].times.kind == "seconds"):
            raise ValueError(
                f"{name} holds spike times, but {signal.name} has no times in seconds to bring it to their bins; "
                "give it times, which psidx.read finds by --time"
            )
    end = max((abs(series.times[-1]) for one in timelines.values() for series in one.series), default=np.inf)
    if spikes.last > _OTHER_UNIT * end and spikes.count < len(spikes.trains) * spikes.last:
        raise ValueError(
            f"the spike times of {name} run to {spikes.last:g}, but the other signals end at {end:g} s; "
            "are they in seconds?"
        )


def _shared_spans(covered: dict[int, list[Span]], intervals: Array | None) -> list[Span]:
    """The parts of the intervals, or else of the first signal's spans, that all the signals cover.

    Signals whose trials each have their own clock are paired trial by trial.
    """
    lead, *others = covered.values()
    wanted = lead
    if intervals is not None:
        wanted, others = [Span(start, stop, {}) for start, stop in intervals.tolist()], [lead, *others]
    wanted = [span._replace(wanted=k) for k, span in enumerate(wanted)]
    restarts = intervals is None and len(lead) > 1 and max(s.start for s in lead) < min(s.stop for s in lead)
    for own in others:
        ordered = sorted(own, key=lambda span: span.start)
        if restarts or any(2 * b.start < a.start + a.stop for a, b in pairwise(ordered)):
            wanted = [_common(*pair) for pair in zip(wanted, own, strict=False)]
            if intervals is not None or not len(lead) == len(own) == sum(s.start < s.stop for s in wanted):
                raise ValueError(
                    "the signals' clocks start again in each trial, but their trials differ in number or share "
                    f"no time, so they cannot be paired; {IGNORE_THEM}"
                )
            continue
        starts, stops = [span.start for span in ordered], [span.stop for span in ordered]
        wanted = [
            _common(span, other)
            for span in wanted
            for other in ordered[
                bisect.bisect_right(stops, span.start) : bisect.bisect_left(starts, span.stop)
            ]
        ]
    return wanted


def _common(a: Span, b: Span) -> Span:
    return Span(max(a.start, b.start), min(a.stop, b.stop), a.series | b.series, a.wanted)


def _covered(
    timelines: dict[int, Timeline], roles: Sequence[str], dt: float, longest: float, centred: bool
) -> dict[int, list[Span]]:
    """A long jump in the first signal ends a span, and so does any gap in u, which cannot be missing."""
    found = {}
    for k, one in timelines.items():
        steps = GAP_STEPS if roles[k] == "u" and longest < np.inf else longest if k == 0 else np.inf
        jump = np.inf if centred and k == 0 else max(steps * one.step, dt if roles[k] == "u" else steps * dt)
        found[k] = [Span(*ends, {k: own}) for own in one.series for ends in own.spans(dt, jump, centred)]
    return found


def _require_some(
    paired: Paired, kept: list[Span], covered: dict[int, list[Span]], clock: Clock, what: str
) -> None:
    if not kept:
        extents = (
            f"{paired.signals[k].name} from {min(s.start for s in own):g} to {max(s.stop for s in own):g}"
            for k, own in covered.items()
        )
        within = " within a trial" * (clock.intervals is not None)
        raise ValueError(
            f"by their times, the signals share no {what}{within}: there are {', '.join(extents)}"
        )
    count = len(next(iter(covered.values())) if clock.intervals is None else clock.intervals)
    if left := sorted(set(range(count)) - {span.wanted for span in kept}):
        shown = ", ".join(map(str, left[:10])) + ", ..." * (len(left) > 10)
        doubt = (
            f"{len(left)} of {count} trials are left out ({shown}), since not all the signals were recorded"
        )
        paired.doubts.append(("trials_left_out", doubt))


def _is_whole(span: Span, clock: Clock, step: float) -> bool:
    return (
        not clock.whole
        or clock.intervals is None
        or span.stop - span.start > np.ptp(clock.intervals[span.wanted]) - step / 2
    )


def _require_room(rows: float, signals: Sequence[Signal], step: float) -> None:
    if rows * (width := sum(signal._width for signal in signals)) > MOST_VALUES:
        raise ValueError(
            f"a step of {step:g} gives {rows:.3g} rows of {width} channels; the limit is 2^31 values"
        )


def _in_bins(
    paired: Paired, roles: Sequence[str], timelines: dict[int, Timeline], clock: Clock, dt: float
) -> Paired:
    """Bins start where all the signals have begun, and a last one that is not whole is left out."""
    signals = paired.signals
    spikes = {k: signal._spikes for k, signal in enumerate(signals) if signal._spikes}
    sampled = [one.step for one in timelines.values() if one.times.continuity == "continuous"]
    if len(sampled) == len(signals) and min(sampled) > GAP_STEPS * dt:
        raise ValueError(
            f"dt is {dt:g} s, but no signal has steps under {min(sampled):g} s; are the times in seconds?"
        )
    covered = _covered(timelines, roles, dt, clock.longest, centred=False)
    for k, own in spikes.items():
        covered[k] = [Span(*ends, {}) for ends in ([(-np.inf, np.inf)] if own.trials is None else own.trials)]
    covered = dict(sorted(covered.items()))
    events = [series.times[end] for one in timelines.values() for series in one.series for end in (0, -1)]

    kept, counts = [], []
    for span in _shared_spans(covered, clock.intervals):
        start, stop = span.start, span.stop
        for own in spikes.values():
            start, stop = own.recorded(start, stop)
        span = span._replace(
            start=min(events) if np.isinf(start) else start, stop=max(events) + dt if np.isinf(stop) else stop
        )
        bins = (span.stop - span.start + 2 * rounding(span.stop)) / dt
        if bins >= 1 and _is_whole(span, clock, dt):
            kept.append(span)
            counts.append(math.floor(bins + 1e-6))
    covered |= {k: [Span(own.first, own.last, {})] for k, own in spikes.items() if own.trials is None}
    _require_some(paired, kept, covered, clock, f"whole bin of {dt:g} s")
    _require_room(sum(counts), signals, dt)

    def edges(k: int) -> Iterator[tuple[Span, Array]]:
        """A sample as long as a bin goes where its middle is, so that jitter cannot move it to the next."""
        same = (
            k in timelines
            and timelines[k].times.continuity == "continuous"
            and abs(timelines[k].step / dt - 1) < SAME_RATE - 1
        )
        return (
            (span, span.start + dt * (np.arange(n + 1) - same / 2))
            for span, n in zip(kept, counts, strict=True)
        )

    def places() -> Rows:
        found = np.full(sum(signals[0]._lengths), -1)
        for offset, (span, own) in zip(edges_of(counts), edges(0), strict=False):
            series, first = span.series[0], rows_before(span.series[0].times, own)
            found[series.offset + series.rows(first[0], first[-1])] = offset + np.repeat(
                range(len(own) - 1), np.diff(first)
            )
        return found

    kind = next((one.times.kind for one in timelines.values()), "seconds")
    times = [Times(Ticks(span.start + dt / 2, dt, n), kind) for span, n in zip(kept, counts, strict=True)]
    new = [
        signal._rebuilt(
            [
                spikes[k].counts(own) if k in spikes else span.series[k].binned(own, dt)
                for span, own in edges(k)
            ],
            times,
        )
        for k, signal in enumerate(signals)
    ]
    if 0 not in spikes:
        new[0]._own = signals[0], places
    elif held := spikes[0].held:
        counted = held(np.concatenate([own.values[:] for own in times]), np.zeros((sum(counts), 1)))
        new[0]._own = Signal(counted, signals[0].name), lambda: np.arange(sum(counts))
    return Paired(new, True, paired.doubts)


class Stretch(NamedTuple):
    """Rows of the first signal that make a trial, with their places on its even grid."""

    span: Span
    rows: Rows
    places: Rows
    times: Times  # of each place


def _stretches(span: Span, lead: Timeline, longest: float) -> Iterator[Stretch]:
    series = span.series[0]
    begin, end = rows_before(series.times, np.array([span.start, span.stop])).tolist()
    if begin >= end:
        return
    rows, times = series.rows(begin, end), Times(series.times, lead.times.kind).part(begin, end)
    if lead.even:
        yield Stretch(span, rows, np.arange(end - begin), times)
        return
    places = grid_places(times.values, lead.step)
    for a, b in pairwise([0, *(np.flatnonzero(np.diff(places) > longest) + 1), len(places)]):
        own = places[a:b] - places[a]
        _require_room(own[-1], [lead.signal], lead.step)
        filled = np.interp(np.arange(own[-1] + 1), own, times.values[a:b])
        yield Stretch(span, rows[a:b], own, replace(times, values=filled))


def _on_grid(
    paired: Paired,
    roles: Sequence[str],
    timelines: dict[int, Timeline],
    others: dict[int, Timeline],
    clock: Clock,
) -> Paired:
    """On the first signal's own rows. The ``others`` have other rows, and are brought to a bin around each."""
    signals, lead = paired.signals, timelines[0]
    step, total = lead.step, sum(lead.signal._lengths)
    inputs = [k for k, role in enumerate(roles) if role == "u" and k not in others]
    longest = GAP_STEPS if inputs and clock.longest < np.inf else clock.longest
    covered = _covered({0: lead} | others, roles, step, clock.longest, centred=True)
    spans = [span for span in _shared_spans(covered, clock.intervals) if _is_whole(span, clock, 2 * step)]
    stretches = [one for span in spans for one in _stretches(span, lead, longest)]
    _require_some(paired, [one.span for one in stretches], covered, clock, "sample")

    lengths = [one.times.values.shape[0] for one in stretches]
    places = np.full(total, -1)
    for offset, one in zip(edges_of(lengths), stretches, strict=False):
        places[one.span.series[0].offset + one.rows] = offset + one.places
    same = lengths == lead.signal._lengths and (places == np.arange(total)).all()
    if same and not others:  # it was jitter
        return paired
    paired.doubts += _changes(lead, others, stretches, len(spans))

    def trial(k: int, one: Stretch) -> Any:
        own = timelines[k]
        if k in others:
            centres = one.times.values[:]
            edges = np.r_[centres[0] - step / 2, (centres[:-1] + centres[1:]) / 2, centres[-1] + step / 2]
            series = one.span.series[k]
            return own.view(
                series.trial,
                len(centres),
                lambda part: series.binned(edges[part.start : part.stop + 1], step),
                np.float64,
            )
        rows = np.full(one.places[-1] + 1, -1)
        rows[one.places] = one.rows
        if k in inputs:  # an input holds its value over a lost row
            rows = rows[np.maximum.accumulate(np.where(rows < 0, 0, np.arange(len(rows))))]
        return own.taken(one.span.series[0].trial, rows)

    for k, signal in enumerate(signals):
        if k in others or not same:
            signals[k] = signal._rebuilt(
                [trial(k, one) for one in stretches], [one.times for one in stretches]
            )
    if not same:
        signals[0]._own = lead.signal, lambda: places
    return paired


def _changes(
    lead: Timeline, others: dict[int, Timeline], stretches: list[Stretch], spans: int
) -> Iterator[tuple[str, str]]:
    """Warnings of what a caller who thinks in rows would not expect."""
    rows = np.concatenate([one.span.series[0].offset + one.rows[1:] for one in stretches])
    steps = np.concatenate([np.diff(one.places) for one in stretches])
    moved = np.concatenate([np.diff(one.rows) != 1 for one in stretches])
    counts = {
        "lost rows are taken as missing": np.sum(steps[steps > 1] - 1),
        "rows that repeat a time are left out": np.sum(steps == 0),
        "rows are put in order": np.sum(moved),
        "jumps start new trials": len(stretches)
        - spans
        + len(lead.series)
        - np.count_nonzero(lead.signal._lengths),
    }
    if done := [f"{what} ({count})" for what, count in counts.items() if count > 0]:
        first = "".join(f", from row {row}" for row in np.sort(rows[moved | (steps != 1)])[:1])
        yield "uneven_times", f"by the times of {lead.signal.name}{first}: {', '.join(done)}"
    for other in others.values():
        if other.signal._lengths == lead.signal._lengths:
            names = f"{lead.signal.name} and {other.signal.name}"
            yield (
                "paired_by_times",
                f"{names} have as many rows but other times, and are paired by their times",
            )
