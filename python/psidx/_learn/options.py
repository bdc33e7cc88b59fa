"""The one table of the options of a fit, for Python's functions, scikit-learn and the shell."""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple

from psidx import _core
from psidx.checks import as_choice, as_flag, as_int, as_number

SIGNALS = ("y", "z", "u")


class Option(NamedTuple):
    kind: Callable[[Any, str], Any] | Mapping[str | None, Any]  # a check of (value, name), or the choices
    help: str  # for the shell
    optional: bool = False  # whether it may be None
    field: str | None = None  # in the core's options, where that has another name


def as_centred(value: Any, name: str) -> list[bool]:
    """Whether to centre each of y, z and u."""
    if not isinstance(value, str | list | tuple | set | frozenset):
        return [as_flag(value, name)] * len(SIGNALS)
    named = [value] if isinstance(value, str) else value
    if any(signal not in SIGNALS for signal in named):
        raise ValueError(f"{name} is {value!r}, but must be True, False or a list of 'y', 'z', 'u'")
    return [signal in named for signal in SIGNALS]


def choices_of(kind: type[Enum]) -> dict[str | None, Enum]:
    """The members of one of the core's enumerations, as the user spells them."""
    spelled = {"automatic": "auto", "none": None}
    return {spelled.get(name, name): member for name, member in kind.__members__.items()}


FIT = {
    "nx": Option(as_int, "number of states"),
    "n1": Option(as_int, "how many of them are learned from z", optional=True),
    "horizon": Option(as_int, "samples of past, and of future, in a window", optional=True),
    "z_horizon": Option(as_int, "samples of z's future, if another number", optional=True),
    "filter_horizon": Option(as_int, "samples of z that the filter gain is regressed on"),
    "ridge": Option(as_number, "shrinkage, relative to each channel's variance"),
    "standardize": Option(as_flag, "weigh channels equally, and not by their units"),
    "backward": Option(choices_of(_core.Backward), "what the backward model is trained on"),
    "focus": Option(choices_of(_core.Focus), "what a model with inputs should do best"),
    "n_pre": Option(as_int, "states of y that keep a direct path from u to z out of n1", optional=True),
    "n3": Option(as_int, "more states, for that path"),
    "feedthrough": Option(as_flag, "fit Dy (default: unless the loop is closed)", optional=True),
    "factorization": Option(
        choices_of(_core.Factorization), "auto takes QR only where Cholesky would lose the digits"
    ),
    "initial_state": Option(choices_of(_core.InitialState), "of each trial"),
    "stable": Option(as_flag, "make A itself stable"),
    "repair": Option(as_flag, "gate far values, standardise and follow drift, where that gains (default)"),
    "dt": Option(as_number, "count spikes in bins, and bring series to those bins", optional=True),
    "remove_mean": Option(as_centred, "the signals whose means are removed, or none (default: y,z,u)"),
    "cz_from": Option(
        {"predictor": False, "windows": True}, "the states that z is regressed on", field="cz_from_windows"
    ),
}
TUNE = {
    "nonlinear": Option(as_flag, "blend in chains over cells of z, where the folds show a gain (default)"),
    "repair": FIT["repair"],
    "dt": FIT["dt"],
}
SEARCHED = ("nx", "n1", "horizon", "ridge")  # of which `select` takes several values


def converted(name: str, value: Any) -> Any:
    """An option's value as the core takes it."""
    kind, _, optional, _ = FIT.get(name) or TUNE[name]
    if value is None and optional:
        return None
    return as_choice(value, name, kind) if isinstance(kind, Mapping) else kind(value, name)


def among(names: Iterable[str], given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def fit_options(given: Mapping[str, Any]) -> _core.FitOptions:
    """From the options among ``given``, such as a function's ``locals()``. Others keep their defaults."""
    options = _core.FitOptions()
    for name, value in among(FIT, given).items():
        if name == "remove_mean":
            options.remove_y_mean, options.remove_z_mean, options.remove_u_mean = converted(name, value)
        else:
            setattr(options, FIT[name].field or name, converted(name, value))
    return options


def tune_options(given: Mapping[str, Any]) -> _core.TuneOptions:
    options = _core.TuneOptions()
    for name, value in among(TUNE, given).items():
        setattr(options, name, converted(name, value))
    return options
