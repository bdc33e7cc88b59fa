"""Units of channels: multiples of one another, and angles, which a linear model takes as cosine and sine."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psidx.typing import Array

_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "m": 1e-3}
_PREFIXES |= {"c": 1e-2, "": 1.0, "k": 1e3, "M": 1e6}
_UNIT = re.compile(rf"([{''.join(_PREFIXES)}]?)((?:V|A|T|N|Pa|Hz|m|g|s)(?:/.+)?)")
_SPELLED = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "kilo": "k"}
_SPELLED |= {"volts?": "V", "amperes?": "A", "met(?:er|re)s?": "m", "seconds?": "s"}  # as in NWB
_ANGLE = re.compile(r"(?<![a-z/])(?:(rad(?:ians?)?)|deg(?:rees?)?|\u00b0)[\])]?$", re.IGNORECASE)
TURNS = 2 * np.pi, 360.0


class Angle(NamedTuple):
    """A channel that wraps around. Its cosine takes its place, and its sine follows the other channels."""

    channel: int
    turn: float  # in its unit
    lowest: float  # of its values, in whole quarters of a turn


def factor(unit: str, wanted: str) -> float | None:
    """What turns values of one unit into the other, or None if that is not known."""
    if unit == wanted or not unit or not wanted:
        return 1.0
    for word, symbol in _SPELLED.items():
        unit, wanted = (re.sub(word, symbol, text, flags=re.IGNORECASE) for text in (unit, wanted))
    if (a := _UNIT.fullmatch(unit)) and (b := _UNIT.fullmatch(wanted)) and a[2] == b[2]:
        return _PREFIXES[a[1]] / _PREFIXES[b[1]]
    turns = turn_of(unit), turn_of(wanted)
    return turns[1] / turns[0] if turns[0] and turns[1] else None


def turn_of(*texts: Any) -> float | None:
    """A full turn, if a channel's unit or the end of its name says radians or degrees."""
    found = next(filter(None, (_ANGLE.search(text.strip()) for text in texts if isinstance(text, str))), None)
    return found and TURNS[not found[1]]


def as_angle(channel: int, values: Array, turn: float) -> Angle | None:
    """None unless the values stay within one turn, and at times cross from one end of it to the other."""
    values = values[np.isfinite(values)]
    wraps = (abs(np.diff(values)) > 0.75 * turn).any() and np.ptp(values) <= 1.001 * turn
    return (
        Angle(channel, turn, float(np.floor(4 * values.min() / turn + 0.004)) * turn / 4) if wraps else None
    )


def to_circle(values: Any, angles: Sequence[Angle]) -> Array:
    """Channels are on the last axis."""
    places, turns, _ = map(np.array, zip(*angles, strict=True))
    radians = values[..., places] * (2 * np.pi / turns)
    found: Array = np.concatenate([values, np.sin(radians)], axis=-1)
    found[..., places] = np.cos(radians)
    return found


def from_circle(estimates: Array, angles: Sequence[Angle], std: Array | None = None) -> Array:
    """The inverse, of estimates; or, given their ``std``, that of the result, to first order."""
    places, turns, lowest = map(np.array, zip(*angles, strict=True))
    cosines, sines = estimates[..., places], estimates[..., -len(angles) :]
    found = (estimates if std is None else std)[..., : -len(angles)].copy()
    if std is None:
        found[..., places] = (np.arctan2(sines, cosines) * turns / (2 * np.pi) - lowest) % turns + lowest
        return found
    across = np.hypot(sines * std[..., places], cosines * std[..., -len(angles) :])
    radians = across / np.maximum(cosines**2 + sines**2, np.finfo(float).tiny)
    found[..., places] = np.minimum(radians / (2 * np.pi), 12**-0.5) * turns  # at most that of a blind guess
    return found
