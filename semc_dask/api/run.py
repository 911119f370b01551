"""A whole run, from the user's files to the output folder."""

import hashlib
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client

from semc_dask.api import folder
from semc_dask.api.arrays import Patterns, as_files
from semc_dask.api.importing import import_source
from semc_dask.api.linked_input import open_linked_input
from semc_dask.api.numerical_guard import numerical_guard
from semc_dask.api.outputs import write_outputs
from semc_dask.api.raw_runs import find_hits_if_raw
from semc_dask.api.reference_files import ReferenceFiles, find_scatterers
from semc_dask.api.selecting import Selection
from semc_dask.cluster.distributed_import import DistributedImport, Origin
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.limits import usable_cores
from semc_dask.cluster.local import ClusterOptions, Landmark, cluster_options
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.options import InputOptions
from semc_dask.formats.volumes.result_file import Result, load_result
from semc_dask.model.intensity import Intensity
from semc_dask.monitor.board import FILES, Board, watching
from semc_dask.reconstruct.checkpoints import FOLDER as CHECKPOINTS
from semc_dask.reconstruct.checkpoints import Checkpoints, unfinished_run
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.loop import from_result
from semc_dask.reconstruct.loop.moves import References
from semc_dask.reconstruct.loop.outline import reconstruct
from semc_dask.reconstruct.mixture import Mixture
from semc_dask.reconstruct.outcome import conclude
from semc_dask.reconstruct.selection import select_patterns
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.unrefined.paper import reconstruct_as_printed
from semc_dask.reconstruct.unrefined.thick_shells import reconstruct_unrefined
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.compiling_ahead import compiling_ahead
from semc_dask.runtime.paths import Input, name_input, parse_path
from semc_dask.runtime.progress import log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store import layout, reading
from semc_dask.store.arrays import REIMPORT
from semc_dask.store.reading import Store


def _existing_store(data: Store | Source, target: Path, overwrite: bool) -> Store | Source:
    """The store of an earlier try on the same data, if it may be used again."""
    if isinstance(data, Store) or overwrite or not layout.is_ours(target):
        return data
    store = Store.open(target)
    return store if store.header.identity == data.identity else data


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


def _reconstruct(
    run: Run,
    store: Store,
    settings: Settings,
    at_once: bool,
    references: References,
    selection: Selection | None,
    start: Intensity | None,
) -> Mixture:
    if selection:
        if not (obstacle := from_result.find_obstacle(selection.earlier, store, settings)):
            return from_result.go_on(run, store, settings, at_once, selection.earlier)
        log.info("This run begins afresh, since %s. It is then turned into the earlier frame", obstacle)
        found = _reconstruct(run, replace(store, shifts_voxels=()), settings, at_once, references, None, None)
        return from_result.turn_onto(found, store, selection.earlier)
    if settings.refine:
        return reconstruct(run, store, settings, at_once, references, start)
    return (reconstruct_as_printed if settings.paper else reconstruct_unrefined)(run, store, settings, at_once)


class _LateRun(ExitStack):
    """A run's cluster and checkpoints. They start as late as they can, so that bad input costs no jobs."""

    def __init__(self, where: ClusterOptions, output: Path, description: dict[str, Any], board: Board) -> None:
        super().__init__()
        self._where, self._output, self._description, self._board = where, output, description, board
        self._run: Run | None = None

    def started(self, landmark: Path) -> Run:
        """Start them if need be, with workers that see the `landmark`."""
        if self._run is None:
            checkpoints = Checkpoints(self._output, self._description)
            client = self.enter_context(
                self._where.connect(Landmark(landmark, self._description["data"]), self._output)
            )
            self.enter_context(self._board.shown_by(client))
            self._client = client
            self._run = Run(DaskExecutor(client), self._board, self.enter_context(closing(checkpoints)))
        return self._run

    def spread(self, origin: Origin) -> DistributedImport:
        """Start them for an import."""
        self.started(self._output.absolute() / CHECKPOINTS)
        return DistributedImport(self._client, origin)


def _discard_on_damage(checkpoints: Checkpoints, _kind: object, error: BaseException | None, _trace: object) -> None:
    """Otherwise --overwrite would resume on the damaged store, and not import it again."""
    if isinstance(error, InputError) and error.remedy == REIMPORT:
        checkpoints.close()
        checkpoints.discard()


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = round(time.perf_counter() - started, 3)


def run(
    source: Patterns | Result,
    output: str | PathLike[str],
    *,
    options: InputOptions | None = None,
    select: str | None = None,
    seed: int = 0,
    max_bandlimit: int | None = None,
    refine: bool = True,
    shells: int | None = None,
    halves: bool = True,
    symmetry: str | None = None,
    without: Iterable[str] | str = (),
    classes: int | str = "auto",
    modes: int | str = "auto",
    references: Iterable[str | PathLike[str]] = (),
    start: str | PathLike[str] | None = None,
    assembly: bool | str = False,
    mass_kda: float | None = None,
    phase: bool = True,
    workers: int | None = None,
    client: Client | None = None,
    overwrite: bool = False,
) -> Result:
    """Reconstruct the 3D intensity from a data set or a store, into the folder `output`, and phase it.

    The `source` is a path, an array of frames, or a list of either. With `select`, a condition such as "size > 1.01"
    on the columns of `Result.patterns`, it is a finished run, whose frame and halves the new one keeps.
    `max_bandlimit` keeps all degrees below it. `shells` is the number of independent shells, which is otherwise
    chosen from the data. Without `refine`, the result is those shells, aligned, and
    without `halves` it is not checked. `symmetry` is a point group such as "C5", "D2", "T", "O" or "I".
    `without` names effects that are not to be learnt, of "size", "centre", "background" and "directions".
    `classes` is how many kinds or states of particle there are, which is otherwise found from the data.
    `modes` is likewise how many modes of continuous motion each has, and with 0 they are held rigid.
    Each of `references` is a volume, a run's folder or a structure file, whose patterns are to form a class.
    `start` is one such, from whose coarse features the run is to begin.
    With `assembly`, a structure is built into its first biological assembly, or into the one of that name.
    A structure among them, or the particle's `mass_kda`, puts the fluences and the density in absolute units.
    Without `phase` there is no density; a finished run gains one when it is repeated with it. Work runs
    on `workers` local cores, by default as many as the machine, its cgroups and the batch job allow in cores and
    memory. Or it runs on your own Dask `client`, which is left open and whose workers must see the store.
    A run that was stopped resumes, and one that is finished is not redone;
    a folder that holds another run needs `overwrite`. Raises `InputError` for anything that the user can put right.
    """
    settings = Settings.checked(seed, max_bandlimit, refine, halves, symmetry, None, shells, without, classes)
    where = cluster_options(workers, client)
    output, known = parse_path(output, "output"), ReferenceFiles.from_arguments(references, assembly, start)
    settings = settings.with_mass(mass_kda).with_modes(modes)
    with as_files(source.path.parent if isinstance(source, Result) else source, options, output) as (named, options):
        return carry_out(named, options, output, settings, where, overwrite, phase, known, select=select)


def carry_out(
    source: Input,
    options: InputOptions | None,
    output: Path,
    settings: Settings,
    where: ClusterOptions,
    overwrite: bool,
    phase: bool,
    references: ReferenceFiles,
    kept: np.ndarray | None = None,
    asked: dict[str, Any] | None = None,
    select: str | None = None,
) -> Result:
    """`run`, with its settings checked and the way to its cluster given. `kept` are the only patterns to use.

    `asked` are the summary's entries on how the user asked for it. With `select`, the source is a finished run.
    """
    if output.exists() and not output.is_dir():
        raise InputError(output, "is a file", "Give a folder for the output")
    if select is not None and references.start:
        raise InputError("--start", "cannot replace the volume that a selection goes on from", "Leave it out")
    selection, named = None if select is None else Selection.read(source, select, output), name_input(source)
    if selection:
        source, kept, settings = selection.store.path, selection.numbers, selection.inherit(settings)
    known, start = references.read(output)
    if start:
        settings = settings.with_start(start.digest)
    if known:
        settings = settings.with_references(each.digest for each in known)
    timings: dict[str, float] = {}
    with numerical_guard(source), one_blas_thread, compile_notice(), ExitStack() as stack:
        if not where.remote:
            stack.enter_context(compiling_ahead(where.n_cores or usable_cores()))
        data = stack.enter_context(open_linked_input(source, options, output))
        opened = source
        if isinstance(data, Source) and (triaged := find_hits_if_raw(source, data, options, output, where, overwrite)):
            data = stack.enter_context(open_linked_input(opened := triaged, options := None, output))
        if isinstance(data, Source):
            folder.check_inputs(output, data.files)
            if data.n_averages:
                remedy = "Give it to 'semc classify', or comment that out for a 3D volume"
                raise InputError(name_input(source), "sets recon_type = 2d, which asks for 2D classes", remedy)
            settings = settings.with_classes_of_data(data.n_classes)
        facts = data.header if isinstance(data, Store) else data
        settings = settings.with_symmetry_of_data(facts.symmetry)
        description = {"data": facts.identity, **settings.stored()}
        if kept is not None:
            description["kept"] = hashlib.sha256(kept.astype("<i8").tobytes()).hexdigest()[:32]
        if selection:
            description["selected_from"] = selection.digest
        folder.settle(output)
        # Looking first lets a finished folder be read-only, and looking again closes the gap before the lock.
        for hold in (nullcontext(), folder.locked(output, FILES)):
            held = stack.enter_context(ExitStack())
            held.enter_context(hold)
            if not overwrite and (result := folder.finished(output, description)):
                log.info("This run is already finished. Use --overwrite to do it again.")
                held.close()
                if phase:
                    from semc_dask.api.phasing import complete

                    complete(result, settings.seed, where)
                return result

        resuming = unfinished_run(output) == description
        board = stack.enter_context(watching(output))
        stack.callback(reading.forget)
        with _LateRun(where, output, description, board) as late:
            with _timed(timings, "import"):
                store = _existing_store(data, output / folder.STORE, overwrite and not resuming)
                if isinstance(store, Source):
                    origin = Origin(opened, options or InputOptions(), facts.identity)
                    spread = partial(late.spread, origin) if where.remote else None
                    store = import_source(store, output / folder.STORE, overwrite, where.n_cores, spread)
            if selection:
                store = replace(store, shifts_voxels=selection.store.shifts_voxels)
            if kept is not None:
                store = select_patterns(store, kept)
            _check_scheme(store, settings)
            volumes = [(str(each.path), each.intensity(store)) for each in known]
            first = start.intensity(store) if start else None
            run = late.started(store.path)
            late.push(partial(_discard_on_damage, run.checkpoints))
            with _timed(timings, "reconstruct"):
                found = _reconstruct(run, store, settings, where.n_cores != 1, volumes, selection, first)
            with _timed(timings, "assemble"):
                outcome = conclude(run.executor, store, settings, found, find_scatterers(known, settings.mass_kda))
            about: dict[str, Any] = {"input": named, "settings": settings.stored(), "timings_seconds": timings}
            about["store"] = os.path.relpath(store.path.resolve(), output.resolve())
            if selection:
                about["selected"] = {"expression": select, "run": named}
            with step("Write"):
                write_outputs(
                    output,
                    replace(outcome, summary=outcome.summary | about | (asked or {"command": None})),
                    description,
                    store,
                )
                run.checkpoints.clear()
            for warning in outcome.summary["warnings"]:
                if warning not in (*store.header.warnings, *store.header.input_doubts):
                    log.warning("Warning: %s", warning)
            if phase:
                # Loaded late, so that a run without it need not wait for its libraries.
                from semc_dask.api.phasing import after_run

                after_run(run.executor, load_result(output), settings.seed)
        run.checkpoints.discard()
    return load_result(output)
