"""Keeping a number of jobs in the queue or at work.

dask-jobqueue's `scale` cannot: it only logs a refusal, and it does not notice that a job has gone.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from semc_dask.cluster import worker
from semc_dask.cluster.batch import endings, systems
from semc_dask.cluster.batch.cluster_file import Recipe
from semc_dask.cluster.batch.job_record import Record
from semc_dask.cluster.batch.job_script import JobSettings, make_job
from semc_dask.cluster.batch.systems import BatchError, Entry
from semc_dask.cluster.cluster_monitor import ClusterState, JobCounts
from semc_dask.errors import InputError
from semc_dask.runtime.progress import counted, log

_MOST_FAILURES = 3
"""Jobs in a row that never join."""
_REFUSED_SECONDS, _FAILED_SECONDS = 60, 300
"""Pauses in submitting."""
_RESTART_SECONDS = 90
"""For a job to bring back a worker that has died."""
_LOOK_SECONDS = (2, 30)
"""Between looks at the queue: after a change, and when all is calm."""
_SUBMITTING_SECONDS = 2


class WorkerRegistry(SchedulerPlugin):
    """Which workers the scheduler has, and has had."""

    def __init__(self, job_settings: JobSettings) -> None:
        self.present: dict[str, tuple[int, int]] = {}
        """By address: the job's index, and the threads."""
        self.joined: set[int] = set()
        self.n_tasks = 0
        self._prefix, self._said = f"{job_settings.name}-", set[str]()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        state = scheduler.workers[worker]
        index = str(state.name).removeprefix(self._prefix).partition("-")[0]
        self.present[worker] = int(index) if index.isdigit() else 0, state.nthreads
        self.joined.add(self.present[worker][0])
        # Batching would hold each message back for as long as an early iteration takes.
        scheduler.stream_comms[worker].interval = 0

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.present.pop(worker, None)

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        self.n_tasks += finish == "memory"

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == worker.TOPIC and str(msg) not in self._said:
            self._said.add(str(msg))
            log.info("%s", msg)


@dataclass
class _Job:
    index: int
    number: str
    submitted_at: float
    entry: Entry | None = None
    unlisted: bool = False
    """It was in the queue, and is no longer."""
    started: bool = False
    worked_at: float | None = None


class JobPool:
    """The jobs of one run. One thread at a time calls `update`."""

    def __init__(
        self, recipe: Recipe, job_settings: JobSettings, record: Record, registry: WorkerRegistry, n_jobs: int
    ) -> None:
        self._recipe, self._job_settings, self._record, self._registry, self._wanted = (
            recipe,
            job_settings,
            record,
            registry,
            n_jobs,
        )
        self._system = systems.SYSTEMS[recipe.system]
        self._jobs: list[_Job] = []
        self._indices = count(1)
        self._n_lost = self._n_failed = self._n_fruitless = self._n_tasks = 0
        self._submit_at = self._looked_at = self._changed_at = 0.0
        self._working: set[int] = set()
        self._failure: InputError | None = None
        self._refusal = ""

    def _submit(self) -> str:
        index = next(self._indices)
        job, script = (
            make_job(self._recipe, self._job_settings, index),
            self._job_settings.log(index).with_suffix(".sh"),
        )
        try:
            script.write_text(job.job_script(), encoding="utf-8", errors="surrogateescape")
        except OSError as error:
            raise BatchError(f"{script} cannot be written: {error.strerror}") from error
        number = systems.submit(job, script)
        self._jobs.append(_Job(index, number, time.monotonic()))
        self._record.add(number)
        return number

    def _fill(self) -> None:
        numbers, began = [], time.monotonic()
        try:
            # Many submissions take long, and the first workers must not wait for the last.
            while len(self._jobs) < self._wanted and self._submit_at <= time.monotonic() < began + _SUBMITTING_SECONDS:
                numbers.append(self._submit())
        except BatchError as error:
            remedy = "Check 'queue', 'account', 'walltime', 'cores' and 'memory'; --dry-run shows the script"
            self._failure = self._recipe.refusal(f"the job was refused ({error})", remedy)
            self._submit_at = time.monotonic() + _REFUSED_SECONDS
            if not self._jobs:
                # What has never worked is a mistake. What has worked before may be a passing fault.
                self._n_failed += 1 if self._registry.joined else _MOST_FAILURES
            if str(error) != self._refusal and self._n_failed < _MOST_FAILURES:
                log.warning("A job was refused (%s). Trying again every %d s.", error, _REFUSED_SECONDS)
            self._refusal = str(error)
        if numbers:
            log.info("Submitted %s: %s", counted(len(numbers), "job"), " ".join(numbers))
            self._changed_at, self._looked_at = time.monotonic(), 0

    def _look(self) -> None:
        now = time.monotonic()
        if now - self._looked_at < min(max((now - self._changed_at) / 4, _LOOK_SECONDS[0]), _LOOK_SECONDS[1]):
            return
        self._looked_at = now
        # The logs and the scheduler tell most of it, should the queue not answer.
        with suppress(BatchError):
            listed = self._record.queue()
            for job in self._jobs:
                job.unlisted = job.entry is not None and job.number not in listed
                job.entry = listed.get(job.number, job.entry)
            # All jobs ask for the same, so the oldest settles it for those that wait for the same reason.
            hopeless: dict[str, bool] = {}
            for job in self._jobs:
                if job.entry and (reason := job.entry.reason):
                    if reason not in hopeless:
                        hopeless[reason] = self._system.is_hopeless(job.number, job.entry, now - job.submitted_at)
                    job.entry = replace(job.entry, hopeless=hopeless[reason])

    def _has_ended(self, job: _Job) -> bool:
        text = endings.log_text(self._job_settings.log(job.index))
        job.started = text is not None
        if job.unlisted or (job.entry and (job.entry.ended or job.entry.hopeless)) or worker.ENDED in (text or ""):
            return True
        return job.worked_at is not None and time.monotonic() - job.worked_at > _RESTART_SECONDS

    def _remove(self, job: _Job) -> None:
        joined = job.index in self._registry.joined
        ending = endings.explain(self._job_settings.log(job.index), job.entry, joined, self._job_settings.scheduler)
        # A job may hang on without its worker, or be put back in the queue.
        self._system.cancel([job.number])
        self._jobs.remove(job)
        self._record.numbers.remove(job.number)
        self._n_lost += 1
        if joined:
            self._n_failed, self._submit_at, self._n_fruitless = 0, 0, self._n_fruitless + 1
        else:
            self._n_failed += 1
        if self._n_failed >= _MOST_FAILURES:
            self._submit_at = time.monotonic() + _FAILED_SECONDS
        summary = "jobs keep ending before they finish a task" if joined else "no job gets to work"
        self._failure = self._recipe.refusal(f"{summary}: job {job.number} {ending.cause}", ending.remedy)
        log.warning("Job %s %s", job.number, ending.cause)

    def update(self) -> ClusterState:
        """Replace the jobs that have ended, and count them all. Raises `InputError` when more would be no use."""
        working = {index for index, _ in self._registry.present.copy().values()}
        if working - self._working:
            self._n_failed = 0
        if self._working - working:
            self._changed_at, self._looked_at = time.monotonic(), 0
        self._working = working
        if self._registry.n_tasks > self._n_tasks:
            self._n_tasks, self._n_fruitless = self._registry.n_tasks, 0
        if idle := [job for job in self._jobs if job.index not in working]:
            self._look()
        for job in self._jobs:
            if job.index in working or (job.worked_at is None and job.index in self._registry.joined):
                job.worked_at = time.monotonic()
        for job in filter(self._has_ended, idle):
            self._remove(job)
        if self._failure and not working and self._n_fruitless > 2 * self._wanted + 1:
            raise self._failure
        self._fill()
        hope = working or any(job.started for job in self._jobs)
        if self._failure and self._n_failed >= _MOST_FAILURES and not hope:
            raise self._failure
        return self._state()

    def _state(self) -> ClusterState:
        present = list(self._registry.present.copy().values())
        working = {index for index, _ in present}
        idle = [job for job in self._jobs if job.index not in working]
        queued = [job for job in idle if not job.started]
        cores, n_working = sum(threads for _, threads in present), len(self._jobs) - len(idle)
        reasons = ", ".join(sorted({job.entry.reason for job in queued if job.entry and job.entry.reason}))
        jobs = JobCounts(n_working, len(idle) - len(queued), len(queued), self._n_lost)
        words = [f"{n_working} of {counted(self._wanted, 'job')} at work"]
        if cores:
            words[0] += f" on {counted(cores, 'core')}"
        if jobs.starting:
            words.append(f"{jobs.starting} starting")
        if jobs.queued:
            words.append(f"{jobs.queued} queued ({reasons})" if reasons else f"{jobs.queued} queued")
        if jobs.ended:
            words.append(f"{jobs.ended} ended")
        return ClusterState(len(present), cores, jobs, "; ".join(words))
