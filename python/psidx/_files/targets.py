"""What may be written where. Python and the shell both ask here."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from psidx._errors import warn
from psidx._files.hdf5 import is_hdf5, linked_files
from psidx._files.opening import MODEL, first_bytes
from psidx._files.stored import import_h5py

_OTHER_FORMATS = {
    ".mat",
    ".npy",
    ".npz",
    ".h5",
    ".hdf5",
    ".nwb",
    ".zarr",
    ".csv",
    ".tsv",
    ".json",
    ".pkl",
    ".pickle",
}


def check_output(path: str, inputs: Iterable[str]) -> None:
    target = Path(os.path.realpath(path))
    for other in inputs:
        for used in _with_links(other) if target.is_file() else [other]:
            same = target.exists() and os.path.exists(used) and target.samefile(used)
            if same or target.is_relative_to(os.path.realpath(used)):  # a zarr store is a folder
                how = f"which {other} links to" if used != other else "which is in use here"
                raise ValueError(f"writing {path} would overwrite {used}, {how}; choose another")
    if path.endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
        raise ValueError(f"cannot write {path}: it is a folder, a device or a pipe; give a file's name")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {target.parent}")
    _require_permission(path)


def _with_links(path: str) -> Iterator[str]:
    yield path
    with suppress(OSError, ImportError, KeyError, RuntimeError):  # reading the file will tell of these
        if os.path.isfile(path) and is_hdf5(path):
            with import_h5py().File(path, "r") as file:
                yield from set(linked_files(file))


def _require_permission(path: str) -> None:
    """A rename would replace even a read-only file."""
    target = Path(os.path.realpath(path))
    if any(place.exists() and not os.access(place, os.W_OK) for place in (target, target.parent)):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)


def check_saving(path: str) -> None:
    """Before a model or a stream is saved: its name should not promise another format."""
    _require_permission(path)
    suffix = Path(path).suffix.lower()
    if suffix not in _OTHER_FORMATS:
        return
    if os.path.isfile(path) and (start := first_bytes(path)) and not start.startswith(MODEL):
        raise ValueError(f"saving to {path} would put psidx's format over other data; end the name in .psidx")
    warn(f"{path} gets psidx's own format, which no reader of {suffix} files opens; end the name in .psidx")
