"""Trade models with the program built from exchange.cpp, and check that both sides estimate the same.

Usage: python exchange.py PROGRAM
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import psidx

y, z = psidx.StochasticModel.random(4, 12, 2, rng=0).simulate(10_000, rng=1)
y[5000:5020, 3] = np.nan
model = psidx.fit(y, z, nx=4)

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    model.save(folder / "python.psidx")
    y.tofile(folder / "y.f64")
    z.tofile(folder / "z.f64")
    subprocess.run([sys.argv[1], folder], check=True)

    from_cpp = psidx.load(folder / "cpp.psidx")
    for decoder in ("predict", "filter", "smooth"):
        here = getattr(model, decoder)(y)
        decoded = np.abs(np.fromfile(folder / f"{decoder}.f64").reshape(z.shape) - here).max()
        fitted = np.abs(getattr(from_cpp, decoder)(y) - here).max()
        print(f"{decoder:8}differs by {decoded:.1e} decoded in C++, and by {fitted:.1e} fitted in C++")
        if not (decoded < 1e-12 and fitted < 1e-8):
            sys.exit("C++ and Python disagree")
