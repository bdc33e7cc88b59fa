"""Low-pass filtered y is factored from prewhitened sums, which must give what Householder QR does."""

import dask.array as da
import numpy as np
import pytest
from scipy import signal

import psidx
from support import assert_close, estimates, warnings_allowed


def filtered(order, cut, samples=8000):
    y, z = psidx.StochasticModel.random(4, 5, 2, rng=1).simulate(samples, rng=2)
    return signal.sosfiltfilt(signal.butter(order, cut, output="sos"), y, axis=0), z


@pytest.mark.parametrize("case", ["whole", "trials", "gaps", "inputs", "chunks", "dask", "long z", "no z"])
def test_it_gives_the_model_of_qr(case, chunk_rows):
    y, z = filtered(3, 0.05)
    test, options = y[:500].copy(), {"nx": 4, "horizon": 8}
    u = np.random.default_rng(0).normal(size=(len(y), 1)) if case == "inputs" else None
    if case == "trials":
        y, z = y.reshape(40, 200, -1), z.reshape(40, 200, -1)
    elif case == "gaps":
        y[1000:1030], z[5000:5003] = np.nan, np.nan
    elif case == "long z":
        options["z_horizon"] = 12
    elif case == "no z":
        z = None
    with warnings_allowed():
        expected = psidx.fit(y, z, u=u, factorization="qr", **options)
        chunk_rows(300 if case == "chunks" else 0)
        found = psidx.fit(da.from_array(y, 3000) if case == "dask" else y, z, u=u, **options)
    assert "prewhitened" in found.report.factorization_reason
    assert "prewhitened" not in expected.report.factorization_reason
    assert found.report.condition == pytest.approx(expected.report.condition, rel=1e-3)
    assert_close(found.forward.A, expected.forward.A, 1e-5)
    if z is not None:
        assert_close(*(estimates(m, test, u if u is None else u[:500]) for m in (found, expected)), 1e-5)


def test_a_delayed_copy_of_a_channel_is_left_to_qr():
    y, z = filtered(3, 0.05, 3000)
    with warnings_allowed():
        report = psidx.fit(np.c_[y[1:], y[:-1, 0]], z[1:], nx=4, horizon=8).report
    assert report.factorization == "qr" and "prewhitened" not in report.factorization_reason
    assert "rank" in report.warning_codes
