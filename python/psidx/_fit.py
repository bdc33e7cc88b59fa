"""Learning a model."""

import warnings
from typing import Any, Literal

from psidx import _core
from psidx._data.arrays import as_choice, as_flag, as_int, as_number
from psidx._data.labels import annotate
from psidx._data.signals import Signal, SignalLike, as_signal, optional_signal, reading_threads
from psidx._execution import Progress, execution, reporter
from psidx._model import Model
from psidx._report import PSIDWarning

_BACKWARD = {"residual": _core.Backward.residual, "signal": _core.Backward.signal, None: _core.Backward.none}
_FACTORIZATION = {
    "auto": _core.Factorization.automatic,
    "cholesky": _core.Factorization.cholesky,
    "qr": _core.Factorization.qr,
}


def fit(
    y: SignalLike,
    z: SignalLike | None = None,
    nx: int | None = None,
    *,
    n1: int | None = None,
    horizon: int = 10,
    z_horizon: int | None = None,
    filter_horizon: int = 1,
    ridge: float = 0.0,
    standardize: bool = False,
    backward: Literal["residual", "signal"] | None = "residual",
    u: SignalLike | None = None,
    factorization: Literal["auto", "cholesky", "qr"] = "auto",
    threads: int | None = None,
    progress: Progress = None,
) -> Model:
    """Learn a linear state-space model of y that favours the dynamics shared with z.

    Parameters
    ----------
    y, z : array_like
        The signal to decode from, and the one to decode. Time is the first axis: (samples, channels) or
        (samples,); or trials, as a list of those or (trials, samples, channels). Arrays, pandas objects,
        masked arrays, arrays on disk and Dask arrays will do. NaN or a mask means not measured.
        Without z this is ordinary subspace identification.
    nx : int
        The number of states. Required.
    n1 : int, optional
        How many of them are learned from z. By default, as many as nx and the horizon allow.
    horizon, z_horizon : int
        Samples of past and of future in a window; samples of z's future, if another number.
    filter_horizon : int
        Samples of z that the filter gain is regressed on. Above 1 only for models with S = 0.
    ridge : float
        As if each channel of y carried this much more white noise, relative to its variance. It pays with
        many channels and few samples.
    standardize : bool
        Weigh channels equally, and not by their units. The model is in the data's units either way.
    backward : {"residual", "signal", None}
        What the backward model is trained on: what the filter leaves of z, z itself, or not at all.
    u : array_like, optional
        Known inputs, with no missing values.
    factorization : {"auto", "cholesky", "qr"}
        ``"auto"`` takes the slower QR only where Cholesky would lose the digits.
    threads : int, optional
        By default, all the cores allowed to the process; or, where y is a Dask array, one for each task.
    progress : bool or callable, optional
        By default, long work shows a bar on a terminal or in a notebook. A callable is given
        (stage, done, total).

    Warns
    -----
    PSIDWarning
        For anything doubtful, which also stays in ``model.report.warnings``.
    """
    if nx is None:
        raise TypeError("fit() needs nx, the number of states; psidx.select can choose it")
    options = fit_options(z_horizon, filter_horizon, standardize, backward, factorization)
    set_orders(options, nx, n1, horizon, ridge)
    return fit_with(y, z, u, options, threads, progress)


def set_orders(options: _core.FitOptions, nx: Any, n1: Any, horizon: Any, ridge: Any) -> None:
    """The options that a search over orders varies."""
    options.nx, options.horizon = as_int(nx, "nx"), as_int(horizon, "horizon")
    options.n1 = None if n1 is None else as_int(n1, "n1")
    options.ridge = as_number(ridge, "ridge")


def fit_options(
    z_horizon: Any, filter_horizon: Any, standardize: Any, backward: Any, factorization: Any
) -> _core.FitOptions:
    """The options that a search over orders does not vary."""
    options = _core.FitOptions()
    options.z_horizon = None if z_horizon is None else as_int(z_horizon, "z_horizon")
    options.filter_horizon = as_int(filter_horizon, "filter_horizon")
    options.standardize = as_flag(standardize, "standardize")
    options.backward = as_choice(backward, "backward", _BACKWARD)
    options.factorization = as_choice(factorization, "factorization", _FACTORIZATION)
    return options


def fit_with(
    y: SignalLike,
    z: SignalLike | None,
    u: SignalLike | None,
    options: _core.FitOptions,
    threads: int | None = None,
    progress: Progress = None,
) -> Model:
    ys, zs, us = as_signal(y, "y"), optional_signal(z, "z"), optional_signal(u, "u")
    with reporter(progress) as tell:
        readers = reading_threads(threads, ys, zs, us)
        options.execution, scheduler = execution(readers, tell), None
        if ys.lazy:
            from psidx import _dask

            scheduler = _dask.scheduler((ys, zs, us), threads, tell)
        fitted = _core.fit(ys.core(readers), zs.core(readers), us.core(readers), options, scheduler)
    return announce(fitted, ys, zs, stacklevel=4)


def announce(fitted: _core.Model, y: Signal, z: Signal, stacklevel: int) -> Model:
    """The model for the user, after its warnings."""
    model = Model(annotate(fitted, y, z))
    for message in model.report.warnings:
        warnings.warn(message, PSIDWarning, stacklevel=stacklevel)
    return model
