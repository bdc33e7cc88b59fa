"""Users' containers as trials that the core can read, without copying them."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from psidx import _core
from psidx._data.arrays import as_float, concatenated, cut, is_dask
from psidx._data.blocks import (
    BUDGET_BYTES,
    BlockCache,
    Slab,
    as_block,
    as_source,
    grid_of,
    is_readable,
    store_of,
)
from psidx._data.containers import Samples, is_pandas, is_spikes, take_apart
from psidx._data.spikes import BIN_THEM, Spikes, like_spike_trains
from psidx._data.times import Rows, Spacing, Times, joined, spacing
from psidx._data.units import Angle
from psidx.typing import Array, SignalLike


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
    units : str, or a list of str, optional
        Of all the channels, or of each. ``"rad"`` and ``"deg"`` declare an angle.
    """

    _arrays: list[Samples]  # one for each of the user's objects, and none if the signal was not given
    _grouping: Literal["single", "list", "tuple", "stacked"]  # a single array may hold trials end to end
    _labels: list[Any] | None  # of the channels: the container's own, or names
    # Where the entrance has put it on a clock: the caller's signal, and each of its rows' place here, or -1.
    _own: "tuple[Signal, Callable[[], Rows]] | None" = None
    _circle: "tuple[Signal, Sequence[Angle]] | None" = None  # the same, where angles became cosines and sines

    def __init__(
        self,
        values: SignalLike,
        name: str = "signal",
        *,
        channel_names: Iterable[str] | None = None,
        trial_lengths: Iterable[int] | None = None,
        units: str | Iterable[str] | None = None,
    ) -> None:
        self.name = name
        """What errors call it."""
        if isinstance(values, Signal):
            self._arrays, self._grouping, self._labels = values._arrays, values._grouping, values._labels
        else:
            self._arrays, self._grouping = _taken_apart(values, name)
            self._labels = _common_labels(self._arrays, name)
        if trial_lengths is not None:
            self._cut(list(trial_lengths))
        if channel_names is not None:
            self._name_channels(channel_names)
        if units is not None:
            each = [units] * self._width if isinstance(units, str) else list(map(str, units))
            if len(each) != self._width:
                raise ValueError(f"units has {len(each)} entries, but {name} has {self._width} channels")
            self._arrays = list(map(copy.copy, self._arrays))
            for array in self._arrays:
                array._units = each if any(each) else ()

    def _rebuilt(self, trials: Sequence[Any], times: Sequence[Times | None]) -> "Signal":
        """Other trials of the same channels."""
        found = optional_signal(None, self.name)
        found._arrays = list(map(self._arrays[0]._like, trials, times))
        found._grouping, found._labels = "single" if len(trials) == 1 else "list", self._labels
        for array in found._arrays:
            array._flat = self._flat
        return found

    def _mapped(self, function: Callable[[Samples], Any]) -> "Signal":
        """With other values in each of its arrays, and the same rows."""
        found = Signal(self, self.name)
        found._arrays, found._own = list(map(copy.copy, self._arrays)), self._own
        for array in found._arrays:
            array._values = values = function(array)
            array.shape, array.ndim, array.dtype = tuple(values.shape), len(values.shape), values.dtype
        return found

    def _cut(self, lengths: list[int]) -> None:
        if self._grouping != "single":
            raise ValueError(f"trial_lengths cuts one array, but {self.name} is in trials already")
        if not all(isinstance(length, int | np.integer) and length >= 0 for length in lengths):
            raise ValueError(f"trial_lengths must be whole numbers of samples, not {lengths}")
        whole = copy.copy(self._arrays[0])
        if sum(lengths) != len(whole):
            raise ValueError(f"trial_lengths add up to {sum(lengths)}, but {self.name} has {len(whole)}")
        whole._lengths, whole._keys = lengths, None
        self._arrays = [whole]

    def _name_channels(self, names: Iterable[str]) -> None:
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise TypeError(f"channel_names must be a list of names, not {names!r}")
        self._labels = list(map(str, names))
        if (count := len(self._labels)) != self._width:
            raise ValueError(f"channel_names has {count} names, but {self.name} has {self._width} channels")

    @cached_property
    def trials(self) -> list[Any]:
        """Each has a ``shape``, (samples, channels) or (samples,), and a ``dtype``, and is read by slicing.

        ``psidx.checks.as_array(trial[:], name)`` gives one as float64, with NaN where it was not measured.
        """
        if self._spikes:
            raise ValueError(f"{self.name} holds spike times; {BIN_THEM}")
        return [trial for array in self._arrays for trial in trials_of(array._values, array._lengths)]

    @property
    def channel_names(self) -> list[str] | None:
        """The names of the channels, if they have any."""
        return [str(label) for label in self._labels or []] or None

    @property
    def times(self) -> Array | None:
        """The time of each sample in seconds, with trials end to end, if the container has them."""
        return np.array(self._times.values[:]) if self._times and self._times.in_seconds else None

    @property
    def dt(self) -> float | None:
        """Seconds per sample, if the container's times are in seconds and most of their steps are even."""
        return self._spacing.step if self._times and self._times.in_seconds and self._spacing.steady else None

    def to_numpy(self) -> Array:
        """(samples, channels) in float64, with trials end to end and NaN where it was not measured."""
        return concatenated([as_float(as_block(trial[:])) for trial in self.trials])

    @cached_property
    def _lengths(self) -> list[int]:
        return [int(trial.shape[0]) for trial in self.trials]

    @property
    def _width(self) -> int:
        return self._arrays[0].shape[-1] if self._arrays[0].ndim > 1 else 1

    @property
    def _spikes(self) -> Spikes | None:
        return self._arrays[0]._spikes if self._arrays else None

    @property
    def _units(self) -> Sequence[str]:
        return next((array._units for array in self._arrays if array._units), ())

    @cached_property
    def _times(self) -> Times | None:
        repeats = len(self.trials) if self._grouping == "stacked" else 1
        return joined([array._times for array in self._arrays] * repeats)

    @cached_property
    def _spacing(self) -> Spacing:
        return Spacing(None) if self._times is None else spacing(self._times, self._lengths)

    @property
    def _flat(self) -> bool:
        """Whether the one channel came without an axis of its own."""
        return bool(self._arrays) and all(array._flat or array.ndim == 1 for array in self._arrays)

    @property
    def _lazy(self) -> bool:
        """Whether any trial is in a Dask array."""
        return any(is_dask(array._values) for array in self._arrays)

    def _trial_name(self, trial: int) -> str:
        alone = self._grouping == "single" and len(self.trials) == 1
        return self.name if alone else f"trial {trial} of {self.name}"

    def _source(self, threads: int | None = None) -> _core.Signal:
        """For that many of the core's threads to read. Each may be astride two blocks of a chunked store."""
        whole = self._arrays[0]._values if self._grouping == "stacked" else None
        if isinstance(whole, np.ndarray) and is_readable(whole):
            return _core.Signal([whole], self.channel_names or [])
        cache = BlockCache(2 * (reading_threads(threads, self) or _core.allowed_cores()))
        sources = [as_source(trial, self._trial_name(k), cache) for k, trial in enumerate(self.trials)]
        return _core.Signal(sources, self.channel_names or [])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Before 0.2.0 a Signal held a record: of the containers as given or, later, of their parts."""
        if (old := state.get("_data")) is None:
            vars(self).update(state)
            return
        whole, parts = old.grouping in ("single", "stacked"), getattr(old, "containers", [])
        given = [Samples(part.values, part.labels, part.times, part.flat) for part in parts] or old.given
        Signal.__init__(self, given[0] if whole else given, old.name)
        self._grouping, self._labels = old.grouping, old.labels
        for array, part in zip(self._arrays, parts, strict=False):
            array._lengths, array._keys = part.lengths, part.keys

    def __repr__(self) -> str:
        if self._spikes:
            return f"psidx.Signal({self.name!r}, spikes={self._spikes.count}, channels={self._width})"
        sizes = f"trials={len(self.trials)}, samples={sum(self._lengths)}, channels={self._width}"
        return f"psidx.Signal({self.name!r}, {sizes})"


def reading_threads(threads: int | None, *signals: Signal) -> int | None:
    """``threads``, but by default no more than can each keep their blocks of a chunked store in memory."""
    if threads is not None:
        return threads
    stores = {id(store): store for signal in signals for store, _ in map(store_of, signal.trials)}
    largest = max((grid.nbytes for grid in map(grid_of, stores.values()) if grid), default=1)
    affordable = max(1, BUDGET_BYTES // (2 * largest))
    return affordable if affordable < _core.allowed_cores() else None


def optional_signal(value: SignalLike | None, name: str) -> Signal:
    """A signal with no trials where ``value`` is None."""
    if value is not None:
        return Signal(value, name)
    absent = Signal.__new__(Signal)
    absent.name, absent._arrays, absent._grouping, absent._labels = name, [], "single", None
    return absent


def _taken_apart(value: SignalLike, name: str) -> tuple[list[Samples], Any]:
    """Its arrays, and their grouping."""
    if isinstance(value, list | tuple) and not value:
        raise ValueError(f"{name} is empty: it has 0 trials")
    if isinstance(value, list | tuple) and not is_spikes(value) and _holds_trials(value):
        arrays = [_array(item, f"trial {k} of {name}", 2) for k, item in enumerate(value)]
        if any(array._spikes for array in arrays):
            raise ValueError(f"{name} is a list of spike times; {BIN_THEM}")
        return arrays, "list" if isinstance(value, list) else "tuple"
    array = _array(value, name, 3)
    if array.ndim == 3 and len(array) == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    return [array], "stacked" if array.ndim == 3 else "single"


def trials_of(values: Any, lengths: Sequence[int] | None) -> list[Any]:
    if len(values.shape) == 3:
        return unstack(values)
    return [values] if lengths is None else cut(values, lengths)


def unstack(stacked: Any) -> list[Any]:
    """The trials along the first axis, without reading them."""
    if isinstance(stacked, np.ndarray):
        return list(stacked)
    return [Slab(stacked, k) for k in range(stacked.shape[0])]


def refuse_spike_trains(value: Any, name: str) -> None:
    """For a collection that cannot be a list of trials."""
    several = isinstance(value, list | tuple | np.ndarray) or is_pandas(value)
    items = value.values() if isinstance(value, dict) else value if several else ()
    if getattr(items, "ndim", 1) == 1 and like_spike_trains(list(items)):
        raise ValueError(f"{name} looks like spike times; {BIN_THEM}") from None


def _holds_trials(items: list[Any] | tuple[Any, ...]) -> bool:
    """Nested lists of numbers are one array, as for NumPy; a list of arrays is trials."""
    first = items[0]
    if isinstance(first, list | tuple):
        return bool(first) and np.ndim(first[0]) > 0
    return not (first is None or np.isscalar(first)) and len(getattr(first, "shape", (0,))) > 0


def _array(value: Any, name: str, most: int) -> Samples:
    if isinstance(value, Signal) and value._grouping == "single":
        array = copy.copy(value._arrays[0])
        array.channel_names = value._labels
        return array
    try:
        array = take_apart(value, name)
    except (TypeError, ValueError):
        refuse_spike_trains(value, name)
        raise
    if not 1 <= array.ndim <= most:
        allowed = "(samples,), (samples, channels)" + " or (trials, samples, channels)" * (most > 2)
        raise ValueError(f"{name} has shape {array.shape}, but must be {allowed}")
    return array


def _common_labels(trials: list[Samples], name: str) -> list[Any] | None:
    labelled = [(k, trial.channel_names) for k, trial in enumerate(trials) if trial.channel_names is not None]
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
