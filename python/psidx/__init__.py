"""Preferential subspace identification, with prediction, filtering and smoothing."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from psidx import checks, files, steps, typing
from psidx._check import Check, FitStatistics
from psidx._compare import align, parameter_errors
from psidx._core import instruction_set, instruction_sets
from psidx._cross_validate import CrossValidation, cross_validate
from psidx._data.samples import Samples
from psidx._data.signals import Signal
from psidx._decode import r2
from psidx._errors import NumericalError, PSIDWarning
from psidx._fit import fit
from psidx._model import Model, StateSpace, Stream, load
from psidx._modes import Modes
from psidx._noise import Noise
from psidx._read import Recording, read
from psidx._report import Report
from psidx._select import Selection, select
from psidx._shifted import ShiftedModel, fit_shifted
from psidx._stochastic import StochasticModel
from psidx._tune import tune

__version__ = "0.1.0"

__all__ = [
    "Check",
    "CrossValidation",
    "FitStatistics",
    "Model",
    "Modes",
    "Noise",
    "NumericalError",
    "PSIDWarning",
    "Recording",
    "Report",
    "Samples",
    "Selection",
    "ShiftedModel",
    "Signal",
    "StateSpace",
    "StochasticModel",
    "Stream",
    "align",
    "checks",
    "cross_validate",
    "files",
    "fit",
    "fit_shifted",
    "instruction_set",
    "instruction_sets",
    "load",
    "parameter_errors",
    "r2",
    "read",
    "select",
    "steps",
    "tune",
    "typing",
]


if not _TYPE_CHECKING:  # a type checker would accept any name

    def __getattr__(name: str) -> object:
        """These load at first use, since they need extras or are slow to import."""
        if name in ("compat", "plot", "sklearn"):
            return _import_module(f"psidx.{name}")
        raise AttributeError(f"module 'psidx' has no attribute {name!r}")
