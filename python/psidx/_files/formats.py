"""Opening a data file by its content: NumPy's, HDF5 and zarr with what NWB keeps in them, and MATLAB's.

Nothing is unpickled. A MATLAB cell array, or a field of a struct array, is trials, in linear order.
"""

import os
import stat
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from psidx._base import imported
from psidx._data.arrays import require_real, transposed
from psidx._data.containers import Declared, axes_by_name, declared_by, is_series, text_of
from psidx._files.tables import Table, TableOptions
from psidx.typing import Array

PathName = str | os.PathLike[str]

MODEL = b"\x89PSIDX"
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".nwb", ".psidx")
_ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")
_FOREIGN = {
    MODEL: "it is a model, not a recording",
    b"\x1f\x8b": "it is compressed with gzip; unpack it",
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook; save it as CSV",
    b"PAR1": "it is a Parquet file; save it as CSV or .npz",
    b"\x80": "it is a pickle, which is never loaded since it can run code; save plain arrays as .npz",
}
SOLE = "(array)"  # the name of a .npy file's array
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_NESTED = "it holds text, objects, or cells within cells; each trial must be a numeric matrix"


@dataclass(frozen=True)
class Units:
    """An NWB Units table."""

    ids: list[int]
    spikes: list[Array]  # each unit's, in order
    observed: list[Array] | None  # each unit's intervals, (n, 2), if the file has them
    pooled: tuple[float, float, int]  # the whole table's first spike, its last, and their number


@dataclass(frozen=True)
class Variable:
    """One that has not been read. It loads as its writer saw it: an array, one for each trial, or spikes."""

    summary: str
    load: Callable[[], list[Any] | Units]
    auxiliary: bool = False  # it describes other variables, as timestamps do
    matlab: bool = False  # vectors have two axes, and three axes have no customary order
    node: Any = None  # the HDF5 or zarr array, whose attributes may give its units and axes
    series: Any = None  # the NWB group whose data it is

    def declared(self) -> Declared:
        return Declared() if self.node is None else declared_by(self.node, self.series)

    def axes(self) -> str | None:
        """As the names of its dimensions tell."""
        if self.node is None:
            return None
        named = getattr(getattr(self.node, "metadata", None), "dimension_names", None)
        dimensions = list(map(text_of, named or self.node.attrs.get("_ARRAY_DIMENSIONS", ())))
        return axes_by_name(dimensions) if 0 < len(dimensions) == len(self.node.shape) <= 3 else None


Catalogue = dict[str, Variable]


def summary(shape: tuple[int, ...], kind: object) -> str:
    return f"{' x '.join(map(str, shape)) or 'scalar'}, {kind}"


def _require_numbers(arrays: list[Any], name: str) -> None:
    if not arrays:
        raise ValueError(f"{name} has no trials")
    for k, array in enumerate(arrays):
        part = f"trial {k} of {name}" if len(arrays) > 1 else name
        require_real(array.dtype, part)
        if array.shape is None or 0 in array.shape:
            raise ValueError(f"{part} is empty")
        if not array.shape:
            raise ValueError(f"{part} is a single number, not an array")


@contextmanager
def reading(what: str) -> Iterator[None]:
    """The libraries raise errors of many kinds on a damaged file, and few of them name it."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {what}: {str(error) or type(error).__name__}") from error


def import_h5py() -> ModuleType:
    return imported("h5py", "HDF5, NWB and MATLAB v7.3 files")


@dataclass(frozen=True)
class Arrays:
    """A file of named arrays."""

    path: str
    catalogue: Catalogue
    intervals: dict[str, Callable[[], Array]] = field(default_factory=dict)  # each (start, stop) in seconds

    @property
    def names(self) -> list[str]:
        return list(self.catalogue)

    def called(self, name: str) -> str:
        return self.path if name == SOLE else f"{name!r} in {self.path}"

    def load(self, name: str) -> list[Any] | Units:
        with reading(self.called(name)):
            found = self.catalogue[name].load()
        if isinstance(found, list):
            _require_numbers(found, self.called(name))
        return found

    def describe(self) -> list[tuple[str, str]]:
        tables = [(name, f"{len(load())} intervals") for name, load in self.intervals.items()]
        return [(name, entry.summary) for name, entry in self.catalogue.items()] + tables


def first_bytes(path: str) -> bytes:
    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder, not a regular file or a zarr store")
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"{path} is not a regular file; data are read more than once, so a pipe will not do")
    with open(path, "rb") as file:
        return file.read(16)


def is_zarr(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in _ZARR_FILES)


def open_data(path: str, options: TableOptions, stack: ExitStack) -> Arrays | Table:
    """The file stays open as long as ``stack``."""
    if is_zarr(path):
        with reading(path):
            return _open_zarr(path)
    start, suffix = first_bytes(path), os.path.splitext(path)[1].lower()
    with reading(path):
        if not start:
            raise ValueError("it is empty")
        if start.startswith(b"\x93NUMPY"):
            return Arrays(path, open_npy(path))
        if start.startswith(b"PK\x03\x04"):
            return Arrays(path, open_npz(path))
        if is_hdf5(path):
            file = stack.enter_context(import_h5py().File(path, "r"))
            if not (start.startswith(b"MATLAB") or any(_from_matlab(file.get(name)) for name in file)):
                return Arrays(path, *open_tree(file))
            return Arrays(path, open_v73(file))
        if start.startswith(b"MATLAB 5.0") or suffix == ".mat":
            return Arrays(path, open_v5(path))
        for magic, reason in _FOREIGN.items():
            if start.startswith(magic):
                raise ValueError(reason)
        if suffix in _BINARY_SUFFIXES:
            raise ValueError(f"it does not start as a {suffix} file does; is it damaged?")
        return Table(path, options)


def _open_zarr(path: str) -> Arrays:
    root = imported("zarr", "zarr folders").open(os.path.abspath(path), mode="r")
    if not hasattr(root, "dtype"):
        return Arrays(path, *open_tree(root))
    return Arrays(path, {SOLE: _variable(root)})


def _from_matlab(node: object) -> bool:
    return "MATLAB_class" in getattr(node, "attrs", ())


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _refuse_objects(dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded since they can run code; "
            "save plain arrays, with trials end to end and their lengths in trial_lengths"
        )


def open_npy(path: str) -> Catalogue:
    with open(path, "rb") as file:
        shape, dtype = _header(file)
    _refuse_objects(dtype)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return {SOLE: Variable(summary(shape, dtype), lambda: [array])}


def open_npz(path: str) -> Catalogue:
    def load(member: str, dtype: np.dtype[Any]) -> list[Any]:
        _refuse_objects(dtype)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return [npy.read_array(file, allow_pickle=False)]

    catalogue = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _header(file)
                catalogue[member[:-4]] = Variable(summary(shape, dtype), partial(load, member, dtype))
    if not catalogue:
        raise ValueError("it is a zip archive without NumPy arrays; unpack it, or save a workbook as CSV")
    return catalogue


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
                catalogue[path] = Variable(f"spike times of {count} units", partial(_units, node))
            elif "start_time" in node and "stop_time" in node:
                intervals[path] = partial(_intervals, node)
        elif path.endswith("/spike_times") and "spike_times_index" in group:
            catalogue[path] = Variable(summary(node.shape, node.dtype), partial(_refuse_spikes, path), True)
        elif path.endswith("/data") and is_series(group):
            catalogue[path] = _variable(node, group)
        elif node.dtype.kind not in "OSUT" and node.shape:
            catalogue[path] = _variable(node, auxiliary="colnames" in group.attrs or is_series(group))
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


def _variable(node: Any, series: Any = None, auxiliary: bool = False) -> Variable:
    def load() -> list[Any]:
        if series is not None and len(node.shape) > 2:
            raise ValueError(
                f"the series has shape {node.shape}, but must be samples, or samples by channels"
            )
        return [node]

    kind = node.dtype if series is None else f"{node.dtype} series"
    return Variable(summary(node.shape, kind), load, auxiliary, node=node, series=series)


def _units(table: Any) -> Units:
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
    return Units(ids, spikes, observed, (min(ends), max(ends), sum(map(len, spikes))))


def _refuse_spikes(path: str) -> Units:
    table = path.rpartition("/")[0].lstrip("/")
    raise ValueError(f"it has all the units' spike times end to end; ask for {table!r}, with --dt")


def _intervals(table: Any) -> Array:
    return np.column_stack([table["start_time"][:], table["stop_time"][:]]).astype(np.float64)


def open_v5(path: str) -> Catalogue:
    from scipy.io import loadmat  # SciPy takes longer to import than most commands to run

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about variables that may never be asked for
        variables = loadmat(file)
    return dict(item for name in variables if name[:2] != "__" for item in _entries_v5(name, variables[name]))


def _entries_v5(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            yield from _entries_v5(
                f"{name}.{field}", value[field].item() if value.size == 1 else value[field]
            )
    elif hasattr(value, "dtype"):
        kind = {"O": "cell", "U": "char", "V": "object"}.get(value.dtype.kind, value.dtype)
        yield name, Variable(summary(value.shape, kind), partial(_stored_v5, value), matlab=True)


def _stored_v5(value: Any) -> list[Any]:
    cells = value.ravel(order="F") if value.dtype == object else [value]
    if any(cell is None or cell.dtype.hasobject for cell in cells):
        raise ValueError(_NESTED)
    return [cell.toarray() if hasattr(cell, "toarray") else cell for cell in cells]


def open_v73(file: Any) -> Catalogue:
    """From an open HDF5 file, where every array's axes are reversed."""
    catalogue = {}

    def visit(path: str, node: Any) -> None:
        kind = _class_of(node)
        if path.startswith("#") or kind == "struct" or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            described = summary((int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), "sparse")
        elif hasattr(node, "shape"):
            described = summary((0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1], kind)
        else:
            return
        catalogue[path.replace("/", ".")] = Variable(described, partial(_stored_v73, node), matlab=True)

    file.visititems(visit)
    return catalogue


def _class_of(node: Any) -> str:
    # A struct array's fields are references without a class.
    unmarked = "struct" if not hasattr(node, "dtype") else "cell" if node.dtype == object else "double"
    kind = node.attrs.get("MATLAB_class", unmarked)
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _stored_v73(node: Any) -> list[Any]:
    if _class_of(node) == "cell" and not node.attrs.get("MATLAB_empty"):
        return [_matrix_v73(node.file[cell]) for cell in node[()].ravel()]
    return [_matrix_v73(node)]


def _matrix_v73(node: Any) -> Any:
    kind = _class_of(node)
    if node.attrs.get("MATLAB_empty"):  # the dataset holds the dimensions
        return np.empty((0, 0))
    if kind in ("cell", "struct"):
        raise ValueError(_NESTED)
    if kind not in _NUMERIC:  # text and objects are stored as integers
        raise ValueError(f"it is a MATLAB {kind}; save it as a numeric matrix")
    if "MATLAB_sparse" not in node.attrs:
        return transposed(node, range(len(node.shape))[::-1])
    shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if "data" not in node:
        return np.zeros(shape)
    from scipy.sparse import csc_matrix

    matrix = csc_matrix((node["data"][()], node["ir"][()], node["jc"][()]), shape=shape)
    matrix.check_format(full_check=True)
    return matrix.toarray()
