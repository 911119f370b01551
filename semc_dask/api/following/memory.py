"""Keeping a process that runs all night from holding on to what it needed once."""

import ctypes
import gc
import sys

from semc_dask.store import reading


def release(with_cycles: bool) -> None:
    """Drop the cached patterns, which the next revision of the store cannot use, and hand free memory back."""
    reading.forget()
    if with_cycles:
        gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
