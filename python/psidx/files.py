"""Looking into files, and writing them, by the command line's rules. `psidx.read` reads them.

An output appears whole or not at all: it is written under a temporary name, and then renamed.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

from psidx._data.signals import as_signal
from psidx._files import targets
from psidx._files import writing as formats
from psidx._files.names import listing
from psidx._files.opening import MODEL, first_bytes, is_zarr, open_data
from psidx._read import Path, table_options
from psidx.typing import SignalLike

__all__ = ["check_options", "check_output", "describe", "is_model", "listing", "write_table", "writing"]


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
    targets.check_output(name, [os.fspath(other) for other in inputs])
    if holds == "model":
        targets.check_saving(name)
    elif holds == "estimates":
        formats.check_format(name)


@contextmanager
def writing(
    path: Path | None, y: SignalLike, names: Sequence[str], flat: bool = False, with_times: bool = False
) -> Iterator[list[Any]]:
    """A decoder's ``out=`` for this y, which ends as a .npy, .npz, .csv, .mat or .h5 file.

    ``names`` are those of the estimates' channels; with ``flat``, the only one gets no axis. Without a
    ``path``, the estimates stay in a temporary file. ``with_times`` adds y's ``time``, except to .npy.
    """
    name, signal = None if path is None else os.fspath(path), as_signal(y, "y")
    if name is not None:
        check_output(name, holds="estimates")
    lengths = signal.lengths
    samples = (len(lengths), lengths[0]) if signal.grouping == "stacked" else (sum(lengths),)
    shape = samples if flat and len(names) == 1 else (*samples, len(names))
    times = signal.times.values[:] if with_times and signal.times else None
    with formats.estimates_file(name, formats.Estimates(shape, lengths, list(names), times)) as out:
        yield out


def write_table(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    """A CSV file with a row for each record, such as ``Selection.scores``."""
    check_output(path)
    formats.write_table(os.fspath(path), records)
