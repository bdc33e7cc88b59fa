"""A learned model."""

from __future__ import annotations

from dataclasses import fields
from functools import cached_property
from os import PathLike, fsdecode
from typing import Any, Literal

from numpy.typing import ArrayLike

from psidx import _core
from psidx._base import imported, warn
from psidx._data.arrays import as_rows
from psidx._files.writing import check_saving
from psidx._model.calls import decode, prepare, simulate
from psidx._model.decorator import decoder
from psidx._model.export import Exported, summary, system_of
from psidx._model.results import (
    Check,
    Modes,
    Noise,
    Report,
    StateSpace,
    check_from,
    frozen,
    modes_from,
    report_from,
    state_space_from,
)
from psidx._model.stochastic import StochasticModel, given_matrices
from psidx._stream import Stream
from psidx.checks import as_choice, as_flag, as_int, as_matrix, as_number
from psidx.typing import Array, Progress, SignalLike

_SMOOTHERS = {"fused": _core.Decoder.smooth, "forward_backward": _core.Decoder.forward_backward}
_STATES = {
    "predict": _core.Decoder.states,
    "filter": _core.Decoder.filter_states,
    "smooth": _core.Decoder.smooth_states,
}


class Model:
    """What `fit`, `tune` and `load` return. It is immutable, pickles, and may be shared by threads.

    Every decoder takes y in any container that `fit` takes, with NaN where it was not measured, and gives
    float64 estimates in the same kind of container.
    """

    def __init__(self, core: _core.Model) -> None:
        self._core = core

    @classmethod
    def from_parameters(
        cls,
        *,
        A: ArrayLike,
        Cy: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        S: ArrayLike | None = None,
        Cz: ArrayLike | None = None,
        B: ArrayLike | None = None,
        Dy: ArrayLike | None = None,
        Dz: ArrayLike | None = None,
        K: ArrayLike | None = None,
        Se: ArrayLike | None = None,
        CzKf: ArrayLike | None = None,
        y_mean: ArrayLike | None = None,
        z_mean: ArrayLike | None = None,
        u_mean: ArrayLike | None = None,
        P0: ArrayLike | None = None,
    ) -> Model:
        """A model with known parameters, named as in `StateSpace`. It has no backward model.

        A scalar is a 1 x 1 matrix, and a 1-D array a column. An empty matrix counts as left out.

        Parameters
        ----------
        A, Cy, Q, R : array_like, shapes (nx, nx), (ny, nx), (nx, nx) and (ny, ny)
            The dynamics, and the covariances of w and v.
        S : array_like, shape (nx, ny), optional
            The covariance of w with v. By default zero.
        Cz : array_like, shape (nz, nx), optional
            Without it, the model has no z.
        B, Dy, Dz : array_like, shapes (nx, nu), (ny, nu) and (nz, nu), optional
            With any of these the model takes inputs, and the others are zero.
        K, Se : array_like, shapes (nx, ny) and (ny, ny), optional
            Give both, or neither to have them solved from the Riccati equation.
        CzKf : array_like, shape (nz, ny), optional
            By default, the gain that the noises imply.
        y_mean, z_mean, u_mean : array_like, shapes (ny,), (nz,) and (nu,), optional
            By default zero.
        P0 : array_like, shape (nx, nx), optional
            The covariance of each trial's first state. Without it, that state is zero.

        Raises
        ------
        ValueError
            For a wrong shape, a value that is not finite, a covariance that is not positive
            semidefinite, or if there is no stable predictor.
        """
        given = given_matrices([field.name for field in fields(StateSpace)], locals())
        matrices = {name: matrix for name, matrix in given.items() if matrix is not None and matrix.size}
        means = {"y_mean": y_mean, "z_mean": z_mean, "u_mean": u_mean}
        rows = [None if value is None else as_rows(value, name) for name, value in means.items()]
        core = _core.Model.from_parameters(matrices, *rows)
        return cls(core if P0 is None else core.with_start(as_matrix(P0, "P0")))

    @property
    def nx(self) -> int:
        """The number of states."""
        return self._core.sizes()[0]

    @property
    def ny(self) -> int:
        """Channels of y, those set aside included."""
        return self._core.sizes()[1]

    @property
    def nz(self) -> int:
        """Channels of z; 0 if fitted without."""
        return self._core.sizes()[2]

    @property
    def nu(self) -> int:
        """Known inputs."""
        return self._core.sizes()[3]

    @property
    def dt(self) -> float | None:
        """Seconds between samples, if the fit knew."""
        return self._core.dt()

    @property
    def psid(self) -> Model:
        """The plain PSID model inside a tuned or a stable one, or else this one. Read dynamics from it."""
        inside = self._core.psid()
        return self if inside is None else Model(inside)

    @cached_property
    def forward(self) -> StateSpace:
        """The model that runs forward in time."""
        return state_space_from(self._core.forward(), self._core.noises)

    @cached_property
    def backward(self) -> StateSpace | None:
        """The model of the recording reversed in time, if one was fitted."""
        matrices = self._core.backward()
        return None if matrices is None else state_space_from(matrices)

    @cached_property
    def report(self) -> Report:
        """What the fit ran, and what it found doubtful."""
        return report_from(self._core.report())

    @property
    def y_mean(self) -> Array:
        """The training mean of y; or, with inputs or without noise, the level at which it rests."""
        return frozen(self._core.means()[0][0])

    @property
    def z_mean(self) -> Array:
        """The same of z."""
        return frozen(self._core.means()[1][0])

    @property
    def u_mean(self) -> Array:
        """The training mean of u."""
        return frozen(self._core.means()[2][0])

    @property
    def P0(self) -> Array | None:
        """The covariance of each trial's first state, which the decoders then estimate from y.

        It is None where the first state is zero, as it is for most models.
        """
        covariance = self._core.start()
        return frozen(covariance) if covariance.any() else None

    @property
    def y_names(self) -> list[str] | None:
        """The column names of y, if it had any."""
        return self._core.names()[0] or None

    @property
    def z_names(self) -> list[str] | None:
        """The column names of z, if it had any."""
        return self._core.names()[1] or None

    @property
    def u_names(self) -> list[str] | None:
        """The column names of u, if it had any."""
        return self._core.names()[2] or None

    def Kf(self) -> Array:
        """The filter gain, (nx, ny). Raises ValueError, saying why, where it is not identifiable.

        It takes the noise on z to be uncorrelated with that on y, which fails for z = y.
        """
        return self._core.Kf()

    @decoder
    def predict(
        self,
        y: SignalLike,
        steps: int = 1,
        x0: ArrayLike | None = None,
        *,
        u: SignalLike | None = None,
        return_std: bool = False,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Estimate z(k | k - steps): z from y up to ``steps`` samples ago, and u up to now."""
        return decode(self._core, _core.Decoder.predict, y, u, out, threads, progress, steps, x0, return_std)

    @decoder
    def filter(
        self,
        y: SignalLike,
        x0: ArrayLike | None = None,
        *,
        u: SignalLike | None = None,
        return_std: bool = False,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Estimate z(k | k): z from y and u up to now."""
        return decode(self._core, _core.Decoder.filter, y, u, out, threads, progress, 1, x0, return_std)

    @decoder
    def smooth(
        self,
        y: SignalLike,
        method: Literal["fused", "forward_backward"] = "fused",
        *,
        lag: int | None = None,
        u: SignalLike | None = None,
        return_std: bool = False,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Estimate z(k | N): z from all of the trial's y and u.

        Parameters
        ----------
        method : {"fused", "forward_backward"}
            ``"fused"`` corrects the filter by the later innovations, which is optimal if the model is
            right. ``"forward_backward"`` is the paper's smoother, which combines a filter in each direction.
            A tuned model blends the first with regressions on past and future y; its ``psid`` has the second.
        lag : int, optional
            Use only this many later samples, so that row k is z(k | k + lag). 0 is the filter.
        """
        smoother = as_choice(method, "method", _SMOOTHERS)
        return decode(self._core, smoother, y, u, out, threads, progress, std=return_std, lag=lag)

    @decoder
    def states(
        self,
        y: SignalLike,
        steps: int = 1,
        x0: ArrayLike | None = None,
        *,
        kind: Literal["predict", "filter", "smooth"] = "predict",
        u: SignalLike | None = None,
        return_std: bool = False,
        return_cov: bool = False,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Estimate the nx states. All but their plain prediction rests on `noise`, and has its limits.

        Parameters
        ----------
        kind : {"predict", "filter", "smooth"}
            x(k | k - steps), x(k | k) or x(k | N). The smoother estimates each trial's first state too.
        return_cov : bool
            Give the pair (estimates, P), where P holds an (nx, nx) error covariance for each sample.
        """
        chosen = as_choice(kind, "kind", _STATES)
        return decode(self._core, chosen, y, u, out, threads, progress, steps, x0, return_std, return_cov)

    @decoder
    def predict_y(
        self,
        y: SignalLike,
        steps: int = 1,
        x0: ArrayLike | None = None,
        *,
        u: SignalLike | None = None,
        return_std: bool = False,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Estimate y(k | k - steps): y from its own past up to ``steps`` samples ago, and u up to now."""
        return decode(
            self._core, _core.Decoder.predict_y, y, u, out, threads, progress, steps, x0, return_std
        )

    @decoder
    def smooth_y(
        self,
        y: SignalLike,
        *,
        u: SignalLike | None = None,
        return_std: bool = False,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Estimate y without its noise, gaps included: Cy x(k | N) + Dy u[k], from the smoothed `states`."""
        return decode(self._core, _core.Decoder.smooth_y, y, u, out, threads, progress, std=return_std)

    def noise(self) -> Noise:
        """The states' error covariance P, and with it Q, R, S and Kf, as far as z reveals them.

        It takes the noise on z to be uncorrelated with w and v. P is solved for at the first call, and kept.

        Raises
        ------
        ValueError
            For more than 64 states, since the cost grows as nx^6, or for a model from an earlier release.
        """
        return Noise(*_core.noise(self._core))

    def to_stochastic(self) -> StochasticModel:
        """The model with those noises, for signals less their means. The noise on z is taken as white."""
        return StochasticModel._wrap(_core.to_stochastic(self._core))

    def modes(
        self,
        y: SignalLike | None = None,
        z: SignalLike | None = None,
        *,
        u: SignalLike | None = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Modes:
        """A's eigenvalues as frequencies and time constants. A tuned model gives those of `psid`.

        Given the training data, it adds 95% intervals, by a jackknife that leaves out each of 20 blocks.
        """
        if y is None:
            if z is not None or u is not None:
                raise TypeError("the intervals need all of the training data, but y is None")
            return modes_from(_core.modes(self._core), self.dt)
        with prepare(y, z, u, threads, progress, model=self._core) as call:
            rows = _core.jackknife_modes(self._core, *call.sources, call.execution, call.scheduler())
        return modes_from(rows, self.dt)

    def check(
        self,
        y: SignalLike,
        *,
        u: SignalLike | None = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Check:
        """Whether the model still describes y, and which channels have changed. It needs no z."""
        with prepare(y, None, u, threads, progress, model=self._core) as call:
            ys, _, us = call.sources
            return check_from(_core.check(self._core, ys, us, call.execution, call.scheduler()))

    def recalibrate(self, y: SignalLike, *, threads: int | None = None, progress: Progress = None) -> Model:
        """A new model for a y whose means, gains and correlations have drifted. It needs no z.

        The least change that gives y its training statistics again is folded into the matrices, so the task
        must be the same as in training. A channel that is now flat or missing is from then on taken as
        missing, with a warning.
        """
        with prepare(y, None, None, threads, progress, model=self._core) as call:
            model = Model(_core.recalibrate(self._core, call.sources[0], call.execution, call.scheduler()))
        for code, text in zip(model.report.warning_codes, model.report.warnings, strict=True):
            if code.startswith("recalibration"):  # the others are the fit's
                warn(code, text)
        return model

    def simulate(
        self,
        u: SignalLike,
        outputs: Literal["y", "z"] = "y",
        x0: ArrayLike | None = None,
        *,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """The response of y, or of z, to the inputs alone, in u's kind of container.

        Each trial starts at ``x0``, (nx,) or (trials, nx). By default that is zero: at rest, with u at its
        training mean. u has no missing values. The other arguments are those of the decoders.
        """
        return simulate(self._core, u, outputs, x0, out, threads, progress)

    def online(
        self,
        x0: ArrayLike | None = None,
        *,
        lag: int = 0,
        half_life: float | None = None,
        errors: bool = True,
    ) -> Stream:
        """A decoder that takes samples as they come.

        Parameters
        ----------
        x0 : array_like, shape (nx,), optional
            The first state.
        lag : int
            Each step's ``smoothed`` is z(k - lag | k), the estimate of that many samples ago.
        half_life : float, optional
            In samples. Follow y's mean as it drifts, by an exponential average. Signals as slow are lost.
        errors : bool
            Give each step its error bars, innovation and NIS, at a cost of ny^2 operations.
        """
        life = None if half_life is None else as_number(half_life, "half_life")
        with_errors = as_flag(errors, "errors") and self._core.has_errors()
        stream = Stream(_core.Stream(self._core, with_errors, life, as_int(lag, "lag")))
        stream.reset(x0)
        return stream

    def to_scipy(self, outputs: Exported = "both", dt: float | None = None) -> Any:
        """The model as a discrete ``scipy.signal.StateSpace``, on signals less their means.

        Parameters
        ----------
        outputs : {"y", "z", "both", "filter"}
            The first three give the system itself, whose input is u or, without inputs, the innovation e.
            ``"both"`` is y and then z. ``"filter"`` gives the decoder, from y and then u to z(k | k), for
            complete data and a start at x = 0.
        dt : float, optional
            By default the model's, or else 1.
        """
        from scipy import signal

        matrices, _, _ = system_of(self._core, outputs)
        return signal.StateSpace(*matrices, dt=(self.dt or 1.0) if dt is None else dt)

    def to_control(self, outputs: Exported = "both") -> Any:
        """The same as a ``control.StateSpace`` of python-control, with the model's dt and the signals' names.

        A dot in a name becomes an underscore, and a name that is there twice gains its position.
        """
        control = imported("control", "exports to python-control")
        matrices, inputs, labels = system_of(self._core, outputs)
        return control.ss(*matrices, self.dt or True, inputs=inputs, outputs=labels)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to a file, atomically: a failed or killed save leaves any old file whole."""
        check_saving(fsdecode(path))
        self._core.save(path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._core.to_bytes(),)

    def __repr__(self) -> str:
        return f"psidx.Model(ny={self.ny}, nz={self.nz}, nu={self.nu}): {self.report}"

    def _repr_html_(self) -> str:
        channels = {"y": (self.ny, self.y_names), "z": (self.nz, self.z_names), "u": (self.nu, self.u_names)}
        return summary(self.report, channels)


def _restore(data: bytes) -> Model:
    """Pickles name this function, so it must keep its name and module."""
    return Model(_core.Model.from_bytes(data))
