"""A graph of tasks that each get their rows of the Dask arrays, computed on the scheduler in force."""

import bisect
import contextlib
import itertools
import math
import pickle
import sys
import uuid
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
from psidx._data.arrays import edges_of, is_dask
from psidx._data.blocks import BlockCache, Slab, as_block, as_source, channels_of, require_shape, store_of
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


class Held:
    """The rows of one trial that a task has, sliced by their place in the whole trial."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.edges: list[int] = []
        self.strips: list[list[Any]] = []  # each is some rows, split by channel

    def append(self, begin: int, end: int, parts: list[Any]) -> None:
        """Later rows. A fold's training data skips those of the fold."""
        if self.edges and self.edges[-1] < begin:
            self.edges.append(begin)
            self.strips.append([])
        self.edges[-1:] = begin, end
        self.strips.append(parts)

    def simplest(self) -> Any:
        """The one array, if that is the whole trial, which the core then reads with no call to Python."""
        whole = self.edges == [0, self.shape[0]] and len(self.strips[0]) == 1
        return self.strips[0][0] if whole else self

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        found = []
        for k, low, high in overlaps(self.edges, rows.start, rows.stop):
            within = slice(low - self.edges[k], high - self.edges[k])
            parts = [as_block(part[within]) for part in self.strips[k]]
            found.append(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))
        return found[0] if len(found) == 1 else np.concatenate(found)


@dataclass(frozen=True)
class Outline:
    """All that a task knows of a signal, apart from its own rows."""

    labels: list[str]  # what errors call each trial
    shapes: list[tuple[int, int]]
    names: list[str]

    @classmethod
    def of(cls, signal: Signal) -> "Outline":
        shapes = [(int(trial.shape[0]), channels_of(trial)) for trial in signal.trials]
        return cls([signal._trial_name(k) for k in range(len(shapes))], shapes, signal.channel_names or [])


class Strip(NamedTuple):
    """Rows of consecutive trials, and where their parts are among a task's inputs."""

    trials: range
    begin: int
    end: int
    parts: list[tuple[int, tuple[int, ...]]]  # position, and the shape it should have


def _signal(outline: Outline, strips: list[Strip], stores: dict[int, Any], parts: list[Any]) -> _core.Signal:
    trials = dict(stores)
    for strip in strips:
        for position, shape in strip.parts:
            require_shape(parts[position], shape)
        for k, trial in enumerate(strip.trials):
            held = trials.setdefault(trial, Held(outline.shapes[trial]))
            own = [parts[at][k] if len(shape) == 3 else parts[at] for at, shape in strip.parts]
            held.append(strip.begin, strip.end, own)
    cache = BlockCache(2)
    sources: list[Any] = [(*shape, None) for shape in outline.shapes]
    for k, trial in trials.items():
        sources[k] = as_source(
            trial.simplest() if isinstance(trial, Held) else trial, outline.labels[k], cache
        )
    return _core.Signal(sources, outline.names)


def _run(
    work: Callable[..., Any], found: list[Any], outlines: list[Outline], parts: list[Any], *shared: Any
) -> Any:
    signals = [_signal(outline, own[0], own[1], parts) for outline, own in zip(outlines, found, strict=True)]
    return work(signals, *shared)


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
        self.signals = signals
        self.tasks: dict[Key, Any] = {}
        stores = (store_of(trial)[0] for signal in signals for trial in signal.trials)
        arrays = {store.name: store for store in stores if is_dask(store)}
        self._sources = HighLevelGraph.merge(*(array.dask for array in arrays.values()))
        self._edges = {name: [edges_of(sizes) for sizes in array.chunks] for name, array in arrays.items()}
        self._names = {name: name_of(array) for name, array in arrays.items()}
        self._outlines = self.constant("shapes", [Outline.of(signal) for signal in signals])

    def add(self, key: Key, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def constant(self, name: str, value: Any) -> TaskRef:
        """A value that goes once to each worker, and not once to each task."""
        return self.add(unique(name), partial(_same, value))

    def layered(self, name: str) -> HighLevelGraph:
        """Everything so far, with our own tasks as the layer ``name``."""
        return HighLevelGraph(
            {**self._sources.layers, name: MaterializedLayer(dict(self.tasks))},
            {**self._sources.dependencies, name: set(self._sources.layers)},
        )

    def map(
        self,
        name: str,
        jobs: Sequence[tuple[Callable[..., Any], list[Rows]]],
        *shared: TaskRef,
        after: TaskRef | None = None,
    ) -> list[TaskRef]:
        """A task for each (work, rows), which calls ``work(signals, *shared)`` with those rows readable.

        With ``after``, the blocks are computed anew once that is done. Otherwise Dask would keep every block
        from one round over the recording to the next, which is to load the whole.
        """
        group, cuts = unique(name), unique("cut")
        wanted: list[list[tuple[Key, tuple[int, ...], tuple[slice, ...]]]] = [[] for _ in jobs]
        found = [
            [self._locate(signal, rows, blocks) for signal in self.signals]
            for (_, rows), blocks in zip(jobs, wanted, strict=True)
        ]
        fresh = {} if after is None else self._anew({key for own in wanted for key, _, _ in own}, after)
        results = []
        for k, (work, _) in enumerate(jobs):
            parts = []
            for j, (key, shape, index) in enumerate(wanted[k]):
                block = TaskRef(fresh.get(key, key))
                whole = all(axis.stop - axis.start == n for axis, n in zip(index, shape, strict=False))
                parts.append(block if whole else self.add((cuts, k, j), _cut, block, shape, index))
            run = partial(_run, work, found[k])
            results.append(self.add((group, k), run, self._outlines, List(*parts), *shared))
        return results

    def reduce(self, merge: Callable[..., Any], parts: list[TaskRef], width: int = 4) -> TaskRef:
        while len(parts) > 1:
            level = unique("merge")
            parts = [
                self.add((level, k), merge, *parts[k * width : (k + 1) * width])
                for k in range(math.ceil(len(parts) / width))
            ]
        return parts[0]

    def _locate(
        self, signal: Signal, rows: list[Rows], blocks: list[Any]
    ) -> tuple[list[Strip], dict[int, Any]]:
        """How a task gets these rows. What it needs of Dask's blocks is appended to ``blocks``."""
        strips: list[Strip] = []
        stores: dict[int, Any] = {}
        for trials, begin, end in _runs(signal, rows):
            store, _ = store_of(signal.trials[trials[0]])
            if is_dask(store):
                strips += self._strips(store, trials, begin, end, blocks)
                continue
            for k in trials:
                trial = signal.trials[k]
                if isinstance(trial, np.ndarray):  # only these rows travel
                    held = stores.setdefault(k, Held((len(trial), channels_of(trial))))
                    held.append(begin, end, [trial[begin:end]])
                else:
                    stores[k] = trial
        return strips, stores

    def _strips(self, array: Any, trials: range, begin: int, end: int, blocks: list[Any]) -> Iterator[Strip]:
        edges = self._edges[array.name]
        stacked = array.ndim == 3
        spans = [(trials.start, trials.stop)] * stacked + [(begin, end)]
        columns = [[]] if array.ndim == 1 else [[c] for c in overlaps(edges[-1], 0, array.shape[-1])]
        for lead in itertools.product(*(overlaps(e, *span) for e, span in zip(edges, spans, strict=False))):
            parts = []
            for column in columns:
                axes = list(zip(edges, [*lead, *column], strict=True))
                key = (self._names[array.name], *(k for _, (k, _, _) in axes))
                shape = tuple(e[k + 1] - e[k] for e, (k, _, _) in axes)
                index = tuple(slice(low - e[k], high - e[k]) for e, (k, low, high) in axes)
                parts.append((len(blocks), tuple(axis.stop - axis.start for axis in index)))
                blocks.append((key, shape, index))
            yield Strip(range(*lead[0][1:]) if stacked else trials, lead[-1][1], lead[-1][2], parts)

    def _anew(self, keys: set[Key], after: TaskRef) -> dict[Key, Key]:
        """Copies the tasks behind ``keys`` under new keys. Data, persisted blocks included, are not copied.

        dask.graph_manipulation.bind is meant for this, but loses the inputs of sliced and rechunked arrays.
        """
        graph, token = dict(self._sources.cull(keys)), uuid.uuid4().hex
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
        return fresh


def _runs(signal: Signal, rows: list[Rows]) -> list[tuple[range, int, int]]:
    """The same rows, with a 3-D array's consecutive trials together, so that one cut serves them all."""
    runs: list[tuple[range, int, int]] = []
    for trial, begin, end in rows if signal.trials else ():
        last = runs[-1] if runs and isinstance(signal.trials[trial], Slab) else None
        if last and (last[0].stop, *last[1:]) == (trial, begin, end):
            runs[-1] = range(last[0].start, trial + 1), begin, end
        else:
            runs.append((range(trial, trial + 1), begin, end))
    return runs


def _client() -> Any:
    """The distributed client, if that is the scheduler in force."""
    distributed, owner = sys.modules.get("distributed"), getattr(get_scheduler(), "__self__", None)
    return owner if distributed is not None and isinstance(owner, distributed.Client) else None


def require_portable(signals: Sequence[Signal]) -> None:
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


def _nothing(_: Any) -> None:
    return None


def compute(
    graph: Graph, result: TaskRef, steps: Sequence[TaskRef] = (), tell: Callable[[int], None] | None = None
) -> Any:
    """The value of ``result``. Meanwhile ``tell`` hears how many of ``steps`` are done."""
    client, name, ticks = _client(), unique("graph"), unique("tick")
    if tell and client:
        # A future for a step itself would keep its summary in the cluster's memory.
        steps = [graph.add((ticks, k), _nothing, step) for k, step in enumerate(steps)]
    layers = graph.layered(name)
    root = Delayed(result.key, layers, layer=name)
    if tell is None:
        return root.compute()
    tell(0)
    if client:
        value = _follow(client, root, [Delayed(step.key, layers, layer=name) for step in steps], tell)
    else:
        waiting = {step.key for step in steps}

        def finished(key: Any, *_: Any) -> None:
            waiting.discard(key)
            tell(len(steps) - len(waiting))

        with Callback(posttask=finished):
            value = root.compute()
    tell(len(steps))
    return value


def _follow(client: Any, root: Any, ticks: list[Any], tell: Callable[[int], None]) -> Any:
    distributed = sys.modules["distributed"]
    futures = client.compute([root, *ticks])
    try:
        while not futures[0].done():
            with contextlib.suppress(distributed.TimeoutError):
                distributed.wait(futures[0], timeout=0.1)
            tell(sum(future.done() for future in futures[1:]))
        return futures[0].result()
    finally:
        for future in futures:
            future.release()
