"""Importing this lets pickles find what earlier releases kept elsewhere. Never remove an entry."""

import sys
from types import SimpleNamespace

from psidx import _base, _model, _stream
from psidx._data import arrays, blocks, containers, signals
from psidx._files import recording
from psidx._learn import folds, paper
from psidx._model import results, stochastic

MOVED = {
    "psidx._check": results,
    "psidx._cross_validate": folds,
    "psidx._data.reading": blocks,
    "psidx._data.samples": containers,
    "psidx._data.views": arrays,
    "psidx._modes": results,
    "psidx._noise": results,
    "psidx._read": recording,
    "psidx._report": results,
    "psidx._select": folds,
    "psidx._shifted": paper,
    "psidx._step": _stream,
    "psidx._stochastic": stochastic,
}
sys.modules.update(MOVED)

# Single names that left their modules. `Signal.__setstate__` reads the two records that it no longer has.
vars(_model).update(Step=_stream.Step, _restore_stream=_stream._restore)
vars(results).update(PSIDWarning=_base.PSIDWarning)
vars(signals).update(SignalData=SimpleNamespace)
vars(containers).update(Container=SimpleNamespace, _as_it_is=None)
