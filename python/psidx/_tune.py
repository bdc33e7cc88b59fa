"""The best decoder of a recording, with nothing to choose."""

from psidx import _core
from psidx._call import prepare
from psidx._fit import finish
from psidx._model import Model
from psidx._options import tune_options
from psidx.typing import Progress, SignalLike


def tune(
    y: SignalLike,
    z: SignalLike,
    u: SignalLike | None = None,
    nonlinear: bool = False,
    *,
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
    y, z, u, dt, threads, progress
        As for `fit`.
    nonlinear : bool
        End each decoder with a static nonlinear map of its estimate, where the folds show a gain.
    """
    options = tune_options(nonlinear=nonlinear, dt=dt)
    with prepare(y, z, u, threads, progress, dt=options.dt) as call:
        options.execution, options.dt = call.execution, call.dt
        tuned = _core.tune(*call.sources, options, call.scheduler())
    return finish(tuned, call)
