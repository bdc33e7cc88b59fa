"""Plants in a closed loop, and step tests."""

import numpy as np
import pytest
from scipy import signal

import psidx
from plants import OPEN_LOOP_INPUTS, closed_loop, frequency_error, open_loop, under_lqg
from support import fit_warning, recording, warnings_allowed


@pytest.mark.parametrize("delay", [0, 1, 3])
@pytest.mark.parametrize("factorization", ["cholesky", "qr"])
def test_the_pole_is_found_under_feedback(factorization, delay):
    y, u = closed_loop(20_000, np.random.default_rng(0), reference=0.7, delay=delay)
    model = fit_warning("closed loop", y, u=u, nx=1, factorization=factorization)
    assert model.forward.A.item() == pytest.approx(0.9, abs=0.03) and not model.forward.Dy.any()


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_an_unstable_plant_keeps_its_pole(focus):
    y, u = closed_loop(20_000, np.random.default_rng(0), gain=0.6, reference=1, delay=1, pole=1.2)
    model = fit_warning("closed loop", y, u=u, nx=1, focus=focus)
    assert model.to_scipy("y").A.item() == pytest.approx(1.2, abs=0.03)
    with pytest.raises(ValueError, match="ask `psid`"):
        fit_warning("closed loop", y, u=u, nx=1, stable=True).simulate(u)


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_a_loop_with_no_reference_decodes_but_says_nothing_of_the_plant(delay):
    y, u = closed_loop(5000, np.random.default_rng(0), reference=0, delay=delay)
    model = fit_warning("no outside excitation", y, y, u=u, nx=2)
    assert psidx.r2(y, model.filter(y, u=u)) > 0.99
    for call in (lambda: model.simulate(u), model.modes, model.to_scipy):
        with pytest.raises(ValueError, match="no outside excitation"):
            call()


def test_feedthrough_overrides_the_test():
    y, u = closed_loop(50_000, np.random.default_rng(0), reference=1, delay=1)
    model = fit_warning("closed loop", y + 0.5 * u, u=u, nx=1, feedthrough=True)
    assert model.forward.Dy.item() == pytest.approx(0.5, abs=0.02)
    y, u = open_loop("white", 1)
    assert not psidx.fit(y, u=u, nx=4, feedthrough=False).forward.Dy.any()


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("holes", [0, 0.02])
def test_random_plants_under_lqg_control(delay, holes):
    errors = []
    for seed in range(3):
        true, y, z, u = under_lqg(seed, 60_000, delay)
        y[np.random.default_rng(0).random(y.shape) < holes] = np.nan
        with warnings_allowed():
            model = psidx.fit(y[:50_000], z[:50_000], 4, u=u[:50_000])
        errors.append(frequency_error(model.forward, true))
        y, z, u = y[50_000:], z[50_000:], u[50_000:]
        for name in ("filter", "smooth"):
            found, best = (psidx.r2(z, getattr(m, name)(y, u=u)).mean() for m in (model, true))
            assert found > best - 0.01
    assert np.median(errors) < 0.15  # z may barely show a state, which is then found poorly


@pytest.mark.parametrize(("before", "time_constant"), [(30, 60), (10, 120)])
@pytest.mark.parametrize("with_z", [False, True])
def test_a_step_test_gives_the_gain_and_the_level(before, time_constant, with_z):
    rng, u, pole = np.random.default_rng(1), np.repeat([0.0, 50], [before, 500]), np.exp(-1 / time_constant)
    response = signal.lfilter([0, 0.6 * (1 - pole)], [1, -pole], u)
    y, z = (20 + response + 0.1 * rng.normal(size=len(u)) for _ in "yz")
    with warnings_allowed():
        model = psidx.fit(y, z if with_z else None, 1, u=u)
    for outputs in "yz"[: 1 + with_z]:
        low, high = (model.simulate(np.full(3000, level), outputs=outputs)[-1] for level in (0.0, 50.0))
        assert (high - low) / 50 == pytest.approx(0.6, rel=0.05) and high == pytest.approx(50, abs=0.5)


def test_a_furnace_simulates_at_any_order():
    u, y = recording("glassfurnace")
    with warnings_allowed():
        assert min(psidx.r2(y, psidx.fit(y, u=u, nx=nx).simulate(u)).mean() for nx in range(4, 31, 2)) > 0.5


def test_select_finds_a_dead_time():
    rng = np.random.default_rng(3)
    u = rng.choice([-1.0, 1], 300).repeat(15)
    y = signal.lfilter([0] * 7 + [0.2], [1, -0.9], u) + 0.05 * rng.normal(size=len(u))
    with warnings_allowed():
        assert psidx.r2(y, psidx.select(y, u=u).model.simulate(u)) > 0.98


def test_one_loop_among_many_channels_is_found():
    rng = np.random.default_rng(0)
    y, u = closed_loop(20_000, rng, reference=0.5, delay=1)
    wide = np.c_[1e6 * y, rng.normal(size=(len(y), 40))]
    inputs = np.c_[u, rng.normal(size=len(u))]
    fit_warning("closed loop", wide, u=inputs, nx=2, standardize=True)


@pytest.mark.parametrize("kind", OPEN_LOOP_INPUTS)
def test_an_open_loop_raises_no_alarm(kind):
    for seed in range(12):
        y, u = open_loop(kind, seed)
        with warnings_allowed():
            report = psidx.fit(y, u=u, nx=2, horizon=(5, 10)[seed % 3 > 0]).report
        assert not any("closed loop" in warning for warning in report.warnings), seed


@pytest.mark.parametrize("seed", range(4))
def test_an_integrator_is_simulated_without_a_false_drift(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=5000)
    y = signal.lfilter([0, 0.1], [1, -1], u) + 0.1 * rng.normal(size=5000)
    with warnings_allowed():
        simulated = psidx.fit(y, u=u, nx=1).simulate(u).ravel()
    assert np.std(simulated - y) < 0.15 * np.std(y)
