"""The response to u alone, against SciPy's loop."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import psidx
from plants import coloured
from support import assert_rounding_apart, warnings_allowed

TRUE = psidx.StochasticModel.random(3, 4, 2, rng=2, nu=2)
U = 5 + coloured(3000, np.random.default_rng(0))
Y, Z = TRUE.simulate(len(U), 1, u=U)
MODEL = psidx.fit(Y, Z, 3, horizon=5, u=U)


def by_scipy(model, u, outputs="y", x0=None):
    return signal.dlsim(model.to_scipy(outputs), u - model.u_mean, x0=x0)[1] + getattr(
        model, f"{outputs}_mean"
    )


@pytest.mark.parametrize("outputs", ["y", "z"])
@pytest.mark.parametrize("rows", [0, 70])
def test_it_is_the_recursion(outputs, rows, chunk_rows):
    chunk_rows(rows)
    assert_rounding_apart(MODEL.simulate(U, outputs), by_scipy(MODEL, U, outputs))
    trials, x0 = [U[:500], U[500:501], U[501:]], np.arange(9.0).reshape(3, 3)
    for found, u, start in zip(MODEL.simulate(trials, outputs, x0), trials, x0, strict=True):
        assert_rounding_apart(found, by_scipy(MODEL, u, outputs, start))


@pytest.mark.parametrize("pole", [1.0, -1.0, 1.01])
def test_a_need_not_be_stable(pole, chunk_rows):
    chunk_rows(100)
    model = psidx.Model.from_parameters(A=pole, Cy=1, Q=1, R=1, B=2)
    assert_rounding_apart(model.simulate(U[:, 0])[:, 0], signal.lfilter([0, 2], [1, -pole], U[:, 0]))


def test_a_fitted_a_that_is_not_stable_gets_warnings():
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)
    y = signal.lfilter([0, 1], [1, -1.02], u + rng.normal(size=300))
    with warnings_allowed():
        model = psidx.fit(y, u=u, nx=2, horizon=5)
    with pytest.warns(psidx.PSIDWarning, match="runs away"):
        model.simulate(u)


def test_the_response_is_in_the_container_of_u():
    u = pd.DataFrame(U, columns=["left", "right"], index=np.arange(len(U)) + 7)
    y = pd.DataFrame(Y, columns=list("abcd"), index=u.index)
    model = psidx.fit(y, u=u, nx=3, horizon=5)
    found = model.simulate(u)
    assert list(found.columns) == list("abcd")
    assert found.index.equals(u.index)
    assert_rounding_apart(model.simulate(da.from_array(U, chunks=(700, 2))).compute(), found.to_numpy())
    out = np.empty_like(Y)
    assert model.simulate(U, out=out) is out
    assert_rounding_apart(out, found.to_numpy())
    with pytest.raises(ValueError, match="put the columns in the order"):
        model.simulate(u[["right", "left"]])


def test_the_report_scores_y():
    assert_rounding_apart(MODEL.report.r2_y["predict"], psidx.r2(Y, MODEL.predict_y(Y, u=U)))
    assert_rounding_apart(MODEL.report.r2_y["simulate"], psidx.r2(Y, by_scipy(MODEL, U)))
    stable = psidx.fit(Y, Z, 2, horizon=5, u=U, stable=True)
    assert_rounding_apart(stable.report.r2_y["simulate"], psidx.r2(Y, by_scipy(stable, U)))
    alone = psidx.fit(Y, nx=3, horizon=5)
    assert list(alone.report.r2_y) == ["predict"]
    assert_rounding_apart(alone.report.r2_y["predict"], psidx.r2(Y, alone.predict_y(Y)))
    assert "R2 of y" in str(alone.report)
    assert psidx.fit(Y, Z, 3, horizon=5).report.r2_y == {}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.simulate(U[:, :1]), "u has 1 channel, but the model was fitted on 2"),
        (lambda: MODEL.simulate(np.where(U > 7, np.nan, U)), "u is missing at row"),
        (lambda: MODEL.simulate(U[:0]), "u is empty"),
        (lambda: MODEL.simulate(U, "x"), "outputs"),
        (lambda: MODEL.simulate(U, x0=[1, 2]), "x0"),
        (lambda: psidx.fit(Y, Z, 3).simulate(U), "no inputs"),
        (lambda: psidx.fit(Y, u=U, nx=3).simulate(U, "z"), "without z"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
