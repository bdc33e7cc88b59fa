"""The records that a model gives: its matrices, report, noises, modes and checks."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from psidx._base import printable
from psidx.typing import Array

_NOISES = ("Q", "R", "S")


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """One direction's matrices, read-only, in the data's own units and channels, with the means removed.

        x[k+1] = A x[k] + B u[k] + w[k]          cov([w; v]) = [Q S; S' R]
        y[k]   = Cy x[k] + Dy u[k] + v[k]
        z[k|k] = Cz x[k|k-1] + Dz u[k] + CzKf e[k]

    K is the steady-state Kalman gain and Se the covariance of the innovation e. Sy = cov(y[k]) and
    Gy = cov(x[k+1], y[k]) are those that the noise alone causes. Without inputs, B, Dy and Dz have no
    columns; without z, Cz, Dz and CzKf have no rows.

    A fitted forward model's Q, R and S are those of `Model.noise`, and are solved for at first use. Where
    that refuses, and in a backward model, they give the right K but are nearly those of x[k|k-1] itself. A
    ridge acts as more noise on y, so R, Se and Sy are then larger than the data's; `Model.check` and the
    error bars use the measured Se.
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

    if not TYPE_CHECKING:  # or a type checker would allow any attribute

        def __getattr__(self, name):
            if name not in _NOISES or "_solve" not in vars(self):
                raise AttributeError(f"a StateSpace has no {name}")
            vars(self).update(zip(_NOISES, map(frozen, self._solve()), strict=True))
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        sizes = f"nx={len(self.A)}, ny={len(self.Cy)}, nz={len(self.Cz)}, nu={self.B.shape[1]}"
        return f"psidx.StateSpace({sizes}): matrices {', '.join(field.name for field in fields(self))}"


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def state_space_from(matrices: dict[str, Array], solve: Callable[[], Any] | None = None) -> StateSpace:
    """If there is a `solve`, it gives Q, R and S when one of them is first wanted."""
    found = StateSpace(**{name: frozen(matrix) for name, matrix in matrices.items()})
    if solve:
        for name in _NOISES:
            del vars(found)[name]
        vars(found)["_solve"] = solve
    return found


class Repair(NamedTuple):
    """Something that a fit did to its data. ``trials`` and ``rows`` place the first 1,000 with far values."""

    kind: str  # "far values", "units" or "drift"
    signal: str  # "y" or "z"; empty if it is both
    channels: list[int]
    trials: list[int]
    rows: list[int]
    text: str


class SetAside(NamedTuple):
    """A channel that the identification did not use."""

    signal: str
    channel: int
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A fit's record, which prints as a short summary. Figures are those of the forward model.

    Attributes
    ----------
    nx, n1, horizon, z_horizon, ridge
        As used. A fallback may have raised the ridge.
    samples, trials, windows_used, windows_skipped
        Windows are skipped for missing samples.
    short_trials : list of int
        Trials too short for one window.
    set_aside : list of (signal, channel, reason)
    repairs : list of (kind, signal, channels, trials, rows, text)
        What was done to the data: ``"far values"`` taken as missing, ``"units"`` standardised, or ``"drift"``
        followed. ``trials`` and ``rows`` place the first 1,000 rows with far values.
    reads, summary_lags
        How many times the call read the recording, which is 0 if it was given a `Summary`; and the lags of
        the summary that stood in for further reads, which are 0 if every sum took a pass.
    missing_cells, filled_cells
        Values of y and z that were not measured, and those of y refilled from a first model.
    factorization, factorization_reason
        ``"cholesky"`` or ``"qr"``, and why.
    initial_state
        ``"zero"``, or ``"estimated"`` where the decoders estimate each trial's first state.
    condition
        Estimate for the Gram matrix of the lagged past, scaled to a unit diagonal.
    singular_values_z, singular_values_y
        Of stages 1 and 2: those kept, and up to four more.
    radius_A, radius_F, riccati_residual
        Spectral radii of A and of A - K Cy; the Riccati equation's relative residual.
    r2 : dict
        Each decoder's training R2, by channel of z.
    r2_y : dict
        The training R2 of y, by channel: ``"predict"``, one step ahead, if the fit has inputs or no z; and
        with inputs ``"simulate"``, from u alone with each trial starting at x = 0.
    focus, refined
        What the fit was for; and whether ``"simulation"`` changed the model, which it does not where the gain
        is within chance. A refined model's states are its modes, all fitted to y, so its n1 is 0.
    n_pre, n3
        As asked, or 0. The n3 states are the last of nx.
    stable : bool
        Whether A was made stable, as asked or by `tune`.
    cv_r2, psid_share : dict
        Of a tuned model: each decoder's cross-validated R2 by channel, and PSID's weight in its blend. Such a
        model's nx counts all its states; n1, the horizons and the factorization are those of ``model.psid``.
    nonlinear : list of str
        The decoders that are not linear. Their training and held-out R2 are of a bounded share of the rows.
    warnings, warning_codes : list of str
        The text of each warning, and its `PSIDWarning.code`, which is empty if an earlier release fitted it.
    """

    nx: int
    n1: int
    horizon: int
    z_horizon: int
    ridge: float
    samples: int
    trials: int
    windows_used: int
    windows_skipped: int
    short_trials: list[int]
    set_aside: list[SetAside]
    missing_cells: int
    filled_cells: int
    factorization: str
    factorization_reason: str
    condition: float
    singular_values_z: Array
    singular_values_y: Array
    radius_A: float
    radius_F: float
    riccati_residual: float
    r2: dict[str, Array]
    warnings: list[str]
    _summary: str
    initial_state: str = ""
    stable: bool = False
    cv_r2: dict[str, Array] = field(default_factory=dict)
    psid_share: dict[str, float] = field(default_factory=dict)
    nonlinear: list[str] = field(default_factory=list)
    r2_y: dict[str, Array] = field(default_factory=dict)
    focus: str = "prediction"
    refined: bool = False
    n_pre: int = 0
    n3: int = 0
    warning_codes: list[str] = field(default_factory=list)
    repairs: list[Repair] = field(default_factory=list)
    reads: float = 0
    summary_lags: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a field existed gets that field's default."""
        Report.__init__(self, **{"warning_codes": [""] * len(state["warnings"])} | state)

    def __repr__(self) -> str:
        return printable(self._summary)


def report_from(found: dict[str, Any]) -> Report:
    found["warnings"] = list(map(printable, found["warnings"]))
    found["set_aside"] = [SetAside(*item) for item in found["set_aside"]]
    found["repairs"] = [Repair._make((*item, printable(text))) for *item, text in found["repairs"]]
    for key in ("r2", "cv_r2", "r2_y"):
        found[key] = {name: np.array(scores) for name, scores in found[key].items() if scores}
    if not found["cv_r2"]:
        found["psid_share"] = {}
    for name in ("singular_values_z", "singular_values_y"):
        found[name] = np.array(found[name])
    return Report(**found)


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


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """What `Model.modes` returns: an entry for each eigenvalue of A, z's first and the slowest first.

    It prints as a table, with one row for a conjugate pair.

    Attributes
    ----------
    eigenvalue : ndarray of complex
    frequency, time_constant : ndarray
        In Hz and seconds if the model has a ``dt``, and otherwise in cycles per sample and samples. A mode
        falls to 1 / e in its time constant, which is negative if it grows.
    of_z : ndarray of bool
        Whether it was learned from z, in the first stage.
    modulus_interval, frequency_interval, time_constant_interval : ndarray of shape (nx, 2), or None
        95% intervals, if the training data were given. Where a mode may not decay, the last ends at infinity.
    dt : float or None
    """

    eigenvalue: NDArray[np.complex128]
    frequency: Array
    time_constant: Array
    of_z: NDArray[np.bool_]
    modulus_interval: Array | None
    frequency_interval: Array | None
    time_constant_interval: Array | None
    dt: float | None

    def __len__(self) -> int:
        return len(self.eigenvalue)

    def __repr__(self) -> str:
        rate, time = ("per sample", "samples") if self.dt is None else ("Hz", "s")
        rows = [["eigenvalue", f"frequency ({rate})", f"time constant ({time})", "of z"]]
        for k, value in enumerate(self.eigenvalue):
            if value.imag >= 0:
                rows.append(
                    [
                        f"{value.real:.4f}" + (f" +- {value.imag:.4f}j" if value.imag else ""),
                        _cell(self.frequency, self.frequency_interval, k),
                        _cell(self.time_constant, self.time_constant_interval, k),
                        "yes" if self.of_z[k] else "no",
                    ]
                )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _cell(values: Array, intervals: Array | None, k: int) -> str:
    return f"{values[k]:.4g}" + ("" if intervals is None else " ({:.3g} to {:.3g})".format(*intervals[k]))


def modes_from(rows: list[tuple[Any, ...]], dt: float | None) -> Modes:
    columns: list[Any] = [None if c[0] is None else np.array(c) for c in zip(*rows, strict=True)]
    return Modes(*[*columns, dt])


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
        return printable(self.verdict)


def check_from(found: dict[str, Any]) -> Check:
    now, training = found.pop("overall").T.tolist()
    for name in ("by_channel", "training_by_channel"):
        found[name] = FitStatistics(*found[name])
    found["verdict"] = printable(found["verdict"])
    return Check(**asdict(FitStatistics(*now)), training=FitStatistics(*training), **found)
