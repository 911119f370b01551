"""Bringing a triage's folder into line with the files of its input: reading what is new, and sorting it."""

import hashlib
import os
import shutil
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.api.numerical_guard import numerical_guard
from semc_dask.errors import InputError
from semc_dask.formats.files import dependencies
from semc_dask.formats.files.provenance import Provenance, missing
from semc_dask.formats.patterns.arrivals import Arrival
from semc_dask.formats.triage import hit_files, record_file
from semc_dask.formats.triage.index_file import (
    EVENTS,
    HITS,
    NAME,
    PAGE,
    RECORDS,
    RUNS,
    SELECTION,
    Index,
    RunEntry,
    write_index,
)
from semc_dask.reconstruct.executor import Executor, Future
from semc_dask.reconstruct.triage import scanning
from semc_dask.reconstruct.triage.sorting import sort_run
from semc_dask.report.triage_page import describe_run, write_page
from semc_dask.runtime.file_sets import replacing_together
from semc_dask.runtime.files import replacing
from semc_dask.runtime.progress import log, logged_failure, step

if TYPE_CHECKING:
    from semc_dask.api.triage_target import Target

_WRITING_SHARE = 0.1
"""Of the time, at most, while more runs are waiting."""


@dataclass
class _Pending:
    entry: RunEntry
    futures: list[Future]
    arrival: Arrival | None = None


def _make_key(arrival: Arrival, behind: list[str]) -> str | None:
    stamp = arrival.stamp(map(Path, behind))
    return stamp and hashlib.sha256(ascii((arrival.name, stamp.flatten())).encode()).hexdigest()[:16]


class Runs:
    """The runs of a triage, in a folder whose lock is held. `connect` starts the workers when they are first needed."""

    def __init__(self, folder: Path, index: Index, target: "Target | None", connect: Callable[[], Executor]) -> None:
        self._folder, self.index, self._target, self._connect = folder.absolute(), index, target, connect
        self._digest, self._said = target.digest if target else "", set[str]()
        self._is_written, self._write_at = False, 0.0
        self.errors: dict[str, InputError] = {}
        """By the name of a file, why it could not be read."""

    def _find(self, name: str) -> RunEntry | None:
        return next((run for run in self.index.runs if run.name == name), None)

    def is_read(self, arrival: Arrival) -> bool:
        """Whether the folder has the hits of a file as it now is."""
        return (known := self._find(arrival.name)) is not None and known.key == _make_key(arrival, known.dependencies)

    def _open(self, arrival: Arrival) -> _Pending:
        """Start the tasks for those blocks of a file that an earlier try has not left."""
        provenance, config = Provenance(), arrival.config
        if arrival.stamp() is None:
            raise missing(arrival.path, "Check its name")
        with dependencies.noting() as noted, arrival.opened(config.options, provenance) as source:
            behind = sorted(map(str, arrival.pick_dependencies(noted | set(map(Path, provenance.stamps)))))
            key, blocks = _make_key(arrival, behind) or "gone", scanning.cut_blocks(source)
            hit_files.write_layout(folder := self._folder / HITS / key, source, len(blocks))
        warnings = list(dict.fromkeys(provenance.warnings + provenance.doubts))
        for say, text in [(log.info, note) for note in provenance.notes] + [
            (log.warning, f"Warning: {w}") for w in warnings
        ]:
            if text not in self._said:
                self._said.add(text)
                say("%s", text)
        detector = str(config.detectors[0]) if config.detectors else None
        entry = RunEntry(arrival.name, str(arrival.path), config.photons[0].dataset, detector, key, behind, warnings)
        calls = [(arrival, own, folder, n) for n, own in enumerate(blocks) if not hit_files.has_block(folder, n)]
        return _Pending(entry, self._connect().map(scanning.scan_block, calls, "scan") if calls else [], arrival)

    def _name_record(self, entry: RunEntry) -> str:
        """After its file. Runs whose files have the same name get numbers."""
        taken, stem = {run.record.lower() for run in self.index.runs if run.name != entry.name}, Path(entry.file).stem
        names = (f"{stem[:200]}{f'-{number}' * (number > 1)}.h5" for number in range(1, len(taken) + 2))
        return next(name for name in names if name.lower() not in taken)

    def _finish(self, pending: _Pending) -> None:
        entry, known = pending.entry, self._find(pending.entry.name)
        with step("Triage", len(pending.futures) + 1) as progress:
            for count, future in enumerate(pending.futures):
                progress.advance(count, Path(entry.file).name)
                future.result()
            shifts = {run.detector_digest: np.array(run.shifts_voxels) for run in self.index.runs if run.shifts_voxels}
            found = sort_run(self._folder / HITS / entry.key, self._target, shifts, self._connect)
            entry = replace(
                entry,
                record=known.record if known else self._name_record(entry),
                sorted_by=self._digest,
                detector_digest=found.detector_digest,
                shifts_voxels=None if found.shifts_voxels is None else found.shifts_voxels.tolist(),
                row=found.row,
            )
            with replacing(self._folder / RECORDS / entry.record) as path:
                record_file.write_record(path, found.record, entry.file)
            progress.advance(progress.done, describe_run(entry, bool(self._target)))
        others = [run for run in self.index.runs if run is not known]
        self.index.runs, self._is_written = sorted([*others, entry], key=lambda run: run.name), False
        self.index.scatterer = (self._target and self._target.scatterer) or self.index.scatterer
        if known and known.key != entry.key:
            shutil.rmtree(self._folder / HITS / known.key, ignore_errors=True)

    def _try(self, name: str, path: Path, work: Callable[[], None]) -> None:
        """One run that fails must not cost the others."""
        try:
            with numerical_guard(path):
                work()
        except InputError as error:
            if Path(error.source).absolute().is_relative_to(self._folder):
                raise
            self.errors[name] = error

    def _finish_or_read_again(self, pending: _Pending) -> None:
        try:
            self._finish(pending)
        except hit_files.DamagedError:
            if not pending.arrival:
                remedy = "Give it as an input again, or begin anew with --overwrite"
                raise InputError(pending.entry.file, "has to be read again to be sorted anew", remedy) from None
            shutil.rmtree(self._folder / HITS / pending.entry.key, ignore_errors=True)
            self._finish(self._open(pending.arrival))

    def _is_sorted(self, run: RunEntry) -> bool:
        return run.sorted_by == self._digest and (self._folder / RECORDS / run.record).is_file()

    def take(self, arrivals: list[Arrival]) -> None:
        """Read those of some files that are new or have changed, and sort every run that is not sorted yet."""
        new, by_name = [each for each in arrivals if not self.is_read(each)], {each.name: each for each in arrivals}
        stale = [run for run in self.index.runs if not self._is_sorted(run)]
        stale = [run for run in stale if run.name not in {each.name for each in new} | self.errors.keys()]
        waiting, queue = deque(new), deque(_Pending(run, [], by_name.get(run.name)) for run in stale)
        while waiting or queue:
            # The workers read ahead while this thread sorts.
            while waiting and (len(queue) < 2 or sum(len(each.futures) for each in queue) < self._count_cores(queue)):
                self.errors.pop((arrival := waiting.popleft()).name, None)
                self._try(arrival.name, arrival.path, lambda: queue.append(self._open(arrival)))
            if queue:
                pending = queue.popleft()
                self._try(pending.entry.name, Path(pending.entry.file), lambda: self._finish_or_read_again(pending))  # noqa: B023
                if (waiting or queue) and time.monotonic() > self._write_at:
                    self.write()

    def _count_cores(self, queue: deque[_Pending]) -> int:
        return 2 * self._connect().n_cores() if any(each.futures for each in queue) else 0

    def write(self) -> None:
        """The index, the tables, the list and the page, all at once, unless they are up to date."""
        folder, started = self._folder, time.monotonic()
        if self._is_written:
            return
        runs = [run for run in self.index.runs if self._is_sorted(run)]
        with replacing_together(folder) as staging:
            write_index(staging / NAME, self.index)
            record_file.write_runs(staging / RUNS, runs)
            hits = ((run, record_file.read_record(folder, run, "hits")) for run in runs)
            record_file.write_events(staging / EVENTS, staging / SELECTION, hits)
            with logged_failure("Drawing the page"):
                write_page(staging / PAGE, folder, replace(self.index, runs=runs))
        self._is_written, self._write_at = True, started + (time.monotonic() - started) / _WRITING_SHARE

    def trust_files(self) -> None:
        """Take the folder's files to be up to date, if they are all there."""
        self._is_written = all((self._folder / name).is_file() for name in (NAME, EVENTS, RUNS, SELECTION, PAGE))

    def tidy(self) -> None:
        """Delete the copies of hits that belong to no run."""
        kept = {name for run in self.index.runs for name in (run.key, f"detector-{run.detector_digest}.npz")}
        with suppress(OSError):
            for name in set(os.listdir(self._folder / HITS)) - kept:  # noqa: PTH208
                path = self._folder / HITS / name
                shutil.rmtree(path) if path.is_dir() else path.unlink()
