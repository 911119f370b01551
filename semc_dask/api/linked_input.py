"""Opening an input for a store, whose identity must change with the files behind the input's links too."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from semc_dask.api.folder import STORE
from semc_dask.api.inputs import open_input
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.files import dependencies
from semc_dask.formats.options import InputOptions
from semc_dask.formats.volumes.result_file import read_result
from semc_dask.runtime.paths import Input
from semc_dask.store import layout
from semc_dask.store.reading import Store


def _stored_at_ns(output: Path, identity: str) -> int | None:
    """When a run's folder got the patterns of this identity, if it has them or their result."""
    with suppress(InputError, OSError):
        if layout.is_ours(store := output / STORE):
            return (store / "zarr.json").stat().st_mtime_ns if layout.read_header(store).identity == identity else None
        result, description = read_result(output)
        return result.path.stat().st_mtime_ns if description and description["data"] == identity else None
    return None


@contextmanager
def open_linked_input(
    path: Input, options: InputOptions | None, output: Path | None = None
) -> Iterator[Store | Source]:
    """As `open_input`. `output` is the folder of a run.

    Earlier releases left some of those files out of the identity. What they stored in `output` is still recognised, if
    none of the files has changed since.
    """
    with ExitStack() as stack:
        with dependencies.noting() as noted:
            data = stack.enter_context(open_input(path, options))
        if isinstance(data, Source) and (stamps := dependencies.stamp_others(data, noted)):
            stored_at = _stored_at_ns(output, data.identity) if output else None
            if stored_at is None or any(changed_at > stored_at for _, changed_at in stamps.values()):
                data = dependencies.extend_identity(data, stamps)
        yield data
