"""`filter_horizon`, and when Kf is given or refused."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import lfilter

import psidx
from psidx import StochasticModel

pytestmark = pytest.mark.filterwarnings("ignore:.*(unstable|spread of):psidx.PSIDWarning")


def without_S(m, A=None, Cz=None):
    A, Cz = m.A if A is None else A, m.Cz if Cz is None else Cz
    return StochasticModel(A, m.Cy, Cz, m.Q, m.R, Rz=m.Rz, B=m.B, Dy=m.Dy, Dz=m.Dz)


def Kf_error(true, samples, rng, **keywords):
    u = rng.standard_normal((samples, true.nu)) if true.nu else None
    y, z = true.simulate(samples, rng, u)
    model = psidx.fit(y, z, true.nx, backward=None, u=u, **keywords)
    assert model.Kf().shape == (true.nx, true.ny)
    return psidx.parameter_errors(model, true, y[:5000], u=None if u is None else u[:5000])["Kf"]


@pytest.mark.parametrize(("nx", "ny", "nz", "nu"), [(2, 2, 1, 0), (4, 3, 2, 0), (3, 3, 2, 1)])
def test_filter_horizon_recovers_Kf(nx, ny, nz, nu):
    rng = np.random.default_rng(0)
    assert (
        Kf_error(without_S(StochasticModel.random(nx, ny, nz, rng, nu)), 10**6, rng, filter_horizon=5) < 0.03
    )


def test_a_slow_oscillation_gives_Kf():
    c, s = 0.995 * np.cos(0.2), 0.995 * np.sin(0.2)
    true = StochasticModel([[c, s], [-s, c]], [[1, 0]], [[0, 1]], np.eye(2), 4, Rz=1)
    assert Kf_error(true, 10**6, np.random.default_rng(0), filter_horizon=5) < 0.03


def test_a_z_that_shows_every_state_at_once_gives_Kf_for_any_S():
    rng = np.random.default_rng(0)
    assert Kf_error(StochasticModel.random(2, 3, 4, rng), 200_000, rng) < 0.03


@pytest.mark.parametrize("kind", ["plain", "slow", "coloured"])
def test_Kf_is_refused_where_z_shows_only_some_states(kind):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        shown, hidden, ny, nz = rng.integers(1, 4, 4)
        nx = shown + hidden
        A = block_diag(*(StochasticModel.random(n, 1, 1, rng).A for n in (shown, hidden)))
        if kind == "slow":
            A *= 0.995 / max(abs(np.linalg.eigvals(A)))
        m = StochasticModel.random(nx, ny, nz, rng)
        y, z = without_S(m, A, m.Cz * (np.arange(nx) < shown)).simulate(30_000, rng)
        if kind == "coloured":
            z += lfilter([0.2], [1, -0.99], rng.standard_normal(z.shape), axis=0)
        with pytest.raises(ValueError, match="z shows only some"):
            psidx.fit(y, z, nx, n1=nx, filter_horizon=8, backward=None).Kf()


@pytest.mark.parametrize("seed", range(4))
def test_more_samples_do_not_make_a_hidden_state_seem_shown(seed):
    # With one channel of y the hidden modes bias A, so [Cz; Cz A; ..] keeps full rank.
    rng = np.random.default_rng(seed)
    true = StochasticModel(np.diag([0.9, -0.8, 0.5]), [[1, 1, 1]], [[1, 0, 0], [0, 1, 0]], np.eye(3), 0.1)
    with pytest.raises(ValueError, match="z shows only some"):
        psidx.fit(*true.simulate(500_000, rng), 3, n1=3, filter_horizon=5, backward=None).Kf()


def test_the_other_refusals_say_why():
    true = StochasticModel([[0.6, 0.6], [-0.6, 0.6]], [[1, 0]], [[1, 0]], np.eye(2), 1, S=[[0.6], [-0.6]])
    y, z = true.simulate(200_000, 0)
    for z_given, keywords, why in [
        (z, {"filter_horizon": 4}, "needs S = 0"),
        (z, {}, "raise filter_horizon to at least 2"),
        (z, {"n1": 1, "filter_horizon": 4}, "only n1 = 1"),
        (None, {}, "fit with z"),
    ]:
        with pytest.raises(ValueError, match=why):
            psidx.fit(y, z_given, 2, **keywords).Kf()
