"""The fit against explicit Hankel matrices, PyPSID and the generating model."""

import os
import subprocess
import sys

import numpy as np
import pytest

import oracle
import psidx
from support import assert_close, estimates, scores, simulate, warnings_allowed, with_holes


def as_trials(values, trials):
    return np.split(values, [700, 740, 1900]) if trials else [values]


@pytest.mark.parametrize("trials", [False, True])
@pytest.mark.parametrize(("n1", "z_horizon"), [(0, None), (2, None), (4, None), (2, 3), (3, 9)])
def test_every_decoder_equals_the_explicit_method(data, chunk_rows, n1, z_horizon, trials):
    ys, zs = as_trials(data.y[:2500] + 5, trials), as_trials(data.z[:2500] - 2, trials)
    expected = oracle.decoder(ys, zs, 4, n1, 5, z_horizon)(data.y_test[:400] + 5)
    for factorization, rows in [("cholesky", 0), ("cholesky", 90), ("qr", 0), ("qr", 90)]:
        chunk_rows(rows)
        model = psidx.fit(ys, zs, nx=4, n1=n1, horizon=5, z_horizon=z_horizon, factorization=factorization)
        assert model.report.factorization == factorization
        assert_close(estimates(model, data.y_test[:400] + 5), expected, 1e-9)


@pytest.mark.parametrize(
    ("ny", "nz", "nx", "horizon", "lengths"),
    [
        (1, 1, 2, 4, [900]),
        (3, 5, 2, 4, [900]),  # more channels of z than states, so the rank of CzKf is cut
        (21, 2, 5, 8, [6000]),  # summed by cross-spectra
        (2, 1, 3, 40, [5000]),
        (5, 2, 3, 5, [30] * 400),  # so many ends that they are folded
        (12, 2, 3, 10, [70, 45, 200, 21] * 20),
    ],
)
@pytest.mark.slow
def test_other_shapes_equal_the_explicit_method(ny, nz, nx, horizon, lengths):
    d = simulate(psidx.StochasticModel.random(nx, ny, nz, rng=ny), sum(lengths), 200, seed=2)
    ys, zs = (np.split(a, np.cumsum(lengths)[:-1]) for a in (d.y, d.z))
    with warnings_allowed():
        model = psidx.fit(ys, zs, nx=nx, n1=1, horizon=horizon)
    assert_close(estimates(model, d.y_test), oracle.decoder(ys, zs, nx, 1, horizon)(d.y_test), 1e-8)


@pytest.mark.parametrize("trials", [False, True])
@pytest.mark.parametrize("n1", [0, 2, 4])
@pytest.mark.slow
def test_predictions_equal_pypsid(data, n1, trials):
    peer = pytest.importorskip("PSID")
    ys, zs = as_trials(data.y + 3, trials), as_trials(data.z + 1, trials)
    theirs = peer.PSID([y.copy() for y in ys], [z.copy() for z in zs], 4, n1, 6).predict(data.y_test + 3)
    model = psidx.fit(ys, zs, nx=4, n1=n1, horizon=6)
    assert_close(model.predict(data.y_test + 3), theirs[0], 1e-9)
    assert_close(model.predict_y(data.y_test + 3), theirs[1], 1e-9)


@pytest.mark.parametrize("factorization", ["cholesky", "qr"])
@pytest.mark.parametrize(
    ("nu", "n1", "ridge"), [(0, 0, 0), (0, 2, 0.3), (0, 4, 0), (2, 0, 0), (2, 2, 0.3), (2, 4, 0)]
)
def test_inputs_and_a_ridge_equal_the_explicit_method(nu, n1, ridge, factorization):
    true = psidx.StochasticModel.random(4, 6, 2, rng=5, nu=nu)
    d = simulate(true, 2500, 300, 1, (lambda n, rng: rng.normal(size=(n, nu))) if nu else None)
    ys, zs, us = (None if a is None else as_trials(a, True) for a in (d.y, d.z, d.u))
    expected = oracle.decoder(ys, zs, 4, n1, 5, us=us, ridge=ridge)(d.y_test, d.u_test)
    model = psidx.fit(
        ys, zs, nx=4, n1=n1, horizon=5, ridge=ridge, u=us, factorization=factorization, remove_mean=not nu
    )
    assert_close(estimates(model, d.y_test, d.u_test), expected, 1e-9)


def slow_and_noisy(seed):
    rng = np.random.default_rng(seed)
    turn = rng.uniform(0.01, 0.05)
    A = 0.99 * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    root = rng.normal(size=(5, 7)) * np.array([1, 1, 3, 3, 3])[:, None]
    noise = root @ root.T
    return psidx.StochasticModel(
        A,
        rng.normal(size=(3, 2)),
        rng.normal(size=(2, 2)),
        noise[:2, :2],
        noise[2:, 2:],
        noise[:2, 2:],
        20 * np.eye(2),
    )


def test_decoders_are_as_good_as_the_true_model():
    models = [psidx.StochasticModel.random(2 + k, 3 + k, 1 + k % 3, rng=k) for k in range(6)]
    models += [slow_and_noisy(0), slow_and_noisy(1), psidx.StochasticModel(0.99, 1, 1, 1, 25)]
    shortfalls = []
    for true in models:
        d = simulate(true, 200_000, 50_000, seed=7)
        model = psidx.fit(d.y, d.z, nx=true.nx)
        shortfalls.append(scores(true, d.y_test, d.z_test) - scores(model, d.y_test, d.z_test))
    assert np.abs(shortfalls).mean(0).max() < 0.001
    assert np.abs(shortfalls).max() < 0.003


def test_every_instruction_set_gives_the_same_estimates(data, tmp_path):
    y = np.hstack([data.y, np.random.default_rng(0).normal(size=(len(data.y), 13))])
    np.savez(tmp_path / "in.npz", y=y, z=data.z, holed=with_holes(y[:500], 0.02, 0))
    script = """
import sys, numpy as np, psidx
assert psidx.instruction_set() == sys.argv[1]
d = np.load("in.npz")
models = [psidx.fit(d["y"], d["z"], nx=4, n1=2, factorization=f) for f in ("cholesky", "qr")]
np.save(sys.argv[1], [m.smooth(np.vstack([d["y"], d["holed"]])) for m in models])
"""
    expected = psidx.fit(y, data.z, nx=4, n1=2).smooth(np.vstack([y, with_holes(y[:500], 0.02, 0)]))
    for name in psidx.instruction_sets():
        subprocess.run(
            [sys.executable, "-c", script, name],
            cwd=tmp_path,
            env=os.environ | {"PSIDX_ISA": name},
            check=True,
        )
        for found in np.load(tmp_path / f"{name}.npy"):
            assert_close(found, expected, 1e-10)


def test_an_unknown_instruction_set_is_refused():
    command = [sys.executable, "-c", "import psidx; psidx.instruction_set()"]
    result = subprocess.run(command, env=os.environ | {"PSIDX_ISA": "v9"}, capture_output=True, text=True)
    assert "ValueError: PSIDX_ISA is 'v9'" in result.stderr


def test_standardize_equals_fitting_standardized_data(data):
    y, z = data.y * np.arange(1, 7), data.z * [5, 0.2]
    model = psidx.fit(y, z, nx=3, n1=1, standardize=True)
    scaled = psidx.fit(y / y.std(0), z / z.std(0), nx=3, n1=1)
    assert_close(estimates(model, y), estimates(scaled, y / y.std(0)) * z.std(0), 1e-9)


def test_without_z_it_is_subspace_identification(data):
    model = psidx.fit(data.y, None, nx=4)
    assert_close(
        model.predict_y(data.y_test), psidx.fit(data.y, data.z, nx=4, n1=0).predict_y(data.y_test), 1e-10
    )
    assert model.backward is None
    for decoder in (model.predict, model.filter, model.smooth):
        with pytest.raises(ValueError, match="fitted without z"):
            decoder(data.y_test)


def test_matrices_describe_the_data_and_the_decoders(data, fitted):
    m, y = fitted.forward, data.y - fitted.y_mean
    x, e, _ = oracle.run(m, y)
    assert_close(fitted.states(data.y), x, 1e-11)
    assert_close(fitted.filter(data.y), x @ m.Cz.T + e @ m.CzKf.T + fitted.z_mean, 1e-11)
    # A few times the sampling error of the largest entry, at 6,000 samples.
    assert_close(m.Se, np.cov(e.T), 0.1)
    assert_close(m.Sy, np.cov(y.T), 0.1)
    assert_close(m.Gy, x[1:].T @ y[:-1] / len(y), 0.1)


def test_report_holds_what_was_run(data, fitted):
    report = fitted.report
    assert (report.windows_used, report.windows_skipped, report.factorization) == (6000 - 11, 0, "cholesky")
    for name, expected in zip(report.r2, estimates(fitted, data.y), strict=True):
        np.testing.assert_allclose(
            report.r2[name], psidx.r2(data.z, expected), atol=1e-5 if name == "smooth" else 1e-10
        )
    m = fitted.forward
    assert report.radius_A == pytest.approx(np.abs(np.linalg.eigvals(m.A)).max())
    assert report.radius_F == pytest.approx(np.abs(np.linalg.eigvals(m.A - m.K @ m.Cy)).max())
    y, z = [data.y - data.y.mean(0)], [data.z - data.z.mean(0)]
    past, future = oracle.windows(y, 0, 6, 12), oracle.windows(z, 6, 6, 12)
    values = np.linalg.svd(past @ oracle.coefficients(past, future) / len(past) ** 0.5, compute_uv=False)
    np.testing.assert_allclose(report.singular_values_z, values[:6], rtol=1e-4)
    assert 0.2 < report.condition / np.linalg.cond(np.corrcoef(oracle.windows(y, 0, 7, 12).T)) <= 1.01
    assert "training R2" in str(report)


def test_r2_has_its_closed_form():
    z = np.array([[1, 5, 2], [2, 5, np.nan], [3, 5, 4], [6, 5, 0]])
    found = psidx.r2(z, np.array([[1, 5, 2], [2, 5, 9], [3, 5, 2], [4, 5, 2]]))
    np.testing.assert_allclose(found, [1 - 4 / 14, np.nan, 0])
    assert psidx.r2([z[:1, 0], z[1:, 0]], [z[:1, :1] + 1, z[1:, :1]]) == pytest.approx(1 - 1 / 14)
