"""Cutting a pass into tasks, and merging their summaries."""

import itertools
import math
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from psidx import _core
from psidx._dask.compute import compute, require_portable
from psidx._dask.graph import Graph, Rows
from psidx._data.reading import channels_of
from psidx._data.signals import SignalData
from psidx._progress import Tell

# A task takes a share of the recording, within these bounds, which do not depend on the cluster. So neither
# does the order of the sums, nor the result, to the bit.
SHARES = 32
LEAST_BYTES = 2**22
USUAL_BYTES = 2**26
MOST_BYTES = 2**30  # reached only to keep a large summary to a quarter of its samples

Span = tuple[int, int]  # chunks of a pass, less the last


def task_rows(signals: Sequence[SignalData], summary_bytes: float = 0, outputs: int = 0) -> int:
    row = 8 * outputs
    row += sum(channels_of(s.trials[0]) * np.dtype(s.trials[0].dtype).itemsize for s in signals if s.trials)
    total = row * sum(trial.shape[0] for trial in signals[0].trials)
    wanted: float = max(LEAST_BYTES, min(total / SHARES, USUAL_BYTES), min(4 * summary_bytes, MOST_BYTES))
    return math.ceil(wanted / int(row))


def spans_of(plan: _core.Pass, signals: Sequence[SignalData], outputs: int = 0) -> list[Span]:
    """``outputs`` is the width of the estimates that each task holds."""
    chunks = plan.chunks()
    count = min(chunks, math.ceil(plan.samples() / task_rows(signals, plan.summary_bytes(), outputs)))
    return list(itertools.pairwise(chunks * k // count for k in range(count + 1)))


def jobs_of(work: Callable[..., Any], plan: _core.Pass, spans: list[Span], threads: int | None) -> list[Any]:
    return [
        (partial(work, span, threads or 1), [Rows(t, lo, hi) for t, lo, _, _, hi in plan.extent(*span)])
        for span in spans
    ]


# Summaries travel pickled: Dask then knows their size, and no task can change another's.


def summarise(span: Span, threads: int, signals: list[_core.Signal], plan: _core.Pass) -> bytes:
    y, z, u = signals
    return pickle.dumps(plan.run(y, z, u, *span, _core.Execution(threads, 0, None), []))


def merge(first: bytes, *others: bytes) -> bytes:
    total = pickle.loads(first)
    for other in others:
        total.add(pickle.loads(other))
    return pickle.dumps(total)


def scheduler(
    signals: Sequence[SignalData], threads: int | None, tell: Tell | None
) -> Callable[[_core.Pass, bool], _core.Summary]:
    """What runs each pass over (y, z, u) and gives its summary."""
    require_portable(signals)

    def run(plan: _core.Pass, show_progress: bool) -> _core.Summary:
        graph, stage = Graph(signals), plan.stage()
        jobs = jobs_of(summarise, plan, spans_of(plan, signals), threads)
        parts = graph.map(stage, jobs, graph.constant("pass", plan))
        done = (lambda count: tell(stage, count, len(parts))) if tell and show_progress else None
        summary: _core.Summary = pickle.loads(compute(graph, graph.reduce(merge, parts), parts, done))
        return summary

    return run
