import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psidx

sklearn = pytest.importorskip("sklearn")

import joblib  # noqa: E402
from sklearn.base import clone  # noqa: E402
from sklearn.metrics import r2_score  # noqa: E402
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils.estimator_checks import parametrize_with_checks  # noqa: E402

from psidx.sklearn import EXPECTED_FAILED_CHECKS, PSIDRegressor, Scorer  # noqa: E402

TRUE = psidx.StochasticModel.random(4, 5, 2, rng=0, nu=1)
U = np.random.default_rng(0).normal(size=(3000, 1))
Y, Z = TRUE.simulate(3000, 1, u=0 * U)
YU, ZU = TRUE.simulate(3000, 1, u=U)


@pytest.mark.filterwarnings("ignore::psidx.PSIDWarning")  # the checks' data are a few dozen rows
@parametrize_with_checks(
    [PSIDRegressor(), PSIDRegressor(decoder="predict"), PSIDRegressor(decoder="smooth")],
    expected_failed_checks=lambda _: EXPECTED_FAILED_CHECKS,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("decoder", ["predict", "filter", "smooth", "forward_backward"])
def test_it_decodes_nearly_as_well_as_the_true_model(decoder):
    score = PSIDRegressor(4, decoder=decoder).fit(YU[:2000], ZU[:2000], U[:2000]).score
    ideal = getattr(TRUE, decoder, TRUE.smooth)(YU[2000:], u=U[2000:])
    assert score(YU[2000:], ZU[2000:], u=U[2000:]) == pytest.approx(r2_score(ZU[2000:], ideal), abs=0.02)


def test_every_parameter_reaches_fit():
    options = {"n1": 2, "horizon": 4, "z_horizon": 3, "filter_horizon": 2, "ridge": 0.1, "standardize": True}
    options |= {"backward": "signal", "factorization": "qr"}
    found = clone(PSIDRegressor(3, decoder="forward_backward", **options)).fit(Y, Z)
    assert_array_equal(found.predict(Y), psidx.fit(Y, Z, 3, **options).smooth(Y, "forward_backward"))
    assert_array_equal(PSIDRegressor(3).fit(Y, Z[:, 0]).predict(Y), psidx.fit(Y, Z[:, 0], 3).filter(Y))


def test_with_no_nx_it_tunes():
    y, z = Y[:1000].copy(), np.exp(Z[:1000] / Z.std(0))
    found = clone(PSIDRegressor(None, decoder="smooth", nonlinear=True)).fit(y, z)
    assert_array_equal(found.predict(Y), psidx.tune(y, z, nonlinear=True).smooth(Y))
    with pytest.raises(ValueError, match="needs nx=None"):
        PSIDRegressor(3, nonlinear=True).fit(y, z)


@pytest.mark.parametrize("routed", [False, True])
def test_a_search_over_a_pipeline(routed, tmp_path):
    y, z, inputs = (YU, ZU, {"u": U}) if routed else (Y, Z, {})
    with sklearn.config_context(enable_metadata_routing=routed):
        pipeline = make_pipeline(StandardScaler(), PSIDRegressor(horizon=5))
        options = {"cv": TimeSeriesSplit(2), "scoring": Scorer() if routed else None, "error_score": "raise"}
        search = GridSearchCV(pipeline, {"psidregressor__nx": [1, 4]}, **options)
        search.fit(y, z, **inputs)
        joblib.dump(search.best_estimator_, tmp_path / "best.joblib")
        estimate = joblib.load(tmp_path / "best.joblib").predict(y, **inputs)
    assert search.best_params_ == {"psidregressor__nx": 4}
    scaled = (y - y.mean(axis=0)) / y.std(axis=0)
    assert_allclose(
        estimate, psidx.fit(scaled, z, 4, horizon=5, **inputs).filter(scaled, **inputs), atol=1e-9
    )


@pytest.mark.slow
def test_worker_processes_give_the_same_scores():
    searches = [GridSearchCV(PSIDRegressor(), {"nx": [2]}, cv=TimeSeriesSplit(2), n_jobs=n) for n in (1, 2)]
    assert_allclose(*(search.fit(Y, Z).best_score_ for search in searches), equal_nan=False)


def test_gaps_masks_and_frames():
    y, z = Y.copy(), Z.copy()
    y[100:120], z[500:600] = np.nan, np.nan
    wanted = psidx.fit(y, z, 4).filter(y)
    masked = [np.ma.array(np.nan_to_num(s, nan=1e6), mask=np.isnan(s)) for s in (y, z)]
    frames = pd.DataFrame(y, columns=list("abcde")), pd.DataFrame(z)
    for X, target in ((y, z), masked, frames):
        regressor = PSIDRegressor(4).fit(X, target)
        assert_allclose(regressor.predict(X), wanted, atol=1e-10)
        measured = ~np.isnan(z[:, 0])
        assert regressor.score(X, target) == pytest.approx(r2_score(z[measured], wanted[measured]))
    with pytest.raises(ValueError, match="feature names"):
        regressor.predict(frames[0].iloc[:, ::-1])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="decoder is 'best'"):
        PSIDRegressor(decoder="best").fit(Y, Z)
    with pytest.raises(ValueError, match="sample_weight"):
        PSIDRegressor().fit(Y, Z).score(Y, Z, np.ones(len(Y)))
    with pytest.raises(ValueError, match=r"\bu\b"):
        PSIDRegressor().fit(YU, ZU, u=U).predict(YU)
