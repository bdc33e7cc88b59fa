"""Redraw the figure of docs/api.md, and that of the README if given the tutorial's mouse_hd.nwb."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag

import psidx
from psidx.typing import Array

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def oscillator(radius: float, angle: float) -> Array:
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def plots() -> None:
    """Two oscillators, of which only the slower drives z."""
    true = psidx.StochasticModel(
        A=block_diag(oscillator(0.98, 0.2), oscillator(0.85, 1.3)),
        Cy=np.random.default_rng(0).normal(size=(6, 4)),
        Cz=[[1, 0, 0, 0], [0, 1, 0, 0]],
        Q=np.eye(4),
        R=30 * np.eye(6),
        Rz=0.1 * np.eye(2),
    )
    y, z = true.simulate(8000, rng=1)
    y_test, z_test = true.simulate(2000, rng=2)
    model = psidx.fit(y, z, nx=4, n1=2)
    found = psidx.select(y, z, nx=[1, 2, 3, 4, 6], n1=[0, None], horizon=10, ridge=0.0, backward=None)

    figure, ax = plt.subplot_mosaic(
        "aa;bc;de;ff", figsize=(8, 11), height_ratios=[3, 4, 4, 3], layout="constrained"
    )
    estimate, std = model.smooth(y_test, return_std=True)
    psidx.plot.estimates(z_test, estimate, std=std, samples=slice(0, 200), dt=0.05, ax=ax["a"])
    psidx.plot.singular_values(model, ax=ax["b"])
    psidx.plot.eigenvalues(model, true, ax=ax["c"])
    psidx.plot.trajectories(model, y=y_test[:120].reshape(3, 40, 6), ax=ax["d"])
    psidx.plot.scores(found, ax=ax["e"])
    psidx.plot.innovations(model.check(y_test), ax=ax["f"])
    figure.savefig(FIGURES / "plots.png", dpi=80)


def decoded(path: Path) -> None:
    """The first minute after the training samples, smoothed, with its 90% band."""
    with psidx.read(path, y="units", z="cos(ry),sin(ry)", dt=0.05) as recording:
        y, z = recording.y, recording.z
        model = psidx.tune(y[:8000], z[:8000])
        estimate, std = model.smooth(y[8000:], return_std=True)
        figure, ax = plt.subplots(figsize=(10, 3), layout="constrained")
        psidx.plot.estimates(z[8000:], estimate, std=std, samples=slice(0, 1200), dt=model.dt, ax=ax)
        inside = np.abs(np.asarray(z[8000:]) - np.asarray(estimate)) < 1.645 * np.asarray(std)
        print("held-out R2", psidx.r2(z[8000:], estimate), "share in the band", inside.mean(0))
    ax.set_ylabel("cosine of head direction")
    figure.savefig(FIGURES / "decoded.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, nargs="?")
    arguments = parser.parse_args()
    plots()
    if arguments.recording:
        decoded(arguments.recording)
