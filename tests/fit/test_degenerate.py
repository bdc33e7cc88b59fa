"""Dead channels, odd units and ill-conditioned recordings decode as well as clean ones, and say so."""

import numpy as np
import pytest
from scipy import ndimage, signal

import oracle
import psidx
from support import assert_close, estimates, fit_warning, scores, warnings_allowed, with_holes

ORDERS = {"nx": 4, "n1": 2, "horizon": 6}


def spike(at):
    return lambda y: 50.0 * (np.arange(len(y)) == at)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda y: np.zeros(len(y)), "silent"),
        (lambda y: np.full(len(y), 0.1), "constant"),
        (lambda y: np.full(len(y), np.nan), "never measured"),
        (lambda y: np.where(np.arange(len(y)) < 90, y[:, 0] ** 2, np.nan), "measured in only 90 samples"),
        (lambda y: y[:, 2], "a duplicate of channel 2"),
        (lambda y: 7 - 1e-9 * y[:, 2], "a duplicate of channel 2"),
        (lambda y: -y.sum(1), "linearly dependent on channels 0, 1, 2, 3, 4, 5"),
        (spike(0), "constant but for a single spike"),
        (spike(1000), "constant but for a single spike"),
    ],
)
def test_a_useless_channel_of_y_is_set_aside(data, fitted, extra, reason):
    y, y_test = (np.column_stack([a, extra(a)]) for a in (data.y, data.y_test))
    model = fit_warning(f"channel 6 is {reason}", y, data.z, **ORDERS)
    assert model.report.set_aside == [("y", 6, reason)]
    assert_close(estimates(model, y_test), estimates(fitted, data.y_test), 1e-9)
    assert model.forward.Cy.shape == (7, 4)
    assert not model.forward.K[:, 6].any()


@pytest.mark.parametrize("extra", [lambda y: y[:, 2], lambda y: -y.sum(1)])
def test_scattered_holes_do_not_hide_a_dependent_channel(data, extra):
    y = with_holes(np.column_stack([data.y, extra(data.y)]), 0.05, 0)
    model = fit_warning("set aside from y: channel 6 is", y, data.z, **ORDERS)
    clean = fit_warning("scattered", y[:, :6], data.z, **ORDERS)
    assert_close(estimates(model, y), estimates(clean, y[:, :6]), 1e-9)


@pytest.mark.parametrize("factorization", ["auto", "qr"])
@pytest.mark.parametrize("holes", [0, 0.002, 0.05])
def test_a_rare_unit_that_the_windows_miss_does_no_harm(data, holes, factorization):
    """In training it fires only at the very start, so most of its lags never see a spike."""
    y, y_test = (np.column_stack([a, np.zeros(len(a))]) for a in (data.y, data.y_test))
    y, y_test[::500, 6] = with_holes(y, holes, 1), 40
    y[:2, 6] = 40
    model = fit_warning("lags of y's channel 6 never vary", y, data.z, factorization=factorization, **ORDERS)
    with warnings_allowed():
        clean = psidx.fit(y[:, :6], data.z, **ORDERS)
    assert model.report.ridge == 0
    np.testing.assert_allclose(
        scores(model, y_test, data.z_test), scores(clean, data.y_test, data.z_test), atol=0.005
    )


def test_an_artefact_at_the_start_is_no_rare_unit(data):
    y = data.y.copy()
    y[0, 3] = 1e5
    assert not any("never vary" in w for w in fit_warning("far value", y, data.z, **ORDERS).report.warnings)


def test_channels_set_aside_are_still_predicted(data, fitted):
    def widen(y):
        return np.column_stack([np.full(len(y), 3.0), y[:, :3], y[:, 0] - y[:, 1] + 1, y[:, 3:]])

    model = fit_warning("channel 4 is linearly dependent on channels 1, 2", widen(data.y), data.z, **ORDERS)
    assert_close(model.predict_y(widen(data.y_test)), widen(fitted.predict_y(data.y_test)), 1e-9)


@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("dtype", [np.float32, ">f4"])
def test_an_average_reference_up_to_float32_rounding(data, fitted, offset, dtype):
    y, y_test = ((np.column_stack([a, -a.sum(1)]) + offset).astype(dtype) for a in (data.y, data.y_test))
    model = fit_warning("channel 6 is linearly dependent", y, data.z, **ORDERS)
    assert_close(estimates(model, y_test), estimates(fitted, data.y_test), 1e-6 + 3e-7 * offset)


@pytest.mark.parametrize(
    ("extra", "reason"), [(lambda z: 0 * z[..., :1] + 2, "constant"), (lambda z: z[..., :1], "a duplicate")]
)
def test_a_useless_channel_of_z_is_still_decoded(data, fitted, extra, reason):
    model = fit_warning(
        f"from z: channel 2 is {reason}", data.y, np.hstack([data.z, extra(data.z)]), **ORDERS
    )
    clean = estimates(fitted, data.y_test)
    assert_close(estimates(model, data.y_test), np.concatenate([clean, extra(clean)], axis=-1), 1e-9)


@pytest.mark.parametrize("factorization", ["auto", "qr"])
@pytest.mark.parametrize(("y_unit", "z_unit"), [(1e-15, 1e-15), (1e12, 1e12), (1e-15, 1e12), (1e12, 1e-15)])
def test_extreme_units(data, fitted, y_unit, z_unit, factorization):
    model = psidx.fit(data.y * y_unit, data.z * z_unit, factorization=factorization, **ORDERS)
    holed = data.y_test.copy()
    holed[100:130, 1:], holed[200:210] = np.nan, np.nan
    assert_close(estimates(model, holed * y_unit) / z_unit, estimates(fitted, holed), 1e-8)


def test_float32_with_an_offset_loses_only_its_own_rounding(data):
    y, z = (data.y + 1e4).astype(np.float32), (data.z + 1e4).astype(np.float32)
    exact = psidx.fit(y.astype(float) - 1e4, z.astype(float) - 1e4, **ORDERS)
    assert_close(
        estimates(psidx.fit(y, z, **ORDERS), y) - 1e4, estimates(exact, y.astype(float) - 1e4), 1e-10
    )


def test_channels_in_units_far_apart(data):
    y_units, z_units = np.logspace(-4, 4, 6), np.array([1e4, 1e-4])
    model = psidx.fit(data.y * y_units, data.z * z_units, standardize=True, **ORDERS)
    clean = psidx.fit(data.y, data.z, standardize=True, **ORDERS)
    assert_close(estimates(model, data.y_test * y_units) / z_units, estimates(clean, data.y_test), 1e-8)
    # With every state from z, no SVD weighs y's channels, so there is nothing to repair.
    assert psidx.fit(data.y * y_units, data.z, nx=4).report.warnings == []


def low_pass(values):
    return signal.sosfilt(signal.butter(8, 0.08, output="sos"), values, axis=0)[500:]


def oversampled(values):
    return signal.resample(values[:500], 4000, axis=0)


@pytest.mark.parametrize("smooth", [low_pass, oversampled])
@pytest.mark.slow
def test_smooth_data_moves_to_qr(data, smooth):
    y, z = smooth(data.y)[:3000, :3], smooth(data.z)[:3000]
    with warnings_allowed():
        model = psidx.fit(y, z, nx=4, n1=2, horizon=10)
    assert (model.report.factorization, model.report.ridge) == ("qr", 0)
    assert model.report.condition > 1e14
    assert (
        "Cholesky failed" in model.report.factorization_reason
        or "condition" in model.report.factorization_reason
    )
    # The oracle's least squares never squares the condition number either.
    centred = [y - y.mean(0)], [z - z.mean(0)]
    found, expected = (
        np.sort_complex(np.linalg.eigvals(m.A))
        for m in (model.forward, oracle.identify(*centred, 4, 2, 10, 10))
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.slow
def test_smooth_data_with_many_states_decodes_to_its_edges(seed):
    """From x = 0 the smoother's R2 falls to -1e5 here. The reference has the samples on either side."""
    y, z = psidx.StochasticModel.random(4, 6, 2, rng=seed).simulate(15_000, seed)
    y, z, test = ndimage.gaussian_filter1d(y, 5, axis=0, truncate=8)[1000:], z[1000:], slice(8500, 12_500)
    model = fit_warning("estimate each trial's first state", y[:8000], z[:8000], nx=40, n1=4)
    assert model.report.factorization == "qr"
    alone, within = estimates(model, y[test]), estimates(model, y)[:, test]
    found, expected = ([psidx.r2(z[test], e).mean() for e in both] for both in (alone, within))
    np.testing.assert_allclose(found, expected, atol=0.04)  # the edges' rows, a hundredth of all, know less
    assert min(found) > 0


def test_cholesky_when_asked_for_says_why_it_cannot(data):
    with pytest.raises(ValueError, match=r"Cholesky failed.*qr"):
        psidx.fit(oversampled(data.y), oversampled(data.z), nx=4, factorization="cholesky")


def test_a_delayed_copy_takes_a_ridge(data, fitted):
    y, y_test = (np.column_stack([a, np.roll(a[:, 0], 1)]) for a in (data.y, data.y_test))
    model = fit_warning("deficient rank", y, data.z, **ORDERS)
    assert model.report.ridge == 1e-6
    np.testing.assert_allclose(
        scores(model, y_test, data.z_test), scores(fitted, data.y_test, data.z_test), atol=0.003
    )


def test_unstable_dynamics_stay_finite_even_across_a_long_gap():
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], [1, -1.01], rng.normal(size=800))
    y = x[:, None] * [1, -2, 0.5] + rng.normal(size=(800, 3))
    model = fit_warning("unstable: A has spectral radius 1.01", y, x, nx=1)
    assert scores(model, y, x).min() > 0.99
    found = estimates(model, np.vstack([y, np.full((80_000, 3), np.nan), y]))
    assert np.isfinite(found).all()
    assert psidx.r2(x[20:], found[1, -780:]) > 0.999


def test_fewer_windows_than_regressors(data):
    model = fit_warning("only 29 windows for 42 regressors", data.y[:40], data.z[:40], **ORDERS)
    assert model.report.ridge == 0.3
    assert scores(model, data.y_test, data.z_test).min() > 0.5
    fit_warning("choose a ridge", data.y[:80], data.z[:80], **ORDERS)


def test_trials_too_short_are_named(data):
    cuts = [3000, 3005, 3005, 5000]
    model = fit_warning("trials 1, 2: too short", np.split(data.y, cuts), np.split(data.z, cuts), **ORDERS)
    assert model.report.short_trials == [1, 2]
    assert [len(part) for part in model.smooth(np.split(data.y, cuts))] == [3000, 5, 0, 1995, 1000]


def test_one_block_more_than_the_horizon_carries_warns(data):
    model = fit_warning("carries at most 2", data.y, data.z, nx=4, n1=3, horizon=2)
    assert scores(model, data.y_test, data.z_test).min() > 0.5
