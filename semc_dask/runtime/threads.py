"""One BLAS thread for each task, so that tasks do not fight over cores and sums keep their order."""

import threading
from contextlib import ContextDecorator
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

# From version 3.8 on, threadpoolctl ignores every thread but the one that last set a limit, until that lets go.
_let_go = getattr(OpenBLASController, "clear_controlling_thread", lambda: None)


class _OneBlasThread(ContextDecorator):
    """The limit belongs to the whole process, so the first task in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._controller: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
                _let_go()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._limit.restore_original_limits()
                _let_go()


one_blas_thread = _OneBlasThread()
