"""Running a decoder over a user's containers, and scoring its estimates."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from psidx import _core
from psidx._call import Call, prepare
from psidx._data.arrays import as_rows
from psidx._data.containers import take_apart
from psidx._data.entrance import admit
from psidx._data.labels import Form, form_of
from psidx._data.outputs import allocate, destinations
from psidx._data.overlap import find_overlap
from psidx._data.signals import Signal
from psidx.checks import as_flag, as_int
from psidx.typing import Array, Progress, SignalLike

_STATES = (_core.Decoder.states, _core.Decoder.filter_states, _core.Decoder.smooth_states)
_OF_Y = (_core.Decoder.predict_y, _core.Decoder.smooth_y)

Spread = Literal["std", "cov"] | None


def spread_of(return_std: bool, return_cov: bool = False) -> Spread:
    std, cov = as_flag(return_std, "return_std"), as_flag(return_cov, "return_cov")
    if std and cov:
        raise ValueError("return_std and return_cov are both set; ask for one of them")
    return "std" if std else "cov" if cov else None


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
    spread: Spread = None,
) -> Any:
    """The core plans a pass (decode/plan.cpp), and runs it here or as Dask tasks (passes/estimates.cpp).

    The errors are a second pass (decode/error_bars.cpp).
    """
    with prepare(y, None, u, threads, progress, model=model) as call:
        ys, _, us = call.sources
        start = None if x0 is None else as_rows(x0, "x0")
        plan = _core.plan_decode(model, decoder, ys, us, as_int(steps, "steps"), start, call.execution)
        form = (
            Form(dimension="state")
            if decoder in _STATES
            else form_of(model, "y" if decoder in _OF_Y else "z")
        )
        if spread is None:
            return run_plans(call, [plan], form, [out])[0]
        of_errors = _core.plan_error_bars(model, decoder, plan, spread == "cov", call.execution)
        outs = _pair(out) if spread == "std" else [out, None]
        estimates, errors = run_plans(call, [plan, of_errors], form, outs)
    return estimates, errors if spread == "std" else _as_matrices(errors, plan.outputs())


def _pair(out: Any) -> list[Any]:
    """The destinations of the estimates and of their standard deviations, as NumPy takes those of divmod."""
    if not (isinstance(out, tuple) and len(out) == 2):
        return [out, None]
    parts = [part for one in out for part in (one if isinstance(one, list | tuple) else [one])]
    if find_overlap([part for part in parts if part is not None], []) is not None:
        raise ValueError("the arrays in out share memory or storage; give separate ones")
    return list(out)


def run_plans(call: Call, plans: list[_core.Pass], form: Form, outs: list[Any]) -> list[Any]:
    """Every ``out`` is checked before any is written."""
    y, _, u = call.signals
    targets: list[Any] = []
    for k, plan in enumerate(plans):
        if outs[k] is not None:
            targets.append(destinations(outs[k], y, u, plan.outputs()))
        elif y.lazy:
            targets.append(None)
        else:
            outs[k], arrays = allocate(y, plan.outputs(), form)
            targets.append(arrays)

    ys, _, us = call.sources
    if y.lazy:
        return [_decode_on_dask(call, form, *job) for job in zip(plans, outs, targets, strict=True)]
    if len(plans) == 1:
        plans[0].decode(ys, us, call.execution, targets[0])
    else:
        plans[0].decode_with_errors(plans[1], ys, us, call.execution, *targets)
    return outs


def _decode_on_dask(call: Call, form: Form, plan: _core.Pass, out: Any, targets: Any) -> Any:
    from psidx import _dask

    if out is None:
        return _dask.decode_lazily(plan, call.signals, call.threads, form)
    _dask.decode_into(targets, plan, call.signals, call.threads, call.tell)
    return out


def _as_matrices(rows: Any, nx: int) -> Any:
    """Rows of nx^2 values as matrices, in plain arrays or Dask's, since a table has no third axis."""
    if isinstance(rows, list | tuple):
        return type(rows)(_as_matrices(trial, nx) for trial in rows)
    values = take_apart(rows, "P").values
    return values.reshape(*values.shape[:-1], nx, nx)


def r2(z: SignalLike, estimate: SignalLike) -> Array:
    """The coefficient of determination of each channel, pooled over trials.

    NaN in z is skipped. A channel that is constant or never measured scores NaN.
    """
    truth, estimates = admit({"z": z, "estimate": Signal(estimate, "estimate")}, scoring=True).signals
    if truth.lazy or estimates.lazy:
        from psidx import _dask

        return np.array(_dask.r2(truth, estimates))
    return np.array(_core.r2(truth.core(1), estimates.core(1)))
