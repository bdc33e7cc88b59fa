"""Starting states, predictions further ahead, and live streams."""

import copy
import itertools
import pickle

import numpy as np
import pytest

import psidx
from support import assert_close, simulate, with_holes


@pytest.fixture(scope="module", params=[0, 2], ids=["no inputs", "inputs"])
def case(request):
    nu = request.param
    true = psidx.StochasticModel.random(3, 4, 2, rng=2, nu=nu)
    d = simulate(true, 3000, 300, 0, (lambda n, rng: rng.normal(1, 1, (n, nu))) if nu else None)
    return psidx.fit(d.y + 2, d.z - 1, nx=3, horizon=5, u=d.u), d.y_test + 2, d.u_test


@pytest.mark.parametrize("rows", [0, 20])
@pytest.mark.parametrize("steps", [1, 2, 7, 1000])
def test_predicting_ahead_equals_a_loop(case, chunk_rows, steps, rows):
    model, y, u = case
    m, x0 = model.forward, np.array([1.0, -2, 3])
    inputs = np.zeros((len(y), 0)) if u is None else u - model.u_mean
    known, expected = [x0], []
    for k in range(len(y)):
        x = known[k]
        known.append(m.A @ x + m.B @ inputs[k] + m.K @ (y[k] - model.y_mean - m.Cy @ x - m.Dy @ inputs[k]))
        x = known[max(k - steps + 1, 0)]
        for j in range(max(k - steps + 1, 0), k):
            x = m.A @ x + m.B @ inputs[j]
        expected.append(m.Cz @ x + m.Dz @ inputs[k] + model.z_mean)
    chunk_rows(rows)
    assert_close(model.predict(y, steps=steps, x0=x0, u=u), np.array(expected), 1e-11)


def test_x0_continues_a_recording(case):
    model, y, u = case
    starts = model.states(y, u=u)[[0, 100]]
    parts = model.filter(np.split(y, [100]), x0=starts, u=None if u is None else np.split(u, [100]))
    assert_close(np.vstack(parts), model.filter(y, u=u), 1e-12)


@pytest.mark.parametrize("holes", [0, 0.1])
def test_any_split_of_a_stream_gives_the_one_call_result(case, holes, tmp_path):
    model, y, u = case
    y = with_holes(y, holes, 0)
    if holes:
        y[40:55] = np.nan
    stream, steps = model.online(), []
    cuts = [0, 1, 2, 45, 45, 46, 200, 299]
    for k, (a, b) in enumerate(itertools.pairwise(cuts)):
        rows = a if b - a == 1 else slice(a, b)
        steps.append(stream.step(y[rows], **({} if u is None else {"u": u[rows], "u_next": u[b]})))
        stream.save(tmp_path / "stream")
        stream = [
            psidx.Stream.load(tmp_path / "stream"),
            pickle.loads(pickle.dumps(stream)),
            copy.copy(stream),
        ][k % 3]
    assert steps[0].filtered.shape == (2,)
    assert stream.samples == 299
    assert_close(np.vstack([s.filtered for s in steps]), model.filter(y, u=u)[:-1], 1e-11)
    assert_close(np.vstack([s.predicted for s in steps]), model.predict(y, u=u)[1:], 1e-11)
    assert_close(stream.state, model.states(y, u=u)[-1], 1e-11)
    stream.reset()
    assert_close(stream.step(y, u=u).filtered, model.filter(y, u=u), 1e-11)


def test_without_the_next_input_its_share_is_left_out(case):
    model, y, u = case
    step = model.online().step(y[:5], u=None if u is None else u[:5])
    share = 0 if u is None else model.forward.Dz @ (u[5] - model.u_mean)
    assert_close(step.predicted[-1] + share, model.predict(y, u=u)[5], 1e-11)


def test_a_refused_step_leaves_the_stream_unchanged(data, fitted):
    stream = fitted.online()
    stream.step(data.y[:10])
    bad = data.y[10:20].copy()
    bad[7, 3] = np.inf
    for arguments, words in [
        ((bad,), "row 7, channel 3"),
        ((bad[0, :5],), "5 channels"),
        ((bad[0], [1.0]), "without inputs"),
    ]:
        with pytest.raises(ValueError, match=words):
            stream.step(*arguments)
    assert_close(stream.step(data.y[10:20]).filtered, fitted.filter(data.y[:20])[10:], 1e-12)


def test_a_stream_of_one_channel_takes_scalars_and_blocks(data):
    model = psidx.fit(data.y[:, 0], data.z[:, 0], nx=2)
    stream, expected = model.online(), model.filter(data.y[:50, 0])
    assert stream.step(data.y[0, 0]).filtered == pytest.approx(expected[0])
    assert_close(stream.step(data.y[1:50, 0]).filtered, expected[1:], 1e-12)
