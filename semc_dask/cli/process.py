"""Settings that suit a process that runs one command. The library leaves its caller's process alone."""

import ctypes
import gc
import logging
import os
import signal
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune() -> None:
    """Call this before NumPy is imported."""
    # Tasks use one BLAS thread each, and idle ones would spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make millions of lasting objects, which the default would search again and again.
    gc.set_threshold(100_000, 20, 100)
    # A batch system ends a job with SIGTERM, which should clear up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # After Ctrl-C, asyncio would print a traceback for each wait that was cut short.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Each task's temporaries would otherwise come fresh from the system, a page fault at a time.
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def prepare_exit() -> None:
    """Spare the interpreter a last search through every object."""
    gc.freeze()
