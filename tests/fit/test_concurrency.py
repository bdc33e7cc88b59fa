"""Forks, Python threads and Ctrl-C."""

import multiprocessing
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import psidx


def smoothed(y, z):
    return psidx.fit(y, z, nx=4, n1=2, threads=2).smooth(y, threads=2)


@pytest.mark.skipif(sys.platform == "win32", reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fit_after_fork(data, chunk_rows):
    chunk_rows(500)
    alone = smoothed(data.y, data.z)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(smoothed, (data.y, data.z)).get(120), alone)


def test_fits_at_once_from_python_threads(data, chunk_rows):
    chunk_rows(500)
    y = np.ma.MaskedArray(data.y)  # read through Python, so the core's threads contend for the GIL
    alone = smoothed(y, data.z)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(smoothed, [y] * 6, [data.z] * 6):
            np.testing.assert_array_equal(found, alone)


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGINT")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_fit_that_would_take_days(threads):
    script = f"""
import signal, threading, numpy as np, psidx
signal.signal(signal.SIGINT, signal.default_int_handler)
y = np.broadcast_to(np.random.default_rng(0).normal(size=(20_000, 60)), (20_000, 20_000, 60))
# This line can only be printed if the fit lets go of the GIL.
threading.Timer(0.5, lambda: print("running", flush=True)).start()
try:
    psidx.fit(y, y[..., :2], nx=4, factorization="qr", threads={threads})
except KeyboardInterrupt:
    print("stopped")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()


def test_an_error_in_the_progress_function_cancels_the_fit(data):
    def cancel(stage, done, total):
        if stage == "moments":
            raise TimeoutError(stage)

    with pytest.raises(TimeoutError, match="moments"):
        psidx.fit(data.y, data.z, nx=2, progress=cancel)
