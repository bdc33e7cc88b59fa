"""Learning a model: of given orders, or tuned with nothing to choose."""

from collections.abc import Collection
from typing import Literal

from psidx import _core
from psidx._base import warn
from psidx._learn.options import fit_options, tune_options
from psidx._learn.summary import Summary, unwrapped
from psidx._model import Model
from psidx._model.calls import Call, prepare
from psidx.typing import Progress, SignalLike


def fit(
    y: SignalLike | Summary,
    z: SignalLike | None = None,
    nx: int | None = None,
    *,
    n1: int | None = None,
    horizon: int | None = None,
    z_horizon: int | None = None,
    filter_horizon: int = 1,
    ridge: float = 0.0,
    standardize: bool = False,
    backward: Literal["residual", "signal"] | None = "residual",
    u: SignalLike | None = None,
    focus: Literal["prediction", "simulation"] = "prediction",
    n_pre: int | None = None,
    n3: int = 0,
    feedthrough: bool | None = None,
    factorization: Literal["auto", "cholesky", "qr"] = "auto",
    initial_state: Literal["auto", "zero", "estimated"] = "auto",
    stable: bool = False,
    repair: bool = True,
    dt: float | None = None,
    remove_mean: bool | Collection[str] = True,
    cz_from: Literal["predictor", "windows"] = "predictor",
    threads: int | None = None,
    progress: Progress = None,
) -> Model:
    """Learn a linear state-space model of y that favours the dynamics shared with z.

    Parameters
    ----------
    y, z : array_like
        The signal to decode from, and the one to decode. Time is the first axis: (samples, channels) or
        (samples,); or trials, as a list of those or (trials, samples, channels). Arrays, on disk or in Dask
        too, and the containers of pandas, Polars, xarray, pynapple, MNE and Neo will do. NaN or a mask means
        not measured. Signals that have times are paired by them.
        Without z this is ordinary subspace identification. A `Summary` may take the place of y, z and u.
    nx : int
        The number of states. Required.
    n1 : int, optional
        How many of them are learned from z. By default, as many as nx and the horizon allow.
    horizon, z_horizon : int, optional
        Samples of past and of future in a window; samples of z's future, if another number. By default 10, or
        more where y's past matters for longer; ``model.report.horizon`` says which.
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
    focus : {"prediction", "simulation"}
        ``"simulation"`` refines A, B, Cy and Dy to give y from u alone, and makes A stable. In a closed
        loop that would bias them, so it is not done.
    n_pre : int, optional
        For a path from u to z that y does not see. A model of y with this many states, a generous number,
        keeps that path out of the n1 states.
    n3 : int
        States that model that path. They come after the nx others, so the model has nx + n3.
    feedthrough : bool, optional
        Whether u[k] may act on y[k], through Dy. By default it may, unless the data are from a closed loop.
    factorization : {"auto", "cholesky", "qr"}
        ``"auto"`` takes the slower QR only where Cholesky would lose the digits.
    initial_state : {"auto", "zero", "estimated"}
        Whether each trial starts from x = 0, as in the paper, or the decoders estimate its first state.
        ``"auto"`` estimates it only where y is so smooth or regular that zero would spoil the estimates.
    stable : bool
        Make A itself stable, by regressing y on the predicted states again; ``model.psid`` is then the plain
        model. Forecasts and gaps use that form anyway, unless the training data really grow.
    repair : bool
        Take far values as missing, standardise, and follow y's drift, where trial fits show a gain; and
        gate far values of y when decoding. ``model.report.repairs`` lists what was done.
    dt : float, optional
        Seconds between samples, kept as ``model.dt``. By default it is taken from the signals' times. Spike
        times, and signals that have times at another rate, are brought to bins of this width.
    remove_mean : bool, or a list of "y", "z" and "u"
        The signals whose training means are removed. The others are taken to have a mean of zero.
    cz_from : {"predictor", "windows"}
        The states that z is regressed on to give Cz: the Kalman predictor's, which the decoders use, or
        those that the projection gives for each window.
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
        raise TypeError(
            "fit() needs nx, the number of states; psidx.tune needs none, and psidx.select chooses it"
        )
    options = fit_options(locals())
    with prepare(unwrapped(y), z, u, threads, progress, options=options) as call:
        fitted = _core.fit(*call.sources, options, call.scheduler())
    return finish(fitted, call)


def tune(
    y: SignalLike | Summary,
    z: SignalLike | None = None,
    u: SignalLike | None = None,
    nonlinear: bool = True,
    *,
    repair: bool = True,
    dt: float | None = None,
    threads: int | None = None,
    progress: Progress = None,
) -> Model:
    """Learn the best decoder of z from y that psidx can find. There are no orders to choose.

    PSID is blended with shrunken regressions on a long past, by their held-out errors in four folds. The
    result is an ordinary `Model` with a stable A. Its report has each decoder's cross-validated R2, and
    PSID's share in the blend. Read dynamics from ``model.psid``, since the model's own A has the poles of
    those regressions mixed in.

    With too little data for folds it gives a plain stable fit, and warns.

    Parameters
    ----------
    y, z, u, repair, dt, threads, progress
        As for `fit`.
    nonlinear : bool
        Blend in hidden Markov models over cells of z, if the folds show a clear gain. The filter then
        cannot be exported as a linear system; ``model.forward`` is its linear part. A `Summary` gets none.
    """
    options = tune_options(locals())
    with prepare(unwrapped(y), z, u, threads, progress, options=options) as call:
        tuned = _core.tune(*call.sources, options, call.scheduler())
    return finish(tuned, call)


def finish(fitted: _core.Model, call: Call) -> Model:
    """The model for the user, after its own warnings. Those of the signals were raised before the fit."""
    report = fitted.report()
    for code, text in zip(report["warning_codes"], report["warnings"], strict=True):
        warn(code, text)
    return remembering(fitted, call)


def remembering(fitted: _core.Model, call: Call) -> Model:
    """With the forms of the signals, and the warnings about them."""
    texts, codes = list(call.warnings), list(call.warnings.values())
    return Model(fitted.with_notes(call.notes()).with_warnings(texts, codes))
