"""Pickles of every public class, written by release 0.1.0. Never regenerate them."""

import importlib
import pickle
from pathlib import Path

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


@pytest.fixture(scope="module")
def later():
    """From the last state of 0.1.0, which had more classes."""
    pytest.importorskip("numpy", minversion="1.26.1")
    return pickle.loads((SAVED / "objects-v3.pickle").read_bytes())


@pytest.mark.parametrize("name", ["samples", "signal_of_samples", "signal", "signal_list", "stacked"])
def test_signals_keep_their_values_and_trials(later, name):
    lengths = {"signal": [5, 15], "signal_list": [5, 15], "stacked": [10, 10]}.get(name, [20])
    signal = psidx.Signal(later[name])
    assert [len(trial) for trial in signal.trials] == lengths
    assert_allclose(signal.to_numpy(), later["y"])
    first = psidx.Signal(later["model"].filter(later[name])).to_numpy()[: lengths[0]]
    assert_allclose(first, later["filtered"][: lengths[0]], atol=1e-10)


def test_recordings_keep_their_names_and_times(later):
    assert later["signal"].channel_names == ["a", "b", "c"]
    assert_allclose(later["recording"].times, np.arange(20) / 50)
    assert_allclose(later["binned"].y, later["y"].reshape(10, 2, 3).mean(axis=1))
    assert psidx.Signal(later["binned"].y).dt == 0.04 and len(later["cut"].y) == 2


def test_results_are_of_todays_classes(later):
    kinds = {
        "check": "Check",
        "modes": "Modes",
        "noise": "Noise",
        "cv": "CrossValidation",
        "report": "Report",
    }
    for name, kind in kinds.items():
        assert isinstance(later[name], getattr(psidx, kind)) and repr(later[name])
    assert later["report"].warning_codes == [""] * len(later["report"].warnings)
    assert later["step"].filtered_std > 0 and isinstance(later["error"], psidx.NumericalError)


def test_each_old_module_is_found_and_hides_no_new_one():
    for name, module in psidx._pickles.MOVED.items():
        assert importlib.import_module(name) is module
        path = Path(psidx.__file__).parents[1].joinpath(*name.split("."))
        assert not path.with_suffix(".py").exists() and not (path / "__init__.py").exists()
