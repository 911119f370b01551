"""Our page in Dask's dashboard."""
