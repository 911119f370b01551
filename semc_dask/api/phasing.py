"""From a finished intensity to the density's files: at the end of a run, and as a command of its own."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.api import folder
from semc_dask.api.outputs import REPORT, write_findings, write_maps
from semc_dask.api.phasing_input import Subject, of_run
from semc_dask.checks import check_whole
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import ClusterOptions, Landmark
from semc_dask.errors import InputError
from semc_dask.formats.volumes import density_files, result_file
from semc_dask.formats.volumes.density_files import SUMMARY, map_names, map_paths
from semc_dask.formats.volumes.mrc_file import read_density
from semc_dask.formats.volumes.result_file import Result, suffix_of
from semc_dask.monitor.board import FILES, watching
from semc_dask.phasing import verdict
from semc_dask.phasing.options import Options
from semc_dask.phasing.problem import Problem, check_options
from semc_dask.reconstruct.checkpoints import FOLDER, Checkpoints, described_run, unfinished_run
from semc_dask.reconstruct.density import retrieve
from semc_dask.reconstruct.executor import Executor, InlineExecutor
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.progress import log, logged_failure
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.version import VERSION

CHECKPOINTS = "checkpoints-phasing"
"""Apart from the reconstruction's, whose presence means that the intensity is unfinished."""


def phase_class(
    executor: Executor, checkpoints: Checkpoints, problem: Problem, options: Options, output: Path, suffix: str = ""
) -> dict[str, Any]:
    """Phase one intensity and its halves into density{suffix}.mrc and its like. Return its entry for the summary."""
    started = time.perf_counter()
    found = retrieve(executor, checkpoints, problem, options, suffix)
    for warning in found.summary["warnings"]:
        log.warning("Warning: %s", warning)
    about = {"settings": options.stored(), "seconds": round(time.perf_counter() - started, 3)}
    return write_maps(output, found.maps, found.summary | about, suffix)


@dataclass(frozen=True)
class _Job:
    """One intensity, and the folder that is to hold its density."""

    subject: Subject
    output: Path

    @property
    def _run(self) -> Result | None:
        """The run that the folder belongs to."""
        result = self.subject.result
        return result if result and os.path.realpath(self.output) == os.path.realpath(result.path.parent) else None

    def _summary(self) -> dict[str, Any]:
        """Without the density."""
        if self._run:
            return {
                key: value for key, value in self._run.summary().items() if key not in ("density", "class_densities")
            }
        return {
            "format": density_files.FORMAT,
            "format_version": density_files.FORMAT_VERSION,
            "input": str(self.subject.path),
            "input_digest": self.subject.digest,
            "voxel_per_angstrom": self.subject.problem.voxel_per_angstrom,
            "versions": {"semc-dask": VERSION},
        }

    def entry(self) -> dict[str, Any] | None:
        """What the folder says of this intensity's density."""
        if self._run:
            return self._run.summary().get("density")
        found = density_files.read_summary(self.output)
        return found.get("density") if found.get("input_digest") == self.subject.digest else None

    def _other_entries(self) -> list[dict[str, Any]]:
        """Likewise of classes 1, 2 and so on."""
        return density_files.read_summary(self.output).get("class_densities", []) if self.entry() else []

    def is_done(self) -> bool:
        """Whether it has its maps, or is known to deserve none."""
        entry = self.entry()
        return bool(entry and (map_paths(entry, self.output) if entry["files"] else entry["verdict"] != "failed"))

    def check_folder(self, overwrite: bool) -> None:
        """Refuse to replace anything but this intensity's own density."""
        output, entry = self.output, self.entry()
        if output.exists() and not output.is_dir():
            raise InputError(output, "is a file", "Give a folder for the output")
        if unfinished_run(output) or (not self._run and os.path.lexists(output / result_file.NAME)):
            raise InputError(output, "belongs to a run that is unfinished or is another", "Choose a new folder with -o")
        folder.check_inputs(output, () if self._run else self.subject.files)
        names = {name for number in range(1 + len(self.subject.others)) for name in map_names(suffix_of(number))}
        names -= {name for each in (entry, *self._other_entries()) if each for name in each["files"]}
        for name in sorted(names if self._run or entry else {*names, SUMMARY, REPORT}):
            if os.path.lexists(output / name) and not overwrite:
                remedy = "Move it away, or use 'semc phase' with -o or --overwrite"
                raise InputError(output / name, "exists, and is not from phasing this intensity", remedy)

    def record(self, entry: dict[str, Any], *others: dict[str, Any]) -> None:
        """Put each class's entry into the summary and the report."""
        entries = {"density": entry, **({"class_densities": list(others)} if others else {})}
        write_findings(self.output, self._summary() | entries, self._run)

    def phase(self, options: Options, connect: Callable[[Landmark], Executor]) -> None:
        """Do the work, in a folder that this process holds."""
        problem, digest = self.subject.problem, self.subject.digest
        with closing(Checkpoints(self.output, {"data": digest, **options.stored()}, CHECKPOINTS)) as checkpoints:
            landmark = Landmark(self.output.absolute() / CHECKPOINTS, digest)
            executor = InlineExecutor() if verdict.why_not(problem) else connect(landmark)
            entry = phase_class(executor, checkpoints, problem, options, self.output)
            # What the user says of the particle's shape is of class 0.
            plain = replace(options, diameter_angstrom=None, support=None)
            others = [
                phase_class(executor, checkpoints, other, plain, self.output, suffix_of(number))
                for number, other in enumerate(self.subject.others, 1)
            ]
        self.record(entry, *others)
        checkpoints.discard()

    def flip(self, class_number: int) -> None:
        """Invert a class's maps through their centre, which leaves them in the frame of the intensity."""
        entries = [self.entry() or {}, *self._other_entries()]
        if paths := map_paths(entry := entries[class_number], self.output):
            maps, flipped = tuple(np.flip(read_density(path)[0]) for path in paths), not entry["flipped"]
            entries[class_number] = write_maps(self.output, maps, entry | {"flipped": flipped}, suffix_of(class_number))
            self.record(*entries)


@contextmanager
def _sparing_the_intensity() -> Iterator[None]:
    """A run has succeeded once its intensity is written, so a failure to phase only warns."""
    with logged_failure("Phasing"):
        try:
            yield
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            log.warning("Warning: phasing failed, which does not affect the intensity. %s", cause)
            raise


def after_run(executor: Executor, result: Result, seed: int) -> None:
    """Phase the intensity that a run has just written, while it holds its folder and its cluster."""
    with _sparing_the_intensity():
        job = _Job(of_run(result), result.path.parent)
        try:
            job.phase(Options(seed=seed), lambda _: executor)
        except Exception as error:
            job.record(verdict.without_density("failed", f"phasing failed ({error!r}). 'semc phase' tries again."))
            raise


def complete(result: Result, seed: int, where: ClusterOptions) -> None:
    """Give a finished run its density, if it lacks one."""
    with _sparing_the_intensity():
        phase(of_run(result), result.path.parent, Options(seed=seed), where)


def phase(
    subject: Subject,
    output: Path,
    options: Options,
    where: ClusterOptions,
    *,
    again: bool = False,
    flip: bool = False,
    class_number: int = 0,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Phase an intensity if that is still to do or is wanted `again`, then `flip` one class. Return the summary."""
    job, again = _Job(subject, output), again or overwrite
    check_options(subject.problem, options)
    check_whole("--class", class_number, 0, len(subject.others))
    if again or flip or not job.is_done():
        job.check_folder(overwrite)
        with one_blas_thread, compile_notice(), folder.locked(output, FILES), ExitStack() as stack:
            if again or not job.is_done():
                board = stack.enter_context(watching(output))

                def connect(landmark: Landmark) -> Executor:
                    board.attach(client := stack.enter_context(where.connect(landmark, output)))
                    return DaskExecutor(client)

                job.phase(options, connect)
                # A run that was stopped while it phased has left its own folder, with nothing in it to resume.
                if (left := described_run(output / FOLDER)) and not unfinished_run(output):
                    Checkpoints(output, left).discard()
            if flip:
                job.flip(class_number)
    return density_files.read_summary(output)
