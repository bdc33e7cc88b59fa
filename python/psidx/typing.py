"""The types in psidx's signatures, for annotating your own code."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

__all__ = ["Array", "Progress", "SignalLike"]

Array: TypeAlias = NDArray[np.float64]
"""What psidx returns: a NumPy array of float64."""

SignalLike: TypeAlias = Any
"""An array, a pandas object, anything with ``shape``, ``dtype`` and slicing, or trials of those."""

Progress: TypeAlias = bool | Callable[[str, int, int], None] | None
"""Whether to show a bar, a function of (stage, done, total), or None for a bar on long work only."""
