"""A Model from known parameters, against the time-varying Kalman filter."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import psidx
from support import assert_close

TRUE = psidx.StochasticModel.random(3, 4, 2, rng=0, nu=1)
GIVEN = {name: getattr(TRUE, name) for name in ("A", "Cy", "Cz", "Q", "R", "S", "B", "Dy", "Dz")}
U = np.random.default_rng(0).normal(size=(300, 1))
Y, _ = TRUE.simulate(300, 1, u=U)


@pytest.mark.parametrize("decoder", ["predict", "filter", "smooth"])
def test_it_decodes_as_the_kalman_filter_in_its_steady_state(decoder):
    model = psidx.Model.from_parameters(**GIVEN, y_mean=[1, 2, 3, 4], z_mean=[5, 6], u_mean=7)
    expected = getattr(TRUE, decoder)(Y, u=U, P0=TRUE.P) + np.array([5, 6])
    assert_close(getattr(model, decoder)(Y + np.arange(1, 5), u=U + 7), expected, 1e-9)


def test_a_fitted_models_matrices_give_its_filter(data, fitted):
    matrices = {name: getattr(fitted.forward, name) for name in (*GIVEN, "K", "Se", "CzKf")}
    model = psidx.Model.from_parameters(**matrices, y_mean=fitted.y_mean, z_mean=fitted.z_mean, P0=fitted.P0)
    assert model.P0 is None and model.backward is None
    assert_close(model.filter(data.y_test), fitted.filter(data.y_test), 1e-10)


def test_P0_is_the_first_states_covariance_beyond_the_steady_error():
    P0 = np.diag([1.0, 2, 3])
    model = pickle.loads(pickle.dumps(psidx.Model.from_parameters(**GIVEN, P0=P0)))
    assert_array_equal(model.P0, P0)
    assert not model.P0.flags.writeable
    assert_close(model.predict(Y, u=U), TRUE.predict(Y, u=U, P0=TRUE.P + P0), 1e-9)
    assert psidx.Model.from_parameters(**GIVEN, P0=0 * P0).P0 is None


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"Q": None}, TypeError, "Q is None"),
        ({"R": "big"}, TypeError, "R holds text"),
        ({"Cy": np.ones((4, 2))}, ValueError, r"Cy has shape \(4, 2\)"),
        ({"A": np.full((3, 3), np.nan)}, ValueError, "A is nan"),
        ({"Q": -np.eye(3)}, ValueError, "covariance"),
        ({"K": TRUE.K}, ValueError, "K and Se must be given together"),
        ({"K": 100 * TRUE.K, "Se": TRUE.Se}, ValueError, "not stable"),
        ({"y_mean": [1, 2]}, ValueError, "y_mean has shape"),
        ({"P0": np.eye(2)}, ValueError, "P0 has shape"),
    ],
)
def test_wrong_parameters_are_named(change, error, words):
    with pytest.raises(error, match=words):
        psidx.Model.from_parameters(**GIVEN | change)


def test_a_numerical_failure_is_a_value_error_that_pickles():
    with pytest.raises(psidx.NumericalError, match="no stabilising solution") as caught:
        psidx.Model.from_parameters(A=2, Cy=0, Q=1, R=1)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, ValueError) and type(copy) is psidx.NumericalError
    assert copy.args == caught.value.args
    assert caught.exconly().startswith("psidx.NumericalError: ")
