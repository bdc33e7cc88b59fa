"""A learned model, and its decoders."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from psidx import _core
from psidx._data.arrays import Array, as_choice
from psidx._data.signals import SignalLike
from psidx._decode import decode
from psidx._execution import Progress
from psidx._html import summary
from psidx._report import Report, report_from

if TYPE_CHECKING:
    from psidx._stream import Stream

_SMOOTHERS = {"fused": _core.Decoder.smooth, "forward_backward": _core.Decoder.forward_backward}


@dataclass(frozen=True, eq=False)
class StateSpace:
    """One direction's matrices, read-only, in the data's own units and channels, with the means removed.

        x[k+1] = A x[k] + B u[k] + w[k]          cov([w; v]) = [Q S; S' R]
        y[k]   = Cy x[k] + Dy u[k] + v[k]
        z[k|k] = Cz x[k|k-1] + Dz u[k] + CzKf e[k]

    K is the steady-state Kalman gain and Se the covariance of the innovation e. Sy = cov(y[k]) and
    Gy = cov(x[k+1], y[k]) are those that the noise alone causes. Without inputs, B, Dy and Dz have no
    columns; without z, Cz, Dz and CzKf have no rows.
    """

    A: Array
    B: Array
    Cy: Array
    Dy: Array
    Cz: Array
    Dz: Array
    K: Array
    CzKf: Array
    Q: Array
    R: Array
    S: Array
    Se: Array
    Sy: Array
    Gy: Array


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _state_space(matrices: dict[str, Array]) -> StateSpace:
    return StateSpace(**{name: _frozen(matrix) for name, matrix in matrices.items()})


class Model:
    """What `psidx.fit` and `psidx.load` return. It is immutable, pickles, and may be shared by threads.

    Every decoder takes y in any container that `fit` takes, with NaN where it was not measured, and gives
    float64 estimates in the same kind of container. They share these keywords:

    - ``u``: the known inputs, if and only if the model was fitted with them.
    - ``x0``: the state before each trial, (nx,) or (trials, nx). By default zero, or estimated from y if
      the fit warned that it would be.
    - ``out``: a float array, HDF5 dataset or the like (a list of them for trials) to write into and return.
    - ``threads``, ``progress``: as for `fit`.
    """

    def __init__(self, core: _core.Model) -> None:
        self._core = core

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

    @cached_property
    def forward(self) -> StateSpace:
        """The model that runs forward in time."""
        return _state_space(self._core.forward())

    @cached_property
    def backward(self) -> StateSpace | None:
        """The model of the recording reversed in time, if one was fitted."""
        matrices = self._core.backward()
        return None if matrices is None else _state_space(matrices)

    @cached_property
    def report(self) -> Report:
        """What the fit ran, and what it found doubtful."""
        return report_from(self._core.report())

    @property
    def y_mean(self) -> Array:
        """The training mean of y or, where y has no noise, the level that it swings about."""
        return _frozen(self._core.means()[0][0])

    @property
    def z_mean(self) -> Array:
        """The same of z."""
        return _frozen(self._core.means()[1][0])

    @property
    def u_mean(self) -> Array:
        """The training mean of u."""
        return _frozen(self._core.means()[2][0])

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

    def predict(
        self,
        y: SignalLike,
        steps: int = 1,
        x0: ArrayLike | None = None,
        *,
        u: SignalLike | None = None,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """z(k | k - steps): from y up to ``steps`` samples ago, and u up to now."""
        return decode(self._core, _core.Decoder.predict, y, u, out, threads, progress, steps, x0)

    def filter(
        self,
        y: SignalLike,
        x0: ArrayLike | None = None,
        *,
        u: SignalLike | None = None,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """z(k | k): from y up to now."""
        return decode(self._core, _core.Decoder.filter, y, u, out, threads, progress, 1, x0)

    def smooth(
        self,
        y: SignalLike,
        method: Literal["fused", "forward_backward"] = "fused",
        *,
        u: SignalLike | None = None,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """z(k | N): from all of the trial's y. ``"forward_backward"`` is the paper's smoother."""
        return decode(self._core, as_choice(method, "method", _SMOOTHERS), y, u, out, threads, progress)

    def states(
        self,
        y: SignalLike,
        steps: int = 1,
        x0: ArrayLike | None = None,
        *,
        u: SignalLike | None = None,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """x(k | k - steps)."""
        return decode(self._core, _core.Decoder.states, y, u, out, threads, progress, steps, x0)

    def predict_y(
        self,
        y: SignalLike,
        steps: int = 1,
        x0: ArrayLike | None = None,
        *,
        u: SignalLike | None = None,
        out: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """y(k | k - steps)."""
        return decode(self._core, _core.Decoder.predict_y, y, u, out, threads, progress, steps, x0)

    def online(self, x0: ArrayLike | None = None) -> "Stream":
        """A decoder that takes samples as they come."""
        from psidx._stream import Stream

        stream = Stream(_core.Stream(self._core))
        stream.reset(x0)
        return stream

    def to_scipy(self, outputs: Literal["y", "z", "both"] = "both", dt: float = 1.0) -> Any:
        """The forward model as a discrete ``scipy.signal.StateSpace``, on signals less their means.

        Its input is u, or the innovation e for a model without inputs. ``"both"`` gives y and then z.
        """
        from scipy.signal import StateSpace as System

        m = self.forward
        rows = as_choice(
            outputs, "outputs", {"y": slice(self.ny), "z": slice(self.ny, None), "both": slice(None)}
        )
        if outputs == "z" and self.nz == 0:
            raise ValueError("this model was fitted without z, so its only output is y")
        drive, direct = (m.B, [m.Dy, m.Dz]) if self.nu else (m.K, [np.eye(self.ny), m.CzKf])
        return System(m.A.copy(), drive.copy(), np.vstack([m.Cy, m.Cz])[rows], np.vstack(direct)[rows], dt=dt)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to a file, atomically: a failed or killed save leaves any old file whole."""
        self._core.save(path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._core.to_bytes(),)

    def __repr__(self) -> str:
        return f"psidx.Model(ny={self.ny}, nz={self.nz}, nu={self.nu}): {self.report}"

    def _repr_html_(self) -> str:
        return summary(self)


def _restore(data: bytes) -> Model:
    """Pickles name this function, so it must keep its name and module."""
    return Model(_core.Model.from_bytes(data))


def load(path: str | PathLike[str]) -> Model:
    """Read a model saved by any release, from Python or C++.

    Raises ValueError for a truncated, altered, foreign or newer file. Nothing in a file is executed.
    """
    return Model(_core.Model.load(path))
