"""Every container gives the same numbers, and gets its own kind back."""

import numpy as np
import pandas as pd
import pytest

import psidx
from support import assert_close


@pytest.fixture(scope="module")
def counts(data):
    """Small whole numbers, which every dtype holds exactly."""
    y, z = (np.clip(np.round(4 * a[:1500] + 60), 0, 120) for a in (data.y, data.z))
    return y, z, psidx.fit(y, z, nx=3, horizon=4).smooth(y)


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    moved = np.zeros(a.nbytes + 1, np.uint8)[1:].view(a.dtype).reshape(a.shape)
    moved[:] = a
    return moved


FORMS = {
    **{
        code: lambda a, code=code: a.astype(code)
        for code in [
            "i1",
            "u1",
            "i2",
            "u2",
            "i4",
            "u4",
            "i8",
            "u8",
            "f2",
            "f4",
            "g",
            ">f8",
            ">f4",
            ">i2",
            "O",
        ]
    },
    "fortran": np.asfortranarray,
    "fortran int16": lambda a: np.asfortranarray(a, np.int16),
    "strided": lambda a: np.repeat(np.repeat(a, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "reversed rows": lambda a: a[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "nested lists": lambda a: a.tolist(),
    "masked": lambda a: np.ma.MaskedArray(a.astype(int)),
    "frame": pd.DataFrame,
    "mixed frame": lambda a: pd.DataFrame(a).astype({0: "int16", 1: "Int64"}),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_gives_equal_results_and_is_not_changed(counts, form):
    y, z, expected = counts
    given_y, given_z = form(y), form(z)
    found = np.asarray(psidx.fit(given_y, given_z, nx=3, horizon=4).smooth(given_y))
    assert found.dtype == np.float64
    assert_close(found, expected, 1e-11)
    np.testing.assert_array_equal(np.asarray(given_y, float), y)
    np.testing.assert_array_equal(np.asarray(given_z, float), z)


def test_booleans_are_numbers(data):
    spikes = data.y > 0
    expected = psidx.fit(spikes * 1.0, data.z, nx=2).filter(spikes * 1.0)
    assert_close(psidx.fit(spikes, data.z, nx=2).filter(spikes), expected, 1e-12)


def test_trials_come_back_as_they_came(data):
    y, z = data.y.reshape(20, 300, 6), data.z.reshape(20, 300, 2)
    model = psidx.fit(y, list(z), nx=3)
    expected = np.stack([model.smooth(trial) for trial in y])
    for given in (y, list(y), tuple(y), np.ma.MaskedArray(y)):
        found = psidx.fit(given, z, nx=3).smooth(given)
        assert type(found) is type(given)
        assert_close(np.array(found), expected, 1e-11)


def test_one_dimensional_signals(data):
    model = psidx.fit(data.y[:, 0], data.z[:, 0], nx=2)
    expected = psidx.fit(data.y[:, :1], data.z[:, :1], nx=2).smooth(data.y[:, :1])
    assert_close(model.smooth(data.y[:, 0]), expected[:, 0], 1e-12)
    assert model.predict_y(data.y[:9, 0]).shape == (9,)
    assert model.states(data.y[:9, 0]).shape == (9, 2)


def test_pandas_keeps_names_and_index(data, fitted):
    index = pd.date_range("2020-01-01", periods=len(data.y), freq="10ms")
    y, z = pd.DataFrame(data.y, index, list("abcdef")), pd.DataFrame(data.z, index, ["vx", 7])
    model = psidx.fit(y, z, nx=4, n1=2, horizon=6)
    pd.testing.assert_frame_equal(model.smooth(y), pd.DataFrame(fitted.smooth(data.y), index, ["vx", 7]))
    assert list(model.predict_y([y[:5], y[5:9]])[1].columns) == list("abcdef")
    series = psidx.fit(y, z["vx"], nx=2).filter(y[10:20])
    assert (series.name, list(series.index)) == ("vx", list(index[10:20]))
    with pytest.raises(ValueError, match=r"column 0 of y is 'b'.*order"):
        model.filter(y[list("bacdef")])
    with pytest.warns(psidx.PSIDWarning, match="taken by position"):
        model.filter(y.rename(columns={"c": "other"}))
    with pytest.warns(psidx.PSIDWarning, match=r"channel 6 \('dead'\) is silent"):
        psidx.fit(y.assign(dead=0), z, nx=2)


def test_pandas_missing_values(data, fitted):
    frame, y = pd.DataFrame(data.y[:50]).astype("Float64"), data.y[:50].copy()
    frame.iloc[3, 2], y[3, 2] = pd.NA, np.nan
    assert_close(fitted.filter(frame).to_numpy(), fitted.filter(y), 1e-12)
