"""Draws the results."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .experiments import PARAMETERS, SLOW_POLES, Array, Outcome, Scores, score

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"
DECODERS = {  # title, and the ideal that it is set against
    "predict": ("Predict", "predict"),
    "filter": ("Filter", "filter"),
    "forward_backward": ("Smooth, forward-backward", "smooth"),
    "fused": ("Smooth, fused", "smooth"),
}


def table(outcomes: list[Outcome], group: str, name: str) -> Array:
    """(models, sizes)"""
    return np.array([[scores[name] for scores in getattr(o, group)] for o in outcomes])


def ideal(outcomes: list[Outcome], name: str) -> Array:
    return np.array([o.ideal[name] for o in outcomes])


def _panels(
    rows: int, columns: int, width: float, height: float, **shared: bool
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _error_axes(ax: Axes, title: str) -> None:
    ax.axhline(1, color="black", linewidth=0.7, linestyle=":")
    ax.set(xscale="log", yscale="log", title=title)
    ax.yaxis.set_major_formatter("{x:g}%")


def _fit_means(axes: list[Axes]) -> None:
    """Single models may leave the frame; the means, which have markers, may not."""
    means = [line.get_ydata() for ax in axes for line in ax.lines if line.get_marker() == "o"]
    axes[0].set_ylim(0.01, 2 * np.max(means))


def parameters(outcomes: list[Outcome], sizes: list[int]) -> Figure:
    figure, axes = _panels(3, 3, 9, 7, sharex=True, sharey=True)
    titles = {"eigenvalues": "Eigenvalues of A", "implied Kf": "Kf from learned Q, R, S"}
    for ax, name in zip(axes, (*PARAMETERS, "implied Kf"), strict=True):
        errors = 100 * table(outcomes, "forward", name)
        each = ax.plot(sizes, errors.T, color=GREY, linewidth=0.6, alpha=0.5)
        mean = ax.plot(sizes, errors.mean(0), "o-", color=BLUE if name in PARAMETERS else ORANGE)
        _error_axes(ax, titles.get(name, name))
        if name == "A":
            ax.legend([each[0], mean[0]], ["each model", "mean"], frameon=False, loc="lower left")
    _fit_means(axes)
    figure.supxlabel("Training samples")
    figure.supylabel("Relative error")
    return figure


def decoding(outcomes: list[Outcome], sizes: list[int]) -> Figure:
    figure, axes = _panels(2, 4, 11, 5.6)
    for top, bottom, (name, (title, best)) in zip(axes[:4], axes[4:], DECODERS.items(), strict=True):
        learned, wanted = table(outcomes, "learned", name), ideal(outcomes, best)
        top.plot([0, 1], [0, 1], color="black", linewidth=0.7)
        top.plot(wanted, learned[:, -1], "o", color=BLUE, markersize=4)
        top.set(title=title, xlabel="True model's R²", xlim=(0, 1), ylim=(0, 1))
        gaps = wanted[:, None] - learned
        bottom.plot(sizes, gaps.T, color=GREY, linewidth=0.6, alpha=0.5, label="each model")
        bottom.plot(sizes, gaps.mean(0), "o-", color=BLUE, label="mean")
        bottom.set_yscale("log", nonpositive="mask")  # by chance, a learned model can score higher
        bottom.set(xscale="log", xlabel="Training samples", ylim=(1e-6, 1))
    axes[0].set_ylabel(f"Learned R², {sizes[-1]:,} samples")
    axes[4].set_ylabel("True model's R² less learned")
    axes[6].legend(handles=axes[6].lines[-2:], frameon=False, loc="lower left")
    return figure


def backward(outcomes: list[Outcome], sizes: list[int]) -> Figure:
    figure, axes = _panels(2, 4, 11, 5.4, sharex=True, sharey=True)
    for ax, name in zip(axes, PARAMETERS, strict=True):
        for group, colour, label in (
            ("on_signal", BLUE, "z"),
            ("on_residual", ORANGE, "the filter's residual"),
        ):
            errors = 100 * table(outcomes, group, name)
            ax.plot(sizes, errors.T, color=colour, linewidth=0.5, alpha=0.2)
            ax.plot(sizes, errors.mean(0), "o-", color=colour, label=f"trained on {label}")
        _error_axes(ax, "Eigenvalues of A" if name == "eigenvalues" else name)
    _fit_means(axes)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("Training samples")
    figure.supylabel("Error from the backward stochastic model")
    return figure


def shifted(outcomes: list[Outcome]) -> Figure:
    figure, (ax,) = _panels(1, 1, 8, 3.8)
    best = ideal(outcomes, "filter")
    low = ideal(outcomes, "predict") - best
    order, at = np.argsort(low), np.arange(1, len(outcomes) + 1)
    ax.vlines(at, low[order], 0, color="#dddddd", linewidth=6, zorder=0)
    ax.axhline(0, color="black", linewidth=0.7, label="ideal filter")
    for name, marker, colour, label in (
        ("filter", "o", BLUE, "filter"),
        ("shifted", "D", ORANGE, "shifted PSID"),
    ):
        gap = table(outcomes, "learned", name)[:, -1] - best
        ax.plot(at, gap[order], marker, color=colour, markersize=5, label=f"learned {label}")
    ax.plot(at, low[order], "^", color="black", markersize=5, label="ideal predictor")
    ax.set(xticks=at, xlabel="Random model, by the gain from filtering", ylabel="R² less the ideal filter's")
    ax.legend(frameon=False, loc="lower right")
    return figure


def slow(results: list[Scores]) -> Figure:
    figure, (ax,) = _panels(1, 1, 7, 3.6)
    at = np.arange(len(SLOW_POLES))
    ax.axhline(0, color="black", linewidth=0.7, label="ideal smoother")
    for name, colour in ("fused", BLUE), ("forward_backward", ORANGE), ("filter", GREY):
        ax.plot(
            at, [r[name] - r["ideal"] for r in results], "o-", color=colour, label=DECODERS[name][0].lower()
        )
    ax.set_xticks(at, [str(pole) for pole in SLOW_POLES])
    ax.set(xlabel="A, for one state with Q = 1 and R = 25", ylabel="R² less the ideal smoother's")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def traces(z: Array, estimates: dict[str, tuple[Array, Array]]) -> Figure:
    figure, axes = _panels(3, 1, 9, 5.6, sharex=True, sharey=True)
    shown = slice(100, 220)
    for ax, (name, (learned, best)) in zip(axes, estimates.items(), strict=True):
        ax.plot(z[shown], color="#bbbbbb", linewidth=2.5, label="z")
        ax.plot(learned[shown], color=BLUE, label="learned model")
        ax.plot(best[shown], ".", color=ORANGE, markersize=3.5, label="true model")
        ax.set_title(f"{name.title()}: R² {score(z, learned):.3f}, ideal {score(z, best):.3f}", loc="left")
    axes[-1].set_xlabel("Sample")
    figure.supylabel("z")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which is a third of the size."""
    from PIL import Image  # matplotlib's own dependency

    for ax in figure.axes:
        ax.minorticks_off()
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(path, optimize=True)
