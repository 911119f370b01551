"""Settings for a process that is ours: the command's, or a worker's. The library leaves its caller's alone."""

import ctypes
import gc
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_for_tasks() -> None:
    """Call this before NumPy is imported."""
    # Tasks use one BLAS thread each, and idle ones would spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make millions of lasting objects, which the default would search again and again.
    gc.set_threshold(100_000, 20, 100)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Each task's temporaries would otherwise come fresh from the system, a page fault at a time.
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        # With a heap for each thread, what one had freed would be of no use to the next.
        mallopt(_M_ARENA_MAX, 1)
