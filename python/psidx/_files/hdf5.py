"""Reading HDF5, and NWB's time series."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from psidx._files.lazy import Scaled
from psidx._files.stored import Catalogue, Entry, Stored, summary


class Ticks:
    """The times of regular samples."""

    def __init__(self, start: float, rate: float, count: int) -> None:
        self._start, self._rate, self.shape = start, rate, (count,)

    def __getitem__(self, rows: slice) -> Any:
        return self._start + np.arange(*rows.indices(self.shape[0])) / self._rate


def open_hdf5(file: Any) -> Catalogue:
    return dict(_walk(file, "", ()))


def _walk(group: Any, path: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Entry]]:
    """Follows links, which NWB uses to share data, but not in circles."""
    for name in group:
        node = group.get(name)  # None for a broken link
        if hasattr(node, "dtype"):
            if name == "data" and _is_series(group):
                yield (
                    f"{path}/data",
                    Entry(summary(node.shape, f"{node.dtype} series"), partial(_series, group)),
                )
            elif node.dtype.kind not in "OS" and node.shape:
                yield f"{path}/{name}", Entry(summary(node.shape, node.dtype), partial(Stored, [node]))
        elif hasattr(node, "keys") and node not in (*above, group):
            yield from _walk(node, f"{path}/{name}", (*above, group))


def _is_series(group: Any) -> bool:
    data = group.get("data")
    if not getattr(data, "shape", None):
        return False
    return "neurodata_type" in group.attrs or "conversion" in data.attrs or "offset" in data.attrs


def _series(group: Any) -> Stored:
    data = group["data"]
    if len(data.shape) > 2:
        raise ValueError(f"the series has shape {data.shape}, but must be samples, or samples by channels")
    gain: Any = float(np.asarray(data.attrs.get("conversion", 1)).item())
    offset = float(np.asarray(data.attrs.get("offset", 0)).item())
    if "channel_conversion" in group:
        gain = gain * np.asarray(group["channel_conversion"], dtype=np.float64)
    times = group.get("timestamps")
    if times is None and "starting_time" in group and (rate := group["starting_time"].attrs.get("rate")):
        times = Ticks(float(group["starting_time"][()]), float(rate), data.shape[0])
    if times is not None and times.shape != data.shape[:1]:
        raise ValueError(f"the series has {data.shape[0]} rows, but timestamps of shape {times.shape}")
    as_stored = data.dtype.kind not in "biuf" or (np.all(gain == 1) and offset == 0)
    return Stored([data if as_stored else Scaled(data, np.asarray(gain), offset)], times=times)
