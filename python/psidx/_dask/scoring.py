"""Scoring estimates in Dask arrays."""

import pickle
from functools import partial

from psidx import _core
from psidx._dask.compute import compute, require_portable
from psidx._dask.graph import Graph, Rows, edges_of, overlaps
from psidx._dask.passes import merge, task_rows
from psidx._data.signals import SignalData


def _score(rows: list[Rows], signals: list[_core.Signal]) -> bytes:
    return pickle.dumps(_core.score(signals[0], signals[1], list(rows)))


def r2(z: SignalData, estimate: SignalData) -> list[float]:
    _core.score(z.core(), estimate.core(), [])  # refuses unequal shapes before anything is computed
    require_portable((z, estimate))
    graph, size = Graph((z, estimate)), task_rows((z, estimate))
    starts = edges_of(trial.shape[0] for trial in z.trials)
    jobs = []
    for at in range(0, starts[-1], size):
        found = overlaps(starts, at, min(at + size, starts[-1]))
        rows = [Rows(k, low - starts[k], high - starts[k]) for k, low, high in found]
        jobs.append((partial(_score, rows), rows))
    sums: _core.Summary = pickle.loads(compute(graph, graph.reduce(merge, graph.map("score", jobs))))
    return sums.r2()
