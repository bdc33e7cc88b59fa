"""What may be written where, and output files that appear whole or not at all."""

import csv
import errno
import io
import os
import secrets
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.lib import format as npy

from psidx._base import warn
from psidx._data.arrays import cut, edges_of, spans
from psidx._data.signals import Signal
from psidx._files.cells import as_text
from psidx._files.formats import MODEL, PathName, first_bytes, import_h5py, is_hdf5
from psidx._files.trees import linked_files
from psidx.typing import Array, SignalLike

_BLOCK_VALUES = 1 << 18
_VARIABLE = "estimate"
_OTHER_FORMATS = (".nwb", ".zarr", ".tsv", ".json", ".pkl", ".pickle")  # besides those of estimates


def check_output(
    path: PathName, inputs: Iterable[PathName] = (), holds: Literal["model", "estimates"] | None = None
) -> None:
    """Refuse, before the work, an output that cannot be written or whose name does not suit what it holds.

    Nor may it be one of the ``inputs``, lie within one, or be a file that one of them links to.
    """
    path, target = os.fspath(path), Path(os.path.realpath(path))
    for other in (os.fspath(given) for given in inputs):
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
    if holds == "model":
        check_saving(path)
    elif holds == "estimates":
        if (suffix := Path(path).suffix.lower()) not in _CONVERTERS:
            raise ValueError(f"cannot tell what to write to {path}; end its name in {', '.join(_CONVERTERS)}")
        if _CONVERTERS[suffix] is _to_hdf5:
            import_h5py()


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
    if suffix not in (*_CONVERTERS, *_OTHER_FORMATS):
        return
    if os.path.isfile(path) and (start := first_bytes(path)) and not start.startswith(MODEL):
        raise ValueError(f"saving to {path} would put psidx's format over other data; end the name in .psidx")
    warn(
        "misleading_suffix",
        f"{path} gets psidx's own format, which no reader of {suffix} files opens; end the name in .psidx",
    )


@contextmanager
def _replacing(path: PathName) -> Iterator[Path]:
    """A temporary file that takes the place of ``path`` if all goes well."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".psidx-{secrets.token_hex(6)}.tmp")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class RowFile:
    """One trial's rows in a .npy file. A memory map would turn a full disk into a crash."""

    def __init__(self, file: IO[bytes], lock: threading.Lock, start: int, shape: tuple[int, int]) -> None:
        self._file, self._lock, self._start = file, lock, start
        self.shape, self.dtype = shape, np.dtype("<f8")

    def _seek(self, rows: slice) -> int:
        begin, end, _ = rows.indices(self.shape[0])
        self._file.seek(self._start + 8 * self.shape[1] * begin)
        return 8 * self.shape[1] * (end - begin)

    def __setitem__(self, rows: slice, values: Array) -> None:
        with self._lock:
            self._seek(rows)
            self._file.write(values.astype(self.dtype, copy=False).tobytes())

    def __getitem__(self, rows: slice) -> Array:
        with self._lock:
            return np.frombuffer(self._file.read(self._seek(rows)), self.dtype).reshape(-1, self.shape[1])


class Estimates:
    """A .npy file that a decoder fills, with the trials end to end; and the arrays that go beside it."""

    def __init__(
        self, file: IO[bytes], y: Signal, shape: tuple[int, ...], names: list[str], timed: bool
    ) -> None:
        self.file, self.shape, self.names = file, shape, names
        self.lengths, self.stacked = y._lengths, y._grouping == "stacked"
        self.beside: dict[str, Any] = {"time": y._times.values[:]} if timed and y._times else {}
        if len(self.lengths) > 1 and not self.stacked:
            self.beside["trial_lengths"] = np.array(self.lengths)
        npy.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        lock, start, width = threading.Lock(), file.tell(), len(names)
        self.trials = [
            RowFile(file, lock, start + 8 * width * a, (b - a, width)) for a, b in spans(self.lengths)
        ]

    def blocks(self) -> Iterator[tuple[int, int, Array]]:
        """Each one's trial, its first row in that, and its values."""
        step = max(_BLOCK_VALUES // len(self.names), 1)
        for k, trial in enumerate(self.trials):
            for begin in range(0, trial.shape[0], step):
                yield k, begin, trial[begin : begin + step]


class _Patient(io.FileIO):
    """Keeps an error in writing for later. HDF5 cannot close a file after one, and crashes at exit."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


def _to_npz(path: Path, estimates: Estimates) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open(f"{_VARIABLE}.npy", "w", force_zip64=True) as member:
            estimates.file.seek(0)
            shutil.copyfileobj(estimates.file, member)
        for name, values in estimates.beside.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, values)


def _to_hdf5(path: Path, estimates: Estimates) -> None:
    stacked, firsts = estimates.stacked, edges_of(estimates.lengths)
    with _Patient(path, "r+") as raw:
        with import_h5py().File(raw, "w") as file:
            data = file.create_dataset(_VARIABLE, estimates.shape, "<f8")
            for k, begin, block in estimates.blocks():
                begin += 0 if stacked else firsts[k]
                span = slice(begin, begin + len(block))
                data[(k, span) if stacked else span] = block.reshape(-1, *estimates.shape[1 + stacked :])
            file.update(estimates.beside)
        if raw.error:
            raise raw.error


def _to_matlab(path: Path, estimates: Estimates) -> None:
    from scipy.io import savemat

    def as_cells(arrays: list[Array]) -> Any:
        cells = np.fromiter(arrays, object)
        return cells if len(cells) > 1 else cells[0]

    variables = {_VARIABLE: as_cells([trial[:] for trial in estimates.trials])}
    if "time" in estimates.beside:
        variables["time"] = as_cells(cut(estimates.beside["time"][:, None], estimates.lengths))
    with open(path, "wb") as file:
        savemat(file, variables)


def _to_csv(path: Path, estimates: Estimates) -> None:
    names, many, times = estimates.names, len(estimates.lengths) > 1, estimates.beside.get("time")
    rows = ((k, row) for k, _, block in estimates.blocks() for row in block.tolist())
    if times is not None:
        names = [_unused("time", names), *names]
        rows = ((k, [round(float(t), 9), *row]) for t, (k, row) in zip(times, rows, strict=True))
    _write_rows(path, [_unused("trial", names)] * many + names, ([k] * many + row for k, row in rows))


def _unused(name: str, channels: list[str]) -> str:
    """A channel keeps its name, so a column that psidx adds gives way."""
    return _unused(name + "_", channels) if name in channels else name


def _write_rows(path: Path, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # Excel reads UTF-8 only after a byte-order mark, which trips other readers, so add it only where needed.
    encoding = "utf-8" if all(map(str.isascii, names)) else "utf-8-sig"
    with open(path, "w", encoding=encoding, newline="") as file:
        # Quotes keep a name whole where the spreadsheet splits at semicolons or tabs.
        quoting: Any = csv.QUOTE_ALL if set("".join(names)) & set(";\t\r") else csv.QUOTE_MINIMAL
        csv.writer(file, lineterminator="\n", quoting=quoting).writerow(map(as_text, names))
        csv.writer(file, lineterminator="\n").writerows(rows)


def write_table(path: PathName, records: Sequence[Mapping[str, object]]) -> None:
    """A CSV file with a row for each record, such as ``Selection.scores``."""
    check_output(path)
    with _replacing(path) as temporary:
        _write_rows(temporary, list(records[0]), (list(record.values()) for record in records))


_CONVERTERS: dict[str, Callable[[Path, Estimates], None] | None] = {
    ".npy": None,
    ".npz": _to_npz,
    ".csv": _to_csv,
    ".mat": _to_matlab,
    ".h5": _to_hdf5,
    ".hdf5": _to_hdf5,
}


@contextmanager
def writing(
    path: PathName | None, y: SignalLike, names: Sequence[str], flat: bool = False, with_times: bool = False
) -> Iterator[list[Any]]:
    """A decoder's ``out=`` for this y, which ends as a .npy, .npz, .csv, .mat or .h5 file.

    ``names`` are those of the estimates' channels; with ``flat``, the only one gets no axis. Without a
    ``path``, the estimates stay in a temporary file. ``with_times`` adds y's ``time``, except to .npy.
    """
    signal = Signal(y, "y")
    shape = shape_of(signal, len(names), flat)
    if path is None:
        with tempfile.TemporaryFile() as scratch:
            yield Estimates(scratch, signal, shape, list(names), False).trials
        return
    check_output(path, holds="estimates")
    convert = _CONVERTERS[Path(path).suffix.lower()]
    if convert is _to_matlab and 8 * np.prod(shape, dtype=float) >= 2**31:
        raise ValueError("the estimates exceed the 2 GB that a .mat variable holds; write .h5 instead")
    with (
        _replacing(path) as temporary,
        tempfile.TemporaryFile(dir=temporary.parent) if convert else open(temporary, "r+b") as file,
    ):
        estimates = Estimates(file, signal, shape, list(names), with_times)
        yield list(estimates.trials)
        if convert:
            convert(temporary, estimates)


def shape_of(y: Signal, width: int, flat: bool) -> tuple[int, ...]:
    """Of the estimates in a file."""
    samples = y._arrays[0].shape[:2] if y._grouping == "stacked" else (sum(y._lengths),)
    return samples if flat and width == 1 else (*samples, width)
