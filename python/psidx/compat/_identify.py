"""PyPSID's two fitting functions."""

from typing import Any

import numpy as np

from psidx import Model, Signal, StateSpace, fit
from psidx._base import warn
from psidx._data.blocks import channels_of
from psidx.checks import as_flag, as_int, as_matrix, as_number, as_signals
from psidx.compat.LSSM import LSSM
from psidx.compat.PrepModel import PrepModel
from psidx.typing import Array


def PSID(
    Y: Any,
    Z: Any = None,
    nx: int | None = None,
    n1: int = 0,
    i: Any = None,
    WS: dict[str, Any] | None = None,
    return_WS: bool = False,
    fit_Cz_via_KF: bool = True,
    time_first: bool = True,
    remove_mean_Y: bool = True,
    remove_mean_Z: bool = True,
    zscore_Y: bool = False,
    zscore_Z: bool = False,
) -> Any:
    """Fit an `LSSM` of ``nx`` states, the first ``n1`` of them learned from Z, with horizon ``i``.

    Parameters
    ----------
    Y, Z : array_like, or lists of trials
        Samples in rows, or in columns if not ``time_first``. NaN means not measured.
    i : int, or a pair
        The horizon; or those of Y and of Z.
    WS, return_WS
        No Hankel matrix is built, so there is nothing to cache: ``WS`` is ignored, and ``return_WS`` gives
        ``(model, {})``.
    fit_Cz_via_KF : bool
        Regress Z on the Kalman predictor's states, or else on the windows' states.
    remove_mean_Y, remove_mean_Z, zscore_Y, zscore_Z : bool
        The model's matrices are for the signals so prepared. A z-score always removes the mean.
    """
    return IPSID(**locals())


def IPSID(
    Y: Any,
    Z: Any = None,
    U: Any = None,
    nx: int | None = None,
    n1: int = 0,
    i: Any = None,
    WS: dict[str, Any] | None = None,
    return_WS: bool = False,
    fit_Cz_via_KF: bool = True,
    time_first: bool = True,
    remove_mean_Y: bool = True,
    remove_mean_Z: bool = True,
    remove_mean_U: bool = True,
    zscore_Y: bool = False,
    zscore_Z: bool = False,
    zscore_U: bool = False,
    missing_marker: float | None = None,
    remove_nonYrelated_fromX1: bool = False,
    n_pre: float = np.inf,
    n3: int = 0,
) -> Any:
    """As `PSID`, with known inputs U. Values of Y and Z equal to ``missing_marker`` were not measured.

    With U, the numbers are those of `psidx.fit`, which differ from PyPSID's.

    Parameters
    ----------
    remove_nonYrelated_fromX1 : bool
        Keep a path from U to Z that Y does not see out of the first n1 states. It needs Z, U, and n1 and
        ``n_pre`` above 0.
    n_pre : int
        The states of the model of Y that does so. By default up to 4 nx, as ``i`` allows.
    n3 : int
        How many of the nx states model that path, at most nx - n1.
    """
    given = _admitted(time_first, Y=Y, Z=Z, U=U)
    marker = None if missing_marker is None else as_number(missing_marker, "missing_marker")
    trials, preps = {}, {}
    for name, remove_mean, zscore in (
        ("Y", remove_mean_Y, zscore_Y),
        ("Z", remove_mean_Z, zscore_Z),
        ("U", remove_mean_U, zscore_U),
    ):
        trials[name], preps[name] = _prepared(given.get(name), name, remove_mean, zscore, marker)

    horizons = [as_int(value, "i") for value in np.ravel(np.array(i, dtype=object))]
    if len(horizons) not in (1, 2):
        raise ValueError(f"i is {i!r}, but must be one horizon, or those of Y and of Z")
    nx = as_int(nx, "nx")
    n1 = 0 if Z is None else min(as_int(n1, "n1"), nx)
    path: dict[str, Any] = {"n3": 0}
    if (
        as_flag(remove_nonYrelated_fromX1, "remove_nonYrelated_fromX1")
        and n_pre != 0
        and n1
        and U is not None
    ):
        most = given["Y"]._width * (horizons[0] - 1)
        # Near the most that the horizon carries, a model of y has wild modes.
        n_pre = max(nx, min(4 * nx, most // 2)) if n_pre == np.inf else as_int(n_pre, "n_pre")
        path = {"n_pre": min(n_pre, most), "n3": min(as_int(n3, "n3"), nx - n1)}
    elif n3:
        needs = "remove_nonYrelated_fromX1=True, Z, U, and n1 and n_pre above 0"
        warn("n3_ignored", f"n3 is ignored, as in PyPSID: it needs {needs}")
    model = fit(
        trials["Y"],
        trials["Z"] and Signal(trials["Z"], "z", units="a.u."),  # so an angle stays on a line, as in PyPSID
        nx - path["n3"],
        n1=n1,
        **path,
        horizon=horizons[0],
        z_horizon=horizons[1] if len(horizons) == 2 else None,
        backward=None,
        repair=False,
        u=trials["U"],
        remove_mean=[name.lower() for name, prep in preps.items() if prep.remove_mean],
        cz_from="predictor" if as_flag(fit_Cz_via_KF, "fit_Cz_via_KF") or path["n3"] else "windows",
    )
    names = {name: given[name].channel_names for name in "YU" if name in given}
    system = LSSM(_parameters(model, preps) | {"_names": names})
    return (system, {}) if return_WS else system


def _admitted(time_first: bool, **given: Any) -> dict[str, Signal]:
    def upright(values: Any) -> Any:
        many = isinstance(values, list | tuple) and all(hasattr(trial, "shape") for trial in values)
        if many or values is None:
            return values and list(map(upright, values))
        return values.T if hasattr(values, "T") else np.transpose(values)

    if not as_flag(time_first, "time_first"):
        given = {name: upright(values) for name, values in given.items()}
    signals = as_signals(given)
    for name, signal in signals.items():
        if len(widths := sorted(set(map(channels_of, signal.trials)))) != 1:
            raise ValueError(
                f"{name} must have trials with one number of channels, but has {widths}; check time_first"
            )
    return signals


def _prepared(
    signal: Signal | None, name: str, remove_mean: bool, zscore: bool, marker: float | None
) -> tuple[list[Array] | None, PrepModel]:
    """The trials as they are fitted, and their scales. The fit finds the means."""
    zscore = as_flag(zscore, f"zscore_{name}")
    std = np.ones(0 if signal is None else signal._width)
    prep = PrepModel(None, std, as_flag(remove_mean, f"remove_mean_{name}") or zscore, zscore)
    if signal is None:
        return None, prep
    trials = [as_matrix(trial[:], name) for trial in signal.trials]
    if marker is not None and name != "U":
        trials = [np.where(trial == marker, np.nan, trial) for trial in trials]
    if zscore:
        samples = np.ma.masked_invalid(np.concatenate(trials), copy=False)
        varies = np.ma.filled(np.ma.ptp(samples, axis=0) > 0, False)
        std[varies] = samples[:, varies].std(axis=0, ddof=1)
        trials = [trial / std for trial in trials]
    return trials, prep


def _parameters(model: Model, preps: dict[str, Any]) -> dict[str, Any]:
    """In PyPSID's basis: its singular values are of sums over the windows, and the core's of means."""
    m, scale = StateSpace(**model._core.forward()), model.report.windows_used**0.25
    params: dict[str, Any] = {"A": m.A, "B": m.B / scale, "C": m.Cy * scale, "D": m.Dy, "Cz": m.Cz * scale}
    params |= {"Q": m.Q / scale**2, "R": m.R, "S": m.S / scale}
    if model.P0 is not None:
        # An array would count as one of PyPSID's parameters.
        params["_start"] = (model.P0 / scale**2).tolist()
    means = {"Y": model.y_mean, "Z": model.z_mean}
    if model.nu:
        params["Dz"], means["U"] = m.Dz.copy(), model.u_mean
    for name, mean in means.items():
        prep = params[f"{name}PrepModel"] = preps[name]
        # Even where the mean is kept, a constant channel has its value there.
        prep.mean, prep.remove_mean = mean * prep.std, prep.remove_mean or bool(mean.any())
    return params | {"_set_aside": [item.channel for item in model.report.set_aside if item.signal == "y"]}
