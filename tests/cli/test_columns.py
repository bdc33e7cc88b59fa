"""The commands find a table's columns by name, and write the names back."""

import csv

import numpy as np
import pytest

import psidx
from psidx._cli import main
from psidx._files.cells import TableOptions
from psidx._files.tables import Table


def write(path, names, values):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([names, *values.tolist()])


@pytest.fixture
def fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, z = psidx.StochasticModel.random(2, 3, 4, rng=1).simulate(600, 2)
    write("rec.csv", ["n1", "n2", "n3", "=1+1", "-x", "2024", "v\u00e9"], np.c_[y, z])
    assert main(["fit", "rec.csv", "--y", "n*", "--z", "=*,-x,2024,v*", "--nx", "2", "-o", "m.psidx"]) == 0
    return y, z, psidx.fit(y, z, nx=2).filter(y)


@pytest.mark.parametrize("options", [[], ["--y", "N*"]])
def test_decode_finds_the_models_columns(fitted, options):
    y, _, expected = fitted
    write("new.csv", ["N3", "other", "N1", "N2"], np.c_[y[:, 2], y[:, 0] ** 2, y[:, :2]])
    assert main(["decode", "m.psidx", "new.csv", *options, "-o", "out.npy"]) == 0
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-10)


def test_written_names_stay_text(fitted):
    assert main(["decode", "m.psidx", "rec.csv", "-o", "out.csv"]) == 0
    with open("out.csv", encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == ["'=1+1", "'-x", "'2024", "v\u00e9"]
    table = Table("out.csv", TableOptions())
    assert list(table.names) == psidx.load("m.psidx").z_names == ["=1+1", "-x", "2024", "v\u00e9"]
    np.testing.assert_allclose(table.read(range(4)), fitted[2], atol=1e-10)


def test_a_pattern_that_takes_in_z_is_reported(fitted, capsys):
    main(["fit", "rec.csv", "--y", "*", "--z", "2024", "--nx", "2", "-o", "m.psidx"])
    assert "psidx: warning: y and z have columns in common: 2024\n" in capsys.readouterr().err
