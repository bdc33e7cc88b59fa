"""What the attributes of a stored array declare, by NWB's rules and netCDF's: units, gaps and times."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psidx._data.arrays import Index, float_type, mapped
from psidx._data.times import Ticks, Times


@dataclass(frozen=True)
class Declared:
    """A value in its units is ``stored * gain + offset``, by NWB's attributes or netCDF's."""

    gain: Any = 1.0  # one, or one for each channel
    offset: float = 0.0
    markers: tuple[float, ...] = ()
    unit: str = ""
    valid: tuple[float, float] = (-np.inf, np.inf)  # of the stored values
    unsigned: bool = False  # though stored as signed

    @property
    def scales(self) -> bool:
        return bool(np.any(self.gain != 1) or self.offset != 0)


def text_of(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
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
    # What was never written holds the fill value. That of zeros() and ones() is also an ordinary value, and
    # so is netCDF's default for bytes.
    fill = getattr(array, "fillvalue", getattr(array, "fill_value", None))
    ordinary = array.dtype.itemsize == 1 and "DIMENSION_LIST" in attributes
    if isinstance(fill, int | float | np.integer | np.floating) and fill not in (0, 1) and not ordinary:
        markers.append(np.asarray(fill).item())
    valid = numbers("valid_range") or [
        *(numbers("valid_min") or [-np.inf]),
        *(numbers("valid_max") or [np.inf]),
    ]
    unsigned = array.dtype.kind == "i" and text_of(attributes.get("_Unsigned", "")).lower() == "true"
    if unsigned:
        valid = [bound % 256**array.dtype.itemsize if np.isfinite(bound) else bound for bound in valid]
    unit = text_of(attributes.get("unit", attributes.get("units", "")))
    marked = tuple(marker for marker in markers if not np.isnan(marker))
    return Declared(gain, offset[0], marked, unit, (valid[0], valid[-1]), unsigned)


def is_series(group: Any) -> bool:
    """Whether a group is an NWB time series."""
    data = group.get("data")
    if not getattr(data, "shape", None):
        return False
    return "neurodata_type" in group.attrs or "conversion" in data.attrs or "offset" in data.attrs


def times_of(series: Any, samples: int) -> Times | None:
    """Timestamps are given whole, however many there are."""
    continuity = text_of(series["data"].attrs.get("continuity", "continuous"))
    if (stamps := series.get("timestamps")) is not None:
        return Times(
            mapped(stamps, lambda block, _: block.astype(np.float64), np.float64), "seconds", continuity
        )
    if "starting_time" in series and (rate := series["starting_time"].attrs.get("rate")):
        start = float(np.ravel(series["starting_time"][...])[0])
        return Times(Ticks(start, 1 / float(rate), samples), "seconds", continuity)
    return None


def without_markers(array: Any, declared: Declared, others: Sequence[float] = ()) -> Any:
    """With NaN in place of what is not valid, and of each marker as the array's dtype would hold it."""
    markers, (low, high) = [*declared.markers, *others], declared.valid
    if not (markers or declared.unsigned or np.isfinite(declared.valid).any()):
        return array
    with np.errstate(over="ignore"):
        codes = np.array(markers, array.dtype if array.dtype.kind == "f" else None)

    def clean(block: Any, _: Index) -> Any:
        values = block.astype(f"u{block.itemsize}") if declared.unsigned else block
        lost = np.isin(block, codes) | np.isin(values, codes) | (values < low) | (values > high)
        return np.where(lost, np.nan, values).astype(float_type(array.dtype))

    return mapped(array, clean, float_type(array.dtype))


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
