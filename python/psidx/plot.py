"""Figures of estimates and models. Each draws on ``ax``, or on a new figure, and returns the Axes."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from scipy.optimize import linear_sum_assignment

from psidx import Check, CrossValidation, Model, Selection, Signal, StochasticModel, r2
from psidx._base import as_instance
from psidx._data.blocks import channels_of
from psidx._data.clock import row_by_row
from psidx._data.containers import is_pandas
from psidx._data.times import agree, as_seconds
from psidx.checks import as_array, as_choice, as_flag, as_int, as_number, as_signals
from psidx.typing import Array, SignalLike

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("psidx.plot needs matplotlib: pip install matplotlib") from error

__all__ = [
    "chance",
    "eigenvalues",
    "estimates",
    "frequency_response",
    "importance",
    "innovations",
    "scores",
    "simulation",
    "singular_values",
    "trajectories",
]


_NINETY, _NINETY_FIVE = 1.645, 1.960  # half-widths of normal intervals, in standard deviations
_MOST_NAMED = 8  # lines that a legend can hold


def estimates(
    z: SignalLike,
    estimate: SignalLike | Mapping[str, SignalLike],
    channel: int | str = 0,
    *,
    std: SignalLike | Mapping[str, SignalLike] | None = None,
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
    std : array_like, or a dict of them by name, optional
        What a decoder gives with ``return_std=True``. It is drawn as a 90% band.
    samples : slice, optional
        The part to show.
    dt : float, optional
        Seconds per sample. Without it, the horizontal axis is z's index or times, or counts samples.
    """
    signal = Signal(z, "z")
    for values in list(_by_name(estimate).values())[:1]:  # z may be on another clock
        paired = as_signals({"z": z, "the estimate": Signal(values, "estimate")}, scoring=True)["z"]
        if paired._times and signal._times and not agree(paired._times, signal._times, 0):
            z = signal = paired
    names = signal.channel_names or []
    position = _position(channel, names, "z")
    true = np.concatenate(_column(signal, position, "channel"))

    def column(values: SignalLike, name: str) -> Array:
        other = Signal(values, name)
        _require_shape(other, signal, "z")
        if not row_by_row(signal, other):
            raise ValueError(f"{name} has other times than the first estimate; draw it in a call of its own")
        in_units = as_signals({"z": signal, "the estimate": other}, scoring=True)["the estimate"]
        return np.concatenate(_column(in_units, position, "channel"))

    curves = {name: column(values, str(name)) for name, values in _by_name(estimate).items()}
    bands = {} if std is None else {name: column(values, "std") for name, values in _by_name(std).items()}
    if not bands.keys() <= curves.keys():
        raise ValueError(f"std must be a dict whose names are among the estimates', {list(curves)}")
    if not isinstance(samples, slice | None):
        raise TypeError(f"samples must be a slice, such as slice(0, 300), not {samples!r}")
    shown = np.arange(len(true))[samples or slice(None)]
    if len(shown) == 0:
        raise ValueError(f"samples is {samples}, which holds none of z's {len(true)} samples")
    time, time_label = _time(z, len(true), dt)

    ax = _axes(ax, (8, 3))
    lines = ax.plot(time[shown], true[shown], color="0.7", linewidth=2.5, label="true")
    labels = ["true"]
    for name, curve in curves.items():
        scored = np.where(np.isnan(curve), np.nan, true)
        declared = Signal(
            scored, channel_names=names[position:][:1] or [""], units=signal._units[position:][:1] or ""
        )
        labels.append(f"{name} (R² {r2(declared, curve)[0]:.3f}{', 90% band' * (name in bands)})")
        lines += ax.plot(time[shown], curve[shown], linewidth=1.1, label=_literal(labels[-1]))
        if name in bands:
            edges = curve[shown] + _NINETY * np.outer([-1, 1], bands[name][shown])
            ax.fill_between(time[shown], *edges, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
    for edge in np.cumsum(signal._lengths[:-1], dtype=int):
        if shown.min() < edge <= shown.max():
            ax.axvline(time[edge], color="0.5", linewidth=0.6, linestyle=":")
    ax.margins(x=0)
    ax.set_xlabel(_literal(time_label))
    ax.set_ylabel(_literal(names[position]) if names else f"z[{position}]")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low) * (1 + len(curves) // 4))  # room for the legend
    _legend(ax, lines, labels, loc="upper left", ncols=4, frameon=False, columnspacing=1, borderaxespad=0.2)
    return ax


def singular_values(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each stage's singular values, filled where the state was kept. A sharp drop suggests the order.

    The stages are in the units of z and of y, so each is shown relative to its own largest.
    """
    report = as_instance(model, Model, "model").psid.report
    if report.samples == 0:
        raise ValueError("model was built from given parameters, so it has no singular values")
    ax = _axes(ax)
    for values, kept, label, marker in (
        (report.singular_values_z, report.n1, "stage 1, from z", "o"),
        (report.singular_values_y, report.nx - report.n1 - report.n3, "stage 2, from y", "s"),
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

    Those of a `Model` are the ones that its ``modes()`` lists.
    """
    groups = _poles(model, "model")
    reference = None if true is None else np.concatenate(list(_poles(true, "true").values()))

    ax = _axes(ax, (4.4, 4.2))
    angle = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angle), np.sin(angle), color="0.5", linewidth=0.8)
    ax.axhline(0, color="0.88", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.88", linewidth=0.8, zorder=0)
    for (label, values), marker in zip(groups.items(), "os^", strict=False):
        if len(values):
            ax.scatter(values.real, values.imag, marker=marker, alpha=0.8, label=label, zorder=2)
    if reference is not None:
        ax.scatter(reference.real, reference.imag, marker="x", c="black", linewidth=1, label="true", zorder=3)
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.legend(fontsize="small")
    return ax


def trajectories(
    states: SignalLike | Model,
    dims: Sequence[int] = (0, 1),
    *,
    y: SignalLike | None = None,
    u: SignalLike | None = None,
    conditions: Iterable[Hashable] | None = None,
    average: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Two of the states against each other: a line for each trial, with a dot at its start.

    Parameters
    ----------
    states : array_like or Model
        What `Model.states` gives; or a model, whose smoothed states are then found from ``y`` and ``u``. Of a
        tuned model, those of ``model.psid``. The first n1 states are those learned from z.
    conditions : list, optional
        A label for each trial, which sets its colour.
    average : bool
        Draw each condition's mean over its faint trials. It runs from their start to the end of the shortest.
    """
    if np.shape(dims) != (2,):
        raise ValueError(f"dims is {dims!r}, but must be the positions of two states")
    if isinstance(states, Model):
        if y is None:
            raise TypeError("a model's trajectories need the recording; give y=")
        states = (states.psid if states.report.cv_r2 else states).states(y, kind="smooth", u=u)
    elif y is not None or u is not None:
        raise TypeError("y and u go with a model, not with states")
    signal = Signal(states, "states")
    columns = (_column(signal, dim, "an entry of dims") for dim in dims)
    paths = [np.column_stack(pair) for pair in zip(*columns, strict=True)]
    groups = _grouped(paths, conditions, as_flag(average, "average"))

    ax = _axes(ax, (4.4, 4.2))
    # The usual cycle has ten colours, and conditions must not share one.
    wheel = conditions is not None and len(groups) > 10
    named = []
    for k, group in enumerate(groups.values()):
        color = colormaps["hsv"](k / len(groups)) if wheel else f"C{k}"
        if average:
            ax.add_collection(LineCollection(group, colors=[color], linewidths=0.5, alpha=0.15))
            shortest = min(map(len, group))
            group = [np.mean([path[:shortest] for path in group], axis=0)]
        for path in group:
            (line,) = ax.plot(*path.T, color=color, linewidth=2 if average else 0.9, alpha=0.9)
            ax.plot(*path[:1].T, "o", color=color, markeredgecolor="black", markersize=4, zorder=3)
        named.append(line)
    ax.set(xlabel=f"x[{dims[0]}]", ylabel=f"x[{dims[1]}]")
    if conditions is not None:
        _legend(ax, named, map(str, groups), ncols=1 + len(named) // (_MOST_NAMED + 1))
    return ax


def innovations(check: Check, *, ax: Axes | None = None) -> Axes:
    """The autocorrelation of each channel's innovations, from `Model.check`. Changed channels are coloured.

    If the model is right and y is complete, 95% of the values lie in the band.
    """
    values = as_instance(check, Check, "check").autocorrelation
    lags, chance = np.arange(1, len(values) + 1), _NINETY_FIVE / np.sqrt(check.samples)
    ax = _axes(ax)
    ax.axhspan(-chance, chance, color="C0", alpha=0.25, linewidth=0, label="95% by chance", zorder=2)
    ax.plot(lags, np.delete(values, check.changed, axis=1), color="0.6", linewidth=0.7, zorder=1)
    for k, channel in enumerate(check.changed):
        few = len(check.changed) <= _MOST_NAMED
        label = (
            f"channel {channel}, changed" if few else None if k else f"{len(check.changed)} changed channels"
        )
        ax.plot(lags, values[:, channel], color=f"C{1 + k * few}", linewidth=1.2, label=label)
    ax.plot(lags, np.nanmean(values, axis=1), "o-", color="black", markersize=4, label="mean of channels")
    ax.set(xlabel="lag (samples)", ylabel="innovations' autocorrelation", xticks=lags)
    ax.legend(fontsize="small")
    return ax


def scores(found: Selection, *, ax: Axes | None = None) -> Axes:
    """Held-out R2 against nx, averaged over folds, with a ring round the choice.

    There is a line for each horizon and ridge, which at each nx takes its best n1 above 0. Candidates with
    n1 = 0, whose states are learned without z, have lines of their own, faint and with open markers. The
    chosen line has bars of one standard error.
    """
    candidates = defaultdict(list)
    for row in as_instance(found, Selection, "found").scores:
        if np.isfinite(row["score"]):
            candidates[row["horizon"], row["ridge"], row["nx"], row["n1"]].append(row["score"])
    lines: dict[tuple[int, float, bool], dict[int, list[float]]] = defaultdict(dict)
    for (horizon, ridge, nx, n1), folds in candidates.items():
        line = lines[horizon, ridge, n1 == 0]
        line[nx] = max(folds, line.get(nx, folds), key=np.mean)

    ax = _axes(ax)
    horizons, ridges, _ = (sorted(set(values)) for values in zip(*lines, strict=True))
    for (horizon, ridge, without_z), line in sorted(lines.items()):
        orders = sorted(line)
        means = np.array([np.mean(line[nx]) for nx in orders])
        errors = np.array([np.std(line[nx]) / np.sqrt(max(len(line[nx]) - 1, 1)) for nx in orders])
        color = f"C{horizons.index(horizon)}"
        style = ("o-", "s--", "^:", "v-.")[ridges.index(ridge) % 4]
        label = f"horizon {horizon}" + (f", ridge {ridge:g}" if ridges != [0] else "")
        (drawn,) = ax.plot(orders, means, style, color=color, markersize=4, linewidth=1.2, label=label)
        if without_z:
            drawn.set(label=f"{label}, n1 = 0", markerfacecolor="white", markersize=5, alpha=0.5)
        if (horizon, ridge, without_z) == (found.best["horizon"], found.best["ridge"], found.best["n1"] == 0):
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


def chance(found: CrossValidation, decoder: str = "filter", *, ax: Axes | None = None) -> Axes:
    """The held-out R2 of each of `cross_validate`'s shuffles, and a line at the decoder's own."""
    shuffled = _asked(as_instance(found, CrossValidation, "found").chance, decoder, "shuffles=99")
    ax = _axes(ax)
    ax.hist(
        shuffled,
        "sqrt",
        histtype="stepfilled",
        color="0.7",
        edgecolor="0.4",
        label=f"{len(shuffled)} shuffles",
    )
    own = float(np.nanmean(found.pooled_r2[decoder]))
    ax.axvline(own, label=f"{decoder}, p = {found.p_value[decoder]:.2g}")
    ax.set(xlabel="held-out R²", ylabel="shuffles")
    ax.legend(frameon=False, fontsize="small")
    return ax


def importance(found: CrossValidation, decoder: str = "filter", *, ax: Axes | None = None) -> Axes:
    """A bar for each channel of y: the held-out R2 that the decoder loses without it."""
    lost = _asked(as_instance(found, CrossValidation, "found").importance, decoder, "importance=True")
    ax = _axes(ax)
    ax.bar(np.arange(len(lost)), lost)
    if (names := found.models[0].y_names) and len(names) <= 4 * _MOST_NAMED:
        ax.set_xticks(np.arange(len(names)), list(map(_literal, names)), rotation=90)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="channel of y", ylabel="R² lost without it")
    return ax


def _asked(by_decoder: dict[str, Array], decoder: str, option: str) -> Array:
    if not by_decoder:
        raise ValueError(f"there is nothing to draw; cross-validate with {option}")
    return as_choice(decoder, "decoder", by_decoder)


def simulation(
    model: Model,
    y: SignalLike,
    u: SignalLike,
    channel: int | str = 0,
    *,
    outputs: Literal["y", "z"] = "y",
    samples: slice | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One measured channel, under the model's response to u alone. With ``outputs="z"``, give z for y.

    The other arguments are those of `estimates`.
    """
    response = as_instance(model, Model, "model").simulate(u, outputs)
    measured = Signal(y, outputs)
    if not (measured._times and Signal(response)._times):
        _require_shape(measured, Signal(response), "its simulation")
    position = _position(channel, measured.channel_names or [], outputs)
    ax = estimates(y, {"simulated": response}, position, samples=samples, dt=model.dt, ax=ax)
    if not measured.channel_names:
        ax.set_ylabel(f"{outputs}[{position}]")
    return ax


def frequency_response(
    model: Model, channel: int | str = 0, *, outputs: Literal["y", "z"] = "y", ax: Axes | None = None
) -> Axes:
    """The gain from each input to one channel of y or z, up to the Nyquist frequency.

    For the phase, or for margins, use python-control on `Model.to_control`.
    """
    if as_instance(model, Model, "model").nu == 0:
        raise ValueError("this model has no inputs, so it has no frequency response; fit it with u")
    names = as_choice(outputs, "outputs", {"y": model.y_names, "z": model.z_names}) or []
    s = model.to_scipy(outputs)
    row = _position(channel, names, outputs)
    if not 0 <= row < len(s.C):
        raise ValueError(f"channel is {channel}, but {outputs} has columns 0 to {len(s.C) - 1}")

    # From a decade below the slowest pole, and through every pole's own frequency, so that no peak is cut.
    poles = np.linalg.eigvals(s.A)
    lowest = np.clip(np.abs(1 - poles).min() / 10, 1e-6, 0.03)
    peaks = np.angle(poles[np.abs(np.abs(poles) - 1) > 1e-12])
    angles = np.union1d(np.geomspace(lowest, 0.999 * np.pi, 1000), peaks[peaks > lowest])
    gains = [
        s.C[row] @ np.linalg.solve(np.exp(1j * w) * np.eye(len(s.A)) - s.A, s.B) + s.D[row] for w in angles
    ]

    ax = _axes(ax)
    inputs = model.u_names or [f"u[{k}]" for k in range(model.nu)]
    lines = ax.loglog(angles / (2 * np.pi * s.dt), np.abs(gains), linewidth=1.2)
    ax.margins(x=0)
    ax.set_xlabel(f"frequency ({'Hz' if model.dt else 'cycles per sample'})")
    ax.set_ylabel(f"gain to {_literal(names[row]) if names else f'{outputs}[{row}]'}")
    ax.legend(lines, [f"from {_literal(name)}" for name in inputs], frameon=False, fontsize="small")
    return ax


def _position(channel: int | str, names: list[str], signal: str) -> int:
    if not isinstance(channel, str):
        return as_int(channel, "channel")
    if channel not in names:
        raise ValueError(f"channel is {channel!r}, but {signal}'s column names are {names}")
    return names.index(channel)


def _axes(ax: Axes | None, size: tuple[float, float] = (5.5, 3.8)) -> Axes:
    if ax is not None:
        return as_instance(ax, Axes, "ax")
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _literal(text: str) -> str:
    """matplotlib reads text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _legend(ax: Axes, lines: Sequence[Line2D], labels: Iterable[str], **options: Any) -> None:
    """Matplotlib may drop a label that starts with "_", so the texts are set afterwards."""
    legend = ax.legend(lines, [" "] * len(lines), fontsize="small", **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_literal(label))


def _by_name(values: Any) -> Mapping[str, SignalLike]:
    return values if isinstance(values, Mapping) else {"estimate": values}


def _grouped(
    paths: list[Array], conditions: Iterable[Hashable] | None, average: bool
) -> dict[Any, list[Array]]:
    """By condition, in rising order where the labels have one. Without conditions each trial is its own."""
    if conditions is None:
        return {0: paths} if average else {k: [path] for k, path in enumerate(paths)}
    labels = [label if label == label else "nan" for label in conditions]  # NaN equals nothing
    if len(labels) != len(paths):
        raise ValueError(f"conditions has {len(labels)} labels, but there are {len(paths)} trials")
    try:
        order = sorted(set(labels))  # type: ignore[type-var]
    except TypeError:
        order = labels
    groups: dict[Any, list[Array]] = {label: [] for label in order}
    for label, path in zip(labels, paths, strict=True):
        groups[label].append(path)
    return groups


def _poles(model: Any, name: str) -> dict[str, Any]:
    """The eigenvalues of A, by the stage that learned them."""
    if isinstance(model, StochasticModel):
        return {"given": np.linalg.eigvals(model.A)}
    modes, report = as_instance(model, Model, name).modes(), model.report
    if not report.samples:
        return {"given": modes.eigenvalue}
    # The plain A is block triangular, and the last block has the n3 states of the path from u.
    rest, first = modes.eigenvalue[~modes.of_z], len(modes) - report.n3
    path = np.linalg.eigvals(model.psid.forward.A[first:, first:])
    of_u = linear_sum_assignment(abs(path[:, None] - rest))[1]
    return {"from z": modes.eigenvalue[modes.of_z], "from y": np.delete(rest, of_u), "from u": rest[of_u]}


def _require_shape(signal: Signal, like: Signal, other: str) -> None:
    found, wanted = ((sum(one._lengths), one._width) for one in (signal, like))
    if found != wanted:
        raise ValueError(f"{signal.name} has shape {found}, but {other} has {wanted}")


def _column(signal: Signal, position: int, name: str) -> list[Array]:
    """One channel of each trial."""
    if not 0 <= as_int(position, name) < (width := min(map(channels_of, signal.trials))):
        raise ValueError(f"{name} is {position}, but {signal.name} has columns 0 to {width - 1}")
    return [as_array(t[:, position] if len(t.shape) == 2 else t[:], signal.name) for t in signal.trials]


def _time(z: SignalLike, samples: int, dt: float | None) -> tuple[Any, str]:
    if dt is not None:
        return np.arange(samples) * as_seconds(as_number(dt, "dt")), "time (s)"
    times, index = Signal(z).times, z.index if is_pandas(z) and z.index.is_monotonic_increasing else None
    if index is not None and index.dtype.kind == "m":
        return index.total_seconds(), "time (s)"
    if index is not None and index.dtype.kind in ("iufM" if times is None or index.name else "fM"):
        return index, str(index.name or ("sample" if index.dtype.kind in "iu" else "time"))
    if times is not None and (np.diff(times) > 0).all():
        return times, "time (s)"
    return np.arange(samples), "sample"
