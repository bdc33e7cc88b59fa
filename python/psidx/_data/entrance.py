"""The one way in. Every public function gives its signals to `admit`, where each guard is written once.

A model remembers its signals' names and containers, and later signals are checked against those.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from psidx import _core
from psidx._base import warn
from psidx._data.arrays import as_real, as_rows
from psidx._data.blocks import as_block
from psidx._data.channels import declared_angles, in_units, on_the_circle, seeming_angles
from psidx._data.clock import Clock, Pairing, in_common_trials
from psidx._data.containers import Form, one_sample
from psidx._data.outputs import on_own_rows, own_rows_of
from psidx._data.signals import Signal, optional_signal, refuse_spike_trains
from psidx._data.spikes import BIN_THEM, like_spike_columns, like_spike_trains
from psidx._data.times import agree
from psidx._data.units import Angle
from psidx.typing import Array, SignalLike

Names = Sequence[str] | None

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
    clock: Clock = field(default_factory=Clock)
    forms: Mapping[str, Form] = field(default_factory=dict)  # by signal
    learning: bool = False  # there is no model yet


class Admitted(NamedTuple):
    signals: tuple[Signal, ...]  # in the order given, with no trials for one that was None
    dt: float | None  # as expected, or else from the times
    warnings: dict[str, str]  # the text and the code of those that were raised


def admit(
    given: Mapping[str, SignalLike | None], expected: Expected | None = None, *, scoring: bool = False
) -> Admitted:
    """Signals that were recorded together, by name, in the same trials. Only the first may not be None.

    They come out on one clock, in the model's units. With ``scoring`` they are a signal and its estimates,
    whose rows need not be consecutive; if their times differ, the signal is brought to the estimates' rows.
    """
    expected = expected or Expected()
    signals = {name: (optional_signal if k else Signal)(given[name], name) for k, name in enumerate(given)}
    present = [signal for signal in signals.values() if signal._arrays]
    if not scoring:
        refuse_spike_times(present, expected.ny)
    doubts = list(_doubts(present, expected, scoring))
    for k, signal in enumerate(present):
        if signal._units:
            wanted = present[0]._units if scoring else expected.forms.get(signal.name.lower(), Form()).units
            present[k], doubt = in_units(signal, wanted)
            doubts.append(("other_units", doubt))
    dt = expected.clock.dt
    if (
        (z := signals.get("z"))
        and z._arrays
        and not z._spikes
        and (expected.learning or "z" in expected.forms)
    ):
        _refuse_unknown_angles(z, expected.forms.get("z"))  # before averaging hides their jumps
    if scoring:
        present = _on_rows_of_estimates(*present) if len(present) == 2 else present
    elif any(signal._spikes or signal._times or signal._arrays[0]._lengths for signal in present):
        paired = Pairing(present, [signal.name.lower() for signal in present], expected.clock)
        present, dt, doubts = paired.signals, paired.dt, [*doubts, *paired.doubts]
    signals |= {signal.name: signal for signal in present}
    if (z := signals.get("z")) and z._arrays and (expected.learning or "z" in expected.forms):
        angles = declared_angles(z) if expected.learning else expected.forms["z"].angles
        signals["z"] = on_the_circle(z, angles)

    found = {text: code for code, text in doubts if text}
    for text, code in found.items():
        warn(code, text)
    return Admitted(tuple(signals.values()), dt, found)


def _on_rows_of_estimates(z: Signal, estimate: Signal) -> list[Signal]:
    a, b = z._times, estimate._times
    if not (a and b and a.kind == b.kind) or agree(a, b, 0):
        return in_common_trials([z, estimate])
    lead, z = Pairing([estimate, z], ["y", "z"], Clock()).signals
    if lead._own:
        values = on_own_rows(z.to_numpy(), lead)
        z = Signal(z._rebuilt([values], [b]), z.name, trial_lengths=estimate._lengths)
    return [z, estimate if lead._own else lead]


def _refuse_unknown_angles(z: Signal, form: Form | None) -> None:
    """``form`` is that of the rows that were learned from before, if any."""
    declared = {angle.channel for angle in declared_angles(z)}
    known = {angle.channel for angle in form.angles} if form else declared
    for k in declared - known:
        raise ValueError(
            f"channel {k} of z is an angle that wraps around, but the first rows did not show that; "
            "start with rows in which it does, or give its cos() and sin()"
        )
    for k in (
        set(seeming_angles(z)) - known - {k for k, unit in enumerate(form.units if form else ()) if unit}
    ):
        raise ValueError(
            f"channel {k} of z seems to be an angle that wraps around, which a linear model cannot follow; "
            "give its cos() and sin(), or its unit, as in psidx.Signal(z, units='rad'), 'deg' or 'cm'"
        )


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
        elif not (first._spikes or other._spikes):
            yield "shared_channels", _leak(first, other)
    for signal in signals if expected.learning else ():
        if signal.name != "z" and not signal._spikes and (angles := declared_angles(signal)):
            doubt = f"channel {angles[0].channel} of {signal.name} is an angle that wraps around"
            yield "wrapped_angle", f"{doubt}, which a linear model follows poorly; give its cos() and sin()"
    keyed = [(s.name, keys) for s in signals if len(s._arrays) == 1 and (keys := s._arrays[0]._keys)]
    for (lead, keys), (name, own) in product(keyed[:1], keyed[1:]):
        if unlike := [k for k, (a, b) in enumerate(zip(keys, own, strict=False)) if a != b]:
            found = f"trial {unlike[0]} is {keys[unlike[0]]!r} in {lead} and {own[unlike[0]]!r} in {name}"
            yield "unpaired_trials", f"trials are paired in order, but {found}"


def admit_stretch(y: SignalLike, u: SignalLike | None, expected: Expected) -> tuple[Signal, Array | None]:
    """The same, where one stretch of samples is taken, so that no jump in time starts a trial."""
    unbroken = replace(expected, clock=replace(expected.clock, longest=np.inf))
    samples, inputs = admit({"y": y, "u": u}, unbroken).signals
    if (trials := len(samples.trials)) > 1:
        if own_rows_of(samples)._grouping != "single":
            raise ValueError(f"y has {trials} trials; give them one at a time")
        warn("trials_joined", f"y has {trials} trials, but is taken as one; give them one at a time")
    return samples, None if u is None else inputs.to_numpy()


def admit_step(
    y: SignalLike, u: SignalLike | None, u_next: SignalLike | None, expected: Expected
) -> tuple[Array, Array | None, Array | None, Signal | bool]:
    """A stream's arguments as rows, and whether they are a block rather than one sample: if it can, as y."""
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
        block, inputs = admit_stretch(y, as_real(u, "u") if isinstance(u, list | tuple) else u, expected)
        return block.to_numpy(), inputs, later, block
    return _sample(y, "y", expected), None if u is None else _sample(u, "u", expected), later, False


def _sample(value: Any, name: str, expected: Expected) -> Array:
    if type(value) is np.ndarray:
        return as_rows(value, name)
    row, names, units = one_sample(value, name)
    if doubt := check_order(name, names, expected.names.get(name)):
        warn("channel_names", doubt)
    if units:
        signal, doubt = in_units(Signal(row, name, units=units), expected.forms[name[0]].units)
        row = signal.to_numpy()
        if doubt:
            warn("other_units", doubt)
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


def refuse_spike_times(signals: Sequence[Signal], ny: int | None) -> None:
    """Where they are held as if they were the samples of y, which then has no times of its own."""
    y, *others = signals
    if y._spikes or y._times:
        return
    # A list of 1-D arrays could also be trials of one channel, as it is if the rest of the call agrees.
    agrees = ny == 1 or any(other._spikes or other._lengths == y._lengths for other in others)
    if y._grouping in ("list", "tuple") and not agrees and like_spike_trains(y.trials):
        remedy = "For trials of one channel, give each as a column"
        raise ValueError(f"{y.name} looks like spike times; {BIN_THEM}. {remedy}")
    first = y.trials[0]
    at_hand = isinstance(first, np.ndarray) or (y._width == 1 and not y._lazy)
    if at_hand and all(like_spike_columns(as_block(first[:rows])) for rows in (_ROWS_COMPARED, None)):
        raise ValueError(f"{y.name} looks like spike times, since it only ever rises; {BIN_THEM}")


def _leak(y: Signal, other: Signal) -> str | None:
    """A choice of columns that is too wide hands the decoder the answer. To decode y itself is no slip."""
    if not y._labels or not other._labels or y.channel_names == other.channel_names:
        return None
    a, b = y.trials[0], other.trials[0]
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return None
    a, b = as_block(a[:_ROWS_COMPARED]), as_block(b[:_ROWS_COMPARED])
    columns = {label: k for k, label in enumerate(y._labels) if isinstance(label, str)}
    shared = [
        label
        for k, label in enumerate(other.channel_names or ())
        if label in columns and np.array_equal(a[:, columns[label]], b[:, k], equal_nan=True)
    ]
    return in_common(y.name, other.name, shared)


def in_common(y: str, other: str, shared: Sequence[str]) -> str | None:
    return f"{y} and {other} have columns in common: {', '.join(shared)}" if shared else None


def notes_of(signals: Sequence[Signal]) -> str:
    """The signals' forms, for a model or a summary to keep. Labels that JSON cannot hold become text."""
    notes: dict[str, dict[str, Any]] = {}
    for signal in signals:
        s, angles = signal._circle or (signal, ())
        dimension = s._arrays[0]._dimension if s._arrays else None
        notes[s.name] = {"flat": s._flat, "labels": s._labels, "dimension": dimension}
        notes[s.name] |= {"units": s._units, "angles": angles}
    return json.dumps(notes, default=lambda v: v.item() if isinstance(v, np.number) else str(v))


def check_forms(first: _core.Summary, second: _core.Summary) -> None:
    """Sums cannot be converted, so two summaries must have the same units."""
    for name, a in expected_by(first).forms.items():
        b = expected_by(second).forms[name]
        if list(a.angles) != list(b.angles) or (a.units and b.units and list(a.units) != list(b.units)):
            raise ValueError(f"the summaries have {name} in different units, so they cannot be added")


def form_of(model: _core.Model, signal: str) -> Form:
    return expected_by(model).forms[signal]


def _form(notes: str, signal: str, names: list[str], width: int) -> Form:
    """A model fitted in C++ has names at most, and no notes."""
    try:
        noted = json.loads(notes)[signal]
        angles = [Angle(int(k), float(turn), float(lowest)) for k, turn, lowest in noted.get("angles", ())]
        width -= len(angles)
        labels, units = list(map(_hashable, noted["labels"] or [])), list(map(str, noted.get("units", ())))
        if not all(0 <= angle.channel < width and angle.turn > 0 for angle in angles):
            raise ValueError
        return Form(
            bool(noted["flat"]) and width == 1,
            labels if len(labels) == width > 0 else None if angles else names or None,
            str(noted.get("dimension") or "") or None,
            units if len(units) == width else (),
            angles,
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return Form(labels=names or None)


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def expected_by(model: _core.Model | _core.Summary) -> Expected:
    return _expected(model.notes(), tuple(map(tuple, model.names())), model.sizes()[1:], model.dt())


@lru_cache(maxsize=16)  # every call of a decoder asks
def _expected(
    notes: str, names: tuple[Sequence[str], ...], sizes: Sequence[int], dt: float | None
) -> Expected:
    y, z, u = map(list, names)
    forms = {s: _form(notes, s, own, width) for s, own, width in zip("yzu", (y, z, u), sizes, strict=True)}
    z = list(map(str, forms["z"].labels or ())) if forms["z"].angles else z
    return Expected({"y": y, "z": z, "u": u, "u_next": u}, sizes[0], Clock(model_dt=dt), forms)
