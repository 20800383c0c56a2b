"""Parameter sweeps on local cores or a Dask cluster."""
