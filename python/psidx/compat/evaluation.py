"""Scores of an estimate."""

from typing import Any, Literal

import numpy as np

from psidx import Signal, r2
from psidx.checks import as_choice, as_signals
from psidx.typing import Array

__all__ = ["evalPrediction"]


def evalPrediction(trueValue: Any, prediction: Any, measure: Literal["CC", "R2", "MSE", "RMSE"]) -> Array:
    """A score for each channel: the correlation, R2, the mean squared error or its root.

    Lists of trials are pooled, and NaN in ``trueValue`` is skipped. A constant channel's CC and R2 are NaN.
    """
    score = as_choice(measure, "measure", {"CC": _correlation, "R2": r2, "MSE": _mse, "RMSE": _mse})
    given = {"trueValue": trueValue, "prediction": Signal(prediction, "prediction")}
    true, estimate = (signal.to_numpy() for signal in as_signals(given, scoring=True).values())
    if true.shape != estimate.shape:
        raise ValueError(f"trueValue has shape {true.shape}, but prediction has {estimate.shape}")
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(score(true, estimate)) if measure == "RMSE" else score(true, estimate)


def _mean(values: Array, true: Array) -> Array:
    measured = ~np.isnan(true)
    mean: Array = values.sum(axis=0, where=measured) / measured.sum(axis=0)
    return mean


def _mse(true: Array, estimate: Array) -> Array:
    return _mean((true - estimate) ** 2, true)


def _correlation(true: Array, estimate: Array) -> Array:
    def centred(values: Array) -> Array:
        # Taking off one of its own values first leaves a constant channel at exactly zero.
        values = values - values.max(axis=0, where=~np.isnan(true), initial=-np.inf)
        return values - _mean(values, true)

    a, b = centred(true), centred(estimate)
    return _mean(a * b, true) / np.sqrt(_mean(a * a, true)) / np.sqrt(_mean(b * b, true))
