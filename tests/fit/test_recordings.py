"""Real recordings, where they are at hand."""

import numpy as np
import pytest

import psidx
from support import DECODERS, blocks_without, estimates, fit_warning, recording, warnings_allowed


def pooled_r2(y, z, **orders):
    parts = []
    for fold in range(5):
        (ys, held_out), (zs, _) = blocks_without(y, fold), blocks_without(z, fold)
        with warnings_allowed():
            parts.append(estimates(psidx.fit(ys, zs, **orders), held_out))
    return {
        name: psidx.r2(z, joined).mean() for name, joined in zip(DECODERS, np.hstack(parts), strict=False)
    }


def test_monkey_reaches():
    found = pooled_r2(*recording("monkey_flint"), nx=10, n1=6, horizon=10)
    assert found == pytest.approx({"predict": 0.41, "filter": 0.55, "smooth": 0.70}, abs=0.005)


def test_rat_with_gaps_and_a_silent_unit():
    scores = pooled_r2(*recording("rat_wmaze_gaps"), nx=16, n1=8, horizon=10)
    assert scores["smooth"] == pytest.approx(0.52, abs=0.01)


def test_average_referenced_ecog():
    y, z = recording("ecog_gripforce")
    model = fit_warning("channel 8 is linearly dependent on channels 3, 4, 5, 6, 7", y, z, nx=6)
    assert np.isfinite(estimates(model, y)).all()


def test_furnace_with_inputs():
    u, y = recording("glassfurnace")
    n = int(0.7 * len(y))
    model = psidx.fit(y[:n], None, u=u[:n], nx=6, horizon=5)
    assert np.sqrt(np.mean((model.predict_y(y[n:], u=u[n:]) - y[n:]) ** 2)) < 1.02 * 0.155
