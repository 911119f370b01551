"""A whole run, from the user's files to the output folder."""

from contextlib import nullcontext
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

from distributed import Client

from semc_dask.emc.refinement import MOST_BANDLIMIT
from semc_dask.errors import InputError
from semc_dask.formats import result_file
from semc_dask.formats.result_file import Result
from semc_dask.pipeline.cluster import local_client
from semc_dask.pipeline.compiling import compile_notice
from semc_dask.pipeline.files import check_writable, replacing
from semc_dask.pipeline.inputs import import_source, open_input, voxel_per_angstrom
from semc_dask.pipeline.progress import log, step
from semc_dask.pipeline.reconstruction import reconstruct
from semc_dask.pipeline.threads import one_blas_thread
from semc_dask.report.slices import draw_slices
from semc_dask.store import layout, reading
from semc_dask.store.reading import Store
from semc_dask.store.writing import Source

PICTURE = "slices.png"
_STORE = "patterns.zarr"


def _check_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(name, f"{value!r} is not allowed", f"Give a whole number from {least} up")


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
    _check_whole("seed", seed, 0)
    if max_bandlimit is not None:
        _check_whole("max bandlimit", max_bandlimit, 3)
    if workers is not None:
        _check_whole("workers", workers, 1)
        if client is not None:
            raise InputError("workers", "was given together with a client", "Give one or the other")
    # Odd degrees are empty, so an even bandlimit holds what the odd one below it does.
    bandlimit = int(min(max_bandlimit or MOST_BANDLIMIT, MOST_BANDLIMIT) - 1) | 1
    output = Path(output)
    if output.exists() and not output.is_dir():
        raise InputError(output, "is a file", "Give a folder for the output")

    with one_blas_thread, compile_notice():
        with open_input(Path(source)) as data:
            identity = data.header.identity if isinstance(data, Store) else data.identity
            description = {"data": identity, "seed": int(seed), "max_bandlimit": bandlimit, "refine": bool(refine)}
            if not overwrite and (result := _finished(output, description)):
                log.info("This run is already finished. Use --overwrite to do it again.")
                return result
            check_writable(output)
            store = _stored(data, output / _STORE, overwrite, workers)
        try:
            with nullcontext(client) if client else local_client(workers) as active:
                outcome = reconstruct(active, store, bandlimit, refine, int(seed))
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
