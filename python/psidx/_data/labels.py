"""What a model remembers of its signals' containers, and checks against later ones."""

import json
from typing import Any

import numpy as np

from psidx import _core
from psidx._data.containers import Form as Form
from psidx._data.entrance import Expected
from psidx._data.signals import SignalData


def annotate(model: _core.Model, y: SignalData, z: SignalData) -> _core.Model:
    """The model with the forms of y and z in its notes. Labels that JSON cannot hold become text."""
    notes = {s.name: {"flat": s.flat, "labels": s.labels, "dimension": s.dimension} for s in (y, z)}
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
        dimension = str(noted.get("dimension") or "")
    except (ValueError, KeyError, TypeError, RecursionError):
        flat, labels, dimension = False, [], ""
    return Form(flat and width == 1, labels if len(labels) == width > 0 else names or None, dimension or None)


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def expected_by(model: _core.Model) -> Expected:
    y, z, u = model.names()
    return Expected({"y": y, "z": z, "u": u, "u_next": u}, model.sizes()[1], model.dt())
