"""Dask's dashboard, and our page in it."""
