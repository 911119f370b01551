"""Telling the user when a pause is numba's first compilation."""

from contextlib import AbstractContextManager
from typing import Any

from numba.core import event

from semc_dask.runtime.progress import log


class _FirstCompilation(event.Listener):
    def __init__(self) -> None:
        self._said = False

    def on_start(self, _: Any) -> None:
        if not self._said:
            self._said = True
            log.info("First run: compiling for this CPU, which takes up to a minute. Later runs skip it.")

    def on_end(self, _: Any) -> None:
        """There is nothing to say: compilation comes in many short bursts."""


def compile_notice() -> AbstractContextManager:
    """While this is entered, the first compilation in this process is announced."""
    return event.install_listener("numba:compile", _FirstCompilation())
