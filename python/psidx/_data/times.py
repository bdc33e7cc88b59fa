"""The times of samples, and whether they let a signal be taken as evenly sampled."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from psidx._data.arrays import View, mapped, window
from psidx.typing import Array

_BLOCK = 1 << 16
_SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "\u03bcs", "usec", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hour", "hours"], 3600.0),
    **dict.fromkeys(["day", "days"], 86400.0),
}
_CLOCKS = {"t", "time", "times", "timestamp", "timestamps", "datetime"}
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

    @property
    def in_seconds(self) -> bool:
        return self.kind != "count"

    def part(self, begin: int, end: int) -> "Times":
        if isinstance(ticks := self.values, Ticks):
            return Times(Ticks(ticks.start + begin * ticks.step, ticks.step, end - begin), self.kind)
        return Times(window(self.values, begin, end), self.kind)

    def show(self, value: float) -> str:
        return f"{value:.6g}" + " s" * self.in_seconds


def words_of(name: Any) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


@lru_cache(maxsize=1 << 14)
def names_time(name: Any) -> bool:
    """Whether a column or dimension of this name holds times: ``t``, ``Time (ms)``, ``frame``."""
    first, *rest = words_of(name) or [""]
    known = first in _CLOCKS | _COUNTERS | {"seconds"}
    return known and all(word in _SECONDS or word in ("in", "stamp", "stamps", "bin") for word in rest)


def as_times(values: Any, name: Any = None, unit: Any = None) -> Times | None:
    """Numbers are in the unit that is stated, or ends the name. Failing that, fractions are seconds."""
    kind = values.dtype.kind
    if kind in "mM":
        elapsed = values - np.datetime64(0, "s") if kind == "M" else values
        return Times(elapsed / np.timedelta64(1, "s"), "date" if kind == "M" else "seconds")
    if kind not in "iuf":
        return None
    stated = [_SECONDS[word] for word in words_of(unit)[:1] + words_of(name)[-1:] if word in _SECONDS]
    clock = kind == "f" and (name is None or bool(_CLOCKS.intersection(words_of(name))))
    scale = stated[0] if stated else 1.0
    scaled = mapped(values, lambda block, _: np.asarray(block, np.float64) * scale, np.float64)
    return Times(scaled, "seconds" if stated or clock else "count")


def joined(parts: Sequence[Times | None]) -> Times | None:
    """End to end, if all are known and of one kind."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or len({part.kind for part in known}) != 1:
        return None
    if len(known) == 1:
        return known[0]
    return Times(np.concatenate([part.values[:] for part in known]), known[0].kind)


def _steps(times: Times, lengths: Sequence[int]) -> Iterator[tuple[Any, Array]]:
    """In blocks: the rows that follow another in their trial, and the time since that one."""
    starts = np.cumsum(lengths)
    for begin in range(0, times.values.shape[0] - 1, _BLOCK):
        steps = np.diff(times.values[begin : begin + _BLOCK + 1])
        inner = np.ones(len(steps), bool)
        inner[starts[(starts > begin) & (starts <= begin + len(steps))] - begin - 1] = False
        yield begin + 1 + np.flatnonzero(inner), steps[inner]


@dataclass(frozen=True)
class Spacing:
    step: float | None  # the usual one; None if the times never advance
    faults: int = 0  # steps that differ from it by over half
    row: int = 0  # where the first of those ends
    size: float = 0.0  # and how long it is


def spacing(times: Times, lengths: Sequence[int]) -> Spacing:
    if isinstance(times.values, Ticks) and times.values.step > 0:
        return Spacing(times.values.step)
    usual, total, count, faults, first, jitter = np.nan, 0.0, 0, 0, (0, 0.0), 0.0
    for rows, steps in _steps(times, lengths):
        if np.isnan(usual) and (forward := steps[steps > 0]).size:
            usual = float(np.partition(forward, (forward.size - 1) // 2)[(forward.size - 1) // 2])
        even = np.abs(steps - usual) <= usual / 2
        if not faults and not even.all():
            first = int(rows[even.argmin()]), float(steps[even.argmin()])
        total, count = total + steps[even].sum(), count + int(even.sum())
        faults += int((~even).sum())
        jitter = max(jitter, np.abs(steps[even] - usual).max(initial=0))
    if not count:
        return Spacing(None, faults, *first)
    # Rounding in the times cancels but for the ends of each even stretch.
    return Spacing(_shortest(total / count, jitter * (len(lengths) + faults) / count), faults, *first)


def _shortest(value: float, error: float) -> float:
    """The number of fewest digits within ``error``, so that steps of 0.05 give just that."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(near for near in rounded if abs(near - value) <= min(error, 1e-3 * value) + 1e-13 * value)


def place(row: int, lengths: Sequence[int]) -> str:
    if len(lengths) == 1:
        return f"row {row}"
    trial = int(np.searchsorted(np.cumsum(lengths), row, side="right"))
    return f"row {row - sum(lengths[:trial])} of trial {trial}"


def unevenness(name: str, times: Times, found: Spacing, lengths: Sequence[int]) -> str | None:
    """A warning, if the times jump or run backward within a trial."""
    if not found.faults:
        return None
    if np.isnan(found.size):
        fault = "are missing"
    elif found.size <= 0 or found.step is None:
        fault = "run backward" if found.size else "repeat"
    else:
        fault = f"jump by {times.show(found.size)}, where the step is {times.show(found.step)},"
    others = f" (the first of {found.faults} uneven steps)" * (found.faults > 1)
    return (
        f"{name} is taken as evenly sampled, but its times {fault} at {place(found.row, lengths)}{others}; "
        "put the rows in order, with NaN for lost samples, or cut them into trials"
    )


def disagreement(
    names: tuple[str, str], a: Times, b: Times, step: float, lengths: Sequence[int]
) -> str | None:
    """A warning, if two signals' times are ever over half a step apart."""
    total = a.values.shape[0]
    if a.kind != b.kind or b.values.shape[0] != total:
        return None
    if isinstance(a.values, Ticks) and isinstance(b.values, Ticks):
        ends = slice(0, 1), slice(total - 1, total)
        if all((np.abs(a.values[end] - b.values[end]) <= step / 2).all() for end in ends):
            return None
    for begin in range(0, total, _BLOCK):
        lag = np.abs(a.values[begin : begin + _BLOCK] - b.values[begin : begin + _BLOCK])
        if (late := np.flatnonzero(lag > step / 2)).size:
            return (
                f"{names[0]} and {names[1]} are paired row by row, but at "
                f"{place(begin + int(late[0]), lengths)} their times differ by {a.show(lag[late[0]])}"
            )
    return None
