"""A graph of tasks that each get their rows of the Dask arrays, computed on the scheduler in force."""

import bisect
import contextlib
import itertools
import pickle
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten, get, get_dependencies, istask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task, TaskRef
from numpy.typing import NDArray

from psidx import _core
from psidx._data.arrays import concatenated, edges_of, is_dask, offset_of
from psidx._data.blocks import BlockCache, as_block, as_source, channels_of, require_shape, store_of
from psidx._data.signals import Signal

Key = Hashable


class Rows(NamedTuple):
    trial: int
    begin: int
    end: int


def unique(name: str) -> str:
    return f"psidx-{name}-{uuid.uuid4().hex}"


def name_of(array: Any) -> Any:
    """What the keys of its blocks start with. Where Dask plans queries, that is not ``array.name``."""
    return next(flatten(array.__dask_keys__()))[0]


def overlaps(edges: Sequence[int], begin: int, end: int) -> Iterator[tuple[int, int, int]]:
    """(block, from, to) for each block between ``edges`` that has a part in ``begin`` to ``end``."""
    for block in range(bisect.bisect_right(edges, begin) - 1, bisect.bisect_left(edges, end)):
        low, high = max(begin, edges[block]), min(end, edges[block + 1])
        if low < high:
            yield block, low, high


def stacked_on(graph: HighLevelGraph, name: str, tasks: dict[Any, Any]) -> HighLevelGraph:
    """With the tasks as a further layer."""
    layers = {**graph.layers, name: MaterializedLayer(dict(tasks))}
    return HighLevelGraph(layers, {**graph.dependencies, name: set(graph.layers)})


class Outline(NamedTuple):
    """All that a task knows of a signal, apart from its own rows."""

    labels: list[str]  # what errors call each trial
    shapes: list[tuple[int, int]]
    names: list[str]

    @classmethod
    def of(cls, signal: Signal) -> "Outline":
        shapes = [(int(trial.shape[0]), channels_of(trial)) for trial in signal.trials]
        return cls([signal._trial_name(k) for k in range(len(shapes))], shapes, signal.channel_names or [])


class Place(NamedTuple):
    """Where an array that a task gets belongs in its signal. Only one with three axes has several trials."""

    trials: range
    rows: tuple[int, int]
    channel: int  # the first
    shape: tuple[int, ...]  # that the array should have


@dataclass
class Held:
    """The rows of one trial that a task has, sliced by their place in the whole trial."""

    shape: tuple[int, int]
    strips: dict[tuple[int, int], dict[int, Any]]  # arrays by their rows and first channel, in order

    def simplest(self) -> Any:
        """The one array, if that is the whole trial, which the core then reads with no call to Python."""
        whole = self.strips.get((0, self.shape[0]), {})
        return whole[0] if len(whole) == 1 else self

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        found = []
        for (begin, end), parts in self.strips.items():
            if begin < rows.stop and rows.start < end:
                within = slice(max(rows.start - begin, 0), rows.stop - begin)
                found.append(concatenated([as_block(part[within]) for part in parts.values()], axis=1))
        return concatenated(found)


def _signal(places: list[Place], outline: Outline, *parts: Any) -> _core.Signal:
    """The signal in which just these parts can be read."""
    strips: dict[int, Any] = defaultdict(lambda: defaultdict(dict))
    for place, part in zip(places, parts, strict=True):
        require_shape(part, place.shape)
        for k, trial in enumerate(place.trials):
            strips[trial][place.rows][place.channel] = part[k] if len(place.shape) == 3 else part
    cache = BlockCache(2)
    sources: list[Any] = [(*shape, None) for shape in outline.shapes]
    for k, own in strips.items():
        sources[k] = as_source(Held(outline.shapes[k], own).simplest(), outline.labels[k], cache)
    return _core.Signal(sources, outline.names)


def _cut(block: Any, shape: tuple[int, ...], index: tuple[slice, ...]) -> Any:
    require_shape(block, shape)
    return block[index].copy()  # a view would keep the whole block alive


def _repeat(key: Key, task: Any, needs: list[Key], values: list[Any], _after: Any = None) -> Any:
    return get({key: task}, [key], cache=dict(zip(needs, values, strict=True)))[0]


def _same(value: Any) -> Any:
    return value


class Graph:
    """Tasks over some signals, on top of the graphs of those that are Dask arrays."""

    def __init__(self, signals: Sequence[Signal]) -> None:
        _require_portable(signals)
        self.tasks: dict[Key, Any] = {}
        stores = (store_of(trial)[0] for signal in signals for trial in signal.trials)
        arrays = {store.name: store for store in stores if is_dask(store)}
        self._sources = HighLevelGraph.merge(*(array.dask for array in arrays.values()))
        self._edges = {name: [edges_of(sizes) for sizes in array.chunks] for name, array in arrays.items()}
        self._names = {name: name_of(array) for name, array in arrays.items()}
        self._blocks = {key for array in arrays.values() for key in flatten(array.__dask_keys__())}
        self._renewed: dict[Key, Key] = {}
        self._signals = [(signal, self.constant("shapes", Outline.of(signal))) for signal in signals]

    def add(self, key: Key, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def constant(self, name: str, value: Any) -> TaskRef:
        """A value that goes once to each worker, and not once to each task."""
        return self.add(unique(name), partial(_same, value))

    def layered(self, name: str) -> HighLevelGraph:
        """Everything so far, with our own tasks as the layer ``name``."""
        return stacked_on(self._sources, name, self.tasks)

    def map(
        self, name: str, jobs: Sequence[tuple[Callable[..., Any], list[Rows]]], *shared: TaskRef
    ) -> list[TaskRef]:
        """A task for each (work, rows), which calls ``work(*shared, *signals)`` with those rows readable."""
        group, cuts, results = unique(name), unique("cut"), []
        for k, (work, rows) in enumerate(jobs):
            signals = []
            for signal, outline in self._signals:
                found = [part for run in _runs(signal, rows) for part in self._parts(signal, *run, cuts)]
                gather = partial(_signal, [place for place, _ in found])
                signals.append(Task(None, gather, outline, *(part for _, part in found)))
            results.append(self.add((group, k), work, *shared, *signals))
        return results

    def reduce(self, merge: Callable[..., Any], parts: list[TaskRef], width: int = 4) -> TaskRef:
        while len(parts) > 1:
            level = unique("merge")
            parts = [self.add((level, k), merge, *parts[k : k + width]) for k in range(0, len(parts), width)]
        return parts[0]

    def _parts(
        self, signal: Signal, trials: range, begin: int, end: int, cuts: str
    ) -> Iterator[tuple[Place, Any]]:
        """What a task gets for these rows: parts of Dask's blocks, rows from memory, or a whole store."""
        trial = signal.trials[trials[0]]
        (store, first), offset = store_of(trial), offset_of(trial)
        if not is_dask(store):
            rows = (begin, end) if isinstance(trial, np.ndarray) else (0, trial.shape[0])
            part = trial[begin:end] if isinstance(trial, np.ndarray) else trial
            yield Place(trials, rows, 0, part.shape), part
            return
        edges, stacked = self._edges[store.name], store.ndim == 3
        spans = [(first, first + len(trials))] * stacked
        spans += (offset + begin, offset + end), (0, store.shape[-1])
        for axes in itertools.product(*(overlaps(e, *span) for e, span in zip(edges, spans, strict=False))):
            block, lows, highs = zip(*axes, strict=True)
            key, shape = (self._names[store.name], *block), tuple(high - low for _, low, high in axes)
            part = TaskRef(self._renewed.get(key, key))
            if shape != (whole := tuple(e[k + 1] - e[k] for e, k in zip(edges, block, strict=True))):
                index = (
                    slice(low - e[k], high - e[k]) for e, (k, low, high) in zip(edges, axes, strict=True)
                )
                part = self.add((cuts, len(self.tasks)), _cut, part, whole, tuple(index))
            own = trials[lows[0] - first : highs[0] - first] if stacked else trials
            rows = lows[stacked] - offset, highs[stacked] - offset
            yield Place(own, rows, lows[-1] if store.ndim > 1 else 0, shape), part

    def renew(self, after: TaskRef) -> None:
        """Later tasks get blocks that are computed anew once ``after`` is done, unless they are persisted.

        Otherwise Dask would keep every block from one round over the recording to the next, which is to load
        the whole. dask.graph_manipulation.bind is meant for this, but loses the inputs of sliced and
        rechunked arrays.
        """
        graph, token = dict(self._sources.cull(self._blocks)), uuid.uuid4().hex
        needs = {key: list(get_dependencies(graph, key) - {key}) for key in graph}
        fresh: dict[Key, Key] = {
            key: (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}"
            for key, task in graph.items()
            if needs[key] or istask(task)
        }
        for key, new in fresh.items():
            inputs = List(*(TaskRef(fresh.get(need, need)) for need in needs[key]))
            gate = None if any(need in fresh for need in needs[key]) else after
            self.add(new, partial(_repeat, key, graph[key], needs[key]), inputs, gate)
        self._renewed = fresh


def _runs(signal: Signal, rows: list[Rows]) -> list[tuple[range, int, int]]:
    """The same rows, with a 3-D Dask array's consecutive trials together, so that one cut serves them all."""
    runs: list[tuple[range, int, int]] = []
    together = signal._grouping == "stacked" and signal._lazy
    for trial, begin, end in rows if signal.trials else ():
        if together and runs and (runs[-1][0].stop, *runs[-1][1:]) == (trial, begin, end):
            runs[-1] = range(runs[-1][0].start, trial + 1), begin, end
        else:
            runs.append((range(trial, trial + 1), begin, end))
    return runs


def _client() -> Any:
    """The distributed client, if that is the scheduler in force."""
    distributed, owner = sys.modules.get("distributed"), getattr(get_scheduler(), "__self__", None)
    return owner if distributed is not None and isinstance(owner, distributed.Client) else None


def _require_portable(signals: Sequence[Signal]) -> None:
    """Refuse an array beside the Dask arrays that a cluster's workers could not be sent."""
    for signal in signals if _client() else ():
        for store in {id(s): s for s, _ in map(store_of, signal.trials)}.values():
            if is_dask(store) or isinstance(store, np.ndarray):
                continue
            try:
                sys.modules["distributed"].protocol.pickle.dumps(store)
            except (TypeError, pickle.PicklingError) as error:
                raise TypeError(
                    f"{signal.name} is a {type(store).__name__}, which cannot be sent to the cluster's "
                    f"workers ({error}); load it, or give a Dask array whose tasks open the file"
                ) from error


def compute(
    graph: Graph, result: TaskRef, steps: Sequence[TaskRef] = (), tell: Callable[[int], None] | None = None
) -> Any:
    """The value of ``result``. Meanwhile ``tell`` hears how many of ``steps`` are done."""
    name, ticks = unique("graph"), unique("tick")
    if tell is None:
        return Delayed(result.key, graph.layered(name), layer=name).compute()
    tell(0)
    if client := _client():
        # A future for a step itself would keep its summary in the cluster's memory.
        wanted = [result, *(graph.add((ticks, k), bool, step) for k, step in enumerate(steps))]
        layers = graph.layered(name)
        value = _follow(client.compute([Delayed(one.key, layers, layer=name) for one in wanted]), tell)
    else:
        waiting = {step.key for step in steps}

        def finished(key: Any, *_: Any) -> None:
            waiting.discard(key)
            tell(len(steps) - len(waiting))

        with Callback(posttask=finished):
            value = compute(graph, result)
    tell(len(steps))
    return value


def _follow(futures: list[Any], tell: Callable[[int], None]) -> Any:
    """The value of the first. The others are counted."""
    distributed = sys.modules["distributed"]
    try:
        while not futures[0].done():
            with contextlib.suppress(distributed.TimeoutError):
                distributed.wait(futures[0], timeout=0.1)
            tell(sum(future.done() for future in futures[1:]))
        return futures[0].result()
    finally:
        for future in futures:
            future.release()
