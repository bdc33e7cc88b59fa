"""``psidx demo``: fit a part of the data, and score each decoder on the rest."""

from typing import Any

import numpy as np

import psidx
from psidx import Signal
from psidx.typing import Array

_DECODERS = {"predict": "z(k|k-1)", "filter": "z(k|k)", "smooth": "z(k|N)"}
_FOLDS = 5


def on_simulation() -> None:
    nx, ny, nz, training, held_out = 6, 4, 2, 100_000, 50_000
    rng = np.random.default_rng(0)
    true = psidx.StochasticModel.random(nx, ny, nz, rng=rng)
    print(f"Simulated a random system: {nx} states, {ny} channels of y, {nz} of z.")
    model = psidx.fit(*true.simulate(training, rng), nx=nx)
    print(f"Fitted nx={nx} on {training:,} samples. R2 on {held_out:,} new ones, averaged over channels:")
    y, z = true.simulate(held_out, rng)
    _print_table({"fitted model": _scores(model, y, z), "true model": _scores(true, y, z)})


def on_recording(title: str, y: Any, z: Any, u: Any, dt: float | None) -> None:
    y, z, u = Signal(y), Signal(z), None if u is None else Signal(u)
    found = psidx.cross_validate(y, z, _FOLDS, u=u, estimates=False, dt=dt)
    first, total = found.models[0], sum(trial.shape[0] for trial in y.trials)
    print(f"{title}: {total:,} samples, {first.ny} channels of y, {first.nz} of z.")
    print(f"Held-out R2 in {_FOLDS} folds, averaged over channels. PSID is the plain model in the tuned one.")
    pooled = {name: _mean(r2) for name, r2 in found.pooled_r2.items()}
    tuned = [pooled[name] for name in _DECODERS]
    wiener = [np.nan, pooled["wiener_filter"], pooled["wiener_smooth"]]
    _print_table({"tune": tuned, "PSID": _plain_scores(found, y, z, u), "Wiener": wiener})
    if not max(tuned) > 0:
        print("\nNo decoder beats a constant on held-out data: this model does not decode z from y.")


def _plain_scores(found: psidx.CrossValidation, y: Signal, z: Signal, u: Signal | None) -> list[float]:
    """Of the plain model inside each fold's, on the same folds."""
    parts = [
        (model.psid, rows) for model, fold in zip(found.models, found.folds, strict=True) for rows in fold
    ]
    truth = [_part(z, rows) for _, rows in parts]
    scores = []
    for name in _DECODERS:
        estimates = [getattr(model, name)(_part(y, rows), u=_part(u, rows)) for model, rows in parts]
        scores.append(_mean(psidx.r2(truth, estimates)))
    return scores


def _part(signal: Signal | None, rows: tuple[int, int, int]) -> Any:
    trial, begin, end = rows
    return None if signal is None else signal.trials[trial][begin:end]


def _mean(r2: Array) -> float:
    """Channels that are constant or never measured have no score, and are left out."""
    return np.nan if np.isnan(r2).all() else float(np.nanmean(r2))


def _scores(model: psidx.Model | psidx.StochasticModel, y: Array, z: Array) -> list[float]:
    return [_mean(psidx.r2(z, getattr(model, name)(y))) for name in _DECODERS]


def _print_table(columns: dict[str, list[float]]) -> None:
    print("\n" + " " * 20 + "".join(f"{title:>14}" for title in columns))
    for k, (name, meaning) in enumerate(_DECODERS.items()):
        print(f"  {name:<9}{meaning:<9}" + "".join(_cell(scores[k]) for scores in columns.values()))


def _cell(score: float) -> str:
    return f"{'-':>14}" if np.isnan(score) else f"{score:14.3f}"
