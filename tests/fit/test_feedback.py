"""The warning of a closed loop."""

import numpy as np
import pytest

import psidx
from plants import OPEN_LOOP_INPUTS, closed_loop, open_loop
from support import fit_warning, warnings_allowed


@pytest.mark.parametrize("delay", [0, 1, 3])
@pytest.mark.parametrize("reference", [0, 0.1, 1])
def test_a_loop_that_biases_the_pole_is_found(reference, delay):
    y, u = closed_loop(5000, np.random.default_rng(0), reference=reference, delay=delay)
    model = fit_warning("closed loop", y, u=u, nx=1)
    assert abs(model.forward.A[0, 0] - 0.9) > 0.05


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
