"""PyPSID's two fitting functions."""

from typing import Any

import numpy as np

from psidx import Model, Signal, StateSpace, fit
from psidx._base import warn
from psidx._data.blocks import channels_of
from psidx.checks import as_flag, as_int, as_matrix, as_number, as_signals
from psidx.compat.LSSM import LSSM
from psidx.compat.PrepModel import PrepModel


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
    given = _admitted(time_first, Y=Y, Z=Z)
    system = _identify(given, _preparations(given, locals()), nx, n1, i, fit_Cz_via_KF)
    return (system, {}) if return_WS else system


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
    if missing_marker is not None:
        given |= {name: _unmarked(given[name], missing_marker) for name in "YZ" if name in given}
    preps = _preparations(given, locals())
    removing = as_flag(remove_nonYrelated_fromX1, "remove_nonYrelated_fromX1")
    path = (n_pre, as_int(n3, "n3")) if removing and n_pre != 0 and n1 and len(given) == 3 else None
    if n3 and path is None:
        needs = "remove_nonYrelated_fromX1=True, Z, U, and n1 and n_pre above 0"
        warn("n3_ignored", f"n3 is ignored, as in PyPSID: it needs {needs}")
    system = _identify(given, preps, nx, n1, i, fit_Cz_via_KF, path)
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


def _unmarked(signal: Signal, marker: Any) -> Signal:
    value = as_number(marker, "missing_marker")
    trials = (as_matrix(trial[:], signal.name) for trial in signal.trials)
    return Signal([np.where(t == value, np.nan, t) for t in trials], channel_names=signal.channel_names)


def _preparations(given: dict[str, Signal], flags: dict[str, Any]) -> dict[str, PrepModel]:
    """For Y, Z and U, by ``flags`` such as zscore_Y. They have their scales; the fit finds the means."""
    preps = {}
    for name in "YZU":
        zscore = as_flag(flags.get(f"zscore_{name}", False), f"zscore_{name}")
        centred = as_flag(flags.get(f"remove_mean_{name}", True), f"remove_mean_{name}") or zscore
        std = np.ones(given[name]._width if name in given else 0)
        if zscore and name in given:
            samples = np.ma.masked_invalid(given[name].to_numpy())
            varies = np.ma.filled(np.ma.ptp(samples, axis=0) > 0, False)
            std[varies] = samples[:, varies].std(axis=0, ddof=1)
        preps[name] = PrepModel(None, std, centred, zscore)
    return preps


def _identify(
    given: dict[str, Signal],
    preps: dict[str, Any],
    nx: Any,
    n1: Any,
    i: Any,
    via_filter: Any,
    path: tuple[float, int] | None = None,
) -> LSSM:
    """``path`` is IPSID's n_pre and n3, where they apply."""
    horizons = [as_int(value, "i") for value in np.ravel(np.array(i, dtype=object))]
    if len(horizons) not in (1, 2):
        raise ValueError(f"i is {i!r}, but must be one horizon, or those of Y and of Z")
    states = as_int(nx, "nx")
    from_z = 0 if "Z" not in given else min(as_int(n1, "n1"), states)
    n_pre, n3 = None, 0
    if path is not None:
        most = given["Y"]._width * (horizons[0] - 1)
        # Near the most that the horizon carries, a model of y has wild modes.
        generous = max(states, min(4 * states, most // 2))
        n_pre = min(generous if path[0] == np.inf else as_int(path[0], "n_pre"), most)
        n3 = min(path[1], states - from_z)
    scaled = {name: [as_matrix(trial[:], name) for trial in signal.trials] for name, signal in given.items()}
    scaled |= {
        name: [trial / preps[name].std for trial in scaled[name]] for name in given if preps[name].zscore
    }
    model = fit(
        scaled["Y"],
        scaled.get("Z"),
        states - n3,
        n1=from_z,
        n_pre=n_pre,
        n3=n3,
        horizon=horizons[0],
        z_horizon=horizons[1] if len(horizons) == 2 else None,
        backward=None,
        repair=False,
        u=scaled.get("U"),
        remove_mean=[name.lower() for name, prep in preps.items() if prep.remove_mean],
        cz_from="predictor" if as_flag(via_filter, "fit_Cz_via_KF") or n3 else "windows",
    )

    params = _parameters(model)
    for name, mean in zip(
        "YZU" if model.nu else "YZ", (model.y_mean, model.z_mean, model.u_mean), strict=False
    ):
        prep = params[f"{name}PrepModel"] = preps[name]
        # Even where the mean is kept, a constant channel has its value there.
        prep.mean, prep.remove_mean = mean * prep.std, prep.remove_mean or bool(mean.any())
    params["_set_aside"] = [item.channel for item in model.report.set_aside if item.signal == "y"]
    params["_names"] = {name: given[name].channel_names if name in given else None for name in "YU"}
    return LSSM(params)


def _parameters(model: Model) -> dict[str, Any]:
    """In PyPSID's basis: its singular values are of sums over the windows, and the core's of means."""
    m, scale = StateSpace(**model._core.forward()), model.report.windows_used**0.25
    params = {"A": m.A, "B": m.B / scale, "C": m.Cy * scale, "D": m.Dy, "Cz": m.Cz * scale}
    params |= {"Q": m.Q / scale**2, "R": m.R, "S": m.S / scale}
    if model.P0 is not None:
        # An array would count as one of PyPSID's parameters.
        params["_start"] = (model.P0 / scale**2).tolist()
    return params | ({"Dz": m.Dz.copy()} if model.nu else {})
