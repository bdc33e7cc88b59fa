"""Held-out scores from one call, against the same done by hand."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import psidx
from support import DECODERS, assert_close, blocks_without, warnings_allowed

ORDERS = {"nx": 4, "n1": 2, "horizon": 6}


@pytest.fixture(scope="module")
def gappy(data):
    z = data.z + 100
    z[500:700] = np.nan
    return data.y, z, psidx.cross_validate(data.y, z, folds=4, **ORDERS)


def test_scores_and_estimates_are_those_of_a_loop_over_folds(gappy):
    y, z, found = gappy
    assert found.folds == [[(0, 1500 * k, 1500 * k + 1500)] for k in range(4)]
    for fold in range(4):
        (ys, y_test), (zs, z_test) = blocks_without(y, fold, 4), blocks_without(z, fold, 4)
        model = psidx.fit(ys, zs, **ORDERS)
        for name in (*DECODERS, "predict_y"):
            estimate, truth = getattr(model, name)(y_test), y_test if name == "predict_y" else z_test
            if name != "predict_y":
                assert_close(np.split(found.estimates[name], 4)[fold], estimate, 1e-8)
            seen = ~np.isnan(truth[:, 0])
            truth, estimate = truth[seen], estimate[seen]
            correlation = [np.corrcoef(a, b)[0, 1] for a, b in zip(truth.T, estimate.T, strict=True)]
            np.testing.assert_allclose(
                found.r2[name][fold], r2_score(truth, estimate, multioutput="raw_values")
            )
            np.testing.assert_allclose(found.correlation[name][fold], correlation)
    for name, estimate in found.estimates.items():
        np.testing.assert_allclose(found.pooled_r2[name], psidx.r2(z, estimate))
        by_pandas = pd.DataFrame(z).corrwith(pd.DataFrame(estimate))
        np.testing.assert_allclose(found.pooled_correlation[name], by_pandas)


def test_the_wiener_baseline_finds_a_moving_average():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(8000, 3))
    past, future = np.roll(y[:, 0], 25) + y[:, 1], np.roll(y[:, 2], -12)
    with warnings_allowed():
        found = psidx.cross_validate(y + 4, past + future + rng.normal(size=8000), nx=2)
    assert found.pooled_r2["wiener_filter"] == pytest.approx(2 / 4, abs=0.05)
    assert found.pooled_r2["wiener_smooth"] == pytest.approx(3 / 4, abs=0.05)
    assert found.estimates["wiener_smooth"].shape == (8000,)


def test_nothing_of_a_fold_reaches_its_own_estimates(data):
    z = data.z.copy()
    z[:1200] = 1e3 * z[:1200][::-1]
    with warnings_allowed():
        first, second = (psidx.cross_validate(data.y, target).estimates for target in (data.z, z))
    for name in first:
        # The baseline's sums are about the mean of all z, which its constant takes out again.
        assert np.abs(first[name] - second[name])[:1200].max() <= (1e-3 if "wiener" in name else 0)


def test_trials_names_and_the_table(data):
    y = [pd.DataFrame(part, columns=list("abcdef")) for part in np.split(data.y, 6)]
    z = [pd.DataFrame(part, columns=["vx", "vy"]) for part in np.split(data.z, 6)]
    found = psidx.cross_validate(y, z, folds=3, baseline=False, stable=True, **ORDERS)
    assert found.folds[1] == [(2, 0, 1000), (3, 0, 1000)] and found.models[1].report.stable
    pd.testing.assert_frame_equal(found.estimates["smooth"][3], found.models[1].smooth(y[3]))
    table = pd.DataFrame(found.scores).set_index(["decoder", "fold", "channel"])
    assert table.loc["filter", 2, "vy"].r2 == found.r2["filter"][2, 1] and len(table) == 3 * (3 * 2 + 6)
    assert f"{found.pooled_r2['smooth'].mean():.3f}" in repr(found)


def test_without_z_it_scores_y(data):
    found = psidx.cross_validate(data.y, nx=4)
    assert list(found.r2) == ["predict_y"] and not found.estimates


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"horizon": 5}, TypeError, "with no nx.*horizon"),
        ({"nx": 2, "nonlinear": True}, TypeError, "with nx.*nonlinear"),
        ({"nx": 2, "folds": 1}, ValueError, "folds is 1"),
    ],
)
def test_refusals(data, keywords, error, words):
    with pytest.raises(error, match=words):
        psidx.cross_validate(data.y, data.z, **keywords)
