"""The decoder that takes no orders."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import oracle
import psidx
from support import DECODERS, assert_close, recording, scores, simulate, warnings_allowed, with_holes


def decoded(model, y, u=None):
    return np.stack([getattr(model, name)(y, u=u) for name in DECODERS])


def slow_response(n, seed):
    """z follows white y with a long memory, both ways, which a short horizon cannot see."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, 8))
    past = sum(signal.lfilter([1], [1, -p], y[:, k]) * np.sqrt(1 - p * p) for k, p in enumerate([0.9, 0.97]))
    future = signal.lfilter([0, 0.3], [1, -0.95], y[::-1, 2])[::-1]
    return y + 5, np.c_[past + future, past - y[:, 3]] + rng.normal(size=(n, 2)) - 2


@pytest.fixture(scope="module")
def slow():
    y, z = slow_response(6000, 0)
    return y, z, psidx.tune(y, z)


@pytest.fixture(scope="module")
def bent(data):
    """z is a sharp function of what y shows."""
    return psidx.tune(data.y, np.exp(data.z / data.z.std(0) / 1.5), nonlinear=True)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_it_is_level_with_the_true_model(seed):
    d = simulate(psidx.StochasticModel.random(6, 12, 2, rng=seed), 200_000, 50_000, seed)
    found, true = (scores(m, d.y_test, d.z_test) for m in (psidx.tune(d.y, d.z), d.true))
    assert (found > true - 0.002).all()


@pytest.mark.parametrize("noise", [0.01, 3, 30])
def test_many_channels_get_the_penalty_that_their_noise_needs(noise):
    rng = np.random.default_rng(0)
    true = psidx.StochasticModel(
        0.9 * np.eye(2), rng.normal(size=(48, 2)), np.eye(2), np.eye(2), noise**2 * np.eye(48)
    )
    (y, z), (later_y, later_z) = true.simulate(4000, rng), true.simulate(8000, rng)
    model = psidx.tune(y, z, nonlinear=False)
    for name in ("filter", "smooth"):
        found, best = (psidx.r2(later_z, getattr(m, name)(later_y)).mean() for m in (model, true))
        assert found > best - (1 - best) / 8 - 1e-3


def test_it_comes_near_the_best_possible_on_a_long_memory(slow):
    _, _, model = slow
    y, z = slow_response(50_000, 1)
    future = 0.09 / (1 - 0.95**2)
    best_filter, best_smoother = np.array([2 / (3 + future), 3 / 4]), np.array([1 - 1 / (3 + future), 3 / 4])
    np.testing.assert_allclose(psidx.r2(z, model.filter(y)), best_filter, atol=0.04)
    np.testing.assert_allclose(psidx.r2(z, model.smooth(y)), best_smoother, atol=0.04)
    np.testing.assert_allclose(model.report.cv_r2["smooth"], best_smoother, atol=0.06)
    assert 0 <= model.report.psid_share["filter"] < 1


def test_the_matrices_are_the_filter_and_A_is_stable(slow):
    y, _, model = slow
    m = model.forward
    x, e = oracle.run(m, y - model.y_mean)[:2]
    assert_close(model.filter(y), x @ m.Cz.T + e @ m.CzKf.T + model.z_mean, 1e-9)
    assert (
        np.abs(np.linalg.eigvals(m.A)).max() == pytest.approx(model.report.radius_A)
        and model.report.radius_A < 1
    )
    assert model.nx > model.psid.nx and model.psid.psid.nx == model.psid.nx


def test_the_plain_model_inside_is_that_of_fit(slow):
    y, z, model = slow
    r = model.psid.report
    with warnings_allowed():
        plain = psidx.fit(y, z, r.nx, n1=r.n1, horizon=r.horizon, ridge=r.ridge)
    assert_close(decoded(model.psid, y), decoded(plain, y), 1e-7)
    with pytest.raises(ValueError, match="psid"):
        model.smooth(y, "forward_backward")


def test_a_sharp_resonance_is_left_to_psid():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12_000, 1))
    z = signal.lfilter([0.1], [1, -2 * 0.99 * np.cos(0.8), 0.99**2], y, axis=0) + 0.1 * rng.normal(
        size=y.shape
    )
    with warnings_allowed():
        model = psidx.tune(y[:8000], z[:8000])
    assert model.report.psid_share["filter"] > 0.7
    assert psidx.r2(z[9000:], model.filter(y)[9000:]) > 0.9


def test_with_nothing_to_decode_it_gives_about_the_mean():
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=(8000, 10)), rng.normal(size=(8000, 2))
    with warnings_allowed():
        model = psidx.tune(y[:2000], z[:2000], nonlinear=True)
    assert (scores(model, y[2000:], z[2000:]) > -0.01).all() and not model.report.nonlinear


def test_gaps_give_the_expectation_of_the_complete_estimate(slow, chunk_rows):
    y, _, model = slow
    y = with_holes(y[:30], 0.2, 0)
    y[10:13] = np.nan
    seen, time = ~np.isnan(y), np.arange(30)[:, None]

    def expected(given):
        return oracle.expected(model.forward, y - model.y_mean, given)[0] + model.y_mean

    filtered = [model.filter(expected(seen & (time <= k)))[k] for k in range(30)]
    smoothed = model.smooth(expected(seen))
    chunk_rows(7)
    assert_close(model.filter(y), np.array(filtered), 1e-8)
    assert_close(model.smooth(y), smoothed, 1e-8)


def test_chunks_threads_and_disks_change_only_rounding(tmp_path, chunk_rows):
    y, z = slow_response(36_000, 2)
    z[5000:5300] = np.nan
    chunk_rows(10_000)
    with warnings_allowed(), h5py.File(tmp_path / "a.h5", "w") as file:
        whole = psidx.tune(y, z, threads=1)
        chunk_rows(1000)
        other = psidx.tune(file.create_dataset("y", data=y), file.create_dataset("z", data=z), threads=3)
    assert_close(decoded(other, y[:3000]), decoded(whole, y[:3000]), 1e-6)


def test_units_and_offsets_do_not_matter(slow):
    y, z, model = slow
    other = psidx.tune(1e-6 * y + 1, 1e3 * z - 7)
    assert_close((decoded(other, 1e-6 * y + 1) + 7) / 1e3, decoded(model, y), 1e-5)


@pytest.mark.slow
def test_a_messy_recording_with_inputs():
    true = psidx.StochasticModel.random(4, 6, 2, rng=5, nu=2)
    d = simulate(true, 12_000, 5000, 0, lambda n, rng: rng.normal(size=(n, 2)))

    def messy(y, u):
        return np.c_[y[:, :2], np.zeros(len(y)), y[:, 2:], y[:, 0]], np.c_[np.ones(len(u)), u]

    y, u = messy(with_holes(d.y, 0.002, 0), d.u)
    z = np.c_[d.z[:, 0], np.full(len(y), 3.0), d.z[:, 1]]
    z[4000:5000], z[::50, 0] = np.nan, np.nan
    cuts = [150, 3000, 3004, 7000, 9000]
    with pytest.warns(psidx.PSIDWarning):
        model = psidx.tune(np.split(y, cuts), np.split(z, cuts), np.split(u, cuts), nonlinear=True)
    assert {s[:2] for s in model.report.set_aside} == {("y", 2), ("y", 7), ("u", 0), ("z", 1)}
    found = decoded(model, *messy(d.y_test, d.u_test))
    np.testing.assert_allclose(found[..., 1], 3)
    ours = [psidx.r2(d.z_test, estimate[:, ::2]).mean() for estimate in found]
    np.testing.assert_allclose(ours, scores(true, d.y_test, d.z_test, d.u_test), atol=0.01)


def test_chains_are_used_only_where_they_gain(data, bent):
    target = np.exp(data.z_test / data.z.std(0) / 1.5)
    linear = psidx.tune(data.y, np.exp(data.z / data.z.std(0) / 1.5), nonlinear=False)
    assert {"filter", "smooth"} <= set(bent.report.nonlinear) and not linear.report.nonlinear
    assert (scores(bent, data.y_test, target)[1:] > scores(linear, data.y_test, target)[1:] + 0.03).all()
    assert not psidx.tune(data.y, data.z, nonlinear=True).report.nonlinear


def test_it_streams_and_saves(data, bent, tmp_path):
    y = with_holes(data.y_test[:200], 0.02, 0)
    bent.save(tmp_path / "m")
    for model in (psidx.load(tmp_path / "m"), pickle.loads(pickle.dumps(bent))):
        np.testing.assert_array_equal(decoded(model, y), decoded(bent, y))
        np.testing.assert_array_equal(model.psid.smooth(y), bent.psid.smooth(y))
        assert repr(model) == repr(bent) and "held-out R2" in repr(model)
    stream = bent.online()
    first = stream.step(y[:100])
    second = pickle.loads(pickle.dumps(stream)).step(y[100:])
    assert_close(np.vstack([first.filtered, second.filtered]), bent.filter(y), 1e-9)
    assert_close(first.predicted, bent.predict(y)[1:101], 1e-9)


def test_names_and_dt_reach_both_models(data):
    y, z = pd.DataFrame(data.y, columns=list("abcdef")), pd.Series(data.z[:, 0], name="speed")
    model = psidx.tune(y, z, dt=0.02)
    for m in (model, model.psid, pickle.loads(pickle.dumps(model))):
        assert m.dt == 0.02 and m.smooth(y).name == "speed"


@pytest.mark.parametrize("samples", [12, 40, 99])
def test_too_little_data_gets_a_plain_fit_and_a_warning(data, samples):
    with pytest.warns(psidx.PSIDWarning) as said:
        model = psidx.tune(data.y[:samples], data.z[:samples])
    assert any("cannot be tuned" in str(w.message) for w in said)
    assert model.report.radius_A < 1 and not model.report.cv_r2


def test_refusals(data):
    with pytest.raises(ValueError, match="too few samples"):
        psidx.tune(data.y[:4, :2], data.z[:4])
    with pytest.raises(ValueError, match="z is missing"):
        psidx.tune(data.y, None)
    with pytest.raises(ValueError, match="dt is -1"):
        psidx.tune(data.y, data.z, dt=-1)
    with pytest.raises(ValueError, match="transpose"):
        psidx.tune(data.y.T, data.y.T)


@pytest.mark.parametrize(
    ("name", "nonlinear", "least"),
    [
        ("monkey_flint", False, (0.578, 0.715)),
        ("monkey_flint", True, (0.77, 0.83)),
        ("rat_wmaze_gaps", True, (0.86, 0.94)),
        ("rat_wmaze_gaps", False, (0.46, 0.66)),
        ("glassfurnace", True, (0.72, 0.70)),
        ("ecog_gripforce", True, (-0.06, -0.06)),
    ],
)
@pytest.mark.slow
def test_real_recordings(name, nonlinear, least):
    with warnings_allowed():
        found = psidx.cross_validate(*recording(name), nonlinear=nonlinear, baseline=False).pooled_r2
    assert found["filter"].mean() >= least[0] and found["smooth"].mean() >= least[1]


def test_short_trials_give_no_weight_to_lags_that_they_lack():
    rng = np.random.default_rng(0)
    z = signal.lfilter([1], [1, -0.995], rng.normal(size=(29_000, 2)), axis=0)
    y = z @ rng.normal(size=(2, 6)) + 3 * rng.normal(size=(29_000, 6))
    model = psidx.tune(y[:25_000].reshape(-1, 25, 6), z[:25_000].reshape(-1, 25, 2))
    assert psidx.r2(z[25_000:], model.smooth(y[25_000:])).mean() > 0.9
