"""The names that old pickles look for here."""

from psidx._model import Step, Stream
from psidx._model import _restore_stream as _restore

__all__ = ["Step", "Stream", "_restore"]
