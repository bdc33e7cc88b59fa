"""Running a decoder over a user's containers, and scoring its estimates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psidx import _core
from psidx._data.arrays import Array, as_int, as_rows
from psidx._data.labels import Form, check_names, form_of
from psidx._data.outputs import allocate, destinations
from psidx._data.signals import SignalLike, as_signal, optional_signal, reading_threads
from psidx._execution import Progress, execution, reporter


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
        readers = reading_threads(threads, samples, inputs)
        how, sources = execution(readers, tell), (samples.core(readers), inputs.core(readers))
        plan = _core.plan_decode(model, decoder, *sources, as_int(steps, "steps"), start, how)
        if samples.lazy:
            from psidx import _dask

            signals = samples, optional_signal(None, "z"), inputs
            if out is None:
                # A smoother fills y's gaps in one round, and follows its states in the next.
                rounds = 2 if decoder in (_core.Decoder.smooth, _core.Decoder.forward_backward) else 1
                return _dask.decode_lazily(plan, rounds, signals, threads, form.flat)
            _dask.decode_into(
                destinations(out, samples, inputs, plan.outputs()), plan, signals, threads, tell
            )
            return out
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
    truth, estimates = as_signal(z, "z"), as_signal(estimate, "estimate")
    if truth.lazy or estimates.lazy:
        from psidx import _dask

        return np.array(_dask.r2(truth, estimates))
    return np.array(_core.r2(truth.core(1), estimates.core(1)))
