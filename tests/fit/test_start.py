"""Estimating a trial's first state."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
import psidx
import psidx.compat
from records import unpack
from support import (
    OPEN,
    assert_close,
    estimates,
    fit_warning,
    scores,
    sinusoids,
    warnings_allowed,
    with_holes,
)


@pytest.fixture(scope="module")
def opened():
    """Enough noise for a dense Gaussian to be accurate, and a start that still matters."""
    y, z = sinusoids((100, 37), 1, seed=2, noise=0.03)
    return y, z, fit_warning(OPEN, y[:4000], z[:4000], nx=4)


@pytest.mark.parametrize("holes", [0, 0.15])
@pytest.mark.parametrize("rows", [0, 2, 7])
def test_decoders_give_their_expectation_over_the_start(opened, chunk_rows, tmp_path, rows, holes):
    y, _, model = opened
    model.save(tmp_path / "model")
    r = unpack((tmp_path / "model").read_bytes())
    y = with_holes(y[5000:5040], holes, 0)
    centred, seen, time = y - model.y_mean, ~np.isnan(y), np.arange(40)[:, None]

    def run(m, P0, y, seen):
        """y, x, lambda and the filter's estimate of z, each as expected given what is seen."""
        y, start = oracle.expected(m, y, seen, P0)
        F, x, adjoint = m.A - m.K @ m.Cy, [start], [np.zeros(4)]
        for sample in y[:-1]:
            x.append(F @ x[-1] + m.K @ sample)
        e = y - x @ m.Cy.T
        for innovation in e[:0:-1]:
            adjoint.append(F.T @ adjoint[-1] + m.Cy.T @ np.linalg.solve(m.Se, innovation))
        return y, np.array(x), np.array(adjoint[::-1]), x @ m.Cz.T + e @ m.CzKf.T

    forward = model.forward, r["forward.P0"], centred
    predicted = [model.forward.Cz @ run(*forward, seen & (time < k))[1][k] for k in range(40)]
    filtered = [run(*forward, seen & (time <= k))[3][k] for k in range(40)]
    filled, x, adjoint, first = run(*forward, seen)
    _, xb, adjoint_b, second = (
        a[::-1] for a in run(model.backward, r["backward.P0"], filled[::-1], time >= 0)
    )
    fused = (
        first
        + adjoint @ r["M"].T
        + np.column_stack([np.ones(40), filled, x, adjoint, xb, adjoint_b]) @ r["W"].T
    )
    chunk_rows(rows)
    assert_close(
        estimates(model, y), np.stack([predicted, filtered, fused, first + second]) + model.z_mean, 1e-7
    )


def test_the_report_scores_what_the_decoders_give(opened):
    y, z, model = opened
    for name in "predict", "filter", "smooth":
        assert_allclose(model.report.r2[name], psidx.r2(z[:4000], getattr(model, name)(y[:4000])), atol=1e-8)


def test_a_given_start_is_taken_as_known(opened):
    y, _, model = opened
    assert_close(model.states(y, x0=np.zeros(4)), oracle.run(model.forward, y - model.y_mean)[0], 1e-9)


def test_a_stream_estimates_its_start_after_every_reset(opened):
    y, _, model = opened
    stream = model.online()
    for _ in range(2):
        assert_close(stream.step(y[:300]).filtered, model.filter(y[:300]), 1e-9)
        stream.reset()
    stream.reset(np.ones(4))
    assert_close(stream.step(y[:300]).filtered, model.filter(y[:300], x0=np.ones(4)), 1e-9)


def test_trials_chunks_and_dask_change_nothing(opened, chunk_rows):
    y, z, model = opened
    trials = [y[4000:4001], y[5000:5030], y[:0], y[6000:]]
    for trial, found in zip(trials, model.smooth(trials), strict=True):
        assert_allclose(found, model.smooth(trial) if len(trial) else 0, atol=1e-9)
    expected = estimates(model, y)
    assert_close(estimates(model, da.from_array(y[:1000], 300)), estimates(model, y[:1000]), 1e-8)
    chunk_rows(300)
    other = fit_warning(OPEN, da.from_array(y[:4000], 700), z[:4000], nx=4)
    assert_close(estimates(other, da.from_array(y, 900)), expected, 1e-6)


def test_compat_keeps_the_estimated_start(opened):
    y, z, _ = opened
    with warnings_allowed():
        model = psidx.fit(y[:4000], z[:4000], nx=4, horizon=10)
        system = psidx.compat.PSID(y[:4000], z[:4000], nx=4, n1=4, i=10)
    assert_close(system.predict(y[4000:])[0], model.predict(y[4000:]), 1e-7)
    assert_close(psidx.compat.from_pypsid(system).predict(y[4000:]), model.predict(y[4000:]), 1e-7)


@pytest.mark.parametrize("radius", [0.9, 0.999, 0.9999])
@pytest.mark.parametrize("trials", [1, 100])
def test_noisy_data_starts_from_zero_however_slow(radius, trials):
    for seed in range(5):
        m = psidx.StochasticModel.random(3, 4, 2, rng=seed)
        A = m.A * radius / np.abs(np.linalg.eigvals(m.A)).max()
        y, z = psidx.StochasticModel(A, m.Cy, m.Cz, m.Q, m.R, Rz=np.eye(2)).simulate(10_000, seed)
        with warnings_allowed():
            model = psidx.fit(y.reshape(trials, -1, 4), z.reshape(trials, -1, 2), nx=3)
        assert_close(model.states(y[:50]), oracle.run(model.forward, y[:50] - model.y_mean)[0], 1e-9)


def test_the_report_says_which_start_ran(opened, fitted, tmp_path):
    opened[2].save(tmp_path / "model")
    assert psidx.load(tmp_path / "model").report.initial_state == "estimated"
    assert "initial state  estimated" in str(opened[2].report)
    assert fitted.report.initial_state == "zero" and fitted.P0 is None


def test_a_zero_start_can_be_insisted_on(opened):
    y, z, estimated = opened
    model = fit_warning('try initial_state "estimated"', y[:4000], z[:4000], nx=4, initial_state="zero")
    assert model.report.initial_state == "zero"
    assert_close(model.states(y[:50]), oracle.run(model.forward, y[:50] - model.y_mean)[0], 1e-9)
    assert scores(model, y[4000:], z[4000:]).min() < scores(estimated, y[4000:], z[4000:]).min() - 0.01


def test_an_estimated_start_reaches_the_true_filter_in_short_trials():
    true = psidx.StochasticModel(0.99 * np.eye(1), 1, 1, 1, 25)
    y, z = true.simulate(200_000, rng=0)
    zero, model = (psidx.fit(y, z, nx=1, horizon=20, initial_state=s) for s in ("zero", "estimated"))
    assert model.report.initial_state == "estimated"
    assert_allclose(model.forward.A, zero.forward.A, rtol=1e-12)
    y, z = (a.reshape(-1, 10, 1)[::10] for a in true.simulate(100_000, rng=1))
    best = psidx.r2(z, true.filter(y, P0=true.Sx))
    assert psidx.r2(z, zero.filter(y)) + 0.05 < psidx.r2(z, model.filter(y)) == pytest.approx(best, abs=0.003)


def test_a_filter_that_would_magnify_the_start_estimates_it():
    spoilt = 0
    for seed in range(335, 365):
        y, z = sinusoids((18, 1263), 6, seed=seed, noise=1e-3)
        with warnings_allowed():
            zero = psidx.fit(y[:4000], z[:4000], nx=6, initial_state="zero")
        if "initial_state" in zero.report.warning_codes:
            model = fit_warning(OPEN, y[:4000], z[:4000], nx=6)
            assert scores(model, y[4000:], z[4000:]).min() > 0.999
            spoilt += scores(zero, y[4000:], z[4000:]).min() < 0.999
    assert spoilt > 0


def test_every_way_to_fit_takes_the_option(data):
    keywords = {"nx": 4, "horizon": 5, "initial_state": "estimated"}
    found = psidx.select(data.y, data.z, ridge=0, **keywords)
    assert found.best["initial_state"] == found.model.report.initial_state == "estimated"
    assert psidx.fit_shifted(data.y, data.z, **keywords).predictor.P0 is not None
    assert_allclose(psidx.steps.identify(data.y, data.z, **keywords).A, found.model.forward.A, atol=1e-10)
    with pytest.raises(ValueError, match="initial_state is 'open'"):
        psidx.fit(data.y, data.z, nx=4, initial_state="open")
