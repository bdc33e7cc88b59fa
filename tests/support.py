"""What several test files share."""

import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import psidx

ROOT = Path(__file__).resolve().parents[1]
SAVED = ROOT / "tests" / "saved"
RECORDINGS = ROOT.parent / "shared" / "data"
DECODERS = ("predict", "filter", "smooth")
OPEN = "estimate each trial's first state"


def simulate(true, train, test, seed, inputs=None):
    """``inputs(n, rng)`` gives u, for a model that has any."""
    rng = np.random.default_rng(seed)
    u, u_test = (inputs(n, rng) if inputs else None for n in (train, test))
    y, z = true.simulate(train, rng, u=u)
    y_test, z_test = true.simulate(test, rng, u=u_test)
    return SimpleNamespace(true=true, y=y, z=z, u=u, y_test=y_test, z_test=z_test, u_test=u_test)


def sinusoids(periods, ny, seed=0, noise=0.0):
    """8,000 samples of y and of z, which swing about zero."""
    rng = np.random.default_rng(seed)
    phases = 2 * np.pi * np.arange(8000)[:, None] / periods + rng.uniform(0, 6, len(periods))
    x = np.hstack([np.sin(phases), np.cos(phases)])
    y = x @ rng.normal(size=(x.shape[1], ny)) + noise * rng.normal(size=(8000, ny))
    return y, x @ rng.normal(size=(x.shape[1], 2))


def estimates(model, y, u=None):
    """Every decoder's, stacked."""
    found = [getattr(model, name)(y, u=u) for name in DECODERS]
    return np.stack([*found, model.smooth(y, "forward_backward", u=u)])


def scores(model, y, z, u=None):
    return np.array([np.nanmean(psidx.r2(z, getattr(model, name)(y, u=u))) for name in DECODERS])


def assert_close(found, expected, tolerance):
    """Relative to the spread of what is expected. NaN never passes."""
    assert np.shape(found) == np.shape(expected)
    assert np.abs(np.asarray(found) - expected).max() <= tolerance * np.std(expected)


def assert_rounding_apart(found, expected):
    """For two routes to one result, which may sum in different orders."""
    assert_close(found, expected, 1e-8)


def with_holes(values, share, seed, whole_rows=False):
    holed = np.array(values, dtype=float)
    holed[np.random.default_rng(seed).random(len(holed) if whole_rows else holed.shape) < share] = np.nan
    return holed


@contextmanager
def warnings_allowed():
    """For fits whose warnings are not what the test is about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psidx.PSIDWarning)
        yield


def fit_warning(pattern, *args, **keywords):
    """A fit that must both raise and report a warning like this."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        model = psidx.fit(*args, **keywords)
    assert [str(w.message) for w in raised if w.category is psidx.PSIDWarning] == model.report.warnings
    assert any(pattern in message for message in model.report.warnings), model.report.warnings
    return model


def recording(name):
    path = RECORDINGS / f"{name}.npz"
    if not path.exists():
        pytest.skip("the real recordings are not here")
    with np.load(path) as file:
        return file["y"], file["z"]


def run_python(script, *options):
    """In a fresh interpreter, which has imported nothing yet."""
    return subprocess.run(
        [sys.executable, *options, "-c", script], capture_output=True, text=True, check=False
    )


def blocks_without(values, fold, folds=5):
    """The other contiguous blocks as trials, and this one."""
    blocks = np.array_split(values, folds)
    return blocks[:fold] + blocks[fold + 1 :], blocks[fold]
