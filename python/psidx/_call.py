"""The one way to prepare a call of the core: its signals, threads, progress and Dask scheduler."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from psidx import _core
from psidx._data.entrance import Admitted, Expected, admit
from psidx._data.labels import expected_by
from psidx._data.signals import reading_threads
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
    dt, warnings
        Seconds per sample, as given or as the signals' times tell; and what was doubtful about the signals.
    """

    def __init__(self, admitted: Admitted, threads: int | None, tell: Tell | None) -> None:
        y, z, u = admitted.signals
        if threads is not None and as_int(threads, "threads") < 1:
            raise ValueError(f"threads is {threads}, but must be at least 1, or None for all cores")
        readers = reading_threads(threads, y, z, u)
        self.signals = y, z, u
        self.sources = y.core(readers), z.core(readers), u.core(readers)
        self.execution = _core.Execution(int(readers or 0), CHUNK_ROWS, tell)
        self.threads, self.tell = threads, tell
        self.dt, self.warnings = admitted.dt, admitted.warnings

    def scheduler(self) -> Callable[[_core.Pass, bool], _core.Summary] | None:
        """What runs each pass as Dask tasks if y is in Dask arrays. With None, the core runs them itself."""
        if not self.signals[0].lazy:
            return None
        from psidx import _dask

        return _dask.scheduler(self.signals, self.threads, self.tell)


@contextmanager
def prepare(
    y: SignalLike,
    z: SignalLike | None,
    u: SignalLike | None,
    threads: int | None,
    progress: Progress,
    *,
    model: _core.Model | None = None,
    dt: float | None = None,
) -> Iterator[Call]:
    """A call on the user's arguments, checked against the ``model`` that is to take them, or a given ``dt``.

    Its progress bar is wiped when the block ends, so warn after that.
    """
    admitted = admit({"y": y, "z": z, "u": u}, Expected({}, dt=dt) if model is None else expected_by(model))
    with reporter(progress) as tell:
        yield Call(admitted, threads, tell)
