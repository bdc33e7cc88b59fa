"""Shifted PSID: the baseline that the paper sets its filter against."""

from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from psidx import _core
from psidx._data.signals import SignalLike, as_signal, reading_threads
from psidx._decode import decode
from psidx._execution import Progress, execution, reporter
from psidx._fit import announce, fit_options, set_orders
from psidx._model import Model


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

    def filter(
        self,
        y: SignalLike,
        x0: ArrayLike | None = None,
        *,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """z(k | k), as the predictor's output at k + 1. The arguments are those of `Model.filter`."""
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
    threads: int | None = None,
    progress: Progress = None,
) -> ShiftedModel:
    """Train the plain predictor on z delayed by one sample, so that it can stand in for a filter.

    This is a baseline: unless S = 0, it falls short of ``psidx.fit(y, z, nx).filter``. The arguments are
    those of `psidx.fit`, but there are no known inputs.
    """
    options = fit_options(z_horizon, 1, standardize, None, factorization)
    set_orders(options, nx, n1, horizon, ridge)
    ys, zs = as_signal(y, "y"), as_signal(z, "z")
    with reporter(progress) as tell:
        readers = reading_threads(threads, ys, zs)
        options.execution = execution(readers, tell)
        fitted = _core.fit_shifted(ys.core(readers), zs.core(readers), options)
    return ShiftedModel(announce(fitted, ys, zs, stacklevel=3))
