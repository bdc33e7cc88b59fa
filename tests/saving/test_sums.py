"""The records behind error bars, checks and drift."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psidx
from records import pack, unpack
from support import SAVED

MODEL = SAVED / "recalibrated-v3.psidx"
RECORDS = unpack(MODEL.read_bytes(), version=3)
SUMS = [name for name, values in RECORDS.items() if name.startswith("sums.") and values.dtype.kind == "f"]


def test_saved_files_give_what_they_gave():
    model, stream = psidx.load(MODEL), psidx.Stream.load(SAVED / "drifting-stream-v3.psidx")
    with np.load(SAVED / "errors-v3.npz") as saved:
        y, step = saved["y"], stream.step(saved["y"])
        assert_allclose(model.smooth(y, return_std=True), saved["smooth"], atol=1e-8)
        assert_allclose(model.states(y, kind="smooth", return_std=True), saved["states"], atol=1e-6)
        assert_allclose(model.check(y).nis, saved["nis"], rtol=1e-8)
        assert_allclose([step.filtered, step.filtered_std], saved["step"], atol=1e-8)
        assert_allclose(step.nis, saved["step_nis"], rtol=1e-8)


def load_with(changes, folder):
    (folder / "changed.psidx").write_bytes(pack(RECORDS | changes, version=3))
    return psidx.load(folder / "changed.psidx")


@pytest.mark.parametrize("name", SUMS)
def test_sums_of_the_wrong_shape_are_refused_and_wrong_values_do_no_harm(name, tmp_path):
    with pytest.raises(ValueError, match=r"sums|training|error bars|malformed"):
        load_with({name: np.ones((1, 7))}, tmp_path)
    y = np.random.default_rng(0).normal(size=(40, 3))
    for factor in (0, -1, 1e300):
        for call in (
            lambda model: model.smooth_y(y, return_std=True),
            lambda model: model.online().step(y),
            lambda model: model.check(y),
            lambda model: model.recalibrate(y),
        ):
            with contextlib.suppress(ValueError):
                call(load_with({name: factor * RECORDS[name]}, tmp_path))


@pytest.mark.parametrize("dead", [[3], [-1], [1, 1], [2, 0]])
def test_dead_channels_are_among_those_in_use(dead, tmp_path):
    with pytest.raises(ValueError, match="dead channels"):
        load_with({"dead": np.array([dead])}, tmp_path)
