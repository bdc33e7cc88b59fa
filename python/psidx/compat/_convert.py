"""A model in PyPSID's form as a psidx one."""

from typing import Any

import numpy as np

from psidx import Model
from psidx.checks import as_matrix
from psidx.compat.PrepModel import _units
from psidx.typing import Array

_ONLY_PREDICTS = (
    "a converted model only predicts, since its Q, R and S identify no filter, smoother or error bars; "
    "refit with psidx.fit, or use Model.from_parameters if those noises are known"
)


def from_pypsid(system: Any) -> Model:
    """The `psidx.Model` for an ``LSSM``, PyPSID's own or this package's, in the data's units.

    Its ``predict``, ``predict_y`` and ``states`` give the three results of ``system.predict``, live too.
    It refuses to filter or smooth, since a fit's Q, R and S do not identify those: `psidx.fit` learns them
    from z. For noises that are known, use `psidx.Model.from_parameters`.
    """
    if any(getattr(system, name, None) is None for name in ("A", "C")):
        raise TypeError(f"system must be an LSSM, with matrices A and C, not {type(system).__name__}")
    m = dynamics(system)
    Cz, Dz = optional(system, "Cz"), optional(system, "Dz")
    nz = 0 if Cz is None else len(Cz)
    nu = max((a.shape[1] for a in (m.get("B"), m.get("Dy"), Dz) if a is not None), default=0)
    y_mean, y = _units(getattr(system, "YPrepModel", None), len(m["Cy"]), "Y")
    z_mean, z = _units(getattr(system, "ZPrepModel", None) if nz else None, nz, "Z")
    u_mean, u = _units(getattr(system, "UPrepModel", None) if nu else None, nu, "U")
    m |= {name: a for name, a in (("Cz", Cz), ("Dz", Dz)) if a is not None}

    x = np.ones(len(m["A"]))
    scales = {"B": (x, 1 / u), "Cy": (y, x), "Dy": (y, 1 / u), "Cz": (z, x), "Dz": (z, 1 / u)}
    scales |= {"K": (x, 1 / y), "R": (y, y), "S": (x, y), "Se": (y, y)}
    for name, (rows, columns) in scales.items():
        if name not in m:
            continue
        if m[name].shape != (len(rows), len(columns)):
            raise ValueError(f"{name} has shape {m[name].shape}, but must be {len(rows), len(columns)}")
        m[name] = m[name] * np.outer(rows, columns)
    means = {"y_mean": y_mean, "z_mean": z_mean, "u_mean": u_mean}
    model = Model.from_parameters(**m, **means, P0=initial_covariance(system))
    return Model(model._core.only_predicting(_ONLY_PREDICTS))


def initial_covariance(system: Any) -> Array | None:
    """The covariance of the first state, if the fit left one that still suits the system."""
    P0 = getattr(system, "_start", ())
    return np.array(P0) if len(P0) == len(np.atleast_2d(system.A)) else None


def optional(system: Any, name: str) -> Array | None:
    return matrix_or_none(getattr(system, name, None), name)


def matrix_or_none(value: Any, name: str) -> Array | None:
    """An absent matrix may be None, empty, or an array that holds None. Any other is copied."""
    if all(item is None for item in np.ravel(value)):
        return None
    return as_matrix(np.atleast_2d(value), name).copy()


def dynamics(system: Any) -> dict[str, Array]:
    """The matrices that concern y, by psidx's names and in the model's own units."""
    names = {"A": "A", "B": "B", "Cy": "C", "Dy": "D", "Q": "Q", "R": "R", "S": "S", "K": "K"}
    m = {ours: a for ours, theirs in names.items() if (a := optional(system, theirs)) is not None}
    Se = optional(system, "innovCov")
    if "K" in m and "Q" not in m:
        # Without gaps, the predictor does not depend on Se.
        K, Se = m["K"], np.eye(len(m["Cy"])) if Se is None else Se
        if Se.shape != (K.shape[1],) * 2:
            raise ValueError(f"K has shape {K.shape}, which does not fit {len(Se)} channels of Y")
        m |= {"Q": K @ Se @ K.T, "S": K @ Se, "R": Se}
    if "Q" not in m or "R" not in m:
        raise ValueError("the system needs either Q and R, or K")
    if "K" in m and Se is not None and np.isfinite(m["K"]).all():
        m["Se"] = Se
    else:
        m.pop("K", None)
    return m
