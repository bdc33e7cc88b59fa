"""The shifted baseline."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import psidx
from psidx import StochasticModel


def test_it_is_the_predictor_of_the_delayed_z_moved_back():
    y, z = StochasticModel.random(3, 4, 2, rng=0).simulate(4000, 1)
    y, z = y + 3, z - 7
    ys, zs = np.split(y, [1500]), np.split(z, [1500])
    plain = psidx.fit([t[1:] for t in ys], [t[:-1] for t in zs], 3, n1=2, horizon=6)
    model = psidx.fit_shifted(ys, zs, 3, n1=2, horizon=6)
    y[50:55], y[70, 1] = np.nan, np.nan
    assert_allclose(model.filter(y[:300]), plain.predict(y[:301])[1:], atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(model)).filter(y), model.filter(y))


def shortfall(true, nx):
    model = psidx.fit_shifted(*true.simulate(100_000, 0), nx)
    y, z = true.simulate(100_000, 1)
    return (psidx.r2(z, true.filter(y)) - psidx.r2(z, model.filter(y))).mean()


def test_it_matches_the_ideal_filter_without_S_or_with_more_states():
    assert abs(shortfall(StochasticModel(A=0.7, Cy=1, Cz=1, Q=1, R=1), 1)) < 1e-3
    # With S, z[k-1|k-1] is not a function of x[k|k-1], and takes a state of its own.
    correlated = StochasticModel(A=0.7, Cy=1, Cz=1, Q=1, R=1, S=0.8)
    assert shortfall(correlated, 1) > 0.05
    assert abs(shortfall(correlated, 2)) < 1e-3


def test_containers():
    y, z = StochasticModel.random(2, 3, 1, rng=0).simulate(3000, 1)
    frame = pd.DataFrame(y, columns=list("abc"), index=np.arange(3000) / 10)
    model = psidx.fit_shifted(frame, pd.Series(z[:, 0], name="speed"), 2)
    estimate = model.filter(frame)
    assert estimate.name == "speed" and estimate.index.equals(frame.index)
    assert_allclose(estimate, psidx.fit_shifted(y, z, 2).filter(y)[:, 0])
    stacked = psidx.fit_shifted(y.reshape(3, -1, 3), z.reshape(3, -1, 1), 2).filter(y.reshape(3, -1, 3))
    assert_allclose(stacked, psidx.fit_shifted(np.split(y, 3), np.split(z, 3), 2).filter(np.split(y, 3)))


def test_dask_arrays():
    array = pytest.importorskip("dask.array")
    y, z = StochasticModel.random(2, 3, 1, rng=0).simulate(3000, 1)
    lazy = array.from_array(y, chunks=(1000, 3))
    found = psidx.fit_shifted(lazy, z, 2).filter(lazy).compute()
    assert_allclose(found, psidx.fit_shifted(y, z, 2).filter(y), atol=1e-9)


def test_refusals():
    y, z = StochasticModel.random(2, 3, 1, rng=0).simulate(100, 1)
    with pytest.raises(ValueError, match="y has 100 samples but z has 99"):
        psidx.fit_shifted(y, z[1:], 2)
    with pytest.raises(ValueError, match=r"too few samples.*the shift drops"):
        psidx.fit_shifted(y[:20], z[:20], 2)
    with pytest.raises(TypeError, match="z must be an array"):
        psidx.fit_shifted(y, None, 2)
