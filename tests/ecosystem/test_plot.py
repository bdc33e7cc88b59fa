from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import psidx
from support import run_python

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

TRUE = psidx.StochasticModel.random(4, 5, 2, rng=0)
Y, Z = TRUE.simulate(2000, 1)
MODEL = psidx.fit(Y, Z, 4, n1=3, horizon=5)


@pytest.fixture(autouse=True)
def every_figure_renders():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_estimates_show_a_part_and_score_the_whole():
    _, given = pyplot.subplots()
    estimate = MODEL.filter(Y)
    ax = psidx.plot.estimates(Z, {"_filter": estimate}, 1, samples=slice(10, 50), dt=0.5, ax=given)
    assert ax is given and len(pyplot.get_fignums()) == 1
    for line, values in zip(ax.lines, (Z, estimate), strict=True):
        assert_array_equal(line.get_xydata(), np.column_stack([np.arange(10, 50) / 2, values[10:50, 1]]))
    r2 = 1 - np.mean((Z - estimate)[:, 1] ** 2) / Z[:, 1].var()
    assert legend(ax) == ["true", f"_filter (R² {r2:.3f})"]


def test_estimates_take_names_an_index_and_trials():
    z = pd.DataFrame(Z, columns=["a", r"$\oops$"], index=pd.Index(np.arange(2000) / 4, name="t"))
    ax = psidx.plot.estimates(z, MODEL.filter(Y), r"$\oops$")
    assert_array_equal(ax.lines[0].get_xydata(), np.column_stack([z.index, Z[:, 1]]))
    assert ax.get_xlabel() == "t" and "oops" in ax.get_ylabel()
    ax = psidx.plot.estimates([Z[:30], Z[30:]], MODEL.filter([Y[:30], Y[30:]]))
    assert list(ax.lines[-1].get_xdata()) == [30, 30]


def test_singular_values_mark_those_kept():
    ax = psidx.plot.singular_values(MODEL)
    values = MODEL.report.singular_values_z
    assert_allclose(ax.lines[0].get_ydata(), values / values[0])
    assert [len(line.get_xdata()) for line in ax.lines[1::2]] == [3, 1]
    assert legend(psidx.plot.singular_values(psidx.fit(Y, nx=2))) == ["stage 2, from y: 2 kept"]


def test_eigenvalues_are_those_of_A():
    ax = psidx.plot.eigenvalues(MODEL, TRUE)
    first, second, true = (np.asarray(points.get_offsets()) @ [1, 1j] for points in ax.collections)
    assert (len(first), len(second), legend(ax)) == (3, 1, ["from z", "from y", "true"])
    assert_allclose(np.poly(np.concatenate([first, second])), np.poly(MODEL.forward.A), atol=1e-12)
    assert_allclose(np.poly(true), np.poly(TRUE.A), atol=1e-12)


def test_trajectories_keep_trials_apart():
    states = MODEL.states(Y.reshape(4, 500, 5))
    ax = psidx.plot.trajectories(states, (2, 0))
    for line, trial in zip(ax.lines[::2], states, strict=True):
        assert_array_equal(line.get_xydata(), trial[:, [2, 0]])


def test_the_band_is_a_ninety_per_cent_interval():
    estimate, std = MODEL.smooth(Y, return_std=True)
    both = {"filter": MODEL.filter(Y), "smooth": estimate}
    ax = psidx.plot.estimates(Z, both, 1, std={"smooth": std}, samples=slice(0, 20))
    ((band,),) = (drawn.get_paths() for drawn in ax.collections)
    for k in range(20):
        edges = np.unique(band.vertices[band.vertices[:, 0] == k, 1])
        assert_allclose(edges, estimate[k, 1] + np.array([-1.645, 1.645]) * std[k, 1])
    assert ["90% band" in text for text in legend(ax)] == [False, False, True]


def test_a_models_trajectories_are_smoothed_coloured_and_averaged():
    trials, conditions = [Y[:30], Y[30:50], Y[50:90]], ["b", "_$a$", "b"]
    states = [x[:, :2] for x in MODEL.states(trials, kind="smooth")]
    ax = psidx.plot.trajectories(MODEL, y=trials, conditions=conditions)
    for line, k, color in zip(ax.lines[::2], (1, 0, 2), ("C0", "C1", "C1"), strict=True):
        assert_array_equal(line.get_xydata(), states[k])
        assert line.get_color() == color
    assert legend(ax) == [r"_\$a\$", "b"]
    ax = psidx.plot.trajectories(states, conditions=conditions, average=True)
    assert_allclose(ax.lines[2].get_xydata(), (states[0] + states[2][:30]) / 2)
    many = psidx.plot.trajectories(np.zeros((12, 5, 2)), conditions=range(12))
    assert len({line.get_color() for line in many.lines}) == 12


def test_innovations_show_each_channel_and_name_the_changed_one():
    check = MODEL.check(Y + 3 * Y.std(0) * np.eye(5)[4])
    ax = psidx.plot.innovations(check)
    assert_array_equal(np.transpose([line.get_ydata() for line in ax.lines[:5]]), check.autocorrelation)
    assert "channel 4, changed" in legend(ax)


def test_scores_tell_psid_from_n1_of_zero():
    found = psidx.select(Y, Z, nx=[1, 2], n1=[0, None], horizon=3, ridge=0.0, folds=3, backward=None)
    table = pd.DataFrame(found.scores)
    lines = {line.get_label(): line.get_ydata() for line in psidx.plot.scores(found).lines}
    for label, rows in (("horizon 3", table.n1 != 0), ("horizon 3, n1 = 0", table.n1 == 0)):
        assert_allclose(lines[label], table[rows].groupby("nx").score.mean())


def test_scores_are_the_folds_means():
    found = psidx.select(Y, Z, nx=[1, 2, 4], n1=[1, None], horizon=[3, 5], ridge=0.0, folds=3, backward=None)
    means = pd.DataFrame(found.scores).groupby(["horizon", "nx", "n1"], dropna=False).score.mean()
    lines = {line.get_label(): line.get_xydata() for line in psidx.plot.scores(found).lines}
    for horizon in (3, 5):
        assert_allclose(lines[f"horizon {horizon}"], means[horizon].groupby("nx").max().reset_index())
    assert_allclose(lines["chosen"], [[found.best["nx"], means.max()]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: psidx.plot.estimates(Z, Z[:5]), r"estimate has shape \(5, 2\)"),
        (lambda: psidx.plot.estimates(Z, Z, 2), "columns 0 to 1"),
        (lambda: psidx.plot.estimates(Z, Z, "speed"), "column names"),
        (lambda: psidx.plot.estimates(Z, Z, samples=slice(5000, None)), "holds none"),
        (lambda: psidx.plot.estimates(Z, Z, dt=0), "dt is 0"),
        (lambda: psidx.plot.trajectories(Z[:, :1]), "columns 0 to 0"),
        (lambda: psidx.plot.estimates(Z, {"a": Z}, std=Z), "std must be a dict"),
        (lambda: psidx.plot.estimates(Z, Z, std=Z[:5]), "std has shape"),
        (lambda: psidx.plot.trajectories(MODEL), "give y="),
        (lambda: psidx.plot.trajectories([Z, Z], conditions=[1]), "1 labels, but there are 2 trials"),
        (lambda: psidx.plot.innovations(MODEL), "check must be"),
        (lambda: psidx.plot.eigenvalues(TRUE.A), "model must be"),
        (lambda: psidx.plot.scores(MODEL), "found must be"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert not pyplot.get_fignums()


def test_the_notebook_summary_escapes_names():
    name = "<b>x</b> & y"
    y = pd.DataFrame(np.column_stack([Y, np.zeros(len(Y))]), columns=[*"abcde", "<i>"])
    with pytest.warns(psidx.PSIDWarning):
        model = psidx.fit(y, pd.DataFrame(Z, columns=[name, "v"]), 4)
    page = ElementTree.fromstring(model._repr_html_())
    assert {node.tag for node in page.iter()} == {"div", "strong", "table", "tr", "th", "td"}
    rows = {row[0].text: [cell.text for cell in row[1:]] for row in page.iter("tr")}
    assert rows[name] == [f"{model.report.r2[d][0]:.3f}" for d in ("predict", "filter", "smooth")]
    assert rows["warning"] == model.report.warnings
    assert "training" not in psidx.fit(Y, nx=2)._repr_html_()


@pytest.mark.parametrize(("module", "extra"), [("plot", "matplotlib"), ("sklearn", "sklearn")])
def test_a_missing_extra_says_what_to_install(module, extra):
    script = f"import sys; sys.modules[{extra!r}] = None; import psidx; psidx.{module}"
    run = run_python(script)
    assert f"ImportError: psidx.{module} needs" in run.stderr and "pip install" in run.stderr


def test_a_plant_is_shown_by_its_simulation_and_its_gain():
    u = np.random.default_rng(0).normal(size=(500, 2))
    model = psidx.Model.from_parameters(A=0.9, Cy=[[1], [2]], Q=1, R=np.eye(2), B=[[1, 3]])
    response = signal.lfilter([0, 2], [1, -0.9], u @ [1, 3])
    ax = psidx.plot.simulation(model, np.c_[response, response + u[:, 0]], u, 1)
    assert legend(ax)[1].startswith("simulated (R² 0.9")
    assert ax.get_ylabel() == "y[1]"
    assert_allclose(ax.lines[1].get_ydata(), response, atol=1e-10)

    ax = psidx.plot.frequency_response(model, 1)
    assert legend(ax) == ["from u[0]", "from u[1]"]
    frequency, gain = ax.lines[1].get_data()
    assert_allclose(gain, np.abs(signal.freqz([0, 6], [1, -0.9], frequency, fs=1)[1]))
    with pytest.raises(ValueError, match="columns 0 to 1"):
        psidx.plot.frequency_response(model, 2)
    with pytest.raises(ValueError, match="no inputs"):
        psidx.plot.frequency_response(MODEL)


def test_estimates_are_drawn_in_the_units_of_z_and_scored_as_r2_does():
    z, estimate = psidx.Signal(100 * Z, units="cm"), MODEL.filter(Y)
    ax = psidx.plot.estimates(z, psidx.Signal(estimate, units="m"), 1)
    assert_allclose(ax.lines[1].get_ydata(), 100 * estimate[:, 1])
    assert f"{psidx.r2(Z, estimate)[1]:.3f}" in legend(ax)[1]
    angle = pd.Series(np.arange(2000.0) % 360, name="heading_deg")
    ax = psidx.plot.estimates(angle, ((angle + 10) % 360).where(angle.index > 4))
    assert f"{1 - 100 / np.var(angle[5:]):.3f}" in legend(ax)[1]


def test_a_simulation_is_paired_with_y_by_their_times():
    times, u = np.arange(2000) / 50, np.random.default_rng(0).normal(size=2000)
    model = psidx.fit(Y, u=u, nx=2)
    ax = psidx.plot.simulation(model, pd.DataFrame(Y, times), pd.Series(u, times).iloc[50:])
    assert_allclose(ax.lines[0].get_ydata(), Y[50:, 0])
    assert_allclose(ax.lines[1].get_ydata(), model.simulate(u[50:])[:, 0])


def test_the_axis_is_a_column_of_times_and_never_runs_back():
    times, estimate = np.arange(2000) / 50, MODEL.filter(Y)
    ax = psidx.plot.estimates(pd.DataFrame(Z).assign(time=times), estimate)
    assert_array_equal(ax.lines[0].get_xdata(), times)
    ax = psidx.plot.estimates(pd.DataFrame(Z, times % 10), estimate)
    assert_array_equal(ax.lines[0].get_xdata(), np.arange(2000))
    both = {"a": pd.DataFrame(estimate, times), "b": pd.DataFrame(estimate, times + 1)}
    with pytest.raises(ValueError, match="b has other times"):
        psidx.plot.estimates(pd.DataFrame(Z, times), both)
