"""Frequencies, time constants and their intervals, against those of the generating model."""

import numpy as np
import pytest
from scipy import linalg, signal

import psidx

DT = 0.01


def oscillator(hertz, seconds):
    angle = 2 * np.pi * hertz * DT
    return np.exp(-DT / seconds) * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.fixture(scope="module")
def true():
    """z shows the mode at 8 Hz, and not the slower one at 3 Hz."""
    A, Cy = (
        linalg.block_diag(oscillator(8, 0.1), oscillator(3, 0.2)),
        np.random.default_rng(0).normal(size=(5, 4)),
    )
    return psidx.StochasticModel(A, Cy, np.eye(2, 4), np.eye(4), np.eye(5), Rz=np.eye(2))


@pytest.mark.parametrize("stable", [False, True])
def test_the_table_has_each_mode_and_says_which_are_zs(stable, true):
    y, z = true.simulate(100_000, rng=0)
    modes = psidx.fit(y, z, nx=4, n1=2, dt=DT, stable=stable).modes()
    np.testing.assert_allclose(modes.frequency, [8, 8, 3, 3], rtol=0.02)
    np.testing.assert_allclose(modes.time_constant, [0.1, 0.1, 0.2, 0.2], rtol=0.08)
    assert modes.of_z.tolist() == [True, True, False, False] and modes.frequency_interval is None
    heading, first, second = repr(modes).splitlines()
    assert "(Hz)" in heading and first.endswith("yes") and second.endswith("no")


def test_without_dt_the_unit_is_a_sample():
    A = np.diag([0.0, -0.5, 1.0, 1.25])
    modes = psidx.Model.from_parameters(A=A, Cy=np.eye(4), Q=np.eye(4), R=np.eye(4)).modes()
    np.testing.assert_allclose(modes.eigenvalue, [1.25, 1, -0.5, 0])
    np.testing.assert_allclose(modes.frequency, [0, 0, 0.5, 0])
    np.testing.assert_allclose(modes.time_constant, [-1 / np.log(1.25), np.inf, 1 / np.log(2), 0])
    assert len(modes) == 4 and "(samples)" in repr(modes)


def test_a_tuned_model_gives_the_modes_of_its_psid_model(true):
    y, z = true.simulate(5000, rng=0)
    model = psidx.tune(y, z, dt=DT)
    expected = np.linalg.eigvals(model.psid.forward.A)
    np.testing.assert_allclose(np.sort_complex(model.modes().eigenvalue), np.sort_complex(expected))
    assert model.modes().dt == DT and np.isfinite(model.modes(y, z).frequency_interval).all()


def test_the_intervals_cover(true):
    inside = []
    for seed in range(40):
        y, z = true.simulate(4000, rng=seed)
        modes = psidx.fit(y, z, nx=4, n1=2, horizon=5, dt=DT).modes(y, z)
        intervals = np.vstack([modes.frequency_interval[::2], modes.time_constant_interval[::2]])
        inside.append((intervals[:, 0] < [8, 3, 0.1, 0.2]) & (intervals[:, 1] > [8, 3, 0.1, 0.2]))
        assert (np.diff(intervals)[:2] < 1.5).all()
    assert 0.87 < np.mean(inside) < 0.995
    assert " to " in repr(modes)


def test_the_intervals_need_the_training_data(data, fitted):
    with pytest.raises(ValueError, match="need the training data"):
        fitted.modes(data.y_test, data.z_test)
    with pytest.raises(ValueError, match="need the training data"):
        fitted.modes(data.y)
    with pytest.raises(ValueError, match="need the training data"):
        fitted.modes(*data.true.simulate(len(data.y), rng=9))
    with pytest.raises(TypeError, match="y is None"):
        fitted.modes(z=data.z)


@pytest.mark.parametrize("seed", range(6))
def test_a_plant_without_z_has_intervals_from_its_training_data(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([0.0, 1], 40), 50)
    y = signal.lfilter([0, 1], [1, -0.95], u + 0.2 * rng.normal(size=2000)) + rng.normal(size=2000)
    model = psidx.fit(y, u=u, nx=1)
    assert model.modes(y, u=u).eigenvalue == pytest.approx(0.95, abs=0.01)
