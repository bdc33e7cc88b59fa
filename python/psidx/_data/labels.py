"""What a model remembers of its signals' containers, and checks against later ones."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from psidx import _core
from psidx._data.signals import SignalData
from psidx._errors import warn


@dataclass(frozen=True)
class Form:
    """How estimates of one signal are shaped and labelled."""

    flat: bool = False
    labels: list[Any] | None = None


def annotate(model: _core.Model, y: SignalData, z: SignalData) -> _core.Model:
    """The model with the forms of y and z in its notes. Labels that JSON cannot hold become text."""
    notes = {s.name: {"flat": s.flat, "labels": s.labels} for s in (y, z)}
    return model.with_notes(
        json.dumps(notes, default=lambda v: v.item() if isinstance(v, np.number) else str(v))
    )


def form_of(model: _core.Model, signal: str) -> Form:
    """A model fitted in C++ has names at most, and no notes."""
    which = "yz".index(signal)
    names, width = model.names()[which], model.sizes()[1 + which]
    try:
        noted = json.loads(model.notes())[signal]
        flat, labels = bool(noted["flat"]), [_hashable(label) for label in noted["labels"] or []]
    except (ValueError, KeyError, TypeError, RecursionError):
        flat, labels = False, []
    return Form(flat and width == 1, labels if len(labels) == width > 0 else names or None)


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def check_names(signal: SignalData, fitted: list[str]) -> None:
    """Channels are taken by position, so the same names in another order would decode wrongly."""
    names = signal.names
    if len(names) != len(fitted) or names == fitted or len(names) < 2:
        return
    k = next(k for k, (a, b) in enumerate(zip(names, fitted, strict=True)) if a != b)
    found = f"column {k} of {signal.name} is {names[k]!r}, but the model was fitted with {fitted[k]!r} there"
    if sorted(names) == sorted(fitted):
        raise ValueError(f"{found}; put the columns in the order of model.{signal.name}_names")
    warn(f"{found}; channels are taken by position")
