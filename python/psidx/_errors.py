"""psidx's own exception and warning."""

import inspect
import warnings

from psidx._core import NumericalError as NumericalError

NumericalError.__doc__ = """The arguments were valid, but the computation has no usable result.

It is a ValueError. An example is a Riccati equation with no stabilising solution.
"""


class PSIDWarning(UserWarning):
    """Something doubtful about the data or the model. A fit's are also kept in ``model.report.warnings``."""


# Tracebacks and pickles then use the public names.
NumericalError.__module__ = PSIDWarning.__module__ = "psidx"


def warn(*messages: str) -> None:
    """Raise each as a PSIDWarning, at the line outside psidx that led here."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("psidx."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, PSIDWarning, stacklevel=level)
