"""Decoding live."""

from os import PathLike
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from psidx import _core
from psidx._data.arrays import Array, as_real, as_rows
from psidx._data.labels import form_of
from psidx._model import Model


class Step(NamedTuple):
    """z(k | k) and z(k + 1 | k): each (nz,) for one sample, and with a row for each sample of a block."""

    filtered: Array
    predicted: Array


class Stream:
    """What `Model.online` returns. Any split of a recording gives the estimates of one call on all of it.

    It can be saved, pickled and copied, and goes on from where it was.
    """

    def __init__(self, core: _core.Stream) -> None:
        self._core = core
        _, self._ny, _, self._nu = core.model().sizes()
        self._flat = form_of(core.model(), "z").flat

    def step(self, y: ArrayLike, u: ArrayLike | None = None, u_next: ArrayLike | None = None) -> Step:
        """Take one sample (ny,) or a block (samples, ny), with NaN where y was not measured.

        ``u`` holds the inputs at those samples, and ``u_next`` the one after them. Without ``u_next``, the
        last prediction leaves out Dz u[k + 1], as if that input were at its mean. A refused call leaves the
        stream unchanged.
        """
        samples = as_real(y, "y")
        block = samples.ndim > 1 or (self._ny == 1 and samples.size != 1)
        inputs = None if u is None else as_rows(u, "u", column=block and self._nu == 1)
        later = None if u_next is None else as_rows(u_next, "u_next")
        filtered, predicted = self._core.step(
            as_rows(samples, "y", column=self._ny == 1 and block), inputs, later
        )
        if not block:
            return Step(filtered[0], predicted[0])
        return Step(filtered[:, 0], predicted[:, 0]) if self._flat else Step(filtered, predicted)

    @property
    def state(self) -> Array:
        """x(k + 1 | k), a copy."""
        state: Array = self._core.state()[0]
        return state

    @property
    def samples(self) -> int:
        """Samples taken since the last reset."""
        return self._core.samples()

    @property
    def model(self) -> Model:
        """The model that it runs."""
        return Model(self._core.model())

    def reset(self, x0: ArrayLike | None = None) -> None:
        """Start a new trial, from ``x0`` or as the model's decoders do."""
        self._core.reset(None if x0 is None else as_rows(x0, "x0"))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and the stream's position to a file, atomically."""
        self._core.save(path)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Stream":
        """Resume a saved stream."""
        return Stream(_core.Stream.load(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._core.to_bytes(),)


def _restore(data: bytes) -> Stream:
    """Pickles name this function, so it must keep its name and module."""
    return Stream(_core.Stream.from_bytes(data))
