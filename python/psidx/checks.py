"""The checks that psidx makes of its arguments, for code that builds on it.

Each takes a value and the argument's name. It returns the value converted, or raises a TypeError or a
ValueError that names the argument.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from psidx._data.arrays import as_float, as_real, as_rows
from psidx._data.entrance import Expected, admit
from psidx._data.signals import Signal
from psidx.typing import Array, SignalLike

__all__ = ["as_array", "as_choice", "as_flag", "as_int", "as_matrix", "as_number", "as_signals"]

T = TypeVar("T")
_NO_NUMBERS = bool, np.timedelta64  # though they are kinds of integer


def as_array(value: ArrayLike, name: str) -> Array:
    """A float64 array of the same shape, with NaN where ``value`` is masked. It need not be a copy."""
    return as_float(as_real(value, name))


def as_matrix(value: ArrayLike, name: str) -> Array:
    """A C-ordered 2-D float64 array. A scalar becomes (1, 1) and a 1-D array a column."""
    return as_rows(value, name, column=True)


def as_signals(
    values: Mapping[str, SignalLike | None],
    *,
    fitted_names: Mapping[str, Sequence[str] | None] | None = None,
    scoring: bool = False,
) -> dict[str, Signal]:
    """Signals that were recorded together, by name, put on one clock and checked as by `fit`.

    Any but the first may be None, and is then left out. ``fitted_names`` are the channels that each should
    have. With ``scoring`` they are a signal and its estimates, whose rows need not be consecutive.
    """
    admitted = admit(values, Expected(fitted_names or {}), scoring=scoring)
    return {signal.name: signal for signal in admitted.signals if signal._arrays}


def as_int(value: Any, name: str) -> int:
    """A Python int that fits the core's index type."""
    if isinstance(value, _NO_NUMBERS) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if abs(int(value)) >= 2**62:
        raise ValueError(f"{name} is {value}, which is too large")
    return int(value)


def as_number(value: Any, name: str) -> float:
    """A Python float, from any real number but a bool."""
    if isinstance(value, _NO_NUMBERS) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)


def as_flag(value: Any, name: str) -> bool:
    """A Python bool, from True, False, 1 or 0."""
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_choice(value: Any, name: str, choices: Mapping[Any, T]) -> T:
    """What ``choices`` holds for ``value``, which is a string or None."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}")
    return choices[value]
