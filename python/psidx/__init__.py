"""Preferential subspace identification, with prediction, filtering and smoothing."""

from psidx import steps
from psidx._stochastic import StochasticModel

__all__ = ["StochasticModel", "steps"]
