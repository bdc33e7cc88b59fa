"""Users' containers as trials that the core can read, without copying them."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from psidx import _core
from psidx._data.arrays import as_real, require_real
from psidx._data.blocks import BUDGET_BYTES, BlockCache, grid_of, is_dask
from psidx._data.reading import Slab, as_source, channels_of, store_of
from psidx.typing import SignalLike


@dataclass(frozen=True)
class SignalData:
    """A signal's trials, and what is needed to give estimates back in the same kind of container."""

    name: str
    trials: list[Any]  # each 1-D or 2-D: an array, or something that is read by slicing
    given: list[Any]  # the same, as the user gave them
    grouping: Literal["single", "list", "tuple", "stacked"]
    labels: list[Any] | None = None  # of the channels: pandas' own, or names

    @property
    def flat(self) -> bool:
        """Whether the one channel came without an axis of its own."""
        return bool(self.trials) and all(len(trial.shape) == 1 for trial in self.trials)

    @property
    def names(self) -> list[str]:
        return [str(label) for label in self.labels or []]

    @property
    def lazy(self) -> bool:
        """Whether any trial is in a Dask array."""
        return any(is_dask(store_of(trial)[0]) for trial in self.trials)

    def label(self, trial: int) -> str:
        return self.name if self.grouping == "single" else f"trial {trial} of {self.name}"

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
    """

    def __init__(
        self, values: SignalLike, name: str = "signal", *, channel_names: Iterable[str] | None = None
    ) -> None:
        data = as_signal(values, name)
        self._data = data if channel_names is None else _named(data, channel_names)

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

    def __repr__(self) -> str:
        trials = self._data.trials
        sizes = f"samples={sum(trial.shape[0] for trial in trials)}, channels={channels_of(trials[0])}"
        return f"psidx.Signal({self.name!r}, trials={len(trials)}, {sizes})"


def _named(signal: SignalData, channel_names: Iterable[str]) -> SignalData:
    if isinstance(channel_names, str) or not isinstance(channel_names, Iterable):
        raise TypeError(f"channel_names must be a list of names, not {channel_names!r}")
    names, channels = list(map(str, channel_names)), channels_of(signal.trials[0])
    if len(names) != channels:
        raise ValueError(f"channel_names has {len(names)} names, but {signal.name} has {channels} channels")
    return replace(signal, labels=names)


def reading_threads(threads: int | None, *signals: SignalData) -> int | None:
    """``threads``, but by default no more than can each keep their blocks of a chunked store in memory."""
    if threads is not None:
        return threads
    stores = {id(store): store for signal in signals for store, _ in map(store_of, signal.trials)}
    largest = max((grid.nbytes for grid in map(grid_of, stores.values()) if grid), default=1)
    affordable = max(1, BUDGET_BYTES // (2 * largest))
    return affordable if affordable < _core.allowed_cores() else None


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def optional_signal(value: SignalLike | None, name: str) -> SignalData:
    """A signal with no trials where ``value`` is None."""
    return SignalData(name, [], [], "single") if value is None else as_signal(value, name)


def as_signal(value: SignalLike, name: str) -> SignalData:
    if isinstance(value, Signal):
        return replace(value._data, name=name)
    if isinstance(value, list | tuple) and not value:
        raise ValueError(f"{name} is empty: it has 0 trials")
    if isinstance(value, list | tuple) and _holds_trials(value):
        trials = [_as_samples(item, f"trial {k} of {name}") for k, item in enumerate(value)]
        for k, trial in enumerate(trials):
            _require_dimensions(trial, f"trial {k} of {name}", 2)
        grouping: Literal["list", "tuple"] = "list" if isinstance(value, list) else "tuple"
        return SignalData(name, trials, list(value), grouping, _common_labels(value, name))
    samples = _as_samples(value, name)
    _require_dimensions(samples, name, 3)
    if len(samples.shape) < 3:
        return SignalData(name, [samples], [value], "single", _labels(value))
    if samples.shape[0] == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(samples.shape)}")
    return SignalData(name, unstack(samples), [value] * samples.shape[0], "stacked")


def unstack(stacked: Any) -> list[Any]:
    """The trials along the first axis, without reading them."""
    if isinstance(stacked, np.ndarray):
        return list(stacked)
    return [Slab(stacked, k) for k in range(stacked.shape[0])]


def _holds_trials(items: list[Any] | tuple[Any, ...]) -> bool:
    """Nested lists of numbers are one array, as for NumPy; a list of arrays is trials."""
    first = items[0]
    if isinstance(first, list | tuple):
        return bool(first) and np.ndim(first[0]) > 0
    return len(getattr(first, "shape", ())) > 0


def _require_dimensions(samples: Any, name: str, most: int) -> None:
    if not 1 <= len(samples.shape) <= most:
        stacked = " or (trials, samples, channels)" if most > 2 else ""
        raise ValueError(
            f"{name} has shape {tuple(samples.shape)}, but must be (samples,), (samples, channels){stacked}"
        )


def _as_samples(value: Any, name: str) -> Any:
    if value is None or isinstance(value, dict | set | str | bytes):
        raise TypeError(f"{name} must be an array of samples, not {type(value).__name__}")
    if is_pandas(value):
        return _from_pandas(value, name)
    if is_dask(value) and np.isnan(value.shape).any():
        raise ValueError(
            f"{name} is a Dask array of shape {value.shape}, whose chunk sizes are unknown; "
            "call its compute_chunk_sizes() first"
        )
    if hasattr(value, "to_dask_array"):
        raise TypeError(f"{name} is a Dask table; pass its to_dask_array(lengths=True)")
    if hasattr(value, "toarray") and hasattr(value, "nnz"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    if isinstance(value, np.ndarray | np.generic) or not all(
        hasattr(value, needed) for needed in ("shape", "dtype", "__getitem__")
    ):
        return as_real(value, name)
    try:
        dtype = np.dtype(value.dtype)
    except TypeError:  # a tensor with a dtype of its own kind
        return as_real(value, name)
    require_real(dtype, name)
    return value


def _from_pandas(table: Any, name: str) -> Any:
    frame = table.to_frame() if table.ndim == 1 else table
    dtypes = list(frame.dtypes)
    for k, dtype in enumerate(dtypes):
        if dtype.kind not in "biuf":
            as_real(frame.iloc[:, k].dropna().to_numpy(), f"column {frame.columns[k]!r} of {name}")
    if len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype) and dtypes[0].kind != "O":
        return table.to_numpy()
    return table.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)


def _labels(value: Any) -> list[Any] | None:
    if not is_pandas(value):
        return None
    if value.ndim == 2:
        return list(value.columns)
    return None if value.name is None else [value.name]


def _common_labels(trials: list[Any] | tuple[Any, ...], name: str) -> list[Any] | None:
    labelled = [(k, labels) for k, trial in enumerate(trials) if (labels := _labels(trial)) is not None]
    if not labelled:
        return None
    first, common = labelled[0]
    for k, labels in labelled:
        if len(labels) == len(common) > 1 and list(map(str, labels)) != list(map(str, common)):
            raise ValueError(
                f"trial {k} of {name} has columns {labels}, but trial {first} has {common}; "
                "give every trial the same columns in the same order"
            )
    return common
