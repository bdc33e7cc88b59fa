"""The one way in. Every public function gives its signals to `admit`, where each guard is written once."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psidx._data.arrays import as_real, as_rows
from psidx._data.containers import BIN_THEM, one_sample
from psidx._data.signals import (
    Signal,
    SignalData,
    as_signal,
    like_spike_times,
    optional_signal,
    refuse_spike_trains,
)
from psidx._data.times import disagreement, names_time, unevenness
from psidx._errors import warn
from psidx.typing import Array, SignalLike

_DT_TOLERANCE = 0.01  # two rigs' clocks differ by far less, and two settings by far more
_ROWS_COMPARED = 100


@dataclass(frozen=True)
class Expected:
    """What a model knows of the signals that it was fitted on."""

    names: Mapping[str, Sequence[str] | None]  # of the channels, by signal
    ny: int | None = None
    dt: float | None = None


@dataclass(frozen=True)
class Admitted:
    signals: tuple[SignalData, ...]  # in the order given, with no trials for one that was None
    dt: float | None  # as expected, or else from the times
    warnings: list[str]  # those that were raised


def admit(
    given: Mapping[str, SignalLike | None], expected: Expected | None = None, *, scoring: bool = False
) -> Admitted:
    """Signals that were recorded together, by name, in the same trials. Only the first may not be None.

    With ``scoring`` they are a signal and its estimates, whose rows must pair up but need not be consecutive.
    """
    expected = expected or Expected({})
    signals = [(optional_signal if k else as_signal)(given[name], name) for k, name in enumerate(given)]
    if not scoring:
        _refuse_spike_times(signals, expected.ny)
    signals = _in_common_trials(signals)
    present = [signal for signal in signals if signal.containers]

    doubts = [container.doubt for signal in present for container in signal.containers]
    doubts += [check_order(s.name, s.names, expected.names.get(s.name) or []) for s in present]
    if scoring:
        for estimate in present[1:]:
            check_order(estimate.name, estimate.names, present[0].names, present[0].name)
    else:
        doubts += [_leak(present[0], other) for other in present[1:]]
        doubts += [_clock_among_channels(present[0])]
        doubts += _uneven(present, expected.dt)
    doubts += _unpaired(present)
    found = list(dict.fromkeys(filter(None, doubts)))
    warn(*found)
    dt = next((s.dt for s in present if s.dt), None) if expected.dt is None else expected.dt
    return Admitted(tuple(signals), dt, found)


def admit_stretch(y: SignalLike, u: SignalLike | None, expected: Expected) -> tuple[Array, Array | None]:
    """The same, where one stretch of samples is taken: each as (samples, channels) in memory."""
    samples, inputs = admit({"y": y, "u": u}, expected).signals
    if (trials := len(samples.trials)) > 1:
        if samples.grouping != "single":
            raise ValueError(f"y has {trials} trials; give them one at a time")
        warn(f"y has {trials} trials, but is taken as one; give them one at a time")
    return samples.whole(), None if u is None else inputs.whole()


def admit_step(
    y: SignalLike, u: SignalLike | None, u_next: SignalLike | None, expected: Expected
) -> tuple[Array, Array | None, Array | None, bool]:
    """A stream's arguments as rows, and whether they are a block rather than one sample."""
    if type(y) is not np.ndarray:
        refuse_spike_trains(y, "y")
        y = as_real(y, "y") if isinstance(y, list | tuple) else y
    shape = getattr(y, "shape", ())
    later = None if u_next is None else _sample(u_next, "u_next", expected)
    if len(shape) > 1 or isinstance(y, Signal) or (expected.ny == 1 and math.prod(shape) != 1):
        if type(y) is np.ndarray and (
            u is None or type(u) is np.ndarray
        ):  # nothing to check, and no time to lose
            return as_rows(y, "y", column=True), _inputs(u, len(y)), later, True
        return *admit_stretch(y, as_real(u, "u") if isinstance(u, list | tuple) else u, expected), later, True
    return _sample(y, "y", expected), None if u is None else _sample(u, "u", expected), later, False


def _inputs(u: Any, samples: int) -> Array | None:
    return None if u is None else as_rows(u, "u", column=u.size == samples)


def _sample(value: Any, name: str, expected: Expected) -> Array:
    if type(value) is np.ndarray:
        return as_rows(value, name)
    row, names = one_sample(value, name)
    if doubt := check_order(name, names, expected.names.get(name) or []):
        warn(doubt)
    return row


def check_order(name: str, names: Sequence[str], wanted: Sequence[str], owner: str = "") -> str | None:
    """Channels are taken by position, so the same names in another order are refused. Others are a doubt."""
    if len(names) != len(wanted) or len(names) < 2 or list(names) == list(wanted):
        return None
    k = next(k for k, (a, b) in enumerate(zip(names, wanted, strict=True)) if a != b)
    source = f"{owner} has" if owner else "the model was fitted with"
    found = f"column {k} of {name} is {names[k]!r}, but {source} {wanted[k]!r} there"
    if sorted(names) == sorted(wanted):
        order = owner or f"model.{name[0].lower()}_names"
        raise ValueError(f"{found}; put the columns in the order of {order}")
    return f"{found}; channels are taken by position"


def _refuse_spike_times(signals: list[SignalData], ny: int | None) -> None:
    """A list of 1-D arrays could also be trials of one channel, as it is if the rest of the call agrees."""
    y, *others = signals
    agrees = ny == 1 or any(other.lengths == y.lengths for other in others)
    if y.grouping in ("list", "tuple") and not agrees and like_spike_times(y.trials):
        raise ValueError(
            f"{y.name} looks like spike times; {BIN_THEM}. For trials of one channel, give each as a column"
        )


def _in_common_trials(signals: list[SignalData]) -> list[SignalData]:
    """Where one container holds trials end to end, a plain one beside it is cut in the same places."""
    timed = [signal for signal in signals if signal.times and signal.times.in_seconds]
    for other in timed[1:]:
        if sum(other.lengths) != sum(timed[0].lengths):
            raise ValueError(
                f"{_extent(timed[0])}, but {_extent(other)}; they need the same sample times. "
                "psidx.read(..., dt=) brings the series of a file to the same bins"
            )
    cutter = next((s for s in signals if any(one.lengths for one in s.containers)), None)
    if cutter is None:
        return signals
    whole = [sum(cutter.lengths)]
    return [s.cut(cutter.lengths) if s.grouping == "single" and s.lengths == whole else s for s in signals]


def _extent(signal: SignalData) -> str:
    return f"{signal.name} has {sum(signal.lengths)} samples" + (f" of {signal.dt:g} s" if signal.dt else "")


def _leak(y: SignalData, other: SignalData) -> str | None:
    """A choice of columns that is too wide hands the decoder the answer. To decode y itself is no slip."""
    if not y.labels or not other.labels or y.names == other.names:
        return None
    a, b = y.trials[0], other.trials[0]
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return None

    def start(trial: Any, k: int) -> Any:
        return (trial if trial.ndim == 1 else trial[:, k])[:_ROWS_COMPARED]

    columns = {label: k for k, label in enumerate(y.labels) if isinstance(label, str)}
    shared = [
        label
        for k, label in enumerate(other.names)
        if label in columns and np.array_equal(start(a, columns[label]), start(b, k), equal_nan=True)
    ]
    return in_common(y.name, other.name, shared)


def _clock_among_channels(y: SignalData) -> str | None:
    for k, label in enumerate(y.labels or ()):
        if isinstance(label, str) and names_time(label) and isinstance(trial := y.trials[0], np.ndarray):
            values = trial.reshape(len(trial), len(y.names))[:_ROWS_COMPARED, k]
            if len(values) == _ROWS_COMPARED and (values[1:] > values[:-1]).all():
                return f"column {label!r} of {y.name} holds times, but is taken as a channel; leave it out"
    return None


def in_common(y: str, other: str, shared: Sequence[str]) -> str | None:
    return f"{y} and {other} have columns in common: {', '.join(shared)}" if shared else None


def _uneven(signals: list[SignalData], dt: float | None) -> Iterator[str | None]:
    """Of the first signal that has times of each kind. The others are compared with it."""
    for signal in _references(signals).values():
        assert signal.times
        yield unevenness(signal.name, signal.times, signal.spacing, signal.lengths)
        if dt and signal.dt and abs(signal.dt - dt) > _DT_TOLERANCE * dt:
            yield f"the times of {signal.name} step by {signal.dt:g} s, but dt is {dt:g} s"


def _references(signals: list[SignalData]) -> dict[str, SignalData]:
    return {signal.times.kind: signal for signal in reversed(signals) if signal.times}


def _unpaired(signals: list[SignalData]) -> Iterator[str | None]:
    references = _references(signals)
    for signal in signals:
        if signal.times and (first := references[signal.times.kind]) is not signal and first.times:
            names = first.name, signal.name
            yield disagreement(names, first.times, signal.times, first.spacing.step or 0, first.lengths)
    keyed = [(s.name, keys) for s in signals if len(s.containers) == 1 and (keys := s.containers[0].keys)]
    for name, keys in keyed[1:]:
        pairs = enumerate(zip(keyed[0][1], keys, strict=False))
        for k, (a, b) in [(k, pair) for k, pair in pairs if pair[0] != pair[1]][:1]:
            yield f"trials are paired in order, but trial {k} is {a!r} in {keyed[0][0]} and {b!r} in {name}"
