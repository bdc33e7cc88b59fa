"""Users' containers as trials that the core can read, without copying them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from psidx import _core
from psidx._data.arrays import as_float
from psidx._data.blocks import BUDGET_BYTES, BlockCache, grid_of, is_dask
from psidx._data.containers import BIN_THEM, Container, is_pandas, take_apart
from psidx._data.reading import Slab, as_block, as_source, channels_of, store_of
from psidx._data.times import Spacing, Times, joined, spacing
from psidx._data.views import cut
from psidx.typing import Array, SignalLike


@dataclass(frozen=True)
class SignalData:
    """A signal's trials, and what is needed to give estimates back in the same kind of container."""

    name: str
    containers: list[Container]
    grouping: Literal["single", "list", "tuple", "stacked"]  # a single container may hold trials end to end
    labels: list[Any] | None = None  # of the channels: the container's own, or names

    @cached_property
    def trials(self) -> list[Any]:
        """Each is 1-D or 2-D: an array, or something that is read by slicing."""
        return [trial for one in self.containers for trial in trials_of(one.values, one.lengths)]

    @cached_property
    def lengths(self) -> list[int]:
        return [int(trial.shape[0]) for trial in self.trials]

    @cached_property
    def times(self) -> Times | None:
        repeats = len(self.trials) if self.grouping == "stacked" else 1
        return joined([container.times for container in self.containers] * repeats)

    @cached_property
    def spacing(self) -> Spacing:
        return Spacing(None) if self.times is None else spacing(self.times, self.lengths)

    @property
    def dt(self) -> float | None:
        """Seconds per sample, if the times are in seconds and most of their steps are even."""
        even = 2 * self.spacing.faults < sum(self.lengths) - len(self.lengths)
        return self.spacing.step if self.times and self.times.in_seconds and even else None

    @property
    def flat(self) -> bool:
        """Whether the one channel came without an axis of its own."""
        return bool(self.containers) and all(c.flat or len(c.values.shape) == 1 for c in self.containers)

    @property
    def names(self) -> list[str]:
        return [str(label) for label in self.labels or []]

    @property
    def dimension(self) -> str | None:
        return self.containers[0].dimension if self.containers else None

    @property
    def lazy(self) -> bool:
        """Whether any trial is in a Dask array."""
        return any(is_dask(container.values) for container in self.containers)

    def label(self, trial: int) -> str:
        alone = self.grouping == "single" and len(self.trials) == 1
        return self.name if alone else f"trial {trial} of {self.name}"

    def cut(self, lengths: Sequence[int]) -> "SignalData":
        """A single container, as trials end to end."""
        return replace(self, containers=[replace(self.containers[0], lengths=list(lengths), keys=None)])

    def whole(self) -> Array:
        """All of it in memory: (samples, channels), with trials end to end."""
        blocks = [as_float(as_block(trial[:])) for trial in self.trials]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def core(self, threads: int | None = None) -> _core.Signal:
        """For that many threads to read. Each may be astride two blocks of a chunked store."""
        cache = BlockCache(2 * (reading_threads(threads, self) or _core.allowed_cores()))
        sources = [as_source(trial, self.label(k), cache) for k, trial in enumerate(self.trials)]
        return _core.Signal(sources, self.names)


class Signal:
    """Any container that `psidx.fit` takes, as trials with channel names. Arrays on disk stay unread.

    Every function that takes a signal takes one of these, and treats it as the container inside. Use it to
    name channels without pandas, or to accept in your own code what psidx accepts.

    Parameters
    ----------
    values : array_like
        (samples, channels) or (samples,); or trials, as a list of those or (trials, samples, channels).
    name : str
        What errors call it.
    channel_names : list of str, optional
        By default the column names of ``values``, if it has any.
    trial_lengths : list of int, optional
        Cuts one array into trials that lie end to end.
    """

    def __init__(
        self,
        values: SignalLike,
        name: str = "signal",
        *,
        channel_names: Iterable[str] | None = None,
        trial_lengths: Iterable[int] | None = None,
    ) -> None:
        data = as_signal(values, name)
        data = data if channel_names is None else _named(data, channel_names)
        self._data = data if trial_lengths is None else _cut(data, list(trial_lengths))

    @property
    def name(self) -> str:
        """What errors call it."""
        return self._data.name

    @property
    def trials(self) -> list[Any]:
        """Each has a ``shape``, (samples, channels) or (samples,), and a ``dtype``, and is read by slicing.

        ``psidx.checks.as_array(trial[:], name)`` gives one as float64, with NaN where it was not measured.
        """
        return list(self._data.trials)

    @property
    def channel_names(self) -> list[str] | None:
        """The names of the channels, if they have any."""
        return self._data.names or None

    @property
    def times(self) -> Array | None:
        """The time of each sample in seconds, with trials end to end, if the container has them."""
        times = self._data.times
        return np.array(times.values[:]) if times and times.in_seconds else None

    @property
    def dt(self) -> float | None:
        """Seconds per sample, if the container's times tell."""
        return self._data.dt

    def to_numpy(self) -> Array:
        """(samples, channels) in float64, with trials end to end and NaN where it was not measured."""
        return self._data.whole()

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = vars(state["_data"])
        if "containers" in old:
            self._data = state["_data"]
        else:  # version 0.1.0 kept the containers as they were given
            given = old["given"][0] if old["grouping"] in ("single", "stacked") else old["given"]
            self._data = replace(as_signal(given, old["name"]), labels=old["labels"])

    def __repr__(self) -> str:
        data = self._data
        sizes = f"samples={sum(data.lengths)}, channels={channels_of(data.trials[0])}"
        return f"psidx.Signal({self.name!r}, trials={len(data.trials)}, {sizes})"


def _named(signal: SignalData, channel_names: Iterable[str]) -> SignalData:
    if isinstance(channel_names, str) or not isinstance(channel_names, Iterable):
        raise TypeError(f"channel_names must be a list of names, not {channel_names!r}")
    names, channels = list(map(str, channel_names)), channels_of(signal.trials[0])
    if len(names) != channels:
        raise ValueError(f"channel_names has {len(names)} names, but {signal.name} has {channels} channels")
    return replace(signal, labels=names)


def _cut(signal: SignalData, lengths: list[int]) -> SignalData:
    if signal.grouping != "single":
        raise ValueError(f"trial_lengths cuts one array, but {signal.name} is in trials already")
    if not all(isinstance(length, int | np.integer) and length >= 0 for length in lengths):
        raise ValueError(f"trial_lengths must be whole numbers of samples, not {lengths}")
    if sum(lengths) != sum(signal.lengths):
        raise ValueError(
            f"trial_lengths add up to {sum(lengths)}, but {signal.name} has {sum(signal.lengths)}"
        )
    return signal.cut(lengths)


def reading_threads(threads: int | None, *signals: SignalData) -> int | None:
    """``threads``, but by default no more than can each keep their blocks of a chunked store in memory."""
    if threads is not None:
        return threads
    stores = {id(store): store for signal in signals for store, _ in map(store_of, signal.trials)}
    largest = max((grid.nbytes for grid in map(grid_of, stores.values()) if grid), default=1)
    affordable = max(1, BUDGET_BYTES // (2 * largest))
    return affordable if affordable < _core.allowed_cores() else None


def optional_signal(value: SignalLike | None, name: str) -> SignalData:
    """A signal with no trials where ``value`` is None."""
    return SignalData(name, [], "single") if value is None else as_signal(value, name)


def as_signal(value: SignalLike, name: str) -> SignalData:
    """One signal alone. Those of a call go through `entrance.admit`, which checks them."""
    if isinstance(value, Signal):
        value = value._data
    if isinstance(value, SignalData):
        return replace(value, name=name)
    if isinstance(value, list | tuple) and not value:
        raise ValueError(f"{name} is empty: it has 0 trials")
    if isinstance(value, list | tuple) and _holds_trials(value):
        containers = [_container(item, f"trial {k} of {name}", 2) for k, item in enumerate(value)]
        grouping: Literal["list", "tuple"] = "list" if isinstance(value, list) else "tuple"
        return SignalData(name, containers, grouping, _common_labels(containers, name))
    container = _container(value, name, 3)
    shape = tuple(container.values.shape)
    if len(shape) == 3 and shape[0] == 0:
        raise ValueError(f"{name} is empty: it has shape {shape}")
    return SignalData(name, [container], "stacked" if len(shape) == 3 else "single", container.labels)


def trials_of(values: Any, lengths: Sequence[int] | None) -> list[Any]:
    if len(values.shape) == 3:
        return unstack(values)
    return [values] if lengths is None else cut(values, lengths)


def unstack(stacked: Any) -> list[Any]:
    """The trials along the first axis, without reading them."""
    if isinstance(stacked, np.ndarray):
        return list(stacked)
    return [Slab(stacked, k) for k in range(stacked.shape[0])]


def like_spike_times(trains: Sequence[Any]) -> bool:
    """Whether these are sequences of rising numbers, of several lengths."""
    if not all(isinstance(train, list | tuple | np.ndarray) for train in trains):
        return False
    if len({len(train) for train in trains}) < 2 or any(len(train) and np.ndim(train[0]) for train in trains):
        return False
    arrays = [np.asarray(train) for train in trains]
    rising = all(array.dtype.kind in "iuf" and (array[1:] >= array[:-1]).all() for array in arrays)
    return rising and any(array.size > 2 and array[0] < array[1] < array[-1] for array in arrays)


def refuse_spike_trains(value: Any, name: str) -> None:
    """For a collection that cannot be a list of trials."""
    several = isinstance(value, list | tuple | np.ndarray) or is_pandas(value)
    items = value.values() if isinstance(value, dict) else value if several else ()
    if getattr(items, "ndim", 1) == 1 and like_spike_times(list(items)):
        raise ValueError(f"{name} looks like spike times; {BIN_THEM}") from None


def _holds_trials(items: list[Any] | tuple[Any, ...]) -> bool:
    """Nested lists of numbers are one array, as for NumPy; a list of arrays is trials."""
    first = items[0]
    if isinstance(first, list | tuple):
        return bool(first) and np.ndim(first[0]) > 0
    return isinstance(first, Signal) or len(getattr(first, "shape", ())) > 0


def _container(value: Any, name: str, most: int) -> Container:
    if isinstance(value, Signal) and value._data.grouping == "single":
        return replace(value._data.containers[0], labels=value._data.labels)
    try:
        container = take_apart(value, name)
    except (TypeError, ValueError):
        refuse_spike_trains(value, name)
        raise
    shape = tuple(container.values.shape)
    if not 1 <= len(shape) <= most:
        stacked = " or (trials, samples, channels)" if most > 2 else ""
        raise ValueError(f"{name} has shape {shape}, but must be (samples,), (samples, channels){stacked}")
    return container


def _common_labels(trials: list[Container], name: str) -> list[Any] | None:
    labelled = [(k, trial.labels) for k, trial in enumerate(trials) if trial.labels is not None]
    if not labelled:
        return None
    first, common = labelled[0]
    for k, labels in labelled:
        if labels != common and len(labels) == len(common) > 1 and [*map(str, labels)] != [*map(str, common)]:
            raise ValueError(
                f"trial {k} of {name} has columns {labels}, but trial {first} has {common}; "
                "give every trial the same columns in the same order"
            )
    return common
