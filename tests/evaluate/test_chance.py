"""Shuffles give false alarms at the stated rate, and importance is what a missing channel costs."""

import numpy as np
import pytest
from scipy.signal import lfilter

import psidx
from support import blocks_without, warnings_allowed

pytest.importorskip("matplotlib").use("Agg")
plot = psidx.plot

QUICK = {"nx": 1, "horizon": 2, "repair": False, "baseline": False, "backward": None}


def test_a_real_relation_is_beyond_every_shuffle(data):
    z = data.z.copy()
    z[100:300] = np.nan
    found = psidx.cross_validate(data.y, z, nx=4, shuffles=99)
    assert found.p_value == dict.fromkeys(
        ("predict", "filter", "smooth", "wiener_filter", "wiener_smooth"), 0.01
    )
    assert found.chance["filter"].shape == (99,) and abs(found.chance["filter"]).max() < 0.05
    assert "chance" in repr(found) and "p = 0.01" in plot.chance(found).get_legend().get_texts()[1].get_text()


@pytest.mark.parametrize(("pole", "trials"), [(0.9, 1), (0.99, 1), (1, 1), (0.9, 30), (0.9, 6)])
def test_unrelated_signals_raise_few_false_alarms(pole, trials):
    """With trials, both also follow the time within a trial, which is no relation between them."""
    p = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = lfilter([1], [1, -pole], rng.normal(size=(600, 3)), axis=0).reshape(trials, -1, 3)
        x = (
            x / x.std()
            + 0.2 * rng.normal(size=x.shape)
            + (trials > 1) * np.sin(np.arange(x.shape[1]) / 3)[:, None]
        )
        with warnings_allowed():
            p.append(psidx.cross_validate(x[..., :2], x[..., 2:], **QUICK, shuffles=19).p_value["filter"])
    assert np.mean(np.array(p) <= 0.05) <= 0.12 and 0.35 < np.mean(p) < 0.7


def test_importance_is_the_loss_when_a_channel_is_missing(data):
    y = np.c_[data.y, np.random.default_rng(0).normal(size=len(data.y))]
    found = psidx.cross_validate(y, data.z, nx=4, importance=True, baseline=False)
    y[:, 2] = np.nan
    without = np.vstack([model.smooth(blocks_without(y, k)[1]) for k, model in enumerate(found.models)])
    lost = found.pooled_r2["smooth"].mean() - psidx.r2(data.z, without).mean()
    assert found.importance["smooth"][2] == pytest.approx(lost, abs=1e-9)
    assert abs(found.importance["filter"][-1]) < 0.002 < found.importance["filter"].max()
    assert [bar.get_height() for bar in plot.importance(found).patches] == list(found.importance["filter"])
    with pytest.raises(ValueError, match="shuffles=99"):
        plot.chance(found)


@pytest.mark.parametrize(("shuffles", "cause"), [(-1, "is -1"), (10**9, "at most"), (7000, "only 6000 rows")])
def test_bad_counts(data, shuffles, cause):
    with pytest.raises(ValueError, match=cause):
        psidx.cross_validate(data.y, data.z, **QUICK, shuffles=shuffles)
    with pytest.raises(ValueError, match="no z"):
        psidx.cross_validate(data.y, nx=2, shuffles=9)
