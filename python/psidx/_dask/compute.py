"""Computing a graph on whichever scheduler Dask is set to, with progress."""

import contextlib
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from psidx._dask.graph import Graph, unique
from psidx._data.blocks import is_dask
from psidx._data.reading import store_of
from psidx._data.signals import SignalData


def _client() -> Any:
    """The distributed client, if that is the scheduler in force."""
    distributed, owner = sys.modules.get("distributed"), getattr(get_scheduler(), "__self__", None)
    return owner if distributed is not None and isinstance(owner, distributed.Client) else None


def require_portable(signals: Sequence[SignalData]) -> None:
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
