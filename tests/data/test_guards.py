"""A guard that one route has, every route has."""

import csv
from collections import deque

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import psidx
from psidx._cli import main
from support import warnings_allowed


@pytest.mark.parametrize("how", ["inlined", "fused"])
def test_out_is_refused_wherever_a_dask_graph_holds_it(fitted, data, tmp_path, how):
    h5py, dask, array = map(pytest.importorskip, ("h5py", "dask", "dask.array"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        stored = file.create_dataset("y", data=data.y)
        lazy = array.from_array(stored, chunks=(500, 6), inline_array=how == "inlined")
        with pytest.raises(ValueError, match="out shares"):
            fitted.smooth_y(dask.optimize(2 * lazy)[0] if how == "fused" else lazy, out=stored)
        assert_array_equal(stored[:], data.y)


@pytest.mark.parametrize("held", [list, tuple, deque])
def test_masked_rows_are_missing_in_any_sequence(fitted, data, held):
    y = data.y[:50].copy()
    y[20, 1] = 1e6
    rows = held(np.ma.masked_equal(y, 1e6))
    y[20, 1] = np.nan
    assert_allclose(fitted.online().step(np.array(y)).filtered, fitted.filter(y), atol=1e-8)
    assert_allclose(psidx.checks.as_array(rows, "y"), y)
    if held is not deque:
        assert_allclose(fitted.online().step(rows).filtered, fitted.filter(y), atol=1e-8)


def test_a_container_that_copies_gets_finished_estimates(fitted, data, monkeypatch):
    pynapple = pytest.importorskip("pynapple")
    construct = pynapple.TsdFrame.__init__

    def copying(self, *arguments, **keywords):
        construct(self, *arguments, **keywords)
        vars(self)["values"] = np.array(self.values)

    monkeypatch.setattr(pynapple.TsdFrame, "__init__", copying)
    found = fitted.filter(pynapple.TsdFrame(np.arange(len(data.y)) / 50, data.y))
    assert_allclose(found.values, fitted.filter(data.y))


def test_control_characters_in_names_do_not_reach_the_terminal(data, tmp_path, capsys):
    names, model, path = ["\x1b[2J", *"bcdef"], str(tmp_path / "m.psidx"), str(tmp_path / "a.npz")
    psidx.fit(pd.DataFrame(data.y, columns=names), data.z, nx=4).save(model)
    np.savez(path, y=data.y * [10, 1, 1, 1, 1, 1])
    for command in ["check", model, path], ["info", model]:
        assert main(command) == 0
        assert "\\x1b[2J" in (text := capsys.readouterr().out) and "\x1b" not in text


def test_a_column_that_psidx_adds_gives_way_to_a_channel(data, tmp_path):
    model, path, out = (str(tmp_path / name) for name in ("m.psidx", "a.npz", "o.csv"))
    psidx.fit(data.y, pd.DataFrame(data.z, columns=["trial", "v"]), nx=4).save(model)
    np.savez(path, y=data.y)
    assert main(["decode", model, path, "--trial-lengths=500", "-o", out]) == 0
    with open(out) as file:
        assert next(csv.reader(file)) == ["trial_", "trial", "v"]


def test_the_plot_draws_the_modes_of_a_stable_model(data):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    growing = np.outer(1.001 ** np.arange(len(data.y)), np.ones(6))
    with warnings_allowed():
        model = psidx.fit(data.y + growing, data.z + growing[:, :2], nx=5, stable=True)
    assert model.psid.report.radius_A > 1 > model.report.radius_A
    drawn = np.vstack([points.get_offsets() for points in psidx.plot.eigenvalues(model, ax=axes).collections])
    assert_allclose(np.sort(drawn @ [1, 1j]), np.sort(model.modes().eigenvalue))


@pytest.mark.filterwarnings("ignore::psidx.PSIDWarning")
def test_out_is_refused_where_it_is_an_input_whose_rows_moved(data):
    zarr = pytest.importorskip("zarr")
    u = np.random.default_rng(0).normal(size=(2, 500, 2))
    y, stored = data.y[:1000].reshape(2, 500, 6), zarr.array(u)
    model = psidx.fit(y, data.z[:1000].reshape(2, 500, 2), nx=2, u=u)
    lost = [pd.DataFrame(trial, np.delete(np.arange(501), 100) / 50) for trial in y]
    with pytest.raises(ValueError, match="out shares"):
        model.filter(lost, u=stored, out=stored)
    assert_array_equal(stored[:], u)


def test_a_step_response_that_rises_at_first_is_not_taken_for_spike_times():
    true = psidx.StochasticModel.random(nx=3, ny=2, nz=1, rng=2, nu=1)
    u = np.repeat([1.0, -1, 0.5, 2], 400)[:, None]
    y = scipy.signal.dlsim((true.A, true.B, true.Cy, np.zeros((2, 1)), 1), u)[1]
    with warnings_allowed():
        model = psidx.fit(y, u=u, nx=3)
    assert psidx.r2(y, model.predict_y(y, u=u)).min() > 0.99
