"""Smoothed states and error bars: exact against one dense joint Gaussian, and calibrated on fits."""

import numpy as np
import pytest
from scipy import linalg, signal, stats

import psidx
from support import DECODERS, SAVED, assert_rounding_apart, recording, warnings_allowed, with_holes

N = 14
KINDS = ("predict", "filter", "smooth")
NINETY = stats.norm.ppf(0.95)


class Dense:
    """One trial of a true model, in which x and y are their means plus linear maps of white shocks."""

    def __init__(self, nu, estimated_start=False, gaps=True):
        true = self.true = psidx.StochasticModel.random(3, 4, 2, rng=5, nu=nu)
        rng = np.random.default_rng(0)
        self.u = rng.normal(size=(N, nu)) if nu else None
        u = np.zeros((N, 0)) if self.u is None else self.u
        root = linalg.cholesky(np.block([[true.Q, true.S], [true.S.T, true.R]]), lower=True)
        shocks = np.eye(3 + 7 * N)
        x, mean, xs, ys = linalg.cholesky(true.Sx, lower=True) @ shocks[:3], np.zeros(3), [], []
        for k in range(N):
            noises = root @ shocks[3 + 7 * k : 10 + 7 * k]
            xs.append((mean, x))
            ys.append((true.Cy @ mean + true.Dy @ u[k], true.Cy @ x + noises[3:]))
            mean, x = true.A @ mean + true.B @ u[k], true.A @ x + noises[:3]
        self.x_mean, self.X = map(np.array, zip(*xs, strict=True))
        self.y_mean, self.Y = map(np.array, zip(*ys, strict=True))
        self.seen = rng.random((N, 4)) > 0.25
        self.seen[[0, 6, 7, 8]] = [[True, False, True, True], *[[False] * 4] * 3]
        self.seen |= not gaps
        self.y = self.measured(rng.normal(size=len(shocks)))
        names = ("A", "Cy", "Cz", "Q", "R", "S", "B", "Dy", "Dz")
        start = true.Sx - true.P if estimated_start else None
        self.model = psidx.Model.from_parameters(**{name: getattr(true, name) for name in names}, P0=start)

    def measured(self, shocks):
        return np.where(self.seen, self.y_mean + self.Y @ shocks, np.nan)

    def conditional(self, k, rows):
        """The mean and covariance of x[k], given what was seen of y's first rows."""
        seen = self.seen & (np.arange(N) < rows)[:, None]
        weights = self.X[k] @ np.linalg.pinv(self.Y[seen])
        error = self.X[k] - weights @ self.Y[seen]
        return self.x_mean[k] + weights @ (self.y - self.y_mean)[seen], error @ error.T

    def error_covariances(self, decode, truth):
        """Of any linear decoder, from its response to each shock."""
        trials = [self.measured(shock) for shock in [np.zeros(self.Y.shape[2]), *np.eye(self.Y.shape[2])]]
        at_rest, *responses = decode(trials, u=None if self.u is None else [self.u] * len(trials))
        errors = truth - np.moveaxis(responses - at_rest, 0, -1)
        return errors @ errors.swapaxes(1, 2)


@pytest.mark.parametrize("rows", [0, 4])
@pytest.mark.parametrize(("nu", "gaps"), [(0, True), (2, True), (0, False)])
@pytest.mark.parametrize(("kind", "steps"), [("predict", 1), ("predict", 3), ("filter", 1), ("smooth", 1)])
def test_states_are_the_conditional_means_and_covariances(kind, steps, nu, gaps, rows, chunk_rows):
    chunk_rows(rows)
    dense = Dense(nu, kind != "smooth", gaps)
    x, P = dense.model.states(dense.y, steps, kind=kind, u=dense.u, return_cov=True)
    for k in range(N):
        mean, covariance = dense.conditional(
            k, {"predict": k + 1 - steps, "filter": k + 1, "smooth": N}[kind]
        )
        np.testing.assert_allclose(x[k], mean, atol=1e-9)
        np.testing.assert_allclose(P[k], covariance, atol=1e-9)


@pytest.mark.parametrize("rows", [0, 4])
@pytest.mark.parametrize(("nu", "gaps"), [(0, True), (2, True), (0, False)])
@pytest.mark.parametrize("estimated_start", [False, True])
@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        *((name, {}) for name in (*DECODERS, "predict_y", "smooth_y")),
        *(("states", {"kind": kind}) for kind in KINDS),
        *((name, {"steps": 4}) for name in ("predict", "predict_y", "states")),
    ],
)
def test_std_is_that_of_the_decoders_actual_error(
    name, keywords, estimated_start, nu, gaps, rows, chunk_rows
):
    dense = Dense(nu, estimated_start, gaps)
    truths = {"states": dense.X, "predict_y": dense.Y, "smooth_y": dense.true.Cy @ dense.X}
    method = getattr(dense.model, name)
    expected = dense.error_covariances(
        lambda y, u: np.array(method(y, u=u, **keywords)), truths.get(name, dense.true.Cz @ dense.X)
    )
    chunk_rows(rows)
    estimate, std = method(dense.y, u=dense.u, return_std=True, **keywords)
    np.testing.assert_array_equal(estimate, method(dense.y, u=dense.u, **keywords))
    np.testing.assert_allclose(std**2, np.diagonal(expected, axis1=1, axis2=2), atol=1e-9)


@pytest.mark.parametrize("nu", [0, 2])
def test_smooth_y_is_the_smoothed_states_read_out(nu):
    dense = Dense(nu)
    expected = np.array([dense.true.Cy @ dense.conditional(k, N)[0] for k in range(N)])
    expected += dense.u @ dense.true.Dy.T if nu else 0
    np.testing.assert_allclose(dense.model.smooth_y(dense.y, u=dense.u), expected, atol=1e-9)


@pytest.fixture(scope="module")
def places(data):
    """Trials with a gap, and later a stretch without half of the channels."""
    y, z = (part.reshape(1500, 40, -1) for part in data.true.simulate(60_000, rng=7))
    y[:, 10:15] = y[:, 24:30, :3] = np.nan
    return y, z


@pytest.mark.parametrize("how", ["plain", "stable", "ridge", "tuned"])
def test_intervals_cover_at_the_ends_in_gaps_and_ahead(how, data, places):
    y, z = data.true.simulate(30_000, rng=8)
    options = {"plain": {}, "stable": {"stable": True}, "ridge": {"ridge": 0.01}}
    model = psidx.tune(y, z) if how == "tuned" else psidx.fit(y, z, nx=4, **options[how])
    y, z = places
    found = [getattr(model, name)(y, return_std=True) for name in DECODERS]
    for estimate, std in [*found, model.predict(y, 5, return_std=True)]:
        inside = abs(z - estimate) < NINETY * std
        for rows in (slice(0, 1), slice(12, 15), slice(20, 23), slice(26, 30), slice(39, 40)):
            assert 0.87 < inside[:, rows].mean() < 0.93
        assert (std[0, 14] > std[0, 9]).all() or (std[0, 18] > std[0, 9]).all()


@pytest.mark.parametrize("name", ["monkey_flint", "rat_wmaze_gaps"])
def test_intervals_cover_held_out_recordings(name):
    y, z = recording(name)
    cut = len(y) * 4 // 5
    with warnings_allowed():
        model = psidx.fit(y[:cut], z[:cut], nx=16, horizon=5, ridge=0.1)
    known = np.isfinite(z[cut:])
    for decoder in DECODERS:
        estimate, std = getattr(model, decoder)(y[cut:], return_std=True)
        assert 0.82 < (abs(z[cut:] - estimate) < NINETY * std)[known].mean() < 0.96


@pytest.mark.parametrize("rows", [0, 7, 150])
@pytest.mark.parametrize("start", ["zero", "estimated"])
def test_long_complete_trials_have_the_errors_of_the_general_recursion(start, rows, data, chunk_rows):
    model, y = psidx.fit(data.y, data.z, nx=4, initial_state=start), data.y_test[:800]
    holed = y.copy()
    holed[400, 0] = np.nan  # too far from the ends to matter there
    ends = np.r_[:100, 700:800]
    expected = [getattr(model, name)(holed, return_std=True)[1] for name in (*DECODERS, "smooth_y")]
    chunk_rows(rows)
    for name, std in zip((*DECODERS, "smooth_y"), expected, strict=True):
        np.testing.assert_allclose(getattr(model, name)(y, return_std=True)[1][ends], std[ends], rtol=1e-9)


@pytest.mark.parametrize("name", [*DECODERS, "predict_y", "smooth_y"])
def test_chunks_trials_and_dask_change_nothing(name, data, fitted, chunk_rows):
    dask = pytest.importorskip("dask.array")
    method, y = getattr(fitted, name), data.y_test[:900].copy()
    y[300:420] = with_holes(y[300:420], 0.3, seed=1)
    trials = [y[:200], y[:120], y, y[500:700]]
    expected = [method(trial, return_std=True) for trial in trials]
    chunk_rows(250)
    for given in (trials, [dask.from_array(trial, chunks=(130, -1)) for trial in trials]):
        for k, pair in enumerate(zip(*method(given, return_std=True), strict=True)):
            assert_rounding_apart(np.array(pair), np.array(expected[k]))


def test_errors_come_in_the_estimates_container(data, fitted):
    pandas, dask = pytest.importorskip("pandas"), pytest.importorskip("dask.array")
    y = data.y_test[:60]
    estimate, std = fitted.smooth(pandas.DataFrame(y, index=np.arange(60) + 5), return_std=True)
    assert std.index.equals(estimate.index) and std.columns.equals(estimate.columns)
    _, P = fitted.states(y, kind="smooth", return_cov=True)
    _, std = fitted.states(y, kind="smooth", return_std=True)
    assert_rounding_apart(std**2, np.diagonal(P, axis1=1, axis2=2))
    for given in (pandas.DataFrame(y), dask.from_array(y, chunks=25)):
        assert_rounding_apart(np.asarray(fitted.states(given, kind="smooth", return_cov=True)[1]), P)
    for given in ([y, y], np.array([y, y])):
        assert_rounding_apart(np.array(fitted.states(given, kind="smooth", return_cov=True)[1]), [P, P])


def test_out_takes_the_estimates_or_both(data, fitted):
    y, first, second = data.y_test[:50], np.zeros((50, 2)), np.zeros((50, 2))
    expected = fitted.filter(y, return_std=True)
    assert fitted.filter(y, return_std=True, out=first)[0] is first
    assert fitted.filter(y, return_std=True, out=(first, second))[1] is second
    np.testing.assert_array_equal([first, second], expected)
    with pytest.raises(ValueError, match="share memory"):
        fitted.filter(y, return_std=True, out=(first, first))
    first[:] = 0
    with pytest.raises(ValueError, match="has shape"):
        fitted.filter(y, return_std=True, out=(first, second[1:]))
    assert not first.any()


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"kind": "rts"}, ValueError, "kind is 'rts'"),
        ({"kind": "filter", "steps": 2}, ValueError, "predictions only"),
        ({"kind": "smooth", "x0": np.zeros(4)}, ValueError, "x0 does not apply"),
        ({"return_std": True, "return_cov": True}, ValueError, "one of them"),
        ({"return_cov": "yes"}, TypeError, "return_cov must be True or False"),
    ],
)
def test_refusals(keywords, error, words, data, fitted):
    with pytest.raises(error, match=words):
        fitted.states(data.y_test, **keywords)


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_of_an_earlier_release_asks_for_a_refit(version):
    model = psidx.load(SAVED / f"model-v{version}.psidx")
    y, u = np.ones((30, model.ny)), np.ones((30, model.nu)) if model.nu else None
    step = model.online().step(y, u)
    np.testing.assert_allclose(step.filtered, model.filter(y, u=u), atol=1e-9)
    for call in (
        model.noise,
        model.to_stochastic,
        lambda: model.filter(y, u=u, return_std=True),
        lambda: model.states(y, u=u, kind="smooth"),
        lambda: model.smooth_y(y, u=u),
        lambda: model.check(y, u=u),
        lambda: model.recalibrate(y),
        lambda: step.nis,
    ):
        with pytest.raises(ValueError, match="refit the model"):
            call()


def test_a_start_far_from_the_mean_does_not_widen_the_bars_of_y():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([0.0, 1], 20), 200)
    clean = signal.lfilter([0, 0.1], [1, -0.9], u)
    model = psidx.fit(clean + 0.01 * rng.normal(size=4000), u=u, nx=1)
    assert model.predict_y(clean, u=u, return_std=True)[1][-1] == pytest.approx(0.01, rel=0.1)
    assert model.check(clean + 0.03 * rng.normal(size=4000), u=u).stale
