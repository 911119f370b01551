"""Opening what the user points at."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from semc_dask.api.geometry_checks import checked
from semc_dask.checks import flag
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.files.provenance import Provenance, missing
from semc_dask.formats.options import InputOptions, given
from semc_dask.formats.patterns.globs import is_pattern
from semc_dask.formats.patterns.triaged import open_source
from semc_dask.runtime.paths import Input, list_paths
from semc_dask.runtime.progress import log
from semc_dask.store import layout
from semc_dask.store.reading import Store


@contextmanager
def open_unchecked(given_input: Input, options: InputOptions | None) -> Iterator[Store | Source]:
    """As `open_input`, for a reader that checks the geometry itself."""
    path, *others = list_paths(given_input)
    if others and (store := next(filter(layout.is_store, [path, *others]), None)):
        raise InputError(store, "is a store, which cannot be joined with other inputs", "Give the original files")
    if not (path.exists() or is_pattern(path)):
        error = missing(path, "Give a Dragonfly config.ini, a file of patterns, or a store made by 'semc import'")
        raise InputError(path, error.cause.replace("no such file", "no such file or folder"), error.remedy)
    if layout.is_store(path):
        if flags := ", ".join(map(flag, given(options or InputOptions()))):
            cause = f"is a store, whose patterns have been read already, so {flags} cannot apply"
            raise InputError(path, cause, "Leave that out, or give the original files as the input")
        yield Store.open(path)
        return
    provenance = Provenance(Path())
    with ExitStack() as stack:
        try:
            source = stack.enter_context(open_source(given_input, options or InputOptions(), provenance))
        except InputError:
            # A misspelt key may explain the error.
            for warning in dict.fromkeys(provenance.warnings + provenance.doubts):
                log.warning("Warning: %s", warning)
            raise
        finally:
            for note in dict.fromkeys(provenance.notes):
                log.info("%s", note)
        yield source


@contextmanager
def open_input(path: Input, options: InputOptions | None) -> Iterator[Store | Source]:
    """A store as it is, or patterns that are ready to import."""
    with open_unchecked(path, options) as data:
        yield data if isinstance(data, Store) else checked(data)
