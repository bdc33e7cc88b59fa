"""The paper's comparisons: its shifted baseline, and a learned model against the true one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from psidx import _core
from psidx._base import as_instance, printable_errors
from psidx._data.entrance import admit, expected_by
from psidx._data.signals import Signal
from psidx._learn.fit import finish
from psidx._learn.options import fit_options
from psidx._model import Model
from psidx._model.calls import decode, prepare
from psidx._model.decorator import decoder
from psidx._model.results import StateSpace, state_space_from
from psidx._model.stochastic import StochasticModel
from psidx.checks import as_flag
from psidx.typing import Progress, SignalLike


@dataclass(frozen=True, eq=False)
class ShiftedModel:
    """What `psidx.fit_shifted` returns. It pickles.

    Attributes
    ----------
    predictor : Model
        The plain model, trained to give z[k-1] from y before k. To keep it in a file, save this, and
        restore it with ``ShiftedModel(psidx.load(path))``.
    """

    predictor: Model

    def __post_init__(self) -> None:
        as_instance(self.predictor, Model, "predictor")

    @decoder
    def filter(
        self,
        y: SignalLike,
        x0: ArrayLike | None = None,
        *,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Estimate z(k | k), as the predictor's output at k + 1."""
        moved = _core.moved_back(self.predictor._core)
        return decode(moved, _core.Decoder.filter, y, None, out, threads, progress, 1, x0)


def fit_shifted(
    y: SignalLike,
    z: SignalLike,
    nx: int,
    *,
    n1: int | None = None,
    horizon: int = 10,
    z_horizon: int | None = None,
    ridge: float = 0.0,
    standardize: bool = False,
    factorization: Literal["auto", "cholesky", "qr"] = "auto",
    initial_state: Literal["auto", "zero", "estimated"] = "auto",
    threads: int | None = None,
    progress: Progress = None,
) -> ShiftedModel:
    """Train the plain predictor on z delayed by one sample, so that it can stand in for a filter.

    This is a baseline: unless S = 0, it falls short of ``psidx.fit(y, z, nx).filter``. The arguments are
    those of `psidx.fit`, but there are no known inputs.
    """
    options = fit_options(locals() | {"backward": None})
    target = Signal(z, "z")  # refuses None
    with prepare(y, target, None, threads, progress, options=options) as call:
        fitted = _core.fit_shifted(*call.sources[:2], options)
    return ShiftedModel(finish(fitted, call))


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
    return state_space_from(_compared(_core.align, model, true, y, u, backward))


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
    return dict(_compared(_core.parameter_errors, model, true, y, u, backward))


def _compared(
    compare: Any, model: Model, true: StochasticModel, y: SignalLike, u: SignalLike | None, backward: bool
) -> Any:
    learned = as_instance(model, Model, "model")._core
    given = as_instance(true, StochasticModel, "true")._core
    samples, inputs = admit({"y": y, "u": u}, expected_by(learned)).signals
    direction = _core.Direction.backward if as_flag(backward, "backward") else _core.Direction.forward
    with printable_errors():
        return compare(learned, given, samples._source(), inputs._source(), direction)
