"""Child processes that end with their parent, however it ends.

The parent holds the other end of the child's standard input, which the system closes even after SIGKILL.
"""

import os
import subprocess
import threading
from collections.abc import Sequence

_VARIABLE = "SEMC_END_WITH_PARENT"


def start_child(command: Sequence[str]) -> subprocess.Popen:
    """Start a silent process. It must call `end_with_parent`, and the caller must keep the object that this returns."""
    quiet, environment = subprocess.DEVNULL, os.environ | {_VARIABLE: "1"}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment)


def _exit_at_end_of_input() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)


def end_with_parent() -> None:
    """If `start_child` started this process, have it exit as soon as its parent has gone."""
    if os.environ.pop(_VARIABLE, None):
        threading.Thread(target=_exit_at_end_of_input, name="semc-parent", daemon=True).start()
