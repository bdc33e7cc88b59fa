"""Faults of the data that a fit must name, each with a remedy that works."""

import numpy as np
import pandas as pd
import pytest

import psidx
from support import fit_warning, scores, simulate, warnings_allowed

SIGNS = ("huge values", "nearly dead", "drifts")


def recording(seed, ny=8):
    return simulate(psidx.StochasticModel.random(4, ny, 2, rng=seed), 15_000, 5000, seed)


def diagnoses(*signals, **keywords):
    with warnings_allowed():
        report = psidx.fit(*signals, **keywords).report
    return [warning for warning in report.warnings if any(sign in warning for sign in SIGNS)]


def test_clean_data_get_no_diagnosis():
    rng = np.random.default_rng(0)
    for seed in range(60):
        nx, ny, n = rng.integers(1, 9), rng.integers(1, 20), rng.choice([300, 2000, 10_000])
        y, z = psidx.StochasticModel.random(nx, ny, 2, rng=seed).simulate(n, rng=seed)
        assert not diagnoses(y, z, nx)
        spikes = rng.poisson(np.exp(y / y.std(0) + rng.uniform(-4, 1, ny)) + 1e-2)
        assert not diagnoses(spikes, z, nx)


@pytest.mark.parametrize(
    ("signal", "rows", "size"), [("y", [5000], 1e4), ("z", [5000], 1e6), ("y", range(5000, 5020), 300)]
)
def test_an_artefact_is_named_by_row_and_channel(signal, rows, size):
    d = recording(0)
    spoilt = {"y": d.y.copy(), "z": d.z.copy()}
    spoilt[signal][list(rows), 1] = size
    trials = [np.split(values, 5) for values in spoilt.values()]
    fit_warning(f"{signal}'s channel 1 at row 2000 of trial 1", *trials, 4)
    spoilt[signal][list(rows), 1] = np.nan
    mended = psidx.fit(*spoilt.values(), 4)
    np.testing.assert_allclose(
        scores(mended, d.y_test, d.z_test), scores(d.true, d.y_test, d.z_test), atol=0.01
    )


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("size", [1e-2, 1e-5])
def test_a_nearly_dead_channel_is_named_or_harmless(size, standardize):
    d = recording(2)
    y = d.y.copy()
    y[:, 3] = size * np.random.default_rng(0).normal(size=len(y))
    model = fit_warning("nearly dead in y: channel 3", y, d.z, 4, standardize=standardize)
    y[:, 3] = np.nan
    mended = fit_warning("set aside", y, d.z, 4)
    assert scores(mended, d.y_test, d.z_test)[1] > max(0.7, scores(model, d.y_test, d.z_test)[1] + 0.05)


def test_a_useful_channel_in_small_units_is_not_dead():
    d = recording(2, ny=3)
    assert not diagnoses(d.y * [1e-3, 1, 1], d.z, 4, standardize=True)


@pytest.mark.parametrize("seed", range(4))
def test_drift_is_named_and_a_running_mean_mends_it(seed):
    d = recording(seed, ny=12)
    y = np.vstack([d.y, d.y_test])
    y += 0.03 * y.std(0) * np.random.default_rng(seed).normal(size=y.shape).cumsum(0)
    fit_warning("y drifts while z does not, in channel", y[:15_000], d.z, 4)
    y -= pd.DataFrame(y).ewm(halflife=50).mean().shift().fillna(0).to_numpy()
    assert not diagnoses(y[:15_000], d.z, 4)
    with warnings_allowed():
        mended = psidx.fit(y[:15_000], d.z, 4)
    assert scores(mended, y[15_000:], d.z_test)[1] > scores(d.true, d.y_test, d.z_test)[1] - 0.1
