"""The core's passes as tasks: results that merge, scores, and estimates in ``out`` or in Dask arrays."""

import itertools
import math
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from psidx import _core
from psidx._base import Tell
from psidx._dask.graph import Graph, Rows, compute, name_of, overlaps, stacked_on, unique
from psidx._data.arrays import edges_of, is_dask
from psidx._data.containers import Form
from psidx._data.outputs import fill, in_containers, regroup
from psidx._data.signals import Signal
from psidx.typing import Array

# A task takes a share of the recording, within these bounds, which do not depend on the cluster. So neither
# does the order of the sums, nor the result, to the bit.
SHARES = 32
LEAST_BYTES = 2**22
USUAL_BYTES = 2**26
MOST_BYTES = 2**30  # reached only to keep a large result to a quarter of its samples
BATCH_BYTES = 2**28  # of estimates on their way to ``out``

Span = tuple[int, int]  # chunks of a pass, less the last


def task_rows(signals: Sequence[Signal], result_bytes: float = 0, outputs: int = 0) -> int:
    row = 8 * outputs
    row += sum(s._width * np.dtype(s.trials[0].dtype).itemsize for s in signals if s.trials)
    total = row * sum(signals[0]._lengths)
    wanted: float = max(LEAST_BYTES, min(total / SHARES, USUAL_BYTES), min(4 * result_bytes, MOST_BYTES))
    return math.ceil(wanted / int(row))


def spans_of(plan: _core.Pass, signals: Sequence[Signal], outputs: int = 0) -> list[Span]:
    """``outputs`` is the width of the estimates that each task holds."""
    chunks = plan.chunks()
    count = min(chunks, math.ceil(plan.samples() / task_rows(signals, plan.result_bytes(), outputs)))
    return list(itertools.pairwise(chunks * k // count for k in range(count + 1)))


def jobs_of(work: Callable[..., Any], plan: _core.Pass, spans: list[Span], threads: int | None) -> list[Any]:
    return [
        (partial(work, span, threads or 1), [Rows(t, lo, hi) for t, lo, _, _, hi in plan.extent(*span)])
        for span in spans
    ]


# Results travel pickled: Dask then knows their size, and no task can change another's.


def run_span(
    span: Span, threads: int, plan: _core.Pass, y: _core.Signal, z: _core.Signal, u: _core.Signal
) -> bytes:
    return pickle.dumps(plan.run(y, z, u, *span, _core.Execution(threads, 0, None), []))


def merge(first: bytes, *others: bytes) -> bytes:
    if not first:  # of a scan that was not needed
        return first
    total = pickle.loads(first)
    for other in others:
        total.add(pickle.loads(other))
    return pickle.dumps(total)


def scheduler(
    signals: Sequence[Signal], threads: int | None, tell: Tell | None
) -> Callable[[_core.Pass, bool], _core.Results]:
    """What runs each pass over (y, z, u) and gives its results."""

    def run(plan: _core.Pass, show_progress: bool) -> _core.Results:
        graph, stage = Graph(signals), plan.stage()
        jobs = jobs_of(run_span, plan, spans_of(plan, signals), threads)
        parts = graph.map(stage, jobs, graph.constant("pass", plan))
        done = (lambda count: tell(stage, count, len(parts))) if tell and show_progress else None
        results: _core.Results = pickle.loads(compute(graph, graph.reduce(merge, parts), parts, done))
        return results

    return run


def _score(rows: list[Rows], z: _core.Signal, estimate: _core.Signal) -> bytes:
    return pickle.dumps(_core.score(z, estimate, list(rows)))


def r2(z: Signal, estimate: Signal) -> list[float]:
    _core.score(z._source(), estimate._source(), [])  # refuses unequal shapes before anything is computed
    graph, size = Graph((z, estimate)), task_rows((z, estimate))
    starts = edges_of(z._lengths)
    jobs = []
    for at in range(0, starts[-1], size):
        found = overlaps(starts, at, min(at + size, starts[-1]))
        rows = [Rows(k, low - starts[k], high - starts[k]) for k, low, high in found]
        jobs.append((partial(_score, rows), rows))
    sums: _core.Results = pickle.loads(compute(graph, graph.reduce(merge, graph.map("score", jobs))))
    return sums.r2()


def _run_scan(span: Span, threads: int, plan: _core.Pass, *signals: _core.Signal) -> bytes:
    """An earlier scan may have found that this one is not needed."""
    return run_span(span, threads, plan.next_scan(), *signals) if plan.scans_needed() else b""


def _scanned(plan: _core.Pass, segments: bytes) -> _core.Pass:
    return plan.scanned(pickle.loads(segments)) if segments else plan


def _estimate(
    span: Span, threads: int, plan: _core.Pass, y: _core.Signal, z: _core.Signal, u: _core.Signal
) -> dict[int, Array]:
    """By trial, the estimates of the rows that the chunks own."""

    def write(rows: Array, start: int, begin: int, values: Array) -> None:
        fill(rows, begin - start, values)

    extent = plan.extent(*span)
    found: dict[int, Array] = {}
    targets: list[Any] = [None] * (extent[-1][0] + 1)
    for trial, _, begin, end, _ in extent:
        found[trial] = np.empty((end - begin, plan.outputs()))
        targets[trial] = partial(write, found[trial], begin)
    plan.run(y, z, u, *span, _core.Execution(threads, 0, None), targets)
    return found


def decode_into(
    targets: "list[_core.Destination]",
    plan: _core.Pass,
    signals: Sequence[Signal],
    threads: int | None,
    tell: Tell | None,
) -> None:
    """Workers decode, and this process writes, since theirs would be copies of the destinations."""
    run = scheduler(signals, threads, tell)
    while plan.scans_needed():
        plan = plan.scanned(run(plan.next_scan(), True))
    spans = spans_of(plan, signals, plan.outputs())
    size = max(1, BATCH_BYTES // (8 * plan.outputs() * task_rows(signals, 0, plan.outputs())))

    def batch(first: int) -> None:
        graph, own = Graph(signals), spans[first : first + size]
        parts = graph.map("estimates", jobs_of(_estimate, plan, own, threads), graph.constant("pass", plan))
        done = None if tell is None else lambda count: tell("estimates", first + count, len(spans))
        results = compute(graph, graph.add(unique("batch"), list, List(*parts)), parts, done)
        for span, found in zip(own, results, strict=True):
            for trial, _, begin, _, _ in plan.extent(*span):
                fill(targets[trial], begin, found[trial])

    for first in range(0, len(spans), size):
        batch(first)


def decode_lazily(plan: _core.Pass, signals: Sequence[Signal], threads: int | None, form: Form) -> Any:
    """Dask arrays that are grouped and chunked in time as y is."""
    y, graph, spans = signals[0], Graph(signals), spans_of(plan, signals, plan.outputs())
    current = graph.constant("pass", plan)
    for _ in range(plan.scans_needed()):
        parts = graph.map("states", jobs_of(_run_scan, plan, spans, threads), current)
        current = graph.add(unique("scan"), _scanned, current, graph.reduce(merge, parts))
        graph.renew(after=current)
    parts = graph.map("estimates", jobs_of(_estimate, plan, spans, threads), current)

    # By trial: the rows at which one task's estimates give way to the next one's, and those tasks.
    owners: list[tuple[list[int], list[TaskRef]]] = [([0], []) for _ in y.trials]
    for span, part in zip(spans, parts, strict=True):
        for trial, _, _, end, _ in plan.extent(*span):
            owners[trial][0].append(end)
            owners[trial][1].append(part)
    build = partial(_as_array, graph.layered(unique("graph")), owners, plan.outputs())
    if y._grouping == "stacked":
        return in_containers([build(y._arrays[0]._values.chunks[:2], 0)], y, form)
    arrays = [build(t.chunks[:1] if is_dask(t) else ((t.shape[0],),), k) for k, t in enumerate(y.trials)]
    return regroup(arrays, y, form)


def _as_array(
    graph: HighLevelGraph,
    owners: list[tuple[list[int], list[TaskRef]]],
    width: int,
    chunks: tuple[tuple[int, ...], ...],
    only_trial: int,
) -> Any:
    # The collection protocol gives a graph to an array, whether or not Dask plans queries.
    blocks = (*chunks, (width,))
    template = dask.array.empty(tuple(map(sum, blocks)), chunks=blocks, name=unique("decode"))
    rebuild, arguments = template.__dask_postpersist__()
    name, tasks = name_of(template), {}
    for block in itertools.product(*(enumerate(itertools.pairwise(edges_of(sizes))) for sizes in chunks)):
        index, bounds = zip(*block, strict=True)
        trials = range(*bounds[0]) if len(chunks) == 2 else [only_trial]
        needs, pieces = [], []
        for trial in trials:
            edges, parts = owners[trial]
            for k, low, high in overlaps(edges, *bounds[-1]):
                needs.append(parts[k])
                pieces.append(Rows(trial, low - edges[k], high - edges[k]))
        key = (name, *index, 0)
        tasks[key] = Task(
            key, partial(_gather, (*(high - low for low, high in bounds), width), pieces), *needs
        )
    return rebuild(stacked_on(graph, name, tasks), *arguments)


def _gather(shape: tuple[int, ...], pieces: list[Rows], *found: dict[int, Array]) -> Array:
    rows = [own[trial][begin:end] for own, (trial, begin, end) in zip(found, pieces, strict=True)]
    return np.concatenate(rows).reshape(shape) if rows else np.empty(shape)
