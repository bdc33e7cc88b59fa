"""Each decoder's docstring stands by itself."""

import inspect
import re

import pytest

import psidx
from support import DECODERS, run_python

METHODS = [
    *(getattr(psidx.Model, name) for name in (*DECODERS, "states", "predict_y")),
    *(getattr(psidx.StochasticModel, name) for name in DECODERS),
    psidx.ShiftedModel.filter,
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__qualname__)
def test_it_documents_exactly_its_own_parameters(method):
    documented = re.findall(r"^(\w+) : ", inspect.getdoc(method), re.MULTILINE)
    assert documented == [*list(inspect.signature(method).parameters)[1:], "estimates"]


def test_psidx_imports_without_docstrings():
    done = run_python("import psidx", "-OO")
    assert done.returncode == 0, done.stderr
