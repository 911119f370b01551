"""A whole run, from the user's files to the output folder."""

from contextlib import nullcontext
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from distributed import Client

from semc_dask.emc.source import Source
from semc_dask.errors import InputError
from semc_dask.formats import result_file
from semc_dask.formats.options import InputOptions
from semc_dask.formats.result_file import Result
from semc_dask.pipeline.board import watching
from semc_dask.pipeline.cluster import Connect, locally
from semc_dask.pipeline.compiling import compile_notice
from semc_dask.pipeline.files import check_writable, replacing
from semc_dask.pipeline.importing import import_source
from semc_dask.pipeline.inputs import open_input, voxel_per_angstrom
from semc_dask.pipeline.progress import log, step
from semc_dask.pipeline.reconstruction import reconstruct
from semc_dask.pipeline.settings import Settings
from semc_dask.pipeline.threads import one_blas_thread
from semc_dask.report.slices import draw_slices
from semc_dask.store import layout, reading
from semc_dask.store.reading import Store

PICTURE = "slices.png"
_STORE = "patterns.zarr"


def _finished(output: Path, description: dict[str, Any]) -> Result | None:
    """This very run's result, if the folder holds it. Another's is refused."""
    if not any((output / name).exists() for name in (result_file.NAME, PICTURE)):
        return None
    try:
        result, found = result_file.read_result(output)
    except InputError:
        found = {}
    if found != description:
        raise InputError(
            output, "holds the result of another run", "Choose another folder, or replace it with --overwrite"
        )
    return result


def _stored(data: Store | Source, target: Path, overwrite: bool, workers: int | None) -> Store:
    if isinstance(data, Store):
        return data
    if not overwrite and layout.is_ours(target) and (store := Store.open(target)).header.identity == data.identity:
        return store
    return import_source(data, target, overwrite, workers)


def run(
    source: str | PathLike[str],
    output: str | PathLike[str],
    *,
    options: InputOptions | None = None,
    seed: int = 0,
    max_bandlimit: int | None = None,
    refine: bool = True,
    workers: int | None = None,
    client: Client | None = None,
    overwrite: bool = False,
) -> Result:
    """Reconstruct the 3D intensity from a Dragonfly config or a store, into the folder `output`.

    `max_bandlimit` keeps all degrees below it. Without `refine`, the result is the aligned shells. Work
    runs on `workers` local cores, all by default, or on your own Dask `client`, which is left open and
    whose workers must see the store. A folder that holds this very run's result is not redone; one that
    holds another's needs `overwrite`. Raises `InputError` for anything that the user can put right.
    """
    settings = Settings.checked(seed, max_bandlimit, refine, None)
    if workers is not None and client is not None:
        raise InputError("workers", "was given together with a client", "Give one or the other")
    connect: Connect = (lambda *_: nullcontext(client)) if client else locally(workers)
    return carry_out(Path(source), options, Path(output), settings, connect, workers, overwrite)


def carry_out(
    source: Path,
    options: InputOptions | None,
    output: Path,
    settings: Settings,
    connect: Connect,
    workers: int | None,
    overwrite: bool,
) -> Result:
    """`run`, with its settings checked and the way to its cluster given."""
    if output.exists() and not output.is_dir():
        raise InputError(output, "is a file", "Give a folder for the output")

    with one_blas_thread, compile_notice():
        with open_input(source, options) as data:
            identity = data.header.identity if isinstance(data, Store) else data.identity
            description = {"data": identity, **asdict(settings)}
            if not overwrite and (result := _finished(output, description)):
                log.info("This run is already finished. Use --overwrite to do it again.")
                return result
            check_writable(output)
            store = _stored(data, output / _STORE, overwrite, workers)
        try:
            output.mkdir(parents=True, exist_ok=True)
            with watching(output) as board, connect(store, output) as client:
                board.attach(client)
                outcome = reconstruct(client, store, settings, board)
            voxel = voxel_per_angstrom(store.pixels.detector, store.header.wavelength_angstrom)
        finally:
            reading.forget()
        with step("Write"):
            with replacing(output / result_file.NAME) as path:
                result_file.write_result(path, outcome, description, voxel)
            with replacing(output / PICTURE) as path:
                draw_slices(path, outcome.volume, outcome.weights, voxel)
    return load_result(output)


def load_result(output: str | PathLike[str]) -> Result:
    """Open the output folder of a finished run, or its intensity.h5."""
    return result_file.read_result(Path(output))[0]
