"""Work on other machines: jobs that a run submits, or a Dask cluster that it joins."""
