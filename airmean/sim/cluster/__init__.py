"""Independent jobs on dask.distributed."""
