"""`semc triage`: checking the request, making the folder ready, and going through the input once or as it grows."""

import json
import math
import os
import shutil
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from semc_dask.api import folder
from semc_dask.api.arrays import as_files
from semc_dask.api.reference_files import ReferenceFiles
from semc_dask.api.triage_runs import Runs
from semc_dask.checks import check_mass
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import ClusterOptions, Landmark, cluster_options
from semc_dask.errors import InputError
from semc_dask.formats.files.provenance import Provenance, missing
from semc_dask.formats.options import FILE_FIELDS, NONE, InputOptions, given
from semc_dask.formats.patterns.arrivals import Arrival, Stamp, arrivals
from semc_dask.formats.patterns.by_products import NoPatternsError
from semc_dask.formats.patterns.globs import is_followed, is_pattern
from semc_dask.formats.triage import index_file
from semc_dask.formats.triage.index_file import Index, is_triage, read_index
from semc_dask.formats.triage.record_file import EVENT_COLUMNS, read_record
from semc_dask.formats.volumes import result_file
from semc_dask.monitor.board import FILES, watching
from semc_dask.reconstruct.checkpoints import Checkpoints, unfinished_run
from semc_dask.reconstruct.executor import Executor
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.files import replacing
from semc_dask.runtime.paths import Input, list_paths, name_input, parse_input, parse_path
from semc_dask.runtime.progress import log
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store import layout

if TYPE_CHECKING:
    from distributed import Client

    from semc_dask.api.triage_target import Target

_LANDMARK = "checkpoints-triage"
_NAMES = (index_file.NAME, index_file.EVENTS, index_file.RUNS, index_file.SELECTION, index_file.PAGE)
_FOLDERS = (index_file.RECORDS, index_file.HITS)
_LOOK_SECONDS, _RETRY_SECONDS = 0.5, 10.0
"""A file is read once it is the same in two looks. One that cannot be read may be locked, and is tried again."""


@dataclass(frozen=True)
class Triage:
    """A finished triage. Each method reads from its folder."""

    path: Path
    """The folder, which `run` takes as its source."""

    def runs(self) -> list[dict[str, Any]]:
        """The rows of runs.csv, with None for what is not known."""
        return [{"file": run.file, **run.row} for run in read_index(self.path).runs]

    def events(self) -> dict[str, np.ndarray]:
        """The columns (hit,) of events.csv, with NaN or -1 for what is not known."""
        runs = read_index(self.path).runs
        hits = [read_record(self.path, run, "hits") for run in runs]
        columns = {name: np.concatenate([own[name] for own in hits]) for name in EVENT_COLUMNS}
        files = np.repeat([run.file for run in runs], [len(own["index"]) for own in hits])
        return {"file": files, **columns, "kind": columns["kind"].astype(str)}


@dataclass(frozen=True)
class Request:
    """What the user has asked for."""

    source: Input
    options: InputOptions
    output: Path
    where: ClusterOptions
    references: ReferenceFiles = field(default_factory=ReferenceFiles)
    mass_kda: float | None = None
    follow: bool = False
    idle_seconds: float | None = None
    overwrite: bool = False


def _check(request: Request) -> None:
    output, idle = request.output, request.idle_seconds
    if idle is not None and not (request.follow and isinstance(idle, Real) and 0 <= idle < math.inf):
        raise InputError("--idle", f"cannot be {idle!r}", "Give a number of seconds, together with --follow")
    if check_mass(request.mass_kda) and not request.references.paths:
        raise InputError("--mass-kda", "is the mass of a --reference", "Add one, or leave this out")
    if output.exists() and not output.is_dir():
        raise InputError(output, "is a file", "Give a folder for the output")
    for path in list_paths(request.source):
        if layout.is_store(path) or is_triage(path):
            raise InputError(path, "no longer has the frames of its runs", "Give the files of the runs themselves")
        if is_followed(output, path):
            raise InputError(output, "is the folder of the input", "Choose an output folder elsewhere")
        if not (request.follow or path.exists() or is_pattern(path)):
            raise missing(path, "Give the files of the runs, their folder or a glob")


def _read_target(request: Request) -> "Target | None":
    if not (known := request.references.read(request.output)[0]):
        return None
    from semc_dask.api.triage_target import Target

    return Target(known[0], request.mass_kda)


def describe_input(source: Input, options: InputOptions) -> tuple[list[str], dict[str, Any]]:
    """The paths and the flags as an index has them. They hold in any working folder."""

    def place(value: Any) -> Any:
        return [*map(place, value)] if isinstance(value, tuple) else os.path.abspath(value)  # noqa: PTH100  Links stay.

    flags = {name: place(value) if name in FILE_FIELDS else value for name, value in given(options).items()}
    return place(list_paths(source)), json.loads(json.dumps(flags, default=float))


def _make_ready(request: Request) -> Index:
    """What the folder holds of a triage with the same flags."""
    output, (inputs, flags) = request.output, describe_input(request.source, request.options)
    if is_triage(output) and not request.overwrite:
        if (index := read_index(output)).options != flags:
            cause = "holds a triage that read its files with other flags"
            raise InputError(output, cause, "Give the same flags, choose another folder, or use --overwrite")
        return replace(index, inputs=inputs)
    if is_triage(output):
        for name in _FOLDERS:
            shutil.rmtree(output / name, ignore_errors=True)
        return Index(inputs, flags)
    if unfinished_run(output) or os.path.lexists(output / result_file.NAME):
        raise InputError(output, "belongs to a reconstruction", "Choose another output folder")
    # Folders of these names may hold the user's own runs, so not even --overwrite takes them.
    for name in (*_FOLDERS, *(() if request.overwrite else _NAMES)):
        if os.path.lexists(output / name):
            raise InputError(output / name, "exists, and is not from a triage", "Choose another output folder")
    return Index(inputs, flags)


def _list(index: Index) -> list[Arrival]:
    options = InputOptions(**index.options)
    options = replace(options, hit_dataset=options.hit_dataset or NONE)
    found = arrivals(parse_input(index.inputs), options, Provenance())
    index.config = next((str(each.config.path) for each in found if each.config.path), index.config)
    return found


def _report(runs: Runs, said: set[str], names: set[str]) -> None:
    """Say once why each of some files has been passed over."""
    for name in sorted(names & runs.errors.keys()):
        if (text := f"{runs.errors[name].source} {runs.errors[name].cause}") not in said:
            said.add(text)
            log.warning("Warning: A file is passed over, since %s", text)


def _follow(runs: Runs, idle_seconds: float | None) -> None:
    stamps, tried, said, active_at = dict[str, Stamp | None](), dict[str, float](), set[str](), time.monotonic()
    log.info("Following %s", name_input(parse_input(runs.index.inputs)))
    while True:
        now, earlier = time.monotonic(), stamps
        try:
            listed = _list(runs.index)
        except (InputError, OSError) as error:
            # A list may be in the middle of a write, and a folder may be still to come.
            log.debug("The input cannot be listed: %s", error)
            listed = []
        stamps = {each.name: each.stamp() for each in listed}
        for name in [name for name, stamp in stamps.items() if stamp != earlier.get(name)]:
            active_at, tried[name] = now, -math.inf
        is_last = idle_seconds is not None and now - active_at > max(idle_seconds, 0)
        calm = (each for each in listed if stamps[each.name] and stamps[each.name] == earlier.get(each.name))
        due = [each for each in calm if is_last or now - tried[each.name] > _RETRY_SECONDS]
        # The first failure may only be a writer that has not finished.
        again = {each.name for each in due if is_last or tried[each.name] > -math.inf}
        tried |= {each.name: now for each in due}
        before = list(runs.index.runs)
        runs.take(due)
        runs.write()
        _report(runs, said, again)
        if is_last:
            return
        active_at = time.monotonic() if runs.index.runs != before else active_at
        time.sleep(_LOOK_SECONDS)


def _go_through(runs: Runs, source: Input) -> None:
    """The first file that cannot be read is the error, once all others have been done."""
    if not (listed := _list(runs.index)):
        raise InputError(
            name_input(source), "names no file of frames", "Check the path, or add --follow to wait for some"
        )
    runs.take(listed)
    faults = [name for name, error in runs.errors.items() if not isinstance(error, NoPatternsError)]
    fault = next(iter(faults or (runs.errors if len(runs.errors) >= len(listed) else ())), None)
    _report(runs, set(), runs.errors.keys() - {fault})
    if runs.index.runs:
        runs.write()
    if fault:
        raise runs.errors[fault]


def carry_out(request: Request) -> Triage:
    """`triage`, with the way to its cluster given."""
    _check(request)
    output, target = request.output, _read_target(request)
    with one_blas_thread, compile_notice(), folder.locked(output, FILES), ExitStack() as stack:
        index, reference = _make_ready(request), str(target.reference.path.absolute()) if target else None
        is_same = (
            is_triage(output) and not request.overwrite and read_index(output) == replace(index, reference=reference)
        )
        index = replace(index, reference=reference, scatterer=index.scatterer if target and target.electrons else None)
        board = stack.enter_context(watching(output))

        @cache
        def connect() -> Executor:
            # From here on the folder is known as a triage's, whatever becomes of this command.
            with replacing(output / index_file.NAME) as path:
                index_file.write_index(path, index)
            stack.callback(Checkpoints(output, {"data": _LANDMARK}, _LANDMARK).discard)
            landmark = Landmark(output.absolute() / _LANDMARK, _LANDMARK)
            board.attach(client := stack.enter_context(request.where.connect(landmark, output)))
            return DaskExecutor(client)

        runs = Runs(output, index, target, connect)
        if is_same:
            runs.trust_files()
        if request.follow:
            _follow(runs, request.idle_seconds)
        else:
            _go_through(runs, request.source)
        if not index.runs:
            remedy = "Check the input and any warnings above, or give --idle more time"
            raise InputError(name_input(request.source), "gave no run before it fell idle", remedy)
        runs.tidy()
    return Triage(output)


def triage(
    source: str | PathLike[str] | Sequence[str | PathLike[str]],
    output: str | PathLike[str],
    *,
    reference: str | PathLike[str] | None = None,
    assembly: bool | str = False,
    mass_kda: float | None = None,
    options: InputOptions | None = None,
    follow: bool = False,
    idle_seconds: float | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
) -> Triage:
    """Find the hits in whole runs, sort them, and write tables, a selection and a page into the folder `output`.

    `source` is one file of frames, a list of them, their folder or a glob. Against a `reference`, which is a structure
    or a density, each hit gets a kind and a size, and against a structure or with `mass_kda` also a fluence.
    Runs that the folder holds already stay, and are not read again unless they have changed or `overwrite` is given.
    With `follow`, files are taken as they arrive, until none has changed for `idle_seconds`. The rest is as for `run`.
    """
    known = ReferenceFiles.from_arguments(() if reference is None else [reference], assembly)
    where, folder_path = cluster_options(workers, client), parse_path(output, "output")
    how = mass_kda, follow, idle_seconds, overwrite
    with as_files(parse_input(source), options, folder_path) as (named, options):
        return carry_out(Request(named, options or InputOptions(), folder_path, where, known, *how))
