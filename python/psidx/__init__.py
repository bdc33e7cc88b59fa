"""Preferential subspace identification, with prediction, filtering and smoothing."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from psidx import _pickles, checks, files, steps, typing  # noqa: F401
from psidx._base import NumericalError, PSIDWarning
from psidx._core import instruction_set, instruction_sets
from psidx._data.containers import Samples
from psidx._data.signals import Signal
from psidx._files.recording import Recording, read
from psidx._learn.fit import fit, tune
from psidx._learn.folds import CrossValidation, Selection, cross_validate, select
from psidx._learn.paper import ShiftedModel, align, fit_shifted, parameter_errors
from psidx._learn.summary import Summary, load, summarize
from psidx._model import Model
from psidx._model.calls import r2
from psidx._model.results import Check, FitStatistics, Modes, Noise, Report, StateSpace
from psidx._model.stochastic import StochasticModel
from psidx._stream import Stream

__version__ = "0.2.0"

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
    "Summary",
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
    "summarize",
    "tune",
    "typing",
]


if not _TYPE_CHECKING:  # a type checker would accept any name

    def __getattr__(name: str) -> object:
        """These load at first use, since they need extras or are slow to import."""
        if name in ("compat", "plot", "sklearn"):
            return _import_module(f"psidx.{name}")
        raise AttributeError(f"module 'psidx' has no attribute {name!r}")
