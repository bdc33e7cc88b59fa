"""A model's dynamics as frequencies and time constants."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psidx.typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """What `Model.modes` returns: an entry for each eigenvalue of A, z's first and the slowest first.

    It prints as a table, with one row for a conjugate pair.

    Attributes
    ----------
    eigenvalue : ndarray of complex
    frequency, time_constant : ndarray
        In Hz and seconds if the model has a ``dt``, and otherwise in cycles per sample and samples. A mode
        falls to 1 / e in its time constant, which is negative if it grows.
    of_z : ndarray of bool
        Whether it was learned from z, in the first stage.
    modulus_interval, frequency_interval, time_constant_interval : ndarray of shape (nx, 2), or None
        95% intervals, if the training data were given. Where a mode may not decay, the last ends at infinity.
    dt : float or None
    """

    eigenvalue: NDArray[np.complex128]
    frequency: Array
    time_constant: Array
    of_z: NDArray[np.bool_]
    modulus_interval: Array | None
    frequency_interval: Array | None
    time_constant_interval: Array | None
    dt: float | None

    def __len__(self) -> int:
        return len(self.eigenvalue)

    def __repr__(self) -> str:
        rate, time = ("per sample", "samples") if self.dt is None else ("Hz", "s")
        rows = [["eigenvalue", f"frequency ({rate})", f"time constant ({time})", "of z"]]
        for k, value in enumerate(self.eigenvalue):
            if value.imag >= 0:
                rows.append(
                    [
                        f"{value.real:.4f}" + (f" +- {value.imag:.4f}j" if value.imag else ""),
                        _cell(self.frequency, self.frequency_interval, k),
                        _cell(self.time_constant, self.time_constant_interval, k),
                        "yes" if self.of_z[k] else "no",
                    ]
                )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _cell(values: Array, intervals: Array | None, k: int) -> str:
    return f"{values[k]:.4g}" + ("" if intervals is None else " ({:.3g} to {:.3g})".format(*intervals[k]))


def modes_from(rows: list[tuple[Any, ...]], dt: float | None) -> Modes:
    columns: list[Any] = [None if c[0] is None else np.array(c) for c in zip(*rows, strict=True)]
    return Modes(*[*columns, dt])
