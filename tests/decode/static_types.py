"""The decoders' return types. mypy checks this file, and nothing runs it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

import psidx
from psidx.typing import Array

if TYPE_CHECKING:
    from typing_extensions import assert_type


def of_a_model(model: psidx.Model, y: NDArray[np.int16], out: NDArray[np.float32]) -> None:
    assert_type(model.filter(y), Array)
    assert_type(model.filter(y=y, out=None, threads=2), Array)
    assert_type(model.predict([y, y], 3), list[Array])
    assert_type(model.states((y, y)), tuple[Array, ...])
    assert_type(model.smooth(y, "forward_backward", out=out), NDArray[np.float32])
    assert_type(model.predict_y([y], out=[out]), list[NDArray[np.float32]])
    model.smooth(y, "rts")  # type: ignore[call-overload]
    model.filter(y, thread=2)  # type: ignore[call-overload]


def of_the_others(true: psidx.StochasticModel, shifted: psidx.ShiftedModel, y: Array) -> None:
    assert_type(true.smooth(y, "rts"), Array)
    assert_type(shifted.filter([y]), list[Array])
