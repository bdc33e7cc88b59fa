"""SciPy's reader of .mat files trusts their type codes, and crashes on damaged ones."""

import json
import subprocess
import sys
from collections.abc import Sequence

_SCRIPT = """
import json, sys
sys.path[:] = sys.argv[3:]
import scipy.io
scipy.io.loadmat(sys.argv[1], variable_names=json.loads(sys.argv[2]))
"""


def survives_reading(path: str, names: Sequence[str] | None = None) -> bool:
    """Whether a child process can read these variables, or all."""
    wanted = json.dumps(names if names is None or isinstance(names, str) else list(names))
    command = [sys.executable, "-c", _SCRIPT, path, wanted, *map(str, sys.path)]
    child = subprocess.run(command, capture_output=True, check=False)
    return child.returncode in (0, 1)  # 1 is an exception, which the caller will meet for itself
