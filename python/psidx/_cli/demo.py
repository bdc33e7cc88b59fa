"""``psidx demo``: fit a part of the data, and score each decoder on the rest."""

from typing import Any

import numpy as np

import psidx
from psidx import Signal
from psidx._files.lazy import cut

_DECODERS = {"predict": "z(k|k-1)", "filter": "z(k|k)", "smooth": "z(k|N)"}
_TRAINING_SHARE = 0.7


def on_simulation() -> None:
    nx, ny, nz, training, held_out = 6, 4, 2, 100_000, 50_000
    rng = np.random.default_rng(0)
    true = psidx.StochasticModel.random(nx, ny, nz, rng=rng)
    print(f"Simulated a random system: {nx} states, {ny} channels of y, {nz} of z.")
    model = psidx.fit(*true.simulate(training, rng), nx=nx)
    print(f"Fitted nx={nx} on {training:,} samples. R2 on {held_out:,} new ones, averaged over channels:")
    y, z = true.simulate(held_out, rng)
    _print_table({"fitted model": _scores(model, y, z, None), "true model": _scores(true, y, z, None)})


def on_recording(title: str, y: Signal, z: Signal, u: Signal | None = None) -> None:
    (y_train, y_test), (z_train, z_test) = _split(y.trials), _split(z.trials)
    u_train, u_test = (None, None) if u is None else _split(u.trials)
    found = psidx.select(y_train, z_train, u=u_train, folds=3)
    model, total = found.model, sum(trial.shape[0] for trial in y.trials)
    print(f"{title}: {total:,} samples, {model.ny} channels of y, {model.nz} of z.")
    orders = ", ".join(f"{key}={value}" for key, value in found.best.items() if value is not None)
    print(f"Chose {orders} by cross-validation within the first {model.report.samples:,} samples.")
    print(f"R2 on those and on the last {total - model.report.samples:,}, averaged over channels:")
    scores = {
        "training": _scores(model, y_train, z_train, u_train),
        "held out": _scores(model, y_test, z_test, u_test),
    }
    _print_table(scores)
    if not max(scores["held out"]) > 0:
        print("\nNo decoder beats a constant on the held-out part: this model does not decode z from y.")


def _split(trials: list[Any]) -> tuple[list[Any], list[Any]]:
    """Training and held-out parts: whole trials, if there are several."""
    if len(trials) == 1:
        samples = trials[0].shape[0]
        training = int(_TRAINING_SHARE * samples)
        trials = cut(trials[0], [training, samples - training])
    count = int(_TRAINING_SHARE * len(trials))
    return trials[:count], trials[count:]


def _scores(model: psidx.Model | psidx.StochasticModel, y: Any, z: Any, u: Any) -> list[float]:
    """Channels that are constant or never measured have no score, and are left out."""
    by_channel = [psidx.r2(z, getattr(model, name)(y, u=u)) for name in _DECODERS]
    return [np.nan if np.isnan(r2).all() else float(np.nanmean(r2)) for r2 in by_channel]


def _print_table(columns: dict[str, list[float]]) -> None:
    print("\n" + " " * 20 + "".join(f"{title:>14}" for title in columns))
    for k, (name, meaning) in enumerate(_DECODERS.items()):
        print(f"  {name:<9}{meaning:<9}" + "".join(f"{scores[k]:14.3f}" for scores in columns.values()))
