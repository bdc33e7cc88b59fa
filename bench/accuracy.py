"""Held-out R2 on recordings given as .npz files with y and z. docs/accuracy.md gives the method."""

import argparse
import warnings
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

import psidx
from psidx.typing import Array
from speed_report import print_table

COLUMNS = ("Wiener", "Network", "PSID alone", "Linear `tune`", "`tune`")
DECODERS = ("predict", "filter", "smooth")
ROWS = ("predict", "filter", "lag of 2", "smooth")


def windows(y: Array, reach: int, two_sided: bool) -> Array:
    """y[k], and its means over lags 1, 2, 3 to 4, 5 to 8 and so on. They do better than single lags."""
    sums = np.cumsum(np.pad((y - y.mean(0)) / (y.std(0) + 1e-12), [(reach + 1, reach), (0, 0)]), 0)
    far = [0, *2 ** np.arange(reach.bit_length())]
    edges = [-1 - lag for lag in far[::-1]] + (far if two_sided else [0])
    rows = np.arange(len(y)) + reach + 1
    means = [(sums[rows + b] - sums[rows + a]) / np.sqrt(b - a) for a, b in pairwise(edges)]
    return np.hstack(means).astype(np.float32)


def trained_network(features: Array, z: Array, penalty: float) -> MLPRegressor:
    network = MLPRegressor(
        hidden_layer_sizes=128,
        alpha=penalty,
        early_stopping=True,
        n_iter_no_change=5,
        tol=1e-3,
        random_state=0,
    )
    return network.fit(features, z.squeeze().astype(np.float32))


def network_estimates(y: Array, z: Array, test: slice, two_sided: bool) -> Array:
    """Its reach and its penalty are chosen on the last fifth of the training rows."""
    rows = np.setdiff1d(np.flatnonzero(~np.isnan(z).any(1)), np.arange(test.start, test.stop))
    mean, deviation = z[rows].mean(0), z[rows].std(0)
    z, (inner, held) = (z - mean) / deviation, np.split(rows, [4 * len(rows) // 5])
    features = {reach: windows(y, reach, two_sided) for reach in (4, 32)}

    def score(choice: tuple[int, float]) -> float:
        own = features[choice[0]]
        return float(trained_network(own[inner], z[inner], choice[1]).score(own[held], z[held]))

    reach, penalty = max(product(features, (0.1, 1.0, 10.0)), key=score)
    estimates = trained_network(features[reach][rows], z[rows], penalty).predict(features[reach][test])
    return np.asarray(mean + deviation * estimates.reshape(-1, len(mean)))


def compare(y: Array, z: Array) -> dict[tuple[str, str], float]:
    """By method and decoder."""
    linear = psidx.cross_validate(y, z, estimates=False, nonlinear=False)
    tuned = psidx.cross_validate(y, z, estimates=False, baseline=False)
    tests = [slice(begin, end) for ((_, begin, end),) in tuned.folds]
    r2 = {}
    for column, found in (("Linear `tune`", linear), ("`tune`", tuned)):
        late = [m.smooth(y[test], lag=2) for m, test in zip(found.models, tests, strict=True)]
        r2[column, "lag of 2"] = psidx.r2(z, np.vstack(late))
    for name in DECODERS:
        r2["Linear `tune`", name], r2["`tune`", name] = linear.pooled_r2[name], tuned.pooled_r2[name]
        plain = [getattr(m.psid, name)(y[test]) for m, test in zip(linear.models, tests, strict=True)]
        r2["PSID alone", name] = psidx.r2(z, np.vstack(plain))
        if name != "predict":
            r2["Wiener", name] = linear.pooled_r2[f"wiener_{name}"]
            estimates = [network_estimates(y, z, test, name == "smooth") for test in tests]
            r2["Network", name] = psidx.r2(z, np.vstack(estimates))
    return {key: float(np.nanmean(scores)) for key, scores in r2.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    warnings.simplefilter("ignore", psidx.PSIDWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)
    rows = [["Recording", "Decoder", *COLUMNS]]
    for path in parser.parse_args().recordings:
        with np.load(path) as file:
            scores = compare(*(file[name].astype(float).reshape(len(file[name]), -1) for name in "yz"))
        for name in ROWS:
            cells = [f"{scores[column, name]:.3f}" if (column, name) in scores else "" for column in COLUMNS]
            rows.append([path.stem if name == ROWS[0] else "", name, *cells])
    print_table(rows)


if __name__ == "__main__":
    main()
