"""Running the core over a user's containers, here or on Dask: the set-up, decoding and scoring."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psidx import _core
from psidx._base import Tell, printable_errors, reporter, warn
from psidx._data.arrays import as_rows, cut
from psidx._data.channels import nearest_turn, where_estimated
from psidx._data.clock import Clock
from psidx._data.containers import Form, take_apart
from psidx._data.entrance import Admitted, Expected, admit, expected_by, form_of, notes_of
from psidx._data.outputs import (
    allocate,
    destinations,
    fill,
    find_overlap,
    in_containers,
    on_own_rows,
    own_rows_of,
    regroup,
)
from psidx._data.signals import Signal, optional_signal, reading_threads
from psidx._data.times import as_seconds
from psidx._data.units import from_circle
from psidx.checks import as_choice, as_flag, as_int
from psidx.typing import Array, Progress, SignalLike

CHUNK_ROWS = 0  # 0 lets the core choose; tests set it to cut short recordings into many chunks

_STATES = (_core.Decoder.states, _core.Decoder.filter_states, _core.Decoder.smooth_states)
_OF_Y = (_core.Decoder.predict_y, _core.Decoder.smooth_y)
_ROUNDING = 1e-6  # of the modulus of an integrator's or an oscillator's pole


class Call:
    """What the core needs to run over one recording. It may serve several calls of the core.

    Attributes
    ----------
    signals
        y, z and u. One that was not given has no trials.
    sources
        The same, as the core reads them.
    execution
        The threads and the progress function, for the core's options.
    threads, tell
        The same for Dask, where ``threads`` is as the user gave it.
    warnings
        The text and the code of what was doubtful about the signals.
    summary
        What stands in for the signals, if anything.
    """

    def __init__(
        self, admitted: Admitted, threads: int | None, tell: Tell | None, summary: _core.Summary | None = None
    ) -> None:
        if threads is not None and as_int(threads, "threads") < 1:
            raise ValueError(f"threads is {threads}, but must be at least 1, or None for all cores")
        y, z, u = admitted.signals
        readers = reading_threads(threads, y, z, u)
        self.signals = y, z, u
        self.sources = y._source(readers), z._source(readers), u._source(readers)
        self.execution = _core.Execution(int(readers or 0), CHUNK_ROWS, tell)
        self.threads, self.tell = threads, tell
        self.warnings, self.summary = admitted.warnings, summary

    def notes(self) -> str:
        """The signals' forms, for a model or a summary to keep."""
        return self.summary.notes() if self.summary else notes_of(self.signals)

    def scheduler(self) -> "_core.Scheduler":
        """What gives each pass's results: Dask's tasks, or the summary. With None, the core runs it."""
        if not self.signals[0]._lazy:
            return self.summary
        from psidx._dask import passes

        return passes.scheduler(self.signals, self.threads, self.tell)


@contextmanager
def prepare(
    y: SignalLike | _core.Summary,
    z: SignalLike | None,
    u: SignalLike | None,
    threads: int | None,
    progress: Progress,
    *,
    model: _core.Model | _core.Summary | None = None,
    options: _core.FitOptions | _core.TuneOptions | None = None,
) -> Iterator[Call]:
    """A call on the user's arguments, checked against the ``model`` that is to take them.

    Or they are brought to the dt of the ``options`` that are to learn from them, which get the call's dt
    and execution. Its progress bar is wiped when the block ends, so warn after that.
    """
    dt = None if options is None or options.dt is None else as_seconds(options.dt)
    expected = Expected(clock=Clock(dt), learning=True) if model is None else expected_by(model)
    summary = y if isinstance(y, _core.Summary) else None
    if summary is None:
        admitted = admit({"y": y, "z": z, "u": u}, expected)
    elif z is None and u is None:
        admitted = Admitted(tuple(optional_signal(None, name) for name in "yzu"), dt, {})
    else:
        raise TypeError("a summary has its own z and u, so give other arguments by name, as in nx=6")
    with reporter(progress) as tell, printable_errors():
        call = Call(admitted, threads, tell, summary)
        if options:
            options.execution, options.dt = call.execution, admitted.dt
        yield call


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
    std: bool = False,
    cov: bool = False,
    lag: int | None = None,
) -> Any:
    """The core plans a pass, which runs here or as Dask tasks. The errors are a second pass."""
    std, cov = as_flag(std, "return_std"), as_flag(cov, "return_cov")
    if std and cov:
        raise ValueError("return_std and return_cov are both set; ask for one of them")
    with prepare(y, None, u, threads, progress, model=model) as call:
        ys, _, us = call.sources
        start = None if x0 is None else as_rows(x0, "x0")
        later = None if lag is None else as_int(lag, "lag")
        plan = _core.plan_decode(model, decoder, ys, us, as_int(steps, "steps"), start, call.execution, later)
        signal = "y" if decoder in _OF_Y else "z"
        form = Form(dimension="state") if decoder in _STATES else form_of(model, signal)
        if not (std or cov):
            return run_plans(call, [plan], form, [out])[0]
        of_errors = _core.plan_error_bars(model, decoder, plan, cov, call.execution)
        outs = _pair(out) if std else [out, None]
        estimates, errors = run_plans(call, [plan, of_errors], form, outs)
    return estimates, errors if std else _as_matrices(errors, plan.outputs())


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
    own, sines = own_rows_of(y), len(form.angles)
    given = {
        k: destinations(out, own, u, plans[k].outputs() - sines)
        for k, out in enumerate(outs)
        if out is not None
    }
    if y._own or sines:  # the core's estimates are not yet the caller's, so they pass through memory
        found = [np.empty((sum(y._lengths), plan.outputs())) for plan in plans]
        _run_into([cut(values, y._lengths) for values in found], plans, call)
        for k, values in enumerate(found):
            values = from_circle(found[0], form.angles, values if k else None) if sines else values
            trials = cut(on_own_rows(values, y), own._lengths)
            outs[k] = outs[k] if k in given else regroup(trials, own, form)
            for target, trial in zip(given.get(k, ()), trials, strict=False):
                fill(target, 0, trial)
        return outs
    if y._lazy:
        from psidx._dask import passes

        _run_into(list(given.values()), [plans[k] for k in given], call)
        return [
            out if k in given else passes.decode_lazily(plans[k], call.signals, call.threads, form)
            for k, out in enumerate(outs)
        ]
    new = {k: allocate(y, plan.outputs()) for k, plan in enumerate(plans) if k not in given}
    _run_into([given[k] if k in given else new[k][1] for k in range(len(plans))], plans, call)
    return [in_containers(new[k][0], y, form) if k in new else out for k, out in enumerate(outs)]


def _run_into(targets: "list[list[_core.Destination]]", plans: list[_core.Pass], call: Call) -> None:
    ys, _, us = call.sources
    if call.signals[0]._lazy:
        from psidx._dask import passes

        for own, plan in zip(targets, plans, strict=True):
            passes.decode_into(own, plan, call.signals, call.threads, call.tell)
    elif len(plans) == 1:
        plans[0].decode(ys, us, call.execution, targets[0])
    else:
        plans[0].decode_with_errors(plans[1], ys, us, call.execution, *targets)


def _as_matrices(rows: Any, nx: int) -> Any:
    """Rows of nx^2 values as matrices, in plain arrays or Dask's, since a table has no third axis."""
    if isinstance(rows, list | tuple):
        return type(rows)(_as_matrices(trial, nx) for trial in rows)
    values = take_apart(rows, "P")._values
    return values.reshape(*values.shape[:-1], nx, nx)


def r2(z: SignalLike, estimate: SignalLike) -> Array:
    """The coefficient of determination of each channel, pooled over trials.

    NaN in z is skipped. A channel that is constant or never measured scores NaN. Signals that have times
    are paired by them, over the rows that have an estimate. The error of a declared angle is taken the short
    way round.
    """
    truth, estimates = admit({"z": z, "estimate": Signal(estimate, "estimate")}, scoring=True).signals
    moved = nearest_turn(estimates, truth)
    scores = _r2(truth, moved)
    lacking = estimates._times and not np.isfinite(scores).all()
    return _r2(where_estimated(truth, moved), moved) if lacking else scores


def _r2(truth: Signal, estimates: Signal) -> Array:
    with printable_errors():
        if truth._lazy or estimates._lazy:
            from psidx._dask import passes

            return np.array(passes.r2(truth, estimates))
        return np.array(_core.r2(truth._source(1), estimates._source(1)))


def simulate(
    model: _core.Model,
    u: SignalLike,
    outputs: str,
    x0: ArrayLike | None,
    out: Any,
    threads: int | None,
    progress: Progress,
) -> Any:
    """The core plans the pass, which then runs as a decoder's does."""
    of_z = as_choice(outputs, "outputs", {"y": False, "z": True})
    admitted = admit({"u": u}, replace(expected_by(model), ny=model.sizes()[3]))
    (inputs,) = admitted.signals
    with reporter(progress) as tell, printable_errors():
        # The response is shaped like a call's first signal, so u stands in for y too.
        call = Call(admitted._replace(signals=(inputs, optional_signal(None, "z"), inputs)), threads, tell)
        start = None if x0 is None else as_rows(x0, "x0")
        plan = _core.plan_simulation(model, of_z, call.sources[2], start, call.execution)
        (response,) = run_plans(call, [plan], form_of(model, outputs), [out])
    report = model.report()
    if report["samples"] and report["radius_A"] > 1 + _ROUNDING:
        warn(
            "unstable_simulation",
            'A is not stable, so a long simulation runs away; fit with focus="simulation"',
        )
    return response
