"""Looking into files, and writing them, by the command line's rules. `psidx.read` reads them.

An output appears whole or not at all: it is written under a temporary name, and then renamed.
"""

import os
from contextlib import ExitStack
from typing import Any

from psidx._files.cells import TableOptions
from psidx._files.formats import MODEL, PathName, first_bytes, is_zarr, open_data
from psidx._files.names import listing
from psidx._files.writing import check_output, write_table, writing

__all__ = ["check_options", "check_output", "describe", "is_model", "listing", "write_table", "writing"]


def describe(path: PathName, **options: Any) -> list[tuple[str, str]]:
    """The name and the size of each array or column. ``options`` are those of `psidx.read` for tables."""
    with ExitStack() as files:
        return open_data(os.fspath(path), TableOptions(**options), files).describe()


def check_options(**options: Any) -> None:
    """Refuse wrong values of the options of `psidx.read` for tables, before any file is opened."""
    TableOptions(**options)


def is_model(path: PathName) -> bool:
    """Whether a file is for `psidx.load`, by its content or its name."""
    name = os.fspath(path)
    return not is_zarr(name) and (first_bytes(name).startswith(MODEL) or name.lower().endswith(".psidx"))
