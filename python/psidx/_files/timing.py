"""Whether series that carry their own times can be taken sample by sample."""

import warnings
from typing import Any

import numpy as np

_BLOCK = 1 << 18


def check_times(times: dict[str, Any], lengths: list[int]) -> None:
    """Warn of uneven steps within a trial, and of series that are not simultaneous."""
    if not times or sum(lengths) < 2:
        return
    (name, first), *others = times.items()
    step, starts = float(np.median(np.diff(first[:1001]))), np.cumsum(lengths)
    doubts: dict[str, str] = {}
    for begin in range(0, sum(lengths), _BLOCK):
        rows = slice(begin, begin + _BLOCK + 1)
        block = first[rows]
        uneven = np.setdiff1d(begin + 1 + np.flatnonzero(abs(np.diff(block) - step) > step / 2), starts)
        if uneven.size:
            doubts.setdefault(
                name, f"{name} is taken as evenly sampled, but its timestamps jump at row {uneven[0]}"
            )
        for role, other in others:
            lag = other[rows] - block
            if (late := np.flatnonzero(abs(lag) > step / 2)).size:
                doubts.setdefault(
                    role,
                    f"{name} and {role} are paired row by row, but at row {begin + late[0]} "
                    f"their times differ by {abs(lag[late[0]]):.3g} s",
                )
    for doubt in doubts.values():
        warnings.warn(doubt, stacklevel=1)
