"""From a finished intensity to the density's files: at the end of a run, and as a command of its own."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.api import folder
from semc_dask.api.numerical_guard import numerical_guard
from semc_dask.api.outputs import REPORT, write_findings, write_maps
from semc_dask.api.phasing_input import Subject, of_run
from semc_dask.api.phasing_motions import flip_motions, phase_motion
from semc_dask.checks import check_whole
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import ClusterOptions, Landmark
from semc_dask.errors import InputError
from semc_dask.formats.volumes import density_files, result_file
from semc_dask.formats.volumes.density_files import SUMMARY, absolute_name, is_our_map, map_names, map_paths
from semc_dask.formats.volumes.motion_file import step_names
from semc_dask.formats.volumes.mrc_file import read_density
from semc_dask.formats.volumes.result_file import Result, suffix_of
from semc_dask.monitor.board import FILES, watching
from semc_dask.phasing import verdict
from semc_dask.phasing.options import Options
from semc_dask.phasing.problem import Problem, check_options
from semc_dask.reconstruct.checkpoints import FOLDER, Checkpoints, described_run, unfinished_run
from semc_dask.reconstruct.density import Density, retrieve
from semc_dask.reconstruct.executor import Executor, InlineExecutor
from semc_dask.runtime import file_sets
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.progress import log, logged_failure, steps_of_class
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.version import VERSION

CHECKPOINTS = "checkpoints-phasing"
"""Apart from the reconstruction's, whose presence means that the intensity is unfinished."""


def _word_failure(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _phase_class(
    executor: Executor,
    checkpoints: Checkpoints,
    problem: Problem,
    options: Options,
    staging: Path,
    suffix: str,
    electrons: float | None,
    phase_motions: Callable[[Density], list[dict[str, Any]]],
) -> dict[str, Any]:
    """Phase one intensity and its halves into density{suffix}.mrc and its like. Return its entry for the summary.

    If the particle's `electrons` are known, the map is also written in absolute units.
    """
    started = time.perf_counter()
    found = retrieve(executor, checkpoints, problem, options, suffix)
    for warning in found.summary["warnings"]:
        log.warning("Warning: %s", warning)
    about: dict[str, Any] = {"settings": options.stored(), "seconds": round(time.perf_counter() - started, 3)}
    if electrons and found.maps and (voxel := found.summary["voxel_angstrom"]):
        about["peak_electrons_per_angstrom3"] = electrons / (float(found.maps[0].sum(dtype=float)) * voxel**3)
    entry = write_maps(staging, found.maps, found.summary | about, suffix)
    return entry | ({"motions": motions} if found.maps and (motions := phase_motions(found)) else {})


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

    @property
    def _map_names(self) -> list[str]:
        suffixes = map(suffix_of, range(1 + len(self.subject.others)))
        names = [name for suffix in suffixes for name in (*map_names(suffix), absolute_name(suffix))]
        of_steps = [name for each in self.subject.motions for name in step_names(each["class"], each["mode"])]
        # Steps that were phased earlier go too if their motion's file has, as they might not suit a new density.
        return [*names, *of_steps, *(name for series in self._series() for name in series["files"])]

    def _series(self) -> list[dict[str, Any]]:
        """What the folder says of the steps of each motion."""
        return [series for entry in self.entries() for series in entry.get("motions", ())]

    def entries(self) -> list[dict[str, Any]]:
        """What the folder says of this intensity's density, for each class; nothing if it was never phased."""
        found = self._run.summary() if self._run else density_files.read_summary(self.output)
        if "density" not in found or not (self._run or found.get("input_digest") == self.subject.digest):
            return []
        return [found["density"], *found.get("class_densities", ())]

    def is_done(self) -> bool:
        """Whether every class has its maps, or is known to deserve none."""
        entries = self.entries()
        return len(entries) > len(self.subject.others) and all(
            map_paths(entry, self.output) if entry["files"] else entry["verdict"] != "failed" for entry in entries
        )

    def lacks_steps(self) -> bool:
        """Whether a class that has its density lacks those of the steps of a motion."""
        entries = self.entries()
        for motion in self.subject.motions:
            entry = entries[motion["class"]] if motion["class"] < len(entries) else {"files": []}
            series = [each for each in entry.get("motions", ()) if each["mode"] == motion["mode"]]
            if entry["files"] and not any(map_paths(each, self.output) for each in series):
                return True
        return False

    def check_folder(self, overwrite: bool) -> None:
        """Refuse to replace anything but this intensity's own density."""
        output, entries = self.output, self.entries()
        if output.exists() and not output.is_dir():
            raise InputError(output, "is a file", "Give a folder for the output")
        if unfinished_run(output) or (not self._run and os.path.lexists(output / result_file.NAME)):
            raise InputError(output, "belongs to a run that is unfinished or is another", "Choose a new folder with -o")
        folder.check_inputs(output, () if self._run else self.subject.files)
        names = set(self._map_names) - {
            name for entry in (*entries, *self._series()) for name in (*entry["files"], entry.get("absolute_file"))
        }
        if (described_run(output / CHECKPOINTS) or {}).get("data") == self.subject.digest:
            # Earlier releases put the maps in place before their summary, and may have been stopped in between.
            names = {name for name in names if not is_our_map(output / name)}
        for name in sorted(names if self._run or entries else {*names, SUMMARY, REPORT}):
            if os.path.lexists(output / name) and not overwrite:
                remedy = "Move it away, or use 'semc phase' with -o or --overwrite"
                raise InputError(output / name, "exists, and is not from phasing this intensity", remedy)

    def _record(self, staging: Path, entries: list[dict[str, Any]]) -> None:
        """Write each class's entry into the summary and the report."""
        found = {"density": entries[0], **({"class_densities": entries[1:]} if entries[1:] else {})}
        write_findings(staging, self.output, self._summary() | found, self._run)

    def _phase_motions(
        self, executor: Executor, checkpoints: Checkpoints, options: Options, staging: Path, number: int, mean: Density
    ) -> list[dict[str, Any]]:
        """An entry for each motion of a class. A failure only warns, unless it would cost steps of an earlier try."""
        found, result = list[dict[str, Any]](), self.subject.result
        for motion in (each for each in self.subject.motions if each["class"] == number):
            assert result
            try:
                found.append(phase_motion(executor, checkpoints, result, motion, mean, options, staging))
            except Exception as error:
                if any(map_paths(series, self.output) for series in self._series()):
                    raise
                with logged_failure("Phasing a motion"):
                    raise
                cause = _word_failure(error)
                log.warning("Warning: the steps of %s could not be phased. %s", motion["file"], cause)
                found.append({"mode": motion["mode"], "files": [], "steps": [], "failure": cause})
        return found

    def phase(self, options: Options, connect: Callable[[Landmark], Executor]) -> None:
        """Phase every class, in a folder that this process holds. All maps and their summary appear together.

        A failure leaves the folder as it was. But a run with no density has none to lose, so the classes that were
        phased are kept, and its summary says of the others that they failed.
        """
        is_first = self._run and not any(entry["files"] for entry in self.entries())
        problems, digest = (self.subject.problem, *self.subject.others), self.subject.digest
        # What the user says of the particle's shape is of class 0.
        plain, entries, failure = replace(options, diameter_angstrom=None, support=None), [], None
        with (
            closing(Checkpoints(self.output, {"data": digest, **options.stored()}, CHECKPOINTS)) as checkpoints,
            file_sets.replacing_together(self.output, self._map_names) as staging,
        ):
            landmark = Landmark(self.output.absolute() / CHECKPOINTS, digest)
            executor = InlineExecutor() if all(map(verdict.why_not, problems)) else connect(landmark)
            for number, problem in enumerate(problems):
                own, suffix = plain if number else options, suffix_of(number)
                scale = self.subject.result.summary(number).get("absolute") if self.subject.result else None
                try:
                    work = problem, own, staging, suffix, scale and scale["electrons"]
                    motions = partial(self._phase_motions, executor, checkpoints, own, staging, number)
                    with steps_of_class(number, len(problems)):
                        entries.append(_phase_class(executor, checkpoints, *work, motions))
                except Exception as error:
                    if not is_first:
                        raise
                    failure, reason = error, f"phasing failed ({error!r}). 'semc phase' tries again."
                    entries.append(verdict.without_density("failed", reason))
                    for name in map_names(suffix):
                        (staging / name).unlink(missing_ok=True)
            self._record(staging, entries)
        if failure:
            raise failure
        checkpoints.discard()

    def flip(self, class_number: int) -> None:
        """Invert a class's maps through their centre, which leaves them in the frame of the intensity."""
        entries = self.entries()
        if paths := map_paths(entry := entries[class_number], self.output):
            maps, flipped = tuple(np.flip(read_density(path)[0]) for path in paths), not entry["flipped"]
            with file_sets.replacing_together(self.output) as staging:
                entries[class_number] = write_maps(staging, maps, entry | {"flipped": flipped}, suffix_of(class_number))
                flip_motions(staging, self.output, entry)
                self._record(staging, entries)

    def find_spent_checkpoints(self) -> dict[str, dict[str, Any]]:
        """The folders of checkpoints that a stopped command left although their work is done, each with its run."""
        spent, done = {}, [{"data": self.subject.digest, **each.get("settings", {})} for each in self.entries()[:1]]
        if (run := described_run(self.output / FOLDER)) is not None and not unfinished_run(self.output):
            spent[FOLDER] = run
        if (run := described_run(self.output / CHECKPOINTS)) is not None and (not run or run in done):
            spent[CHECKPOINTS] = run
        return spent

    def discard_spent_checkpoints(self) -> None:
        """Delete them, from a folder that this process holds and whose density is done."""
        for name, run in self.find_spent_checkpoints().items():
            Checkpoints(self.output, run, name).discard()


@contextmanager
def _sparing_the_intensity() -> Iterator[None]:
    """A run has succeeded once its intensity is written, so a failure to phase only warns."""
    with logged_failure("Phasing"):
        try:
            yield
        except Exception as error:
            log.warning("Warning: phasing failed, which does not affect the intensity. %s", _word_failure(error))
            raise


def after_run(executor: Executor, result: Result, seed: int) -> None:
    """Phase the intensity that a run has just written, while it holds its folder and its cluster."""
    with _sparing_the_intensity():
        _Job(of_run(result), result.path.parent).phase(Options(seed=seed), lambda _: executor)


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
    folder.settle(output)

    def is_due() -> bool:
        # Phasing anew would undo an earlier flip, so steps that have failed must not stand in the way of one.
        return again or not job.is_done() or (not flip and job.lacks_steps())

    if flip or is_due():
        job.check_folder(overwrite)
        guard = numerical_guard(subject.path, "Check the intensity for huge or infinite values, and mask them")
        with guard, one_blas_thread, compile_notice(), folder.locked(output, FILES), ExitStack() as stack:
            if is_due():
                board = stack.enter_context(watching(output))

                def connect(landmark: Landmark) -> Executor:
                    client = stack.enter_context(where.connect(landmark, output))
                    stack.enter_context(board.shown_by(client))
                    return DaskExecutor(client)

                job.phase(options, connect)
            job.discard_spent_checkpoints()
            if flip:
                job.flip(class_number)
    elif job.find_spent_checkpoints():
        # The folder may be read-only, or its run may be just ending.
        with suppress(InputError), folder.locked(output, FILES):
            job.discard_spent_checkpoints()
    return density_files.read_summary(output)
