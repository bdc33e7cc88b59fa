"""Each kind of container, taken apart into values, names, times and trials, and put together again.

No library is imported here: one that the user's data came from is in ``sys.modules`` already.
"""

import base64
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from psidx._data.arrays import (
    Index,
    as_real,
    as_rows,
    float_type,
    is_dask,
    mapped,
    require_real,
    runs,
    window,
)
from psidx._data.blocks import Slab
from psidx._data.times import Ticks, Times, as_times, names_time, words_of
from psidx.typing import Array

BIN_THEM = (
    "psidx takes evenly spaced samples, and psidx.read(path, y='units', dt=...) bins an NWB file's spikes"
)

_TRIAL_WORDS = {"trial", "trials", "epoch", "epochs"}
_CHANNEL_WORDS = {"channel", "ch", "unit", "neuron", "cell", "electrode", "feature", "roi", "state"}
_OF_ARRAYS = {"T", "astype", "copy", "max", "mean", "min", "ravel", "reshape", "std", "sum", "tolist", "var"}


@dataclass(frozen=True)
class Form:
    """How estimates of one signal are shaped and labelled."""

    flat: bool = False
    labels: list[Any] | None = None
    dimension: str | None = None  # xarray's name for the axis of channels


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

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self))) if self.ndim == 3 else iter(np.asarray(self))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and key.step in (None, 1):
            begin, end, _ = key.indices(len(self))
            end = max(begin, end)
            times = self._times.part(begin, end) if self._times and self.ndim < 3 else self._times
            return Samples(window(self._values, begin, end), self.channel_names, times, self._flat)
        if self.ndim == 3 and isinstance(key, int | np.integer):
            k = range(len(self))[key]
            trial = self._values[k] if isinstance(self._values, np.ndarray) else Slab(self._values, k)
            return Samples(trial, self.channel_names, self._times, self._flat)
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
        return Samples(value._values, value.channel_names, value._times, value._flat)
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
    _refuse_others(value, name)
    columns = getattr(value, "columns", None)  # as Polars has them
    named = isinstance(columns, list) and all(isinstance(column, str) for column in columns)
    return Samples(_sliceable(value, name), columns if named else None)


def one_sample(value: Any, name: str) -> tuple[Array, list[str]]:
    """As a row, with the names of its channels. A row of a table has them as its index."""
    labels: Any = ()
    _refuse_others(value, name)
    if is_pandas(value):
        labels = value.axes[-1]
        value = _numbers_of(value, name) if value.ndim == 2 else value.to_numpy(na_value=np.nan)
    elif _is(value, "xarray", "DataArray") and value.ndim:
        labels = value.indexes.get(value.dims[-1], ())
    return as_rows(value, name), list(map(str, labels))


def _refuse_others(value: Any, name: str) -> None:
    kind = type(value).__name__
    if _is(value, "pynapple", "Ts", "TsGroup"):
        raise TypeError(f"{name} is a {kind} of spike times; pass its count(dt). {BIN_THEM}")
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
    found = Samples(without_markers(values, declared.markers))
    times = times_of(array.parent, array.shape[0]) if in_series and len(array.shape) < 3 else None
    if times and times.values.shape == array.shape[:1]:
        found._times = times
    found._unscaled = declared.scales
    return found


def _from_pandas(table: Any, name: str) -> Samples:
    pandas = sys.modules["pandas"]

    def wrap(estimates: Any, form: Form) -> Any:
        labels = form.labels
        if estimates.ndim == 1:
            return pandas.Series(estimates, index=table.index, name=labels[0] if labels else None, copy=False)
        columns = None if labels is None else pandas.Index(labels)
        return pandas.DataFrame(estimates, index=table.index, columns=columns, copy=False)

    labels = list(table.columns) if table.ndim == 2 else None if table.name is None else [table.name]
    found = Samples(_numbers_of(table, name), labels)
    found._times, found._lengths, found._keys = _read_index(table.index, name)
    found._wrap = wrap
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
        return Times(Ticks(index.start, index.step, len(index)), "count")
    if index.dtype.kind == "M" and getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    return as_times(np.asarray(index), index.name, unit) if index.dtype.kind in "iufmM" else None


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
        last = [form.dimension or "channel"] * (estimates.ndim > len(leading))
        found = sys.modules["xarray"].DataArray(estimates, coordinates, [*leading, *last])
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


@dataclass(frozen=True)
class Declared:
    """A value in its units is ``stored * gain + offset``, by NWB's attributes or netCDF's."""

    gain: Any = 1.0  # one, or one for each channel
    offset: float = 0.0
    markers: tuple[float, ...] = ()
    unit: str = ""

    @property
    def scales(self) -> bool:
        return bool(np.any(self.gain != 1) or self.offset != 0)


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def declared_by(array: Any, series: Any = None) -> Declared:
    """``series`` is the NWB group whose data the array is, if any."""
    attributes = array.attrs

    def numbers(*names: str) -> list[float]:
        found = (np.ravel(attributes[name]) for name in names if name in attributes)
        return [value for values in found if values.dtype.kind in "iuf" for value in values.tolist()]

    gain: Any = (numbers("conversion", "scale_factor") or [1.0])[0]
    if series is not None and "channel_conversion" in series:
        gain = gain * np.asarray(series["channel_conversion"][:], dtype=np.float64)
    offset = numbers("add_offset", *["offset"] * (series is not None)) or [0.0]

    markers = numbers("_FillValue", "missing_value")
    if isinstance(packed := attributes.get("_FillValue"), str) and len(packed) == 12:  # xarray's, in zarr
        markers += np.frombuffer(base64.b64decode(packed), "<f8").tolist()
    # What was never written holds the fill value. That of zeros() and ones() is also an ordinary value.
    fill = getattr(array, "fillvalue", getattr(array, "fill_value", None))
    if isinstance(fill, int | float | np.integer | np.floating) and fill not in (0, 1):
        markers.append(np.asarray(fill).item())
    unit = text_of(attributes.get("unit", attributes.get("units", "")))
    return Declared(gain, offset[0], tuple(marker for marker in markers if not np.isnan(marker)), unit)


def is_series(group: Any) -> bool:
    """Whether a group is an NWB time series."""
    data = group.get("data")
    if not getattr(data, "shape", None):
        return False
    return "neurodata_type" in group.attrs or "conversion" in data.attrs or "offset" in data.attrs


def times_of(series: Any, samples: int) -> Times | None:
    """Timestamps are given whole, however many there are."""
    if (stamps := series.get("timestamps")) is not None:
        return as_times(stamps, unit="s")
    if "starting_time" in series and (rate := series["starting_time"].attrs.get("rate")):
        return Times(Ticks(float(np.ravel(series["starting_time"][...])[0]), 1 / float(rate), samples))
    return None


def without_markers(array: Any, markers: Sequence[float]) -> Any:
    """With NaN in place of each marker, as the array's dtype would hold it."""
    if not len(markers):
        return array
    with np.errstate(over="ignore"):
        codes = np.array(markers, array.dtype if array.dtype.kind == "f" else None)
    dtype = float_type(array.dtype)
    return mapped(array, lambda block, _: np.where(np.isin(block, codes), np.nan, block).astype(dtype), dtype)


def in_units(array: Any, declared: Declared) -> Any:
    """The array's last axis is its channels, if it has several."""
    if not declared.scales:
        return array
    channels = array.shape[-1] if len(array.shape) > 1 else 1
    if np.size(declared.gain) not in (1, channels):
        raise ValueError(f"it has {channels} channels, but a channel_conversion for {np.size(declared.gain)}")
    gain, dtype = np.broadcast_to(declared.gain, array.shape), float_type(array.dtype)

    def scale(block: Any, box: Index) -> Any:
        return (block * gain[box] + declared.offset).astype(dtype, copy=False)

    return mapped(array, scale, dtype)
