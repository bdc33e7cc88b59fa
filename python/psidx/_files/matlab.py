"""Reading .mat files. A cell array, or a field of a struct array, is trials, in MATLAB's linear order."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from psidx._files.lazy import transposed
from psidx._files.stored import Catalogue, Entry, Stored, summary

_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_NESTED = "it holds text, objects, or cells within cells; each trial must be a numeric matrix"


def open_v5(path: str) -> Catalogue:
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about variables that may never be asked for
        variables = scipy.io.loadmat(file)
    return dict(
        entry for name, value in variables.items() if name[:2] != "__" for entry in _entries_v5(name, value)
    )


def _entries_v5(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            yield from _entries_v5(
                f"{name}.{field}", value[field].item() if value.size == 1 else value[field]
            )
    elif hasattr(value, "dtype"):
        kind = {"O": "cell", "U": "char", "V": "object"}.get(value.dtype.kind, value.dtype)
        yield name, Entry(summary(value.shape, kind), partial(_stored_v5, value))


def _stored_v5(value: Any) -> Stored:
    cells = value.ravel(order="F") if value.dtype == object else [value]
    if any(cell is None or cell.dtype.hasobject for cell in cells):
        raise ValueError(_NESTED)
    return Stored([cell.toarray() if scipy.sparse.issparse(cell) else cell for cell in cells], matlab=True)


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
        catalogue[path.replace("/", ".")] = Entry(described, partial(_stored_v73, node))

    file.visititems(visit)
    return catalogue


def _class_of(node: Any) -> str:
    # A struct array's fields are references without a class.
    unmarked = "struct" if not hasattr(node, "dtype") else "cell" if node.dtype == object else "double"
    kind = node.attrs.get("MATLAB_class", unmarked)
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _stored_v73(node: Any) -> Stored:
    if _class_of(node) == "cell" and not node.attrs.get("MATLAB_empty"):
        return Stored([_matrix_v73(node.file[cell]) for cell in node[()].ravel()], matlab=True)
    return Stored([_matrix_v73(node)], matlab=True)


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
    matrix = scipy.sparse.csc_matrix((node["data"][()], node["ir"][()], node["jc"][()]), shape=shape)
    matrix.check_format(full_check=True)
    return matrix.toarray()
