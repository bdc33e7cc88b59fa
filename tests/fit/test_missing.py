"""Samples that were not measured."""

import numpy as np
import pytest
from scipy import linalg

import oracle
import psidx
from support import assert_close, estimates, fit_warning, scores, simulate, warnings_allowed, with_holes

ORDERS = {"nx": 4, "n1": 2, "horizon": 6}


def expected_y(model, y, seen):
    return oracle.expected(model.forward, y - model.y_mean, seen)[0] + model.y_mean


@pytest.mark.parametrize("rows", [0, 2, 7])
@pytest.mark.slow
def test_decoders_give_their_expectation_given_what_was_seen(data, fitted, chunk_rows, rows):
    y = with_holes(data.y_test[:40], 0.15, 0)
    y[[0, 20, 21, 22, 39]] = np.nan
    seen, time = ~np.isnan(y), np.arange(40)[:, None]
    predicted = [fitted.predict(expected_y(fitted, y, seen & (time < k)))[k] for k in range(40)]
    filtered = [fitted.filter(expected_y(fitted, y, seen & (time <= k)))[k] for k in range(40)]
    smoothed = estimates(fitted, expected_y(fitted, y, seen))[2:]
    chunk_rows(rows)
    assert_close(estimates(fitted, y), np.stack([predicted, filtered, *smoothed]), 1e-10)


@pytest.mark.parametrize("holes", [0, 0.001, 0.2])
def test_a_slow_predictor_is_exact_across_chunks(chunk_rows, holes):
    model = psidx.Model.from_parameters(A=0.9999, Cy=1, Cz=1, Q=1e-8, R=1)
    assert model.report.radius_F > 0.9998
    y = with_holes(np.random.default_rng(0).normal(1, 1, (12_000, 1)), holes, 1)
    if not holes:
        assert_close(model.states(y), oracle.run(model.forward, y)[0], 1e-10)
    whole = model.filter(y), model.smooth(y)
    chunk_rows(500)
    assert_close(model.filter(y), whole[0], 1e-9)
    assert_close(model.smooth(y), whole[1], 1e-9)


def test_five_percent_missing_is_as_good_as_the_true_model():
    for seed in range(3):
        d = simulate(psidx.StochasticModel.random(3 + seed, 6, 2, rng=seed), 50_000, 5000, seed)
        model, y = psidx.fit(d.y, d.z, nx=3 + seed), with_holes(d.y_test, 0.05, seed)
        np.testing.assert_allclose(scores(model, y, d.z_test), scores(d.true, y, d.z_test), atol=0.003)


def test_a_spurious_unstable_mode_does_not_run_away_in_a_gap():
    """Spare states often make A unstable. The true model loses what the gap must cost."""
    unstable = 0
    for seed in range(20):
        d = simulate(psidx.StochasticModel.random(4, 6, 2, rng=seed), 5000, 4000, seed)
        with warnings_allowed():
            model = psidx.fit(d.y, d.z, nx=12, n1=8)
        unstable += model.report.radius_A > 1.02
        y = with_holes(d.y_test, 0.05, seed)
        y[1000:1300] = np.nan
        ours, true = (scores(m, d.y_test, d.z_test) - scores(m, y, d.z_test) for m in (model, d.true))
        np.testing.assert_allclose(ours, true, atol=0.02)
    assert unstable >= 3


@pytest.mark.parametrize("rows", [0, 5])
def test_smoothing_keeps_its_digits_after_a_gap_in_very_precise_data(chunk_rows, rows):
    """After the gap, one sample is about 1e10 times as precise as the belief that it meets. The last
    state is y's second difference, so it shows any roughness in the fill.
    """
    A = 0.995 * np.eye(3) + np.eye(3, k=1)
    given = {
        "A": A,
        "Cy": np.eye(1, 3),
        "Cz": np.eye(1, 3, 2),
        "Q": np.diag([0, 0, 1.0]),
        "R": 1e-4 * np.eye(1),
    }
    model = psidx.Model.from_parameters(**given)
    m, n = model.forward, 700
    response = [1] + [(m.Cy @ np.linalg.matrix_power(A, k) @ m.K).item() for k in range(n - 1)]
    mix = linalg.toeplitz(response, np.zeros(n))
    y = mix @ np.random.default_rng(0).normal(size=n)
    missing = np.isin(np.arange(n), [*range(200, 500), 501, 503, 506])
    # The fill that makes the innovations least.
    whiten = linalg.toeplitz((np.eye(n, 1) - model.predict_y(np.eye(n, 1)))[:, 0], np.zeros(n))
    filled = y.copy()
    filled[missing] = np.linalg.lstsq(whiten[:, missing], -whiten[:, ~missing] @ y[~missing], rcond=None)[0]
    expected = model.smooth(filled)
    chunk_rows(rows)
    assert_close(model.smooth(np.where(missing, np.nan, y)), expected, 1e-2)


def test_nothing_seen_gives_the_mean(fitted):
    assert_close(fitted.filter(np.full((50, 6), np.nan)), np.tile(fitted.z_mean, (50, 1)), 1e-12)


@pytest.mark.parametrize("where", ["y", "z"])
def test_a_fit_uses_exactly_the_complete_windows(data, where):
    y, z = data.y.copy(), data.z.copy()
    {"y": y, "z": z}[where][1000:4500] = np.nan
    model = psidx.fit(y, z, **ORDERS)
    assert (model.report.windows_used, model.report.windows_skipped) == (2500 - 22, 3511)
    assert model.report.filled_cells == 0
    y, z = y - np.nanmean(y, 0), z - np.nanmean(z, 0)
    expected = oracle.identify([y[:1000], y[4500:]], [z[:1000], z[4500:]], 4, 2, 6, 6)
    assert_close(model.forward.Cy @ model.forward.K, expected.Cy @ expected.K, 1e-9)


def test_a_gap_in_z_does_not_interrupt_the_recursion(data):
    z = data.z.copy()
    z[::200] = np.nan
    model, seen = psidx.fit(data.y, z, **ORDERS), np.arange(len(z)) % 200 > 0
    expected = oracle.coefficients(model.states(data.y)[seen], z[seen] - model.z_mean)
    assert_close(model.forward.Cz, expected.T, 1e-10)


@pytest.mark.parametrize(
    ("y_share", "z_share", "whole_rows"),
    [(0.05, 0, False), (0.1, 0, True), (0, 0.2, True), (0, 0.6, False), (0.05, 0.05, False)],
)
def test_scattered_holes_in_training(data, fitted, chunk_rows, y_share, z_share, whole_rows):
    y, z = with_holes(data.y, y_share, 0, whole_rows), with_holes(data.z, z_share, 1, whole_rows)
    y[2000:2100] = np.nan if y_share else y[2000:2100]
    model = fit_warning("scattered missing samples", y, z, **ORDERS)
    assert model.report.filled_cells == np.isnan(y).sum()
    found, clean = (scores(m, data.y_test, data.z_test) for m in (model, fitted))
    np.testing.assert_allclose(found, clean, atol=0.01 if z_share < 0.5 else 0.03)
    chunk_rows(150)
    with warnings_allowed():
        other = psidx.fit(y, z, factorization="qr", **ORDERS)
    assert_close(estimates(other, data.y_test), estimates(model, data.y_test), 1e-8)


def test_trials_padded_with_nan_are_not_filled_in(data):
    y, z = data.y.reshape(250, 24, 6).copy(), data.z.reshape(250, 24, 2).copy()
    y[:, 14:], z[:, 14:] = np.nan, np.nan
    padded, cut = psidx.fit(y, z, **ORDERS), psidx.fit(y[:, :14], z[:, :14], **ORDERS)
    assert (padded.report.windows_used, padded.report.filled_cells) == (750, 0)
    assert_close(padded.filter(data.y_test), cut.filter(data.y_test), 1e-9)


def test_values_under_a_mask_are_never_read(data):
    y, z = with_holes(data.y, 0.002, 0), with_holes(data.z, 0.002, 1)
    masked_y, masked_z = (np.ma.MaskedArray(np.nan_to_num(a, nan=np.inf), np.isnan(a)) for a in (y, z))
    found = psidx.fit(masked_y, masked_z, **ORDERS).smooth(masked_y)
    np.testing.assert_array_equal(found, psidx.fit(y, z, **ORDERS).smooth(y))


@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_infinity_is_refused_with_its_place(data, fitted, value):
    y, z = data.y.copy(), data.z.copy()
    y[4321, 5], z[17, 1], y[10, 0] = value, value, np.nan
    with pytest.raises(ValueError, match="y is infinite at row 4321, channel 5"):
        psidx.fit(y, data.z, nx=2)
    with pytest.raises(ValueError, match="z is infinite at row 7, channel 1 in trial 1"):
        psidx.fit(np.split(data.y, [10]), np.split(z, [10]), nx=2)
    for decoder in (fitted.predict, fitted.filter, fitted.smooth):
        with pytest.raises(ValueError, match="row 4321, channel 5"):
            decoder(y)


def test_gaps_that_leave_nothing_are_refused(data):
    y, z = data.y.copy(), data.z.copy()
    y[:3000], z[3000:] = np.nan, np.nan
    with pytest.raises(ValueError, match="give 0 after missing samples take 5981"):
        psidx.fit(y, z, nx=2)
    with pytest.raises(ValueError, match="channel 1 is missing in all 6000 samples"):
        psidx.fit(data.y, data.z * [1, np.nan], nx=2)


@pytest.mark.parametrize(
    ("length", "every", "factorization"), [(25, 5, "auto"), (30, 3, "qr"), (24, 4, "auto")]
)
def test_z_on_a_slower_clock_in_short_trials(length, every, factorization):
    d = simulate(psidx.StochasticModel.random(4, 8, 2, rng=0), 1500 * length, 5000, 0)
    y, z = d.y.reshape(-1, length, 8), d.z.reshape(-1, length, 2).copy()
    z[:, np.arange(length) % every > 0] = np.nan
    model = fit_warning("made up for by weighting", y, z, 4, factorization=factorization)
    np.testing.assert_allclose(
        scores(model, d.y_test, d.z_test), scores(d.true, d.y_test, d.z_test), atol=0.03
    )


def test_lags_that_never_see_z_are_named(data):
    y, z = data.y.reshape(-1, 20, 6), data.z.reshape(-1, 20, 2).copy()
    z[:, np.arange(20) % 5 > 0] = np.nan
    with pytest.raises(ValueError, match="never measured at some lags"):
        psidx.fit(y, z, 4)


@pytest.mark.parametrize("where", ["y", "z"])
def test_a_channel_lost_for_a_day_costs_no_windows(data, fitted, where):
    y, z = data.y.copy(), data.z.copy()
    {"y": y, "z": z}[where][2500:, 0] = np.nan
    model = fit_warning(
        "missing samples would cost 3489 of", np.split(y, [2500]), np.split(z, [2500]), **ORDERS
    )
    assert model.report.windows_skipped == 0
    np.testing.assert_allclose(*(scores(m, data.y_test, data.z_test) for m in (model, fitted)), atol=0.01)
