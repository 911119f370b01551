"""A run on jobs that it submits itself: the scheduler in this process, its certificate, and clearing up."""

import inspect
import logging
import os
import secrets
import shutil
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, Scheduler, Security, SpecCluster

from semc_dask.cluster import dashboard_server, worker
from semc_dask.cluster.addresses import LOOPBACK, ReachableScheduler
from semc_dask.cluster.batch import endings, job_record, sbatch_variables, systems
from semc_dask.cluster.batch.cluster_file import Recipe
from semc_dask.cluster.batch.job_pool import JobPool, WorkerRegistry
from semc_dask.cluster.batch.job_record import Record
from semc_dask.cluster.batch.job_script import JobSettings, make_job
from semc_dask.cluster.cluster_monitor import monitored
from semc_dask.cluster.executor import QUIET_GRAPHS
from semc_dask.cluster.local import WORKER_SETTINGS, Connect, Landmark, send_at_once
from semc_dask.errors import InputError
from semc_dask.runtime.paths import parse_path
from semc_dask.runtime.progress import counted, log

SETTINGS = {
    **WORKER_SETTINGS,
    **QUIET_GRAPHS,
    # Tasks that merely wait on a worker are blamed for its loss too, and jobs are lost often.
    "distributed.scheduler.allowed-failures": 10,
    # It would delete the copies of a model that have been sent ahead of their tasks.
    "distributed.scheduler.active-memory-manager.start": False,
}
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _scheduler_options(recipe: Recipe) -> dict[str, Any]:
    given = {str(key).replace("-", "_"): value for key, value in recipe.settings["scheduler-options"].items()}
    options = {key: value for key, value in given.items() if value is not None}
    known = inspect.signature(Scheduler.__init__).parameters.keys() - {"self", "kwargs", "security", "loop"}
    if unknown := sorted(options.keys() - known):
        raise recipe.refusal(f"'scheduler-options' cannot have '{unknown[0]}'", "Remove it")
    protocol = str(options.get("protocol", "tls")).removesuffix("://")
    if protocol not in ("tls", "tcp"):
        raise recipe.refusal(f"the protocol is '{protocol}'", "Leave it out for TLS, or give tcp")
    if "host" not in options:
        options.setdefault("interface", recipe.settings["interface"])
    if options.get("interface") and options["interface"] not in (names := psutil.net_if_addrs()):
        remedy = f"Give one of {', '.join(names)} as 'interface' under 'scheduler-options'"
        raise recipe.refusal(f"this host has no network interface '{options['interface']}'", remedy)
    # To Dask a bare port means every network, which would show a dashboard without a login to everybody.
    host, _, port = str(options.get("dashboard_address", "")).rpartition(":")
    address = f"{host or LOOPBACK}:{port}" if port else dashboard_server.free_address()
    return {"port": 0, **options, "protocol": protocol, "dashboard": False, "dashboard_address": address}


def _job_settings(recipe: Recipe, output: Path, scheduler: str, store: Path, identity: str) -> JobSettings:
    def folder(key: str) -> Path:
        given = recipe.settings[key]
        return (parse_path(os.path.expandvars(str(given))) if given else output / job_record.FOLDER).absolute()

    # Ten characters, which is all that some queues list.
    name = f"{recipe.settings['name']}-{secrets.token_hex(3)[:5]}"
    certificate = folder("shared-temp-directory") / f"{name}.pem" if scheduler.startswith("tls") else None
    return JobSettings(name, scheduler, folder("log-directory"), certificate, store.absolute(), identity)


def example_job(recipe: Recipe, output: Path, store: Path, identity: str) -> Any:
    """A job as the run would submit it, but for the scheduler's address."""
    scheduler = f"{_scheduler_options(recipe)['protocol']}://SCHEDULER:PORT"
    return make_job(recipe, _job_settings(recipe, output, scheduler, store, identity), 1)


def environment_notes(recipe: Recipe, job: Any) -> list[str]:
    """What the user should know of variables that bear on a job."""
    return sbatch_variables.notes(job.job_header) if recipe.system == "slurm" else []


def _start_scheduler(recipe: Recipe, options: dict[str, Any], security: Security | None) -> SpecCluster:
    spec = {"cls": ReachableScheduler, "options": {**options, "security": security}}
    try:
        return SpecCluster({}, spec, security=security, silence_logs=logging.CRITICAL)
    except Exception as error:
        while error.__cause__ and isinstance(error.__cause__, Exception):
            error = error.__cause__
        raise recipe.refusal(f"the scheduler could not start ({error})", "Check 'scheduler-options'") from None


def _prepare(job_settings: JobSettings, record: Record, security: Security | None) -> None:
    try:
        for folder in (Path(record.output, job_record.FOLDER), job_settings.logs):
            folder.mkdir(parents=True, exist_ok=True)
        record.save()
        if security and job_settings.certificate:
            job_settings.certificate.parent.mkdir(parents=True, exist_ok=True)
            # Whoever can read this can run code as the user.
            with open(job_settings.certificate, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                parts = security.get_tls_config_for_role("worker")
                file.write(parts["cert"] + parts["key"])
    except OSError as error:
        remedy = f"Choose a folder that you may write to, that has room, and that is {worker.SHARED}"
        raise InputError(
            error.filename or job_settings.logs, f"cannot be written ({error.strerror})", remedy
        ) from error


def _cancel(record: Record) -> None:
    """A second Ctrl-C must not leave the jobs behind."""
    handlers = [signal.signal(number, signal.SIG_IGN) for number in _STOPS]
    try:
        if numbers := list(record.numbers):
            log.info("Cancelling %s: %s", counted(len(numbers), "job"), " ".join(numbers))
    finally:
        record.cancel(own=True)
        for number, handler in zip(_STOPS, handlers, strict=True):
            signal.signal(number, handler)


def _check_way_back(recipe: Recipe, client: Client, registry: WorkerRegistry) -> None:
    """Results come over connections that the scheduler opens, and Dask would try a blocked one for ever."""
    for address in list(registry.present)[:1]:
        try:
            client.run(os.getpid, workers=[address])
        except OSError as error:
            if address in registry.present and "Timed out" in str(error):
                raise recipe.refusal(f"the scheduler cannot reach the worker at {address}", endings.NETWORK) from error


def submitting(recipe: Recipe, n_jobs: int) -> Connect:
    """Work on `n_jobs` jobs at a time. Only the main thread may use the result, since it handles signals."""
    options = _scheduler_options(recipe)
    example = example_job(recipe, Path(), Path(), "")
    command = example.submit_command
    if not shutil.which(command):
        raise recipe.refusal(f"this host has no {command}", "Run on a login node, or leave --cluster out")

    @contextmanager
    def connect(landmark: Landmark, output: Path) -> Iterator[Client]:
        security = Security.temporary() if options["protocol"] == "tls" else None
        if not security:
            log.warning("TLS is off: whoever can reach the scheduler or a worker can run code as you")
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(SETTINGS))
            stack.enter_context(dask.config.set(dict(_flat(recipe.dask_settings, "distributed"))))
            cluster = stack.enter_context(_start_scheduler(recipe, options, security))
            scheduler = cluster.scheduler
            # The address for the workers may be one that only they can reach.
            client = Client(scheduler.address, loop=cluster.loop, security=security, set_as_default=False)
            stack.callback(client.close)
            send_at_once(client, cluster)
            cores = recipe.settings["cores"]
            dashboard_server.offer(
                client, scheduler, f"{counted(n_jobs, 'job')} of {counted(cores, 'core')}", remote=True
            )

            address = str(scheduler.contact_address or scheduler.address)
            address = f"{options['protocol']}://{address.rpartition('://')[2]}"
            job_settings = _job_settings(recipe, output, address, landmark.path, landmark.identity)
            certificate = str(job_settings.certificate) if job_settings.certificate else None
            clusters = systems.requested_clusters(example)
            record = Record(job_settings.name, recipe.system, str(output.absolute()), certificate, clusters=clusters)
            registry = WorkerRegistry(job_settings)
            scheduler.add_plugin(registry)
            stack.callback(_cancel, record)
            _prepare(job_settings, record, security)
            stack.enter_context(record.heartbeat())
            log.info("Job scripts and logs: %s", job_settings.logs)
            for note in environment_notes(recipe, example):
                log.info("%s", note)
            pool = JobPool(recipe, job_settings, record, registry, n_jobs)
            stack.enter_context(monitored(client, pool.update, recipe.source, endings.MORE))
            _check_way_back(recipe, client, registry)
            yield client

    return connect


def _flat(section: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Setting a whole section would drop the defaults of its other keys."""
    for key, value in section.items():
        yield from _flat(value, f"{prefix}.{key}") if isinstance(value, dict) else [(f"{prefix}.{key}", value)]
