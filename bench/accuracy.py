"""Held-out R2 on recordings given as .npz files with y and z. docs/accuracy.md gives the method."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import psidx
from psidx.typing import Array
from speed_report import print_table

COLUMNS = ("Wiener", "PyPSID", "`select`", "`tune`", "`nonlinear=True`")
DECODERS = ("predict", "filter", "smooth")


def compare(y: Array, z: Array) -> dict[tuple[str, str], float]:
    """By method and decoder."""
    tuned = psidx.cross_validate(y, z, estimates=False)
    mapped = psidx.cross_validate(y, z, estimates=False, baseline=False, nonlinear=True)
    r2 = {("Wiener", name): tuned.pooled_r2[f"wiener_{name}"] for name in ("filter", "smooth")}
    for name in DECODERS:
        r2["`tune`", name], r2["`nonlinear=True`", name] = tuned.pooled_r2[name], mapped.pooled_r2[name]

    rows = [slice(begin, end) for ((_, begin, end),) in tuned.folds]
    estimates: dict[tuple[str, str], list[Array]] = {}
    for test in rows:
        ys, zs = ([signal[part] for part in rows if part != test] for signal in (y, z))
        for name in DECODERS:
            model = psidx.select(ys, zs, folds=4, decoder=name).model
            estimates.setdefault(("`select`", name), []).append(getattr(model, name)(y[test]))
            if name == "predict":
                estimates.setdefault(("PyPSID", name), []).append(pypsid(ys, zs, model.report, y[test]))
    r2 |= {key: psidx.r2(z, np.vstack(parts)) for key, parts in estimates.items()}
    return {key: float(np.nanmean(scores)) for key, scores in r2.items()}


def pypsid(ys: list[Array], zs: list[Array], orders: psidx.Report, test: Array) -> Array:
    """It has no search, ridge or gaps: it gets psidx's orders, and the stretches that are complete."""
    import PSID

    stretches = []
    for y, z in zip(ys, zs, strict=True):
        whole = ~np.isnan(np.hstack([y, z])).any(1)
        edges = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
        stretches += [(y[a:b].copy(), z[a:b].copy()) for a, b in edges if b - a > 2 * orders.horizon]
    peer = PSID.PSID(*map(list, zip(*stretches, strict=True)), orders.nx, orders.n1, orders.horizon)
    return np.asarray(peer.predict(test)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    warnings.simplefilter("ignore", psidx.PSIDWarning)
    rows = [["Recording", "Decoder", *COLUMNS]]
    for path in parser.parse_args().recordings:
        with np.load(path) as file:
            scores = compare(*(file[name].astype(float).reshape(len(file[name]), -1) for name in "yz"))
        for name in DECODERS:
            cells = [f"{scores[column, name]:.3f}" if (column, name) in scores else "" for column in COLUMNS]
            rows.append([path.stem if name == DECODERS[0] else "", name, *cells])
    print_table(rows)


if __name__ == "__main__":
    main()
