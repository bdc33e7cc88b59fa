"""Saved models and streams."""

import copy
import dataclasses
import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psidx
from records import pack, record, unpack
from support import SAVED

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and limits")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((1500, 1))
    y, z = psidx.StochasticModel.random(3, 4, 2, rng=rng, nu=1).simulate(1500, rng, u=u)
    y = pd.DataFrame(y + 3, columns=["a", "b", "γ", "d"]).assign(dead=0.0)  # noqa: RUF001
    return y, pd.DataFrame(z - 1, columns=["speed", 7]), pd.DataFrame(u, columns=["light"])


@pytest.fixture(scope="module")
def model(data):
    y, z, u = data
    with pytest.warns(psidx.PSIDWarning, match="dead"):
        return psidx.fit(y, z, u=u, nx=3, horizon=5)


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model.psidx")
    return tmp_path / "model.psidx"


def load_bytes(path, data, load=psidx.load):
    path.write_bytes(data)
    return load(path)


def through_file(thing, path):
    thing.save(str(path))
    return psidx.load(path) if isinstance(thing, psidx.Model) else psidx.Stream.load(path)


COPIES = pytest.mark.parametrize(
    "duplicate",
    [through_file, lambda x, _: pickle.loads(pickle.dumps(x)), lambda x, _: copy.deepcopy(x)],
    ids=["file", "pickle", "deepcopy"],
)


@COPIES
def test_a_copy_keeps_estimates_report_and_names(model, data, tmp_path, duplicate):
    y, _, u = data
    other = duplicate(model, tmp_path / "modèle")
    for decoder in ("predict", "filter", "smooth", "states", "predict_y"):
        expected = getattr(model, decoder)(y, u=u)
        pd.testing.assert_frame_equal(getattr(other, decoder)(y, u=u), expected, check_exact=True)
    for part in ("report", "forward", "backward"):
        np.testing.assert_equal(*(dataclasses.asdict(getattr(m, part)) for m in (other, model)))
    assert (other.y_names, other.u_names) == (list(y.columns), ["light"])
    assert list(other.filter(y, u=u).columns) == ["speed", 7]
    assert other.report.warnings and other.report.set_aside[0][:2] == ("y", 4)


def test_models_without_z_or_a_backward_part_are_saved_too(data, tmp_path):
    y, z = data[0].to_numpy()[:, :4], data[1].to_numpy()[:, 0]
    alone, causal = psidx.fit(y, nx=2), psidx.fit(y, z, nx=2, backward=None)
    assert_array_equal(through_file(alone, tmp_path / "m").predict_y(y), alone.predict_y(y))
    loaded = through_file(causal, tmp_path / "m")
    assert loaded.backward is None and loaded.smooth(y).shape == z.shape
    assert_array_equal(loaded.smooth(y), causal.smooth(y))


@COPIES
@pytest.mark.parametrize("in_gap", [False, True])
def test_a_copied_stream_goes_on_from_where_it_was(model, data, tmp_path, duplicate, in_gap):
    y, u = data[0].to_numpy()[:60].copy(), data[2].to_numpy()[:60]
    if in_gap:
        y[28:32] = np.nan
    stream = model.online()
    stream.step(y[:30], u=u[:30])
    other = duplicate(stream, tmp_path / "stream")
    assert_allclose(other.step(y[30:], u=u[30:]).filtered, model.filter(y, u=u)[30:], atol=1e-10)
    assert (stream.samples, other.samples) == (30, 60)


def test_version_1_files_and_pickles_stay_readable():
    """The files in tests/saved were written by release 0.1.0. Never regenerate them."""
    known = np.load(SAVED / "estimates-v1.npz")
    y, u = known["y"], known["u"]
    from_files = psidx.load(SAVED / "model-v1.psidx"), psidx.Stream.load(SAVED / "stream-v1.psidx")
    for model, stream in (from_files, pickle.loads((SAVED / "both-v1.pickle").read_bytes())):
        assert model.z_names == ["speed", "angle"] and model.report.samples == 3000
        for decoder in ("predict", "filter", "smooth"):
            assert_allclose(getattr(model, decoder)(y, u=u), known[decoder], atol=1e-10)
        assert_allclose(model.smooth(y, "forward_backward", u=u), known["forward_backward"], atol=1e-10)
        assert_allclose(stream.step(y[10:], u=u[10:]).filtered, known["filter"][10:], atol=1e-10)


def test_version_2_files_stay_readable():
    """A model with an open start, and its stream after one sample. Never regenerate them."""
    known = np.load(SAVED / "estimates-v2.npz")
    y, model = known["y"], psidx.load(SAVED / "model-v2.psidx")
    for decoder in ("predict", "filter", "smooth"):
        assert_allclose(getattr(model, decoder)(y), known[decoder], atol=1e-8)
    assert_allclose(model.smooth(y, "forward_backward"), known["forward_backward"], atol=1e-8)
    stream = psidx.Stream.load(SAVED / "stream-v2.psidx")
    assert_allclose(stream.step(y[1:]).filtered, known["filter"][1:], atol=1e-8)
    assert model.report.samples == 2000


@pytest.mark.parametrize("kind", ["tuned", "stable"])
def test_version_3_files_stay_readable(kind):
    """Models that hold a plain one, the tuned one with static maps. Never regenerate them."""
    known = np.load(SAVED / "estimates-v3.npz")
    y, model = known["y"], psidx.load(SAVED / f"{kind}-v3.psidx")
    for decoder in ("predict", "filter", "smooth"):
        assert_allclose(getattr(model, decoder)(y), known[f"{kind}_{decoder}"], atol=1e-8)
    assert_allclose(model.psid.filter(y), known[f"{kind}_psid"], atol=1e-8)
    stream = pickle.loads((SAVED / "streams-v3.pickle").read_bytes())[kind]
    assert_allclose(stream.step(y[10:]).filtered, known[f"{kind}_filter"][10:], atol=1e-8)
    assert model.report.samples == 1500 and model.dt == 0.05


def test_version_4_files_stay_readable():
    """A model with a gate, a running mean and a stable form, and its stream. Never regenerate them."""
    known = np.load(SAVED / "estimates-v4.npz")
    y, model = known["y"], psidx.load(SAVED / "repaired-v4.psidx")
    for decoder in ("predict", "filter", "smooth"):
        assert_allclose(getattr(model, decoder)(y), known[decoder], atol=1e-8)
    assert_allclose(model.predict(y, steps=20), known["ahead"], atol=1e-8)
    assert [repair.kind for repair in model.report.repairs] == ["far values", "drift"]
    stream = psidx.Stream.load(SAVED / "stream-v4.psidx")
    assert_allclose(stream.step(y[50:]).filtered, known["filter"][50:], atol=1e-8)
    with pytest.raises(ValueError, match="no outside excitation"):
        psidx.load(SAVED / "unexcited-v4.psidx").modes()


def test_version_5_files_stay_readable():
    """A nonlinear model, its stream with a lag, and summaries. Never regenerate them."""
    known = np.load(SAVED / "estimates-v5.npz")
    y, model = known["y"], psidx.load(SAVED / "cells-v5.psidx")
    for decoder in ("predict", "filter", "smooth"):
        assert_allclose(getattr(model, decoder)(y), known[decoder], atol=1e-8)
    assert_allclose(model.filter(y, return_std=True)[1], known["std"], atol=1e-8)
    stream = psidx.Stream.load(SAVED / "stream-v5.psidx")
    assert_allclose(stream.step(y[22:]).smoothed, known["lagged"][20:-2], atol=1e-8)
    summary = psidx.load(SAVED / "summary-v5.psidx")
    assert (summary.samples, summary.lags, summary.dt) == (4000, 40, 0.1)
    assert_allclose(psidx.fit(summary, nx=2, horizon=4).smooth(y), known["of_summary"], atol=1e-6)
    assert pickle.loads((SAVED / "summary-v5.pickle").read_bytes()).samples == 30


@pytest.mark.parametrize(
    ("file", "name", "change"),
    [
        ("summary", "lags", lambda v: v + 1),
        ("summary", "ny", lambda v: v + 1),
        ("summary", "starts", lambda v: v[:, ::-1]),
        ("summary", "kept.0", lambda v: v + 1),
        ("summary", "parts.0.2.1", lambda v: v[:, 1:]),
        ("summary", "parts.0.3.5", lambda v: v[1:]),
        ("cells", "blend.cells.0.0.3", lambda v: v + 1),
        ("cells", "blend.cells.0.0.7", lambda v: 0 * v),
        ("cells", "blend.cells.4.0", lambda v: v[:, 1:]),
    ],
)
def test_inconsistent_summaries_and_chains_are_refused(tmp_path, file, name, change):
    records = unpack((SAVED / f"{file}-v5.psidx").read_bytes())
    with pytest.raises(ValueError, match=r"do not agree|chain"):
        load_bytes(tmp_path / "file", pack(records | {name: change(records[name])}))


@pytest.mark.parametrize("name", ["forward.P0", "backward.P0"])
@pytest.mark.parametrize(
    ("value", "words"),
    [
        (None, "missing"),
        (np.eye(3), "P0 has shape"),
        (np.zeros((0, 4)), "P0 has shape"),
        (-np.eye(4), "P0 must be a covariance"),
        (np.tri(4), "P0 must be symmetric"),
        (np.full((4, 4), np.inf), "P0 is inf"),
    ],
)
def test_a_start_that_is_no_covariance_is_refused(tmp_path, name, value, words):
    records = {**unpack((SAVED / "model-v2.psidx").read_bytes(), version=2), name: value}
    with pytest.raises(ValueError, match=words):
        load_bytes(tmp_path / "model", pack(records, version=2))


def test_the_documented_format_is_enough_to_smooth(model, data, path):
    r = unpack(path.read_bytes())
    y, u = data[0].to_numpy()[:100], data[2].to_numpy()[:100]
    expected = model.smooth(y, u=u)
    y, u, used = y - r["y_mean"], u - r["u_mean"], r["channels"][0]

    def run(direction, y, u, start=0):
        A, B, Cy, Dy, K, Se = (r[f"{direction}.{name}"] for name in ("A", "B", "Cy", "Dy", "K", "Se"))
        x, adjoint, e = np.zeros((101, 3)), np.zeros((100, 3)), np.zeros_like(y)
        x[0] = start
        for k in range(100):
            e[k] = y[k] - Cy @ x[k] - Dy @ u[k]
            x[k + 1] = A @ x[k] + B @ u[k] + K @ e[k]
        for k in range(99, 0, -1):
            evidence = Cy[used].T @ np.linalg.solve(Se[np.ix_(used, used)], e[k, used])
            adjoint[k - 1] = (A - K @ Cy).T @ adjoint[k] + evidence
        return x[:100], adjoint, e, x[100]

    x, adjoint, e, last = run("forward", y, u)
    start = r["backward_start"] @ np.r_[last, y[-1, used], u[-1]]
    xb, adjoint_b, *_ = run("backward", y[::-1], u[::-1], start)
    filtered = r["z_mean"] + x @ r["forward.Cz"].T + u @ r["forward.Dz"].T + e @ r["forward.CzKf"].T
    phi = np.column_stack([np.ones(100), y, u, x, adjoint, xb[::-1], adjoint_b[::-1]])
    assert_allclose(filtered + adjoint @ r["M"].T + phi @ r["W"].T, expected, atol=1e-10)


def test_records_may_come_in_any_order_and_unknown_ones_are_ignored(model, path):
    records = dict(reversed(unpack(path.read_bytes()).items()))
    assert_array_equal(load_bytes(path, pack({**records, "later": 1.5})).forward.K, model.forward.K)


def test_truncated_and_altered_files_are_refused(path):
    whole = path.read_bytes()
    for at in [*range(1, 30), *range(30, len(whole), 97), len(whole) - 1]:
        with pytest.raises(ValueError, match="truncated"):
            load_bytes(path, whole[:at])
        with pytest.raises(ValueError, match="checksum" if at >= 20 else "psidx file"):
            load_bytes(path, whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    with pytest.raises(ValueError, match="altered"):
        load_bytes(path, whole + b"\n")


def test_foreign_and_newer_files_are_refused(model, path):
    whole = path.read_bytes()
    for foreign in (b"", b"time,speed\n", pickle.dumps(model), whole.replace(b"\r\n", b"\n")):
        with pytest.raises(ValueError, match="not a psidx file"):
            load_bytes(path, foreign)
    with pytest.raises(ValueError, match=r"version 6, newer.*upgrade"):
        load_bytes(path, pack(unpack(whole), version=6))
    with pytest.raises(ValueError, match="holds a model, not a stream"):
        load_bytes(path, whole, psidx.Stream.load)
    with pytest.raises(ValueError, match="holds a stream, not a model"):
        psidx.load(SAVED / "stream-v1.psidx")


@pytest.mark.parametrize(
    "shape",
    [(2**31, 2**31), (2**32, 2**32), (2**61, 1), (2**64 - 1, 2**64 - 1), (2**62, 0), (0, 2**62), (3, 4)],
)
def test_no_size_is_trusted(path, shape):
    records = unpack(path.read_bytes())
    claim = record("forward.A", records.pop("forward.A"), shape)
    with pytest.raises(ValueError, match="claims more values"):
        load_bytes(path, pack(records, claim))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("y_names.count", 2**60, "wrong count"),
        ("y_names.count", -1, "wrong count"),
        ("y_names.count", 2, "2 names for 5 channels"),
        ("channels", [0, 5], "channels in use"),
        ("channels", [-1, 2], "channels in use"),
        ("channels", [1, 1], "channels in use"),
        ("trained_on", 3, "backward model"),
        ("trained_on", 2**32, "trained_on"),
        ("forward.K", None, "forward.K is missing"),
        ("forward.K", b"text", "wrong type"),
        ("forward.K", np.zeros((5, 3)), "K "),
        ("forward.A", np.full((3, 3), np.nan), "A "),
        ("backward.A", 50 * np.eye(3), "not stable"),
        ("W", np.zeros((2, 3)), "W "),
        ("report.nx", [1, 2], "one value"),
    ],
)
def test_wrong_contents_under_a_valid_checksum_are_refused(path, name, value, words):
    with pytest.raises(ValueError, match=words):
        load_bytes(path, pack({**unpack(path.read_bytes()), name: value}))


def test_text_that_cpp_saved_in_another_encoding_opens(path, model):
    loaded = load_bytes(
        path, pack({**unpack(path.read_bytes()), "y_names.0": b"\xb5V", "notes": b"\xed\xa0"})
    )
    assert loaded.y_names == ["\ufffdV", *model.y_names[1:]]
    assert loaded.filter(np.zeros((4, model.ny)), u=np.zeros((4, model.nu))).shape == (4, model.nz)


@pytest.mark.parametrize(
    ("name", "value"), [("x", [1.0]), ("P", np.eye(3)), ("samples", -1), ("filtered", 0.0)]
)
def test_a_stream_that_does_not_fit_its_model_is_refused(tmp_path, name, value):
    records = {**unpack((SAVED / "stream-v1.psidx").read_bytes(), version=1), name: value}
    with pytest.raises(ValueError, match="the stream's"):
        load_bytes(tmp_path / "stream", pack(records, version=1), psidx.Stream.load)


def test_file_errors_are_oserrors_that_name_the_path(model, tmp_path):
    absent = tmp_path / "absent" / "model"
    for action in (psidx.load, model.save):
        with pytest.raises(FileNotFoundError) as caught:
            action(absent)
        assert caught.value.filename == str(absent)
        with pytest.raises(IsADirectoryError):
            action(tmp_path)
    assert not list(tmp_path.iterdir())


@posix
@pytest.mark.parametrize("killed", [False, True])
def test_a_save_cut_short_leaves_the_old_file_whole(path, killed):
    """A limit on file size stops the write after 1,000 bytes, with an error or with a fatal signal."""
    old = path.read_bytes()
    script = f"""
import resource, signal, sys, psidx
model = psidx.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if killed else "SIG_IGN"})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
model.save(sys.argv[2])
"""
    run = subprocess.run([sys.executable, "-c", script, SAVED / "model-v1.psidx", path], capture_output=True)
    assert path.read_bytes() == old
    left = [other.stat().st_size for other in path.parent.iterdir() if other != path]
    if killed:
        assert (run.returncode, left) == (-signal.SIGXFSZ, [1000])
    else:
        assert b"OSError" in run.stderr and b"model.psidx" in run.stderr and left == []


@posix
@pytest.mark.parametrize("dangling", [False, True])
def test_a_save_goes_through_a_link(model, tmp_path, dangling):
    link, target = tmp_path / "latest", tmp_path / "target"
    link.symlink_to("target")
    if not dangling:
        target.write_bytes(b"old")
    model.save(link)
    assert link.is_symlink() and psidx.load(target).nx == 3


@posix
def test_a_save_keeps_permissions_and_spares_what_is_not_a_file(model, path):
    path.chmod(0o640)
    model.save(path)
    assert path.stat().st_mode & 0o777 == 0o640
    pipe, loop = path.with_name("pipe"), path.with_name("loop")
    os.mkfifo(pipe)
    loop.symlink_to("loop")
    for action in (model.save, psidx.load):
        with pytest.raises(ValueError, match="not a regular file"):
            action(pipe)
        with pytest.raises(OSError, match="symbolic link"):
            action(loop)
    assert pipe.is_fifo() and loop.is_symlink()
