"""Each kind of container, taken apart into values, names, times and trials, and put together again.

No library is imported here: one that the user's data came from is in ``sys.modules`` already.
"""

import sys
from array import array as plain_array
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import truediv
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from psidx._data.arrays import Index, View, as_real, as_rows, is_dask, require_real, runs, window
from psidx._data.blocks import Slab
from psidx._data.declared import declared_by, is_series, times_of, without_markers
from psidx._data.spikes import Spikes
from psidx._data.times import Ticks, Times, as_times, names_time, runs_one_way, words_of
from psidx._data.units import Angle
from psidx.typing import Array

_TRIAL_WORDS = {"trial", "trials", "epoch", "epochs"}
_CHANNEL_WORDS = {"channel", "ch", "unit", "neuron", "cell", "electrode", "feature", "roi", "state"}
_OF_ARRAYS = {"T", "astype", "copy", "max", "mean", "min", "ravel", "reshape", "std", "sum", "tolist", "var"}


@dataclass(frozen=True)
class Form:
    """How estimates of one signal are shaped and labelled."""

    flat: bool = False
    labels: list[Any] | None = None
    dimension: str | None = None  # xarray's name for the axis of channels
    units: Sequence[str] = ()  # of each channel, if any has one
    angles: Sequence[Angle] = ()  # the channels that the model has as a cosine and a sine


class Samples(NDArrayOperatorsMixin):
    """A signal as `psidx.read` gives it: an array, which may still be on disk, with its names and times.

    A slice of its first axis, such as ``y[:5000]``, keeps all three. Any other index, arithmetic, a method
    such as ``mean``, or ``numpy.asarray`` reads it into a NumPy array. Estimates from it are NumPy arrays.

    Attributes
    ----------
    shape : tuple
        (samples,), (samples, channels) or (trials, samples, channels).
    dtype : numpy.dtype
    channel_names : list of str, or None
    """

    # Every other container is taken apart into Samples too, and may then have these.
    _lengths: list[int] | None = None  # of trials that lie end to end
    _keys: list[Any] | None = None  # the labels of the trials
    _wrap: Callable[[Any, Form], Any] | None = None  # puts estimates in that kind of container
    _dimension: str | None = None
    _units: Sequence[str] = ()  # of each channel, if any has one
    _spikes: Spikes | None = None  # in place of values, until they are counted
    _unscaled = False  # its file declares a conversion to units, which was not applied

    def __init__(
        self,
        values: Any,
        channel_names: list[Any] | None = None,
        times: Times | None = None,
        flat: bool = False,
    ) -> None:
        self._values, self._times, self.channel_names = values, times, channel_names
        self._flat = flat  # of 3-D values: the one channel came without an axis
        self.shape: tuple[int, ...] = tuple(values.shape)
        self.dtype, self.ndim = np.dtype(values.dtype), len(self.shape)

    @property
    def times(self) -> Array | None:
        """The time of each sample in seconds, if the file has them. A bin's is its centre."""
        return np.array(self._times.values[:]) if self._times and self._times.in_seconds else None

    def _like(self, values: Any, times: Times | None) -> "Samples":
        """Other rows of the same channels."""
        found = Samples(values, self.channel_names, times, self._flat)
        found._units, found._dimension = self._units, self._dimension
        return found

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self))) if self.ndim == 3 else iter(np.asarray(self))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and key.step in (None, 1):
            begin, end, _ = key.indices(len(self))
            end = max(begin, end)
            times = self._times.part(begin, end) if self._times and self.ndim < 3 else self._times
            return self._like(window(self._values, begin, end), times)
        if self.ndim == 3 and isinstance(key, int | np.integer):
            k = range(len(self))[key]
            trial = self._values[k] if isinstance(self._values, np.ndarray) else Slab(self._values, k)
            return self._like(trial, self._times)
        return window(self._values, 0, len(self))[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        values = np.asarray(self._values[:], dtype)
        return values.copy() if copy else values

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if any(isinstance(target, Samples) for target in keywords.get("out", ())):
            raise TypeError("Samples are read-only; numpy.array(samples) gives a copy to change")
        arrays = (np.asarray(value) if isinstance(value, Samples) else value for value in inputs)
        return getattr(ufunc, method)(*arrays, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_ARRAYS:
            raise AttributeError(f"Samples have no attribute {name!r}; numpy.asarray gives them as an array")
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"psidx.Samples(shape={self.shape}, dtype={self.dtype})"


def _is(value: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, name) for name in classes if hasattr(module, name)))


def is_pandas(value: Any) -> bool:
    return _is(value, "pandas", "DataFrame", "Series")


def take_apart(value: Any, name: str) -> Samples:
    if type(value) is np.ndarray:
        return Samples(as_real(value, name))
    if isinstance(value, Samples):
        return value if value._spikes else value._like(value._values, value._times)
    if isinstance(value, np.ma.MaskedArray):
        found = Samples(as_real(value, name))
        found._wrap = lambda estimates, _: np.ma.MaskedArray(estimates, copy=False)
        return found
    if is_pandas(value):
        return _from_pandas(value, name)
    if _is(value, "pynapple", "Tsd", "TsdFrame"):
        return _from_pynapple(value, name)
    if _is(value, "xarray", "DataArray"):
        return _from_xarray(value, name)
    if _is(value, "h5py", "Dataset") or _is(value, "zarr", "Array"):
        return _from_store(value, name)
    if _is(value, "polars", "DataFrame", "Series"):
        return _from_polars(value, name)
    if _is(value, "mne.io", "BaseRaw") or _is(value, "mne", "BaseEpochs", "Evoked"):
        return _from_mne(value, name)
    if _is(value, "neo", "AnalogSignal", "IrregularlySampledSignal"):
        return _from_neo(value, name)
    if is_spikes(value):
        return _from_spikes(value)
    _refuse_others(value, name)
    found = Samples(_sliceable(value, name))
    return _in_unit(found, value.dimensionality.string) if _is(value, "quantities", "Quantity") else found


def _in_unit(samples: Samples, unit: Any) -> Samples:
    """``unit`` is that of all the channels, or of each."""
    each, width = (
        list(map(str, np.ravel("" if unit is None else unit))),
        samples.shape[-1] if samples.ndim > 1 else 1,
    )
    samples._units = each * (width // len(each)) if any(each) and len(each) in (1, width) else ()
    return samples


def one_sample(value: Any, name: str) -> tuple[Array, list[str], Sequence[str]]:
    """As a row, with its channels' names and unit. A row of a table has the names as its index."""
    labels: Any = ()
    unit = value.dimensionality.string if _is(value, "quantities", "Quantity") else ""
    _refuse_others(value, name)
    if is_pandas(value):
        labels = value.axes[-1]
        value = _numbers_of(value, name) if value.ndim == 2 else value.to_numpy(na_value=np.nan)
    elif _is(value, "xarray", "DataArray"):
        labels = value.indexes.get(value.dims[-1], ()) if value.ndim else ()
        unit = value.attrs.get("units")
    row = as_rows(value, name)
    return row, list(map(str, labels)), _in_unit(Samples(row), unit)._units


def _refuse_others(value: Any, name: str) -> None:
    kind = type(value).__name__
    if is_spikes(value) or _is(value, "neo", "Event", "Epoch"):
        raise TypeError(f"{name} is a {kind} of event or spike times; count them in bins, as psidx.read does")
    if _is(value, "pynapple", "TsdTensor"):
        raise TypeError(f"{name} is a TsdTensor; make it a TsdFrame, with a column for each channel")
    if _is(value, "xarray", "Dataset"):
        raise TypeError(f"{name} is an xarray Dataset; pass one of its variables, or its to_dataarray()")
    if _is(value, "pynwb", "TimeSeries") or _is(value, "hdmf.common", "DynamicTable", "VectorIndex"):
        raise TypeError(
            f"{name} is pynwb's {kind}; psidx.read takes it from the file, in its units and times"
        )
    if value is None or isinstance(value, dict | set | str | bytes):
        raise TypeError(f"{name} must be an array of samples, not {kind}")
    if hasattr(value, "to_dask_array"):
        raise TypeError(f"{name} is a Dask table; pass its to_dask_array(lengths=True)")
    if hasattr(value, "toarray") and hasattr(value, "nnz"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    # NumPy would take any sequence apart, with no word on which of its axes is time.
    plain = isinstance(value, list | tuple | deque | range | plain_array | memoryview) or np.isscalar(value)
    shaped = hasattr(value, "shape") and hasattr(value, "dtype")
    if not (plain or shaped or (hasattr(value, "__array__") and not hasattr(value, "columns"))):
        raise TypeError(
            f"{name} is a {kind}, which psidx does not know; give (samples, channels) in an array"
        )


def _sliceable(value: Any, name: str) -> Any:
    if is_dask(value) and np.isnan(value.shape).any():
        raise ValueError(
            f"{name} is a Dask array of shape {value.shape}, whose chunk sizes are unknown; "
            "call its compute_chunk_sizes() first"
        )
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


def _from_store(array: Any, name: str) -> Samples:
    """It is not scaled, since ``array[:]`` and the models that were fitted on it are not."""
    values = _sliceable(array, name)
    in_series = str(array.name).endswith("/data") and hasattr(array, "parent") and is_series(array.parent)
    declared = declared_by(array, array.parent if in_series else None)
    found = _in_unit(Samples(without_markers(values, declared)), "" if declared.scales else declared.unit)
    times = times_of(array.parent, array.shape[0]) if in_series and len(array.shape) < 3 else None
    if times and times.values.shape == array.shape[:1]:
        found._times = times
    found._unscaled = declared.scales
    return found


def _from_pandas(table: Any, name: str) -> Samples:
    pandas = sys.modules["pandas"]

    def wrap(estimates: Any, form: Form) -> Any:
        labels = form.labels
        if estimates.ndim == 1 and not own:
            return pandas.Series(estimates, index=table.index, name=labels[0] if labels else None, copy=False)
        frame = pandas.DataFrame(estimates, table.index, labels and pandas.Index(labels), copy=False)
        if own:
            frame.insert(0, table.columns[k], table.iloc[:, k].array, allow_duplicates=True)
        return frame

    times, lengths, keys = _read_index(table.index, name)
    dtypes = table.dtypes.items() if table.ndim == 2 else ()
    k, own, others = _clock_column(dtypes, lambda k: _in_utc(table.iloc[:, k].array))
    values = table.iloc[:, others] if own else table
    labels = list(values.columns) if table.ndim == 2 else None if table.name is None else [table.name]
    found = Samples(_numbers_of(values, name), labels, times if times and times.in_seconds else own or times)
    found._lengths, found._keys, found._wrap = lengths, keys, wrap
    return found


def _clock_column(
    dtypes: Iterable[tuple[Any, Any]], column: Callable[[int], Any]
) -> tuple[int, Times | None, list[int]]:
    """Among a table's columns: the clock's place and times, and the places of those that are no clock.

    A clock has dates or durations, or is named as time and runs one way. One in seconds comes first.
    A second column of dates stays, to be refused, since either could be the clock.
    """
    clocks = {}
    for k, (label, dtype) in enumerate(named := list(dtypes)):
        timed = dtype.kind in "mM" or (dtype.kind in "iuf" and isinstance(label, str) and names_time(label))
        if timed and len(named) > 1:
            values = np.asarray(column(k))
            # One row runs no way, and then a letter such as T is too little evidence.
            steady = dtype.kind in "mM" or runs_one_way(values) or len(values) < 2 <= len(label)
            if steady and (times := as_times(values, label)):
                clocks[k] = times
    best = max(clocks, key=lambda k: clocks[k].in_seconds, default=0)
    aside = {k for k in clocks if k == best or named[k][1].kind not in "mM"}
    return best, clocks.get(best), [k for k in range(len(named)) if k not in aside]


def _from_polars(table: Any, name: str) -> Samples:
    polars = sys.modules["polars"]
    flat = isinstance(table, polars.Series)
    columns = {series.name: series.to_numpy() for series in ([table] if flat else table)}
    k, times, others = _clock_column(
        ((key, own.dtype) for key, own in columns.items()), list(columns.values()).__getitem__
    )

    def wrap(estimates: Any, form: Form) -> Any:
        names = form.labels and list(map(str, form.labels))
        frame = polars.DataFrame(estimates.reshape(len(estimates), -1), names, orient="row")
        return frame.insert_column(0, table[:, k]) if times else frame if estimates.ndim > 1 else frame[:, 0]

    labels = list(map(list(columns).__getitem__, others))
    numbers = [as_real(columns[label], f"column {label!r} of {name}") for label in labels]
    found = Samples(numbers[0] if flat else np.column_stack(numbers), labels if any(labels) else None, times)
    found._wrap = wrap
    return found


def _from_mne(data: Any, name: str) -> Samples:
    """MNE has channels before time. What it marks as bad was not measured. Estimates are plain arrays."""
    bad, times = np.isin(data.ch_names, data.info["bads"]), data.times

    def turned(**keywords: Any) -> Any:
        return np.where(bad, np.nan, as_real(data.get_data("all", **keywords), name).swapaxes(-1, -2))

    def read(box: Index) -> Any:
        return turned(start=box[0].start, stop=box[0].stop, reject_by_annotation="NaN", verbose=False)[
            :, box[1]
        ]

    on_disk = _is(data, "mne.io", "BaseRaw")
    values = View((len(times), len(bad)), np.float64, None, read, []) if on_disk else turned()
    return Samples(values, list(data.ch_names), Times(Ticks(times[0], 1 / data.info["sfreq"], len(times))))


def _seconds(quantity: Any) -> Any:
    return np.asarray(quantity.rescale("s").magnitude, np.float64)


def _from_neo(signal: Any, name: str) -> Samples:
    period = getattr(signal, "sampling_period", None)

    def wrap(estimates: Any, form: Form) -> Any:
        # quantities would evaluate the unit's text, which may come from a file, so its names are looked up.
        known, units = vars(sys.modules["quantities"].units), set(form.units)
        parts = [known.get(part) for part in "/".join(units).split("/")]
        understood = len(units) == 1 and all(hasattr(part, "dimensionality") for part in parts)
        unit = reduce(truediv, parts) if understood else "dimensionless"
        named = {"array_annotations": form.labels and {"channel_names": list(map(str, form.labels))}}
        if period is None:
            return type(signal)(signal.times, estimates, unit, **named)
        return type(signal)(estimates, unit, t_start=signal.t_start, sampling_period=period, **named)

    start = float(_seconds(signal.t_start))
    times = _seconds(signal.times) if period is None else Ticks(start, float(_seconds(period)), len(signal))
    names = list(map(str, signal.array_annotations.get("channel_names", ())))
    found = Samples(as_real(signal.magnitude, name), names or None, Times(times))
    found._wrap = wrap
    return _in_unit(found, signal.dimensionality.string)


def is_spikes(value: Any) -> bool:
    if _is(value, "pynapple", "Ts", "TsGroup") or _is(value, "neo.core.spiketrainlist", "SpikeTrainList"):
        return True
    return _is(value[0] if isinstance(value, list | tuple) and value else value, "neo", "SpikeTrain")


def _from_spikes(value: Any) -> Samples:
    if not _is(value, "pynapple", "Ts", "TsGroup"):
        trains: list[Any] = [value] if isinstance(value, np.ndarray) else list(value)
        observed = [np.array([[_seconds(train.t_start), _seconds(train.t_stop)]]) for train in trains]
        return spike_samples(Spikes(list(map(_seconds, trains)), observed), None)

    def held(times: Array, counts: Array) -> Any:
        return sys.modules["pynapple"].TsdFrame(times, counts, time_support=value.time_support)

    group = value if _is(value, "pynapple", "TsGroup") else {0: value}
    labels = np.array(list(group.keys())).tolist()
    return spike_samples(Spikes([group[k].t for k in labels], None, value.time_support.values, held), labels)


def spike_samples(spikes: Spikes, labels: list[Any] | None) -> Samples:
    found = Samples(np.empty((0, len(spikes.trains))), labels)
    found._spikes = spikes
    return found


def _numbers_of(table: Any, name: str) -> Any:
    frame = table.to_frame() if table.ndim == 1 else table
    dtypes = list(frame.dtypes)
    for k, dtype in enumerate(dtypes):
        if dtype.kind not in "biuf":
            as_real(frame.iloc[:, k].dropna().to_numpy(), f"column {frame.columns[k]!r} of {name}")
    if len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype) and dtypes[0].kind != "O":
        return table.to_numpy()
    return table.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)


def _read_index(index: Any, name: str) -> tuple[Times | None, list[int] | None, list[Any] | None]:
    """The times, and the trials' lengths and labels. Levels before that of time name a trial."""
    levels = list(range(index.nlevels))
    clock = next((k for k in reversed(levels) if names_time(index.names[k])), levels[-1])
    if len(levels) > 1 and _names_trials(index.names[clock]):
        clock = next((k for k in reversed(levels) if not _names_trials(index.names[k])), clock)
    times = _index_times(index.get_level_values(clock))
    grouping = levels[:clock] or levels[1:]
    if not len(index) or not (grouping or _names_trials(index.name)):
        return times, None, None
    if not grouping:  # the index labels the trials, and has no times
        starts, lengths = runs(index.factorize()[0])
        return (None, lengths, index[starts].tolist()) if len(starts) < len(index) else (times, None, None)
    starts, lengths = runs(np.column_stack([index.codes[k] for k in grouping]))
    labels = [index.get_level_values(k)[starts].tolist() for k in grouping]
    keys = labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))
    if 2 * len(starts) <= len(index):
        return times, lengths, keys
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"the trials of {name} are interleaved; bring each one's rows together, "
            f"as sort_index(level={[*grouping, clock]}) does"
        )
    return times, None, None  # the other levels number the samples too


def _index_times(index: Any, unit: Any = None) -> Times | None:
    if _is(index, "pandas", "RangeIndex") and not index.name:
        return None  # it numbers the rows of any table
    return as_times(np.asarray(_in_utc(index)), index.name, unit) if index.dtype.kind in "iufmM" else None


def _in_utc(values: Any) -> Any:
    return values if getattr(values, "tz", None) is None else values.tz_convert(None)


def _names_trials(name: Any) -> bool:
    words = words_of(name)
    return bool(_TRIAL_WORDS.intersection(words)) and "time" not in words


def _from_pynapple(series: Any, name: str) -> Samples:
    pynapple = sys.modules["pynapple"]

    def wrap(estimates: Any, form: Form) -> Any:
        if estimates.ndim == 1:
            return pynapple.Tsd(series.t, estimates, time_support=series.time_support, load_array=False)
        return pynapple.TsdFrame(
            series.t, estimates, time_support=series.time_support, columns=form.labels, load_array=False
        )

    later = np.searchsorted(series.t, series.time_support.start[1:])
    lengths = [length for length in np.diff([0, *later, len(series.t)]).tolist() if length]
    labels = list(series.columns) if series.ndim == 2 else None
    found = Samples(_sliceable(series.values, name), labels, Times(series.t))
    found._lengths, found._wrap = lengths if len(lengths) > 1 else None, wrap
    return found


def axes_by_name(dimensions: list[Any]) -> str:
    """(t)rials, (s)amples or (c)hannels for each. Other names take what is left, in order."""

    def role(dimension: Any) -> str:
        words = words_of(dimension)
        if _names_trials(dimension):
            return "t"
        if names_time(dimension) or "time" in words:
            return "s"
        return "c" if _CHANNEL_WORDS.intersection(word.removesuffix("s") for word in words) else "?"

    roles = list(map(role, dimensions))
    roles = ["?" if letter in roles[:k] else letter for k, letter in enumerate(roles)]
    usual = ["", "s", "sc", "tsc"][len(roles)]
    left = [letter for letter in usual if letter not in roles]
    named = "".join(left.pop(0) if letter == "?" else letter for letter in roles)
    return named if "s" in named else usual


def _from_xarray(array: Any, name: str) -> Samples:
    if not 1 <= array.ndim <= 3:
        raise ValueError(f"{name} has dimensions {array.dims}, but may have only time, channels and trials")
    dimension = dict(zip(axes_by_name(list(array.dims)), array.dims, strict=True))
    time, channel = dimension["s"], dimension.get("c")
    leading = [dimension[role] for role in "ts" if role in dimension]

    def wrap(estimates: Any, form: Form) -> Any:
        coordinates = array.coords if channel is None else array.isel({channel: 0}, drop=True).coords
        last = ["channel" if form.dimension in (None, *leading) else form.dimension] * (
            estimates.ndim > len(leading)
        )
        found = sys.modules["xarray"].DataArray(estimates, coordinates, [*leading, *last])
        if len(set(form.units)) == 1:
            found.attrs["units"] = form.units[0]
        if form.labels and last:
            found = found.assign_coords({last[0]: np.fromiter(form.labels, object)})
        order = [own for d in array.dims for own in (last if d == channel else [d])]
        return found.transpose(*order, ...)

    ordered = array.variable.transpose(*leading, ...)
    if len(leading) == array.ndim == 2:
        values = ordered.data[:, :, None]
    else:  # asking for the data of a variable in a file would load it
        values = ordered.data if ordered.chunks or getattr(ordered, "_in_memory", True) else ordered
    found = Samples(_sliceable(values, name), flat=channel is None)
    found._wrap, found._dimension = wrap, None if channel is None else str(channel)
    _in_unit(found, array.attrs.get("units"))
    if channel in array.indexes:
        found.channel_names = list(array.indexes[channel])
    if time in array.indexes and array.indexes[time].nlevels > 1:
        found._times, lengths, keys = _read_index(array.indexes[time], name)
        if "t" not in dimension:
            found._lengths, found._keys = lengths, keys
    elif time in array.indexes:
        found._times = _index_times(array.indexes[time], array[time].attrs.get("units"))
    for key, labels in array.coords.items():
        if "t" in dimension and key == dimension["t"]:
            found._keys = labels.values.tolist()
        elif "t" not in dimension and labels.dims == (time,) and _names_trials(key) and not found._lengths:
            starts, found._lengths = runs(labels.values)
            found._keys = labels.values[starts].tolist()
    return found
