"""How psidx speaks to its user: errors, warnings and progress."""

import inspect
import sys
import time
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

from psidx._core import NumericalError as NumericalError
from psidx.typing import Progress

NumericalError.__doc__ = """The arguments were valid, but the computation has no usable result.

It is a ValueError. An example is a Riccati equation with no stabilising solution.
"""


class PSIDWarning(UserWarning):
    """Something doubtful about the data or the model. A fit's are also kept in ``model.report.warnings``.

    Attributes
    ----------
    code : str
        The kind of warning, such as ``"uneven_times"``. The text may change between releases, but not this.
    """

    code = ""  # for a pickle from before there were codes

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code


# Tracebacks and pickles then use the public names.
NumericalError.__module__ = PSIDWarning.__module__ = "psidx"


def warn(code: str, message: str) -> None:
    """Raise a PSIDWarning, at the line outside psidx that led here."""
    frame, level = inspect.currentframe(), 1
    inside = "psidx.", "contextlib"  # signals are admitted as a with block is entered
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(PSIDWarning(printable(message), code), stacklevel=level)


def imported(module: str, users: str) -> ModuleType:
    """An optional dependency."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"{users} need {module}: pip install {module}") from error


def printable(text: str) -> str:
    """With control characters but the newline spelled out, since a terminal would obey those in a name."""
    kept = (c.isprintable() or c == "\n" or unicodedata.category(c) == "Zs" for c in text)
    return "".join(c if plain else repr(c)[1:-1] for c, plain in zip(text, kept, strict=True))


@contextmanager
def printable_errors() -> Iterator[None]:
    """For calls of the core on signals, since its messages quote channels' names."""
    try:
        yield
    except ValueError as error:
        error.args = tuple(printable(part) if isinstance(part, str) else part for part in error.args)
        raise


T = TypeVar("T")
Tell = Callable[[str, int, int], None]

PATIENCE = 2.0  # seconds before work counts as long


class Bar:
    """One line on standard error, redrawn in place, which terminals and notebooks both understand."""

    def __init__(self, delay: float) -> None:
        self._start = time.monotonic()
        self._next = self._start + delay
        self._width = 0

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if now < self._next:
            return
        self._next = now + 0.1
        share = done / max(total, 1)
        filled = "#" * round(24 * share)
        self._draw(f"psidx {stage:<10} [{filled:<24}] {share:4.0%}  {now - self._start:.0f} s")

    def close(self) -> None:
        if self._width:
            self._draw("")
            print("\r", end="", file=sys.stderr, flush=True)

    def _draw(self, line: str) -> None:
        print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
        self._width = len(line)


def _watched() -> bool:
    return sys.stderr is not None and (
        sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    )


@contextmanager
def reporter(progress: Progress) -> Iterator[Tell | None]:
    """What to call with (stage, done, total), if anything."""
    if callable(progress):
        yield progress
    elif progress is not None and not isinstance(progress, bool):
        raise TypeError(
            f"progress must be None, True, False or a function of (stage, done, total), not {progress!r}"
        )
    elif progress or (progress is None and _watched()):
        bar = Bar(0.0 if progress else PATIENCE)
        try:
            yield bar
        finally:
            bar.close()
    else:
        yield None


def as_instance(value: Any, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        package = kind.__module__.partition(".")[0]
        raise TypeError(f"{name} must be a {package}.{kind.__name__}, not {type(value).__name__}")
    return value
