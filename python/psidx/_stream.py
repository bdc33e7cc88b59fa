"""A model run live, a sample or a block at a time."""

from __future__ import annotations

from os import PathLike, fsdecode
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psidx import (
    _core,
    _model,  # a model and its stream each give the other
)
from psidx._data.arrays import as_rows
from psidx._data.entrance import admit_step, expected_by
from psidx._data.outputs import on_own_rows
from psidx._data.signals import Signal
from psidx._data.units import from_circle
from psidx._files.writing import check_saving
from psidx.typing import Array


class _Estimates(NamedTuple):
    filtered: Array
    predicted: Array


class Step(_Estimates):
    """The pair ``filtered, predicted``: z(k | k) and z(k + 1 | k), with their errors as attributes.

    Each is (nz,) for one sample, and has a row for each sample of a block.
    """

    _errors: Array | None = None  # the two standard deviations, the innovation and the NIS, side by side
    _refusal = "this step has no errors, since no stream gave it"
    _smoothed: Array | None = None
    _smoothed_std: Array | None = None

    @property
    def smoothed(self) -> Array:
        """z(k - lag | k), for the stream's lag; NaN until it has had that many samples."""
        return self.filtered if self._smoothed is None else self._smoothed

    @property
    def smoothed_std(self) -> Array:
        """The standard deviation of the error of ``smoothed``."""
        own = self._smoothed_std
        return self.filtered_std if own is None else own.reshape(self.filtered.shape)

    @property
    def filtered_std(self) -> Array:
        """The standard deviation of the error of ``filtered``."""
        return self._deviation(0)

    @property
    def predicted_std(self) -> Array:
        """The same of ``predicted``."""
        return self._deviation(1)

    @property
    def innovation(self) -> Array:
        """y[k] - y(k | k - 1), with NaN for a channel that was not measured or was set aside."""
        return self._known()[..., 2 * self._nz() : -1]

    @property
    def nis(self) -> Any:
        """The normalised innovation squared, per value measured. It averages 1 while the model is right."""
        return self._known()[..., -1][()]

    def _known(self) -> Array:
        if self._errors is None:
            raise ValueError(self._refusal)
        return self._errors

    def _nz(self) -> int:
        return self.filtered.shape[-1] if self.filtered.ndim == self._known().ndim else 1

    def _deviation(self, which: int) -> Array:
        nz = self._nz()
        return self._known()[..., which * nz : (which + 1) * nz].reshape(self.filtered.shape)


class Stream:
    """What `Model.online` returns. Any split of a recording gives the estimates of one call on all of it.

    It can be saved, pickled and copied, and goes on from where it was.
    """

    def __init__(self, core: _core.Stream) -> None:
        self._core = core
        self._lagged = core.lag() > 0
        self._expected = expected_by(core.model())
        self._form = self._expected.forms["z"]
        _, ny, self._nz, _ = core.model().sizes()
        self._usual = None if self._form.angles else (ny,)  # the shape of a sample that needs no more checks
        self._refusal = (
            "this stream gives no errors; make one with model.online(errors=True)"
            if core.model().has_errors()
            else "a step's errors need sums of the training data, which this model lacks because an earlier "
            "release of psidx saved it; refit the model"
        )

    def step(self, y: ArrayLike, u: ArrayLike | None = None, u_next: ArrayLike | None = None) -> Step:
        """Take one sample (ny,) or a block (samples, ny), with NaN where y was not measured.

        ``u`` holds the inputs at those samples, and ``u_next`` the one after them. Without ``u_next``, the
        last prediction leaves out Dz u[k + 1], as if that input were at its mean. A refused call leaves the
        stream unchanged.
        """
        if type(y) is np.ndarray and u is None is u_next and y.shape == self._usual and y.dtype.kind in "fiu":
            row, nz = self._core.step_one(y), self._nz
            step = tuple.__new__(Step, (row[:nz], row[nz : 2 * nz]))
            if self._lagged or len(row) > 3 * nz:
                return self._completed(step, row[2 * nz : 3 * nz], row[3 * nz :], nz)
            step._refusal = self._refusal
            return step
        samples, inputs, later, block = admit_step(y, u, u_next, self._expected)
        *found, errors = self._core.step(samples, inputs, later)
        if angles := self._form.angles:
            nz = found[0].shape[1]
            if errors.shape[-1]:
                in_order = enumerate((found[2], found[0], found[1]))
                deviations = (
                    from_circle(own, angles, errors[:, k * nz : (k + 1) * nz]) for k, own in in_order
                )
                errors = np.hstack([*deviations, errors[:, 3 * nz :]])
            found = [from_circle(own, angles) for own in found]
        if isinstance(block, Signal):
            *found, errors = (on_own_rows(own, block) for own in (*found, errors))
        filtered, predicted, smoothed = found
        nz, rows = filtered.shape[1], slice(None) if block else 0
        part = (rows, 0) if block and self._form.flat else rows
        return self._completed(Step(filtered[part], predicted[part]), smoothed[part], errors[rows], nz)

    def _completed(self, step: Step, smoothed: Array, errors: Array, nz: int) -> Step:
        if self._lagged:
            step._smoothed = smoothed
        if errors.shape[-1]:
            step._errors = errors[..., nz:]
            if self._lagged:
                step._smoothed_std = errors[..., :nz]
        else:
            step._refusal = self._refusal
        return step

    @property
    def state(self) -> Array:
        """x(k + 1 | k), a copy."""
        state: Array = self._core.state()[0]
        return state

    @property
    def y_mean(self) -> Array:
        """The model's, plus the drift that a ``half_life`` has followed. A reset keeps that."""
        mean: Array = self._core.y_mean()[0]
        return mean

    @property
    def samples(self) -> int:
        """Samples taken since the last reset."""
        return self._core.samples()

    @property
    def model(self) -> _model.Model:
        """The model that it runs."""
        return _model.Model(self._core.model())

    def reset(self, x0: ArrayLike | None = None) -> None:
        """Start a new trial, from ``x0`` or as the model's decoders do."""
        self._core.reset(None if x0 is None else as_rows(x0, "x0"))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and the stream's position to a file, atomically."""
        check_saving(fsdecode(path))
        self._core.save(path)

    @staticmethod
    def load(path: str | PathLike[str]) -> Stream:
        """Resume a saved stream."""
        return Stream(_core.Stream.load(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._core.to_bytes(),)

    def __repr__(self) -> str:
        sizes = "nx={}, ny={}, nz={}, nu={}".format(*self._core.model().sizes())
        return f"psidx.Stream({sizes}, samples={self.samples})"


def _restore(data: bytes) -> Stream:
    """Pickles name this function, so it must keep its name and module."""
    return Stream(_core.Stream.from_bytes(data))
