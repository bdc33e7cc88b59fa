"""A model's response to its inputs alone."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from psidx import _core
from psidx._call import Call
from psidx._data.arrays import as_rows
from psidx._data.entrance import admit
from psidx._data.labels import expected_by, form_of
from psidx._data.signals import optional_signal
from psidx._decode import run_plans
from psidx._errors import warn
from psidx._progress import reporter
from psidx.checks import as_choice
from psidx.typing import Progress, SignalLike

_ROUNDING = 1e-6  # of the modulus of an integrator's or an oscillator's pole


def simulate(
    model: _core.Model,
    u: SignalLike,
    outputs: str,
    x0: ArrayLike | None,
    out: Any,
    threads: int | None,
    progress: Progress,
) -> Any:
    """The core plans the pass (decode/simulate.cpp), which then runs as a decoder's does."""
    of_z = as_choice(outputs, "outputs", {"y": False, "z": True})
    admitted = admit({"u": u}, replace(expected_by(model), ny=model.sizes()[3]))
    (inputs,) = admitted.signals
    with reporter(progress) as tell:
        # The response is shaped like a call's first signal, so u stands in for y too.
        call = Call(replace(admitted, signals=(inputs, optional_signal(None, "z"), inputs)), threads, tell)
        start = None if x0 is None else as_rows(x0, "x0")
        plan = _core.plan_simulation(model, of_z, call.sources[2], start, call.execution)
        (response,) = run_plans(call, [plan], form_of(model, outputs), [out])
    report = model.report()
    if report["samples"] and report["radius_A"] > 1 + _ROUNDING:
        warn('A is not stable, so a long simulation runs away; fit with focus="simulation"')
    return response
