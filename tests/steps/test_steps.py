"""The steps that can be run alone, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from psidx import steps


def regression(n=300, p=6, q=4):
    rng = np.random.default_rng(0)
    source = rng.standard_normal((n, p)) @ rng.standard_normal((p, p))
    return source, source @ rng.standard_normal((p, q)) + rng.standard_normal((n, q))


def test_hankel_puts_the_oldest_sample_first():
    assert steps.hankel([[1, 2], [3, 4], [5, 6]], 2).tolist() == [[1, 2, 3, 4], [3, 4, 5, 6]]
    assert steps.hankel([1, 2, 3], 3).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("n", [4, 300])
def test_project_ignores_units_and_dependent_columns(n):
    source, target = regression(n)
    fitted = source @ np.linalg.lstsq(source, target, rcond=None)[0]
    dependent = np.c_[source, source[:, 0] - source[:, 1], np.zeros(n)]
    for variant in source, source * np.logspace(-200, 200, 6), dependent:
        assert_allclose(steps.project(target, variant), fitted, atol=1e-10)


@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_reduced_rank_regression_truncates_the_fitted_values(rank, scale):
    source, target = regression()
    basis = np.linalg.qr(source)[0]
    u, s, vt = np.linalg.svd(basis.T @ target, full_matrices=False)
    B = steps.reduced_rank_regression(scale * source, scale * target, rank=rank)
    assert_allclose(source @ B, basis @ (u * s)[:, :rank] @ vt[:rank], atol=1e-10)


def test_refusals_say_why():
    source, target = regression()
    for call, message in [
        (lambda: steps.hankel(source, 0), "rows is 0"),
        (lambda: steps.hankel(source, 301), "samples in y, 300"),
        (lambda: steps.hankel(np.zeros(10**6), 500_000), "GiB"),
        (lambda: steps.project(target[1:], source), "300 rows and target has 299"),
        (lambda: steps.project(target, source[:, :0]), "source is empty"),
        (lambda: steps.project(target + np.inf, source), "target is inf"),
        (lambda: steps.project(np.ones((2, 1)), np.ones((2, 10**5))), "samples are in rows"),
        (lambda: steps.reduced_rank_regression(source, target, rank=5), "rank is 5.* 1 to 4"),
        (lambda: steps.solve_riccati(np.eye(2), [1, 1], np.eye(2), 1), r"Cy has shape \(2, 1\)"),
        (lambda: steps.solve_riccati(0.5, 1, 1, 1, [1, 1]), r"S has shape \(2, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
