"""psidx.compat against PyPSID itself, which is only ever called."""

import copy
import inspect
import pickle
import warnings

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import psidx
import psidx.compat as ours
from plants import with_input_path
from psidx.compat.evaluation import evalPrediction
from psidx.compat.LSSM import LSSM
from psidx.compat.MatHelper import loadmat

theirs = pytest.importorskip("PSID")
their_evaluation = pytest.importorskip("PSID.evaluation")
their_files = pytest.importorskip("PSID.MatHelper")

N = 900
TRUE = psidx.StochasticModel.random(4, 5, 2, rng=0, nu=2)
GIVEN = {"A": TRUE.A, "C": TRUE.Cy, "Cz": TRUE.Cz, "Q": TRUE.Q, "R": TRUE.R, "S": TRUE.S}
DRIVEN = GIVEN | {"B": TRUE.B, "D": TRUE.Dy, "Dz": TRUE.Dz}
DERIVED = ("K", "Kf", "Kv", "Pp", "innovCov", "A_KC", "XCov", "YCov", "G", "P2")


def recording(n, seed, drive):
    """With offsets and unequal units, so that every preprocessing option matters."""
    u = drive * np.random.default_rng(seed).normal(size=(n, 2))
    y, z = TRUE.simulate(n, seed, u=u)
    return y * [1, 2, 3, 4, 5] + 3, z * [1, 3] - 2, u * [1, 4] + 1


Y, Z, _ = recording(N, 1, 0)
YU, ZU, U = recording(N, 2, 1)
for shared in (Y, Z, YU, ZU, U):
    shared.flags.writeable = False


def same(found, wanted):
    """Both solve the same equations, so only rounding separates them."""
    if isinstance(wanted, list | tuple):
        assert type(found) is type(wanted)
        for a, b in zip(found, wanted, strict=True):
            same(a, b)
    elif wanted is None:
        assert found is None
    else:
        assert np.shape(found) == np.shape(wanted)
        assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)


def same_fit(found, wanted, y=Y):
    """A singular vector's sign is arbitrary, and nothing else about the basis is."""
    signs = np.sign(np.sum(found.C * wanted.C, axis=0))
    for name in ("A", "Q", "Pp", "XCov"):
        same(getattr(found, name) * np.outer(signs, signs), getattr(wanted, name))
    for name in ("K", "Kf", "S", "G"):
        same(getattr(found, name) * signs[:, None], getattr(wanted, name))
    same((found.C * signs, found.Cz * signs, found.R), (wanted.C, wanted.Cz, wanted.R))
    z, y_next, x = found.predict(y)
    same((z, y_next, x * signs), wanted.predict(y))


@pytest.mark.parametrize("name", ["PSID", "IPSID", "LSSM", "LSSM.predict", "LSSM.kalman"])
def test_arguments_have_the_same_order_and_defaults(name):
    def arguments(function):
        for part in name.split("."):
            function = getattr(function, part)
        return [
            (p.name, p.name == "WS" or p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert arguments(ours) == arguments(theirs)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n1": 0},
        {"n1": 4},
        {"n1": 7},
        {"i": 3},
        {"fit_Cz_via_KF": False},
        {"fit_Cz_via_KF": False, "n1": 0},
        {"fit_Cz_via_KF": False, "remove_mean_Y": False, "remove_mean_Z": False},
        {"remove_mean_Y": False},
        {"remove_mean_Z": False},
        {"zscore_Y": True},
        {"zscore_Z": True},
        {"zscore_Y": True, "zscore_Z": True, "remove_mean_Y": False, "remove_mean_Z": False},
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["array", "trials", "transposed", "transposed trials"])
def test_fit(options, form):
    y, z = (np.split(s, [250, 600]) if "trials" in form else [s] for s in (Y, Z))
    y, z = ([trial.T if "transposed" in form else trial for trial in s] for s in (y, z))
    y, z = (s if "trials" in form else s[0] for s in (y, z))
    options = {"nx": 4, "n1": 2, "i": 5, "time_first": "transposed" not in form} | options
    found = ours.PSID(y, z, **options)
    wanted = theirs.PSID(*copy.deepcopy((y, z)), **options)  # it changes lists of trials in place
    same_fit(found, wanted)
    for name, signal in (("YPrepModel", Y), ("ZPrepModel", Z)):
        a, b = getattr(found, name), getattr(wanted, name)
        same((a.mean, a.std, a.apply([signal])), (b.mean, b.std, b.apply([signal.copy()])))
        same(a.apply_inverse(signal.T, time_first=False), b.apply_inverse(signal.T.copy(), time_first=False))


def test_fit_without_z():
    same_fit(ours.PSID(Y, None, 4, 2, 5), theirs.PSID(Y, None, 4, 2, 5))


def test_a_workspace_can_be_handed_back():
    def sweep(package):
        _, workspace = package.PSID(Y, Z, 4, 2, 5, {}, True)
        return package.PSID(Y, Z, 3, 1, 5, WS=workspace)

    same_fit(sweep(ours), sweep(theirs))


@pytest.mark.parametrize("via_filter", [True, False])
def test_constant_and_dependent_channels_of_z_are_decoded(via_filter):
    z = np.column_stack([np.full(N, 0.1), Z[:, 0], 2 * Z[:, 0] + 1, Z[:, 1]])
    with pytest.warns(psidx.PSIDWarning, match="set aside from z"):
        found = ours.PSID(Y, z, 4, 2, 5, fit_Cz_via_KF=via_filter, zscore_Z=True).predict(Y)[0]
    plain = theirs.PSID(Y, Z, 4, 2, 5, fit_Cz_via_KF=via_filter, zscore_Z=True).predict(Y)[0]
    same(found, np.column_stack([z[:, 0], plain[:, 0], 2 * plain[:, 0] + 1, plain[:, 1]]))


@pytest.mark.parametrize("steady", [True, False])
def test_silent_and_dependent_channels_of_y_change_nothing(steady):
    y = np.column_stack([np.zeros(N), Y, Y[:, 0] - Y[:, 1]])
    with pytest.warns(psidx.PSIDWarning, match="set aside from y"):
        found = ours.PSID(y, Z, 4, 2, 5)
    same(
        found.predict(y, steady_state=steady)[0],
        theirs.PSID(Y, Z, 4, 2, 5).predict(Y, steady_state=steady)[0],
    )
    y[100:110], y[200, 3] = np.nan, np.nan
    model, plain = ours.from_pypsid(found), ours.from_pypsid(ours.PSID(Y, Z, 4, 2, 5))
    same(model.predict(y), plain.predict(y[:, 1:6]))


@pytest.mark.parametrize("i", [5, [5, 3]])
def test_ipsid_without_inputs(i):
    same_fit(ours.IPSID(Y, Z, None, 4, 2, i), theirs.IPSID(Y, Z, None, 4, 2, i))


def test_a_longer_horizon_for_z_differs_by_the_first_windows():
    kept = {"nx": 4, "n1": 2, "i": [3, 5], "remove_mean_Y": False, "remove_mean_Z": False}
    same(ours.IPSID(Y[2:], Z[2:], **kept).predict(Y)[1], theirs.IPSID(Y, Z, **kept).predict(Y)[1])


@pytest.mark.parametrize(
    "options",
    [{}, {"zscore_Y": True, "zscore_Z": True, "zscore_U": True}, {"fit_Cz_via_KF": False}],
    ids=str,
)
@pytest.mark.slow
def test_ipsid_decodes_as_well(options):
    (y, z, u), (y_test, z_test, u_test) = recording(6000, 3, 1), recording(3000, 4, 1)
    found, wanted = (package.IPSID(y, z, u, 4, 4, 5, **options) for package in (ours, theirs))
    same((found.UPrepModel.mean, found.UPrepModel.std), (wanted.UPrepModel.mean, wanted.UPrepModel.std))
    for k, signal in enumerate((z_test, y_test)):
        a, b = (psidx.r2(signal, system.predict(y_test, u_test)[k]).mean() for system in (found, wanted))
        assert a > b - 0.005  # the algorithms differ, so only accuracy can be compared


def test_ipsid_options_are_those_of_fit():
    wanted = psidx.fit(YU, ZU, 4, n1=2, horizon=5, u=U).predict(YU, u=U)
    same(ours.IPSID(YU.T, ZU.T, U.T, 4, 2, 5, time_first=False, zscore_U=True).predict(YU, U)[0], wanted)
    assert_array_equal(ours.IPSID(YU, ZU, U, 4, 2, 5, remove_mean_U=False).UPrepModel.mean, 0)

    gappy = ZU.copy()
    gappy[300:350] = np.nan
    found = ours.IPSID(YU, np.nan_to_num(gappy, nan=-99), U, 4, 2, 5, missing_marker=-99)
    same(found.predict(YU, U)[0], psidx.fit(YU, gappy, 4, n1=2, horizon=5, u=U).predict(YU, u=U))


def test_a_path_that_y_does_not_see_is_modelled_as_well_as_by_pypsid():
    d = with_input_path(0, 20_000)
    options = {"nx": 6, "n1": 2, "i": 10, "remove_nonYrelated_fromX1": True, "n_pre": 4, "n3": 2}
    found, expected = (module.IPSID(d.y, d.z, d.u, **options) for module in (ours, theirs))
    assert found.A.shape == expected.A.shape
    assert not found.C[:, 4:].any()
    score, reference = (
        psidx.r2(d.z_test, m.predict(d.y_test, d.u_test)[0]).mean() for m in (found, expected)
    )
    assert score > reference - 0.001
    by_default = ours.IPSID(d.y, d.z, d.u, **options | {"n_pre": np.inf, "fit_Cz_via_KF": False})
    assert psidx.r2(d.z_test, by_default.predict(d.y_test, d.u_test)[0]).mean() > reference - 0.005


@pytest.mark.parametrize("option", [{"remove_nonYrelated_fromX1": False}, {"n_pre": 0}], ids=str)
def test_n3_is_ignored_where_pypsid_ignores_it(option):
    options = {"remove_nonYrelated_fromX1": True, "n3": 2} | option
    assert_array_equal(theirs.IPSID(YU, ZU, U, 4, 2, 5, **options).A, theirs.IPSID(YU, ZU, U, 4, 2, 5).A)
    with pytest.warns(psidx.PSIDWarning, match="n3 is ignored"):
        assert_array_equal(ours.IPSID(YU, ZU, U, 4, 2, 5, **options).A, ours.IPSID(YU, ZU, U, 4, 2, 5).A)


def both(params):
    return LSSM(params=params), theirs.LSSM(params=copy.deepcopy(params))


@pytest.mark.parametrize(
    "params",
    [
        GIVEN,
        DRIVEN,
        {name.lower(): GIVEN[name] for name in "ACQR"},
        {"A": 0.5, "C": np.ones(2), "Q": 1, "R": np.eye(2), "S": np.array([0.1, 0.2])},
    ],
)
def test_given_parameters(params):
    found, wanted = both(params)
    assert found.getListOfParams().keys() == wanted.getListOfParams().keys()
    for name in (*wanted.getListOfParams(), "state_dim", "output_dim", "input_dim"):
        same(getattr(found, name), getattr(wanted, name))
    for system in (found, wanted):
        system.changeParams({"R": 2 * system.R})
    same([getattr(found, name) for name in DERIVED], [getattr(wanted, name) for name in DERIVED])


def test_unstable_and_undetectable_models():
    found, wanted = both({"A": 1.1, "C": 1.0, "Q": 1.0, "R": 1.0})
    same((found.K, found.XCov, found.kalman(Y[:, :1])), (wanted.K, wanted.XCov, wanted.kalman(Y[:, :1])))
    assert not found.isStable() and LSSM(GIVEN).isStable()
    with pytest.warns(psidx.PSIDWarning, match="time-varying"):
        blind = LSSM({"A": np.diag([1.01, 0.5]), "C": [[0, 1]], "Q": np.eye(2), "R": 1})
    seen = LSSM({"A": 0.5, "C": 1, "Q": 1, "R": 1})
    same(blind.predict(Y[:50, :1])[1], seen.predict(Y[:50, :1], steady_state=False)[1])


@pytest.mark.parametrize("extra", [{}, {"innovCov": TRUE.Se}])
def test_a_model_given_by_its_gain(extra):
    found, wanted = both({"A": TRUE.A, "C": TRUE.Cy, "Cz": TRUE.Cz, "K": TRUE.K} | extra)
    same((found.predict(Y), found.kalman(Y)), (wanted.predict(Y), wanted.kalman(Y)))
    same(ours.from_pypsid(wanted).predict(Y), wanted.predict(Y)[0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"x0": np.arange(4.0)[:, None]},
        {"steady_state": False, "return_state_cov": True},
        {"steady_state": False, "return_state_cov": True, "x0": np.ones((4, 1)), "P0": 3 * np.eye(4)},
    ],
)
@pytest.mark.parametrize(("params", "u"), [(GIVEN, None), (DRIVEN, U[:80])])
def test_kalman_and_predict(params, u, options):
    found, wanted = both(params)
    y = Y[:80]
    same(found.kalman(y, u, **options), wanted.kalman(y, u, **options))
    same(found.predict(y, u, useXFilt=True, **options), wanted.predict(y, u, useXFilt=True, **options))
    trials = [y, y[:9]], None if u is None else [u, u[:9]]
    same(found.predict(*trials), wanted.predict(*trials))


def test_steady_covariances_are_the_limit_of_the_time_varying_ones():
    found, wanted = both(GIVEN)
    limits = wanted.kalman(Y[:400], steady_state=False, return_state_cov=True)[3:]
    same([P[0] for P in found.kalman(Y[:2], return_state_cov=True)[3:]], [P[-1] for P in limits])


def test_assigned_matrices_take_effect():
    found, wanted = both(GIVEN)
    for system in (found, wanted):
        system.Cz = np.eye(4)[:3]
    same(pickle.loads(pickle.dumps(found)).predict(Y), wanted.predict(Y))


def test_a_missing_or_needless_input_warns():
    for params, u in ((DRIVEN, None), (GIVEN, U)):
        found, wanted = both(params)
        with pytest.warns(psidx.PSIDWarning, match="U is"):
            same(found.predict(Y, u), wanted.predict(Y, u))


@pytest.mark.parametrize(
    ("params", "options"),
    [
        (GIVEN, {}),
        (GIVEN, {"x0": np.ones((4, 1)), "w0": np.arange(4.0)[:, None]}),
        (DRIVEN, {"u": U[:60], "u0": np.ones((2, 1))}),
        (GIVEN | {"YPrepModel": theirs.PSID(Y, Z, 4, 2, 5).YPrepModel}, {}),
    ],
)
def test_a_seed_gives_the_same_realization(params, options):
    draws = []
    for system in both(params):
        np.random.seed(5)  # noqa: NPY002
        draws.append(system.generateRealization(60, return_wv=True, **options))
    (y, x, noise), wanted = draws
    same((y, x, noise[:, :4]), (*wanted[:2], wanted[2][:, :4]))


def test_a_realization_prepares_u_only_for_the_direct_term():
    system = ours.IPSID(YU, ZU, U, 4, 2, 5, zscore_Y=True, zscore_U=True)
    np.random.seed(6)  # noqa: NPY002
    y, x, noise = system.generateRealization(N, u=U, return_wv=True)
    u = system.UPrepModel.apply(U)
    same(x[1:], (x @ system.A.T + U @ system.B.T + noise[:, :4])[:-1])
    same(system.YPrepModel.apply(y), x @ system.C.T + u @ system.D.T + noise[:, 4:])


@pytest.mark.parametrize("options", [{}, {"zscore_Y": True, "zscore_Z": True, "zscore_U": True}], ids=str)
@pytest.mark.parametrize(("z", "u"), [(ZU, U), (ZU, None), (None, None)])
def test_from_pypsid(z, u, options, tmp_path):
    system = theirs.IPSID(YU, z, u, 4, 0 if z is None else 2, 5, **options)
    ours.from_pypsid(system).save(tmp_path / "converted.psidx")
    model = psidx.load(tmp_path / "converted.psidx")
    wanted = system.predict(YU, u)
    same((model.predict_y(YU, u=u), model.states(YU, u=u)), wanted[1:])
    if z is not None:
        same(model.predict(YU, u=u), wanted[0])


def test_a_converted_model_only_predicts():
    model = ours.from_pypsid(theirs.LSSM(params=copy.deepcopy(DRIVEN)))
    same((model.forward.Sy, model.forward.Gy), (TRUE.Sy, TRUE.Gy))
    same(model.online().step(YU[:50], u=U[:50], u_next=U[50]).predicted, model.predict(YU, u=U)[1:51])
    for call in (lambda: model.filter(YU, u=U), lambda: model.smooth(YU, u=U), model.Kf, model.noise):
        with pytest.raises(ValueError, match="only predicts"):
            call()


def test_from_pypsid_solves_for_a_gain_that_pypsid_could_not():
    y = np.column_stack([Y, np.zeros(N)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        system = theirs.PSID(y, Z, 4, 2, 5, zscore_Y=True)
        wanted = system.predict(y)[0]
    # PyPSID falls back on the time-varying filter, which has settled by then.
    same(ours.from_pypsid(system).predict(y)[400:], wanted[400:])


@pytest.mark.parametrize("measure", ["CC", "R2", "MSE", "RMSE"])
def test_scores(measure):
    estimate = 0.5 * Z + U
    wanted = their_evaluation.evalPrediction(Z, estimate, measure)
    same(evalPrediction(Z, estimate, measure), wanted)
    same(evalPrediction([Z[:9], Z[9:]], [estimate[:9], estimate[9:]], measure), wanted)
    same(evalPrediction(np.append(Z[:, 0], np.nan), np.append(estimate[:, 0], 7), measure), wanted[:1])
    assert np.isnan(evalPrediction(np.full(N, 0.1), Z[:, 0], measure)[0]) == (measure in ("CC", "R2"))


@pytest.mark.slow
def test_loadmat(tmp_path):
    path = str(tmp_path / "data.mat")
    cells = np.array([Y[:3], Y[:4]], dtype=object)
    scipy.io.savemat(path, {"y": Y, "column": Y[:, :1], "cells": cells, "s": {"n": 3.0, "in": {"t": "text"}}})
    found, wanted = loadmat(path), their_files.loadmat(path)
    assert found.keys() == wanted.keys() and found["s"] == wanted["s"] == {"n": 3.0, "in": {"t": "text"}}
    same([found["y"], found["column"], *found["cells"]], [wanted["y"], wanted["column"], *wanted["cells"]])
    assert loadmat(path, ["s"]).keys() == their_files.loadmat(path, ["s"]).keys()

    scipy.io.savemat(path, {"structs": np.array([(1.0,), (2.0,)], dtype=[("f", object)])})
    assert list(loadmat(path)["structs"]) == [{"f": 1.0}, {"f": 2.0}]


def test_loadmat_opens_version_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "data.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y"] = Y.T
    with path.open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with loadmat(path) as found, their_files.loadmat(str(path)) as wanted:
        same(found["y"][:], wanted["y"][:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ours.PSID(Y, Z, 4, 2), "i must be an integer"),
        (lambda: ours.PSID(Y, Z, i=5), "nx must be an integer"),
        (lambda: ours.PSID(Y, Z, 4, 2, [5, 5, 5]), "one horizon"),
        (lambda: ours.PSID([Y, Y.T], None, 4, 0, 5), "check time_first"),
        (lambda: ours.PSID([], None, 4, 0, 5), "0 trials"),
        (lambda: ours.PSID(None, Z, 4, 2, 5), "must be an array"),
        (lambda: LSSM({"A": 0.5, "C": 1}), "either Q and R, or K"),
        (lambda: LSSM(GIVEN | {"R": np.eye(3)}), r"R has shape \(3, 3\), but must be \(5, 5\)"),
        (lambda: LSSM(GIVEN).predict(Y.T), "time is the first axis"),
        (lambda: LSSM(DRIVEN).predict(Y, U[:5]), "U has 5 samples"),
        (lambda: LSSM(DRIVEN).predict([Y, Y], U), "U must be one too"),
        (lambda: LSSM({"A": 0.5, "C": 1, "K": 0.1}).generateRealization(5), "needs Q and R"),
        (lambda: LSSM({"A": 0.5, "C": 1, "K": 2}).predict(Y[:, 0]), "not stable"),
        (lambda: ours.from_pypsid(GIVEN), "must be an LSSM"),
        (lambda: evalPrediction(Z, Z[:, :1], "MSE"), "prediction has"),
        (lambda: evalPrediction(Z, Z, "AUC"), "'CC', 'R2', 'MSE', 'RMSE'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_angle_is_fitted_on_a_line():
    rng = np.random.default_rng(0)
    z = np.cumsum(rng.normal(0, 8, (3000, 1)), axis=0) % 360
    y = np.cos(np.radians(z) - np.arange(6)) + 0.2 * rng.normal(size=(3000, 6))
    found, expected = (psidx.compat.PSID(y, scale * z, 2, 2, 5).predict(y)[0] for scale in (1, 10))
    np.testing.assert_allclose(10 * found, expected, atol=1e-6)
