"""The commands give what the Python API gives on the same numbers, whatever file holds them."""

import os
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import psidx
from psidx._cli import main
from support import RECORDINGS

TRUE = psidx.StochasticModel.random(2, 3, 2, rng=1)
Y, Z = TRUE.simulate(1200, 2)
LENGTHS = [500, 300, 400]
YS, ZS = np.split(Y, [500, 800]), np.split(Z, [500, 800])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("rec.npz", y=Y, z=Z)
    psidx.fit(Y, Z, nx=2).save("m.psidx")


def run(line):
    assert main(line.split()) == 0


def refused(line, cause, capsys):
    capsys.readouterr()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(line.split()) != 0
    message = capsys.readouterr().err
    assert re.fullmatch(f"psidx: error: .*{cause}.*\n", message), message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def close(found, expected):
    assert (found.shape, found.dtype) == (np.shape(expected), np.asarray(expected).dtype)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def fits_as(source, y, z):
    run(f"fit {source} --nx 2 -o new.psidx")
    close(psidx.load("new.psidx").smooth(Y), psidx.fit(y, z, nx=2).smooth(Y))


def cell(arrays):
    cells = np.empty(len(arrays), dtype=object)
    for k, array in enumerate(arrays):
        cells[k] = array
    return cells


def save_v73(path, **variables):
    """As MATLAB does: axes reversed, classes as attributes, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, list):
            refs = [put(group.file.require_group("#refs#"), f"{name}{k}", v).ref for k, v in enumerate(value)]
            node, kind = group.create_dataset(name, data=np.array([refs], dtype=h5py.ref_dtype).T), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.update(data=value.data, ir=np.uint64(value.indices), jc=np.uint64(value.indptr))
            node.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            node, kind = group.create_dataset(name, data=value.T if value.size else value.shape), "double"
            if not value.size:
                node.attrs["MATLAB_empty"] = 1
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_v5(path, **variables):
    scipy.io.savemat(path, {k: cell(v) if isinstance(v, list) else v for k, v in variables.items()})


@pytest.mark.parametrize("decoder", ["predict", "filter", "smooth", "states", "predict_y"])
def test_fit_then_decode(decoder):
    run("fit rec.npz --y y --z z --nx 3 --n1 1 --horizon 4 --ridge 0.1 --standardize -o model.psidx")
    run(f"decode model.psidx rec.npz --y y --decoder {decoder} -o out.npy")
    model = psidx.fit(Y, Z, nx=3, n1=1, horizon=4, ridge=0.1, standardize=True)
    close(np.load("out.npy"), getattr(model, decoder)(Y))


def test_inputs_and_steps(capsys):
    u = np.random.default_rng(0).normal(size=(3000, 2))
    y, z = psidx.StochasticModel.random(2, 3, 2, rng=1, nu=2).simulate(3000, 1, u=u)
    np.savez("in.npz", y=y, z=z, stimulus=u)
    run("fit in.npz --u stimulus --nx 2 -o u.psidx")
    run("decode u.psidx in.npz --u stimulus --decoder predict --steps 3 -o out.npy")
    close(np.load("out.npy"), psidx.fit(y, z, nx=2, u=u).predict(y, steps=3, u=u))
    refused("decode u.psidx in.npz -o out.npy", "give --u; .*y, z, stimulus", capsys)


def test_without_z():
    np.save("y.npy", Y)
    run("fit y.npy --no-z --nx 2 -o y.psidx")
    run("decode y.psidx y.npy -o out.npy")
    close(np.load("out.npy"), psidx.fit(Y, nx=2).predict_y(Y))


def test_a_plant_is_fitted_and_chosen_by_simulation(capsys):
    u = np.random.default_rng(0).normal(size=(1500, 1))
    y, z = psidx.StochasticModel.random(2, 2, 1, rng=0, nu=1).simulate(len(u), 1, u=10 * u)
    np.savez("plant.npz", y=y, z=z, u=u)
    run("select plant.npz --no-z --u u --nx 1,2 --horizon 5 --focus simulation -o plant.psidx")
    assert "Held-out R2 of simulate" in capsys.readouterr().out
    close(
        psidx.load("plant.psidx").simulate(u),
        psidx.fit(y, nx=2, horizon=5, u=u, focus="simulation").simulate(u),
    )
    run("fit plant.npz --u u --nx 2 --n-pre 4 --n3 1 -o path.psidx")
    assert psidx.load("path.psidx").nx == 3


def test_select(capsys):
    run("select rec.npz --nx 1,2 --horizon 3 5 --ridge 0 --folds 3 --scores s.csv -o best.psidx")
    found = psidx.select(Y, Z, nx=[1, 2], horizon=[3, 5], ridge=0.0, folds=3)
    close(psidx.load("best.psidx").filter(Y), found.model.filter(Y))
    close(np.genfromtxt("s.csv", delimiter=",", names=True)["score"], [s["score"] for s in found.scores])
    assert f"Chose --nx {found.best['nx']} --horizon {found.best['horizon']}" in capsys.readouterr().out


def test_scores_and_info(capsys):
    run("decode m.psidx rec.npz --z z")
    error = np.mean((Z - psidx.load("m.psidx").filter(Y)) ** 2, axis=0)
    printed = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    np.testing.assert_allclose(printed, 1 - error / Z.var(axis=0), atol=1e-4)
    run("info rec.npz")
    assert capsys.readouterr().out == "y  1200 x 3, float64\nz  1200 x 2, float64\n"
    run("info m.psidx")
    assert "y: 3 channels\nz: 2 channels\nnx=2" in capsys.readouterr().out


def test_separate_files_and_axes():
    np.save("y.npy", Y.T)
    np.savetxt("z.csv", Z, delimiter=",")
    fits_as("y.npy --y-axes cs --z-file z.csv", Y, Z)
    np.savez("parts.npz", a=Y[:, :2], b=Y[:, 2], z=Z)
    fits_as("parts.npz --y a,b", Y, Z)


def test_trials():
    labels = np.repeat([7, 3, 9], LENGTHS)
    np.savez("t.npz", y=Y, z=Z, trial_lengths=LENGTHS)
    np.savez("labels.npz", y=Y, z=Z, run=labels, sizes=np.array([LENGTHS], dtype=float))
    np.savetxt("t.csv", np.c_[labels, Y, Z], delimiter=",", header="trial,y1,y2,y3,z1,z2")
    with h5py.File("t.h5", "w") as file:
        file.update(y=Y, z=Z, trial_lengths=LENGTHS)
    for source in ("t.npz", "t.h5", "rec.npz --trial-lengths 500,300,400", "labels.npz --trials run"):
        fits_as(source, YS, ZS)
    fits_as("labels.npz --trial-lengths sizes", YS, ZS)
    fits_as("t.csv --y y* --z z* --trials trial", YS, ZS)
    fits_as("rec.npz --trial-lengths 400", np.split(Y, 3), np.split(Z, 3))


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.slow
def test_matlab(save, capsys):
    stacks = {name: np.stack(np.split(a, 3), axis=-1) for name, a in (("y3", Y), ("z3", Z))}
    others = {
        "row": Z[:, :1].T,
        "thin": scipy.sparse.csc_matrix(Y),
        "text": "words",
        "none": np.empty((0, 3)),
    }
    save("r.mat", y=Y, z=Z, ys=YS, zs=ZS, yt=[y.T for y in YS], s={"in": {"y": Y}}, **stacks, **others)
    fits_as("r.mat", Y, Z)
    fits_as("r.mat --y s.in.y --z row", Y, Z[:, 0])
    fits_as("r.mat --y thin", Y, Z)
    fits_as("r.mat --y ys --z zs", YS, ZS)
    fits_as("r.mat --y yt --y-axes cs", YS, ZS)
    fits_as("r.mat --y y3 --z z3 --axes sct", np.split(Y, 3), np.split(Z, 3))
    refused("fit r.mat --y y3 --z z3 --nx 2 -o m.psidx", "--y-axes", capsys)
    refused("decode m.psidx r.mat --y text -o o.npy", "'text' in r.mat.*(char|text)", capsys)
    refused("decode m.psidx r.mat --y none -o o.npy", "'none' in r.mat is empty", capsys)


def test_struct_array_is_trials():
    trials = np.empty(3, dtype=[("y", object), ("z", object)])
    trials["y"], trials["z"] = cell(YS), cell(ZS)
    scipy.io.savemat("r.mat", {"trials": trials})
    fits_as("r.mat --y trials.y --z trials.z", YS, ZS)


def test_damaged_matlab_file(capsys):
    scipy.io.savemat("r.mat", {"y": Y})
    Path("r.mat").write_bytes(Path("r.mat").read_bytes()[:500])
    refused("info r.mat", "cannot read r.mat", capsys)


def test_nwb(capsys):
    counts, gains = np.int16(Y * 1000), np.array([1.0, 2.0, 0.5])
    with h5py.File("r.nwb", "w") as file:
        lfp, hand = file.create_group("acquisition/lfp"), file.create_group("processing/behavior/hand")
        lfp.create_dataset("data", data=counts).attrs.update(conversion=1e-3, offset=0.25)
        lfp.create_dataset("starting_time", data=2.0).attrs["rate"] = 10.0
        lfp["channel_conversion"] = gains
        hand.create_dataset("data", data=Z).attrs["conversion"] = 2.0
        hand["timestamps"] = 2 + np.arange(1200) / 10
        file["loop"], file["lost"] = h5py.SoftLink("/"), h5py.SoftLink("/nowhere")
    for names in ("--y lfp --z behavior/hand", "--y /acquisition/lfp/data --z hand/data"):
        fits_as(f"r.nwb {names}", counts * gains * 1e-3 + 0.25, 2 * Z)
    assert not re.search("times", capsys.readouterr().err)
    with h5py.File("r.nwb", "r+") as file:
        file["processing/behavior/hand/timestamps"][600:] += 3
    run("fit r.nwb --y lfp --z hand --nx 2 -o new.psidx")
    assert "paired by their times" in capsys.readouterr().err


def test_output_formats():
    expected = psidx.load("m.psidx").smooth(YS)
    for suffix in ("npy", "npz", "csv", "mat", "h5"):
        run(f"decode m.psidx rec.npz --trial-lengths 500,300,400 --decoder smooth -o out.{suffix}")
    joined = np.vstack(expected)
    close(np.load("out.npy"), joined)
    close(np.loadtxt("out.csv", delimiter=",", skiprows=1), np.c_[np.repeat([0, 1, 2], LENGTHS), joined])
    for found, trial in zip(scipy.io.loadmat("out.mat")["estimate"].ravel(), expected, strict=True):
        close(found, trial)
    for opened in (np.load("out.npz"), h5py.File("out.h5")):
        with opened as file:
            close(file["estimate"][:], joined)
            assert list(file["trial_lengths"]) == LENGTHS


@pytest.mark.parametrize("z", [Z, Z[:, 0]])
def test_estimates_keep_their_shape(z):
    model, stacked = psidx.fit(Y, z, nx=2), Y.reshape(4, 300, 3)
    model.save("m.psidx")
    for y in (Y, stacked):
        np.save("y.npy", y)
        run("decode m.psidx y.npy -o out.npy")
        run("decode m.psidx y.npy -o out.h5")
        close(np.load("out.npy"), model.filter(y))
        with h5py.File("out.h5") as file:
            close(file["estimate"][:], model.filter(y))


def test_long_recordings_stream():
    y = np.tile(Y, (1500, 1))
    with h5py.File("long.h5", "w") as file:
        file["y"] = y
    tracemalloc.start()
    run("decode m.psidx long.h5 --decoder smooth --threads 2 -o out.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 3  # the estimates alone are two thirds
    with h5py.File("out.h5") as file:
        close(file["estimate"][:], psidx.load("m.psidx").smooth(y))


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit rec.npz --y spikes --nx 2 -o m.psidx", "no array 'spikes'; its arrays are: y, z"),
        ("fit rec.npz --nx 500 -o m.psidx", "nx"),
        ("fit rec.npz --nx two -o m.psidx", "--nx"),
        ("fit rec.npz --nx 2 -o ./rec.npz", "would overwrite rec.npz"),
        ("fit rec.npz --nx 2 -o no/m.psidx", "no folder"),
        ("fit gone.npz --nx 2 -o m.psidx", "gone.npz: No such file"),
        ("fit rec.npz --nx 2 --trial-lengths 500,500 -o m.psidx", "1200 samples.*1000 in all"),
        ("fit rec.npz --nx 2 --trial-lengths 0.5 -o m.psidx", "whole numbers"),
        ("fit rec.npz --z-file old.npy --nx 2 -o m.psidx", "1200 samples, but z has 5"),
        ("select rec.npz -o same --scores same", "would overwrite"),
        ("decode m.psidx rec.npz -o link.npz", "would overwrite rec.npz"),
        ("decode m.psidx rec.npz -o out.xlsx", r"\.npy, \.npz, \.csv"),
        ("decode m.psidx rec.npz --y z -o old.npy", "channels"),
        ("decode m.psidx late.npy -o old.npy", "inf"),
        ("decode m.psidx rec.npz --steps 2 -o old.npy", "--steps"),
        ("decode rec.npz m.psidx -o old.npy", "the model rec.npz"),
        ("decode m.psidx objects.npz -o old.npy", "pickled"),
        ("decode m.psidx objects.npy -o old.npy", "pickled"),
        ("info cut.npz", "cannot read cut.npz"),
        ("info .", "not a regular file"),
    ],
)
def test_failures_are_one_line_and_change_nothing(line, cause, capsys):
    np.save("old.npy", np.ones(5))
    np.save("late.npy", np.r_[Y, [[0, np.inf, 0]]])
    np.save("objects.npy", cell([Trap()]))
    np.savez("objects.npz", y=cell([Trap()]))
    Path("cut.npz").write_bytes(Path("rec.npz").read_bytes()[:5000])
    os.link("rec.npz", "link.npz")
    refused(line, cause, capsys)


def test_missing_h5py_is_explained(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused("decode m.psidx rec.npz -o out.h5", "pip install h5py", capsys)


def test_tune_saves_the_model_that_python_gives():
    np.savez("bent.npz", y=Y, z=np.exp(Z / Z.std(0)))
    run("tune bent.npz --nonlinear -o tuned.psidx")
    expected = psidx.tune(Y, np.exp(Z / Z.std(0)), nonlinear=True)
    np.testing.assert_allclose(psidx.load("tuned.psidx").smooth(Y), expected.smooth(Y), atol=1e-8)


def table_of(printed):
    rows = [row.split()[2:] for row in printed.splitlines() if "z(k|" in row]
    return np.array([[np.nan if cell == "-" else float(cell) for cell in row] for row in rows])


def test_demo_is_level_with_the_true_model():
    environment = os.environ | {"PYTHONPATH": str(Path(psidx.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-m", "psidx", "demo"], env=environment, capture_output=True, text=True, check=True
    )
    fitted, true = table_of(done.stdout).T
    assert true[0] < true[1] < true[2]
    np.testing.assert_allclose(fitted, true, atol=0.005)


def test_demo_scores_the_held_out_part(capsys):
    np.savez("related.npz", y=Y, z=Z)
    run("demo related.npz")
    assert np.nanmin(table_of(capsys.readouterr().out)) > 0.1
    np.savez("unrelated.npz", y=Y, z=Z[::-1])
    run("demo unrelated.npz")
    assert np.nanmax(table_of(capsys.readouterr().out)) < 0.01


@pytest.mark.skipif(not RECORDINGS.is_dir(), reason="the recordings are absent")
@pytest.mark.parametrize("name", ["monkey_flint", "rat_wmaze_gaps", "glassfurnace", "ecog_gripforce"])
@pytest.mark.slow
def test_demo_on_recordings(name, capsys):
    assert main(["demo", str(RECORDINGS / f"{name}.npz")]) == 0
    held_out = table_of(capsys.readouterr().out)[:, 0]
    assert np.isfinite(held_out).all()
    assert name == "ecog_gripforce" or held_out[1] > 0.2


@pytest.mark.parametrize(
    ("options", "name", "keywords"),
    [
        ("", "filter", {}),
        ("--kind smooth", "states", {"kind": "smooth"}),
        ("--decoder smooth_y", "smooth_y", {}),
    ],
)
def test_smoothed_states_and_error_bars(options, name, keywords):
    run(f"decode m.psidx rec.npz --trial-lengths 500,300,400 {options} -o out.npy --std std.npy")
    expected = getattr(psidx.load("m.psidx"), name)(YS, return_std=True, **keywords)
    for path, trials in zip(("out.npy", "std.npy"), expected, strict=True):
        close(np.load(path), np.concatenate(trials))


def test_check_and_recalibrate(capsys):
    drifted = 3 * Y + 5
    np.savez("later.npz", y=drifted)
    model = psidx.load("m.psidx")
    run("check m.psidx later.npz")
    assert capsys.readouterr().out == model.check(drifted).verdict + "\n"
    run("recalibrate m.psidx later.npz -o new.psidx")
    close(psidx.load("new.psidx").smooth(drifted), model.recalibrate(drifted).smooth(drifted))
    refused("recalibrate m.psidx later.npz -o m.psidx", "would overwrite", capsys)
    refused("check m.psidx rec.npz --z z", "takes no --z", capsys)
    refused("decode m.psidx rec.npz -o out.npy --std out.npy", "would overwrite", capsys)
    refused("decode m.psidx rec.npz -o out.npy --decoder smooth --kind smooth", "--kind goes with", capsys)


@pytest.mark.parametrize("rows", [np.s_[:], np.s_[::-1]])
def test_z_is_scored_in_the_models_units(rows, capsys):
    for name, unit, gain in ("m.h5", "m", 1), ("cm.h5", "cm", 100), ("px.h5", "px", 1):
        with h5py.File(name, "w") as file:
            file.update(y=Y[rows], z=gain * Z[rows], time=np.arange(len(Y))[rows] / 50)
            file["z"].attrs["units"] = unit
    run("fit m.h5 --nx 2 -o new.psidx")
    run("decode new.psidx cm.h5 --z z")
    assert f"R2 of z1: {psidx.r2(Z, psidx.load('m.psidx').filter(Y))[1]:.4f}" in capsys.readouterr().out
    run("decode new.psidx px.h5 --z z")
    assert "z is in 'px', but is taken as if in 'm'" in capsys.readouterr().err


def test_another_dt_than_the_models_is_refused(capsys):
    run("fit rec.npz --nx 2 --dt 0.02 -o new.psidx")
    refused("decode new.psidx rec.npz --dt 0.04 -o out.npy", "dt is 0.04 s, but the model's is 0.02", capsys)
    run("decode new.psidx rec.npz --dt 0.02 -o out.npy")


def test_a_model_finds_its_columns_of_a_npy_file(capsys):
    np.save("all.npy", np.c_[Z, Y])
    np.save("y.npy", Y[:, ::-1])
    np.save("z.npy", Z)
    for source in "all.npy --y [2:5] --z [0:2]", "y.npy --y [2,1,0] --z-file z.npy":
        run(f"fit {source} --nx 2 -o new.psidx")
        run(f"decode new.psidx {source.split()[0]} -o out.npy")
        close(np.load("out.npy"), psidx.load("m.psidx").filter(Y))
    refused("fit y.npy --z-file z.npy --z cos(z) --nx 2 -o new.psidx", "no array 'z'", capsys)


def test_an_electrodes_place_is_no_default_signal(capsys):
    with h5py.File("r.nwb", "w") as file:
        file.update({"lfp": Y, "electrodes/y": np.arange(3.0)})
        file["electrodes"].attrs["colnames"] = ["y"]
    refused("decode m.psidx r.nwb -o out.npy", "give --y", capsys)
