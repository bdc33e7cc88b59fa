"""Cross-validation against fitting each candidate alone."""

import numpy as np
import pandas as pd
import pytest

import psidx
from support import assert_close, blocks_without, scores, simulate, warnings_allowed, with_holes

GRID = {"nx": [2, 4], "n1": [1, None], "horizon": [3, 6], "ridge": [0.0, 0.3], "folds": 3}


def assert_scores_equal_single_fits(found, split, decoder, y, z, u=None, tolerance=1e-9, **options):
    for row in found.scores:
        (ys, y_test), (zs, z_test), (us, u_test) = (
            (None, None) if a is None else split(a, row["fold"]) for a in (y, z, u)
        )
        model = psidx.fit(
            ys, zs, u=us, **{key: row[key] for key in ("nx", "n1", "horizon", "ridge")}, **options
        )
        expected = psidx.r2(y_test if z is None else z_test, getattr(model, decoder)(y_test, u=u_test))
        assert row["score"] == pytest.approx(np.nanmean(expected), abs=tolerance)


def thirds(values, fold):
    return blocks_without(values, fold, 3)


@pytest.mark.parametrize("decoder", ["predict", "filter", "smooth"])
def test_scores_equal_single_fits(data, decoder):
    # A drift gives each fold its own mean, which must not leak.
    y = data.y[:5999] + np.linspace(0, 2, 5999)[:, None]
    with warnings_allowed():
        found = psidx.select(y, data.z[:5999], decoder=decoder, repair=False, **GRID)
        assert_scores_equal_single_fits(found, thirds, decoder, y, data.z[:5999], repair=False)
        refit = psidx.fit(y, data.z[:5999], **found.best)
    means = pd.DataFrame(found.scores).groupby(["nx", "n1", "horizon", "ridge"], dropna=False).score.mean()
    assert len(means) == 16
    assert f"R2 {means.max():.3f}" in repr(found)
    assert_close(found.model.smooth(y), refit.smooth(y), 1e-12)


def test_folds_of_many_short_trials(data):
    y, z = (data.y + np.linspace(0, 2, 6000)[:, None]).reshape(300, 20, 6), data.z.reshape(300, 20, 2)

    def split(trials, fold):
        return np.delete(trials, np.s_[100 * fold : 100 * fold + 100], 0), trials[
            100 * fold : 100 * fold + 100
        ]

    with warnings_allowed():
        found = psidx.select(y, z, decoder="smooth", repair=False, **GRID)
        assert_scores_equal_single_fits(found, split, "smooth", y, z, repair=False)


@pytest.mark.parametrize(
    "case", ["gaps", "scattered", "dead in training", "qr", "standardize", "inputs", "no z"]
)
def test_scores_equal_single_fits_on_awkward_data(data, case):
    y, z, u, options = data.y.copy(), data.z, None, {}
    if case in ("gaps", "scattered"):
        y, z = with_holes(y, 0.002 if case == "gaps" else 0.05, 0), with_holes(z, 0.002, 1)
    elif case == "dead in training":
        y[2000:, 1] = 0
    elif case == "inputs":
        d = simulate(
            psidx.StochasticModel.random(3, 4, 2, rng=0, nu=1), 3000, 1, 0, lambda n, rng: rng.normal(2, 1, n)
        )
        y, z, u = d.y, d.z, d.u
    elif case == "no z":
        z = None
    else:
        options = {"factorization": "qr"} if case == "qr" else {"standardize": True}
    decoder = "predict_y" if z is None else "smooth"
    with warnings_allowed():
        found = psidx.select(
            y, z, u=u, nx=[2, 3], horizon=5, ridge=[0, 0.1], folds=3, decoder=decoder, **options
        )
        tolerance = 2e-3 if case == "scattered" else 1e-9  # there, the candidates share one filling
        assert_scores_equal_single_fits(found, thirds, decoder, y, z, u, tolerance, **options)
    assert len(found.scores) == 12
    assert options.items() <= found.best.items()


def test_impossible_candidates_are_listed(data):
    found = psidx.select(data.y, data.z, nx=[2, 4], n1=3, horizon=[1, 5], ridge=0)
    assert found.best == {"nx": 4, "n1": 3, "horizon": 5, "ridge": 0}
    reasons = {(row["nx"], row["horizon"]): row["reason"] for row in found.skipped}
    assert set(reasons) == {(2, 1), (4, 1), (2, 5)}
    assert "cannot exceed nx" in reasons[2, 5]
    with pytest.raises(ValueError, match=r"none of the 2 candidates.*horizon is 1"):
        psidx.select(data.y, data.z, nx=[2, 4], horizon=1, ridge=0)


def test_the_one_standard_error_rule(data):
    with warnings_allowed():
        found = psidx.select(data.y, data.z, nx=range(1, 9), horizon=6, ridge=0, rule="one_standard_error")
    table = pd.DataFrame(found.scores).groupby("nx").score.agg(["mean", "sem"])
    top = table.loc[table["mean"].idxmax()]
    assert (
        found.best["nx"]
        == table.index[table["mean"] >= top["mean"] - top["sem"]].min()
        < table["mean"].idxmax()
    )


@pytest.mark.slow
def test_the_default_grid_gives_a_good_decoder(data):
    stages = []
    with warnings_allowed():
        found = psidx.select(data.y, data.z, progress=lambda *step: stages.append(step))
    np.testing.assert_allclose(
        scores(found.model, data.y_test, data.z_test), scores(data.true, data.y_test, data.z_test), atol=0.005
    )
    assert found.skipped == []
    assert ("candidates", len(found.scores) + 1, len(found.scores) + 1) in stages


@pytest.mark.parametrize(
    ("options", "words"),
    [({"folds": 1}, "folds is 1"), ({"nx": []}, "nx is empty"), ({"decoder": "best"}, "decoder is 'best'")],
)
def test_refusals(data, options, words):
    with pytest.raises(ValueError, match=words):
        psidx.select(data.y, data.z, **options)


def test_unrelated_signals_are_said_to_be_at_chance(data):
    with warnings_allowed():
        found = psidx.select(data.y, np.random.default_rng(0).permutation(data.z))
    assert "chance" in found.model.report.warning_codes


def test_the_horizon_is_widened_to_reach_a_long_delay():
    rng = np.random.default_rng(0)
    source = rng.normal(size=8030)
    y, z = source[30:] + 0.1 * rng.normal(size=8000), source[:-30]
    with warnings_allowed():
        found = psidx.select(y[:6000], z[:6000])
    assert found.best["horizon"] > 30 and psidx.r2(z[6000:], found.model.filter(y[6000:])) > 0.9


def test_a_default_candidate_is_scored_once(data):
    found = psidx.select(data.y, data.z, horizon=[3, 5])
    fitted = [(s["nx"], s["n1_used"], s["horizon"], s["ridge"]) for s in found.scores if s["fold"] == 0]
    assert len(fitted) == len(set(fitted))
