"""How often a call reads the recording, and that the shortcuts to that change no result."""

import numpy as np
import pytest

import oracle
import psidx
from support import assert_close, estimates, simulate, warnings_allowed


class Counted:
    """An array on disk, as far as psidx can tell."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, values.ndim
        self.reads = 0.0

    def __getitem__(self, where):
        block = self.values[where]
        self.reads += block.size / self.values.size
        return block


@pytest.fixture(scope="module")
def long():
    return psidx.StochasticModel.random(4, 8, 2, rng=3).simulate(100_000, rng=0)


@pytest.mark.parametrize("dead", [None, 0.0, np.nan])
def test_a_long_fit_reads_once(long, dead):
    y = Counted(long[0].copy())
    if dead is not None:
        y.values[:, 2] = dead
    with warnings_allowed():
        model = psidx.fit(y, long[1], 4, horizon=10, threads=1)
        expected = psidx.fit(y.values, long[1], 4, horizon=10, factorization="qr")
    assert 1 <= y.reads < 1.15 and model.report.summary_lags > 0
    assert model.report.reads == pytest.approx(y.reads, abs=0.02)
    assert_close(*(estimates(m, y.values[:500]) for m in (model, expected)), 1e-8)


@pytest.mark.parametrize(("fault", "reads"), [("y", 2.3), ("z", 2.3), ("units", 1.2)])
def test_repairs_are_tried_on_a_summary(long, fault, reads):
    y, z = (a.copy() for a in long)
    if fault == "units":
        z *= [1, 1000]
    else:
        (y if fault == "y" else z)[[7_000, 60_000]] *= 500
    with warnings_allowed():
        found, expected = (psidx.fit(y, z, 4, n1=2, horizon=10, factorization=way) for way in ("auto", "qr"))
    assert found.report.reads < reads and (found.report.repairs or fault == "units")
    assert found.report.warnings == expected.report.warnings
    assert_close(*(estimates(m, long[0][:500]) for m in (found, expected)), 1e-8)


def test_a_model_that_outlasts_the_lags_reads_again():
    eye = np.eye(2)
    y, z = psidx.StochasticModel(0.999 * eye, eye, eye, 0.002 * eye, 300 * eye).simulate(100_000, 0)
    found, expected = (psidx.select(y, z, 2, horizon=10, factorization=way).model for way in ("auto", "qr"))
    assert found.report.reads > 3 and found.report.summary_lags > 0
    assert_close(found.smooth(y), expected.smooth(y), 1e-8)


def test_a_long_search_reads_once(long):
    y = Counted(long[0])
    psidx.select(y, long[1], [1, 2, 3, 4], horizon=5, ridge=[0, 0.3], threads=1)
    assert y.reads < 1.3


@pytest.mark.slow
def test_a_long_tuning_reads_once_where_its_lags_reach_their_limit():
    y, z = psidx.StochasticModel.random(4, 16, 1, rng=3).simulate(1_150_000, rng=0)
    report = psidx.tune(y, z, nonlinear=False).report
    assert report.reads < 1.3 and report.summary_lags == 4096


@pytest.mark.parametrize(("decoder", "reads"), [("filter", 6), ("smooth", 7)])
def test_a_short_search_reads_as_often_whatever_its_grid(long, decoder, reads):
    y = Counted(long[0][:5000])
    psidx.select(y, long[1][:5000], [1, 2, 3, 4], horizon=5, ridge=[0, 0.3], decoder=decoder, threads=1)
    assert reads <= y.reads < reads + 1


@pytest.mark.parametrize("start", ["far off", "missing z", "missing y"])
def test_the_first_samples_do_not_decide_the_fit(data, start):
    """The sums are first taken about their mean. Trials in another order begin with other samples."""
    y, z = np.split(data.y + 1e6, [300]), np.split(data.z + 1e6, [300])
    if start == "far off":
        y[0] += 50
    elif start == "missing z":
        z[0][:280] = np.nan
    else:
        y[0][:280, 1] = np.nan
    with warnings_allowed():
        models = [psidx.fit(y[::way], z[::way], 4, horizon=5, repair=False) for way in (1, -1)]
    assert_close(*(estimates(model, data.y_test + 1e6) - 1e6 for model in models), 1e-6)


@pytest.mark.parametrize(("trials", "nu"), [(1, 0), (3, 1)])
@pytest.mark.slow
def test_many_channels_give_the_model_of_the_formed_projection(trials, nu):
    """Past some hundreds of entries in Yf, its coordinates are never formed, and Lanczos takes blocks."""
    true = psidx.StochasticModel.random(5, 130, 2, rng=1, nu=nu)
    d = simulate(true, 2400, 100, 0, (lambda n, rng: rng.normal(size=(n, nu))) if nu else None)
    y, z, u = (None if a is None else np.split(a, trials) for a in (d.y, d.z, d.u))
    with warnings_allowed():
        model = psidx.fit(y, z, 5, n1=2, horizon=4, u=u, remove_mean=not nu)
    expected = oracle.decoder(y, z, 5, 2, 4, us=u)(d.y_test, d.u_test)
    assert_close(estimates(model, d.y_test, d.u_test), expected, 1e-7)
