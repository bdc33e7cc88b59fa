"""psidx.Signal: any container as trials with channel names."""

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import psidx
from psidx.checks import as_array


def test_containers_become_trials(tmp_path):
    values = np.arange(24.0).reshape(2, 4, 3)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        for given in values, list(values), values.tolist(), file.create_dataset("y", data=values):
            signal = psidx.Signal(given)
            assert signal.channel_names is None
            assert_array_equal([trial[:] for trial in signal.trials], values)
            assert_array_equal(signal.trials[1][:, 2], values[1, :, 2])
    assert repr(psidx.Signal(values, "y")) == "psidx.Signal('y', trials=2, samples=8, channels=3)"
    assert psidx.Signal(pd.DataFrame(values[0], columns=["a", "b", 7])).channel_names == ["a", "b", "7"]
    (masked,) = psidx.Signal(np.ma.masked_equal([1, 2, 3], 2)).trials
    assert_array_equal(as_array(masked[:], "y"), [1, np.nan, 3])


def test_its_names_reach_the_model_and_are_checked(data):
    y, z = psidx.Signal(data.y, channel_names=list("abcdef")), psidx.Signal(data.z[:, 0], channel_names=["v"])
    model = psidx.fit(y, z, nx=2)
    assert (model.y_names, model.z_names) == (list("abcdef"), ["v"])
    assert_array_equal(model.filter(y), psidx.fit(data.y, data.z[:, 0], nx=2).filter(data.y), strict=True)
    with pytest.raises(ValueError, match="column 0 of y is 'b'"):
        model.filter(psidx.Signal(y, channel_names=list("bacdef")))


def test_refusals_use_its_name():
    with pytest.raises(TypeError, match="rates must be an array"):
        psidx.Signal(None, "rates")
    with pytest.raises(ValueError, match="has 3 names, but rates has 2 channels"):
        psidx.Signal(np.ones((5, 2)), "rates", channel_names=["a", "b", "c"])
    with pytest.raises(TypeError, match="must be a list of names"):
        psidx.Signal(np.ones((5, 2)), channel_names="ab")
