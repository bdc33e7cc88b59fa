"""The check of the layers finds each kind of fault, in small trees made for it."""

import pytest
from tools.check_layers import check_cpp, check_python


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("name", "text", "fault"),
    [
        ("plot.py", "from psidx import fit", None),
        ("_cli/main.py", "from psidx._files import table", None),
        ("_data/signals.py", "def f():\n    from psidx import _model", "later layer"),
        ("_data/signals.py", "if TYPE_CHECKING:\n    from psidx import _model", None),
        ("_learn/fit.py", "import psidx.sklearn", "later layer"),
        ("_learn/fit.py", "from psidx import Model", "later layer"),
        ("_files/table.py", "def f():\n    from psidx._files.parts import Part", "import cycle"),
    ],
)
def test_python(tmp_path, name, text, fault):
    files = dict.fromkeys(["__init__.py", "_model.py", "_files/table.py", "sklearn.py"], "")
    files |= {"_files/parts.py": "from psidx._files.table import Table", name: text}
    found = list(check_python(write(tmp_path / "psidx", files)))
    assert [fault in line for line in found] == ([True] if fault else [])


@pytest.mark.parametrize(
    ("name", "header", "faults"),
    [
        ("fit/fit.cpp", "model/data.hpp", 0),
        ("base/errors.cpp", "psidx/model.hpp", 0),
        ("fit/fit.cpp", "fit.hpp", 0),
        ("model/model.cpp", "fit/fit.hpp", 1),
        ("model/model.cpp", "../fit/fit.hpp", 1),
        ("misc/util.cpp", "base/errors.hpp", 1),
    ],
)
def test_cpp(tmp_path, name, header, faults):
    write(tmp_path, {"CMakeLists.txt": "set(layers base model fit)", "fit/fit.hpp": "#include <vector>"})
    write(tmp_path, {name: f'#include "{header}"'})
    assert len(list(check_cpp(tmp_path))) == faults
