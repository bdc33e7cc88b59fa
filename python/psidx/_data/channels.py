"""A signal's channels as a model takes them: in its units, and with angles on the circle."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from psidx._data.arrays import Index, as_float, chunks_of, derived, float_type, mapped
from psidx._data.blocks import as_block
from psidx._data.containers import Samples
from psidx._data.signals import Signal
from psidx._data.units import TURNS, Angle, as_angle, factor, to_circle, turn_of
from psidx.typing import Array

_ROWS_SAMPLED = 1000  # of a signal, to see whether any channel has the range of an angle
_TRIALS_SAMPLED = 20
_BLOCK_VALUES = 1 << 21
_LEVELS = 10  # a signal with no more values than this switches between them


def in_units(signal: Signal, wanted: Sequence[str]) -> tuple[Signal, str | None]:
    """In the ``wanted`` units, or else all in those of its first trial; and a doubt about any others."""
    wanted = wanted or signal._units
    others = {tuple(a._units) for a in signal._arrays if len(a._units) == len(wanted)} - {tuple(wanted)}
    pairs = {pair: factor(*pair) for units in others for pair in zip(units, wanted, strict=True)}
    unknown = next((pair for pair, found in pairs.items() if found is None), None)
    doubt = unknown and f"{signal.name} is in {unknown[0]!r}, but is taken as if in {unknown[1]!r}"

    def scaled(array: Samples) -> Any:
        gains = [pairs.get(pair) or 1.0 for pair in zip(array._units or wanted, wanted, strict=False)]
        gain, dtype = np.broadcast_to(gains, array.shape), float_type(array.dtype)
        array._units = wanted
        return mapped(array._values, lambda block, box: (block * gain[box]).astype(dtype), dtype)

    return signal._mapped(scaled) if set(pairs.values()) - {None, 1.0} else signal, doubt


def _column(signal: Signal, k: int) -> Array:
    """An array on disk need only be sliced along time."""
    size = 1 + _BLOCK_VALUES // signal._width
    blocks = (trial[at : at + size] for trial in signal.trials for at in range(0, trial.shape[0], size))
    return np.concatenate([[], *(as_block(block)[:, k].astype(np.float64) for block in blocks)])


def declared_angles(signal: Signal, values: Signal | None = None) -> list[Angle]:
    """The channels that are angles by their units or names, and wrap around, here or in other ``values``."""
    if not (signal._units or signal._labels):
        return []
    units, labels = (own or [""] * signal._width for own in (signal._units, signal._labels))
    turns = [(k, turn) for k, turn in enumerate(map(turn_of, units, labels)) if turn]
    return [angle for k, turn in turns if (angle := as_angle(k, _column(values or signal, k), turn))]


def seeming_angles(signal: Signal) -> Iterator[int]:
    """The channels of no unit that fill a turn, and whose large steps cross its ends. Disks are not read."""
    trials = signal.trials[:: 1 + len(signal.trials) // _TRIALS_SAMPLED]
    if not all(isinstance(trial, np.ndarray) and trial.shape[1:] == trials[0].shape[1:] for trial in trials):
        return
    sampled = [as_block(trial[:: 1 + len(trial) * len(trials) // _ROWS_SAMPLED]) for trial in trials]
    rows = np.concatenate(sampled, dtype=np.float64)
    low, high = np.fmin.reduce(rows, initial=np.inf), np.fmax.reduce(rows, initial=-np.inf)
    for turn in TURNS:
        within = ((low >= 0) & (high <= 1.001 * turn)) | (np.maximum(-low, high) <= 0.5005 * turn)
        for k in np.flatnonzero(within & (high > low + 0.95 * turn)).tolist():
            steps = abs(np.diff(values := _column(signal, k))) / turn
            crosses = np.sum(steps > 0.75) > 2 + 2 * np.sum(abs(steps - 0.5) <= 0.25)
            if crosses and len(np.unique(values)) > _LEVELS and not any(signal._units[k : k + 1]):
                yield k


def on_the_circle(signal: Signal, angles: Sequence[Angle]) -> Signal:
    """With a cosine and a sine for each angle. ``_circle`` remembers what it was."""
    if not angles:
        return signal
    width, names = signal._width, signal.channel_names

    def expanded(array: Samples) -> Any:
        values, leading = array._values, array.shape[: max(array.ndim - 1, 1)]

        def read(box: Index) -> Array:
            block = as_float(np.asanyarray(values[box[:-1] if len(box) > 2 else box[0]]))
            return to_circle(block if block.ndim > 1 else block[:, None], angles)[..., box[-1]]

        array._flat, array._units, shape = False, (), (*leading, width + len(angles))
        chunks = chunks_of(values)
        return derived(shape, np.float64, chunks and (*chunks[: len(leading)], shape[-1]), read, [values])

    found = signal._mapped(expanded)
    found._circle = signal, angles
    if names:
        turned = [angle.channel for angle in angles]
        found._labels = [f"cos({name})" if k in turned else name for k, name in enumerate(names)]
        found._labels += [f"sin({names[k]})" for k in turned]
    return found


def nearest_turn(estimate: Signal, z: Signal) -> Signal:
    """With each estimate of an angle moved by whole turns to z, so that its error is the short way round."""
    alike = (z._lengths, z._width) == (estimate._lengths, estimate._width)
    if not (alike and (angles := [*declared_angles(z), *declared_angles(z, estimate)])):
        return estimate
    values = estimate.to_numpy().copy()
    for k, turn, _ in angles:
        values[:, k] += turn * np.nan_to_num(np.rint((_column(z, k) - values[:, k]) / turn))
    return Signal(values, estimate.name, trial_lengths=z._lengths)


def where_estimated(z: Signal, estimate: Signal) -> Signal:
    """With NaN in the rows that have no estimate. Trials on disk stay unread."""

    def masked(a: Any, b: Any) -> Any:
        def mask(block: Any, box: Index) -> Any:
            lacking = np.isnan(as_block(b[box[0]])).all(axis=1)
            return np.where(lacking, np.nan, as_float(np.asanyarray(block)).T).T

        return mapped(a, mask, np.float64)

    return Signal(list(map(masked, z.trials, estimate.trials)), z.name)
