"""Opening a data file of any kind, by its content."""

import os
import stat
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

from psidx._files import hdf5, numpy_files
from psidx._files.stored import (
    Catalogue,
    Entry,
    Stored,
    import_h5py,
    import_zarr,
    reading,
    require_numbers,
    summary,
)
from psidx._files.table import Table, TableOptions
from psidx.typing import Array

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
        return self.path if name == numpy_files.SOLE else f"{name!r} in {self.path}"

    def load(self, name: str) -> Stored:
        with reading(self.called(name)):
            stored = self.catalogue[name].load()
        require_numbers(stored, self.called(name))
        return stored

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
            return Arrays(path, numpy_files.open_npy(path))
        if start.startswith(b"PK\x03\x04"):
            return Arrays(path, numpy_files.open_npz(path))
        if hdf5.is_hdf5(path):
            file = stack.enter_context(import_h5py().File(path, "r"))
            if not (start.startswith(b"MATLAB") or any(_from_matlab(file.get(name)) for name in file)):
                return Arrays(path, *hdf5.open_tree(file))
            from psidx._files import matlab  # SciPy takes longer to import than most commands to run

            return Arrays(path, matlab.open_v73(file))
        if start.startswith(b"MATLAB 5.0") or suffix == ".mat":
            from psidx._files import matlab

            return Arrays(path, matlab.open_v5(path))
        for magic, reason in _FOREIGN.items():
            if start.startswith(magic):
                raise ValueError(reason)
        if suffix in _BINARY_SUFFIXES:
            raise ValueError(f"it does not start as a {suffix} file does; is it damaged?")
        return Table(path, options)


def _open_zarr(path: str) -> Arrays:
    root = import_zarr().open(os.path.abspath(path), mode="r")
    if not hasattr(root, "dtype"):
        return Arrays(path, *hdf5.open_tree(root))
    return Arrays(path, {numpy_files.SOLE: Entry(summary(root.shape, root.dtype), lambda: hdf5.stored(root))})


def _from_matlab(node: object) -> bool:
    return "MATLAB_class" in getattr(node, "attrs", ())
