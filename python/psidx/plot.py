"""Figures of estimates and models. Each draws on ``ax``, or on a new figure, and returns the Axes."""

import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from psidx import Model, Selection, Signal, StochasticModel, r2
from psidx.checks import as_array, as_int, as_number
from psidx.typing import Array, SignalLike

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("psidx.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["eigenvalues", "estimates", "scores", "singular_values", "trajectories"]

T = TypeVar("T")


def estimates(
    z: SignalLike,
    estimate: SignalLike | Mapping[str, SignalLike],
    channel: int | str = 0,
    *,
    samples: slice | None = None,
    dt: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One channel of z, with estimates over it. Trials are laid end to end, with a line between them.

    Parameters
    ----------
    estimate : array_like, or a dict of them by name
        The legend gives each one's R2 over all of the channel, whatever part is shown.
    channel : int or str
        A position, or a column name of z.
    samples : slice, optional
        The part to show.
    dt : float, optional
        Seconds per sample. Without it, the horizontal axis is z's pandas index, or counts samples.
    """
    signal = Signal(z, "z")
    names = signal.channel_names or []
    if isinstance(channel, str):
        if channel not in names:
            raise ValueError(f"channel is {channel!r}, but z's column names are {names}")
        channel = names.index(channel)
    true = np.concatenate(_column(signal, channel, "channel"))
    curves = {}
    for name, values in (estimate if isinstance(estimate, Mapping) else {"estimate": estimate}).items():
        other = Signal(values, str(name))
        if _shape(other) != _shape(signal):
            raise ValueError(f"{name} has shape {_shape(other)}, but z has {_shape(signal)}")
        curve = np.concatenate(_column(other, channel, "channel"))
        curves[f"{name} (R² {r2(true, curve)[0]:.3f})"] = curve
    if not isinstance(samples, slice | None):
        raise TypeError(f"samples must be a slice, such as slice(0, 300), not {samples!r}")
    shown = np.arange(len(true))[samples or slice(None)]
    if len(shown) == 0:
        raise ValueError(f"samples is {samples}, which holds none of z's {len(true)} samples")
    time, time_label = _time(z, len(true), dt)

    ax = _axes(ax, (8, 3))
    ax.plot(time[shown], true[shown], color="0.7", linewidth=2.5, label="true")
    for label, curve in curves.items():
        ax.plot(time[shown], curve[shown], linewidth=1.1, label=_literal(label))
    for edge in np.cumsum([trial.shape[0] for trial in signal.trials[:-1]], dtype=int):
        if shown.min() < edge <= shown.max():
            ax.axvline(time[edge], color="0.5", linewidth=0.6, linestyle=":")
    ax.margins(x=0)
    ax.set_xlabel(_literal(time_label))
    ax.set_ylabel(_literal(names[channel]) if names else f"z[{channel}]")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low) * (1 + len(curves) // 4))  # room for the legend
    ax.legend(loc="upper left", ncols=4, frameon=False, fontsize="small", columnspacing=1, borderaxespad=0.2)
    return ax


def singular_values(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each stage's singular values, filled where the state was kept. A sharp drop suggests the order.

    The stages are in the units of z and of y, so each is shown relative to its own largest.
    """
    report = _require(model, Model, "model").psid.report
    if report.samples == 0:
        raise ValueError("model was built from given parameters, so it has no singular values")
    ax = _axes(ax)
    for values, kept, label, marker in (
        (report.singular_values_z, report.n1, "stage 1, from z", "o"),
        (report.singular_values_y, report.nx - report.n1, "stage 2, from y", "s"),
    ):
        if len(values) == 0 or values[0] == 0:
            continue
        order, share = np.arange(1, len(values) + 1), np.maximum(values / values[0], 1e-16)
        (line,) = ax.plot(order, share, marker=marker, markerfacecolor="white")
        ax.plot(order[:kept], share[:kept], marker, color=line.get_color(), label=f"{label}: {kept} kept")
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="state within its stage", ylabel="singular value / largest")
    ax.legend(frameon=False, fontsize="small")
    return ax


def eigenvalues(
    model: Model | StochasticModel, true: Model | StochasticModel | None = None, *, ax: Axes | None = None
) -> Axes:
    """The eigenvalues of A on the unit circle, by the stage that learned them, beside those of ``true``.

    Of a tuned or a stable model, it shows those of ``model.psid``.
    """
    A = _transition(model, "model")
    reference = None if true is None else _transition(true, "true")
    groups = [("given", A, "o")]
    if isinstance(model, Model) and model.report.samples:
        # A is block triangular, so each stage's block has its own eigenvalues.
        n1 = model.report.n1
        groups = [("from z", A[:n1, :n1], "o"), ("from y", A[n1:, n1:], "s")]

    ax = _axes(ax, (4.4, 4.2))
    angle = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angle), np.sin(angle), color="0.5", linewidth=0.8)
    ax.axhline(0, color="0.88", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.88", linewidth=0.8, zorder=0)
    for label, block, marker in groups:
        if len(block):
            values = np.linalg.eigvals(block)
            ax.scatter(values.real, values.imag, marker=marker, alpha=0.8, label=label, zorder=2)
    if reference is not None:
        values = np.linalg.eigvals(reference)
        ax.scatter(values.real, values.imag, marker="x", color="black", linewidth=1, label="true", zorder=3)
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.legend(fontsize="small")
    return ax


def trajectories(states: SignalLike, dims: Sequence[int] = (0, 1), *, ax: Axes | None = None) -> Axes:
    """Two of the states against each other: a line for each trial, with a dot at its start.

    ``states`` is what `Model.states` gives. The first n1 states are those learned from z.
    """
    signal = Signal(states, "states")
    if np.shape(dims) != (2,):
        raise ValueError(f"dims is {dims!r}, but must be the positions of two states")
    across, up = (_column(signal, dim, "an entry of dims") for dim in dims)
    ax = _axes(ax, (4.4, 4.2))
    for x, y in zip(across, up, strict=True):
        (line,) = ax.plot(x, y, linewidth=0.9, alpha=0.8)
        ax.plot(x[:1], y[:1], "o", color=line.get_color(), markeredgecolor="black", markersize=5, zorder=3)
    ax.set(xlabel=f"x[{dims[0]}]", ylabel=f"x[{dims[1]}]")
    return ax


def scores(found: Selection, *, ax: Axes | None = None) -> Axes:
    """Held-out R2 against nx, averaged over folds, with a ring round the choice.

    There is a line for each horizon and ridge, which at each nx takes its best n1. The chosen line has bars
    of one standard error.
    """
    candidates = defaultdict(list)
    for row in _require(found, Selection, "found").scores:
        if np.isfinite(row["score"]):
            candidates[row["horizon"], row["ridge"], row["nx"], row["n1"]].append(row["score"])
    lines: dict[tuple[int, float], dict[int, list[float]]] = defaultdict(dict)
    for (horizon, ridge, nx, _), folds in candidates.items():
        lines[horizon, ridge][nx] = max(folds, lines[horizon, ridge].get(nx, folds), key=np.mean)

    ax = _axes(ax)
    horizons, ridges = (sorted(set(values)) for values in zip(*lines, strict=True))
    for (horizon, ridge), line in sorted(lines.items()):
        orders = sorted(line)
        means = np.array([np.mean(line[nx]) for nx in orders])
        errors = np.array([np.std(line[nx]) / np.sqrt(max(len(line[nx]) - 1, 1)) for nx in orders])
        color = f"C{horizons.index(horizon)}"
        style = ("o-", "s--", "^:", "v-.")[ridges.index(ridge) % 4]
        label = f"horizon {horizon}" + (f", ridge {ridge:g}" if ridges != [0] else "")
        ax.plot(orders, means, style, color=color, markersize=4, linewidth=1.2, label=label)
        if (horizon, ridge) == (found.best["horizon"], found.best["ridge"]):
            ax.errorbar(orders, means, errors, fmt="none", color=color, alpha=0.4, capsize=3)
    chosen = np.mean(candidates[tuple(found.best[key] for key in ("horizon", "ridge", "nx", "n1"))])
    ax.plot(found.best["nx"], chosen, "o", color="black", fillstyle="none", markersize=12, label="chosen")
    tried = sorted({nx for line in lines.values() for nx in line})
    if tried[-1] >= 16 * tried[0]:
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="states, nx", ylabel="held-out R²")
    ax.legend(frameon=False, fontsize="small", ncols=1 + len(lines) // 7)
    return ax


def _axes(ax: Axes | None, size: tuple[float, float] = (5.5, 3.8)) -> Axes:
    if ax is not None:
        return _require(ax, Axes, "ax")
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _require(value: Any, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be one {kind.__name__}, not {type(value).__name__}")
    return value


def _literal(text: str) -> str:
    """matplotlib reads text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _transition(model: Any, name: str) -> Array:
    return model.A if isinstance(model, StochasticModel) else _require(model, Model, name).psid.forward.A


def _shape(signal: Signal) -> tuple[int, int]:
    first = signal.trials[0].shape
    return sum(trial.shape[0] for trial in signal.trials), first[1] if len(first) == 2 else 1


def _column(signal: Signal, position: int, name: str) -> list[Array]:
    """One channel of each trial."""
    columns = []
    for trial in signal.trials:
        width = trial.shape[1] if len(trial.shape) == 2 else 1
        if not 0 <= as_int(position, name) < width:
            raise ValueError(f"{name} is {position}, but {signal.name} has columns 0 to {width - 1}")
        columns.append(as_array(trial[:, position] if len(trial.shape) == 2 else trial[:], signal.name))
    return columns


def _time(z: SignalLike, samples: int, dt: float | None) -> tuple[Any, str]:
    if dt is not None:
        if not 0 < as_number(dt, "dt") < np.inf:
            raise ValueError(f"dt is {dt}, but must be a positive number of seconds")
        return np.arange(samples) * dt, "time (s)"
    pandas = sys.modules.get("pandas")
    indexed = pandas is not None and isinstance(z, pandas.DataFrame | pandas.Series)
    if indexed and z.index.dtype.kind == "m":
        return z.index.total_seconds(), "time (s)"
    if indexed and z.index.dtype.kind in "iufM":
        return z.index, str(z.index.name or ("sample" if z.index.dtype.kind in "iu" else "time"))
    return np.arange(samples), "sample"
