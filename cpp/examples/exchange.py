"""Trade models with programs built from exchange.cpp, and check that all sides estimate the same.

Usage: python exchange.py COMMAND...

A command is a program, after its emulator if it needs one. Each opens the model of every other.
"""

import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import psidx

y, z = psidx.StochasticModel.random(4, 12, 2, rng=0).simulate(10_000, rng=1)
y[5000:5020, 3] = np.nan


def trade(command: str, saved: bytes, folder: Path) -> bytes:
    """Have the program decode with a saved model and fit its own, which is returned."""
    (folder / "python.psidx").write_bytes(saved)
    subprocess.run([*shlex.split(command), folder], check=True)

    model, from_cpp = psidx.load(folder / "python.psidx"), psidx.load(folder / "cpp.psidx")
    for decoder in ("predict", "filter", "smooth"):
        here = getattr(model, decoder)(y)
        decoded = np.abs(np.fromfile(folder / f"{decoder}.f64").reshape(z.shape) - here).max()
        fitted = np.abs(getattr(from_cpp, decoder)(y) - here).max()
        print(f"{decoder:8}differs by {decoded:.1e} decoded in C++, and by {fitted:.1e} fitted in C++")
        if not (decoded < 1e-12 and fitted < 1e-8):
            sys.exit(f"Python and {command} disagree")
    return (folder / "cpp.psidx").read_bytes()


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    y.tofile(folder / "y.f64")
    z.tofile(folder / "z.f64")
    psidx.fit(y, z, nx=4).save(folder / "python.psidx")
    from_python = (folder / "python.psidx").read_bytes()

    models = {command: trade(command, from_python, folder) for command in sys.argv[1:]}
    for command in models:
        for other in models.keys() - {command}:
            trade(command, models[other], folder)
