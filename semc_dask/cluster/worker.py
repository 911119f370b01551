"""The worker's side of a run. Jobs load this with --preload; what it prints goes to the job's log."""

import hashlib
import os
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

import click

from semc_dask.errors import InputError
from semc_dask.runtime.process_settings import tune_for_tasks
from semc_dask.runtime.progress import heard_by
from semc_dask.version import VERSION

# The driver looks for these in the log.
STARTED, ENDED = "semc: job started on", "semc: job ended"
RETIRING, UNFIT = "semc: retiring before the wall time", "semc: unfit:"
NO_CERTIFICATE, OTHER_CODE, NO_STORE = "cannot read the certificate", "has another semc-dask", "cannot use the store"
TOPIC = "semc"
"""Of the events that carry a worker's messages to the driver."""
SHARED = "on a file system that the compute nodes share"
SAME_CODE = "Install the same semc-dask for the workers, or let them use the driver's Python"

_PACKAGE = Path(__file__).parents[1]
_kept: list[object] = []


@cache
def code_identity() -> str:
    """The version and a digest of the source, since two checkouts can differ under one version."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        # Editors and notebooks leave hidden copies about.
        if not any(part.startswith(".") for part in path.relative_to(_PACKAGE).parts):
            digest.update(path.read_bytes())
    return f"{VERSION}+{digest.hexdigest()[:8]}"


def unfitness(store: str | None, data: str, code: str) -> str | None:
    """Why this process could not do a run's tasks, if there is a reason."""
    if code_identity() != code:
        return f"{OTHER_CODE} ({code_identity()} in {_PACKAGE}, where the driver has {code})"
    if store is None:
        return None
    from semc_dask.reconstruct import checkpoints
    from semc_dask.store.reading import Store

    try:
        if not Path(store).exists():
            return f"{NO_STORE} {store} (no such folder there)"
        run = checkpoints.described_run(Path(store))
        if (run["data"] if run else Store.open(Path(store)).header.identity) != data:
            return f"{NO_STORE} {store} (it holds other patterns there)"
    except (InputError, OSError) as error:
        return f"{NO_STORE} {store} ({error.cause if isinstance(error, InputError) else error.strerror})"
    return None


def remedy_for(cause: str) -> str:
    """For what `unfitness` found."""
    if cause.startswith(OTHER_CODE):
        return SAME_CODE
    if cause.startswith(NO_STORE):
        return f"Put the store, or the output folder that holds it, {SHARED}"
    return f"Put the output folder, or 'shared-temp-directory' if that is set, {SHARED}"


@click.command()
@click.option("--semc-store", required=True)
@click.option("--semc-data", required=True)
@click.option("--semc-code", required=True)
@click.option("--semc-retire-at", type=float)
def dask_setup(worker: Any, semc_store: str, semc_data: str, semc_code: str, semc_retire_at: float | None) -> None:
    """Runs before the worker registers, so that one that is unfit never gets a task."""
    tune_for_tasks()
    try:
        reason = unfitness(semc_store, semc_data, semc_code)
        from semc_dask.runtime.compiling import compile_notice
    except Exception as error:
        reason = f"{OTHER_CODE}, which does not load ({error})"
    if reason:
        print(UNFIT, reason, file=sys.stderr, flush=True)
        # Dask would log an exception from here and carry on.
        os._exit(1)
    worker.batched_stream.interval = 0
    for context in (heard_by(lambda _level, text, _extra: worker.log_event(TOPIC, text)), compile_notice()):
        context.__enter__()
        _kept.append(context)

    async def retire() -> None:
        print(RETIRING, file=sys.stderr, flush=True)
        await worker.close_gracefully(restart=False)

    # Dask's --lifetime would count from the start of this process, which may be late or a restart.
    if semc_retire_at is not None:
        worker.loop.call_later(max(semc_retire_at - time.time(), 1), retire)
