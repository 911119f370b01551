"""Compiled kernels on disk, in place of numba's own cache.

numba's cache misses an edit to another file that a kernel draws on, lets processes that compile at once mix up their
code, and raises when it cannot write. Here each compiled kernel is one file, named by a digest of everything that
went into it and put in place in one move. So there is no index to disagree with, and no lock to wait for.

This leans on four private names of numba's: `Dispatcher._cache`, `FunctionIdentity._unique_ids`, and `_reduce` and
`_rebuild` of `CompileResult`.
"""

import hashlib
import itertools
import os
import pickle
import secrets
import sys
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from semc_dask.runtime.progress import log
from semc_dask.runtime.source_digest import PACKAGE, source_digest

_FORMAT_VERSION = 1
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_KEPT_DAYS = 60
"""Each update leaves some files that nothing will ask for again. One that is not read for so long is deleted."""
_NUMBA_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "ENABLE_AVX", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
"""Those that change the machine code."""

under_way: dict[str, threading.Event] = {}
"""The kernels that another process is compiling for this one, by `full_name`. Each is set when the wait is over."""


def full_name(function: Any) -> str:
    """With that of its module."""
    return f"{function.__module__}.{function.__name__}"


def _folders() -> list[Path]:
    """Where compiled code may be kept, the first choice first."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "semc-dask"]
    beside_package = PACKAGE / "__pycache__" / "kernels"
    try:
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser())
    except RuntimeError:
        # A container's user may have no home folder.
        return [beside_package]
    return [user_cache / "semc-dask" / "kernels", beside_package]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _machine(codegen: Any) -> str:
    """A folder's name for this CPU and this compiler."""
    system, cpu, features = codegen.magic_tuple()
    versions = _FORMAT_VERSION, sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [repr(getattr(numba.config, name)) for name in _NUMBA_SETTINGS]
    return f"{cpu}-{_digest(system, features, versions, settings)}"


def _described(kind: Any) -> object:
    """A type's name, with the order of a named tuple's fields, which the name leaves out."""
    if isinstance(kind, numba.types.BaseTuple):
        return str(kind), getattr(kind, "fields", None), [_described(member) for member in kind.types]
    return str(kind)


def _checksum(name: Path, payload: bytes) -> bytes:
    return hashlib.sha256(name.as_posix().encode() + payload).digest()


def _read(name: Path) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(name, payload):
                return payload
    return None


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        scratch.write_bytes(content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def can_keep() -> bool:
    """Whether what one process compiles can reach another."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                return bool(file.write(b"."))
    return False


@cache
def _delete_unused(folder: Path) -> None:
    oldest = time.time() - _KEPT_DAYS * 86_400
    for path in (*folder.glob("*/*.kernel"), *folder.glob("*/*.partial")):
        # Another process may be doing the same.
        with suppress(OSError):
            status = path.stat()
            if max(status.st_atime, status.st_mtime) < oldest:
                path.unlink()


@cache
def _say_not_kept(folder: Path, reason: str | None) -> None:
    log.info(
        "Compiled code cannot be kept in %s (%s), so the next run will compile it again. "
        "Set NUMBA_CACHE_DIR to a folder that you may write to and that has room.",
        folder,
        reason,
    )


class _KernelCache(NullCache):
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> Path | None:
        """The file's path within a cache folder, or None if this kernel must not be cached."""
        function = self._function
        source = source_digest(function.__module__)
        if source is None:
            return None
        arguments = [_described(kind) for kind in signature] if isinstance(signature, tuple) else str(signature)
        key = _digest(source, function.__module__, function.__code__.co_firstlineno, arguments)
        return Path(_machine(codegen)) / f"{function.__name__}-{key}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own cache loads the whole compiler here, which machine code has no need of.
        rtsys.initialize(context)
        name = self._name(signature, context.codegen())
        if name is None:
            return None
        if not (payload := _read(name)) and (ready := under_way.get(full_name(self._function))):
            ready.wait()
            payload = _read(name)
        return payload and CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        name = self._name(signature, compiled.codegen)
        # Code that holds an address in this process is of no use to another.
        if name is None or compiled.lifted or compiled.library.has_dynamic_globals:
            return
        *parts, environments = compiled._reduce()
        # Those of numba's own functions hold nothing, yet loading one imports half of the compiler, and SciPy with it.
        kept = tuple(each for each in environments if each.consts or not each.globals["__name__"].startswith("numba."))
        payload = serialize.dumps((*parts, kept))
        failures = []
        for folder in _folders():
            try:
                _write(folder / name, _checksum(name, payload) + payload)
            except OSError as error:
                failures.append((folder, error.strerror))
            else:
                _delete_unused(folder)
                return
        _say_not_kept(*failures[0])


@cache
def _number_functions_apart() -> None:
    """numba tells functions of one name apart by a count that starts at 1 in each process.

    Kernels that different processes compiled are linked together, so one's vector sum could pass for another's product.
    """
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))


def cached(dispatcher: Any) -> Any:
    """Have a jitted function of the package keep its compiled code. Nothing is read until its first call."""
    # With NUMBA_DISABLE_JIT it is a plain function. A closure's values are in no source file.
    if hasattr(dispatcher, "py_func") and dispatcher.py_func.__closure__ is None:
        _number_functions_apart()
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    return dispatcher
