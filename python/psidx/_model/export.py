"""A model as other programs take it: a system for SciPy or python-control, or a notebook's table."""

from collections import Counter
from html import escape
from typing import Literal

import numpy as np

from psidx import _core
from psidx._model.results import Report
from psidx.checks import as_choice
from psidx.typing import Array

Exported = Literal["y", "z", "both", "filter"]
Channels = tuple[int, list[str] | None]  # how many, and their names

_MOST_CHANNELS = 12
_DECODERS = ("predict", "filter", "smooth")


def system_of(model: _core.Model, outputs: str) -> tuple[tuple[Array, ...], list[str], list[str]]:
    """A, B, C and D, and the labels of the inputs and of the outputs."""
    signals = as_choice(outputs, "outputs", {"y": "y", "z": "z", "both": "yz", "filter": "z"})
    _, ny, nz, nu = model.sizes()
    if signals == "z" and nz == 0:
        raise ValueError("this model was fitted without z, so its only output is y")
    channels = {
        signal: names or [f"{signal}[{k}]" for k in range(count)]
        for signal, names, count in zip("yzu", model.names(), (ny, nz, nu), strict=True)
    }
    given = _labels([channel for signal in signals for channel in channels[signal]])
    if outputs == "filter":
        return _core.filter_system(model), _labels(channels["y"] + channels["u"]), given

    if refusal := model.plant_refusal():
        raise ValueError(refusal)
    m = model.forward()
    direct = {"y": m["Dy"], "z": m["Dz"]} if nu else {"y": np.eye(ny), "z": m["CzKf"]}
    C, D = np.vstack([m[f"C{s}"] for s in signals]), np.vstack([direct[s] for s in signals])
    inputs = channels["u"] or [f"e[{k}]" for k in range(ny)]
    return (m["A"], m["B" if nu else "K"], C, D), _labels(inputs), given


def _labels(channels: list[str]) -> list[str]:
    """python-control takes no dot in a name, and would merge two channels of one name."""
    names = [name.replace(".", "_") for name in channels]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}_{k}" for k, name in enumerate(names)]


def summary(report: Report, channels: dict[str, Channels]) -> str:
    """Plain tables, which take the notebook's own style. Names and warnings are escaped."""
    plain = report.samples and not report.cv_r2
    rows = [("states", f"{report.nx}" + (f", {report.n1} of them from z" if plain else ""))]
    for signal, (count, names) in channels.items():
        if count:
            listed = f": {', '.join(names[:_MOST_CHANNELS])}" if names else ""
            more = ", ..." if names and count > _MOST_CHANNELS else ""
            rows.append((signal, _counted(count, "channel") + listed + more))
    if report.samples:
        z_horizon = f", {report.z_horizon} for z" if report.z_horizon != report.horizon else ""
        missing = f", {_counted(report.missing_cells, 'missing value')}" if report.missing_cells else ""
        rows += [
            ("horizon", f"{report.horizon}{z_horizon}"),
            ("ridge", f"{report.ridge:g}"),
            ("data", f"{_counted(report.samples, 'sample')} in {_counted(report.trials, 'trial')}{missing}"),
            ("factorization", f"{report.factorization} ({report.factorization_reason})"),
            ("initial state", report.initial_state),
        ]
    else:
        rows.append(("data", "none: the parameters were given"))
    if report.psid_share:
        rows.append(("PSID's share", ", ".join(f"{name} {w:.2f}" for name, w in report.psid_share.items())))
    if report.nonlinear:
        rows.append(("nonlinear", ", ".join(report.nonlinear)))
    if report.r2_y:
        means = (f"{name} {np.nanmean(scores):.3f}" for name, scores in report.r2_y.items())
        rows.append(("R² of y", ", ".join(means)))
    rows.append(("spectral radius", f"A {report.radius_A:.4g}, predictor {report.radius_F:.4g}"))
    rows += [("warning", warning) for warning in report.warnings]
    facts = "".join(_row(name, [value], "left") for name, value in rows)
    return f"<div><strong>psidx.Model</strong><table>{facts}</table>{_scores(report, *channels['z'])}</div>"


def _scores(report: Report, nz: int, z_names: list[str] | None) -> str:
    title, found = ("held-out R²", report.cv_r2) if report.cv_r2 else ("training R²", report.r2)
    r2 = {name: found[name] for name in _DECODERS if name in found}
    if not r2:
        return ""
    names = z_names or [f"z[{k}]" for k in range(nz)]
    rows = [
        _row(name, [f"{scores[k]:.3f}" for scores in r2.values()], "right")
        for k, name in enumerate(names[:_MOST_CHANNELS])
    ]
    if nz > _MOST_CHANNELS:
        rows.append(_row(f"and {nz - _MOST_CHANNELS} more", [""] * len(r2), "right"))
    return f"<table>{_row(title, list(r2), 'right', 'th')}{''.join(rows)}</table>"


def _row(name: str, values: list[str], align: str, tag: str = "td") -> str:
    cells = "".join(f'<{tag} style="text-align: {align}">{escape(value)}</{tag}>' for value in values)
    return f'<tr><th style="text-align: left">{escape(name)}</th>{cells}</tr>'


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
