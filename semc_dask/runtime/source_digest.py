"""A digest of all the source from which a module can take code or constants."""

import hashlib
import re
from functools import cache
from pathlib import Path

from semc_dask.version import IMPORTED_AT

PACKAGE = Path(__file__).parents[1]

# Parsing each module would add to every command's start. A test holds this pattern to Python's own parser.
_IMPORT = re.compile(r"^[ \t]*(?:import (semc_dask[\w.]*)|from (semc_dask[\w.]*) import (\([^)]*\)|.*))", re.MULTILINE)
# It puts nothing into a kernel, and through it every kernel would depend on the code for logs and files.
_CACHE_MODULE = "semc_dask.runtime.kernel_cache"


def _file(module: str) -> Path | None:
    stem = PACKAGE.parent.joinpath(*module.split("."))
    return next((path for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()), None)


@cache
def _source(module: str) -> bytes | None:
    """The module's text, or None if what this process imported may differ from it."""
    path = _file(module)
    if path is None:
        return None
    try:
        source = path.read_bytes()
        return source if path.stat().st_ctime <= IMPORTED_AT else None
    except OSError:
        return None


@cache
def imported_by(module: str) -> frozenset[str]:
    """The modules of the package that this one names in an import statement."""
    found = set()
    text = re.sub(r"#.*", "", (_source(module) or b"").decode("utf-8"))
    for whole, origin, names in _IMPORT.findall(text):
        found.add(whole or origin)
        if origin and (path := _file(origin)) and path.name == "__init__.py":
            # What is taken from a folder may be a module of its own.
            found.update(f"{origin}.{name}" for name in re.findall(r"\w+", names) if _file(f"{origin}.{name}"))
    return frozenset(found)


@cache
def source_digest(module: str) -> str | None:
    """Of a module and those of the package that it imports, at any depth, wherever the package is installed.

    None if the source is missing, or has been updated while this process ran.
    """
    reached, waiting = set(), {module}
    while waiting:
        reached |= waiting
        waiting = {name for each in waiting for name in imported_by(each)} - reached - {_CACHE_MODULE}
    digest = hashlib.sha256()
    for name in sorted(reached):
        source = _source(name)
        if source is None:
            return None
        digest.update(f"{name} {len(source)} ".encode() + source)
    return digest.hexdigest()
