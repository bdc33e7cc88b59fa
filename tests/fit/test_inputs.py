"""Known inputs."""

import numpy as np
import pytest
from scipy import signal

import psidx
from support import assert_close, estimates, fit_warning, scores, simulate, warnings_allowed, with_holes


def white(n, rng):
    return rng.normal(size=(n, 2))


def autocorrelated(n, rng):
    return signal.lfilter([0.3], [1, -0.95], white(n, rng), axis=0)


def steps(n, rng):
    return np.repeat(rng.choice([-1.0, 0, 1], (n // 100, 2)), 100, axis=0)


def pulses(n, rng):
    return 5.0 * (rng.random((n, 2)) < 0.01)


def driven(seed, train, inputs, test=5000):
    return simulate(
        psidx.StochasticModel.random(3 + seed % 3, 5, 2, rng=seed, nu=2), train, test, seed, inputs
    )


def shortfall(model, d):
    return scores(d.true, d.y_test, d.z_test, d.u_test) - scores(model, d.y_test, d.z_test, d.u_test)


@pytest.mark.parametrize("inputs", [white, autocorrelated, steps, pulses])
def test_decoders_are_as_good_as_the_true_model(inputs):
    for seed in range(3):
        d = driven(seed, 200_000, inputs, 20_000)
        assert np.abs(shortfall(psidx.fit(d.y, d.z, nx=d.true.nx, u=d.u), d)).max() < 0.002


@pytest.mark.parametrize("inputs", [white, autocorrelated])
@pytest.mark.slow
def test_prediction_is_level_with_pypsid(inputs):
    peer = pytest.importorskip("PSID")
    d = driven(1, 10_000, inputs)
    theirs = peer.IPSID(d.y.copy(), d.z.copy(), d.u.copy(), 4, 4, 5).predict(d.y_test, d.u_test)[0]
    ours = psidx.fit(d.y, d.z, nx=4, horizon=5, u=d.u).predict(d.y_test, u=d.u_test)
    assert psidx.r2(d.z_test, ours).mean() > psidx.r2(d.z_test, theirs).mean() - 0.002


def test_dynamics_and_impulse_responses_are_recovered():
    d = driven(1, 1_000_000, autocorrelated)
    true, model = d.true, psidx.fit(d.y, d.z, nx=4, u=d.u)

    def eigenvalue_error(m):
        found, expected = (np.sort_complex(np.linalg.eigvals(A)) for A in (m.forward.A, true.A))
        return np.linalg.norm(found - expected) / np.linalg.norm(expected)

    assert eigenvalue_error(model) < 0.02
    assert eigenvalue_error(psidx.fit(d.y, d.z, nx=4)) > 0.1
    for outputs, C, D in [("y", true.Cy, true.Dy), ("z", true.Cz, true.Dz)]:
        expected = np.array([D] + [C @ np.linalg.matrix_power(true.A, k) @ true.B for k in range(9)])
        found = np.stack(signal.dimpulse(model.to_scipy(outputs), n=10)[1], axis=-1)
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def test_without_inputs_the_scipy_system_is_driven_by_innovations(data, fitted):
    y = data.y_test[:200]
    outputs = signal.dlsim(fitted.to_scipy(dt=0.01), y - fitted.predict_y(y))[1]
    assert_close(outputs, np.hstack([y - fitted.y_mean, fitted.filter(y) - fitted.z_mean]), 1e-10)


@pytest.mark.parametrize("shape", ["step", "pulse"])
def test_a_single_step_or_pulse(shape):
    time = np.arange(6000)
    u = 5.0 * (time >= 3000) if shape == "step" else 300.0 * (time == 3000)
    true = psidx.StochasticModel.random(3, 5, 2, rng=0, nu=1)
    d = simulate(true, 6000, 6000, 0, lambda n, rng: u)
    assert shortfall(psidx.fit(d.y, d.z, nx=3, u=u), d).max() < 0.02


@pytest.mark.parametrize("z_horizon", [None, 3, 8])
@pytest.mark.parametrize("holes", [0, 0.002, 0.05])
def test_routes_chunks_trials_and_gaps(chunk_rows, holes, z_horizon):
    d = driven(1, 8000, autocorrelated)
    y, z, u = (
        np.split(a, [3000, 3040]) for a in (with_holes(d.y, holes, 0), with_holes(d.z, holes, 1), d.u + 4)
    )
    options = {"nx": 4, "horizon": 5, "z_horizon": z_horizon, "u": u}
    d.y_test, d.u_test = with_holes(d.y_test, holes, 2), d.u_test + 4
    with warnings_allowed():
        model = psidx.fit(y, z, **options)
        expected = estimates(model, d.y_test, d.u_test)
        chunk_rows(130)
        assert_close(
            estimates(psidx.fit(y, z, factorization="qr", **options), d.y_test, d.u_test), expected, 1e-8
        )
    best = scores(d.true, d.y_test, d.z_test, d.u_test - 4)
    np.testing.assert_allclose(scores(model, d.y_test, d.z_test, d.u_test), best, atol=0.01)


@pytest.mark.parametrize(
    ("extra", "reason"), [(lambda u: 0 * u[:, 0] + 1, "constant"), (lambda u: u[:, 0], "a duplicate")]
)
def test_a_useless_input_is_set_aside(extra, reason):
    d = driven(0, 4000, white)
    u, u_test = (np.column_stack([a, extra(a)]) for a in (d.u, d.u_test))
    model = fit_warning(f"from u: channel 2 is {reason}", d.y, d.z, nx=3, u=u)
    assert_close(
        estimates(model, d.y_test, u_test),
        estimates(psidx.fit(d.y, d.z, nx=3, u=d.u), d.y_test, d.u_test),
        1e-9,
    )


def test_only_a_constant_input_equals_no_input(data, fitted):
    model = fit_warning(
        "from u: channel 0 is constant", data.y, data.z, nx=4, n1=2, horizon=6, u=np.ones(6000)
    )
    assert_close(estimates(model, data.y_test, np.ones(3000)), estimates(fitted, data.y_test), 1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_sinusoid_is_reported(dtype):
    true = psidx.StochasticModel.random(3, 5, 2, rng=0, nu=1)
    d = simulate(true, 20_000, 5000, 0, lambda n, rng: np.sin(0.3 * np.arange(n)).astype(dtype))
    model = fit_warning("u is too poor to identify the system", d.y, d.z, nx=3, u=d.u)
    assert shortfall(model, d).max() < 0.01


def test_a_few_short_trials_fit_or_say_what_is_needed():
    d = driven(0, 150, white)
    y, z, u = (a.reshape(5, 30, -1) for a in (d.y, d.z, d.u))
    with pytest.raises(
        ValueError, match=r"2 inputs needs at least 45 of them \(64 samples in one trial\).* give 33"
    ):
        psidx.fit(y[:3], z[:3], nx=3, u=u[:3])
    model = fit_warning("windows for 140 regressors", y, z, nx=3, u=u)
    assert np.isfinite(estimates(model, d.y_test, d.u_test)).all()
    with warnings_allowed():
        assert shortfall(psidx.fit(y, z, nx=3, u=u, horizon=3), d).max() < 0.2


def test_inputs_must_be_given_whole():
    d = driven(0, 2000, white)
    model = psidx.fit(d.y, d.z, nx=3, u=d.u)
    for decoder in (
        model.predict,
        model.filter,
        model.smooth,
        model.states,
        model.predict_y,
        model.online().step,
    ):
        with pytest.raises(ValueError, match="fitted with 2 inputs, so u is needed"):
            decoder(d.y)
        with pytest.raises(ValueError, match="u has 1 channel"):
            decoder(d.y, u=d.u[:, :1])
    with pytest.raises(ValueError, match="y has 2000 samples but u has 1999"):
        psidx.fit(d.y, d.z, nx=3, u=d.u[1:])
    d.u[77, 1] = np.nan
    for call in (lambda: psidx.fit(d.y, d.z, nx=3, u=d.u), lambda: model.smooth(d.y, u=d.u)):
        with pytest.raises(ValueError, match="u is missing at row 77, channel 1"):
            call()
