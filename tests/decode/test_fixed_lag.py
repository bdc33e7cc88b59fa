"""z(k | k + lag), against the optimal smoother of each prefix of the recording."""

import pickle

import numpy as np
import pytest

import psidx
from psidx._cli import main
from support import assert_close, assert_rounding_apart, with_holes

TRUE = psidx.StochasticModel.random(3, 4, 2, rng=5, nu=1)
U = np.random.default_rng(0).normal(size=(6000, 1))
Y, Z = TRUE.simulate(6000, 1, u=U)
GAPPY = with_holes(Y[:60], 0.1, 0)
GAPPY[20:26] = np.nan


@pytest.fixture(scope="module", params=["plain", "stable", "tuned", "nonlinear"])
def model(request):
    if request.param in ("plain", "stable"):
        return psidx.fit(Y, Z, 3, u=U, stable=request.param == "stable")
    tuned = psidx.tune(Y, abs(Z) if request.param == "nonlinear" else Z, U)
    assert bool(tuned.report.nonlinear) == (request.param == "nonlinear")
    return tuned


@pytest.mark.parametrize("lag", [1, 4])
@pytest.mark.parametrize("y", [Y[:60], GAPPY], ids=["complete", "gaps"])
def test_a_known_model_gives_the_smoother_of_each_prefix(y, lag):
    names = ("A", "B", "Cy", "Dy", "Cz", "Dz", "Q", "R", "S")
    model = psidx.Model.from_parameters(**{name: getattr(TRUE, name) for name in names}, P0=np.eye(3))
    prefixes = [
        model.smooth(y[: k + lag + 1], u=U[: min(60, k + lag + 1)], return_std=True) for k in range(60)
    ]
    for which, found in enumerate(model.smooth(y, lag=lag, u=U[:60], return_std=True)):
        assert_close(found, [prefix[which][k] for k, prefix in enumerate(prefixes)], 1e-7)


def test_no_later_sample_is_used_and_no_lag_is_the_filter(model):
    changed = np.vstack([Y[:100], -Y[100:200]])
    a, b = (model.smooth(y, lag=3, u=U[:200]) for y in (Y[:200], changed))
    assert_rounding_apart(a[:97], b[:97])
    assert not np.allclose(a[97], b[97])
    np.testing.assert_array_equal(model.smooth(GAPPY, lag=0, u=U[:60]), model.filter(GAPPY, u=U[:60]))


def test_a_lag_gains_what_the_smoother_does(model):
    y, z = TRUE.simulate(6000, 2, u=U)
    z = abs(z) if model.report.nonlinear else z
    r2 = [psidx.r2(z, model.smooth(y, lag=lag, u=U)).mean() for lag in (0, 1, 8, None)]
    assert r2[0] < r2[1] < r2[2] + 0.002 and r2[2] == pytest.approx(r2[3], abs=0.005)
    estimate, std = model.smooth(y, lag=2, u=U, return_std=True)
    np.testing.assert_allclose(np.mean(std**2, 0), np.mean((z - estimate) ** 2, 0), rtol=0.2)


def test_a_stream_gives_the_same_and_resumes(model):
    stream = model.online(lag=3)
    for _ in range(2):
        first = stream.step(GAPPY[:23], U[:23])
        second = pickle.loads(pickle.dumps(stream)).step(GAPPY[23:], U[23:60])
        expected = model.smooth(GAPPY, lag=3, u=U[:60], return_std=True)
        for name, values in zip(("smoothed", "smoothed_std"), expected, strict=True):
            found = np.vstack([getattr(first, name), getattr(second, name)])
            assert np.isnan(found[:3]).all()
            assert_rounding_apart(found[3:], values[:-3])
        stream.reset()


def test_chunks_and_short_trials_change_nothing(model, chunk_rows):
    ys, us = (np.split(a[:900], [2, 700]) for a in (with_holes(Y, 0.01, 0), U))
    expected = [model.smooth(y, lag=5, u=u, return_std=True) for y, u in zip(ys, us, strict=True)]
    chunk_rows(50)
    for which, found in enumerate(model.smooth(ys, lag=5, u=us, return_std=True)):
        assert_rounding_apart(np.vstack(found), np.vstack([pair[which] for pair in expected]))


def test_bad_lags(fitted, data):
    y = data.y_test
    np.testing.assert_array_equal(fitted.smooth(y, lag=10**9), fitted.smooth(y))
    for call, cause in [
        (lambda: fitted.smooth(y, lag=-1), "lag is -1"),
        (lambda: fitted.online(lag=-1), "lag is -1"),
        (lambda: fitted.online(lag=10**9), "at most 512"),
        (lambda: fitted.smooth(y, "forward_backward", lag=1), "fused"),
        (lambda: psidx.fit(y, nx=2).online(lag=1), "without z"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_the_shell(fitted, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("m.psidx")
    np.savez("r.npz", y=data.y_test)
    assert main(["decode", "m.psidx", "r.npz", "--lag", "2", "-o", "out.npy"]) == 0
    assert_rounding_apart(np.load("out.npy"), fitted.smooth(data.y_test, lag=2))
