"""Passing a run's state on to those who watch it: the status file, the log file and the dashboard's page."""

import json
import logging
import shlex
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast
from uuid import uuid4

from distributed import Client

from semc_dask.cluster.batch import job_record
from semc_dask.cluster.cluster_monitor import ClusterState
from semc_dask.cluster.dashboard import page
from semc_dask.errors import InputError
from semc_dask.formats.volumes.density_files import read_summary
from semc_dask.monitor import log_file, preview, status_file, status_schema
from semc_dask.monitor.state import State
from semc_dask.report.findings import sum_up
from semc_dask.report.page import NAME as REPORT
from semc_dask.runtime.progress import QUIET_SECONDS, heard_by, log, logged_failure
from semc_dask.version import VERSION

FILES = (status_file.NAME, log_file.NAME)
"""What `watching` writes into the output folder."""

_TICK_SECONDS = 0.5
_MOST_WARNINGS = 50
_UNWATCHED_SECONDS = 10
"""Between pictures, while nobody has the page open."""


def _cluster_entry(cluster: ClusterState) -> status_schema.Cluster:
    entry: status_schema.Cluster = {
        "workers": cluster.n_workers,
        "cores": cluster.n_cores,
        "jobs": None,
        "text": cluster.text,
    }
    if jobs := cluster.jobs:
        entry["jobs"] = {"working": jobs.working, "starting": jobs.starting, "queued": jobs.queued, "ended": jobs.ended}
    return entry


class Board(State):
    """The state of one run. Telling it something costs next to nothing: a thread of its own does the writing."""

    def __init__(self, output: Path | None = None) -> None:
        super().__init__()
        self._output, self._run = output, uuid4().hex[:8]
        self._keeps_status = output is not None and not status_file.is_foreign(output)
        self._status = status_schema.first_status(output, status_file.this_driver())
        self._failed_tasks: set[str] = set()
        self._client: Client | None = None
        self._drawn: object = None
        self._ending: dict[str, Any] = {}
        """For the page alone, which has to hear of it sooner than the file."""
        self._watched, self._ended, self._showing = False, threading.Event(), threading.Lock()
        self._drawn_at = self._logged_at = time.monotonic()

    def attach(self, client: Client) -> None:
        """Also show the state on this client's dashboard."""
        self._client = client

    @contextmanager
    def shown_by(self, client: Client) -> Iterator[None]:
        """Attach a client that the run ends with. An open page then learns how it ended, before the dashboard goes."""
        self.attach(client)
        try:
            yield
        except BaseException as error:
            self._part_from(client, error)
            raise
        self._part_from(client, None)

    def _part_from(self, client: Client, error: BaseException | None) -> None:
        self._ending = self._describe_ending(error)
        self._show()
        if self._watched and client.status == "running":
            with logged_failure("Updating the dashboard's page"):
                page.await_page(client)

    def _read_result(self) -> dict[str, Any] | None:
        with logged_failure("Reading the result for the status"):
            if self._output and (summary := read_summary(self._output)):
                report = self._output.absolute() / REPORT
                return sum_up(summary) | {"report": str(report) if report.is_file() else None}
        return None

    def show_result(self) -> None:
        """Show the result that is in the folder, while the run goes on."""
        self._status["result"] = self._read_result()
        # The result has all warnings that still hold, with their present numbers.
        self._status["warnings"] = []

    def follow(self, entry: dict[str, Any]) -> None:
        """Show how a run that follows its files stands."""
        self._status["follow"] = entry

    def _hear(self, level: int, text: str, extra: dict[str, Any]) -> None:
        if "step" in extra:
            self._stepped(extra["step"])
        if "client" in extra:
            self.attach(extra["client"])
        if "dashboard" in extra:
            self._status["dashboard"] = extra["dashboard"]
        if "cluster" in extra:
            self._status["cluster"] = _cluster_entry(extra["cluster"])
        if level >= logging.WARNING:
            known = self._status["warnings"]
            self._status["warnings"] = list(dict.fromkeys([*known, text.removeprefix("Warning: ")]))[-_MOST_WARNINGS:]
        if "failure" in extra:
            self._log_failure(*extra["failure"])
        overdue = "step" in extra and time.monotonic() - self._logged_at > QUIET_SECONDS
        if self._output and (level > logging.DEBUG or overdue):
            self._logged_at = time.monotonic()
            log_file.append(self._output, text)

    def _log_failure(self, task: str, traceback: str) -> None:
        """Once for each task, since it may be tried twice a second."""
        if self._output and task not in self._failed_tasks:
            self._failed_tasks.add(task)
            log_file.append(self._output, f"{task} failed, which does not affect the result.\n{traceback}")

    def _text(self, **changes: object) -> str:
        status = {**self._status, **changes}
        status["updated"] = time.time()
        status["steps"], status["parts"] = self._progress()
        return json.dumps(status)

    def _write(self) -> None:
        if self._output and self._keeps_status:
            status_file.write(self._output, self._text())

    def _draw(self) -> None:
        model = self._model
        due = self._watched or time.monotonic() - self._drawn_at > _UNWATCHED_SECONDS
        if due and model and model is not self._drawn:
            self._drawn, self._drawn_at = model, time.monotonic()
            self._status["slice"] = preview.picture(model[1], model[0])

    def _keep_file(self) -> None:
        written_at = time.monotonic()
        while not self._ended.wait(_TICK_SECONDS):
            # A model that has diverged is the run's to report.
            with logged_failure("Drawing the current volume"):
                self._draw()
            # Young runs may be short. Old ones should spare a shared file system.
            pause = min((time.time() - self._status["started"]) / 10, status_file.BEAT_SECONDS - 1)
            if time.monotonic() - written_at >= pause:
                written_at = time.monotonic()
                self._write()

    def _keep_page(self) -> None:
        """Apart from the file, since a scheduler may be slow to answer or gone."""
        while not self._ended.wait(_TICK_SECONDS):
            self._show()

    def _show(self) -> None:
        if self._client and self._client.status == "running":
            # The lock keeps an older text from overtaking the last one.
            with self._showing, logged_failure("Updating the dashboard's page"):
                self._watched = page.show(self._client, self._run, self._text(**self._ending))

    def _describe_ending(self, error: BaseException | None) -> dict[str, Any]:
        """The keys of the status that an ending changes."""
        if error is None:
            return {"state": "finished", "result": self._read_result()}
        if isinstance(error, KeyboardInterrupt | SystemExit):
            return {"state": "interrupted"}
        return {"state": "failed", "message": str(error) if isinstance(error, InputError) else repr(error)}

    def _end(self, error: BaseException | None) -> None:
        self._ending = self._describe_ending(error)
        if error is None:
            # The result has better pictures.
            self._model = self._status["slice"] = None
        self._status = cast(status_schema.Status, {**self._status, **self._ending, "dashboard": None})
        state, message = self._status["state"], self._status["message"]
        self._write()
        took = f"{state.capitalize()} after {time.time() - self._status['started']:.1f} s"
        self._hear(logging.INFO, f"{took}: {message}" if message else took, {})
        self._show()

    @contextmanager
    def kept(self) -> Iterator[None]:
        """While this is entered, hear the log and keep the files and the page up to date. Then say how it ended."""
        output, driver = self._output, self._status["driver"]
        assert output
        where = f"in {shlex.quote(str(output.absolute()))}, as process {driver['pid']} on {driver['host']}"
        self._hear(logging.INFO, f"semc-dask {VERSION} started {where}", {})
        self._write()
        keeper = threading.Thread(target=self._keep_file, name="semc status", daemon=True)
        failure = None
        with heard_by(self._hear):
            keeper.start()
            try:
                threading.Thread(target=self._keep_page, name="semc page", daemon=True).start()
                if not self._keeps_status:
                    taken = output / status_file.NAME
                    log.warning("%s is not semc's and is left alone, so 'semc status' will not work", taken)
                yield
            except BaseException as error:
                failure = error
                raise
            finally:
                self._ended.set()
                keeper.join()
                self._end(failure)


@contextmanager
def watching(output: Path) -> Iterator[Board]:
    """The board of the run that holds the lock on this existing folder.

    Jobs that a killed run has left in the queue are cancelled first.
    """
    board = Board(output)
    with board.kept():
        job_record.cancel_leftovers(output)
        yield board
