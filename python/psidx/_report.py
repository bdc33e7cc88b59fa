"""What a fit ran, and what it found doubtful."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from psidx._errors import PSIDWarning as PSIDWarning  # old pickles look for it here
from psidx.typing import Array


class SetAside(NamedTuple):
    """A channel that the identification did not use."""

    signal: str
    channel: int
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A fit's record, which prints as a short summary. Figures are those of the forward model.

    Attributes
    ----------
    nx, n1, horizon, z_horizon, ridge
        As used. A fallback may have raised the ridge.
    samples, trials, windows_used, windows_skipped
        Windows are skipped for missing samples.
    short_trials : list of int
        Trials too short for one window.
    set_aside : list of (signal, channel, reason)
    missing_cells, filled_cells
        Values of y and z that were not measured, and those of y refilled from a first model.
    factorization, factorization_reason
        ``"cholesky"`` or ``"qr"``, and why.
    initial_state
        ``"zero"``, or ``"estimated"`` where the decoders estimate each trial's first state.
    condition
        Estimate for the Gram matrix of the lagged past, scaled to a unit diagonal.
    singular_values_z, singular_values_y
        Of stages 1 and 2: those kept, and up to four more.
    radius_A, radius_F, riccati_residual
        Spectral radii of A and of A - K Cy; the Riccati equation's relative residual.
    r2 : dict
        Each decoder's training R2, by channel of z.
    r2_y : dict
        The training R2 of y, by channel: ``"predict"``, one step ahead, if the fit has inputs or no z; and
        with inputs ``"simulate"``, from u alone with each trial starting at x = 0.
    focus, refined
        What the fit was for; and whether ``"simulation"`` changed the model, which it does not where the gain
        is within chance. A refined model's states are its modes, all fitted to y, so its n1 is 0.
    n_pre, n3
        As asked, or 0. The n3 states are the last of nx.
    stable : bool
        Whether A was made stable, as asked or by `tune`.
    cv_r2, psid_share : dict
        Of a tuned model: each decoder's cross-validated R2 by channel, and PSID's weight in its blend. Such a
        model's nx counts all its states; n1, the horizons and the factorization are those of ``model.psid``.
    nonlinear : list of str
        The decoders that end in a static nonlinear map.
    warnings : list of str
    """

    nx: int
    n1: int
    horizon: int
    z_horizon: int
    ridge: float
    samples: int
    trials: int
    windows_used: int
    windows_skipped: int
    short_trials: list[int]
    set_aside: list[SetAside]
    missing_cells: int
    filled_cells: int
    factorization: str
    factorization_reason: str
    condition: float
    singular_values_z: Array
    singular_values_y: Array
    radius_A: float
    radius_F: float
    riccati_residual: float
    r2: dict[str, Array]
    warnings: list[str]
    _summary: str
    initial_state: str = ""
    stable: bool = False
    cv_r2: dict[str, Array] = field(default_factory=dict)
    psid_share: dict[str, float] = field(default_factory=dict)
    nonlinear: list[str] = field(default_factory=list)
    r2_y: dict[str, Array] = field(default_factory=dict)
    focus: str = "prediction"
    refined: bool = False
    n_pre: int = 0
    n3: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a field existed gets that field's default."""
        Report.__init__(self, **state)

    def __repr__(self) -> str:
        return self._summary


def report_from(fields: dict[str, Any]) -> Report:
    fields["set_aside"] = [SetAside(*item) for item in fields["set_aside"]]
    for key in ("r2", "cv_r2", "r2_y"):
        fields[key] = {name: np.array(scores) for name, scores in fields[key].items() if scores}
    if not fields["cv_r2"]:
        fields["psid_share"] = {}
    for name in ("singular_values_z", "singular_values_y"):
        fields[name] = np.array(fields[name])
    return Report(**fields)
