"""A given model's estimators take and return the containers that a learned model's do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from psidx import StochasticModel

MODEL = StochasticModel.random(3, 4, 2, rng=0, nu=1)
U = np.random.default_rng(0).standard_normal((3, 40, 1))
Y = np.stack([MODEL.simulate(40, k, u)[0] for k, u in enumerate(U)])


@pytest.mark.parametrize("name", ["predict", "filter", "smooth"])
def test_trials_are_estimated_one_by_one(name):
    decode = getattr(MODEL, name)
    each = [decode(y, u=u) for y, u in zip(Y, U, strict=True)]
    for kind in np.array, list, tuple:
        found = decode(kind(Y), u=kind(U))
        assert type(found) is type(kind(Y))
        assert_array_equal(found, each)
    ragged = decode([Y[0], Y[1, :0], Y[2, :7]], u=[U[0], U[1, :0], U[2, :7]])
    assert [part.shape for part in ragged] == [(40, 2), (0, 2), (7, 2)]


def test_pandas_masks_and_flat_signals():
    frame = pd.DataFrame(Y[0], index=np.arange(40) / 10)
    found = MODEL.smooth(frame, u=pd.Series(U[0, :, 0]))
    assert found.index.equals(frame.index)
    assert_array_equal(found, MODEL.smooth(Y[0], u=U[0]))
    masked = MODEL.filter(np.ma.masked_greater(Y, 1), u=U)
    assert isinstance(masked, np.ma.MaskedArray)
    assert_array_equal(masked, MODEL.filter(np.where(Y > 1, np.nan, Y), u=U))
    scalar, y = StochasticModel(0.9, 1, 1, 1, 1), Y[0, :, 0]
    assert_array_equal(scalar.filter(y), scalar.filter(y[:, None])[:, 0], strict=True)
    assert isinstance(scalar.filter(pd.Series(y)), pd.Series)


def test_errors_name_the_trial():
    with pytest.raises(ValueError, match=r"y has 3 channels.*in trial 1"):
        MODEL.filter([Y[0], Y[1, :, :3]], u=U[:2])
    with pytest.raises(ValueError, match="y has 3 trials but u has 2"):
        MODEL.filter(Y, u=U[:2])
