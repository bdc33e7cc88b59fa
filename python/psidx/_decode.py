"""Running a decoder over a user's containers, and scoring its estimates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psidx import _core
from psidx._arrays import Array, as_int, as_rows
from psidx._execution import Progress, execution, reporter
from psidx._labels import Form, check_names, form_of
from psidx._outputs import allocate, destinations
from psidx._signals import SignalLike, as_signal, optional_signal


def decode(
    model: _core.Model,
    decoder: _core.Decoder,
    y: SignalLike,
    u: SignalLike | None,
    out: Any,
    threads: int | None,
    progress: Progress,
    steps: int = 1,
    x0: ArrayLike | None = None,
) -> Any:
    samples, inputs = as_signal(y, "y"), optional_signal(u, "u")
    y_names, _, u_names = model.names()
    check_names(samples, y_names)
    check_names(inputs, u_names)
    start = None if x0 is None else as_rows(x0, "x0")
    if decoder == _core.Decoder.states:
        form = Form()
    else:
        form = form_of(model, "y" if decoder == _core.Decoder.predict_y else "z")

    with reporter(progress) as tell:
        how, sources = execution(threads, tell), (samples.core(), inputs.core())
        plan = _core.plan_decode(model, decoder, *sources, as_int(steps, "steps"), start, how)
        if out is None:
            out, targets = allocate(samples, plan.outputs(), form.flat, form.labels)
        else:
            targets = destinations(out, samples, inputs, plan.outputs())
        plan.decode(*sources, how, targets)
    return out


def r2(z: SignalLike, estimate: SignalLike) -> Array:
    """The coefficient of determination of each channel, pooled over trials.

    NaN in z is skipped. A channel that is constant or never measured scores NaN.
    """
    return np.array(_core.r2(as_signal(z, "z").core(), as_signal(estimate, "estimate").core()))
