"""Telling the user how far the work is."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from psidx.typing import Progress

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
