"""The loop of a run that follows its files: look, update, publish."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from semc_dask.api import folder
from semc_dask.api.following import memory, record
from semc_dask.api.following.atomic_output import AtomicOutput
from semc_dask.api.following.intake import Intake
from semc_dask.api.following.side_phasing import SidePhasing
from semc_dask.api.numerical_guard import numerical_guard
from semc_dask.api.outputs import write_outputs
from semc_dask.api.reference_files import find_scatterers
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import ClusterOptions, Landmark
from semc_dask.constants.following import FIRST_PATTERNS
from semc_dask.errors import InputError
from semc_dask.formats.options import InputOptions
from semc_dask.formats.volumes.density_files import read_summary
from semc_dask.formats.volumes.result_file import Result, load_result
from semc_dask.monitor.board import Board
from semc_dask.monitor.state import State as UnseenBoard
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.following.live_reconstruction import LiveReconstruction
from semc_dask.reconstruct.outcome import conclude
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.paths import Input, name_input
from semc_dask.runtime.progress import counted, log, step
from semc_dask.store.growing import GrowingStore

if TYPE_CHECKING:
    from semc_dask.api.references import Reference

CHECKPOINTS = "checkpoints-follow"
"""Apart from a plain run's, whose presence means that the folder has no result."""
_COLLECTING_UPDATES = 10
"""A search for cycles of garbage takes a tenth of an update, so it comes only after so many."""
_LOOK_SECONDS = 0.1
_LOOKING_SHARE = 0.05
"""Of the time, at most, so that a folder of thousands of files on a shared disk is not listed without pause."""


@dataclass(frozen=True)
class Request:
    """What the user has asked for."""

    source: Input
    options: InputOptions
    output: Path
    settings: Settings
    where: ClusterOptions
    phase: bool
    references: list["Reference"]
    idle_seconds: float | None
    on_update: Callable[[Result], object] | None
    command: str | None = None


class Follower(ExitStack):
    """One such run, in a folder whose lock is held."""

    def __init__(self, request: Request, description: dict[str, Any], board: Board) -> None:
        super().__init__()
        self._request, self._description, self._board = request, description, board
        output, self._settings = request.output, request.settings
        self._saved = Checkpoints(output, description, CHECKPOINTS)
        self._intake = Intake(request.source, request.options, output / folder.STORE, self._saved.clear)
        self._atomic_output, self._phasing = AtomicOutput(output), SidePhasing(output, self._settings.seed)
        self._entry: dict[str, Any] = read_summary(output).get("follow", {})
        self._working: tuple[Run, LiveReconstruction] | None = None
        self._waiting: str | None = None
        self._tried: str | None = self._entry.get("data")
        """The identity of the patterns of the last update."""
        self._scatterers = find_scatterers(request.references, request.settings.mass_kda)
        self._warned: set[str] = set()
        if self._entry:
            board.show_result()
        self.callback(self._atomic_output.settle)
        self.callback(self._phasing.close)

    def _at_work(self, growing: GrowingStore) -> tuple[Run, LiveReconstruction]:
        """The cluster starts only when there is work for it, so that waiting for the first file costs no jobs."""
        if self._working is None:
            request, listed = self._request, self._intake.listed
            settings = self._settings.with_classes_of_data(listed[0].config.n_classes if listed else None)
            self._settings = settings.with_symmetry_of_data(growing.store.header.symmetry)
            landmark = Landmark(request.output.absolute() / CHECKPOINTS, self._description["data"], growing.store.path)
            client = self.enter_context(request.where.connect(landmark, request.output))
            self.enter_context(self._board.shown_by(client))
            run = Run(DaskExecutor(client), self._board, self._saved)
            live = LiveReconstruction(
                run,
                UnseenBoard(),
                self._settings,
                request.where.n_cores != 1,
                lambda store: [(str(each.path), each.intensity(store)) for each in request.references],
            )
            self._working = run, self.enter_context(closing(live))
        return self._working

    def _show(self, waiting: str | None, has_looked: bool = False) -> None:
        """Only just after it `has_looked` can the run know that no file has come."""
        shown = record.describe_present(self._entry, waiting, self._intake.active_since if has_looked else time.time())
        if shown["waiting"] and shown["waiting"] != self._waiting:
            log.info("%s", shown["waiting"])
        self._waiting = shown["waiting"]
        self._board.follow(shown | {"passed_over": self._intake.problems})

    def _lack(self) -> str | None:
        """What the run must wait for before it can give a result."""
        if not (growing := self._intake.growing):
            return f"Waiting for the first file of patterns in {name_input(self._request.source)}"
        count = growing.store.n_patterns
        wanted = self._working[1].patterns_wanted(growing.store) if self._working else FIRST_PATTERNS
        return (
            f"Waiting for more patterns: there are {count:,}, and a volume needs {wanted:,}" if count < wanted else None
        )

    def _announce(self, summary: dict[str, Any], count: int, seconds: float) -> None:
        entry = summary["follow"]
        name = "Last pass" if entry["final"] else f"Update {entry['update']}"
        outlook = "" if entry["final"] else f" {entry['next_step']['text']}"
        log.info("%s, %s, %.1f s: %s%s", name, counted(count, "pattern"), seconds, summary["headline"], outlook)
        for warning in summary["warnings"]:
            # Their numbers change with every update.
            if (kind := "".join(filter(str.isalpha, warning))) not in self._warned or entry["final"]:
                self._warned.add(kind)
                log.warning("Warning: %s", warning)

    def _look(self, is_last: bool = False) -> bool:
        with numerical_guard(self._request.source):
            return self._intake.look(is_last)

    def _update(self, growing: GrowingStore, started: float, is_last: bool = False) -> None:
        """`started` is when the look began that led to it."""
        request = self._request
        with numerical_guard(request.source):
            is_published = self._renew(growing, started, is_last)
        # Outside the guard, so that an error in the user's own function stays what it is.
        if is_published and not is_last and request.on_update:
            request.on_update(load_result(request.output))

    def _renew(self, growing: GrowingStore, started: float, is_last: bool) -> bool:
        """Bring the result up to date, and return whether there was one to publish."""
        request, imported = self._request, time.perf_counter()
        run, live = self._at_work(growing)
        self._board.forget_steps()
        self._show(None)
        had_trial = bool(live.stores_in_use)
        mixture, reconstructed = live.update(growing, is_last), time.perf_counter()
        store, self._tried = growing.store, growing.store.header.identity
        if not mixture:
            return False
        try:
            outcome = conclude(run.executor, store, self._settings, mixture, self._scatterers, is_last)
        except InputError as error:
            if error.source != str(store.path):
                raise
            log.warning("Warning: %s", error)
            live.give_up(store)
            return False
        spans = (started, imported), (imported, reconstructed), (reconstructed, time.perf_counter())
        timings = {
            name: round(b - a, 3) for name, (a, b) in zip(("import", "reconstruct", "assemble"), spans, strict=True)
        }
        entry = record.entry(self._entry, outcome.summary, growing, sum(timings.values()), is_last, live.take_news())
        entry["passed_over"] = self._intake.problems
        about = {"input": name_input(request.source), "settings": self._settings.stored(), "timings_seconds": timings}
        news = {
            "warnings": outcome.summary["warnings"] + self._intake.warnings(),
            "follow": entry,
            "command": request.command,
        }
        outcome = replace(outcome, summary=outcome.summary | about | news)
        with step("Write"):
            self._atomic_output.publish(partial(write_outputs, outcome=outcome, description=self._description))
        self._entry = entry
        self._announce(outcome.summary, store.n_patterns, time.perf_counter() - started)
        self._board.show_result()
        self._show(None)
        growing.tidy(live.stores_in_use)
        if not live.stores_in_use:
            memory.release(had_trial or entry["update"] % _COLLECTING_UPDATES == 1)
        if not is_last:
            live.try_afresh(growing)
            if request.phase:
                self._phasing.offer(load_result(request.output), store.n_patterns)
        return True

    def _is_behind(self, growing: GrowingStore) -> bool:
        return growing.store.header.identity != self._tried or bool(self._working and self._working[1].has_better_model)

    def _until_idle(self) -> None:
        idle_seconds, intake = self._request.idle_seconds, self._intake
        while True:
            started = time.perf_counter()
            has_changed, looked_at = self._look(), time.monotonic()
            self._phasing.look()
            self._show(lack := self._lack(), has_looked=True)
            if intake.growing and not lack and self._is_behind(intake.growing):
                self._update(intake.growing, started)
            elif idle_seconds is not None and looked_at - intake.active_at >= idle_seconds:
                return
            elif not has_changed:
                time.sleep(min(max(_LOOK_SECONDS, (time.perf_counter() - started) / _LOOKING_SHARE), 5))

    def carry_out(self) -> Result:
        """Follow the files until they have been idle for long enough, and end as any run does."""
        request, intake = self._request, self._intake
        self._until_idle()
        started = time.perf_counter()
        self._look(is_last=True)
        self._phasing.close(keep=False)
        if not (growing := intake.growing) or growing.store.n_patterns < FIRST_PATTERNS:
            count = counted(growing.store.n_patterns if growing else 0, "pattern")
            cause = f"gave {count} before it fell idle, and a volume needs {FIRST_PATTERNS}"
            raise InputError(
                name_input(request.source), cause, "Check the input and any warnings above, or give --idle more time"
            )
        # Only the files' names are compared, since the wording of a problem may change while the file does not.
        told, found = (
            {text.partition(": ")[0] for text in problems}
            for problems in (self._entry.get("passed_over", ()), intake.problems)
        )
        if self._is_behind(growing) or not self._entry.get("final") or told != found:
            log.info("Nothing has changed for %g s, so the last pass begins", request.idle_seconds)
            self._update(growing, started, is_last=True)
        if not (self._entry.get("final") and self._entry["data"] == growing.store.header.identity):
            cause = "has patterns that give no volume"
            raise InputError(
                name_input(request.source), cause, "Check with 'semc info' that they are photon counts of a particle"
            )
        self._atomic_output.settle()
        if request.phase and "density" not in load_result(request.output).summary():
            # Loaded late, so that a run without it need not wait for its libraries.
            from semc_dask.api.phasing import after_run

            with numerical_guard(request.source):
                after_run(self._at_work(growing)[0].executor, load_result(request.output), self._settings.seed)
        if request.on_update:
            request.on_update(load_result(request.output))
        return load_result(request.output)
