"""Every entrance against every container. The truth is what the entrance gives for plain lists of arrays."""

import inspect
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr
from matplotlib.figure import Figure

import psidx
from psidx import compat
from psidx._cli import main
from psidx.compat.evaluation import evalPrediction
from psidx.sklearn import PSIDRegressor
from support import assert_rounding_apart, warnings_allowed

TRIALS, LENGTH, DT = 6, 200, 0.05
RNG = np.random.default_rng(0)
PLAIN = psidx.StochasticModel.random(2, 3, 2, rng=1)
TRUE = psidx.StochasticModel(
    *(getattr(PLAIN, name) for name in ("A", "Cy", "Cz", "Q", "R", "S")), B=RNG.normal(size=(2, 2))
)
U = RNG.normal(size=(TRIALS * LENGTH, 2))
Y, Z = TRUE.simulate(len(U), RNG, u=U)
Z += 0.1 * RNG.normal(size=Z.shape)


@dataclass(frozen=True)
class Recorded:
    values: np.ndarray  # (trials, samples, channels)
    names: list[str]
    times: np.ndarray  # within a trial

    @property
    def rows(self):
        return np.concatenate(self.values)

    @property
    def clock(self):
        return (100.0 * np.arange(len(self.values))[:, None] + self.times).ravel()


def recorded(trials):
    named = {"y": (Y, ["a", "b", "c"]), "z": (Z, ["vx", "vy"]), "u": (U, ["light", "tone"])}
    return {
        role: Recorded(values.reshape(trials, -1, len(names)), names, DT * np.arange(len(values) // trials))
        for role, (values, names) in named.items()
    }


def indexed(r):
    index = pd.MultiIndex.from_product([range(len(r.values)), r.times], names=["trial", "time"])
    return pd.DataFrame(r.rows, index, r.names)


def frames(r):
    found = [pd.DataFrame(trial, pd.to_timedelta(r.times, "s"), r.names) for trial in r.values]
    return found if len(found) > 1 else found[0]


def epochs(r):
    starts = 100.0 * np.arange(len(r.values))
    return nap.TsdFrame(
        r.clock, r.rows, time_support=nap.IntervalSet(starts - 1, starts + 90), columns=r.names
    )


def dimensions(r):
    array = xr.DataArray(r.values, {"time": r.times, "channel": r.names}, ("trial", "time", "channel"))
    return array.transpose("channel", "trial", "time") if len(r.values) > 1 else array[0].T


def coordinate(r):
    trial = "time", np.repeat(np.arange(len(r.values)), len(r.times))
    return xr.DataArray(r.rows, {"time": r.clock, "unit": r.names, "trial": trial}, ("time", "unit"))


def from_file(r):
    with tempfile.TemporaryDirectory() as folder, warnings_allowed():
        indexed(r).to_csv(path := f"{folder}/r.csv")
        trials = psidx.read(path, r.names, trials="trial").y
    return trials if len(trials) > 1 else trials[0]


CONTAINERS = {
    "pandas index": indexed,
    "pandas nullable": lambda r: indexed(r).astype("Float64"),
    "pandas list": frames,
    "pynapple": epochs,
    "xarray dimensions": dimensions,
    "xarray coordinate": coordinate,
    "Signal": lambda r: psidx.Signal(indexed(r)),
    "read": from_file,
}


def arrays(r):
    return list(r.values) if len(r.values) > 1 else r.values[0]


def packed(container, signals):
    return {role: container(r) for role, r in signals.items()}


@cache
def trained(kind):
    y, z, u = packed(indexed, recorded(TRIALS)).values()
    return {
        "model": lambda: psidx.fit(y, z, 2, horizon=3, u=u),
        "without u": lambda: psidx.fit(y, z, 2, horizon=3),
        "shifted": lambda: psidx.fit_shifted(y, z, 2, horizon=3),
        "sklearn": lambda: PSIDRegressor(2, horizon=3).fit(y, z, u),
        "compat": lambda: compat.IPSID(y, z, u, 2, 2, 3),
    }[kind]()


def learned(model):
    return model.filter(Y[:50], u=U[:50] if model.nu else None)


def rows(estimates):
    return psidx.Signal(estimates).to_numpy()


def updated(y, z, u):
    summary = psidx.summarize(*packed(indexed, recorded(TRIALS)).values())
    summary.update(y, z, u, new_trial=True)
    return learned(psidx.fit(summary, nx=2, horizon=3))


def decoder(name, **keywords):
    return lambda y, u: rows(getattr(trained("model"), name)(y, u=u, **keywords))


def ends(found):
    return np.hstack([rows(part) for part in found])


# Each takes the signals that its parameters name.
LEARNING = {
    "fit": lambda y, z, u: learned(psidx.fit(y, z, 2, horizon=3, u=u)),
    "fit for simulation": lambda y, z, u: learned(psidx.fit(y, z, 2, horizon=3, u=u, focus="simulation")),
    "tune": lambda y, z, u: learned(psidx.tune(y, z, u)),
    "select": lambda y, z, u: learned(psidx.select(y, z, [1, 2], horizon=3, ridge=0, u=u, folds=3).model),
    "cross_validate": lambda y, z, u: rows(
        psidx.cross_validate(y, z, folds=3, u=u, nx=2, horizon=3, baseline=False).estimates["filter"]
    ),
    "fit_shifted": lambda y, z: learned(psidx.fit_shifted(y, z, 2, horizon=3).predictor),
    "PSIDRegressor.fit": lambda y, z, u: learned(PSIDRegressor(2, horizon=3).fit(y, z, u).model_),
    "summarize": lambda y, z, u: learned(psidx.fit(psidx.summarize(y, z, u), nx=2, horizon=3)),
    "PSIDRegressor.partial_fit": lambda y, z, u: learned(
        PSIDRegressor(2, horizon=3).partial_fit(y, z, u).model_
    ),
    "identify": lambda y, z, u: psidx.steps.identify(y, z, 2, horizon=3, u=u).A,
    "PSID": lambda y, z: compat.PSID(y, z, 2, 2, 3).predict(Y[:50])[0],
    "IPSID": lambda y, z, u: compat.IPSID(y, z, u, 2, 2, 3).predict(Y[:50], U[:50])[0],
}
DECODING = {
    "Summary.update": updated,
    **{f"Model.{name}": decoder(name) for name in ("predict", "filter", "smooth", "states", "predict_y")},
    "Model.smooth_y": lambda y, u: ends(trained("model").smooth_y(y, u=u, return_std=True)),
    "Model.check": lambda y, u: trained("model").check(y, u=u).autocorrelation,
    "Model.recalibrate": lambda y: learned(trained("without u").recalibrate(y)),
    "Model.modes": lambda y, z, u: trained("model").modes(y, z, u=u).time_constant_interval,
    "Model.simulate": lambda u: rows(trained("model").simulate(u)),
    "ShiftedModel.filter": lambda y: rows(trained("shifted").filter(y)),
    "align": lambda y, u: psidx.align(trained("model"), TRUE, y, u=u).A,
    "parameter_errors": lambda y, u: [*psidx.parameter_errors(trained("model"), TRUE, y, u=u).values()],
    "PSIDRegressor.predict": lambda y, u: trained("sklearn").predict(y, u),
    "PSIDRegressor.score": lambda y, z, u: [0, trained("sklearn").score(y, z, u=u)],
    "LSSM.predict": lambda y, u: ends(trained("compat").predict(y, u)),
    "Stream.step": lambda y, u: ends(trained("model").online().step(y, u)),
    "LSSM.kalman": lambda y, u: ends(trained("compat").kalman(y, u)),
}
UNNAMED = {
    **{
        f"StochasticModel.{name}": lambda y, u, name=name: rows(getattr(TRUE, name)(y, u=u))
        for name in ("predict", "filter", "smooth")
    },
    "StochasticModel.estimate": lambda y, u: TRUE.estimate(y, u=u).x,
}
SCORING = {
    "r2": lambda z, u: psidx.r2(z, u),
    "estimates": lambda z, u: psidx.plot.estimates(z, u, ax=Figure().subplots()).lines[1].get_ydata(),
    "evalPrediction": lambda z, u: evalPrediction(z, u, "CC"),
}
ENTRANCES = LEARNING | DECODING | UNNAMED | SCORING
GENERATING = {"StochasticModel.simulate", "LSSM.generateRealization", "LSSM.generateObservationFromStates"}
ONE_STRETCH = {"Stream.step", "LSSM.kalman", "StochasticModel.estimate"}


def roles(name):
    return [role for role in inspect.signature(ENTRANCES[name]).parameters if role in "yzu"]


def signals_for(name):
    return recorded(1 if name in ONE_STRETCH else TRIALS)


def enter(name, container, signals):
    """The result, and all that it was warned of."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = ENTRANCES[name](**{role: container(signals[role]) for role in roles(name)})
    return np.asarray(found), "\n".join(str(w.message) for w in seen if w.category is psidx.PSIDWarning)


def against_containers(entrances):
    return pytest.mark.parametrize(
        ("name", "container"),
        [
            pytest.param(name, make, id=f"{name}-{kind}")
            for name in entrances
            for kind, make in CONTAINERS.items()
        ],
    )


def test_the_table_has_every_entrance():
    found = set()
    for module in (psidx, psidx.sklearn, psidx.steps, compat, compat.evaluation):
        for name in module.__all__:
            owner = getattr(module, name)
            members = vars(owner).items() if inspect.isclass(owner) else [("", owner)]
            for member, function in members:
                if inspect.isfunction(function) and not member.startswith("_"):
                    taken = {"y", "z", "u", "Y", "trueValue"} | ({"X"} if module is psidx.sklearn else set())
                    if taken & {*inspect.signature(function).parameters}:
                        found.add(f"{name}.{member}".rstrip("."))
    assert found - set(ENTRANCES) == {"read", "hankel", *GENERATING}  # these take no recording


@against_containers(ENTRANCES)
def test_trials_and_missing_values_are_kept(name, container):
    signals = signals_for(name)
    holed = signals[role := roles(name)[0]].values.copy()
    if name != "Model.modes" and role != "u":  # these must be the training data, and complete
        holed[0, 20:23] = np.nan
    signals[role] = replace(signals[role], values=holed)
    found, said = enter(name, container, signals)
    expected, usual = enter(name, arrays, signals)
    assert_rounding_apart(found, expected)
    assert said == usual


@against_containers(DECODING)
def test_channels_in_another_order_are_refused(name, container):
    for role in roles(name):
        signals = signals_for(name)
        signals[role] = replace(signals[role], names=signals[role].names[::-1])
        with pytest.raises(ValueError, match="order"):
            enter(name, container, signals)


@against_containers(SCORING)
def test_estimates_in_another_order_are_refused(name, container):
    signals = signals_for(name)
    with pytest.raises(ValueError, match="order"):
        enter(name, container, signals | {"u": replace(signals["z"], names=["vy", "vx"])})


def without(r, rows):
    return replace(r, values=np.delete(r.values, rows, axis=1), times=np.delete(r.times, rows))


def against_two_containers(entrances):
    """What follows the taking apart of a container is the same for all."""
    kinds = "pandas index", "xarray dimensions"
    cases = [
        pytest.param(name, CONTAINERS[kinds[k % 2]], id=name) for k, name in enumerate(sorted(entrances))
    ]
    return pytest.mark.parametrize(("name", "container"), cases)


def on_rows(found, expected, kept):
    """What was expected, at the rows that were kept if it has one for each sample."""
    return expected if found.shape == expected.shape else expected[np.tile(kept, len(expected) // len(kept))]


@against_two_containers((LEARNING | DECODING | UNNAMED).keys() - {"Model.modes", "Model.simulate"})
def test_a_lost_row_is_a_missing_one(name, container):
    signals, kept = signals_for(name), np.arange(signals_for(name)["y"].values.shape[1]) != 70
    found, said = enter(name, container, {role: without(r, 70) for role, r in signals.items()})
    for role, r in signals.items():
        values = r.values.copy()
        values[:, 70] = values[:, 69] if role == "u" else np.nan
        signals[role] = replace(r, values=values)
    assert_rounding_apart(found, on_rows(found, enter(name, arrays, signals)[0], kept))
    assert "from row 70: lost rows are taken as missing" in said


@against_two_containers(
    {name for name in LEARNING | DECODING | UNNAMED if len(roles(name)) > 1} - {"Model.modes"}
)
def test_signals_are_paired_by_their_times(name, container):
    """The others have five rows more, before those of y."""
    signals = signals_for(name)
    found, said = enter(name, container, signals | {"y": without(signals["y"], range(5))})
    expected, usual = enter(name, arrays, {role: without(r, range(5)) for role, r in signals.items()})
    assert_rounding_apart(found, expected)
    assert said == usual


@against_two_containers(SCORING)
def test_estimates_are_scored_at_their_times(name, container):
    z, estimate = (
        signals_for(name)["z"],
        replace(without(signals_for(name)["u"], range(5)), names=["vx", "vy"]),
    )
    expected = enter(name, arrays, {"z": without(z, range(5)), "u": estimate})[0]
    assert_rounding_apart(enter(name, container, {"z": z, "u": estimate})[0], expected)


@against_containers(sorted(ONE_STRETCH))
def test_trials_are_not_joined_in_silence(name, container):
    try:
        said = enter(name, container, recorded(TRIALS))[1]
    except ValueError as error:
        said = str(error)
    assert "6 trials" in said


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (name, kind)
        for name in ENTRANCES
        for kind in ["list", "dict", "series", "pynapple"]
        if "y" in roles(name) and (kind != "pynapple" or len(roles(name)) > 1)  # alone, a group is counted
    ],
)
def test_spike_times_are_sent_to_read(name, kind):
    trains = [np.sort(RNG.uniform(0, 60, count)) for count in (30, 50, 41)]
    spikes = {
        "list": lambda: trains,
        "dict": lambda: dict(enumerate(trains)),
        "series": lambda: pd.Series(trains),
        "pynapple": lambda: nap.TsGroup({k: nap.Ts(train) for k, train in enumerate(trains)}),
    }[kind]()
    given = {"y": spikes, "z": Z, "u": U}
    with pytest.raises((ValueError, TypeError), match=r"spike times.*psidx\.read"):
        ENTRANCES[name](**{role: given[role] for role in roles(name)})


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_dt_is_taken_from_the_times(container):
    y, z, _ = packed(container, recorded(TRIALS)).values()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        models = [
            psidx.fit(y, z, 2),
            psidx.tune(y, z),
            psidx.select(y, z, 2, horizon=3, ridge=0).model,
            psidx.fit_shifted(y, z, 2).predictor,
            psidx.cross_validate(y, z, folds=2, nx=2, baseline=False).models[0],
            psidx.cross_validate(y, z, folds=2, baseline=False).models[0],
            PSIDRegressor().fit(y, z).model_,
        ]
    assert [model.dt for model in models] == [DT] * len(models)


@pytest.mark.parametrize("container", [kind for kind in CONTAINERS if kind != "read"])
def test_estimates_come_back_in_kind(container):
    signals, container = recorded(TRIALS), CONTAINERS[container]
    expected = trained("model").smooth(signals["y"].values, u=signals["u"].values)
    found = trained("model").smooth(container(signals["y"]), u=container(signals["u"]))
    wanted = container(replace(signals["z"], values=expected))
    assert type(found) is (pd.DataFrame if isinstance(wanted, psidx.Signal) else type(wanted))
    assert getattr(found, "dims", None) in (getattr(wanted, "dims", None), ("time", "channel"))
    found, wanted = psidx.Signal(found), psidx.Signal(wanted)
    assert (found.channel_names, len(found.trials)) == (["vx", "vy"], TRIALS)
    np.testing.assert_array_equal(found.times, wanted.times)
    assert_rounding_apart(found.to_numpy(), wanted.to_numpy())


@pytest.mark.parametrize(
    "command",
    [
        "demo r.csv --y a,b,c --z v*",
        "tune r.csv --y a,b,c --z v* -o new.psidx",
        "fit r.csv --y a,b,c --z v* --nx 2 -o new.psidx",
        "select r.csv --y a,b,c --z v* --nx 2 --horizon 3",
        "decode m.psidx r.csv -o out.npy",
        "check m.psidx r.csv",
        "recalibrate m.psidx r.csv -o new.psidx",
    ],
)
def test_each_command_tells_once_of_a_lost_row(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trained("without u").save("m.psidx")
    y, z, _ = packed(indexed, recorded(TRIALS)).values()
    z.join(y.iloc[:, ::-1]).drop((2, DT * 70)).to_csv("r.csv")
    assert main([*command.split(), "--trials", "trial"]) == 0
    assert capsys.readouterr().err.count("from row 470: lost rows") == 1
