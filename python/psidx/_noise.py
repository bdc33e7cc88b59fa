"""A model's noises, as far as z reveals them."""

from dataclasses import dataclass

from psidx.typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """What `Model.noise` returns. These noises give the model's own K and Se.

    Attributes
    ----------
    P : ndarray, shape (nx, nx)
        The error covariance of x(k | k - 1).
    Q, R, S : ndarray
        The covariances of w, of v, and of w with v.
    Kf : ndarray, shape (nx, ny)
        The filter gain: x(k | k) = x(k | k - 1) + Kf e[k].
    rank : int
        How many directions of P the data fix. They fix Cz P and no more. Unless this is nx, the rest of P is
        a convention, and with it Q, R, S and Kf: the noise of most entropy that has a small S.
    """

    P: Array
    Q: Array
    R: Array
    S: Array
    Kf: Array
    rank: int

    def __repr__(self) -> str:
        nx = len(self.P)
        rest = "" if self.rank == nx else "; the rest of P, and so Q, R, S and Kf, follow a convention"
        return f"psidx.Noise(P, Q, R, S, Kf): the data fix {self.rank} of P's {nx} directions{rest}"
