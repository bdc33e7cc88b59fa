"""A recording in constant memory, which can grow."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from os import PathLike, fsdecode
from typing import Any

from psidx import _core
from psidx._base import printable_errors, warn
from psidx._data.entrance import check_forms
from psidx._files.writing import check_saving
from psidx._learn.options import fit_options
from psidx._model import Model
from psidx._model.calls import Call, prepare
from psidx.checks import as_flag, as_int
from psidx.typing import Progress, SignalLike


class Summary:
    """What `summarize` returns. `fit`, `select` and `tune` take it in the place of y, z and u.

    ``a + b`` has the trials of both, which must have like channels. `psidx.load` reads its file.
    """

    _last: float | None = None  # the time of the last row, if it is known

    def __init__(self, core: _core.Summary) -> None:
        self._core = core

    def _follow(self, call: Call, joined: bool) -> None:
        """Warns where rows are joined across a gap, such as the pairing of y with z may leave."""
        times, last, dt = call.signals[0]._times, self._last, self.dt
        if not (times and times.in_seconds and dt and times.values.shape[0]):
            self._last = None
            return
        self._last = float(times.values[-1])
        if joined and last is not None and abs((gap := times.values[0] - last) - dt) > 0.8 * dt:
            warn(
                "uneven_times",
                f"these rows start {gap:g} s after the last that y, z and u shared, but are joined to it; "
                "give new_trial=True, or blocks that leave no gap",
            )

    def update(
        self,
        y: SignalLike,
        z: SignalLike | None = None,
        u: SignalLike | None = None,
        new_trial: bool = False,
        *,
        threads: int | None = None,
        progress: Progress = None,
    ) -> None:
        """Add rows in place, to the last trial unless ``new_trial``. A refusal changes nothing."""
        starts = as_flag(new_trial, "new_trial")
        with prepare(y, z, u, threads, progress, model=self._core) as call:
            self._core.update(*call.sources, starts, call.execution, call.scheduler())
        self._follow(call, not starts)

    def __add__(self, other: Summary) -> Summary:
        if not isinstance(other, Summary):
            return NotImplemented
        with printable_errors():
            both = self._core.plus(other._core)
        check_forms(self._core, other._core)
        return Summary(both)

    def __radd__(self, other: int) -> Summary:
        """The built-in sum starts from 0."""
        return copy(self) if isinstance(other, int) and other == 0 else NotImplemented

    @property
    def lags(self) -> int:
        """The samples within which a model must forget."""
        return self._core.counts()[0]

    @property
    def samples(self) -> int:
        """In all trials."""
        return self._core.counts()[1]

    @property
    def trials(self) -> int:
        """How many there are."""
        return self._core.counts()[2]

    @property
    def rows_kept(self) -> int:
        """The recorded rows that it holds as they are."""
        return self._core.counts()[3]

    @property
    def dt(self) -> float | None:
        """Seconds between samples, if known."""
        return self._core.dt()

    @property
    def y_names(self) -> list[str] | None:
        """The column names of y, if it had any."""
        return self._core.names()[0] or None

    @property
    def z_names(self) -> list[str] | None:
        """The same of z."""
        return self._core.names()[1] or None

    @property
    def u_names(self) -> list[str] | None:
        """The same of u."""
        return self._core.names()[2] or None

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to a file, atomically. That holds the kept rows, so guard it as you do the recording."""
        check_saving(fsdecode(path))
        self._core.save(path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._core.to_bytes(),)

    def __repr__(self) -> str:
        sizes = "ny={}, nz={}, nu={}".format(*self._core.sizes()[1:])
        counts = f"{self.samples} samples in {self.trials} trial{'s' * (self.trials != 1)}"
        return f"psidx.Summary({sizes}, lags={self.lags}): {counts}; {self.rows_kept} rows kept"


def _restore(data: bytes) -> Summary:
    """Pickles name this function, so it must keep its name and module."""
    return Summary(_core.Summary.from_bytes(data))


def unwrapped(y: SignalLike | Summary) -> SignalLike | _core.Summary:
    """As `prepare` takes it, in a call that can learn from a summary."""
    return y._core if isinstance(y, Summary) else y


def load(path: str | PathLike[str]) -> Any:
    """Read a `Model` or a `Summary` that any release saved, from Python or C++.

    Raises ValueError for a truncated, altered, foreign or newer file. Nothing in a file is executed.
    """
    found = _core.load(path)
    return Model(found) if isinstance(found, _core.Model) else Summary(found)


def summarize(
    y: SignalLike | Iterator[tuple[SignalLike | None, ...]],
    z: SignalLike | None = None,
    u: SignalLike | None = None,
    lags: int | None = None,
    *,
    dt: float | None = None,
    threads: int | None = None,
    progress: Progress = None,
) -> Summary:
    """Read a recording once, into a `Summary` that fits as the recording would.

    It holds lagged sums, and the rows within ``lags`` of a trial's end, of a fold's, or of a missing or far
    value. So it is small for long trials with few gaps.

    Parameters
    ----------
    y, z, u, dt, threads, progress
        As for `fit`. Or ``y`` is an iterator of (y, z) or (y, z, u), which are the blocks of one trial.
    lags : int, optional
        The samples within which a model must forget; one that needs more is refused. By default from 256 for
        many channels to 2,048 for few.
    """
    if isinstance(y, Iterator):
        if z is not None or u is not None:
            raise TypeError("y is an iterator, so z and u must come in its blocks, as (y, z) or (y, z, u)")
        summary = None
        for block in y:
            if not (isinstance(block, tuple) and 1 <= len(block) <= 3):
                raise TypeError(f"each block must be a tuple (y, z) or (y, z, u), not {type(block).__name__}")
            if getattr(block[0], "shape", None) and not block[0].shape[0]:
                continue  # a live source had nothing new
            signals: dict[str, Any] = dict(zip("yzu", block, strict=False))
            if summary is None:
                summary = summarize(**signals, lags=lags, dt=dt, threads=threads, progress=False)
            else:
                summary.update(**signals, threads=threads, progress=False)
        if summary is None:
            raise ValueError("the iterator gave no samples")
        return summary
    count = None if lags is None else as_int(lags, "lags")
    options = fit_options({"dt": dt})
    with prepare(y, z, u, threads, progress, options=options) as call:
        notes, scheduler = call.notes(), call.scheduler()
        summary = Summary(_core.Summary(*call.sources, count, options.dt, notes, call.execution, scheduler))
    summary._follow(call, joined=False)
    return summary
