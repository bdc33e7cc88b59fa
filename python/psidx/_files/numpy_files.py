"""Reading .npy and .npz. Nothing is unpickled."""

import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from psidx._files.stored import Catalogue, Entry, Stored, summary

SOLE = "(array)"  # the name of a .npy file's array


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
    return {SOLE: Entry(summary(shape, dtype), lambda: Stored([array]))}


def open_npz(path: str) -> Catalogue:
    def load(member: str, dtype: np.dtype[Any]) -> Stored:
        _refuse_objects(dtype)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return Stored([npy.read_array(file, allow_pickle=False)])

    catalogue = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _header(file)
                catalogue[member[:-4]] = Entry(summary(shape, dtype), partial(load, member, dtype))
    if not catalogue:
        raise ValueError("it is a zip archive without NumPy arrays; unpack it, or save a workbook as CSV")
    return catalogue
