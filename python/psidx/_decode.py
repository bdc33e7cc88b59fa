"""Running a decoder over a user's containers, and scoring its estimates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psidx import _core
from psidx._call import Call, prepare
from psidx._data.arrays import as_rows
from psidx._data.entrance import admit
from psidx._data.labels import Form, form_of
from psidx._data.outputs import allocate, destinations
from psidx._data.signals import Signal
from psidx.checks import as_int
from psidx.typing import Array, Progress, SignalLike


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
    """The core plans a pass (decode/plan.cpp), and runs it here or as Dask tasks (passes/estimates.cpp)."""
    with prepare(y, None, u, threads, progress, model=model) as call:
        samples, _, inputs = call.signals
        ys, _, us = call.sources
        start = None if x0 is None else as_rows(x0, "x0")
        plan = _core.plan_decode(model, decoder, ys, us, as_int(steps, "steps"), start, call.execution)
        form = _form(model, decoder)
        if samples.lazy:
            return _decode_on_dask(call, plan, form, out)
        if out is None:
            out, targets = allocate(samples, plan.outputs(), form)
        else:
            targets = destinations(out, samples, inputs, plan.outputs())
        plan.decode(ys, us, call.execution, targets)
    return out


def _form(model: _core.Model, decoder: _core.Decoder) -> Form:
    if decoder == _core.Decoder.states:
        return Form(dimension="state")
    return form_of(model, "y" if decoder == _core.Decoder.predict_y else "z")


def _decode_on_dask(call: Call, plan: _core.Pass, form: Form, out: Any) -> Any:
    from psidx import _dask

    if out is None:
        return _dask.decode_lazily(plan, call.signals, call.threads, form)
    y, _, u = call.signals
    _dask.decode_into(destinations(out, y, u, plan.outputs()), plan, call.signals, call.threads, call.tell)
    return out


def r2(z: SignalLike, estimate: SignalLike) -> Array:
    """The coefficient of determination of each channel, pooled over trials.

    NaN in z is skipped. A channel that is constant or never measured scores NaN.
    """
    truth, estimates = admit({"z": z, "estimate": Signal(estimate, "estimate")}, scoring=True).signals
    if truth.lazy or estimates.lazy:
        from psidx import _dask

        return np.array(_dask.r2(truth, estimates))
    return np.array(_core.r2(truth.core(1), estimates.core(1)))
