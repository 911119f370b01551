"""Where tasks run: the executor on Dask, with local workers, batch jobs or a cluster of the user."""
