"""PyPSID's model class."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psidx import Model, Signal, StochasticModel
from psidx._base import warn
from psidx._data.arrays import cut
from psidx._data.clock import Clock
from psidx._data.entrance import Expected, admit
from psidx._data.outputs import on_own_rows
from psidx.checks import as_int, as_matrix
from psidx.compat._convert import dynamics, initial_covariance, matrix_or_none, optional
from psidx.compat.PrepModel import _units
from psidx.steps import solve_riccati
from psidx.typing import Array

__all__ = ["LSSM"]

_GIVEN = ("A", "B", "C", "D", "Q", "R", "S", "K", "innovCov")
_DERIVED = ("XCov", "G", "YCov", "Pp", "Kf", "Kv", "P2")


class LSSM:
    """A linear state-space model whose matrices are plain attributes.

    ::

        x[k+1] = A x[k]  + B u[k]  + w[k]        cov([w; v]) = [Q S; S' R]
        y[k]   = C x[k]  + D u[k]  + v[k]
        z[k]   = Cz x[k] + Dz u[k] + eps[k]

    ``params`` holds A, C, and either Q, R and optionally S, or K and optionally innovCov. Every other entry,
    such as Cz, becomes an attribute too. From the noises follow the steady-state K, Kf, Kv, Pp, innovCov and
    A_KC, and the stationary XCov, YCov, G and P2; each is NaN where it does not exist. The three sizes are
    read off the matrices.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    # These are None for a model that is given by K.
    Q: Any
    R: Any
    S: Any
    Kf: Any
    Pp: Any
    innovCov: Any

    _set_aside: Sequence[int] = ()  # channels of y that the fit did not use

    def __init__(
        self,
        params: Mapping[str, Any],
        output_dim: int | None = None,
        state_dim: int | None = None,
        input_dim: int | None = None,
    ) -> None:
        self.setParams(params)

    def setParams(self, params: Mapping[str, Any]) -> None:
        """Replace the matrices, and derive the rest anew."""
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dict of matrices, not {type(params).__name__}")
        m = {name: matrix_or_none(params.get(name, params.get(name.lower())), name) for name in _GIVEN}
        A, C = m["A"], m["C"]
        if A is None or C is None or (m["K"] is None if m["Q"] is None else m["R"] is None):
            raise ValueError(f"params has {list(params)}, but needs A, C, and either Q and R, or K")
        nx = len(A)
        ny = C.size if nx == 1 else len(C)
        B, D = m["B"], m["D"]
        nu = B.size // nx if B is not None else D.size // ny if D is not None else 0
        shapes = [(nx, nx), (nx, nu), (ny, nx), (ny, nu), (nx, nx), (ny, ny), (nx, ny), (nx, ny), (ny, ny)]
        zero = ("B", "D") if m["Q"] is None else ("B", "D", "S")
        for name, shape in zip(_GIVEN, shapes, strict=True):
            m[name] = np.zeros(shape) if m[name] is None and name in zero else _shaped(m[name], name, shape)

        self.state_dim, self.output_dim, self.input_dim = nx, ny, nu
        vars(self).update({name: value for name, value in params.items() if name.upper() not in m} | m)
        self.update_secondary_params()

    def changeParams(self, params: Mapping[str, Any]) -> None:
        """Replace some of the matrices, and derive the rest anew."""
        kept = {name: getattr(self, name) for name in _GIVEN if name.lower() not in params}
        self.setParams({**kept, **params})

    def getListOfParams(self) -> dict[str, Array]:
        """Every array among the attributes, by name."""
        return {name: value for name, value in sorted(vars(self).items()) if isinstance(value, np.ndarray)}

    def update_secondary_params(self) -> None:
        """Derive the gains and covariances from the present A, C, Q, R and S."""
        vars(self).update(dict.fromkeys(_DERIVED) if self.Q is None else self._derived())
        self.A_KC = self.A - self.K @ self.C

    def _derived(self) -> dict[str, Array]:
        nx, ny = self.state_dim, self.output_dim
        given = StochasticModel(self.A, self.C, None, self.Q, self.R, self.S)
        shapes = {"XCov": (nx, nx), "YCov": (ny, ny), "Pp": (nx, nx)}
        out = {name: np.full(shapes.get(name, (nx, ny)), np.nan) for name in (*_DERIVED, "K")}
        with suppress(ValueError):  # an unstable A has no stationary state
            out |= {"XCov": given.Sx.copy(), "YCov": given.Sy.copy(), "G": given.Gy.copy()}
        used = self._used()
        try:
            steady = solve_riccati(self.A, self.C[used], self.Q, self.R[np.ix_(used, used)], self.S[:, used])
        except ValueError as error:
            warn("no_steady_state", f"{error}; the time-varying Kalman filter will be used")
        else:
            out["Pp"] = steady.P
            for name in ("K", "Kf", "Kv"):
                out[name] = np.zeros((nx, ny))
                out[name][:, used] = getattr(steady, name)
        return out | {"innovCov": self.C @ out["Pp"] @ self.C.T + self.R, "P2": out["XCov"] - out["Pp"]}

    def _used(self) -> list[int]:
        return [channel for channel in range(self.output_dim) if channel not in self._set_aside]

    def isStable(self) -> bool:
        """Whether A's eigenvalues are all inside the unit circle."""
        return bool(np.all(np.abs(np.linalg.eigvals(self.A)) < 1))

    def predict(self, Y: Any, U: Any = None, useXFilt: bool = False, **kwargs: Any) -> tuple[Any, Any, Any]:
        """``z, y, x`` at each sample, from the earlier Y; lists of them for a list of trials.

        Time is the first axis. z is None without Cz. With ``useXFilt``, z and x use the present Y too.
        Other keywords go to `kalman`.
        """
        samples, inputs = self._admitted(Y, U)
        ys = samples.trials
        us = [None] * len(ys) if U is None else inputs.trials
        if len(us) != len(ys):
            raise ValueError(f"Y is a list of {len(ys)} trials, so U must be one too")
        each = (self._predict(y, u, useXFilt, **kwargs) for y, u in zip(ys, us, strict=True))
        z, y, x = map(list, zip(*each, strict=True))
        if own := samples._own:
            z, y, x = (
                t if t[0] is None else cut(on_own_rows(np.concatenate(t), samples), own[0]._lengths)
                for t in (z, y, x)
            )
        if isinstance(Y, list | tuple) and all(hasattr(trial, "shape") for trial in Y):
            return z, y, x
        # Trials that came in one container go end to end.
        return None if z[0] is None else np.concatenate(z), np.concatenate(y), np.concatenate(x)

    def _predict(self, Y: Any, U: Any, useXFilt: bool, **kwargs: Any) -> tuple[Any, Any, Any]:
        U = None if U is None else U[:]
        predicted, y, filtered = self.kalman(Y[:], U, **kwargs)[:3]
        x = filtered if useXFilt else predicted
        if optional(self, "Cz") is None:
            return None, y, x
        return self.generateObservationFromStates(x, U, ("Cz", "Dz"), "ZPrepModel"), y, x

    def kalman(
        self,
        Y: ArrayLike,
        U: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        steady_state: bool = True,
        return_state_cov: bool = False,
    ) -> tuple[Array, ...]:
        """x(k | k - 1), y(k | k - 1) and x(k | k); and with ``return_state_cov``, both states' covariances.

        The state starts at ``x0``, or zero. The gain is K throughout; or, if not ``steady_state``, that of
        the time-varying filter from ``P0``, or the identity. NaN in Y means not measured.
        A model fitted to noise-free Y estimates its first state, unless ``x0`` is given.
        """
        samples, inputs = self._admitted(Y, U, longest=np.inf)
        if len(samples.trials) > 1:
            raise ValueError(f"Y has {len(samples.trials)} trials; give them one at a time, or use predict")
        y = self._prepared(samples.to_numpy(), "Y", self.output_dim)
        U = None if U is None else inputs.to_numpy()
        if (U is None) != (self.input_dim == 0):
            outcome = "is missing, and is taken to stay at its mean" if U is None else "is ignored"
            warn("inputs_mismatch", f"the model has {self.input_dim} inputs; U {outcome}")
        u, start = self._inputs(U, len(y)), _vector(x0, "x0", self.state_dim)
        if steady_state and np.isfinite(self.K).all():
            predicted, filtered = self._steady_states(y, u, None if x0 is None else start)
            covariances = self._steady_covariances(len(y)) if return_state_cov else ()
        else:
            predicted, filtered, *both = self._varying_states(y, u, start, P0)
            covariances = tuple(both) if return_state_cov else ()
        found = predicted, self.generateObservationFromStates(predicted, U), filtered, *covariances
        return tuple(on_own_rows(values, samples) for values in found)

    def _steady_states(self, y: Array, u: Array, start: Array | None) -> tuple[Array, Array]:
        # With Cz = I and CzKf = Kf, the filter's estimate of z is x(k | k).
        m = dynamics(self) | {"Cz": np.eye(self.state_dim)}
        if self.Kf is not None:
            m["CzKf"] = self.Kf
        model = Model.from_parameters(**m, P0=initial_covariance(self))
        inputs = u if model.nu else None
        predicted = model.states(y, x0=start, u=inputs)
        if self.Kf is None:
            return predicted, np.full_like(predicted, np.nan)
        return predicted, model.filter(y, start, u=inputs)

    def _steady_covariances(self, samples: int) -> tuple[Array, ...]:
        self._require_noises("return_state_cov")
        return tuple(np.tile(P, (samples, 1, 1)) for P in (self.Pp, self.Pp - self.Kf @ self.C @ self.Pp))

    def _varying_states(self, y: Array, u: Array, start: Array, P0: ArrayLike | None) -> list[Array]:
        self._require_noises("steady_state=False")
        # StochasticModel starts from zero, so x0 enters as one more input: a pulse at the first sample.
        B, D = np.column_stack([self.B, self.A @ start]), np.column_stack([self.D, self.C @ start])
        u, used = np.column_stack([u, np.arange(len(y)) == 0]), self._used()
        noises = self.Q, self.R[np.ix_(used, used)], self.S[:, used]
        given = StochasticModel(self.A, self.C[used], None, *noises, B=B, Dy=D[used])
        before = given.estimate(y[:, used], "predict", P0=P0, u=u)
        after = given.estimate(y[:, used], "filter", P0=P0, u=u)
        before.x[0] += start
        after.x[0] += start
        return [before.x, after.x, before.P, after.P]

    def generateObservationFromStates(
        self,
        X: ArrayLike,
        u: ArrayLike | None = None,
        param_names: Sequence[str] = ("C", "D"),
        prep_model_param: str = "YPrepModel",
    ) -> Array:
        """``C x + D u`` in the data's units, for the matrices and the PrepModel of these names."""
        x = as_matrix(X, "X")
        C, D = (optional(self, name) for name in param_names)
        if C is None:
            raise ValueError(f"the model has no {param_names[0]}")
        C = C.reshape(-1, 1) if self.state_dim == 1 else C
        if not x.shape[1] == C.shape[1] == self.state_dim:
            raise ValueError(
                f"X is {x.shape} and {param_names[0]} is {C.shape}, but both need {self.state_dim} columns"
            )
        out = x @ C.T
        if D is not None and u is not None:
            out += self._inputs(u, len(x)) @ _shaped(D, param_names[1], (len(C), self.input_dim)).T
        return self._restored(out, prep_model_param)

    def generateRealization(
        self,
        N: int,
        x0: ArrayLike | None = None,
        w0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        u: ArrayLike | None = None,
        return_wv: bool = False,
    ) -> tuple[Array, ...]:
        """Draw N samples of ``y, x``, and with ``return_wv`` the noises [w, v].

        ``numpy.random.seed`` fixes the draws. ``x0``, ``w0`` and ``u0`` are of the sample before the first.
        As in PyPSID, u drives the state as it is given; ``UPrepModel`` applies only to its direct term.
        """
        self._require_noises("generateRealization")
        samples, nx = as_int(N, "N"), self.state_dim
        if samples < 1:
            raise ValueError(f"N is {samples}, but must be at least 1")
        inputs = self._inputs(u, samples, prepared=False)
        before = _vector(u0 if self.input_dim else None, "u0", self.input_dim)
        first = self.A @ _vector(x0, "x0", nx) + _vector(w0, "w0", nx) + self.B @ before
        noise = _gaussian(samples, np.block([[self.Q, self.S], [self.S.T, self.R]]))

        # A noise-free model whose output is the next state runs the recursion in the core.
        drive = np.vstack([first, (noise[:, :nx] + inputs @ self.B.T)[:-1]])
        none, eye = np.zeros((nx, nx)), np.eye(nx)
        x, _ = StochasticModel(self.A, self.A, None, none, none, B=eye, Dy=eye).simulate(samples, 0, drive)
        y = self._restored(x @ self.C.T + self._inputs(u, samples) @ self.D.T + noise[:, nx:], "YPrepModel")
        return (y, x, noise) if return_wv else (y, x)

    def _admitted(self, Y: Any, U: Any, **clock: Any) -> tuple[Signal, ...]:
        expected = Expected(getattr(self, "_names", None) or {}, clock=Clock(**clock))
        return admit({"Y": Y, "U": U}, expected).signals

    def _require_noises(self, purpose: str) -> None:
        if self.Q is None:
            raise ValueError(f"{purpose} needs Q and R, but this model was given by K")

    def _prepared(self, signal: ArrayLike, name: str, channels: int, prepared: bool = True) -> Array:
        mean, std = _units(getattr(self, f"{name}PrepModel", None) if prepared else None, channels, name)
        samples = as_matrix(signal, name)
        if samples.shape[1] != channels:
            raise ValueError(
                f"{name} has shape {samples.shape}, but the model has {channels} channels; "
                "time is the first axis here, whatever time_first was in the fit"
            )
        return (samples - mean) / std

    def _restored(self, samples: Array, prep: str) -> Array:
        mean, std = _units(getattr(self, prep, None), samples.shape[1], prep.removesuffix("PrepModel"))
        return samples * std + mean

    def _inputs(self, U: ArrayLike | None, samples: int, prepared: bool = True) -> Array:
        if U is None or self.input_dim == 0:
            return np.zeros((samples, self.input_dim))
        u = self._prepared(U, "U", self.input_dim, prepared)
        if len(u) != samples:
            raise ValueError(f"U has {len(u)} samples, but {samples} are needed")
        return u

    def __repr__(self) -> str:
        return f"LSSM(state_dim={self.state_dim}, output_dim={self.output_dim}, input_dim={self.input_dim})"


def _shaped(matrix: Any, name: str, shape: tuple[int, int]) -> Any:
    """MATLAB files lose a vector's orientation, so a row may stand for a column."""
    if matrix is None or matrix.shape == shape:
        return matrix
    if 1 in shape and matrix.shape == shape[::-1]:
        return matrix.reshape(shape)
    raise ValueError(f"{name} has shape {matrix.shape}, but must be {shape}")


def _vector(value: ArrayLike | None, name: str, size: int) -> Array:
    if value is None:
        return np.zeros(size)
    vector: Array = _shaped(as_matrix(value, name), name, (size, 1))[:, 0]
    return vector


def _gaussian(samples: int, covariance: Array) -> Array:
    """The general eigensolver and the global generator give PyPSID's draws for a seed."""
    values, vectors = np.linalg.eig(covariance)
    root = vectors.real * np.sqrt(values.real.clip(0))
    spread = np.sqrt(covariance.diagonal())
    # Its vectors for a repeated eigenvalue need not be orthogonal.
    if np.any(np.abs(root @ root.T - covariance) > 1e-6 * np.outer(spread, spread)):
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))
    draws: Array = np.random.randn(samples, len(root)) @ root.T  # noqa: NPY002
    return draws
