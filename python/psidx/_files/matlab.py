"""MATLAB's files. A cell array, or a field of a struct array, is trials, in linear order."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from psidx._data.arrays import transposed
from psidx._files.catalogue import Catalogue, Variable, summary

_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_NESTED = "it holds text, objects, or cells within cells; each trial must be a numeric matrix"
_CHILD = """
import sys
sys.path[:] = sys.argv[2:]
import pickle, scipy.io
with open(sys.argv[1], "rb") as file:
    pickle.dump(scipy.io.loadmat(file), sys.stdout.buffer, 5)
"""


def open_v5(path: str) -> Catalogue:
    """A damaged file can crash SciPy's reader, so that runs in a child process."""
    with tempfile.TemporaryFile() as result:
        command = [sys.executable, "-W", "ignore", "-c", _CHILD, path, *map(str, sys.path)]
        child = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=result, stderr=subprocess.PIPE)
        if child.returncode:
            last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ValueError(
                f"SciPy's reader {f'failed ({last})' if last else 'crashed'}; is the file damaged?"
            )
        result.seek(0)
        variables = pickle.load(result)  # the child made this pickle; the file holds none
    return dict(item for name in variables if name[:2] != "__" for item in _entries_v5(name, variables[name]))


def _entries_v5(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            yield from _entries_v5(
                f"{name}.{field}", value[field].item() if value.size == 1 else value[field]
            )
    elif hasattr(value, "dtype"):
        kind = {"O": "cell", "U": "char", "V": "object"}.get(value.dtype.kind, value.dtype)
        yield name, Variable(summary(value.shape, kind), partial(_stored_v5, value), matlab=True)


def _stored_v5(value: Any) -> list[Any]:
    cells = value.ravel(order="F") if value.dtype == object else [value]
    if any(cell is None or cell.dtype.hasobject for cell in cells):
        raise ValueError(_NESTED)
    return [_dense(cell) if hasattr(cell, "toarray") else cell for cell in cells]


def _dense(sparse: Any) -> Any:
    sparse.check_format(full_check=True)  # an index out of range would crash the process
    return sparse.toarray()


def open_v73(file: Any) -> Catalogue:
    """From an open HDF5 file, where every array's axes are reversed."""
    catalogue = {}

    def visit(path: str, node: Any) -> None:
        kind = _class_of(node)
        if path.startswith("#") or kind == "struct" or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            described = summary((int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), "sparse")
        elif hasattr(node, "shape"):
            described = summary((0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1], kind)
        else:
            return
        catalogue[path.replace("/", ".")] = Variable(described, partial(_stored_v73, node), matlab=True)

    file.visititems(visit)
    return catalogue


def _class_of(node: Any) -> str:
    # A struct array's fields are references without a class.
    unmarked = "struct" if not hasattr(node, "dtype") else "cell" if node.dtype == object else "double"
    kind = node.attrs.get("MATLAB_class", unmarked)
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _stored_v73(node: Any) -> list[Any]:
    if _class_of(node) == "cell" and not node.attrs.get("MATLAB_empty"):
        return [_matrix_v73(node.file[cell]) for cell in node[()].ravel()]
    return [_matrix_v73(node)]


def _matrix_v73(node: Any) -> Any:
    kind = _class_of(node)
    if node.attrs.get("MATLAB_empty"):  # the dataset holds the dimensions
        return np.empty((0, 0))
    if kind in ("cell", "struct"):
        raise ValueError(_NESTED)
    if kind not in _NUMERIC:  # text and objects are stored as integers
        raise ValueError(f"it is a MATLAB {kind}; save it as a numeric matrix")
    if "MATLAB_sparse" not in node.attrs:
        return transposed(node, range(len(node.shape))[::-1])
    shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if "data" not in node:
        return np.zeros(shape)
    from scipy.sparse import csc_matrix

    return _dense(csc_matrix((node["data"][()], node["ir"][()], node["jc"][()]), shape=shape))
