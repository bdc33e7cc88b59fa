"""Exit, Ctrl-C and limits on memory leave the process in order."""

import signal

import numpy as np
import pytest

import psidx
from support import run_python, with_holes

DAEMON = """
import threading, time, psidx
y, z = psidx.StochasticModel.random(4, 6, 2, rng=0).simulate(20000, rng=1)
model = psidx.fit(y, z, nx=4)

class Slow:
    shape, dtype = y.shape, y.dtype
    def __getitem__(self, rows):
        time.sleep(0.001)
        return y[rows]

def forever():
    while True:
        {}

for _ in range(4):
    threading.Thread(target=forever, daemon=True).start()
time.sleep(0.1)
"""


@pytest.mark.parametrize(
    "work",
    ["model.filter(y)", "model.smooth(Slow())", "psidx.fit(y, z, 4, progress=lambda *_: time.sleep(0.001))"],
)
def test_exit_while_daemon_threads_are_in_the_core(work):
    run = run_python(DAEMON.format(work))
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_on_the_process_gets_the_stated_refusal(limit):
    pytest.importorskip("resource")
    run = run_python(
        "import resource, numpy, psidx\n"
        f"resource.setrlimit(resource.{limit}, (3 * 10**9,) * 2)\n"
        "psidx.fit(numpy.random.default_rng(0).normal(size=(20000, 100)), nx=4, horizon=150)"
    )
    assert "this machine allows 3" in run.stderr


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
def test_ctrl_c_stops_a_long_block_of_a_stream_after_a_whole_sample():
    y, z = psidx.StochasticModel.random(4, 20, 2, rng=0).simulate(200_000, rng=1)
    model, y = psidx.fit(y[:9000], z[:9000], nx=4), with_holes(y, 0.05, 0)
    stream, usual = model.online(), signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            stream.step(y)
    finally:
        signal.signal(signal.SIGVTALRM, usual)
    done = stream.samples
    assert 0 < done < len(y)
    np.testing.assert_allclose(stream.step(y[done]).filtered, model.filter(y[: done + 1])[-1], atol=1e-6)
