"""Opening a data file of any kind, by its content."""

import os
import stat
from contextlib import ExitStack
from dataclasses import dataclass

from psidx._files import hdf5, numpy_files
from psidx._files.stored import Catalogue, Stored, import_h5py, reading, require_numbers
from psidx._files.table import Table, TableOptions

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".nwb", ".psidx")
_FOREIGN = {
    b"\x89PSIDX": "it is a model, not a recording",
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

    @property
    def names(self) -> list[str]:
        return list(self.catalogue)

    def load(self, name: str) -> Stored:
        what = self.path if name == numpy_files.SOLE else f"{name!r} in {self.path}"
        with reading(what):
            stored = self.catalogue[name].load()
        require_numbers(stored, what)
        return stored

    def describe(self) -> list[tuple[str, str]]:
        return [(name, entry.summary) for name, entry in self.catalogue.items()]


def first_bytes(path: str) -> bytes:
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"{path} is not a regular file; data are read more than once, so a pipe will not do")
    with open(path, "rb") as file:
        return file.read(4096 + len(_HDF5))


def is_model(path: str) -> bool:
    return first_bytes(path).startswith(b"\x89PSIDX") or path.lower().endswith(".psidx")


def open_data(path: str, options: TableOptions, stack: ExitStack) -> Arrays | Table:
    """The file stays open as long as ``stack``."""
    start, suffix = first_bytes(path), os.path.splitext(path)[1].lower()
    with reading(path):
        if not start:
            raise ValueError("it is empty")
        if start.startswith(b"\x93NUMPY"):
            return Arrays(path, numpy_files.open_npy(path))
        if start.startswith(b"PK\x03\x04"):
            return Arrays(path, numpy_files.open_npz(path))
        if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
            file = stack.enter_context(import_h5py().File(path, "r"))
            if not (start.startswith(b"MATLAB") or any(_from_matlab(file.get(name)) for name in file)):
                return Arrays(path, hdf5.open_hdf5(file))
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


def _from_matlab(node: object) -> bool:
    return "MATLAB_class" in getattr(node, "attrs", ())
