"""The centring and scaling that a fitted `LSSM` applies to each signal."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psidx.checks import as_matrix
from psidx.typing import Array

__all__ = ["PrepModel"]


class PrepModel:
    """Takes a signal in the data's units to ``(signal - mean) / std``, and back."""

    def __init__(
        self,
        mean: ArrayLike | None = None,
        std: ArrayLike | None = None,
        remove_mean: bool | None = None,
        zscore: bool = False,
    ) -> None:
        self.mean, self.std, self.remove_mean, self.zscore = mean, std, remove_mean, zscore

    def apply(self, Y: Any, time_first: bool = True) -> Any:
        """From the data's units to the model's, for an array or a list of trials."""
        return self._map(Y, time_first, inverse=False)

    def apply_inverse(self, Y: Any, time_first: bool = True) -> Any:
        """From the model's units to the data's."""
        return self._map(Y, time_first, inverse=True)

    def _map(self, Y: Any, time_first: bool, inverse: bool) -> Any:
        if isinstance(Y, list | tuple):
            return [self._map(trial, time_first, inverse) for trial in Y]
        samples = as_matrix(Y if time_first else np.transpose(Y), "Y")
        mean, std = _units(self, samples.shape[1], "Y")
        mapped = samples * std + mean if inverse else (samples - mean) / std
        return mapped if time_first else mapped.T


def _units(prep: Any, channels: int, name: str) -> tuple[Array, Array]:
    """The offset and the scale of each channel under our PrepModel, PyPSID's or None."""
    mean, std = np.zeros(channels), np.ones(channels)
    if prep is not None and prep.remove_mean:
        mean = as_matrix(prep.mean, f"the mean of {name}").ravel()
    if prep is not None and prep.zscore:
        std = as_matrix(prep.std, f"the std of {name}").ravel()
    for values in (mean, std):
        if len(values) != channels:
            raise ValueError(f"{name} has {channels} channels, but its PrepModel has {len(values)}")
    return mean, np.where(std == 0, 1.0, std)
