"""The way in: checking the request, and making the output folder ready for it."""

import hashlib
import math
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from distributed import Client

from semc_dask.api import folder
from semc_dask.api.arrays import as_files
from semc_dask.api.following.follower import CHECKPOINTS, Follower, Request
from semc_dask.api.outputs import ALL_NAMES
from semc_dask.api.reference_files import ReferenceFiles
from semc_dask.cluster.local import cluster_options
from semc_dask.errors import InputError
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import FILE_FIELDS, InputOptions, given, masks_of
from semc_dask.formats.patterns.arrivals import arrivals
from semc_dask.formats.patterns.globs import is_followed
from semc_dask.formats.triage.index_file import is_triage
from semc_dask.formats.volumes.density_files import read_summary
from semc_dask.formats.volumes.result_file import Result
from semc_dask.monitor.board import FILES, watching
from semc_dask.reconstruct import checkpoints
from semc_dask.reconstruct.checkpoints import Checkpoints, described_run, unfinished_run
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.paths import list_paths, parse_input, parse_path
from semc_dask.runtime.progress import log, steps_unlisted
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store import layout, reading


def _check(request: Request) -> None:
    """Refuse at once what no file that is still to come could put right."""
    output, settings, idle = request.output, request.settings, request.idle_seconds
    if not (idle is None or (isinstance(idle, Real) and 0 <= idle < math.inf)):
        raise InputError("--idle", f"cannot be {idle!r}", "Give a number of seconds")
    if not (settings.refine and settings.halves):
        remedy = "Leave out --no-refine, --no-halves and --scheme paper"
        raise InputError("--follow", "needs the joint passes and both halves", remedy)
    if output.exists() and not output.is_dir():
        raise InputError(output, "is a file", "Give a folder for the output")
    for source in list_paths(request.source):
        if layout.is_store(source):
            remedy = f"To add to it, move it to {output / folder.STORE} and give the new files as the input"
            raise InputError(source, "is a store, which no files arrive in", remedy)
        if is_triage(source):
            raise InputError(source, "holds a triage, which cannot be followed", "Leave out --follow")
        if is_followed(output, source):
            raise InputError(output, "is the folder that is followed", "Choose an output folder elsewhere")
    for name in _named_files(request.options):
        if name and not Path(name).exists():
            log.warning("Warning: there is no %s yet, and no patterns can be read without it", name)
    try:
        with suppress(OSError):
            arrivals(request.source, request.options, Provenance())
    except InputError as error:
        if not error.cause.startswith("no such file"):
            raise


def _named_files(options: InputOptions) -> tuple[Any, ...]:
    """The paths of the detector, the background and the masks, with None for one that is not given."""
    return options.detector, options.background, *masks_of(options)


def _description(request: Request) -> dict[str, Any]:
    """What tells this run from another. Its files change, so it has the place where they arrive."""
    flags = {name: value for name, value in given(request.options).items() if name not in FILE_FIELDS}
    files = _named_files(request.options)
    meaning = [
        [each and os.path.realpath(each) for each in (*list_paths(request.source), *files)],
        sorted(flags.items()),
    ]
    return {"data": hashlib.sha256(ascii(meaning).encode()).hexdigest()[:32], **request.settings.stored()}


def _make_ready(output: Path, description: dict[str, Any], overwrite: bool) -> None:
    """Another run's result is moved aside, and its store is kept to be added to. With `overwrite`, both go.

    A run that was stopped goes on even so, since its command is repeated as it stands.
    """
    if unfinished_run(output) and not overwrite:
        remedy = "Repeat its command to finish it. Otherwise choose another folder, or use --overwrite"
        raise InputError(output, "holds a plain run that was stopped", remedy)
    store, earlier = output / folder.STORE, described_run(output / CHECKPOINTS)
    present = [output / name for name in ALL_NAMES if os.path.lexists(output / name)]
    has_store = layout.is_ours(store)
    entry = read_summary(output).get("follow", {})
    if overwrite and (earlier != description or entry.get("final") or not has_store):
        if has_store and (foreign := layout.foreign_files(store)):
            raise InputError(store, f"also holds {foreign[0]}, which replacing it would delete", "Move that out first")
        for path in present:
            path.unlink()
        if has_store:
            store.unlink() if store.is_symlink() else shutil.rmtree(store)
    elif earlier and earlier["data"] != description["data"] and has_store and layout.read_header(store).growth:
        remedy = "Repeat that run's command to go on with it. Otherwise choose another folder, or use --overwrite"
        raise InputError(output, "holds a run that followed another input, or read it with other flags", remedy)
    elif present and not (earlier == description and entry):
        aside = next(path for number in count(1) if not os.path.lexists(path := output / f"earlier-{number}"))
        aside.mkdir()
        for path in filter(Path.exists, present):
            path.resolve().rename(aside / path.name) if path.is_symlink() else path.rename(aside / path.name)
        for path in present:
            path.unlink(missing_ok=True)
        log.info("The result of an earlier run has been moved to %s", aside)
    if left := described_run(output / checkpoints.FOLDER):
        Checkpoints(output, left).discard()


def carry_out(request: Request, references: ReferenceFiles, overwrite: bool) -> Result:
    """`follow`, with its settings checked and the way to its cluster given."""
    _check(request)
    if known := references.read(request.output)[0]:
        settings = request.settings.with_references(each.digest for each in known)
        request = replace(request, settings=settings, references=known)
    description = _description(request)
    with one_blas_thread, compile_notice(), folder.locked(request.output, FILES), ExitStack() as stack:
        _make_ready(request.output, description, overwrite)
        board = stack.enter_context(watching(request.output))
        stack.callback(reading.forget)
        stack.enter_context(steps_unlisted())
        return stack.enter_context(Follower(request, description, board)).carry_out()


def follow(
    source: str | PathLike[str] | Sequence[str | PathLike[str]],
    output: str | PathLike[str],
    *,
    on_update: Callable[[Result], object] | None = None,
    idle_seconds: float | None = None,
    options: InputOptions | None = None,
    seed: int = 0,
    max_bandlimit: int | None = None,
    shells: int | None = None,
    symmetry: str | None = None,
    without: Iterable[str] | str = (),
    classes: int | str = "auto",
    modes: int | str = "auto",
    references: Iterable[str | PathLike[str]] = (),
    assembly: bool | str = False,
    mass_kda: float | None = None,
    phase: bool = True,
    workers: int | None = None,
    client: Client | None = None,
    overwrite: bool = False,
) -> Result:
    """Reconstruct while files of patterns arrive in a folder, a glob, a list or a config's list.

    After each update the folder `output` holds a whole result, and `on_update` is called with it. Its
    `summary()["follow"]` has the updates so far and the outlook. Once no file has changed for `idle_seconds`, a last
    pass is made and its result is returned. Without that, the run goes on until it is interrupted or `on_update`
    raises an exception, and the last result stays. The same call goes on from there. The rest is as for `run`.
    """
    settings = Settings.checked(seed, max_bandlimit, True, True, symmetry, None, shells, without, classes)
    settings = settings.with_mass(mass_kda).with_modes(modes)
    where = cluster_options(workers, client)
    named, output = parse_input(source), parse_path(output, "output")
    with as_files(named, options, output) as (named, options):
        request = Request(named, options or InputOptions(), output, settings, where, phase, [], idle_seconds, on_update)
        return carry_out(request, ReferenceFiles.from_arguments(references, assembly), overwrite)
