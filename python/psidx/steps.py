"""The method's steps one at a time, on the code that a fit runs. Samples are in rows."""

from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike

from psidx import _core
from psidx._base import warn
from psidx._core import steps as _steps
from psidx._learn.options import fit_options
from psidx._model.calls import prepare
from psidx.checks import as_int, as_matrix
from psidx.typing import Array, Progress, SignalLike

__all__ = [
    "Identification",
    "RiccatiSolution",
    "hankel",
    "identify",
    "project",
    "reduced_rank_regression",
    "solve_riccati",
]


def hankel(y: ArrayLike, rows: int) -> Array:
    """The block Hankel matrix of ``y``: every window of ``rows`` samples, oldest sample first.

    Parameters
    ----------
    y : array_like, shape (n, ny)
        Missing values are copied as NaN.
    rows : int
        Samples in a window, from 1 to n.

    Returns
    -------
    ndarray, shape (n - rows + 1, rows * ny)
        A result of over 16 GiB is refused.
    """
    return _steps.hankel(as_matrix(y, "y"), as_int(rows, "rows"))


def project(target: ArrayLike, source: ArrayLike) -> Array:
    """Project the columns of ``target`` on those of ``source``.

    Parameters
    ----------
    target, source : array_like, shapes (n, q) and (n, p)
        A sample per row. Centre them first. The columns of ``source`` may be dependent.

    Returns
    -------
    ndarray, shape (n, q)
        The fitted values of the least-squares regression.
    """
    return _steps.project(as_matrix(target, "target"), as_matrix(source, "source"))


@dataclass(frozen=True, eq=False)
class Identification:
    """The dynamics and the noises, as in `psidx.StateSpace`. Without inputs, B and Dy have no columns."""

    A: Array
    B: Array
    Cy: Array
    Dy: Array
    Q: Array
    R: Array
    S: Array


def identify(
    y: SignalLike,
    z: SignalLike | None,
    nx: int,
    *,
    n1: int | None = None,
    horizon: int = 10,
    z_horizon: int | None = None,
    ridge: float = 0.0,
    standardize: bool = False,
    u: SignalLike | None = None,
    factorization: Literal["auto", "cholesky", "qr"] = "auto",
    initial_state: Literal["auto", "zero", "estimated"] = "auto",
    threads: int | None = None,
    progress: Progress = None,
) -> Identification:
    """The two stages of PSID, as `psidx.fit` runs them with ``repair=False``. Q, R and S are the paper's.

    Like `psidx.fit`, it removes the means and takes trials and missing samples. ``z=None`` is ordinary
    subspace identification.
    """
    options = fit_options(locals() | {"backward": None})
    with prepare(y, z, u, threads, progress, options=options) as call:
        matrices, texts, codes = _core.identify(*call.sources, options, call.scheduler())
    for code, text in zip(codes, texts, strict=True):
        warn(code, text)
    return Identification(*matrices)


def reduced_rank_regression(source: ArrayLike, target: ArrayLike, rank: int) -> Array:
    """Fit ``target ~ source @ B`` by least squares, with ``B`` of low rank.

    Parameters
    ----------
    source, target : array_like, shapes (n, p) and (n, q)
        A sample per row. Centre them first.
    rank : int
        Highest rank allowed, from 1 to ``min(p, q)``.

    Returns
    -------
    B : ndarray, shape (p, q)
    """
    return _steps.reduced_rank_regression(
        as_matrix(source, "source"), as_matrix(target, "target"), as_int(rank, "rank")
    )


@dataclass(frozen=True, eq=False)
class RiccatiSolution:
    """The steady-state Kalman filter.

    Attributes
    ----------
    P, Se : ndarray
        The covariances of the predicted state's error and of the innovation.
    K, Kf, Kv : ndarray, shape (nx, ny)
        ``Kf = P Cy' Se^-1``, ``Kv = S Se^-1`` and ``K = A Kf + Kv``.
    residual : float
        The largest error in the equation, each entry relative to the size of its terms.
    radius : float
        The spectral radius of ``A - K Cy``, below 1.
    """

    P: Array
    K: Array
    Kf: Array
    Kv: Array
    Se: Array
    residual: float
    radius: float


def solve_riccati(
    A: ArrayLike, Cy: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> RiccatiSolution:
    """The stabilising solution of ``P = A P A' + Q - K Se K'``, where ``Se = Cy P Cy' + R``.

    Parameters
    ----------
    A, Cy : array_like, shapes (nx, nx) and (ny, nx)
    Q, R, S : array_like, shapes (nx, nx), (ny, ny) and (nx, ny)
        The covariances of w, of v and between them. R may be singular, and ``S=None`` is zero.

    Raises
    ------
    NumericalError
        Saying why, if there is no stabilising solution.
    """
    required = as_matrix(A, "A"), as_matrix(Cy, "Cy"), as_matrix(Q, "Q"), as_matrix(R, "R")
    return RiccatiSolution(*_steps.solve_riccati(*required, None if S is None else as_matrix(S, "S")))
