"""Models as systems of SciPy and python-control, which then run them."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import psidx
from plants import coloured
from support import assert_rounding_apart, warnings_allowed

TRUE = psidx.StochasticModel.random(3, 3, 2, rng=2, nu=2)
U = 5 + coloured(2000, np.random.default_rng(0))
Y, Z = TRUE.simulate(len(U), 1, u=U)


@pytest.mark.parametrize(
    "learn",
    [
        lambda y, u: psidx.fit(y, Z, 3, u=u),
        lambda y, u: psidx.fit(y, Z, 2, u=u, stable=True),
        lambda y, u: psidx.tune(y, Z, u=u),
    ],
    ids=["plain", "stable", "tuned"],
)
@pytest.mark.parametrize("u", [None, U], ids=["no inputs", "inputs"])
def test_the_exported_filter_is_the_filter(learn, u):
    y = np.c_[np.ones(len(Y)), Y]
    with warnings_allowed():
        model = learn(y, u)
    given = (y if u is None else np.c_[y, u]) - np.r_[model.y_mean, model.u_mean]
    found = signal.dlsim(model.to_scipy("filter"), given)[1] + model.z_mean
    assert_rounding_apart(found, model.filter(y, u=u))


def test_a_filter_that_is_not_linear_is_refused():
    model = psidx.tune(Y, np.tanh(3 * (Y[:, 0] - Y[:, 0].mean()) / Y[:, 0].std()), nonlinear=True)
    with pytest.raises(ValueError, match="nonlinear=False"):
        model.to_scipy("filter")
    with pytest.raises(ValueError, match="without z"):
        psidx.fit(Y, nx=2).to_scipy("filter")


def test_python_control_gets_dt_and_the_names():
    control = pytest.importorskip("control")
    y, z = pd.DataFrame(Y, columns=["a.x", "b", "c"]), pd.DataFrame(Z, columns=["p", "b"])
    model = psidx.fit(y, z, 3, u=pd.DataFrame(U, columns=["heat", "flow"]), dt=0.5)
    plant = model.to_control("y")
    assert (plant.dt, plant.input_labels, plant.output_labels) == (0.5, ["heat", "flow"], ["a_x", "b", "c"])
    response = control.forced_response(plant, None, (U - model.u_mean).T).outputs
    assert_rounding_apart(np.asarray(response).T + model.y_mean, model.simulate(U))
    assert model.to_control().output_labels == ["a_x", "b_1", "c", "p", "b_4"]
    assert model.to_control("filter").input_labels == ["a_x", "b", "c", "heat", "flow"]
    assert model.to_scipy().dt == 0.5

    unnamed = psidx.fit(Y, nx=2).to_control()
    assert unnamed.dt is True
    assert (unnamed.input_labels[0], unnamed.output_labels[0]) == ("e[0]", "y[0]")


def test_without_python_control_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="pip install control"):
        psidx.fit(Y, nx=2).to_control()
