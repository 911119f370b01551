"""Why a job ended, from its log and from what the queue last said of it."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from semc_dask.cluster import worker
from semc_dask.cluster.batch.systems import Entry
from semc_dask.runtime.progress import plain

NETWORK = (
    "Set 'interface' to a network that this host and the nodes share, such as ib0, "
    "or run the driver as a job too (deploy/driver.sbatch)"
)
MORE = "Raise 'memory' if the jobs run out of it, or 'walltime' if they run out of time"
_ASK = "If you did not cancel it, ask the cluster's administrators why"
_MOST_BYTES = 1 << 16


@dataclass(frozen=True)
class Ending:
    """The cause follows the words "job 12"."""

    cause: str
    remedy: str


def log_text(log: Path) -> str | None:
    """The end of a job's log, or None if the job has not started."""
    try:
        with log.open("rb") as file:
            file.seek(max(file.seek(0, 2) - _MOST_BYTES, 0))
            return plain(file.read().decode(errors="replace"))
    except OSError:
        return None


def _never_starting(reason: str) -> Ending:
    cause, remedy = f"can never start ({reason})", "Lower 'walltime', 'cores' or 'memory', or choose another 'queue'"
    # A job is given up under the last two only if it would not fit anyway.
    if reason in ("PartitionConfig", "PartitionDown", "PartitionInactive"):
        cause += ", since no node of its partition can give what it asks for"
        remedy = "Lower 'cores' or 'memory', or choose another 'queue'; 'sinfo -e -o \"%P %c %m\"' lists the nodes"
    elif reason == "PartitionNodeLimit":
        cause += ", since its partition takes no job of that many nodes"
        remedy = "Choose a 'queue' that takes jobs of one node"
    elif re.search("Requeue|requeued|BurstBuffer", reason):
        remedy = "Slurm could not launch it and holds it, so ask the cluster's administrators why"
    elif re.search("Invalid|NotAllowed|QOSMin|Dependency|Reservation|use this partition", reason):
        remedy = "Check 'account', 'queue' and 'job-extra-directives' against what the site allows you"
    return Ending(cause, remedy)


def explain(log: Path, entry: Entry | None, joined: bool, scheduler: str) -> Ending:
    """`joined` says whether one of the job's workers ever registered."""
    # NFS remembers for up to a minute that the log was absent, unless its folder is opened again.
    with suppress(OSError):
        os.listdir(log.parent)  # noqa: PTH208
    text, state = log_text(log), entry.state if entry else ""
    if entry and entry.hopeless:
        return _never_starting(entry.reason or state)
    if text is None and state == "CANCELLED":
        return Ending("was cancelled in the queue", _ASK)
    if text is None:
        return Ending(f"ended without writing {log}", f"Unless somebody cancelled it, put that folder {worker.SHARED}")
    if state == "OUT_OF_MEMORY" or re.search("oom.kill|TERM_MEMLIMIT|MemoryError", text):
        return Ending("ran out of memory", "Raise 'memory'; --dry-run gives an estimate")
    if worker.RETIRING in text:
        return Ending("retired before its wall time", "Raise 'walltime'")
    if state == "TIMEOUT" or re.search("DUE TO TIME LIMIT|TERM_RUNLIMIT", text):
        return Ending("reached its wall time", "Raise 'walltime'")
    if unfit := re.search(f"^{worker.UNFIT} (.*)", text, re.MULTILINE):
        return Ending(unfit[1], worker.remedy_for(unfit[1]))
    if state in ("CANCELLED", "PREEMPTED") or re.search(r"\*\*\* JOB .* CANCELLED", text):
        return Ending("was cancelled", _ASK)
    if joined:
        return Ending("was lost", f"Read {log}. {MORE}")
    if re.search("Timed out trying to connect|Timed out starting worker|start timed out|failed to start in", text):
        return Ending(f"could not reach the scheduler at {scheduler}", NETWORK)
    if match := re.search("No module named .*|.*python[\\d.]*: (No such file|(command )?not found).*", text):
        remedy = f"Install semc-dask {worker.SHARED}, or set 'python' or 'job-script-prologue'"
        return Ending(f"could not start Python with semc-dask ({match[0].strip()})", remedy)
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("semc: ")]
    last = next((line for line in reversed(lines) if re.match(r"[\w.]*Error\b", line)), lines[-1] if lines else "")
    return Ending(f"ended before its worker joined ({last[:300] or 'with no message'})", f"Read {log}")
