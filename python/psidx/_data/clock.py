"""Signals that were recorded together, put on one clock: in order, evenly spaced, and paired by their times.

The clock is y's own, with a missing row for each that was lost, or else bins of a given width. Signals that
are on it already stay as they are.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from psidx._data.arrays import edges_of
from psidx._data.binning import GAP_STEPS, SAME_RATE, Span, Stretch, Timeline, require_room, shared_spans
from psidx._data.signals import Signal
from psidx._data.spikes import BIN_THEM, like_unit_labels
from psidx._data.times import IGNORE_THEM, Rows, Ticks, Times, agree, mended, rounding, rows_before
from psidx.typing import Array

_LONG_JUMP = 100  # steps; most states are forgotten by then, so a new trial loses little
_SAME_DT = 1.002  # as 29.97 Hz is to 30
_ROWS_SEEN = 200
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


def row_by_row(a: Signal, b: Signal) -> bool:
    """Whether their times, if they have any that compare, leave them paired as they stand."""
    own, other = a._times, b._times
    return not (own and other and own.kind == other.kind) or agree(own, other, a._spacing.step or 0)


def cut_like(signal: Signal, other: Signal, lengths: list[int]) -> Signal:
    """In trials of these lengths, if it is one array with the same rows as the other."""
    whole = not signal._spikes and signal._grouping == "single" and signal._lengths == [sum(lengths)]
    return (
        Signal(signal, signal.name, trial_lengths=lengths) if whole and row_by_row(other, signal) else signal
    )


def in_common_trials(signals: Sequence[Signal]) -> list[Signal]:
    """Where one container holds trials end to end, a plain one beside it is cut in the same places."""
    cutter = next((s for s in signals if any(one._lengths for one in s._arrays)), None)
    return [cut_like(signal, cutter, cutter._lengths) if cutter else signal for signal in signals]


class Pairing:
    """Puts the signals on the clock. ``roles`` says of each whether it is y, z or u. The first one leads.

    Attributes
    ----------
    signals
        On the clock; or as they were if they have no times, or lengths that the caller will refuse.
    binned
        Whether their rows are new bins.
    doubts
        The code and the text of each warning.
    """

    def __init__(self, signals: Sequence[Signal], roles: Sequence[str], clock: Clock) -> None:
        self.signals, self._roles, self._clock = in_common_trials(signals), roles, clock
        self.binned, self.doubts = False, list[tuple[str, str]]()
        self._spikes = {k: signal._spikes for k, signal in enumerate(signals) if signal._spikes}
        self._timelines = self._find_timelines()
        if self._spikes:
            self._to_bins(self._dt_of_counts())
        elif len(self._timelines) == len(signals):
            lead = self._timelines[0]
            others = [k for k, own in self._timelines.items() if not lead.has_rows_of(own)]
            if dt := self._dt_of_bins(lead, bool(others)):
                self._to_bins(dt)
            elif not lead.even or others or clock.intervals is not None:
                self._to_grid(lead, others)

    @property
    def dt(self) -> float | None:
        """Seconds per row, if the times tell."""
        lead = self._timelines.get(0)
        step = lead.step if lead and lead.times.in_seconds and lead.step < np.inf else None
        return self._clock.dt or (self.signals[0].dt if self.binned else step)

    def _find_timelines(self) -> dict[int, Timeline]:
        """By the signal's place. One without times that compare takes those of another with as many rows."""
        own = {}
        for k, signal in enumerate(self.signals):
            if signal._times and signal._times.values.shape[0] > 1:
                faulty = signal._times.continuity == "continuous" and signal._spacing.faults
                if times := mended(signal._times) if faulty else signal._times:
                    own[k] = Timeline(
                        signal, times, self._roles[k] == "u", None if k else self._clock.model_dt
                    )
                else:
                    doubt = f"the times of {signal.name} mostly repeat, so its rows are taken in order"
                    self.doubts.append(("uneven_times", doubt))
        best = max(own.values(), key=lambda one: one.times.in_seconds, default=None)
        found = {k: one for k, one in own.items() if best and one.compares_with(best)}
        for k, signal in enumerate(self.signals):
            if k in found or signal._spikes:
                continue
            twin = next((one for one in found.values() if one.signal._lengths == signal._lengths), None)
            if k in own and own[k].times.in_seconds and not (twin and twin.has_rows_of(own[k])):
                raise ValueError(
                    f"the times of {signal.name} and another signal are dates and seconds, which do not "
                    "match row by row; give both the same kind of times"
                )
            if twin:
                found[k] = Timeline(signal, twin.times, self._roles[k] == "u")
        return dict(sorted(found.items()))

    def _dt_of_bins(self, lead: Timeline, others: bool) -> float | None:
        """None if the first signal keeps its rows. Where times count samples, dt only describes them."""
        clock, name, timed = self._clock, lead.signal.name, lead.times.in_seconds
        series = lead.series[0] if not lead.steady and lead.times.continuity == "continuous" else None
        if series and like_unit_labels(lead.gathered(series.trial, series.rows(0, _ROWS_SEEN))):
            raise ValueError(f"{name} looks like spike times, with the unit of each; {BIN_THEM}")
        if timed and clock.dt:
            return None if lead.steps_by(clock.dt, _SAME_DT) and not (others and clock.rebin) else clock.dt
        if timed and clock.model_dt and not lead.steps_by(clock.model_dt, SAME_RATE):
            if clock.rebin:
                return clock.model_dt
            raise ValueError(
                f"the times of {name} step by {lead.step:g} s{' or so' * (not lead.steady)}, but the model's "
                f"dt is {clock.model_dt:g} s; bin them to that, as psidx.read(path, model=model) does"
            )
        if not lead.steady:
            remedy = "give dt, to bin them. Or, " * timed
            raise ValueError(f"the times of {name} have no steady step; {remedy}{IGNORE_THEM}")
        return None

    def _dt_of_counts(self) -> float:
        first, spikes = next(iter(self._spikes.items()))
        held = f"{self.signals[first].name} holds spike times"
        if not (dt := self._clock.dt or self._clock.model_dt):
            raise ValueError(f"{held}; give the width of their bins in seconds, as dt or --dt. {BIN_THEM}")
        for k, signal in enumerate(self.signals):
            if k not in self._spikes and not (
                k in self._timelines and self._timelines[k].times.kind == "seconds"
            ):
                raise ValueError(
                    f"{held}, but {signal.name} has no times in seconds to bring it to their bins; "
                    "give it times, which psidx.read finds by --time"
                )
        end = max(map(abs, self._ends()), default=np.inf)
        if spikes.last > _OTHER_UNIT * end and spikes.count < len(spikes.trains) * spikes.last:
            raise ValueError(
                f"{held} up to {spikes.last:g}, but the others end at {end:g} s; are they in seconds?"
            )
        return dt

    def _ends(self) -> list[float]:
        return [
            series.times[end] for one in self._timelines.values() for series in one.series for end in (0, -1)
        ]

    def _spans(self, places: Sequence[int], dt: float, centred: bool) -> list[Span]:
        """In which these signals were all recorded. A long jump in y ends one, and so does any gap in u."""
        clock, covered = self._clock, []
        for k in places:
            if (one := self._timelines.get(k)) is None:
                trials = self._spikes[k].trials
                covered.append(
                    [Span(a, b, {}) for a, b in ([(-np.inf, np.inf)] if trials is None else trials)]
                )
                continue
            jump = clock.longest * max(one.step, dt) if k == 0 and not centred else np.inf
            if one.is_input and not (centred and k == 0) and clock.longest < np.inf:
                jump = max(GAP_STEPS * one.step, dt)
            covered.append(
                [Span(a, b, {k: own}) for own in one.series for a, b in own.spans(dt, jump, centred)]
            )
        self._wanted = len(covered[0] if clock.intervals is None else clock.intervals)
        found, ends = [], self._ends()
        slack = dt + max((one.step for one in self._timelines.values()), default=0)
        for start, stop, series, wanted in shared_spans(covered, clock.intervals, slack):
            for spikes in self._spikes.values():
                start, stop = spikes.recorded(start, stop)
            start, stop = min(ends) if np.isinf(start) else start, max(ends) + dt if np.isinf(stop) else stop
            if (
                not clock.whole
                or clock.intervals is None
                or stop - start > np.ptp(clock.intervals[wanted]) - dt / 2
            ):
                found.append(Span(start, stop, series, wanted))
        return found

    def _require_some(self, kept: list[Span], what: str) -> None:
        if not kept:
            ends = {k: (one.first, one.last) for k, one in self._spikes.items()}
            ends |= {
                k: (one.series[0].times[0], one.series[-1].times[-1]) for k, one in self._timelines.items()
            }
            listed = ", ".join(
                f"{self.signals[k].name} from {a:g} to {b:g}" for k, (a, b) in sorted(ends.items())
            )
            within = " within a trial" * (self._clock.intervals is not None)
            raise ValueError(f"by their times, the signals share no {what}{within}: there are {listed}")
        if left := sorted(set(range(self._wanted)) - {span.wanted for span in kept}):
            shown = ", ".join(map(str, left[:10])) + ", ..." * (len(left) > 10)
            doubt = f"{len(left)} of {self._wanted} trials are left out ({shown}), lacking a signal"
            self.doubts.append(("trials_left_out", doubt))

    def _to_bins(self, dt: float) -> None:
        """Bins start where all the signals have begun, and a last one that is not whole is left out."""
        given, timelines = self.signals, self._timelines
        steps = [one.step for one in timelines.values() if one.times.continuity == "continuous"]
        if len(steps) == len(given) and min(steps) > GAP_STEPS * dt:
            raise ValueError(
                f"dt is {dt:g} s, but no times step by under {min(steps):g}; are they in seconds?"
            )
        spans = self._spans(range(len(given)), dt, centred=False)
        sizes = (math.floor((span.stop - span.start + 2 * rounding(span.stop)) / dt + 1e-6) for span in spans)
        kept = [(span, size) for span, size in zip(spans, sizes, strict=True) if size > 0]
        self._require_some([span for span, _ in kept], f"whole bin of {dt:g} s")
        require_room(total := sum(size for _, size in kept), given, dt)

        def edges(k: int) -> Iterator[tuple[Span, Array]]:
            """A sample as long as a bin goes where its middle is, so jitter cannot move it to the next."""
            sampled = k in timelines and timelines[k].times.continuity == "continuous"
            early = 0.5 if sampled and abs(timelines[k].step / dt - 1) < SAME_RATE - 1 else 0
            return ((span, span.start + dt * (np.arange(size + 1) - early)) for span, size in kept)

        def values(k: int) -> list[Array]:
            spikes = self._spikes.get(k)
            return [
                spikes.counts(own) if spikes else span.series[k].binned(own, dt) for span, own in edges(k)
            ]

        def places() -> Rows:
            found = np.full(sum(given[0]._lengths), -1)
            for offset, (span, own) in zip(edges_of(size for _, size in kept), edges(0), strict=False):
                series, first = span.series[0], rows_before(span.series[0].times, own)
                bins = np.repeat(range(len(own) - 1), np.diff(first))
                found[series.offset + series.rows(first[0], first[-1])] = offset + bins
            return found

        kind = next(iter(timelines.values())).times.kind if timelines else "seconds"
        times = [Times(Ticks(span.start + dt / 2, dt, size), kind) for span, size in kept]
        self.signals, self.binned = (
            [signal._rebuilt(values(k), times) for k, signal in enumerate(given)],
            True,
        )
        if 0 not in self._spikes:
            self.signals[0]._own = given[0], places
        elif held := self._spikes[0].held:
            counted = held(np.concatenate([own.values[:] for own in times]), np.zeros((total, 1)))
            self.signals[0]._own = Signal(counted, given[0].name), lambda: np.arange(total)

    def _to_grid(self, lead: Timeline, others: list[int]) -> None:
        """On the first signal's own rows. The ``others`` have other rows, and get a bin around each."""
        for k in others:
            if self._timelines[k].samples_rows_of(lead):
                self._timelines[k].step = lead.step
        inputs = [k for k, own in self._timelines.items() if own.is_input and k not in others]
        longest = GAP_STEPS if inputs and self._clock.longest < np.inf else self._clock.longest
        spans = self._spans([0, *others], lead.step, centred=True)
        stretches = [one for span in spans for one in span.series[0].on_grid(span, longest)]
        self._require_some([one.span for one in stretches], "sample")

        times, places = [one.times for one in stretches], np.full(sum(lead.signal._lengths), -1)
        lengths = [own.values.shape[0] for own in times]
        for offset, one in zip(edges_of(lengths), stretches, strict=False):
            places[one.span.series[0].offset + one.rows] = offset + one.places
        moved = lengths != lead.signal._lengths or (places != np.arange(len(places))).any()
        for k, signal in enumerate(self.signals):
            if k in others:
                trials = [one.span.series[k].around(one.times.values[:], lead.step) for one in stretches]
            elif moved:
                trials = [self._timelines[k].taken(one, hold=k in inputs) for one in stretches]
            else:
                continue
            self.signals[k] = signal._rebuilt(trials, times)
            if k in others and signal._lengths == lead.signal._lengths:
                doubt = "have as many rows but other times, and are paired by their times"
                self.doubts.append(("paired_by_times", f"{lead.signal.name} and {signal.name} {doubt}"))
        if moved:
            self.signals[0]._own = lead.signal, lambda: places
            restarts = len(lead.series) - int(np.count_nonzero(lead.signal._lengths))
            self._tell_of(stretches, len(stretches) - len(spans) + restarts)

    def _tell_of(self, stretches: list[Stretch], jumps: int) -> None:
        """What a caller who thinks in rows would not expect."""
        rows = np.concatenate([one.span.series[0].offset + one.rows[1:] for one in stretches])
        steps = np.concatenate([np.diff(one.places) for one in stretches])
        moved = np.concatenate([np.diff(one.rows) != 1 for one in stretches])
        counts = {
            "lost rows are taken as missing": np.sum(steps[steps > 1] - 1),
            "rows that repeat a time are left out": np.sum(steps == 0),
            "rows are put in order": np.sum(moved),
            "jumps start new trials": jumps,
        }
        if done := ", ".join(f"{what} ({count})" for what, count in counts.items() if count > 0):
            first = "".join(f", from row {row}" for row in np.sort(rows[moved | (steps != 1)])[:1])
            self.doubts.append(("uneven_times", f"by the times of {self.signals[0].name}{first}: {done}"))
