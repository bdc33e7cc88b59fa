"""Shifted PSID: the baseline that the paper sets its filter against."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from psidx import _core
from psidx._call import prepare
from psidx._data.signals import Signal
from psidx._decode import decode
from psidx._decoder import decoder
from psidx._fit import finish
from psidx._model import Model
from psidx._options import fit_options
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
        if not isinstance(self.predictor, Model):
            raise TypeError(f"predictor must be a psidx.Model, not {type(self.predictor).__name__}")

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
    options = fit_options(
        nx=nx,
        n1=n1,
        horizon=horizon,
        z_horizon=z_horizon,
        ridge=ridge,
        standardize=standardize,
        backward=None,
        factorization=factorization,
        initial_state=initial_state,
    )
    with prepare(y, Signal(z, "z"), None, threads, progress) as call:  # Signal refuses a z of None
        options.execution, options.dt = call.execution, call.dt
        fitted = _core.fit_shifted(*call.sources[:2], options)
    return ShiftedModel(finish(fitted, call))
