"""A learned model against the true one."""

from __future__ import annotations

from psidx import _core
from psidx._core import stochastic
from psidx._data.entrance import admit
from psidx._data.labels import expected_by
from psidx._model import Model, StateSpace, _state_space
from psidx._stochastic import StochasticModel
from psidx.checks import as_flag
from psidx.typing import SignalLike


def align(
    model: Model, true: StochasticModel, y: SignalLike, *, u: SignalLike | None = None, backward: bool = False
) -> StateSpace:
    """The learned matrices in the true model's basis.

    The change of basis is the regression of the true model's predicted states on the learned model's.

    Parameters
    ----------
    model, true
        A learned model and the true one, with the same sizes.
    y, u : array_like
        A recording to run both predictors over, in any container that `fit` takes.
    backward : bool
        Align ``model.backward`` with ``true.backward()``. Give y forward in time all the same.
    """
    return _state_space(_core.align(*_arguments(model, true, y, u, backward)))


def parameter_errors(
    model: Model, true: StochasticModel, y: SignalLike, *, u: SignalLike | None = None, backward: bool = False
) -> dict[str, float]:
    """``|learned - true| / |true|`` in the Frobenius norm, after `align`, whose arguments these are.

    Returns
    -------
    dict
        "A", "Cy", "K" and "eigenvalues", those of A in their closest pairing; "Gy" and "Sy" if the true A is
        stable; "Cz" and "CzKf" with z; "B", "Dy" and "Dz" with inputs; and "Kf" where `Model.Kf` gives it.
        Where a true matrix is zero, its entry is the norm of the learned one.
    """
    return dict(_core.parameter_errors(*_arguments(model, true, y, u, backward)))


def _arguments(
    model: Model, true: StochasticModel, y: SignalLike, u: SignalLike | None, backward: bool
) -> tuple[_core.Model, stochastic.Model, _core.Signal, _core.Signal, _core.Direction]:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a psidx.Model, as fit returns, not {type(model).__name__}")
    if not isinstance(true, StochasticModel):
        raise TypeError(f"true must be a psidx.StochasticModel, not {type(true).__name__}")
    samples, inputs = admit({"y": y, "u": u}, expected_by(model._core)).signals
    direction = _core.Direction.backward if as_flag(backward, "backward") else _core.Direction.forward
    return model._core, true._core, samples.core(), inputs.core(), direction
