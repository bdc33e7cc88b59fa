"""Every route to a fit has the same options and defaults, and every warning has a code."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import psidx
from psidx._cli import main, parser
from psidx._learn.options import FIT, SEARCHED, TUNE

NOT_OPTIONS = {"y", "z", "u", "threads", "progress"}


def defaults(function):
    return {name: one.default for name, one in inspect.signature(function).parameters.items()}


def test_the_table_has_the_keywords_of_fit_and_tune():
    assert defaults(psidx.fit).keys() - NOT_OPTIONS == FIT.keys()
    assert defaults(psidx.tune).keys() - NOT_OPTIONS == TUNE.keys()


def test_select_and_the_regressor_have_the_defaults_of_fit():
    pytest.importorskip("sklearn")
    for route in psidx.select, psidx.sklearn.PSIDRegressor:
        own = defaults(route)
        assert own.keys() >= FIT.keys()
        assert all(own[name] == defaults(psidx.fit)[name] for name in FIT.keys() - SEARCHED)


@pytest.mark.parametrize(("command", "table"), [("fit", FIT), ("select", FIT), ("tune", TUNE)])
def test_the_shell_has_every_option(command, table, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args([command, "--help"])
    text = capsys.readouterr().out
    assert all(f"--{name.replace('_', '-')} " in text for name in table)


def test_every_route_can_keep_the_means(data, tmp_path):
    y, z, path, saved = data.y + 0.1, data.z + 0.1, tmp_path / "a.npz", tmp_path / "m.psidx"
    np.savez(path, y=y, z=z)
    models = [psidx.select(y, z, nx=4, horizon=5, ridge=0, remove_mean=["z"]).model]
    for command in "fit", "select":
        options = ["--nx=4", "--horizon=5", "--ridge=0", "--remove-mean=z", f"--output={saved}"]
        assert main([command, str(path), *options]) == 0
        models.append(psidx.load(saved))
    for model in models:
        assert not model.y_mean.any()
        assert_allclose(model.z_mean, z.mean(axis=0))


def test_folds_is_not_taken_for_nx(data):
    with pytest.raises(TypeError, match="positional"):
        psidx.cross_validate(data.y, data.z, 4)


def test_warnings_of_the_entrance_and_of_the_core_have_codes(data):
    y = pd.DataFrame(data.y, columns=list("abcdef")).assign(f=1.0)
    with pytest.warns(psidx.PSIDWarning) as raised:
        model = psidx.fit(y, y[["a"]], nx=4)
    codes = [one.message.code for one in raised]
    assert "shared_channels" in codes and len(set(codes)) > 1 and all(codes)
    assert codes == model.report.warning_codes == pickle.loads(pickle.dumps(model)).report.warning_codes
    assert pickle.loads(pickle.dumps(raised[0].message)).code == codes[0]
