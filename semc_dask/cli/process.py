"""Settings that suit a process that runs one command. The library leaves its caller's process alone."""

import gc
import io
import logging
import os
import signal
import sys

from semc_dask.runtime.children import end_with_parent
from semc_dask.runtime.process_settings import tune_for_tasks


def tune() -> None:
    """Call this before NumPy is imported."""
    tune_for_tasks()
    end_with_parent()
    # A path need not be valid Unicode, and not every locale has an Å.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    # A batch system ends a job with SIGTERM, which should clear up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # So should a dropped SSH connection, unless nohup has said to ignore it.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    # These would print a traceback for each wait that Ctrl-C cut short, and for each stranger that TLS turned away.
    for name in ("asyncio", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def say(text: str) -> None:
    """Print a command's result, to a reader that may have gone, as `head` does."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # The interpreter would try what is left once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def prepare_exit() -> None:
    """Spare the interpreter a last search through every object."""
    gc.freeze()
