"""Pickles of every public class, written by release 0.1.0. Never regenerate them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psidx
from support import SAVED


@pytest.fixture(scope="module")
def old():
    pytest.importorskip("numpy", minversion="1.26.1")  # older ones cannot unpickle the arrays of NumPy 2
    return pickle.loads((SAVED / "objects-v1.pickle").read_bytes())


@pytest.fixture(scope="module")
def known():
    """What those objects gave then."""
    with np.load(SAVED / "objects-v1.npz") as file:
        return dict(file)


def test_models_decode_as_they_did(old, known):
    y = known["y"]
    assert_allclose(old["selection"].model.filter(y), known["selection"], atol=1e-10)
    assert_allclose(old["shifted"].filter(y), known["shifted"], atol=1e-10)
    assert_allclose(old["stochastic"].smooth(y), known["stochastic"], atol=1e-10)
    assert_allclose(old["step"].filtered, known["selection"][0], atol=1e-10)
    assert_allclose(old["stream"].step(y[1:]).filtered, known["selection"][1:], atol=1e-10)


def test_records_keep_their_fields(old, known):
    true = old["stochastic"]
    assert isinstance(old["selection"], psidx.Selection) and "nx=2" in repr(old["selection"])
    assert isinstance(old["report"], psidx.Report) and "training R2" in repr(old["report"])
    assert old["report"].set_aside[0].channel == 3
    assert isinstance(old["state_space"], psidx.StateSpace)
    assert isinstance(old["warning"], psidx.PSIDWarning)
    assert_allclose(old["identification"].A, old["state_space"].A, atol=1e-10)
    assert_allclose(old["riccati"].K, true.K, atol=1e-10)
    assert_allclose(old["state_estimate"].x, true.estimate(known["y"]).x, atol=1e-10)


@pytest.mark.parametrize(("name", "signal"), [("lssm", "y"), ("noise_free_lssm", "wave")])
def test_compat_models_predict_as_they_did(old, known, name, signal):
    assert_allclose(old[name].predict(known[signal])[0], known[name], atol=1e-8)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # scikit-learn's own version has moved on
def test_a_regressor_predicts_as_it_did(known):
    pytest.importorskip("sklearn")
    regressor = pickle.loads((SAVED / "regressor-v1.pickle").read_bytes())
    assert_allclose(regressor.predict(known["y"]), known["regressor"], atol=1e-10)
