"""The times of samples: their unit, their order, and their places on an even grid."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from psidx._base import imported
from psidx._data.arrays import View, mapped, window
from psidx.typing import Array

Rows = NDArray[np.int64]

IGNORE_THEM = "if they are not the samples' times, drop them: pass plain arrays, or read with --time ''"

_BLOCK = 1 << 16
_NEIGHBOURS = 32  # rows on each side, over which jitter averages out
_COHERENT = 0.3  # random phases reach about 0.1 over those rows, and jitter of a third of a step 0.4
_DRIFT = 0.8  # steps by which jitter may move a last row against a first
_PACKET = 0.05  # of the mean step: rows that are closer came together
_FEWEST_STAMPS = 20  # fewer distinct times than this are labels, such as the dates of sessions
_RECENT = 1e9, 4e9  # seconds since 1970: from 2001 to 2096
_SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "\u03bcs", "usec", "micros", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nsec", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["day", "days"], 86400.0),
}
_CLOCKS = {"t", "time", "times", "timestamp", "timestamps", "datetime", "date"}
_QUALIFIERS = {"in", "stamp", "stamps", "number", "index", "elapsed", "unix", "utc"}
_COUNTERS = {"sample", "samples", "frame", "frames", "bin", "bins"}


class Ticks(View):
    """Evenly spaced times."""

    def __init__(self, start: float, step: float, count: int) -> None:
        self.start, self.step = start, step
        self.shape, self.dtype, self.chunks = (count,), np.dtype(np.float64), None

    def _read(self, box: tuple[slice, ...]) -> Array:
        return self.start + self.step * np.arange(box[0].start, box[0].stop, dtype=np.float64)


@dataclass(frozen=True)
class Times:
    """A time for each sample, with trials end to end. Only times of one kind can be compared."""

    values: Any  # float64, read by slicing
    kind: Literal["seconds", "date", "count"] = "seconds"  # a date is in seconds since 1970
    continuity: str = (
        "continuous"  # or, as in NWB, "step" for values that hold and "instantaneous" for events
    )

    @property
    def in_seconds(self) -> bool:
        return self.kind != "count"

    def part(self, begin: int, end: int) -> "Times":
        if isinstance(ticks := self.values, Ticks):
            return replace(self, values=Ticks(ticks.start + begin * ticks.step, ticks.step, end - begin))
        return replace(self, values=window(self.values, begin, end))

    def later(self, seconds: float) -> "Times":
        if isinstance(ticks := self.values, Ticks):
            return replace(self, values=Ticks(ticks.start + seconds, ticks.step, ticks.shape[0]))
        return replace(self, values=mapped(self.values, lambda block, _: block + seconds, np.float64))


def as_seconds(dt: float) -> float:
    if not 0 < dt < np.inf:
        raise ValueError(f"dt is {dt}, but must be a positive number of seconds")
    return dt


def words_of(name: Any) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


@lru_cache(maxsize=1 << 14)
def names_time(name: Any) -> bool:
    """Whether a column or dimension of this name holds times: ``t``, ``Time (ms)``, ``frame``."""
    words = set(words_of(name))
    nouns = words & (_CLOCKS | _COUNTERS | {"seconds", "milliseconds", "millis", "micros"})
    return bool(nouns) and words <= nouns | _QUALIFIERS | _SECONDS.keys()


def runs_one_way(values: NDArray[Any]) -> bool:
    """As times do, but for a few rows. A temperature that is called T does not."""
    rises, falls = np.sum(values[1:] > values[:-1]), np.sum(values[1:] < values[:-1])
    return bool(max(rises, falls) > 9 * min(rises, falls))


def stated_unit(name: Any, unit: Any) -> float | None:
    """In seconds: the one that starts ``unit``, or else ends the name."""
    return next(
        (_SECONDS[word] for word in words_of(unit)[:1] + words_of(name)[-1:] if word in _SECONDS), None
    )


def as_times(values: Any, name: Any = None, unit: Any = None, rate: float | None = None) -> Times | None:
    """Numbers are in the unit that is stated or ends the name, or else in the one that the evidence shows.

    Without evidence, fractions that are called times are seconds, and other numbers count samples.
    """
    kind = values.dtype.kind
    if kind in "mM":
        elapsed = values - np.datetime64(0, "s") if kind == "M" else values
        return Times(elapsed / np.timedelta64(1, "s"), "date" if kind == "M" else "seconds")
    if kind not in "iuf":
        return None
    scale = stated_unit(name, unit)
    if not scale and not unit and (name is None or _CLOCKS.intersection(words_of(name))):
        dated = bool({"date", "datetime"}.intersection(words_of(name)))
        scale = _unit_shown(np.asarray(values[:_BLOCK], np.float64), rate, kind == "f" and not dated)
        if dated and not scale:  # such as 20240131, or a spreadsheet's days
            return None
    scaled = mapped(values, lambda block, _: np.asarray(block, np.float64) * (scale or 1), np.float64)
    if scale and (origin := str(unit).partition(" since ")[2]) and (date := as_dates([origin])):
        return Times(scaled, "date").later(date.values[0])  # as the CF conventions give times
    return Times(scaled, "seconds" if scale else "count")


def _unit_shown(values: Array, rate: float | None, fractions: bool) -> float | None:
    """In seconds: the unit that agrees with a stated rate, or that makes huge numbers a recent date."""
    step = float(np.median(abs(np.diff(values)))) if len(values) > 1 else 0.0
    start = values[0] if len(values) else 0.0
    for scale in 1.0, 1e-3, 1e-6, 1e-9:
        # A count of finer ticks since a computer started is as large, but would then step by hours.
        recent = _RECENT[0] < start * scale < _RECENT[1] and step * scale < 1000
        if recent or (rate and abs(step * scale * rate - 1) < 0.05):
            return scale
    return 1.0 if fractions and not start > _RECENT[1] else None


def as_dates(texts: Any) -> Times | None:
    """Dates, or hours, minutes and seconds. Where the day or the month may be first, the evener is right."""
    first = next(filter(None, texts), "")
    if re.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d:[\d:.]+)?Z?", first):  # these need no extra
        with suppress(ValueError):
            return as_times(np.char.rstrip(texts, "Z").astype("datetime64[us]"))
    elapsed = re.fullmatch(r"(\d+ days? )?\d+:\d\d:[\d.,]+", first)
    if not (
        elapsed or re.search(r"\d\W+\w+\W+\d\d|\d{8}.\d|^[A-Za-z]{3,9}\W+\d+\W+\d\d", first)
    ):  # 10:05 may be hours or minutes
        return None
    pandas, found = imported("pandas", "dates and times of day in tables"), []
    cells = pandas.Series(texts).str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    for dayfirst in (False,) if elapsed else (False, True):
        with suppress(ValueError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the other order fits better
            parsed = (
                pandas.to_timedelta(cells)
                if elapsed
                else pandas.to_datetime(cells, dayfirst=dayfirst, utc=True)
            )
            found.append(as_times(parsed.values))
    if not any(found):
        raise ValueError(f"not all its cells are times spelled like {str(first)!r}; {IGNORE_THEM}")
    return min(filter(None, found), key=lambda times: np.nansum(np.diff(times.values) ** 2))


def joined(parts: Sequence[Times | None]) -> Times | None:
    """End to end, if all are known and of one kind."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or len({part.kind for part in known}) != 1:
        return None
    if len(known) == 1:
        return known[0]
    return replace(known[0], values=np.concatenate([part.values[:] for part in known]))


def _steps(times: Times, lengths: Sequence[int]) -> Iterator[Array]:
    """In blocks, the time from each row to the next in its trial."""
    starts = np.cumsum(lengths)
    for begin in range(0, times.values.shape[0] - 1, _BLOCK):
        steps = np.diff(times.values[begin : begin + _BLOCK + 1])
        yield np.delete(steps, starts[(starts > begin) & (starts <= begin + len(steps))] - begin - 1)


@dataclass(frozen=True)
class Spacing:
    step: float | None  # the usual one; None if the times never advance
    faults: int = 0  # steps that differ from it by over half
    steady: bool = True  # whether those are the fewer


def spacing(times: Times, lengths: Sequence[int]) -> Spacing:
    if isinstance(times.values, Ticks) and times.values.step > 0:
        return Spacing(times.values.step)
    usual, total, count, faults, jitter = np.nan, 0.0, 0, 0, 0.0
    for steps in _steps(times, lengths):
        if np.isnan(usual) and (forward := steps[steps > 0]).size:
            usual = float(np.partition(forward, (forward.size - 1) // 2)[(forward.size - 1) // 2])
        even = np.abs(steps - usual) <= usual / 2
        total, count = total + steps[even].sum(), count + int(even.sum())
        faults += int((~even).sum())
        jitter = max(jitter, np.abs(steps[even] - usual).max(initial=0))
    # Rounding in the times cancels but for the ends of each even stretch.
    step = _shortest(total / count, jitter * (len(lengths) + faults) / count) if count else None
    return Spacing(step, faults, faults <= count)


def spacing_at(dt: float, times: Times, lengths: Sequence[int]) -> Spacing | None:
    """Few rows hardly show their step, so it is dt if jitter and a few losses explain the difference."""
    if not times.in_seconds or sum(lengths) > 2 * _NEIGHBOURS:
        return None
    excess = np.concatenate(list(_steps(times, lengths))) / dt - 1
    lost = np.maximum(np.rint(excess), 0) * (abs(excess.sum()) > _DRIFT)
    few = (faults := int(np.count_nonzero(lost))) <= max(2, len(lost) / 2)
    return Spacing(dt, faults) if few and (excess > -1).all() and abs(sum(excess - lost)) <= _DRIFT else None


def _shortest(value: float, error: float) -> float:
    """The number of fewest digits within ``error``, so that steps of 0.05 give just that."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(near for near in rounded if abs(near - value) <= min(error, 1e-3 * value) + 1e-13 * value)


def agree(a: Times, b: Times, step: float) -> bool:
    """Whether they have as many rows, never over half a step apart."""
    if (total := a.values.shape[0]) != b.values.shape[0]:
        return False
    blocks = [slice(begin, begin + _BLOCK) for begin in range(0, total, _BLOCK)]
    if isinstance(a.values, Ticks) and isinstance(b.values, Ticks):
        blocks = [slice(0, 1), slice(total - 1, total)]
    return a is b or not any((abs(a.values[rows] - b.values[rows]) > 0.501 * step).any() for rows in blocks)


def mended(times: Times) -> Times | None:
    """With a time of its own for each row where that can be had, or None if these are labels.

    A missing time lies between its neighbours. Where rows share stamps, as from a coarse clock or in packets,
    they are taken as even if a straight line follows the stamps.
    """
    values = np.asarray(times.values[:])
    rows = np.arange(len(values))
    known = rows[np.isfinite(values)]
    steps = np.diff(values[known])
    apart = abs(steps) > _PACKET * abs(steps.sum()) / max(len(steps), 1)
    changes = known[1:][apart if 10 * apart.sum() > len(steps) else steps != 0]  # longer packets are trials
    if _FEWEST_STAMPS <= len(changes) < 0.75 * len(steps):
        line = np.polynomial.Polynomial.fit(changes, values[changes], 1)(rows)
        if abs(line - values)[known].max() <= 2 * np.median(abs(np.diff(values[changes]))):
            return replace(times, values=line)
    distinct = np.count_nonzero(steps)
    if distinct <= 0.75 * len(steps) and (distinct < _FEWEST_STAMPS or not times.in_seconds):
        return None
    if len(known) == len(rows):
        return times
    slope = np.median(steps / np.diff(known))
    guessed = slope * rows + np.interp(rows, known, values[known] - slope * known)
    return replace(times, values=np.where(np.isfinite(values), values, guessed))


def in_order(values: Array, name: str) -> list[Rows]:
    """A trial's rows by their times: in one run, or in one for each time that the clock starts again."""
    steps = np.diff(values)
    half = np.median(abs(steps)) / 2 if len(steps) else 0
    if not (back := np.flatnonzero(steps < -half)).size:  # less than that is jitter
        return [np.arange(len(values))]
    order = np.argsort(values, kind="stable")
    if 4 * len(back) < len(values) and (np.diff(values[order]) < half).sum() > len(back):
        return np.split(np.arange(len(values)), back + 1)
    if not spacing(Times(values[order]), [len(values)]).steady:
        raise ValueError(
            f"the times of {name} run backward at row {back[0] + 1}, with no steady step; {IGNORE_THEM}"
        )
    return [order]


def grid_places(values: Array, step: float) -> Rows:
    """Each row's place on an even grid, from rising times. Rows that repeat a time share one.

    A long step is a loss only if the rows after it stay late. With jitter they catch up.
    """
    position, near = (values - values[:1]) / step, np.arange(_NEIGHBOURS)
    if len(values) > 2 * _NEIGHBOURS and (np.diff(position) < 0.5).any():
        # Jitter this large can hide a loss. The grid's phase, which losses leave alone, shows it.
        phases = np.convolve(np.exp(2j * np.pi * position), np.ones(2 * _NEIGHBOURS + 1), "same")
        if np.median(abs(phases)) > _COHERENT * 2 * _NEIGHBOURS:
            position = np.rint(position - np.unwrap(np.angle(phases)) / (2 * np.pi))
        # A median of three puts back a lone row that came early or late.
        lateness = np.pad(position - np.arange(len(values)), 1, "edge")
        position = np.median([lateness[:-2], lateness[1:-1], lateness[2:]], axis=0) + np.arange(len(values))
    extra = np.where(np.diff(values) == 0, -1, np.maximum(np.rint(np.diff(position)) - 1, 0))
    at, lateness = np.flatnonzero(extra), position - np.arange(len(values))
    before, after = (
        np.median(lateness.take(at[:, None] + k, mode="clip"), axis=1) for k in (-near, near + 1)
    )
    extra[at] = np.clip(np.rint(after - before), np.minimum(extra[at], 0), np.maximum(extra[at], 0))
    return np.cumsum(np.r_[0, extra + 1], dtype=np.int64)


def rows_before(times: Any, instants: Any) -> Rows:
    """How many of the times, which are in order, come before each instant."""
    instants = instants - rounding(instants)
    if isinstance(times, Ticks):
        rows: Array = np.clip(np.ceil((instants - times.start) / times.step), 0, times.shape[0])
        return rows.astype(np.int64)
    return np.asarray(np.searchsorted(times, instants))


def rounding(instants: Any) -> Any:
    """In seconds: a time this close below an instant is at it. A date has fewer digits left for fractions."""
    return 5e-10 + 4e-16 * np.minimum(abs(instants), _RECENT[1])
