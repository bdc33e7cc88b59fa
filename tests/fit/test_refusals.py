"""Bad input gets an error that names the cause and the numbers."""

import numpy as np
import pandas as pd
import pytest

import psidx

Y, Z = np.random.default_rng(0).normal(size=(300, 5)), np.random.default_rng(1).normal(size=(300, 2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nx": 0}, "nx is 0, but must be at least 1"),
        ({"nx": 2, "n1": 3}, "n1 is 3, but cannot exceed nx = 2"),
        ({"nx": 2, "n1": -1}, "n1 is -1"),
        ({"nx": 2, "horizon": 1}, "horizon is 1, but must be at least 2"),
        ({"nx": 2, "z_horizon": 1}, "z_horizon is 1"),
        ({"nx": 2, "filter_horizon": 0}, "filter_horizon is 0"),
        ({"nx": 2, "filter_horizon": 21}, "cannot exceed a window's 20"),
        (
            {"nx": 7, "n1": 7, "horizon": 3},
            "n1 is 7, but horizon = 3 with 2 usable channels of z carries at most 4",
        ),
        ({"nx": 16, "n1": 0, "horizon": 3}, "nx - n1 is 16.*at most 10; lower it, or raise horizon to 5"),
        ({"nx": 11, "horizon": 2}, "the past of a window holds only 10"),
        (
            {"nx": 2, "horizon": 150},
            r"too few samples.*303 samples in one trial.*300 samples in 1 trial give 1",
        ),
        ({"nx": 2, "horizon": 2**61}, "GB of memory"),
        ({"nx": 2**61}, f"nx is {2**61}"),
        ({"nx": 2, "ridge": -1}, "ridge is -1"),
        ({"nx": 2, "ridge": np.nan}, "ridge is nan"),
        ({"nx": 2, "threads": 0}, "threads is 0"),
        ({"nx": 2, "backward": "both"}, "backward is 'both', but must be one of 'residual', 'signal', None"),
        ({"nx": 2, "factorization": "svd"}, "factorization is 'svd'"),
    ],
)
def test_impossible_options(options, words):
    with pytest.raises(ValueError, match=words):
        psidx.fit(Y, Z, **options)


@pytest.mark.parametrize(
    "options", [{}, {"nx": 2.5}, {"nx": "2"}, {"nx": 2, "ridge": "a"}, {"nx": 2, "standardize": "no"}]
)
def test_options_of_the_wrong_type(options):
    with pytest.raises(TypeError, match=list(options)[-1] if options else "needs nx"):
        psidx.fit(Y, Z, **options)


@pytest.mark.parametrize(
    ("y", "z", "error", "words"),
    [
        (Y.T, Z.T, ValueError, r"\(5, 300\) and \(2, 300\).*transpose"),
        (Y.T, Z, ValueError, "transpose"),
        (Y.T, None, ValueError, "only 5 samples of 300 channels.*transpose"),
        (Y, Z[:-1], ValueError, "y has 300 samples but z has 299"),
        ([Y, Y], [Z], ValueError, "y has 2 trials but z has 1"),
        ([Y, Y[:, :4]], [Z, Z], ValueError, "4 channels in trial 1 but 5 in trial 0"),
        ([Y, Y], [Z, Z[1:]], ValueError, "299 in trial 1"),
        ([], [], ValueError, "y is empty"),
        (Y[:0], Z[:0], ValueError, "y is empty: it has 0 samples of 5 channels"),
        (Y, Z[:, :0], ValueError, "z is empty"),
        (Y[None, None], Z, ValueError, r"shape \(1, 1, 300, 5\)"),
        (3.0, Z, ValueError, r"shape \(\)"),
        ([[1, 2], [3]], Z, ValueError, "ragged"),
        (0 * Y, Z, ValueError, "y has nothing to learn from"),
        (Y, 0 * Z + 1, ValueError, "z has nothing to learn from"),
        (Y * 1e200, Z, ValueError, "rescale"),
        (Y, Z * 1e-200, ValueError, "rescale"),
        (Y + 1j, Z, TypeError, "y is complex"),
        (Y, Z.astype(str), TypeError, "z holds text"),
        (pd.DataFrame(Y).assign(unit="a"), Z, TypeError, "column 'unit' of y holds text"),
        (pd.DataFrame(Y).assign(s=pd.Timestamp(0), t=pd.Timestamp(0)), Z, TypeError, "column 't'"),
        (None, Z, TypeError, "y must be an array"),
        ("recording.npz", Z, TypeError, "not str"),
    ],
)
def test_impossible_signals(y, z, error, words):
    with pytest.raises(error, match=words):
        psidx.fit(y, z, nx=2)


def test_n1_without_z():
    with pytest.raises(ValueError, match="n1 is 1, but there is no z"):
        psidx.fit(Y, None, nx=2, n1=1)


def test_a_request_past_the_memory_is_refused_before_anything_is_read():
    y = np.broadcast_to(np.inf, (10_000_000, 500))
    with pytest.raises(ValueError, match=r"horizon = 5000 on 501 channels would need about \S+ GB"):
        psidx.fit(y, y[:, 0], nx=2, horizon=5000)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m, y: m.filter(y[:, :5]), "y has 5 channels, but the model was fitted on 6"),
        (lambda m, y: m.smooth(y.T), "transpose"),
        (lambda m, y: m.predict(y[:0]), "y is empty"),
        (lambda m, y: m.predict(y, steps=0), "steps is 0"),
        (lambda m, y: m.predict(y, x0=[1, 2]), r"x0 has shape \(1, 2\), but must have shape \(1, 4\)"),
        (lambda m, y: m.filter(y, x0=[1, 2, 3, np.nan]), "x0 is nan"),
        (lambda m, y: m.smooth(y, method="rts"), "method is 'rts'"),
        (lambda m, y: m.filter(y, u=y[:, 0]), "fitted without inputs"),
        (lambda m, y: psidx.r2(y, y[:, :2]), "6 channels but the estimate has 2"),
        (lambda m, y: psidx.r2(y, y[1:]), "3000 samples but the estimate has 2999"),
    ],
)
def test_impossible_decodes(data, fitted, call, words):
    with pytest.raises(ValueError, match=words):
        call(fitted, data.y_test)
