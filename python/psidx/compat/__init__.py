"""PyPSID 1.2.6's interface on psidx's core: ``import psidx.compat as PSID``."""

from psidx.compat import MatHelper, PrepModel, evaluation
from psidx.compat._convert import from_pypsid
from psidx.compat._identify import IPSID, PSID
from psidx.compat.LSSM import LSSM

__all__ = ["IPSID", "LSSM", "PSID", "MatHelper", "PrepModel", "evaluation", "from_pypsid"]
