"""Compiling the largest kernels on other cores, while a first run is busy with the steps before them.

numba compiles one function at a time and holds the GIL for most of it, so this takes processes. They hand their work
over through the kernel cache.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from numba.core import event

from semc_dask.runtime import kernel_cache, signatures
from semc_dask.runtime.source_digest import PACKAGE


@contextmanager
def _compiler(names: list[str]) -> Iterator[None]:
    """A process that compiles these kernels in turn. However it ends, nothing is left waiting for it."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", signatures.__name__, *names],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [*map(str, sys.path), str(PACKAGE.parent)]))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    ready = {name: threading.Event() for name in names}

    def listen() -> None:
        with process:
            for each in ready.values():
                assert process.stdout
                process.stdout.readline()
                each.set()

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    kernel_cache.under_way.update(ready)
    try:
        yield
    finally:
        process.kill()
        listener.join()


class _AtFirstCompilation(event.Listener):
    """A run that finds all its kernels in the cache starts nothing."""

    def __init__(self, groups: list[list[str]], stack: ExitStack) -> None:
        self._groups, self._stack = groups, stack

    def on_start(self, _: Any) -> None:
        groups, self._groups = self._groups, []
        if groups and kernel_cache.can_keep():
            with suppress(OSError):
                for names in groups:
                    self._stack.enter_context(_compiler(names))

    def on_end(self, _: Any) -> None:
        """The processes go on."""


@contextmanager
def compiling_ahead(n_cores: int) -> Iterator[None]:
    """While this is entered, the first compilation sets the others going, if there is more than one core."""
    groups = [list(group) for group in signatures.listed()[:n_cores]] if n_cores > 1 else []
    with ExitStack() as stack, event.install_listener("numba:compile", _AtFirstCompilation(groups, stack)):
        yield
