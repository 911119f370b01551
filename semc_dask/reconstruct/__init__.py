"""The steps of a reconstruction in order, written against an executor. Nothing here imports Dask."""
