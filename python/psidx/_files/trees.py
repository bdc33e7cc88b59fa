"""HDF5 files and zarr stores, with what NWB and netCDF keep in them."""

import operator
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from psidx._data.declared import is_series, text_of
from psidx._data.spikes import Spikes
from psidx._files.catalogue import Arrays, Catalogue, Variable, summary
from psidx._files.names import listing
from psidx.typing import Array

_COMPARISONS: dict[str, Any] = {"=": operator.eq, "==": operator.eq, "!=": operator.ne}
_COMPARISONS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class ZarrGroup:
    """A folder of a store, with NWB's links. zarr's own listing fails if it cannot open one array of text."""

    root: str
    folder: str
    attrs: Any = field(compare=False)

    def keys(self) -> list[str]:
        links = (link["name"] for link in self.attrs.get("zarr_link", ()))
        return sorted({*links, *(entry.name for entry in os.scandir(self.folder) if entry.is_dir())})

    def get(self, name: str) -> Any:
        root, folder = self.root, os.path.join(self.folder, name)
        for link in self.attrs.get("zarr_link", ()):
            if link["name"] == name:
                root = os.path.normpath(os.path.join(root, link["source"]))
                folder = os.path.join(root, link["path"].lstrip("/"))
        with suppress(ValueError, TypeError, KeyError, OSError):
            if os.path.isdir(folder):
                node = sys.modules["zarr"].open(folder, mode="r")
                return (
                    node if hasattr(node, "dtype") else ZarrGroup(root, os.path.realpath(folder), node.attrs)
                )
        return None

    __getitem__ = get

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None


def open_tree(file: str, root: Any) -> Arrays:
    catalogue: Catalogue = {}
    intervals = {}
    for path, node, group in _walk(root, "", ()):
        if not hasattr(node, "dtype"):
            if "spike_times" in node and "spike_times_index" in node:
                count = node["spike_times_index"].shape[0]
                catalogue[path] = Variable(f"spike times of {count} units", partial(_units, node), table=node)
            elif "start_time" in node and "stop_time" in node:
                intervals[path] = node
        elif path.endswith("/spike_times") and "spike_times_index" in group:
            table = path.rpartition("/")[0].lstrip("/")
            fault = f"it has all the units' spike times end to end; ask for {table!r}, with --dt"
            catalogue[path] = as_variable(node, auxiliary=True, fault=fault)
        elif path.endswith("/data") and is_series(group):
            fault = f"the series has shape {node.shape}, but must be samples, or samples by channels"
            catalogue[path] = as_variable(node, group, fault=fault if len(node.shape) > 2 else "")
        elif "not a netCDF variable" in text_of(node.attrs.get("NAME")):
            continue  # a dimension without coordinates
        elif node.dtype.kind not in "OSUT" and node.shape is not None:
            auxiliary = not node.shape or "colnames" in group.attrs or is_series(group)
            catalogue[path] = as_variable(node, auxiliary=auxiliary)
    found = Arrays(file, catalogue)
    found.intervals, found.origin = intervals, partial(_origin, root)
    return found


def _origin(root: Any) -> float | None:
    for name in "timestamps_reference_time", "session_start_time":
        if name in root:
            date = text_of(np.ravel(root[name][...])[0])
            return datetime.fromisoformat(date.replace("Z", "+00:00")).timestamp()
    return None


def _walk(group: Any, path: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any, Any]]:
    """Each node's path, itself and its group. It follows links, which NWB uses, but not in circles."""
    for name in list(group.keys()):
        node = group.get(name)  # None for a broken link
        if hasattr(node, "shape"):  # a named datatype has a dtype too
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


def as_variable(node: Any, series: Any = None, **fields: Any) -> Variable:
    kind = node.dtype if series is None else f"{node.dtype} series"
    return Variable(summary(node.shape, kind), lambda: [node], node=node, series=series, **fields)


def _units(table: Any) -> Spikes:
    def ragged(name: str) -> list[Array]:
        values, ends = np.asarray(table[name][:], np.float64), table[f"{name}_index"][:].astype(np.int64)
        if not ends.size or (np.diff(ends, prepend=0) < 0).any() or ends[-1] != len(values):
            raise ValueError(f"its {name}_index does not fit its {len(values)} {name}")
        return np.split(values, ends[:-1])

    return Spikes(ragged("spike_times"), ragged("obs_intervals") if "obs_intervals" in table else None)


def ids_of(table: Any, rows: int) -> list[int]:
    ids = table["id"][:].tolist() if table is not None and "id" in table else []
    return ids if len(ids) == len(set(ids)) == rows else list(range(rows))


def rows_where(table: Any, conditions: str, rows: int) -> list[int]:
    """Those of an NWB table that meet all the conditions, such as ``quality=good,snr>2``."""
    met = np.ones(rows, bool)
    keys = [] if table is None else list(table.keys())
    plain = (key for key in keys if f"{key}_index" not in keys)  # the others have a list in each row
    columns = [key for key in plain if getattr(table.get(key), "shape", None) == (rows,)]
    for condition in conditions.split(","):
        name, *rest = map(str.strip, re.split(r"([=!<>]=|[=<>])", condition, maxsplit=1))
        if name not in columns or not rest:
            raise ValueError(
                f"{condition!r} compares none of its columns with a value; they are: {listing(columns)}"
            )
        values, wanted = table[name][:], rest[1].strip("'\"")
        if values.dtype.kind in "biuf":
            met &= _COMPARISONS[rest[0]](values, float({"true": 1, "false": 0}.get(wanted.lower(), wanted)))
        else:
            met &= _COMPARISONS[rest[0]](np.array([text_of(value).strip() for value in values]), wanted)
        if not met.any():
            raise ValueError(
                f"no row has {conditions}; {name} has: {listing([*map(text_of, np.unique(values))], 12)}"
            )
    return np.flatnonzero(met).tolist()
