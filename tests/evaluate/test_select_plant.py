"""What select scores for a plant: y, several steps ahead, and simulations."""

import numpy as np
import pytest

import psidx
from plants import coloured
from support import blocks_without, warnings_allowed

U = 10 * coloured(3000, np.random.default_rng(0))
Y, Z = psidx.StochasticModel.random(4, 3, 2, rng=1, nu=2).simulate(len(U), 1, u=U)


@pytest.mark.parametrize(
    ("z", "asked", "score"),
    [
        (None, {}, lambda m, y, z, u: psidx.r2(y, m.simulate(u))),
        (None, {"decoder": "predict_y"}, lambda m, y, z, u: psidx.r2(y, m.predict_y(y, u=u))),
        (None, {"steps": 7}, lambda m, y, z, u: psidx.r2(y, m.predict_y(y, 7, u=u))),
        (Z, {"steps": 7}, lambda m, y, z, u: psidx.r2(z, m.predict(y, 7, u=u))),
        (Z, {"decoder": "simulate"}, lambda m, y, z, u: psidx.r2(y, m.simulate(u))),
        (Z, {"decoder": "simulate_z", "n3": 1}, lambda m, y, z, u: psidx.r2(z, m.simulate(u, "z"))),
        (None, {"focus": "simulation"}, lambda m, y, z, u: psidx.r2(y, m.simulate(u))),
    ],
)
def test_a_score_is_that_of_a_fit_on_the_other_folds(z, asked, score):
    with warnings_allowed():
        found = psidx.select(Y, z, 2, horizon=5, ridge=0, folds=3, u=U, **asked)
        for fold, row in enumerate(found.scores):
            (ys, y), (zs, z_test), (us, u) = (blocks_without(s, fold, 3) for s in (Y, Z, U))
            model = psidx.fit(ys, None if z is None else zs, u=us, **found.best)
            assert row["score"] == pytest.approx(score(model, y, z_test, u).mean(), abs=1e-6)


def test_simulation_finds_the_order():
    found = psidx.select(
        Y, u=U, nx=[1, 2, 3, 4, 6], horizon=10, focus="simulation", rule="one_standard_error"
    )
    assert found.best["nx"] == 4
    assert found.model.report.focus == "simulation"


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"decoder": "simulate", "u": None}, "needs the inputs u"),
        ({"decoder": "simulate", "steps": 2}, "steps applies to predictions only"),
        ({"decoder": "filter", "steps": 2}, "steps applies to predictions only"),
        ({"steps": 0}, "steps is 0"),
        ({"decoder": "simulate_z", "z": None}, "without z"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(ValueError, match=message):
        psidx.select(Y, **{"z": Z, "u": U, "nx": 2} | asked)
