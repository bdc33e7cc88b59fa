"""What every entry point gets from the shared call and options."""

import numpy as np
import pytest

import psidx
import psidx.compat

FITS = {
    "fit": lambda y, z, **how: psidx.fit(y, z, 2, **how),
    "select": lambda y, z, **how: psidx.select(y, z, 2, horizon=4, ridge=0, folds=2, **how),
    "fit_shifted": lambda y, z, **how: psidx.fit_shifted(y, z, 2, **how),
    "identify": lambda y, z, **how: psidx.steps.identify(y, z, 2, **how),
}


@pytest.mark.parametrize(
    "fit", [*FITS.values(), lambda y, z: psidx.compat.PSID(y, z, 2, 2, 4)], ids=[*FITS, "compat"]
)
def test_a_warning_points_at_the_users_line(data, fit):
    with pytest.warns(psidx.PSIDWarning, match="set aside") as caught:
        fit(np.c_[data.y, np.zeros(len(data.y))], data.z)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_threads_and_progress(data, fit):
    heard = []
    fit(data.y, data.z, threads=1, progress=lambda *call: heard.append(call))
    assert heard
    with pytest.raises(ValueError, match="threads is 0"):
        fit(data.y, data.z, threads=0)
    with pytest.raises(TypeError, match="progress must be"):
        fit(data.y, data.z, progress="yes")


@pytest.mark.filterwarnings("ignore::psidx.PSIDWarning")
@pytest.mark.parametrize(
    ("remove_mean", "centred"), [(True, "yzu"), (False, ""), ("z", "z"), (["y", "u"], "yu")]
)
def test_only_the_named_means_are_removed(data, remove_mean, centred):
    signals = {"y": data.y, "z": data.z, "u": np.random.default_rng(0).normal(size=(len(data.y), 1))}
    model = psidx.fit(**signals, nx=2, remove_mean=remove_mean)
    for name, values in signals.items():
        expected = values.mean(0) * (name in centred)
        np.testing.assert_allclose(getattr(model, f"{name}_mean"), expected, atol=1e-12)


@pytest.mark.parametrize("options", [{"remove_mean": ["x"]}, {"remove_mean": None}, {"cz_from": "filter"}])
def test_wrong_choices_are_named(data, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        psidx.fit(data.y, data.z, 2, **options)
