"""A stretch of a signal on its own clock, brought to other bins or to an even grid."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from psidx._data.arrays import Index, View, as_float, float_type, spans, window
from psidx._data.blocks import BlockCache, as_source
from psidx._data.channels import declared_angles
from psidx._data.signals import Signal
from psidx._data.times import Rows, Ticks, Times, in_order, rows_before, spacing
from psidx._data.units import Angle, from_circle, to_circle
from psidx.typing import Array

SAME_RATE = 1.01  # two rigs' clocks differ by far less, and two settings by far more
GAP_STEPS = 2.5  # one lost sample is bridged, and two are a gap
_BLOCK_VALUES = 1 << 21


class Timeline:
    """A signal with a time for each row, as ``series`` in which the times rise."""

    def __init__(self, signal: Signal, times: Times) -> None:
        self.signal, self.times, self.cache = signal, times, BlockCache(4)
        found = signal._spacing if times is signal._times else spacing(times, signal._lengths)
        self.even = not found.faults
        if not self.even:
            ordered = [series.times for series in self.series]
            found = spacing(Times(np.concatenate(ordered)), list(map(len, ordered)))
        self.step, self.steady = found.step or np.inf, found.steady

    @cached_property
    def series(self) -> "list[Series]":
        found = []
        for trial, (begin, end) in enumerate(spans(self.signal._lengths)):
            own = self.times.part(begin, end).values
            own = own if isinstance(own, Ticks) and self.even else np.asarray(own[:])
            for rows in (
                [] if begin == end else [None] if self.even else in_order(own, self.signal._trial_name(trial))
            ):
                found.append(
                    Series(
                        self, trial, begin, rows, own if rows is None else np.maximum.accumulate(own[rows])
                    )
                )
        return found

    @cached_property
    def angles(self) -> list[Angle]:
        return declared_angles(self.signal)

    def reader(self, trial: int) -> Callable[[int, int], Array]:
        source = as_source(self.signal.trials[trial], self.signal._trial_name(trial), self.cache)
        return lambda begin, end: as_float(
            source[begin:end] if isinstance(source, np.ndarray) else source[2](begin, end)
        )

    def view(self, trial: int, count: int, read: Callable[[slice], Array], dtype: Any) -> Any:
        """``count`` new rows, which stay unread if the trial is on disk."""
        source = self.signal.trials[trial]

        def block(box: Index) -> Any:
            return read(box[0])[:, box[1]].astype(dtype, copy=False)

        view = View((count, self.signal._width), dtype, None, block, [source])
        return view[:] if type(source) is np.ndarray else view

    def taken(self, trial: int, rows: Rows) -> Any:
        """These rows of a trial, with NaN for -1."""
        source, read = self.signal.trials[trial], self.reader(trial)
        if rows[0] >= 0 and (np.diff(rows) == 1).all():
            return window(source, int(rows[0]), int(rows[-1]) + 1)
        return self.view(trial, len(rows), lambda part: _gathered(read, rows[part]), float_type(source.dtype))


def _gathered(read: Callable[[int, int], Array], rows: Rows) -> Array:
    high = int(rows.max(initial=0))
    low = int(rows.min(initial=high, where=rows >= 0))
    found = read(low, high + 1)[np.maximum(rows - low, 0)]
    found[rows < 0] = np.nan
    return found


class Series:
    """Rows of one trial in the order of their times. ``rows`` is None for all of them, as they stand."""

    def __init__(self, timeline: Timeline, trial: int, offset: int, rows: Rows | None, times: Any) -> None:
        self.timeline, self.trial, self.offset, self._rows, self.times = timeline, trial, offset, rows, times

    def rows(self, begin: int, end: int) -> Rows:
        return np.arange(begin, end) if self._rows is None else self._rows[begin:end]

    def spans(self, dt: float, longest: float, centred: bool) -> list[tuple[float, float]]:
        """The times that it covers, between jumps of over ``longest``.

        A sample that is averaged stands for the step that it starts or, if ``centred``, for the one around it.
        A value that holds has no end, and between events nothing happens.
        """
        times, step, continuity = self.times, self.timeline.step, self.timeline.times.continuity
        if continuity != "continuous":
            return [(times[0] if continuity == "step" else -np.inf, np.inf)]
        jumps = [] if isinstance(times, Ticks) else np.flatnonzero(np.diff(times) > longest).tolist()
        ends = zip([0, *(k + 1 for k in jumps)], [*jumps, -1], strict=True)
        width = step if step <= SAME_RATE * dt else 1e-3 * dt * centred
        return [(times[a] - centred * width / 2, times[b] + width - centred * width / 2) for a, b in ends]

    def _read(self, begin: int, end: int) -> Array:
        """With angles on the circle, where a plain mean would be wrong."""
        read = self.timeline.reader(self.trial)
        values = read(begin, end) if self._rows is None else _gathered(read, self._rows[begin:end])
        return to_circle(values, self.timeline.angles) if self.timeline.angles else values

    def binned(self, edges: Array, dt: float) -> Array:
        """A faster series is averaged, and a slower one interpolated. Events are added up."""
        step, angles, continuity = self.timeline.step, self.timeline.angles, self.timeline.times.continuity
        centres, events = (edges[:-1] + edges[1:]) / 2, continuity == "instantaneous"
        out = np.full((len(centres), self.timeline.signal._width + len(angles)), 0.0 if events else np.nan)
        empty = np.ones(len(out), bool)
        if events or (step <= SAME_RATE * dt and continuity != "step"):
            first = rows_before(self.times, edges)
            empty = np.diff(first) == 0
            size, filled = (
                max(1, int(_BLOCK_VALUES * min(step / dt, 1) / out.shape[1])),
                np.flatnonzero(~empty),
            )
            for bins in (filled[at : at + size] for at in range(0, len(filled), size)):
                rows, starts = self._read(first[bins[0]], first[bins[-1] + 1]), first[bins] - first[bins[0]]
                sums = np.add.reduceat(np.where(np.isnan(rows), 0, rows), starts)
                with np.errstate(invalid="ignore"):
                    out[bins] = sums if events else sums / np.add.reduceat(~np.isnan(rows), starts, dtype=int)
        if continuity == "step":
            out = _gathered(self._read, rows_before(self.times, centres + 1e-3 * dt) - 1)
        elif not events and empty.any() and GAP_STEPS * step > dt and self.times.shape[0] > 1:
            out[empty] = self._interpolated(centres[empty])
        return from_circle(out, angles) if angles else out

    def _interpolated(self, instants: Array) -> Array:
        after = np.clip(rows_before(self.times, instants), 1, self.times.shape[0] - 1)
        begin, end = int(after[0]) - 1, int(after[-1]) + 1
        times, values, after = self.times[begin:end], self._read(begin, end), after - begin
        gap = times[after] - times[after - 1]
        bridged = (gap > 0) & (gap <= GAP_STEPS * self.timeline.step)
        share = np.clip((instants - times[after - 1]) / np.where(bridged, gap, np.nan), 0, 1)
        found: Array = values[after - 1] + share[:, None] * (values[after] - values[after - 1])
        return found
