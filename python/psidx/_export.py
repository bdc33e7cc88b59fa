"""A model as another library's state-space system."""

from collections import Counter
from typing import Any, Literal, NamedTuple

import numpy as np

from psidx import _core
from psidx.checks import as_choice
from psidx.typing import Array

Exported = Literal["y", "z", "both", "filter"]


class _System(NamedTuple):
    matrices: tuple[Array, ...]  # A, B, C and D
    inputs: list[str]
    outputs: list[str]


def _system(model: _core.Model, outputs: str) -> _System:
    signals = as_choice(outputs, "outputs", {"y": "y", "z": "z", "both": "yz", "filter": "z"})
    _, ny, nz, nu = model.sizes()
    if signals == "z" and nz == 0:
        raise ValueError("this model was fitted without z, so its only output is y")
    channels = {
        signal: names or [f"{signal}[{k}]" for k in range(count)]
        for signal, names, count in zip("yzu", model.names(), (ny, nz, nu), strict=True)
    }
    given = [channel for signal in signals for channel in channels[signal]]
    if outputs == "filter":
        return _System(_core.filter_system(model), channels["y"] + channels["u"], given)

    m = model.forward()
    direct = {"y": m["Dy"], "z": m["Dz"]} if nu else {"y": np.eye(ny), "z": m["CzKf"]}
    C, D = np.vstack([m[f"C{s}"] for s in signals]), np.vstack([direct[s] for s in signals])
    inputs = channels["u"] or [f"e[{k}]" for k in range(ny)]
    return _System((m["A"], m["B" if nu else "K"], C, D), inputs, given)


def to_scipy(model: _core.Model, outputs: str, dt: float | None) -> Any:
    from scipy.signal import StateSpace

    return StateSpace(*_system(model, outputs).matrices, dt=(model.dt() or 1.0) if dt is None else dt)


def to_control(model: _core.Model, outputs: str) -> Any:
    try:
        import control
    except ImportError as error:
        raise ImportError("to_control needs python-control: pip install control") from error
    system = _system(model, outputs)
    names = {"inputs": _labels(system.inputs), "outputs": _labels(system.outputs)}
    return control.ss(*system.matrices, model.dt() or True, **names)


def _labels(channels: list[str]) -> list[str]:
    """python-control takes no dot in a name, and would merge two channels of one name."""
    names = [name.replace(".", "_") for name in channels]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}_{k}" for k, name in enumerate(names)]
