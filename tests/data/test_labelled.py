"""Times, trials and names in the forms that pandas, xarray and pynapple give them."""

import dask.array as da
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr
from matplotlib.figure import Figure

import psidx
from psidx._data import outputs
from support import assert_rounding_apart, run_python

Y, Z = psidx.StochasticModel.random(2, 3, 2, rng=1).simulate(1200, 2)
NAMES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def model():
    return psidx.fit(pd.DataFrame(Y, columns=NAMES), Z, 2, dt=0.01)


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.RangeIndex(1200), None),
        (pd.Index(np.arange(1200) * 20, name="time_ms"), 0.02),
        (pd.Index(np.arange(1200) / 120 + 670.64), 1 / 120),
        (pd.date_range("2024-03-30", periods=1200, freq="h", tz="Europe/Paris"), 3600),
        (pd.Index([f"row {k}" for k in range(1200)]), None),
    ],
    ids=["rows", "milliseconds", "seconds", "dates", "text"],
)
def test_dt_of_an_index(index, dt):
    assert psidx.fit(pd.DataFrame(Y, index), Z, 2).dt == (dt and pytest.approx(dt, rel=1e-9))


def test_a_plain_array_is_cut_as_the_container_beside_it():
    y = nap.TsdFrame(np.r_[:500, 900:1600] / 10, Y, time_support=nap.IntervalSet([0, 60, 90], [55, 70, 160]))
    expected = psidx.fit(np.split(Y, [500]), np.split(Z, [500]), 2)
    assert_rounding_apart(psidx.fit(y, Z, 2).smooth(Y), expected.smooth(Y))


def test_interleaved_trials_are_refused():
    index = pd.MultiIndex.from_product([range(200), range(6)], names=["time", "trial"])
    with pytest.raises(ValueError, match="interleaved"):
        psidx.fit(pd.DataFrame(Y, index), Z, 2)


def test_a_stream_checks_the_names_of_one_row(model):
    frame = pd.DataFrame(Y, columns=NAMES)
    assert_rounding_apart(model.online().step(frame.iloc[0]).filtered, model.filter(Y[:1])[0])
    for row in (frame.iloc[0, ::-1], xr.DataArray(Y[0], {"channel": NAMES[::-1]})):
        with pytest.raises(ValueError, match="order"):
            model.online().step(row)


@pytest.mark.parametrize("stacked", [False, True])
def test_xarray_on_dask_stays_lazy(model, stacked):
    trials = Y.reshape(6, 200, 3)
    y = xr.DataArray(da.from_array(trials, (2, 70, 2)), dims=("trial", "time", "channel"))
    if not stacked:
        y = xr.DataArray(
            da.from_array(Y, 170), {"trial": ("time", np.repeat(range(6), 200))}, ("time", "channel")
        )
    found = model.smooth(y.T)
    assert (found.dims, type(found.data)) == (y.T.dims, da.Array)
    assert_rounding_apart(found.T.values.reshape(6, 200, 2), model.smooth(trials))


def test_no_library_is_imported_for_plain_arrays():
    run = run_python(
        "import sys, psidx\n"
        "y, z = psidx.StochasticModel.random(2, 3, 2, rng=1).simulate(900, 2)\n"
        "psidx.fit(y, z, 2).online().step(y.tolist())\n"
        "print({'pandas', 'xarray', 'pynapple', 'h5py', 'zarr', 'dask'} & {*sys.modules})"
    )
    assert run.stdout == "set()\n", run.stderr


def test_interleaved_trials_of_out_are_not_compared_in_pairs(model, monkeypatch):
    y, out = np.random.default_rng(0).normal(size=(8, 3, 300)), np.empty((8, 2, 300))
    ys, outs = ([array[:, :, k] for k in range(300)] for array in (y, out))
    calls, shares = [], np.shares_memory
    monkeypatch.setattr(outputs.np, "shares_memory", lambda *pair: calls.append(1) or shares(*pair))
    model.filter(ys, out=outs)
    assert len(calls) <= len(outs)
    assert_rounding_apart(out.transpose(2, 0, 1), model.filter(y.transpose(2, 0, 1)))
    for clash in (outs[7], out[::-1, :, 250], y[:, 1:, 40]):
        with pytest.raises(ValueError, match="shares memory"):
            model.filter(ys, out=[*outs[:-1], clash])


def test_a_plot_is_against_the_containers_times():
    times = 5 + np.arange(1200) / 50
    ax = psidx.plot.estimates(nap.TsdFrame(times, Z), Z, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xdata(), times)


def test_xarray_with_time_last(model):
    y = xr.DataArray(Y.T, dims=("unit", "time"))
    assert_rounding_apart(model.states(y, return_cov=True)[1], model.states(Y, return_cov=True)[1])
    found = psidx.compat.PSID(y, Z.T, 2, 2, 3, time_first=False)
    assert_rounding_apart(found.predict(Y)[0], psidx.compat.PSID(Y, Z, 2, 2, 3).predict(Y)[0])
