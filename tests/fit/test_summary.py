"""A summary fits as its recording does, however that was split, or else refuses."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oracle
import psidx
from psidx._cli import main
from psidx.sklearn import PSIDRegressor
from support import assert_close, estimates, scores, simulate, warnings_allowed

TRUE = psidx.StochasticModel.random(3, 5, 2, rng=1)
Y, Z = (a + 7 for a in TRUE.simulate(20_000, 0))
TEST = TRUE.simulate(300, 1)[0] + 7
ORDERS = {"nx": 3, "horizon": 5}
LAGS = 120


def by_rows(y, z, **options):
    """QR needs every row, so no summary has a part in this."""
    return psidx.fit(y, z, **ORDERS, factorization="qr", **options)


def assert_same(found, expected, u=None, tolerance=1e-7):
    assert_close(estimates(found, TEST, u), estimates(expected, TEST, u), tolerance)
    for name, r2 in expected.report.r2.items():
        np.testing.assert_allclose(found.report.r2[name], r2, atol=tolerance)
    assert found.report.windows_used == expected.report.windows_used


def slow(samples):
    eye = np.eye(2)
    return psidx.StochasticModel(0.99 * eye, eye, eye, 0.02 * eye, 10 * eye).simulate(samples, 0)


def test_a_summary_gives_the_papers_model():
    summary = psidx.summarize(Y, Z, lags=LAGS)
    assert summary.rows_kept < len(Y) / 6
    model = psidx.fit(summary, **ORDERS, n1=2)
    assert_close(estimates(model, TEST), oracle.decoder([Y], [Z], 3, 2, 5)(TEST, None), 1e-7)
    assert (model.report.reads, model.report.summary_lags) == (0, LAGS)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.integers(1, len(Y) - 1), st.sampled_from("bbbt+")), max_size=40, unique_by=lambda c: c[0]
    )
)
def test_any_split_into_blocks_and_trials_gives_the_usual_fit(cuts):
    """A cut starts a block, a trial, or a summary that is added."""
    cuts = sorted(cuts)
    blocks = zip(*(np.split(a, [row for row, _ in cuts]) for a in (Y, Z)), strict=True)
    summaries = [psidx.summarize(*next(blocks), lags=LAGS)]
    for (_, kind), block in zip(cuts, blocks, strict=True):
        if kind == "+":
            summaries.append(psidx.summarize(*block, lags=LAGS + 9))
        else:
            summaries[-1].update(*block, new_trial=kind == "t")
    starts = [row for row, kind in cuts if kind != "b"]
    with warnings_allowed():
        model = psidx.fit(sum(summaries[1:], summaries[0]), **ORDERS)
        assert_same(model, by_rows(np.split(Y, starts), np.split(Z, starts)))


def test_rows_stay_whole_until_their_sums_are_smaller():
    summary = psidx.summarize(Y[:1500], Z[:1500], lags=LAGS)
    assert summary.rows_kept == 1500
    for first in range(1500, len(Y), 500):
        summary.update(Y[first : first + 500], Z[first : first + 500])
    assert summary.rows_kept < len(Y) / 3
    assert_same(psidx.fit(summary, **ORDERS), by_rows(Y, Z))


def test_sum_adds_the_trials_and_leaves_its_terms():
    first = psidx.summarize(Y, Z, lags=LAGS)
    assert sum([first, first]).trials == 2
    sum([first]).update(Y, Z)
    assert first.samples == len(Y)


def test_an_iterator_is_summarized_in_constant_memory():
    def blocks(rounds):
        return ((Y[k : k + 50], Z[k : k + 50]) for _ in range(rounds) for k in range(0, len(Y), 50))

    short, long = (psidx.summarize(blocks(rounds), lags=LAGS) for rounds in (1, 4))
    assert (short.samples, long.samples, long.trials) == (len(Y), 4 * len(Y), 1)
    assert len(pickle.dumps(long)) < 1.3 * len(pickle.dumps(short))
    assert_same(psidx.fit(short, **ORDERS), by_rows(Y, Z))


@pytest.mark.parametrize("flaw", ["gaps", "dead", "constant", "late", "artefacts", "offset"])
def test_messy_recordings_too(flaw, chunk_rows):
    chunk_rows(700)
    y, z = Y.copy(), Z.copy()
    if flaw == "gaps":
        y[3000:3030], y[9000, 1], z[15_000:15_100] = np.nan, np.nan, np.nan
    elif flaw in ("dead", "constant"):
        y[:, 2] = np.nan if flaw == "dead" else 0.1
    elif flaw == "late":
        y[:19_000, 2] = np.nan
    elif flaw == "artefacts":
        y[[5000, 11_111]] *= 1e20
        z[700:720] = -9999
    else:
        y[10_500:10_600] += 30 * Y.std()
    with warnings_allowed():
        model, expected = psidx.fit(psidx.summarize(y, z, lags=LAGS), **ORDERS), by_rows(y, z)
    assert_same(model, expected)
    assert model.report.repairs == expected.report.repairs
    assert model.report.set_aside == expected.report.set_aside


@pytest.mark.parametrize("options", [{}, {"stable": True}, {"remove_mean": False}, {"n_pre": 4}])
def test_inputs(options):
    true = psidx.StochasticModel.random(3, 5, 2, rng=1, nu=1)
    d = simulate(true, 20_000, 300, 0, lambda n, rng: rng.normal(size=(n, 1)))
    model = psidx.fit(psidx.summarize(d.y, d.z, d.u, lags=400), **ORDERS, **options)
    expected = by_rows(d.y, d.z, u=d.u, **options)
    assert_same(model, expected, d.u_test)
    np.testing.assert_allclose(model.report.r2_y["predict"], expected.report.r2_y["predict"], atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"decoder": "smooth"}, {"steps": 3}, {"decoder": "predict_y", "folds": 4}]
)
def test_select_scores_the_recordings_own_folds(options):
    grid = {"nx": [1, 3], "horizon": 5, **options}
    found = psidx.select(psidx.summarize(Y, Z, lags=300), **grid)
    expected = psidx.select(Y, Z, **grid, factorization="qr")
    np.testing.assert_allclose(*([row["score"] for row in s.scores] for s in (found, expected)), atol=1e-7)


@pytest.mark.slow
def test_tune_is_linear_and_as_good():
    d = simulate(TRUE, 80_000, 5000, 0)
    with warnings_allowed():
        model = psidx.tune(psidx.summarize(d.y, d.z))
    assert model.report.nonlinear == [] and "linear" in str(model.report) and model.report.cv_r2
    np.testing.assert_allclose(
        scores(model, d.y_test, d.z_test), scores(TRUE, d.y_test, d.z_test), atol=0.003
    )


def test_too_few_lags_are_refused_and_the_number_given_will_do():
    y, z = slow(100_000)
    with pytest.raises(ValueError, match="needs a summary with lags = ") as raised:
        psidx.fit(psidx.summarize(y, z, lags=64), nx=2, horizon=10)
    lags = int(str(raised.value).split("= ")[1].split(",")[0])
    model = psidx.fit(psidx.summarize(y, z, lags=lags), nx=2, horizon=10)
    expected = psidx.fit(y, z, 2, horizon=10, factorization="qr")
    assert_close(model.smooth(y[:999]), expected.smooth(y[:999]), 1e-5)


def test_what_sums_cannot_give_is_refused():
    summary = psidx.summarize(Y, Z, lags=LAGS)
    for options in ({"factorization": "qr"}, {"initial_state": "estimated"}):
        with pytest.raises(ValueError, match="cannot serve QR"):
            psidx.fit(summary, **ORDERS, **options)
    with pytest.raises(ValueError, match=r"only 1\d parts"):
        psidx.select(summary, folds=40)
    with pytest.raises(TypeError, match="every row"):
        psidx.cross_validate(summary, nx=2)
    with pytest.raises(TypeError, match="by name"):
        psidx.fit(summary, Z, 3)
    drifting = psidx.summarize(Y + np.linspace(0, 9, len(Y))[:, None], Z, lags=LAGS)
    with pytest.raises(ValueError, match="y drifts"):
        psidx.fit(drifting, **ORDERS)


def test_the_gate_looks_back_across_a_summarys_parts():
    """It believes a level that has held for ten rows. The parts meet at row 10,000."""
    y = Y.copy()
    y[9_985:10_005] = 7 + 300 * (y[9_985:10_005] - 7)
    y[[3_000, 15_500]] = 1e5
    with warnings_allowed():
        found, expected = psidx.fit(psidx.summarize(y, Z, lags=400), **ORDERS), by_rows(y, Z)
    assert found.report.repairs and found.report.repairs == expected.report.repairs
    assert_same(found, expected)


def test_an_artefact_in_the_sums_is_named():
    """A channel that has not yet varied has no gate."""
    y = Y.copy()
    y[:2000, 0], y[3000, 0] = 7, 1e6
    summary = psidx.summarize(y[:2000], Z[:2000], lags=LAGS)
    summary.update(y[2000:], Z[2000:])
    with pytest.raises(ValueError, match="far values of y's channel 0"):
        psidx.fit(summary, **ORDERS)


def test_unlike_signals_are_refused_and_change_nothing():
    def named(names, **options):
        return psidx.summarize(pd.DataFrame(Y[:99], columns=list(names)), Z[:99], **options)

    summary = named("abcde", dt=0.1)
    before = pickle.dumps(summary)
    for other, cause in [
        (named("abcdf"), "'f'"),
        (named("abcde", dt=0.2), "dt"),
        (psidx.summarize(Y), "of z"),
    ]:
        with pytest.raises(ValueError, match=cause):
            summary + other
    for y, cause in [(Y[:9, :4], "channels of y"), (np.full((9, 5), np.inf), "infinite")]:
        with pytest.raises(ValueError, match=cause):
            summary.update(y, Z[:9])
    assert pickle.dumps(summary) == before
    for blocks, error in [(iter([]), ValueError), (iter([Y]), TypeError)]:
        with pytest.raises(error):
            psidx.summarize(blocks)
    with pytest.raises(ValueError, match="lower lags"):
        psidx.summarize(Y, Z, lags=10**12)


def test_it_saves_with_its_names_and_dt(tmp_path):
    psidx.summarize(Y, pd.DataFrame(Z, columns=["a", "b"]), lags=LAGS, dt=0.01).save(tmp_path / "s.psidx")
    model = psidx.fit(psidx.load(tmp_path / "s.psidx"), **ORDERS)
    assert (model.z_names, model.dt) == (["a", "b"], 0.01)
    assert_same(model, by_rows(Y, Z))
    (tmp_path / "cut.psidx").write_bytes((tmp_path / "s.psidx").read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        psidx.load(tmp_path / "cut.psidx")


def test_partial_fit_is_a_fit_to_all_blocks():
    estimator = PSIDRegressor(**ORDERS)
    for y, z in zip(np.split(Y, 4), np.split(Z, 4), strict=True):
        estimator.partial_fit(y, z)
    assert_same(estimator.model_, by_rows(Y, Z))


def test_the_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", y=Y[:9000], z=Z[:9000])
    with h5py.File("b.h5", "w") as file:
        file["y"], file["z"] = Y[9000:], Z[9000:]
    for line in (
        f"summarize a.npz -o a.psidx --lags {LAGS}",
        "summarize a.psidx b.h5 -o both.psidx",
        "fit both.psidx --nx 3 --horizon 5 -o m.psidx",
        "select both.psidx --nx 2,3 --horizon 5",
        "info both.psidx",
    ):
        assert main(line.split()) == 0
    assert "20000 samples in 2 trials" in capsys.readouterr().out
    assert_same(psidx.load("m.psidx"), by_rows(np.split(Y, [9000]), np.split(Z, [9000])))
    assert main(["decode", "both.psidx", "a.npz", "--z", "z"]) == 1
    assert "holds a summary" in capsys.readouterr().err


def test_sparse_counts_are_damped_alike_however_they_arrive():
    rng = np.random.default_rng(0)
    y, z = psidx.StochasticModel.random(3, 12, 2, rng=0).simulate(30_000, rng)
    y = rng.poisson(np.exp(0.9 * y / y.std(0) + np.linspace(-5, -1, 12)))
    summary = psidx.summarize(((y[k : k + 7000], z[k : k + 7000]) for k in range(0, len(y), 7000)), lags=512)
    with warnings_allowed():
        whole, grown = psidx.fit(y, z, nx=3, horizon=10), psidx.fit(summary, nx=3, horizon=10)
    assert "rare units" in whole.report.factorization_reason
    assert_close(grown.smooth(y), whole.smooth(y), 1e-6)


def test_tune_takes_fewer_states_where_only_the_final_fit_outlasts_the_lags():
    true = psidx.StochasticModel.random(4, 8, 2, rng=0)
    (y, z), (y_test, z_test) = true.simulate(50_000, rng=1), true.simulate(5000, rng=2)
    with warnings_allowed():
        model = psidx.tune(psidx.summarize(y, z))
    assert (psidx.r2(z_test, model.smooth(y_test)) > psidx.r2(z_test, true.smooth(y_test)) - 0.005).all()
