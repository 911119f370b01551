"""A whole run, from the user's files to the output folder."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path

from distributed import Client

from semc_dask.emc.source import Source
from semc_dask.errors import InputError
from semc_dask.formats import result_file
from semc_dask.formats.options import InputOptions
from semc_dask.formats.result_file import Result
from semc_dask.pipeline import folder
from semc_dask.pipeline.board import FILES, watching
from semc_dask.pipeline.checkpoints import Checkpoints
from semc_dask.pipeline.cluster import Connect, locally
from semc_dask.pipeline.compiling import compile_notice
from semc_dask.pipeline.halves import reconstruct
from semc_dask.pipeline.importing import import_source
from semc_dask.pipeline.inputs import open_input
from semc_dask.pipeline.joint import Run
from semc_dask.pipeline.outcome import conclude
from semc_dask.pipeline.outputs import write_outputs
from semc_dask.pipeline.progress import log, step
from semc_dask.pipeline.settings import Settings
from semc_dask.pipeline.threads import one_blas_thread
from semc_dask.store import layout, reading
from semc_dask.store.reading import Store


def _stored(data: Store | Source, target: Path, overwrite: bool, workers: int | None) -> Store:
    if isinstance(data, Store):
        return data
    if not overwrite and layout.is_ours(target) and (store := Store.open(target)).header.identity == data.identity:
        return store
    return import_source(data, target, overwrite, workers)


def _check_scheme(store: Store, settings: Settings) -> None:
    header = store.header
    unknown = {
        "a background": store.pixels.background is not None,
        "several detectors": len(header.setup_patterns) > 1,
        "a symmetry": settings.symmetry is not None,
    }
    if settings.paper and (found := [name for name, given in unknown.items() if given]):
        raise InputError("--scheme paper", f"knows nothing of {' or '.join(found)}", "Use the default scheme")
    if not settings.refine and "start" in header.optional_nodes:
        log.warning("The start model is not used, since independent shells begin from their own noise")


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = round(time.perf_counter() - started, 3)


def run(
    source: str | PathLike[str],
    output: str | PathLike[str],
    *,
    options: InputOptions | None = None,
    seed: int = 0,
    max_bandlimit: int | None = None,
    refine: bool = True,
    halves: bool = True,
    symmetry: str | None = None,
    workers: int | None = None,
    client: Client | None = None,
    overwrite: bool = False,
) -> Result:
    """Reconstruct the 3D intensity from a data set or a store, into the folder `output`.

    `max_bandlimit` keeps all degrees below it. Without `refine`, the result is the aligned shells, and
    without `halves` it is not checked. `symmetry` is a point group such as "C5", "D2", "T", "O" or "I". Work
    runs on `workers` local cores, all by default, or on your own Dask `client`, which is left open and
    whose workers must see the store. A run that was stopped resumes, and one that is finished is not redone;
    a folder that holds another run needs `overwrite`. Raises `InputError` for anything that the user can put right.
    """
    settings = Settings.checked(seed, max_bandlimit, refine, halves, symmetry, None)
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
    timings: dict[str, float] = {}
    with one_blas_thread, compile_notice(), ExitStack() as stack:
        data = stack.enter_context(open_input(source, options))
        facts = data.header if isinstance(data, Store) else data
        settings = settings.with_symmetry_of_data(facts.symmetry)
        description = json.loads(json.dumps({"data": facts.identity, **asdict(settings)}))
        # Looking first lets a finished folder be read-only, and looking again closes the gap before the lock.
        for hold in (nullcontext(), folder.locked(output, FILES)):
            stack.enter_context(hold)
            if not overwrite and (result := folder.finished(output, description)):
                log.info("This run is already finished. Use --overwrite to do it again.")
                return result

        board = stack.enter_context(watching(output))
        stack.callback(reading.forget)
        with _timed(timings, "import"):
            store = _stored(data, output / folder.STORE, overwrite, workers)
        _check_scheme(store, settings)
        checkpoints = Checkpoints(output, description)
        with connect(store, output) as client, closing(checkpoints):
            board.attach(client)
            with _timed(timings, "reconstruct"):
                found = reconstruct(Run(client, board, checkpoints), store, settings, at_once=workers != 1)
            with _timed(timings, "assemble"):
                outcome = conclude(client, store, settings, found)
        about = {"input": str(source), "settings": asdict(settings), "timings_seconds": timings}
        with step("Write"):
            write_outputs(output, replace(outcome, summary=outcome.summary | about), description)
            checkpoints.finish()
        for warning in outcome.summary["warnings"]:
            if warning not in store.header.warnings:
                log.warning("Warning: %s", warning)
    return load_result(output)


def load_result(output: str | PathLike[str]) -> Result:
    """Open the output folder of a finished run, or its intensity.h5."""
    return result_file.read_result(Path(output))[0]
