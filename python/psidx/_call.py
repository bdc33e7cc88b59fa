"""The one way to prepare a call of the core: its signals, threads, progress and Dask scheduler."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from psidx import _core
from psidx._data.signals import SignalData, as_signal, optional_signal, reading_threads
from psidx._progress import Tell, reporter
from psidx.checks import as_int
from psidx.typing import Progress, SignalLike

CHUNK_ROWS = 0  # 0 lets the core choose; tests set it to cut short recordings into many chunks


class Call:
    """What the core needs to run over one recording. It may serve several calls of the core.

    Attributes
    ----------
    signals
        y, z and u. One that was not given has no trials.
    sources
        The same, as the core reads them.
    execution
        The threads and the progress function, for the core's options.
    threads, tell
        The same for Dask, where ``threads`` is as the user gave it.
    """

    def __init__(
        self, y: SignalData, z: SignalData, u: SignalData, threads: int | None, tell: Tell | None
    ) -> None:
        if threads is not None and as_int(threads, "threads") < 1:
            raise ValueError(f"threads is {threads}, but must be at least 1, or None for all cores")
        readers = reading_threads(threads, y, z, u)
        self.signals = y, z, u
        self.sources = y.core(readers), z.core(readers), u.core(readers)
        self.execution = _core.Execution(int(readers or 0), CHUNK_ROWS, tell)
        self.threads, self.tell = threads, tell

    def scheduler(self) -> Callable[[_core.Pass, bool], _core.Summary] | None:
        """What runs each pass as Dask tasks if y is in Dask arrays. With None, the core runs them itself."""
        if not self.signals[0].lazy:
            return None
        from psidx import _dask

        return _dask.scheduler(self.signals, self.threads, self.tell)


@contextmanager
def prepare(
    y: SignalLike, z: SignalLike | None, u: SignalLike | None, threads: int | None, progress: Progress
) -> Iterator[Call]:
    """A call on the user's arguments. Its progress bar is wiped when the block ends, so warn after that."""
    signals = as_signal(y, "y"), optional_signal(z, "z"), optional_signal(u, "u")
    with reporter(progress) as tell:
        yield Call(*signals, threads, tell)
