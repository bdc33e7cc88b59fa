"""What must not change the estimates."""

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import psidx
from support import assert_close, estimates, warnings_allowed, with_holes

seeded = settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@st.composite
def cases(draw):
    """Trials, perhaps with holes, and orders to fit them with."""
    seed, nx = draw(st.integers(0, 10**6)), draw(st.integers(1, 4))
    true = psidx.StochasticModel.random(nx, draw(st.integers(2, 7)), draw(st.integers(1, 3)), rng=seed)
    lengths = [700, *draw(st.lists(st.integers(1, 400), max_size=4))]
    y, z = true.simulate(sum(lengths), seed)
    holes, cuts = draw(st.sampled_from([0, 0, 0.002, 0.05])), np.cumsum(lengths)[:-1]
    orders = {"nx": nx, "n1": draw(st.integers(0, nx)), "horizon": draw(st.integers(5, 8))}
    return np.split(with_holes(y, holes, seed), cuts), np.split(with_holes(z, holes, seed + 1), cuts), orders


def decode(ys, zs, orders, y):
    with warnings_allowed():
        return estimates(psidx.fit(ys, zs, **orders), y)


@seeded
@given(cases(), st.randoms(use_true_random=False))
def test_channel_order(case, random):
    ys, zs, orders = case
    p, q = (random.sample(range(a[0].shape[1]), a[0].shape[1]) for a in (ys, zs))
    found = decode([y[:, p] for y in ys], [z[:, q] for z in zs], orders, ys[0][:, p])
    assert_close(found, decode(ys, zs, orders, ys[0])[..., q], 1e-7)


@seeded
@given(cases(), st.floats(-1e4, 1e4), st.floats(-12, 12))
def test_offsets_and_a_common_scale(case, offset, exponent):
    ys, zs, orders = case
    scale, shifts = 10**exponent, offset * np.cos(np.arange(ys[0].shape[1]))
    moved = [(y + shifts) * scale for y in ys]
    found = decode(moved, [(z - offset) * scale for z in zs], orders, moved[0])
    assert_close(found / scale + offset, decode(ys, zs, orders, ys[0]), 1e-7)


@seeded
@given(cases())
def test_trial_order(case):
    ys, zs, orders = case
    assert_close(decode(ys[::-1], zs[::-1], orders, ys[0]), decode(ys, zs, orders, ys[0]), 1e-8)


@seeded
@given(cases(), st.integers(1, 600), st.integers(1, 3), st.sampled_from(["cholesky", "qr"]))
def test_chunks_threads_and_routes(chunk_rows, case, rows, threads, factorization):
    ys, zs, orders = case
    chunk_rows(0)
    expected = decode(ys, zs, orders | {"threads": 1}, ys[0])
    chunk_rows(rows)
    assert_close(
        decode(ys, zs, orders | {"threads": threads, "factorization": factorization}, ys[0]), expected, 1e-8
    )
