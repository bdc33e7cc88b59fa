"""A path from u to z that y does not see: n_pre and n3."""

import pickle

import dask.array as da
import numpy as np
import pytest

import psidx
from plants import with_input_path
from support import assert_close, scores, warnings_allowed, with_holes

OPTIONS = {"nx": 4, "n1": 2, "n_pre": 8, "n3": 2}


def distance(found, expected):
    """From each true eigenvalue to the nearest."""
    return np.abs(np.linalg.eigvals(found)[:, None] - np.linalg.eigvals(expected)).min(axis=0).max()


def shortfall(model, d):
    return scores(d.true, d.y_test, d.z_test, d.u_test) - scores(model, d.y_test, d.z_test, d.u_test)


@pytest.mark.parametrize(("seed", "pole"), [(0, 0), (1, 0.7), (2, 0.95)])
def test_each_stage_finds_its_own_modes(seed, pole):
    d = with_input_path(seed, 100_000, pole)
    model = psidx.fit(d.y, d.z, u=d.u, **OPTIONS)
    m = model.forward
    assert (model.nx, model.report.n3, model.report.n_pre) == (6, 2, 8)
    assert distance(m.A[:2, :2], d.true.A[:2, :2]) < 0.02
    assert distance(m.A[4:, 4:], d.true.A[4:, 4:]) < 0.02
    assert not m.K[4:].any()
    assert not m.Cy[:, 4:].any()
    assert shortfall(model, d).max() < 0.005
    assert distance(psidx.fit(d.y, d.z, 4, n1=2, u=d.u).forward.A[:2, :2], d.true.A[:2, :2]) > 0.02


@pytest.fixture(scope="module")
def d():
    return with_input_path(1, 12_000)


@pytest.fixture(scope="module")
def model(d):
    return psidx.fit(d.y, d.z, u=d.u, **OPTIONS)


@pytest.mark.parametrize(
    "more",
    [
        {"n3": 3},
        {"n_pre": None, "n1": 0},
        {"stable": True},
        {"focus": "simulation"},
        {"initial_state": "estimated"},
        {"factorization": "qr", "z_horizon": 12},
        {"backward": None, "standardize": True},
    ],
    ids=str,
)
def test_other_options_go_with_them(d, more):
    assert shortfall(psidx.fit(d.y, d.z, u=d.u, **OPTIONS | more), d).max() < 0.005


def test_holes_and_trials(d):
    y, z = with_holes(d.y, 0.05, 0), with_holes(d.z, 0.05, 1)
    with warnings_allowed():
        model = psidx.fit(*(s.reshape(12, 1000, -1) for s in (y, z)), u=d.u.reshape(12, 1000, 2), **OPTIONS)
    assert shortfall(model, d).max() < 0.005


def test_dask_gives_the_same(d, model, chunk_rows):
    chunk_rows(900)
    y, z, u = (da.from_array(s, chunks=(5000, -1)) for s in (d.y, d.z, d.u))
    assert_close(psidx.fit(y, z, u=u, **OPTIONS).smooth(d.y, u=d.u), model.smooth(d.y, u=d.u), 1e-6)


def test_the_model_is_like_any_other(d, model):
    again = pickle.loads(pickle.dumps(model))
    assert again.report.n3 == 2
    assert_close(again.online().step(d.y, d.u).filtered, model.filter(d.y, u=d.u), 1e-8)
    estimate, std = model.smooth(d.y_test, u=d.u_test, return_std=True)
    assert np.std((estimate - d.z_test) / std) == pytest.approx(1, abs=0.05)
    x = model.states(d.y, u=d.u, kind="smooth")
    assert_close(x[1000:, 4:], model.states(d.y, u=d.u)[1000:, 4:], 1e-6)
    assert not model.to_stochastic().Q[4:].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": None}, "n_pre needs an input u"),
        ({"z": None, "n1": 0}, "there is no z"),
        ({"n_pre": 0}, "n_pre is 0"),
        ({"n_pre": 37}, "n_pre is 37, but .* carries at most 36"),
        ({"n3": -1}, "n3 is -1"),
        ({"n3": 19}, "carries at most 18"),
        ({"cz_from": "windows"}, "must come from the predictor"),
    ],
)
def test_refusals(d, change, message):
    with pytest.raises(ValueError, match=message):
        psidx.fit(d.y, **{"z": d.z, "u": d.u} | OPTIONS | change)
