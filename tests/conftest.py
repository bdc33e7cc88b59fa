import os

# OpenBLAS's threads only spin against those of the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import psidx
from support import simulate


@pytest.fixture
def chunk_rows(monkeypatch):
    """Sets how many samples the core takes at a time, so that short recordings come in many chunks."""
    return lambda rows: monkeypatch.setattr(psidx._model.calls, "CHUNK_ROWS", rows)


@pytest.fixture(scope="session")
def data():
    """A model with 4 states, 6 channels of y and 2 of z; a training and a test recording."""
    return simulate(psidx.StochasticModel.random(4, 6, 2, rng=3), 6000, 3000, seed=1)


@pytest.fixture(scope="session")
def fitted(data):
    return psidx.fit(data.y, data.z, nx=4, n1=2, horizon=6)
