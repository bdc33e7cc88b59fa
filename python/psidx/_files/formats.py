"""Opening a data file by its content. Nothing in a file is unpickled."""

import os
import stat
import zipfile
from contextlib import ExitStack
from functools import partial
from types import ModuleType
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from psidx._base import imported
from psidx._files.catalogue import SOLE, Arrays, Catalogue, Variable, reading, summary
from psidx._files.cells import TableOptions
from psidx._files.matlab import open_v5, open_v73
from psidx._files.tables import Table
from psidx._files.trees import ZarrGroup, as_variable, open_tree

PathName = str | os.PathLike[str]

MODEL = b"\x89PSIDX"
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".nwb", ".psidx")
_ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")
_FOREIGN = {
    MODEL: "it is a model, not a recording",
    b"CDF\x01": "it is in netCDF's classic format; convert it, as nccopy -k nc4 does",
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook; save it as CSV",
    **dict.fromkeys([b"BZh9", b"\xfd7zXZ"], "it is compressed, and not by gzip; unpack it"),
    b"ARROW1": "it is a Feather file; save it as CSV or .npz",
    b"PAR1": "it is a Parquet file; save it as CSV or .npz",
    b"\x80": "it is a pickle, which is never loaded since it can run code; save plain arrays as .npz",
}
_PICKLED = (
    "it holds pickled Python objects, which are never loaded since they can run code; "
    "save plain arrays, with trials end to end and their lengths in trial_lengths"
)
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def import_h5py() -> ModuleType:
    return imported("h5py", "HDF5, NWB and MATLAB v7.3 files")


def first_bytes(path: str) -> bytes:
    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder, not a regular file or a zarr store")
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"{path} is not a regular file; data are read more than once, so a pipe will not do")
    with open(path, "rb") as file:
        return file.read(16)


def is_zarr(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in _ZARR_FILES)


def open_data(path: str, options: TableOptions, stack: ExitStack, axes: str | None = None) -> Arrays | Table:
    """The file stays open as long as ``stack``. ``axes`` are those of a table."""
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
            return Arrays(path, open_npz(stack.enter_context(zipfile.ZipFile(path))))
        if is_hdf5(path):
            file = stack.enter_context(import_h5py().File(path, "r"))
            marked = ("MATLAB_class" in getattr(file.get(name), "attrs", ()) for name in file)
            if start.startswith(b"MATLAB") or any(marked):
                return Arrays(path, open_v73(file))
            return open_tree(path, file)
        if start.startswith(b"MATLAB 5.0") or suffix == ".mat":
            return Arrays(path, open_v5(path))
        for magic, reason in _FOREIGN.items():
            if start.startswith(magic):
                raise ValueError(reason)
        if suffix in _BINARY_SUFFIXES:
            raise ValueError(f"it does not start as a {suffix} file does; is it damaged?")
        return Table(path, options, packed=start.startswith(b"\x1f\x8b"), axes=axes)


def _open_zarr(path: str) -> Arrays:
    root = imported("zarr", "zarr folders").open(os.path.abspath(path), mode="r")
    if hasattr(root, "dtype"):
        return Arrays(path, {SOLE: as_variable(root)})
    return open_tree(path, ZarrGroup(os.path.abspath(path), os.path.abspath(path), root.attrs))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def open_npy(path: str) -> Catalogue:
    with open(path, "rb") as file:
        shape, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError(_PICKLED)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return {SOLE: Variable(summary(shape, dtype), lambda: [array])}


def open_npz(archive: zipfile.ZipFile) -> Catalogue:
    def load(member: str) -> list[Any]:
        with archive.open(member) as file:
            return [npy.read_array(file, allow_pickle=False)]

    catalogue = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                shape, dtype = _header(file)
            fault = _PICKLED if dtype.hasobject else ""
            catalogue[member[:-4]] = Variable(summary(shape, dtype), partial(load, member), fault=fault)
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
