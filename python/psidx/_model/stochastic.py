"""A state-space model whose matrices are given."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from psidx._core import stochastic as core
from psidx._data.blocks import add_position
from psidx._data.containers import Form
from psidx._data.entrance import Expected, admit, admit_stretch
from psidx._data.outputs import on_own_rows, regroup
from psidx._model.decorator import decoder
from psidx._model.results import frozen
from psidx.checks import as_choice, as_int, as_matrix
from psidx.typing import Array, SignalLike

Method = Literal["innovation", "rts", "two_filter"]
Kind = Literal["predict", "filter", "smooth"]
Seed = np.random.Generator | int | None

_PARAMETERS = ("A", "Cy", "Cz", "Q", "R", "S", "Rz", "Sxz", "Syz", "B", "Dy", "Dz")


@dataclass(frozen=True, eq=False)
class StateEstimate:
    """Estimated states ``x``, of shape (n, nx), and their error covariances ``P``, (n, nx, nx)."""

    x: Array
    P: Array


class _Matrix:
    """A read-only attribute, looked up by its own name in one of the model's groups of matrices."""

    def __init__(self, group: str, doc: str) -> None:
        self._group = group
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: StochasticModel | None, owner: type | None = None) -> Array:
        if model is None:
            return self  # type: ignore[return-value]
        group: dict[str, Array] = getattr(model, self._group)
        return group[self._name]

    def __set__(self, model: StochasticModel, value: object) -> None:
        raise AttributeError(f"{self._name} is read-only; build a new StochasticModel to change it")


class StochasticModel:
    """A linear Gaussian model with known matrices: it simulates, and estimates optimally.

    ::

        x[k+1] = A x[k]  + B u[k]  + w[k]
        y[k]   = Cy x[k] + Dy u[k] + v[k]
        z[k]   = Cz x[k] + Dz u[k] + eps[k]

    The noises are white and Gaussian. A model never changes, and derives its other matrices at first use.

    Parameters
    ----------
    A, Cy, Cz : array_like, shapes (nx, nx), (ny, nx) and (nz, nx)
        ``Cz=None`` gives a model without z.
    Q, R, Rz : array_like
        The covariances of w, v and eps. They may be singular.
    S, Sxz, Syz : array_like, optional
        The covariances of (w, v), (w, eps) and (v, eps).
    B, Dy, Dz : array_like, shapes (nx, nu), (ny, nu) and (nz, nu), optional
        With any of these, ``simulate`` and the estimators need ``u``.

    Notes
    -----
    An optional matrix that is None is zero.
    """

    A = _Matrix("_given", "The state transition, (nx, nx).")
    Cy = _Matrix("_given", "From the state to y, (ny, nx).")
    Cz = _Matrix("_given", "From the state to z, (nz, nx).")
    Q = _Matrix("_given", "cov(w), (nx, nx).")
    R = _Matrix("_given", "cov(v), (ny, ny).")
    S = _Matrix("_given", "cov(w, v), (nx, ny).")
    Rz = _Matrix("_given", "cov(eps), (nz, nz).")
    Sxz = _Matrix("_given", "cov(w, eps), (nx, nz).")
    Syz = _Matrix("_given", "cov(v, eps), (ny, nz).")
    B = _Matrix("_given", "From the input to the state, (nx, nu).")
    Dy = _Matrix("_given", "From the input to y, (ny, nu).")
    Dz = _Matrix("_given", "From the input to z, (nz, nu).")
    Sx = _Matrix("_stationary", "The stationary cov(x) for u = 0, (nx, nx).")
    Sy = _Matrix("_stationary", "The stationary cov(y) for u = 0, (ny, ny).")
    Gy = _Matrix("_stationary", "The stationary cov(x[k+1], y[k]) for u = 0, (nx, ny).")
    Gz = _Matrix("_stationary", "The stationary cov(x[k+1], z[k]) for u = 0, (nx, nz).")
    P = _Matrix("_steady", "The steady-state error covariance of x[k|k-1], (nx, nx).")
    K = _Matrix("_steady", "The steady-state predictor gain, A Kf + Kv, (nx, ny).")
    Kf = _Matrix("_steady", "The steady-state filter gain, P Cy' Se^-1, (nx, ny).")
    Kv = _Matrix("_steady", "S Se^-1, (nx, ny).")
    Se = _Matrix("_steady", "The steady-state covariance of the innovation, (ny, ny).")
    CzKf = _Matrix("_steady", "From the innovation to z[k|k], Cz Kf + Syz' Se^-1, (nz, ny).")

    def __init__(
        self,
        A: ArrayLike,
        Cy: ArrayLike,
        Cz: ArrayLike | None,
        Q: ArrayLike,
        R: ArrayLike,
        S: ArrayLike | None = None,
        Rz: ArrayLike | None = None,
        Sxz: ArrayLike | None = None,
        Syz: ArrayLike | None = None,
        B: ArrayLike | None = None,
        Dy: ArrayLike | None = None,
        Dz: ArrayLike | None = None,
    ) -> None:
        self._core = core.Model(*given_matrices(_PARAMETERS, locals()).values())

    @classmethod
    def _wrap(cls, model: core.Model) -> StochasticModel:
        wrapped = cls.__new__(cls)
        wrapped._core = model
        return wrapped

    @classmethod
    def random(cls, nx: int, ny: int, nz: int, rng: Seed = None, nu: int = 0) -> StochasticModel:
        """A random stable model, with S not zero and with noise on z that is independent of w and v.

        ``rng`` is a NumPy Generator, a seed or None. The number of inputs ``nu`` changes only B, Dy and Dz.
        """
        sizes = as_int(nx, "nx"), as_int(ny, "ny"), as_int(nz, "nz")
        return cls._wrap(core.Model.random(*sizes, _seed(rng), as_int(nu, "nu")))

    @cached_property
    def _given(self) -> dict[str, Array]:
        return _named(_PARAMETERS, self._core.parameters())

    @cached_property
    def _stationary(self) -> dict[str, Array]:
        return _named(("Sx", "Sy", "Gy", "Gz"), self._core.covariances())

    @cached_property
    def _steady(self) -> dict[str, Array]:
        return _named(("P", "K", "Kf", "Kv", "Se", "CzKf"), self._core.steady_state())

    @property
    def nx(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def ny(self) -> int:
        """The number of channels of y."""
        return len(self.Cy)

    @property
    def nz(self) -> int:
        """The number of channels of z."""
        return len(self.Cz)

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return len(self.B.T)

    def simulate(self, n: int, rng: Seed = None, u: ArrayLike | None = None) -> tuple[Array, Array]:
        """Draw ``n`` samples of ``y, z``, starting from x ~ N(0, Sx), or from zero if A is not stable.

        ``rng`` is a NumPy Generator, a seed or None. ``u`` has shape (n, nu).
        """
        return self._core.simulate(as_int(n, "n"), _seed(rng), _optional(u, "u"))

    @decoder
    def predict(self, y: SignalLike, *, u: SignalLike | None = None, P0: ArrayLike | None = None) -> Any:
        """The optimal z(k | k - 1), from y before now. It is 1-D if y is and z has one channel."""
        return self._estimate_z(core.Estimator.predict, y, u, P0)

    @decoder
    def filter(self, y: SignalLike, *, u: SignalLike | None = None, P0: ArrayLike | None = None) -> Any:
        """The optimal z(k | k), from y up to now. It is 1-D if y is and z has one channel."""
        return self._estimate_z(core.Estimator.filter, y, u, P0)

    @decoder
    def smooth(
        self,
        y: SignalLike,
        method: Method = "innovation",
        *,
        u: SignalLike | None = None,
        P0: ArrayLike | None = None,
    ) -> Any:
        """The optimal z(k | N), from all of the trial's y. It is 1-D if y is and z has one channel.

        Parameters
        ----------
        method : {"innovation", "rts", "two_filter"}
            The smoother, as in `estimate`. All give the same estimate.
        """
        return self._estimate_z(_estimator("smooth", method), y, u, P0)

    def _estimate_z(
        self, estimator: core.Estimator, y: SignalLike, u: SignalLike | None, P0: ArrayLike | None
    ) -> Any:
        samples, inputs = admit({"y": y, "u": u}, Expected(ny=self.ny)).signals
        start = _optional(P0, "P0")
        if u is not None and len(inputs.trials) != len(samples.trials):
            raise ValueError(
                f"y has {len(samples.trials)} trials but u has {len(inputs.trials)}; "
                "they must be recorded together"
            )
        found = []
        for k, trial in enumerate(samples.trials):
            known = None if u is None else as_matrix(inputs.trials[k][:], "u")
            if trial.shape[0] == 0 and any(samples._lengths) and (known is None or len(known) == 0):
                found.append(np.empty((0, self.nz)))
                continue
            try:
                found.append(self._core.estimate_z(estimator, as_matrix(trial[:], "y"), known, start))
            except ValueError as error:
                if samples._grouping != "single":
                    add_position(error, f"in trial {k}")
                raise
        return regroup(found, samples, Form(samples._flat and self.nz == 1))

    def estimate(
        self,
        y: ArrayLike,
        kind: Kind = "smooth",
        method: Method = "innovation",
        P0: ArrayLike | None = None,
        *,
        u: ArrayLike | None = None,
    ) -> StateEstimate:
        """The states and their error covariances, from the time-varying Kalman filter.

        Parameters
        ----------
        y : array_like, shape (n, ny)
            NaN or masked cells are missing.
        kind : {"smooth", "filter", "predict"}
            Whether to use all of y, y up to k or y before k.
        method : {"innovation", "rts", "two_filter"}
            The smoother. All give the same estimate, but "rts" needs a nonsingular P[k+1|k] and
            "two_filter" a nonsingular R and no state that later samples fix exactly.
        P0 : array_like, shape (nx, nx), optional
            The covariance of x[0], whose mean is zero. The default is the identity; ``Sx`` is exact for
            a stationary recording.
        u : array_like, shape (n, nu), optional
            The input, for a model that has one.
        """
        samples, inputs = admit_stretch(y, u, Expected(ny=self.ny))
        x, P = self._core.estimate_x(
            _estimator(kind, method), samples.to_numpy(), inputs, _optional(P0, "P0")
        )
        return StateEstimate(on_own_rows(x, samples), on_own_rows(P.reshape(-1, self.nx, self.nx), samples))

    def transform(self, T: ArrayLike) -> StochasticModel:
        """The same model with the state ``T @ x``."""
        return self._wrap(self._core.transform(as_matrix(T, "T")))

    def predictor_form(self) -> StochasticModel:
        """The model whose state is x(k | k - 1): Q = K Se K', S = K Se and R = Se.

        It has the same statistics of y and the same ``CzKf``, and its state covariance is ``Sx - P``.
        """
        return self._wrap(self._core.predictor_form())

    def backward(self) -> StochasticModel:
        """The model of y and z reversed in time: A', Cy = Gy', Cz = Gz' and state covariance Sx^-1."""
        return self._wrap(self._core.backward())

    def faurre_bounds(self) -> tuple[Array, Array]:
        """The least and the greatest state covariance that give the same statistics of y."""
        return self._core.faurre_bounds()

    def in_faurre_set(self, Sx: ArrayLike) -> bool:
        """Whether a model with this state covariance can have the same A, Cy, Gy and Sy."""
        return self._core.in_faurre_set(as_matrix(Sx, "Sx"))

    def with_state_covariance(self, Sx: ArrayLike) -> StochasticModel:
        """The model for a member of the Faurre set: the same statistics of y and K, but another Kf.

        It keeps Cz, and the regression of eps on w and v with its residual covariance. The statistics of z
        change with the state's.
        """
        return self._wrap(self._core.with_state_covariance(as_matrix(Sx, "Sx")))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._given.values())

    def __repr__(self) -> str:
        return f"StochasticModel(nx={self.nx}, ny={self.ny}, nz={self.nz}, nu={self.nu})"


def given_matrices(names: Iterable[str], arguments: dict[str, Any]) -> dict[str, Array | None]:
    """Those of a model's arguments, with None for one that may be left out and was."""
    for name in ("A", "Cy", "Q", "R"):
        if arguments[name] is None:
            raise TypeError(f"{name} is None, but must be a matrix")
    return {name: _optional(arguments.get(name), name) for name in names}


def _optional(value: ArrayLike | None, name: str) -> Array | None:
    return None if value is None else as_matrix(value, name)


def _named(names: tuple[str, ...], arrays: list[Array]) -> dict[str, Array]:
    return dict(zip(names, map(frozen, arrays), strict=True))


def _seed(rng: Seed) -> int:
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a NumPy Generator, a seed of 0 or more, or None, not {rng!r}"
        ) from error
    return int(generator.integers(2**64, dtype=np.uint64))


def _estimator(kind: str, method: str) -> core.Estimator:
    smoother = as_choice(method, "method", {name: getattr(core.Estimator, name) for name in get_args(Method)})
    kinds = {"predict": core.Estimator.predict, "filter": core.Estimator.filter, "smooth": smoother}
    return cast(core.Estimator, as_choice(kind, "kind", kinds))
