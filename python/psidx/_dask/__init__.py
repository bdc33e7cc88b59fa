"""The core's passes as Dask tasks. This imports Dask, so import it only once the data are in Dask arrays."""

from psidx._dask.decoding import decode_into, decode_lazily
from psidx._dask.passes import scheduler
from psidx._dask.scoring import r2

__all__ = ["decode_into", "decode_lazily", "r2", "scheduler"]
