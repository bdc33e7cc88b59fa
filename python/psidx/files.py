"""Reading files with `psidx.read`, looking into them and writing them, by the command line's rules.

An output appears whole or not at all: it is written under a temporary name, and then renamed.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from psidx._data.entrance import Expected, admit
from psidx._data.signals import Signal
from psidx._files.formats import MODEL, first_bytes, is_zarr, open_data
from psidx._files.names import listing
from psidx._files.parts import as_axes
from psidx._files.recording import Request, Wanted, read_signals
from psidx._files.tables import table_options
from psidx._files.writing import (
    Estimates,
    check_format,
    check_saving,
    check_target,
    estimates_file,
    write_records,
)
from psidx._model import Model
from psidx.checks import as_number
from psidx.typing import Array, SignalLike

__all__ = ["check_options", "check_output", "describe", "is_model", "listing", "write_table", "writing"]

Path = str | os.PathLike[str]
Names = str | Sequence[str]


def describe(path: Path, **options: Any) -> list[tuple[str, str]]:
    """The name and the size of each array or column. ``options`` are those of `psidx.read` for tables."""
    with ExitStack() as files:
        return open_data(os.fspath(path), table_options(**options), files).describe()


def check_options(**options: Any) -> None:
    """Refuse wrong values of the options of `psidx.read` for tables, before any file is opened."""
    table_options(**options)


def is_model(path: Path) -> bool:
    """Whether a file is for `psidx.load`, by its content or its name."""
    name = os.fspath(path)
    return not is_zarr(name) and (first_bytes(name).startswith(MODEL) or name.lower().endswith(".psidx"))


def check_output(
    path: Path, inputs: Iterable[Path] = (), holds: Literal["model", "estimates"] | None = None
) -> None:
    """Refuse, before the work, an output that cannot be written or whose name does not suit what it holds.

    Nor may it be one of the ``inputs``, lie within one, or be a file that one of them links to.
    """
    name = os.fspath(path)
    check_target(name, [os.fspath(other) for other in inputs])
    if holds == "model":
        check_saving(name)
    elif holds == "estimates":
        check_format(name)


@contextmanager
def writing(
    path: Path | None, y: SignalLike, names: Sequence[str], flat: bool = False, with_times: bool = False
) -> Iterator[list[Any]]:
    """A decoder's ``out=`` for this y, which ends as a .npy, .npz, .csv, .mat or .h5 file.

    ``names`` are those of the estimates' channels; with ``flat``, the only one gets no axis. Without a
    ``path``, the estimates stay in a temporary file. ``with_times`` adds y's ``time``, except to .npy.
    """
    name, signal = None if path is None else os.fspath(path), Signal(y, "y")
    if name is not None:
        check_output(name, holds="estimates")
    lengths = signal._lengths
    samples = (len(lengths), lengths[0]) if signal._grouping == "stacked" else (sum(lengths),)
    shape = samples if flat and len(names) == 1 else (*samples, len(names))
    times = signal._times.values[:] if with_times and signal._times else None
    with estimates_file(name, Estimates(shape, lengths, list(names), times)) as out:
        yield out


def write_table(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    """A CSV file with a row for each record, such as ``Selection.scores``."""
    check_output(path)
    write_records(os.fspath(path), records)


@dataclass(frozen=True, eq=False)
class Recording:
    """What `psidx.read` returns. `close`, or a ``with`` block, closes the files that it reads from.

    Attributes
    ----------
    y, z, u : Samples, a list of them as trials, or None
    dt : float or None
        Seconds per sample, as given or as the file's times tell.
    binned : bool
        Whether the samples are new bins, and not the file's own.
    """

    y: Any
    z: Any
    u: Any
    dt: float | None
    binned: bool = False
    _files: ExitStack = field(default_factory=ExitStack, repr=False)

    @property
    def times(self) -> Array | list[Array] | None:
        """The time of each sample of y in seconds, or a list of those for trials, if they are known."""
        found = [trial.times for trial in self.y] if isinstance(self.y, list) else self.y.times
        return None if isinstance(found, list) and found[0] is None else found

    def close(self) -> None:
        """Signals that were left on disk cannot be read after this."""
        self._files.close()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def read(
    path: Path,
    y: Names | None = None,
    z: Names | bool | None = None,
    u: Names | bool | None = None,
    *,
    dt: float | None = None,
    trials: str | None = None,
    trial_lengths: int | Sequence[int] | str | None = None,
    time: str | None = None,
    missing: float | str | Iterable[float | str] = (),
    model: Model | None = None,
    z_file: Path | None = None,
    u_file: Path | None = None,
    axes: str | None = None,
    y_axes: str | None = None,
    z_axes: str | None = None,
    u_axes: str | None = None,
    delimiter: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    header: int | Sequence[int] | None = None,
    encoding: str | None = None,
    blank_rows: Literal["skip", "missing"] | None = None,
) -> Recording:
    """Read signals from NWB, HDF5, zarr, .mat, .npz, .npy or a table, as the command line does.

    The keywords are the command line's options, and messages spell them as it does: ``--y-axes``.

    Parameters
    ----------
    y, z, u : str, or a list of str
        Arrays, series or columns: ``"vx,vy"``, ``"n*"``, ``"lfp[0:32]"``, ``"cos(angle),sin(angle)"``.
        ``"units"`` is an NWB file's spike times. By default y is ``y``, z is ``z`` if the file has it, and u
        is not read. True demands the default name, and False leaves the signal out.
    dt : float
        Seconds per sample. Spike times are counted, and series that have times are brought to the same bins.
    trials : str
        An NWB table of intervals, or a column or array that labels each sample's trial.
    trial_lengths : int, list of int, or str
        Of trials that lie end to end: one for all, one for each, or an array's name.
    time : str
        The column or array of times, if it is not called ``t``, ``time`` or the like. ``""`` ignores times.
    missing : a value or several
        Markers of what was not measured, beside those that the file declares.
    model : Model
        One to decode with. Its channels are found by name and put in its order, and its dt bins spike times.
    z_file, u_file : path
        Other files, for those signals.
    axes, y_axes, z_axes, u_axes : str
        The order of (s)amples, (c)hannels and (t)rials, if it is not ``"sc"`` or ``"tsc"``.
    delimiter, decimal, header, encoding, blank_rows
        For a table that does not show them. ``header`` is its line or lines, from 1, or 0 for none.
    """
    if not isinstance(model, Model | None):
        raise TypeError(f"model must be a psidx.Model, not {type(model).__name__}")
    if dt is not None and not 0 < as_number(dt, "dt") < np.inf:
        raise ValueError(f"dt is {dt}, but must be a positive number of seconds")
    if trials is not None and trial_lengths is not None:
        raise ValueError("give trials or trial_lengths, not both")
    if not isinstance(trials, str | None) or not isinstance(time, str | None):
        raise TypeError("trials and time must be names of what is in the file")

    asked = {"y": (y, path, y_axes), "z": (z, z_file, z_axes), "u": (u, u_file, u_axes)}
    signals = {}
    for role, (names, file, own_axes) in asked.items():
        implied = file is not None or (role == "u" and model is not None and model.nu > 0)
        if role == "y" or (names is not False and (names is not None or implied or role == "z")):
            signals[role] = Wanted(
                os.fspath(file or path),
                _names(names, role),
                as_axes(own_axes or axes),
                getattr(model, f"{role}_names", None),
                optional=names is None and not implied,
            )
    tables = table_options(delimiter, decimal, header, encoding, blank_rows, missing)
    request = Request(
        signals, dt and float(dt), getattr(model, "dt", None), trials, trial_lengths, time, tables
    )
    with ExitStack() as files:
        found, dt, binned = read_signals(request, files)
        admitted = admit(found, Expected(ny=1, dt=dt))
        on_disk = any(not isinstance(one._values, np.ndarray) for s in admitted.signals for one in s._arrays)
        kept = files.pop_all() if on_disk else ExitStack()
    return Recording(found["y"], found.get("z"), found.get("u"), admitted.dt, binned, kept)


def _names(names: Any, role: str) -> Names | None:
    if names is None or isinstance(names, bool):
        return None
    listed = names if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if isinstance(listed, str) or (
        isinstance(listed, list) and listed and all(isinstance(n, str) for n in listed)
    ):
        return listed
    raise TypeError(f"{role} must be a name, or a list of names, not {names!r}")
