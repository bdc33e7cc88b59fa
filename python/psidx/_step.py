"""What a stream gives for a sample."""

from typing import Any, NamedTuple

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
