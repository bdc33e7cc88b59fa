"""What an HDF5 or zarr array declares of itself: its units, its markers of missing values and its times."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psidx._data.blocks import Index
from psidx._data.times import Ticks, Times, as_times
from psidx._data.views import float_type, mapped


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
