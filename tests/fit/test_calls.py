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


def test_a_warning_about_the_signals_points_to_the_callers_line(data):
    y, z = psidx.Signal(data.y, channel_names=list("abcdef")), psidx.Signal(data.y[:, 0], channel_names=["a"])
    with pytest.warns(psidx.PSIDWarning) as raised:
        psidx.fit(y, z, nx=4)
    assert "shared_channels" in [one.message.code for one in raised]
    assert {one.filename for one in raised} == {__file__}


def test_control_characters_in_names_are_spelled_out_in_errors():
    def named(values, name="\x1b[2J"):
        return psidx.Signal(values, channel_names=[name])

    true, y = psidx.StochasticModel(0.5, 1, 1, 1, 1, B=1), np.arange(50.0) % 7
    model = psidx.Model.from_parameters(A=0.5, Cy=1, Cz=1, Q=1, R=1, B=1)
    infinite = named(np.r_[np.inf, y[1:]])
    for call in (
        lambda: model.filter(infinite, u=y),
        lambda: model.simulate(infinite),
        lambda: psidx.r2(infinite, y),
        lambda: psidx.align(model, true, infinite, u=y),
        lambda: psidx.parameter_errors(model, true, infinite, u=y),
        lambda: psidx.summarize(named(y)) + psidx.summarize(named(y, "other")),
    ):
        with pytest.raises(ValueError, match=r"\\x1b\[2J"):
            call()
