"""The one way in. Every public function gives its signals to `admit`, where each guard is written once.

A model remembers its signals' names and containers, and later signals are checked against those.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from psidx import _core
from psidx._base import warn
from psidx._data.arrays import as_real, as_rows
from psidx._data.containers import BIN_THEM, Form, one_sample
from psidx._data.signals import Signal, like_spike_times, optional_signal, refuse_spike_trains
from psidx._data.times import disagreement, names_time, unevenness
from psidx.typing import Array, SignalLike

Names = Sequence[str] | None

_DT_TOLERANCE = 0.01  # two rigs' clocks differ by far less, and two settings by far more
_ROWS_COMPARED = 100
_UNSCALED = (
    "is taken as stored, without the conversion to its units that the file declares; "
    "psidx.read and the command line apply it"
)


@dataclass(frozen=True)
class Expected:
    """What a model knows of the signals that it was fitted on."""

    names: Mapping[str, Names] = field(default_factory=dict)  # of the channels, by signal
    ny: int | None = None
    dt: float | None = None


class Admitted(NamedTuple):
    signals: tuple[Signal, ...]  # in the order given, with no trials for one that was None
    dt: float | None  # as expected, or else from the times
    warnings: dict[str, str]  # the text and the code of those that were raised


def admit(
    given: Mapping[str, SignalLike | None], expected: Expected | None = None, *, scoring: bool = False
) -> Admitted:
    """Signals that were recorded together, by name, in the same trials. Only the first may not be None.

    With ``scoring`` they are a signal and its estimates, whose rows must pair up but need not be consecutive.
    """
    expected = expected or Expected()
    signals = [(optional_signal if k else Signal)(given[name], name) for k, name in enumerate(given)]
    if not scoring:
        _refuse_spike_times(signals, expected.ny)
    signals = _in_common_trials(signals)
    present = [signal for signal in signals if signal._arrays]

    found = {text: code for code, text in _doubts(present, expected, scoring) if text}
    for text, code in found.items():
        warn(code, text)
    dt = next((s.dt for s in present if s.dt), None) if expected.dt is None else expected.dt
    return Admitted(tuple(signals), dt, found)


def _doubts(signals: list[Signal], expected: Expected, scoring: bool) -> Iterator[tuple[str, str | None]]:
    """Each guard's code, with its warning if it has one."""
    first, *others = signals
    for signal in signals:
        if any(array._unscaled for array in signal._arrays):
            yield "unscaled_values", f"{signal.name} {_UNSCALED}"
    for signal in signals:
        yield "channel_names", check_order(signal.name, signal.channel_names, expected.names.get(signal.name))
    for other in others:
        if scoring:
            check_order(other.name, other.channel_names, first.channel_names, first.name)
        else:
            yield "shared_channels", _leak(first, other)
    # The first signal that has times of each kind stands for the others, which are compared with it.
    clocks = {s._times.kind: (s, s._times) for s in reversed(signals) if s._times}
    if not scoring:
        yield "time_as_channel", _clock_among_channels(first)
        for signal, times in clocks.values():
            yield "uneven_times", unevenness(signal.name, times, signal._spacing, signal._lengths)
            if (dt := expected.dt) and signal.dt and abs(signal.dt - dt) > _DT_TOLERANCE * dt:
                yield "other_dt", f"the times of {signal.name} step by {signal.dt:g} s, but dt is {dt:g} s"
    for signal in signals:
        if signal._times and clocks[signal._times.kind][0] is not signal:
            lead, times = clocks[signal._times.kind]
            names, step = (lead.name, signal.name), lead._spacing.step or 0
            yield "unpaired_times", disagreement(names, times, signal._times, step, lead._lengths)
    keyed = [(s.name, keys) for s in signals if len(s._arrays) == 1 and (keys := s._arrays[0]._keys)]
    for other_keys in keyed[1:]:
        yield "unpaired_trials", _unpaired_trials(*keyed[0], *other_keys)


def admit_stretch(y: SignalLike, u: SignalLike | None, expected: Expected) -> tuple[Array, Array | None]:
    """The same, where one stretch of samples is taken: each as (samples, channels) in memory."""
    samples, inputs = admit({"y": y, "u": u}, expected).signals
    if (trials := len(samples.trials)) > 1:
        if samples._grouping != "single":
            raise ValueError(f"y has {trials} trials; give them one at a time")
        warn("trials_joined", f"y has {trials} trials, but is taken as one; give them one at a time")
    return samples.to_numpy(), None if u is None else inputs.to_numpy()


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
        # Plain arrays have nothing to check, and a live stream has no time to lose.
        if type(y) is np.ndarray and (u is None or type(u) is np.ndarray):
            inputs = None if u is None else as_rows(u, "u", column=u.size == len(y))
            return as_rows(y, "y", column=True), inputs, later, True
        return *admit_stretch(y, as_real(u, "u") if isinstance(u, list | tuple) else u, expected), later, True
    return _sample(y, "y", expected), None if u is None else _sample(u, "u", expected), later, False


def _sample(value: Any, name: str, expected: Expected) -> Array:
    if type(value) is np.ndarray:
        return as_rows(value, name)
    row, names = one_sample(value, name)
    if doubt := check_order(name, names, expected.names.get(name)):
        warn("channel_names", doubt)
    return row


def check_order(name: str, names: Names, wanted: Names, owner: str = "") -> str | None:
    """Channels are taken by position, so the same names in another order are refused. Others are a doubt."""
    if not names or not wanted or len(names) != len(wanted) or len(names) < 2 or list(names) == list(wanted):
        return None
    k = next(k for k, (a, b) in enumerate(zip(names, wanted, strict=True)) if a != b)
    source = f"{owner} has" if owner else "the model was fitted with"
    found = f"column {k} of {name} is {names[k]!r}, but {source} {wanted[k]!r} there"
    if sorted(names) == sorted(wanted):
        order = owner or f"model.{name[0].lower()}_names"
        raise ValueError(f"{found}; put the columns in the order of {order}")
    return f"{found}; channels are taken by position"


def _refuse_spike_times(signals: list[Signal], ny: int | None) -> None:
    """A list of 1-D arrays could also be trials of one channel, as it is if the rest of the call agrees."""
    y, *others = signals
    agrees = ny == 1 or any(other._lengths == y._lengths for other in others)
    if y._grouping in ("list", "tuple") and not agrees and like_spike_times(y.trials):
        raise ValueError(
            f"{y.name} looks like spike times; {BIN_THEM}. For trials of one channel, give each as a column"
        )


def _in_common_trials(signals: list[Signal]) -> list[Signal]:
    """Where one container holds trials end to end, a plain one beside it is cut in the same places."""
    timed = [signal for signal in signals if signal._times and signal._times.in_seconds]
    for other in timed[1:]:
        if sum(other._lengths) != sum(timed[0]._lengths):
            raise ValueError(
                f"{_extent(timed[0])}, but {_extent(other)}; they need the same sample times. "
                "psidx.read(..., dt=) brings the series of a file to the same bins"
            )
    cutter = next((s for s in signals if any(one._lengths for one in s._arrays)), None)
    if cutter is None:
        return signals
    whole = [sum(cutter._lengths)]
    plain = [s for s in signals if s._grouping == "single" and s._lengths == whole]
    return [Signal(s, s.name, trial_lengths=cutter._lengths) if s in plain else s for s in signals]


def _extent(signal: Signal) -> str:
    return f"{signal.name} has {sum(signal._lengths)} samples" + (f" of {signal.dt:g} s" if signal.dt else "")


def _leak(y: Signal, other: Signal) -> str | None:
    """A choice of columns that is too wide hands the decoder the answer. To decode y itself is no slip."""
    if not y._labels or not other._labels or y.channel_names == other.channel_names:
        return None
    a, b = y.trials[0], other.trials[0]
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return None

    def start(trial: Any, k: int) -> Any:
        return (trial if trial.ndim == 1 else trial[:, k])[:_ROWS_COMPARED]

    columns = {label: k for k, label in enumerate(y._labels) if isinstance(label, str)}
    shared = [
        label
        for k, label in enumerate(other.channel_names or ())
        if label in columns and np.array_equal(start(a, columns[label]), start(b, k), equal_nan=True)
    ]
    return in_common(y.name, other.name, shared)


def _clock_among_channels(y: Signal) -> str | None:
    for k, label in enumerate(y._labels or ()):
        if isinstance(label, str) and names_time(label) and isinstance(trial := y.trials[0], np.ndarray):
            values = trial.reshape(len(trial), y._width)[:_ROWS_COMPARED, k]
            if len(values) == _ROWS_COMPARED and (values[1:] > values[:-1]).all():
                return f"column {label!r} of {y.name} holds times, but is taken as a channel; leave it out"
    return None


def in_common(y: str, other: str, shared: Sequence[str]) -> str | None:
    return f"{y} and {other} have columns in common: {', '.join(shared)}" if shared else None


def _unpaired_trials(first: str, keys: list[Any], other: str, other_keys: list[Any]) -> str | None:
    for k, (a, b) in enumerate(zip(keys, other_keys, strict=False)):
        if a != b:
            return f"trials are paired in order, but trial {k} is {a!r} in {first} and {b!r} in {other}"
    return None


def annotate(model: _core.Model, y: Signal, z: Signal) -> _core.Model:
    """The model with the forms of y and z in its notes. Labels that JSON cannot hold become text."""
    notes = {}
    for s in y, z:
        dimension = s._arrays[0]._dimension if s._arrays else None
        notes[s.name] = {"flat": s._flat, "labels": s._labels, "dimension": dimension}
    return model.with_notes(
        json.dumps(notes, default=lambda v: v.item() if isinstance(v, np.number) else str(v))
    )


def form_of(model: _core.Model, signal: str) -> Form:
    """A model fitted in C++ has names at most, and no notes."""
    which = "yz".index(signal)
    names, width = model.names()[which], model.sizes()[1 + which]
    try:
        noted = json.loads(model.notes())[signal]
        flat, labels = bool(noted["flat"]), [_hashable(label) for label in noted["labels"] or []]
        dimension = str(noted.get("dimension") or "")
    except (ValueError, KeyError, TypeError, RecursionError):
        flat, labels, dimension = False, [], ""
    return Form(flat and width == 1, labels if len(labels) == width > 0 else names or None, dimension or None)


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def expected_by(model: _core.Model) -> Expected:
    y, z, u = model.names()
    return Expected({"y": y, "z": z, "u": u, "u_next": u}, model.sizes()[1], model.dt())
