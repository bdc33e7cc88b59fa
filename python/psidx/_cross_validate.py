"""Held-out scores and estimates of every decoder, beside a Wiener filter's."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from psidx import _core
from psidx._call import prepare
from psidx._data.labels import annotate, form_of
from psidx._data.outputs import allocate
from psidx._data.signals import SignalData
from psidx._errors import warn
from psidx._fit import fit
from psidx._model import Model
from psidx._options import fit_options, tune_options
from psidx._tune import tune
from psidx.checks import as_flag, as_int
from psidx.typing import Array, Progress, SignalLike

_SCORES = ("r2", "correlation", "pooled_r2", "pooled_correlation")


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
        The rows that each fold holds out.
    models : list of Model
        For each fold, the model that was fitted to the others.
    """

    r2: dict[str, Array]
    correlation: dict[str, Array]
    pooled_r2: dict[str, Array]
    pooled_correlation: dict[str, Array]
    estimates: dict[str, Any]
    folds: list[list[tuple[int, int, int]]]
    models: list[Model]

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
        lines.append(f"{'':<14}{'R2':>8}{'correlation':>13}")
        for name, r2 in self.pooled_r2.items():
            lines.append(f"{name:<14}{_mean(r2):8.3f}{_mean(self.pooled_correlation[name]):13.3f}")
        return "\n".join(lines)


def cross_validate(
    y: SignalLike,
    z: SignalLike | None = None,
    folds: int = 5,
    *,
    u: SignalLike | None = None,
    baseline: bool = True,
    estimates: bool = True,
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
        Runs of whole trials if there are at least this many trials, and otherwise contiguous blocks.
    baseline : bool
        Also score a Wiener filter and smoother: ridge regressions on up to 40 lags of y and u, whose lags and
        penalty are chosen within each training set.
    estimates : bool
        Keep the held-out estimates. Without them, memory does not grow with the recording.
    **keywords
        Those of `fit` or, with no ``nx``, those of `tune`.
    """
    options = _core.CrossValidateOptions()
    options.folds = as_int(folds, "folds")
    options.baseline, options.estimates = as_flag(baseline, "baseline"), as_flag(estimates, "estimates")
    learning: _core.FitOptions | _core.TuneOptions
    if keywords.get("nx") is None:
        keywords.pop("nx", None)
        learning = tune_options(**_keywords_of(tune, keywords, "with no nx"))
    else:
        learning = fit_options(**_keywords_of(fit, keywords, "with nx"))
    with prepare(y, z, u, threads, progress, dt=learning.dt) as call:
        options.execution, learning.dt = call.execution, call.dt
        setattr(options, "tune" if isinstance(learning, _core.TuneOptions) else "fit", learning)
        rows, fitted, decoders = _core.cross_validate(*call.sources, options, call.scheduler())

    samples, target, _ = call.signals
    fitted = [annotate(model, samples, target) for model in fitted]
    _warn_once([Model(model) for model in fitted])
    return CrossValidation(
        **{key: {name: np.array(found[key]) for name, found in decoders.items()} for key in _SCORES},
        estimates={
            name: _in_containers(found["estimates"], samples, fitted[0])
            for name, found in decoders.items()
            if found["estimates"]
        },
        folds=rows,
        models=[Model(model.with_warnings(call.warnings)) for model in fitted],
    )


def _keywords_of(function: Callable[..., Model], keywords: dict[str, Any], when: str) -> dict[str, Any]:
    for key in keywords.keys() - inspect.signature(function).parameters.keys():
        raise TypeError(
            f"{when}, cross_validate takes the keywords of {function.__name__}, and {key} is none"
        )
    return keywords


def _warn_once(models: list[Model]) -> None:
    """The folds' warnings mostly differ in their figures alone, so each kind is raised for its first fold."""
    kinds: dict[str, str] = {}
    for fold, model in enumerate(models):
        for warning in model.report.warnings:
            kinds.setdefault(re.sub(r"[-+\d.]", "", warning), f"without fold {fold}, {warning}")
    warn(*kinds.values())


def _in_containers(trials: list[Array], y: SignalData, model: _core.Model) -> Any:
    form = form_of(model, "z")
    out, targets = allocate(y, trials[0].shape[1], form)
    for target, values in zip(targets, trials, strict=True):
        np.asarray(target)[:] = values
    return out


def _mean(scores: Array) -> float:
    return np.nan if np.isnan(scores).all() else float(np.nanmean(scores))
