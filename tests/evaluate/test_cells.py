"""Chains over cells of z, against a dense forward-backward pass and the generating model."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import psidx
from records import unpack
from support import DECODERS, assert_close, assert_rounding_apart, scores, warnings_allowed, with_holes


def place_cells(samples, seed, counts=True):
    """An animal on a track, and units that each fire at one place."""
    rng = np.random.default_rng(seed)
    z = np.sin(np.cumsum(0.05 + lfilter([0.01], [1, -0.9], rng.normal(size=samples))))
    rates = 0.1 + np.exp(-(((z[:, None] - np.linspace(-1, 1, 8)) / 0.15) ** 2))
    return (rng.poisson(rates) if counts else rates + 0.5 * rng.normal(size=rates.shape)).astype(float), z[
        :, None
    ]


@pytest.fixture(scope="module", params=[True, False], ids=["counts", "gaussian"])
def case(request):
    return psidx.tune(*place_cells(4000, 0, request.param)), *place_cells(3000, 1, request.param)


def test_it_beats_the_linear_decoder(case):
    model, y, z = case
    assert model.report.nonlinear == list(DECODERS)
    linear = psidx.tune(*place_cells(4000, 0, y.min() >= 0), nonlinear=False)
    assert (1 - scores(model, y, z) < 0.7 * (1 - scores(linear, y, z))).all()
    np.testing.assert_allclose(
        [model.report.cv_r2[name][0] for name in DECODERS], scores(model, y, z), atol=0.04
    )
    np.testing.assert_array_equal(model.forward.A, linear.forward.A)


def dense_beliefs(records, prefix, y):
    """(filter and smoother, powers, samples, cells), from the saved records and the textbook's recursions."""
    W, constants, P, start, end, moves, jump, prior = (records[f"{prefix}.{k}"] for k in range(8))
    T = np.outer(jump, prior)
    np.add.at(T, (start[0], end[0]), moves[0])
    log = np.zeros((len(y), W.shape[1]))
    for k, seen in enumerate(~np.isnan(y)):
        if seen.any() and P.size:
            V = np.linalg.inv(P)
            log[k] = multivariate_normal(y[k, seen], V[np.ix_(seen, seen)]).logpdf((V @ W).T[:, seen])
        elif seen.any():
            log[k] = y[k, seen] @ W[seen] + constants[seen].sum(0)
    like = np.exp(np.maximum((log - log.max(1, keepdims=True)) / 4.0 ** np.arange(4)[:, None, None], -25))
    found, p, later = np.empty((2, *like.shape)), prior, 1.0
    for k in range(len(y)):
        found[0, :, k] = p = p * like[:, k] / (p * like[:, k]).sum(1, keepdims=True)
        p = p @ T
    for k in reversed(range(len(y))):
        found[1, :, k] = found[0, :, k] * later
        later = (later * like[:, k]) @ T.T
        later /= later.sum(1, keepdims=True)
    return found / found.sum(3, keepdims=True)


def test_the_decoders_are_the_documented_blend(case):
    model, y, _ = case
    y = with_holes(y[:150], 0.1, 0)
    y[40:50] = np.nan
    records = unpack(model._core.to_bytes())
    linear = psidx.tune(*place_cells(4000, 0, np.nanmin(y) >= 0), nonlinear=False)
    chains = [f"blend.cells.0.{c}" for c in range(records["blend.cells.0.count"].item())]
    means = np.array([dense_beliefs(records, c, y - model.y_mean) @ records[f"{c}.8"][0] for c in chains])
    for k, name in enumerate(("filter", "smooth")):
        w = records[f"blend.cells.{4 + k}.0"]
        of_chains = np.einsum("cp,cpk->k", w, means[:, k]) + w.sum() * records["blend.cells.1"].item()
        expected = (1 - w.sum()) * getattr(linear, name)(y)[:, 0] + of_chains
        assert_close(getattr(model, name)(y)[:100, 0], expected[:100], 1e-6)  # the end has other weights


def test_in_gaps_and_far_ahead_it_falls_back_to_the_mean_with_honest_bars(case):
    model, y, z = case
    lost = np.arange(len(y)) % 500 > 100
    late = np.arange(len(y)) % 500 > 400
    for (estimate, std), rows in [
        (model.filter(y, return_std=True), slice(None)),
        (model.filter(np.where(lost[:, None], np.nan, y), return_std=True), late),
        (model.predict(y, steps=300, return_std=True), slice(None)),
    ]:
        assert psidx.r2(z[rows], estimate[rows]) > -0.1
        assert np.sqrt(np.mean(std[rows] ** 2) / np.mean((z - estimate)[rows] ** 2)) == pytest.approx(
            1, abs=0.25
        )


def test_a_stream_gives_the_same_and_resumes(case):
    model, y, _ = case
    y = with_holes(y[:200], 0.05, 0)
    stream = model.online()
    steps = [stream.step(y[:70]), pickle.loads(pickle.dumps(stream)).step(y[70:])]
    expected = [*model.filter(y, return_std=True), *(a[1:] for a in model.predict(y, return_std=True))]
    for name, values in zip(
        ("filtered", "filtered_std", "predicted", "predicted_std"), expected, strict=True
    ):
        assert_rounding_apart(np.vstack([getattr(step, name) for step in steps])[: len(values)], values)


@pytest.mark.slow
def test_pieces_of_a_long_trial_agree_with_the_whole(case, chunk_rows):
    model, y, _ = case
    y = np.tile(y, (4, 1))
    expected = model.smooth(y)
    chunk_rows(100)
    assert_rounding_apart(model.smooth(da.from_array(y, chunks=(5000, 8))).compute(), expected)


def test_dead_channels_artefacts_and_other_units_cost_little(case):
    model, y, z = case
    clean = scores(model, y, z)
    spoilt = y.copy()
    spoilt[:, 3], spoilt[100:103] = np.nan, 1e6
    assert (scores(model, spoilt, z) > clean - 0.05).all()
    other = y * np.linspace(0.5, 3, 8) + 4
    assert (scores(model.recalibrate(other), other, z) > clean - 0.02).all()


def test_training_data_may_have_holes_and_trials():
    y, z = place_cells(4000, 0)
    y, z = with_holes(y, 0.05, 0), z.copy()
    z[1000:1200] = np.nan
    with warnings_allowed():
        model = psidx.tune(np.split(y, 20), np.split(z, 20))
    assert model.report.nonlinear and scores(model, *place_cells(3000, 1))[1] > 0.85


@pytest.mark.parametrize("seed", range(4))
def test_linear_data_stay_linear(seed):
    with warnings_allowed():
        model = psidx.tune(*psidx.StochasticModel.random(4, 6, 2, rng=seed).simulate(3000, seed))
    assert model.report.nonlinear == []
