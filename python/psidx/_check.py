"""Whether a model still fits a recording."""

from dataclasses import asdict, dataclass
from typing import Any, Generic, TypeVar

from psidx.typing import Array

Value = TypeVar("Value", float, Array)


@dataclass(frozen=True, eq=False)
class FitStatistics(Generic[Value]):
    """The innovations, against the covariance that they had in training. NaN where nothing was measured.

    Attributes
    ----------
    log_likelihood
        Per value measured.
    nis
        The normalised innovation squared, per value. It is 1 if the model is right.
    whiteness
        Chi-squared per degree of freedom of each channel's autocorrelations at lags 1 to 10. It is 1 for
        white innovations, and otherwise grows with the recording's length.
    correlation
        The root mean square of those autocorrelations beyond chance, which does not grow.
    """

    log_likelihood: Value
    nis: Value
    whiteness: Value
    correlation: Value


@dataclass(frozen=True, eq=False, repr=False)
class Check(FitStatistics[float]):
    """What `Model.check` returns: the `FitStatistics` of all channels together. It prints as its verdict.

    Attributes
    ----------
    training : FitStatistics
        The same in training. Its whiteness and correlation are those of an excerpt.
    by_channel, training_by_channel : FitStatistics
        With an entry for each channel of y.
    autocorrelation : ndarray, shape (10, ny)
        Of the innovations, from lag 1.
    samples : int
    changed : list of int
        The channels of y that no longer behave as in training.
    stale : bool
        Whether the model no longer describes y.
    verdict : str
    """

    training: FitStatistics[float]
    by_channel: FitStatistics[Array]
    training_by_channel: FitStatistics[Array]
    autocorrelation: Array
    samples: int
    changed: list[int]
    stale: bool
    verdict: str

    def __repr__(self) -> str:
        return self.verdict


def check_from(fields: dict[str, Any]) -> Check:
    now, training = fields.pop("overall").T.tolist()
    for name in ("by_channel", "training_by_channel"):
        fields[name] = FitStatistics(*fields[name])
    return Check(**asdict(FitStatistics(*now)), training=FitStatistics(*training), **fields)
