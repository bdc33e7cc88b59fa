"""The core's passes as Dask tasks. They import Dask, so import them only for data in Dask arrays."""
