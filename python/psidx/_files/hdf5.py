"""Reading HDF5 and zarr, and what NWB keeps in them: time series, Units tables and intervals."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from psidx._data.containers import axes_by_name
from psidx._data.declared import declared_by, is_series, text_of
from psidx._files.stored import Catalogue, Entry, Stored, Units, summary
from psidx.typing import Array

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: str) -> bool:
    """The signature is at the start, or after a user block of 512 bytes times a power of two."""
    with open(path, "rb") as file:
        for offset in [0, *(1 << power for power in range(9, os.path.getsize(path).bit_length()))]:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def open_tree(root: Any) -> tuple[Catalogue, dict[str, Callable[[], Array]]]:
    """The variables, and the tables of intervals."""
    catalogue: Catalogue = {}
    intervals: dict[str, Callable[[], Array]] = {}
    for path, node, group in _walk(root, "", ()):
        if not hasattr(node, "dtype"):
            if "spike_times" in node and "spike_times_index" in node:
                count = node["spike_times_index"].shape[0]
                catalogue[path] = Entry(f"spike times of {count} units", partial(_units, node))
            elif "start_time" in node and "stop_time" in node:
                intervals[path] = partial(_intervals, node)
        elif path.endswith("/spike_times") and "spike_times_index" in group:
            catalogue[path] = Entry(summary(node.shape, node.dtype), partial(_refuse_spikes, path), True)
        elif path.endswith("/data") and is_series(group):
            catalogue[path] = Entry(summary(node.shape, f"{node.dtype} series"), partial(stored, node, group))
        elif node.dtype.kind not in "OSUT" and node.shape:
            auxiliary = "colnames" in group.attrs or is_series(group)
            catalogue[path] = Entry(summary(node.shape, node.dtype), partial(stored, node), auxiliary)
    return catalogue, intervals


def _walk(group: Any, path: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any, Any]]:
    """Each node's path, itself and its group. It follows links, which NWB uses, but not in circles."""
    for name in group if hasattr(group, "id") else sorted(group):  # zarr lists a folder in any order
        node = group.get(name)  # None for a broken link
        if hasattr(node, "dtype"):
            yield f"{path}/{name}", node, group
        elif hasattr(node, "keys") and node not in (*above, group):
            yield f"{path}/{name}", node, group
            yield from _walk(node, f"{path}/{name}", (*above, group))


def linked_files(file: Any) -> Iterator[str]:
    """The files that an HDF5 file takes data from: by links, as virtual datasets or as raw storage."""
    for path, node, group in _walk(file, "", ()):
        yield node.file.filename
        names = [getattr(group.get(path.rpartition("/")[2], getlink=True), "filename", None)]
        if hasattr(node, "dtype"):
            names += [source.file_name for source in node.virtual_sources()] if node.is_virtual else []
            names += [name for name, *_ in node.external or ()]
        for name in filter(None, names):  # HDF5 looks beside the file, and in the working folder
            yield from (name, *(os.path.join(os.path.dirname(n.file.filename), name) for n in (group, node)))


def stored(array: Any, series: Any = None) -> Stored:
    if series is not None and len(array.shape) > 2:
        raise ValueError(f"the series has shape {array.shape}, but must be samples, or samples by channels")
    named = getattr(getattr(array, "metadata", None), "dimension_names", None)
    dimensions = list(map(text_of, named or array.attrs.get("_ARRAY_DIMENSIONS", ())))
    axes = axes_by_name(dimensions) if 0 < len(dimensions) == len(array.shape) <= 3 else None
    return Stored([array], declared=declared_by(array, series), series=series, axes=axes)


def _units(table: Any) -> Stored:
    def ragged(name: str) -> list[Array]:
        values, ends = np.asarray(table[name][:], np.float64), table[f"{name}_index"][:].astype(np.int64)
        if not ends.size or (np.diff(ends, prepend=0) < 0).any() or ends[-1] != len(values):
            raise ValueError(f"its {name}_index does not fit its {len(values)} {name}")
        return np.split(values, ends[:-1])

    spikes = [np.sort(train[np.isfinite(train)]) for train in ragged("spike_times")]
    ids = table["id"][:].tolist() if "id" in table else []
    ids = ids if len(ids) == len(set(ids)) == len(spikes) else list(range(len(spikes)))
    if not (ends := [train[end] for train in spikes if train.size for end in (0, -1)]):
        raise ValueError("it has no spikes")
    observed = ragged("obs_intervals") if "obs_intervals" in table else None
    return Stored([], units=Units(ids, spikes, observed, (min(ends), max(ends), sum(map(len, spikes)))))


def _refuse_spikes(path: str) -> Stored:
    table = path.rpartition("/")[0].lstrip("/")
    raise ValueError(f"it has all the units' spike times end to end; ask for {table!r}, with --dt")


def _intervals(table: Any) -> Array:
    return np.column_stack([table["start_time"][:], table["stop_time"][:]]).astype(np.float64)
