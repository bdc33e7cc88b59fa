"""`steps.identify`, against `fit` and against the true model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psidx
from psidx import StochasticModel, steps


@pytest.mark.parametrize("nu", [0, 2])
@pytest.mark.parametrize(
    "keywords", [{}, {"n1": 2, "horizon": 5}, {"z_horizon": 4, "ridge": 0.1, "standardize": True}]
)
def test_it_gives_the_matrices_of_fit(nu, keywords):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((4000, nu)) if nu else None
    y, z = StochasticModel.random(4, 3, 2, rng, nu).simulate(4000, rng, u)
    y, z, u = (None if s is None else np.split(s + 2, [1500]) for s in (y, z, u))
    found, fitted = steps.identify(y, z, 4, u=u, **keywords), psidx.fit(y, z, 4, u=u, **keywords).forward
    assert found.B.shape == (4, nu)
    for name in "A", "B", "Cy", "Dy":
        assert_allclose(getattr(found, name), getattr(fitted, name), atol=1e-9)
    assert_allclose(steps.solve_riccati(found.A, found.Cy, found.Q, found.R, found.S).K, fitted.K, atol=1e-8)


def test_without_z_it_finds_the_true_innovations():
    true = StochasticModel.random(3, 3, 0, rng=0)
    m = steps.identify(true.simulate(100_000, 1)[0], None, nx=3)
    # Sampling errors are about 1 / sqrt(100000) of each value.
    assert_allclose(np.poly(m.A), np.poly(true.A), atol=0.02)
    assert_allclose(steps.solve_riccati(m.A, m.Cy, m.Q, m.R, m.S).Se, true.Se, atol=0.02 * true.Se.max())


def test_it_refuses_and_warns_as_fit_does():
    y, z = StochasticModel.random(3, 3, 1, rng=0).simulate(2000, 1)
    with pytest.raises(ValueError, match="cannot exceed nx"):
        steps.identify(y, z, nx=2, n1=3)
    with pytest.warns(psidx.PSIDWarning, match="not fully determined") as caught:
        steps.identify(y, z, nx=3, n1=3, horizon=3)
    assert caught[0].filename == __file__
