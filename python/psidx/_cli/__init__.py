"""The command line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from psidx._cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        args = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = partial(_warn_once, set())
            args.run(args, stack)
            sys.stdout.flush()
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError) as error:
        _tell("error", _explain(error))
        return 1
    return 0


def _warn_once(told: set[str], message: object, *_: object, **__: object) -> None:
    """Reading, fitting and scoring each check the same signals."""
    if str(message) not in told:
        told.add(str(message))
        _tell("warning", message)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); only .npy and HDF5 files are read a stretch at a time"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _tell(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    print(
        f"psidx: {kind}: " + "".join(c if c.isprintable() else repr(c)[1:-1] for c in line), file=sys.stderr
    )
