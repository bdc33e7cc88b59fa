"""Cross-validation: choosing the orders, and scoring every decoder on held-out data."""

import inspect
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from psidx import _core
from psidx._base import warn
from psidx._data.entrance import form_of
from psidx._data.outputs import regroup
from psidx._data.units import from_circle
from psidx._learn.fit import finish, fit, remembering
from psidx._learn.options import FIT, SEARCHED, TUNE, among, converted, fit_options, tune_options
from psidx._learn.summary import Summary, unwrapped
from psidx._model import Model
from psidx._model.calls import prepare
from psidx.checks import as_choice, as_flag, as_int
from psidx.typing import Array, Progress, SignalLike

Scored = Literal["predict", "filter", "smooth", "forward_backward", "predict_y", "simulate", "simulate_z"]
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
RULES = {"best": False, "one_standard_error": True}
_SCORES = ("r2", "correlation", "pooled_r2", "pooled_correlation", "chance", "importance")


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
    y: SignalLike | Summary,
    z: SignalLike | None = None,
    nx: int | Iterable[int] | None = None,
    *,
    n1: int | Iterable[int | None] | None = None,
    horizon: int | Iterable[int] | None = None,
    ridge: float | Iterable[float] | None = None,
    folds: int = 5,
    decoder: Scored | None = None,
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
    feedthrough: bool | None = None,
    factorization: Literal["auto", "cholesky", "qr"] = "auto",
    initial_state: Literal["auto", "zero", "estimated"] = "auto",
    stable: bool = False,
    repair: bool = True,
    dt: float | None = None,
    remove_mean: bool | Collection[str] = True,
    cz_from: Literal["predictor", "windows"] = "predictor",
    threads: int | None = None,
    progress: Progress = None,
) -> Selection:
    """Cross-validate combinations of nx, n1, horizon and ridge, and refit the best on all the data.

    A candidate's score on a fold is its held-out R2, averaged over channels, after `fit` on the other folds
    taken as separate trials. So no window or mean crosses from one fold to another.

    Parameters
    ----------
    nx, horizon, ridge : a value or several, optional
        What is given is scored in full. By default each is doubled for as long as the score gains.
    n1 : a value or several, optional
        None, as in `fit`, is as many as nx and the horizon allow.
    folds : int
        Runs of whole trials if there are enough, of like lengths, and otherwise contiguous blocks.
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
    given = among(FIT, locals())
    fixed = {name: value for name, value in given.items() if name not in SEARCHED}
    options = _core.SelectOptions()
    for name in SEARCHED:
        setattr(options, name, _values(given[name], name))
    options.folds = as_int(folds, "folds")
    options.decoder = as_choice(decoder, "decoder", _DECODERS)
    options.steps, options.simulated = as_int(steps, "steps"), decoder in ("simulate", "simulate_z")
    if decoder == "filter" and z is None and not (isinstance(y, Summary) and y._core.sizes()[2]):
        raise ValueError("without z, the only decoder to score is predict_y, or a simulation of y")
    if decoder == "filter" and options.steps > 1:
        raise ValueError("steps applies to predictions only")
    options.one_standard_error = as_choice(rule, "rule", RULES)
    options.fit = fit_options(fixed)

    with prepare(unwrapped(y), z, u, threads, progress, options=options.fit) as call:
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
    values = [converted(name, value) for value in (given if isinstance(given, Iterable) else [given])]
    if not values:
        raise ValueError(f"{name} is empty; give at least one value, or None for the default")
    return values


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """What `psidx.cross_validate` found. It prints as a table of the pooled scores.

    Each dict is by decoder: ``"predict"``, ``"filter"``, ``"smooth"``, ``"wiener_filter"`` and
    ``"wiener_smooth"`` estimate z, and ``"predict_y"`` is y's prediction from its own past.

    Attributes
    ----------
    r2, correlation : dict of ndarray, shape (folds, channels)
        NaN where a fold's channel is constant or was not measured.
    pooled_r2, pooled_correlation : dict of ndarray, shape (channels,)
        Of all the folds' estimates together.
    estimates : dict
        The held-out estimates of all of z, in the containers that the decoders give.
    folds : list of list of (trial, begin, end)
        The rows that each fold holds out, counted after the signals were put on one clock.
    models : list of Model
        For each fold, the model that was fitted to the others.
    chance : dict of ndarray, shape (shuffles,)
        The pooled R2 of z, averaged over channels, after each shuffle. Like the next two, it is empty unless
        asked for.
    p_value : dict of float
        How often chance does as well; at least 1 / (shuffles + 1).
    importance : dict of ndarray, shape (ny,)
        The R2 that is lost when each channel of y is missing.
    """

    r2: dict[str, Array]
    correlation: dict[str, Array]
    pooled_r2: dict[str, Array]
    pooled_correlation: dict[str, Array]
    estimates: dict[str, Any]
    folds: list[list[tuple[int, int, int]]]
    models: list[Model]
    chance: dict[str, Array] = field(default_factory=dict)
    p_value: dict[str, float] = field(default_factory=dict)
    importance: dict[str, Array] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a field existed gets that field's default."""
        CrossValidation.__init__(self, **state)

    @property
    def scores(self) -> list[dict[str, Any]]:
        """A row for each decoder, fold and channel. ``pandas.DataFrame(scores)`` makes a table of it."""
        rows = []
        for decoder, r2 in self.r2.items():
            names = self.models[0].y_names if decoder == "predict_y" else self.models[0].z_names
            for fold, k in np.ndindex(r2.shape):
                where = {"decoder": decoder, "fold": fold, "channel": names[k] if names else k}
                found = {"r2": float(r2[fold, k]), "correlation": float(self.correlation[decoder][fold, k])}
                rows.append(where | found)
        return rows

    def __repr__(self) -> str:
        lines = [f"psidx.CrossValidation: {len(self.folds)} folds pooled, channels averaged"]
        lines.append(f"{'':<14}{'R2':>8}{'correlation':>13}" + f"{'chance':>8}{'p':>8}" * bool(self.chance))
        for name, r2 in self.pooled_r2.items():
            lines.append(f"{name:<14}{mean_score(r2):8.3f}{mean_score(self.pooled_correlation[name]):13.3f}")
            if name in self.chance:
                lines[-1] += f"{np.median(self.chance[name]):8.3f}{self.p_value[name]:8.3g}"
        return "\n".join(lines)


def cross_validate(
    y: SignalLike,
    z: SignalLike | None = None,
    *,
    folds: int = 5,
    u: SignalLike | None = None,
    baseline: bool = True,
    estimates: bool = True,
    shuffles: int = 0,
    importance: bool = False,
    threads: int | None = None,
    progress: Progress = None,
    **keywords: Any,
) -> CrossValidation:
    """Fit to all folds but one, decode that one, and score every decoder.

    Each part of a fold is decoded as a trial of its own, and nothing is learned from it.

    Parameters
    ----------
    y, z, u, threads, progress
        As for `fit`.
    folds : int
        Runs of whole trials if there are enough, of like lengths, and otherwise contiguous blocks.
    baseline : bool
        Also score a Wiener filter and smoother: ridge regressions on up to 40 lags of y and u, whose lags and
        penalty are chosen within each training set.
    estimates : bool
        Keep the held-out estimates. Without them, memory does not grow with the recording.
    shuffles : int
        Find the level of chance, and a p-value, from this many circular shifts of z against y. Trials of one
        length move whole, and are permuted if they are too few to shift. Each shuffle is decoded by a
        regression on y's long past and future, which takes much less than a fit.
    importance : bool
        Decode again with each channel of y missing.
    **keywords
        Those of `fit` or, with no ``nx``, those of `tune`.
    """
    if isinstance(y, Summary):
        raise TypeError(
            "cross_validate decodes every row, which a summary lacks; psidx.select scores one by folds"
        )
    options = _core.CrossValidateOptions()
    options.folds = as_int(folds, "folds")
    options.baseline, options.estimates = as_flag(baseline, "baseline"), as_flag(estimates, "estimates")
    options.shuffles, options.importance = as_int(shuffles, "shuffles"), as_flag(importance, "importance")
    tuned = keywords.get("nx") is None
    if tuned:
        keywords.pop("nx", None)
    for key in keywords.keys() - (TUNE if tuned else FIT).keys():
        when, method = ("with no nx", "tune") if tuned else ("with nx", "fit")
        raise TypeError(f"{when}, cross_validate takes the keywords of {method}, and {key} is none")
    learning = tune_options(keywords) if tuned else fit_options(keywords)
    with prepare(y, z, u, threads, progress, options=learning) as call:
        options.execution = learning.execution
        setattr(options, "tune" if tuned else "fit", learning)
        rows, fitted, decoders = _core.cross_validate(*call.sources, options, call.scheduler())

    _warn_once(fitted)
    models = [remembering(model, call) for model in fitted]
    form = form_of(models[0]._core, "z")

    def by_decoder(key: str) -> dict[str, Array]:
        return {name: np.array(found[key]) for name, found in decoders.items() if len(found[key])}

    def in_containers(trials: list[Array]) -> Any:
        trials = [from_circle(trial, form.angles) if form.angles else trial for trial in trials]
        return regroup(trials, call.signals[0], form)

    return CrossValidation(
        **{key: by_decoder(key) for key in _SCORES},
        estimates={name: in_containers(d["estimates"]) for name, d in decoders.items() if d["estimates"]},
        folds=rows,
        models=models,
        p_value={name: d["p_value"] for name, d in decoders.items() if d["chance"]},
    )


def _warn_once(models: list[_core.Model]) -> None:
    """The folds' warnings mostly differ in their figures alone, so each code is raised for its first fold."""
    first: dict[str, int] = {}
    for fold, report in enumerate(model.report() for model in models):
        for code, text in zip(report["warning_codes"], report["warnings"], strict=True):
            if first.setdefault(code, fold) == fold:
                warn(code, f"without fold {fold}, {text}")


def mean_score(scores: Array) -> float:
    """Channels that are constant or never measured have no score, and are left out."""
    return np.nan if np.isnan(scores).all() else float(np.nanmean(scores))
