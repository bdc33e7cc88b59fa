"""Preferential subspace identification, with prediction, filtering and smoothing."""

from psidx import steps
from psidx._core import instruction_set, instruction_sets
from psidx._decode import r2
from psidx._fit import fit
from psidx._model import Model, StateSpace, load
from psidx._report import PSIDWarning, Report
from psidx._select import Selection, select
from psidx._stochastic import StochasticModel
from psidx._stream import Stream

__version__ = "0.1.0"

__all__ = [
    "Model",
    "PSIDWarning",
    "Report",
    "Selection",
    "StateSpace",
    "StochasticModel",
    "Stream",
    "fit",
    "instruction_set",
    "instruction_sets",
    "load",
    "r2",
    "select",
    "steps",
]
