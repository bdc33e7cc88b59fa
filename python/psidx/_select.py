"""Choosing the orders by cross-validation."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from psidx import _core
from psidx._call import prepare
from psidx._fit import finish, fit
from psidx._model import Model
from psidx._options import CONVERTERS, fit_options
from psidx.checks import as_choice, as_int
from psidx.typing import Progress, SignalLike

_Scored = Literal["predict", "filter", "smooth", "forward_backward", "predict_y", "simulate", "simulate_z"]
_DECODERS = {
    "predict": _core.Decoder.predict,
    "filter": _core.Decoder.filter,
    "smooth": _core.Decoder.smooth,
    "forward_backward": _core.Decoder.forward_backward,
    "predict_y": _core.Decoder.predict_y,
    "simulate": _core.Decoder.predict_y,
    "simulate_z": _core.Decoder.predict,
    None: _core.Decoder.filter,  # which the core replaces where there is no filter to score
}
_RULES = {"best": False, "one_standard_error": True}


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What `psidx.select` found.

    Attributes
    ----------
    best : dict
        The chosen candidate, as keywords for `fit`.
    model : Model
        That candidate, refitted on all the data.
    scores : list of dict
        A candidate's keywords, ``fold``, ``score`` and ``n1_used``. ``pandas.DataFrame(scores)`` makes a
        table of it. Group that by ``n1_used``, since pandas drops the rows whose n1 is None.
    skipped : list of dict
        The keywords of each candidate that could not be fitted, and the ``reason``.
    """

    best: dict[str, Any]
    model: Model
    scores: list[dict[str, Any]]
    skipped: list[dict[str, Any]]

    def __repr__(self) -> str:
        own = [s["score"] for s in self.scores if all(s.get(k, v) == v for k, v in self.best.items())]
        keywords = ", ".join(f"{key}={value}" for key, value in self.best.items())
        return (
            f"psidx.Selection({keywords}): held-out R2 {np.nanmean(own):.3f} over {len(own)} folds; "
            f"{len(self.scores) // len(own)} candidates scored, {len(self.skipped)} skipped"
        )


def select(
    y: SignalLike,
    z: SignalLike | None = None,
    nx: int | Iterable[int] | None = None,
    *,
    n1: int | Iterable[int | None] | None = None,
    horizon: int | Iterable[int] | None = None,
    ridge: float | Iterable[float] | None = None,
    folds: int = 5,
    decoder: _Scored | None = None,
    steps: int = 1,
    rule: Literal["best", "one_standard_error"] = "best",
    z_horizon: int | None = None,
    filter_horizon: int = 1,
    standardize: bool = False,
    backward: Literal["residual", "signal"] | None = "residual",
    u: SignalLike | None = None,
    focus: Literal["prediction", "simulation"] = "prediction",
    n_pre: int | None = None,
    n3: int = 0,
    factorization: Literal["auto", "cholesky", "qr"] = "auto",
    initial_state: Literal["auto", "zero", "estimated"] = "auto",
    stable: bool = False,
    dt: float | None = None,
    threads: int | None = None,
    progress: Progress = None,
) -> Selection:
    """Cross-validate every combination of nx, n1, horizon and ridge, and refit the best on all the data.

    A candidate's score on a fold is its held-out R2, averaged over channels, after `fit` on the other folds
    taken as separate trials. So no window or mean crosses from one fold to another.

    Parameters
    ----------
    nx, horizon, ridge : a value or several, optional
        By default, chosen from the data's size.
    n1 : a value or several, optional
        None, as in `fit`, is as many as nx and the horizon allow.
    folds : int
        Runs of whole trials if there are at least this many trials, and otherwise contiguous blocks.
    decoder : str, optional
        What is scored: a decoder; or ``"simulate"`` or ``"simulate_z"``, for y or z from u alone, with each
        fold starting at x = 0. By default ``"filter"``; without z, ``"predict_y"``, or ``"simulate"`` if that
        is the focus.
    steps : int
        How many samples ahead ``"predict"`` or ``"predict_y"`` is scored. Above 1, those are the defaults.
    rule : {"best", "one_standard_error"}
        The highest mean score; or, within one standard error of that, the fewest states, then the shortest
        horizon, then the most ridge.

    The other arguments are those of `fit`.
    """
    fixed = {
        "z_horizon": z_horizon,
        "filter_horizon": filter_horizon,
        "standardize": standardize,
        "backward": backward,
        "factorization": factorization,
        "initial_state": initial_state,
        "stable": stable,
        "focus": focus,
        "n_pre": n_pre,
        "n3": n3,
        "dt": dt,
    }
    options = _core.SelectOptions()
    options.nx, options.horizon = _values(nx, "nx"), _values(horizon, "horizon")
    options.n1, options.ridge = _values(n1, "n1"), _values(ridge, "ridge")
    options.folds = as_int(folds, "folds")
    options.decoder = as_choice(decoder, "decoder", _DECODERS)
    options.steps, options.simulated = as_int(steps, "steps"), decoder in ("simulate", "simulate_z")
    if decoder == "filter" and z is None:
        raise ValueError("without z, the only decoder to score is predict_y, or a simulation of y")
    if decoder == "filter" and options.steps > 1:
        raise ValueError("steps applies to predictions only")
    options.one_standard_error = as_choice(rule, "rule", _RULES)
    options.fit = fit_options(**fixed)

    with prepare(y, z, u, threads, progress, dt=options.fit.dt) as call:
        options.fit.execution, options.fit.dt = call.execution, call.dt
        best, fitted, scored, skipped = _core.select(*call.sources, options, call.scheduler())
    defaults = inspect.signature(fit).parameters
    return Selection(
        best | {key: value for key, value in fixed.items() if value != defaults[key].default},
        finish(fitted, call),
        [
            {**keywords, "fold": k, "score": score, "n1_used": n1_used}
            for keywords, n1_used, scores in scored
            for k, score in enumerate(scores)
        ],
        [{**keywords, "reason": reason} for keywords, reason in skipped],
    )


def _values(given: Any, name: str) -> list[Any]:
    """The values to try for one keyword of `fit`."""
    if given is None:
        return []
    values = [CONVERTERS[name](value, name) for value in (given if isinstance(given, Iterable) else [given])]
    if not values:
        raise ValueError(f"{name} is empty; give at least one value, or None for the default")
    return values
