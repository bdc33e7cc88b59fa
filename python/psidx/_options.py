"""The keywords of `psidx.fit` and `psidx.tune`, checked and converted to the core's options."""

from collections.abc import Callable
from functools import partial
from typing import Any

from psidx import _core
from psidx.checks import as_choice, as_flag, as_int, as_number

_BACKWARD = {"residual": _core.Backward.residual, "signal": _core.Backward.signal, None: _core.Backward.none}
_FACTORIZATION = {
    "auto": _core.Factorization.automatic,
    "cholesky": _core.Factorization.cholesky,
    "qr": _core.Factorization.qr,
}
_INITIAL_STATE = {
    "auto": _core.InitialState.automatic,
    "zero": _core.InitialState.zero,
    "estimated": _core.InitialState.estimated,
}
_FOCUS = {"prediction": _core.Focus.prediction, "simulation": _core.Focus.simulation}
_CZ_FROM_WINDOWS = {"predictor": False, "windows": True}


def _as_optional_int(value: Any, name: str) -> int | None:
    return None if value is None else as_int(value, name)


def _as_optional_number(value: Any, name: str) -> float | None:
    return None if value is None else as_number(value, name)


# For each keyword that sets the core's option of the same name, a function of (value, name).
CONVERTERS: dict[str, Callable[[Any, str], Any]] = {
    "nx": as_int,
    "n1": _as_optional_int,
    "horizon": as_int,
    "z_horizon": _as_optional_int,
    "filter_horizon": as_int,
    "ridge": as_number,
    "standardize": as_flag,
    "backward": partial(as_choice, choices=_BACKWARD),
    "factorization": partial(as_choice, choices=_FACTORIZATION),
    "initial_state": partial(as_choice, choices=_INITIAL_STATE),
    "stable": as_flag,
    "focus": partial(as_choice, choices=_FOCUS),
    "n_pre": _as_optional_int,
    "n3": as_int,
    "dt": _as_optional_number,
}


def fit_options(*, remove_mean: Any = True, cz_from: Any = "predictor", **keywords: Any) -> _core.FitOptions:
    """A keyword that is left out keeps its default."""
    options = _core.FitOptions()
    for name, value in keywords.items():
        setattr(options, name, CONVERTERS[name](value, name))
    options.remove_y_mean, options.remove_z_mean, options.remove_u_mean = _centred(remove_mean)
    options.cz_from_windows = as_choice(cz_from, "cz_from", _CZ_FROM_WINDOWS)
    return options


def tune_options(*, nonlinear: Any = False, dt: Any = None) -> _core.TuneOptions:
    options = _core.TuneOptions()
    options.nonlinear, options.dt = as_flag(nonlinear, "nonlinear"), _as_optional_number(dt, "dt")
    return options


def _centred(remove_mean: Any) -> list[bool]:
    """Whether to centre y, z and u."""
    signals = ("y", "z", "u")
    if not isinstance(remove_mean, str | list | tuple | set | frozenset):
        return [as_flag(remove_mean, "remove_mean")] * len(signals)
    named = [remove_mean] if isinstance(remove_mean, str) else remove_mean
    if any(name not in signals for name in named):
        raise ValueError(
            f"remove_mean is {remove_mean!r}, but must be True, False or a list of 'y', 'z', 'u'"
        )
    return [signal in named for signal in signals]
