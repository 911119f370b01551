"""Talking to a batch system: submitting a script, reading the queue, cancelling jobs.

A job is known by its number. On another of Slurm's clusters, whose numbers are its own, that is NUMBER@CLUSTER.
"""

import getpass
import os
import re
import shlex
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from semc_dask.cluster.batch import sbatch_variables

_PATIENCE_SECONDS = 120
_SCHEDULING_SECONDS = 120
"""Twice the default of Slurm's sched_interval, within which it looks at every waiting job."""
_SLURM_ENDED = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
}
# Where Slurm has a sentence for a reason, squeue shows that in place of the code.
_SLURM_HOPELESS = re.compile(
    r"DependencyNeverSatisfied|InvalidAccount|Reservation(Deleted|Invalid| .* (was deleted|is invalid))"
    r"|JobHoldMaxRequeue|requeued.held|BurstBufferOperation"
)
"""Reasons for waiting that no other job's end will lift. A hold that a person has put on a job is not among them."""
_SLURM_HOPELESS_IN_PARTITION = re.compile(
    "Partition(Config|TimeLimit)|MaxMemPerLimit|BadConstraints|PerJob|PerNode|QOSMin|InvalidQOS|NotAllowed"
    "|use this partition"
)
"""Those that another partition need not share.

Limits for each user or group are not among them, nor is PartitionNodeLimit, which may mean that nodes are down.
"""


class BatchError(Exception):
    """One of the batch system's commands failed. The message is what it said."""


@dataclass(frozen=True)
class Entry:
    """A job, as the queue lists it."""

    name: str
    """Some systems cut it short."""
    state: str
    reason: str = ""
    """Why it waits, if the system says."""
    ended: bool = False
    hopeless: bool = False
    """It asks for what its queue will never give, or is held after a failure."""

    @property
    def leaving(self) -> bool:
        """It has been ended, and its node is clearing up, which can take minutes."""
        return self.state in ("COMPLETING", "E", "dr", "dt")


def _call(command: list[str], script: Path | None = None, hidden: Sequence[str] = ()) -> str:
    # These would hide jobs from the listing, or spare them from being cancelled.
    hidden = [*hidden, *(name for name in os.environ if name.startswith(("SQUEUE_", "SINFO_", "SCANCEL_")))]
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    try:
        # In a session of its own, Ctrl-C cannot cut a submission off before it has told its job's number.
        done = subprocess.run(
            command,
            input=script.read_bytes() if script else b"",
            capture_output=True,
            env=environment,
            timeout=_PATIENCE_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired as error:
        raise BatchError(f"{command[0]} did not answer in {_PATIENCE_SECONDS} s") from error
    except OSError as error:
        raise BatchError(f"{command[0]}: {error.strerror}") from error
    said, complaint = (stream.decode(errors="replace") for stream in (done.stdout, done.stderr))
    # Some versions of LSF count an empty queue as a failure.
    if done.returncode and "No unfinished job found" not in complaint:
        raise BatchError(" ".join((complaint or said).split()).rstrip(".") or f"exit status {done.returncode}")
    return said


def _table(command: list[str]) -> list[list[str]]:
    return [line.strip().split("|") for line in _call(command).splitlines() if "|" in line]


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _job(number: str, cluster: str) -> str:
    return f"{number}@{cluster}" if cluster else number


def cluster_of(job: str) -> str:
    """Empty for the local one."""
    return job.partition("@")[2]


@dataclass(frozen=True)
class System:
    """One kind of batch system."""

    job_class: str
    """In dask-jobqueue."""
    cancel_command: str
    list_command: str
    columns: tuple[int, int]
    """Of the name and the state, in that listing."""
    ended_states: frozenset[str]
    walltime_pattern: str
    """Finds the wall time among a script's directives."""

    def queue(self, clusters: Iterable[str] = ("",)) -> dict[str, Entry]:
        """This user's jobs on these clusters, by their numbers."""
        try:
            user = getpass.getuser()
        except (KeyError, OSError):
            user = str(os.getuid())
        command, entries = [word.format(user=user) for word in self.list_command.split()], {}
        for cluster in clusters:
            for line in _call([*command, *_on(cluster)]).splitlines():
                words = line.split("|" if "|" in self.list_command else None)
                if len(words) > max(4, *self.columns) and (number := re.match(r"\d+", words[0])):
                    entries[_job(number[0], cluster)] = self._entry(words)
        return entries

    def is_hopeless(self, job: str, entry: Entry, waited_seconds: float) -> bool:
        """Whether a waiting job can never start. Where its entry leaves a doubt, the system is asked again."""
        return entry.hopeless

    def _cancel_commands(self, jobs: list[str]) -> list[list[str]]:
        return [
            [self.cancel_command, *_on(cluster), *(job.partition("@")[0] for job in jobs if cluster_of(job) == cluster)]
            for cluster in sorted(set(map(cluster_of, jobs)))
        ]

    def cancel(self, jobs: list[str]) -> None:
        """Cancel jobs. Some systems complain of those that have ended, and still cancel the rest."""
        for command in self._cancel_commands(jobs):
            # Only a look at the queue can tell whether it has worked.
            with suppress(BatchError):
                _call(command)

    def how_to_cancel(self, jobs: list[str]) -> str:
        """The line that a user would type."""
        return "; ".join(map(shlex.join, self._cancel_commands(jobs)))

    def _entry(self, words: list[str]) -> Entry:
        name, state = (words[column] for column in self.columns)
        # Grid Engine keeps a job that could not start, in an error state.
        return Entry(name, state, ended=state in self.ended_states, hopeless=state == "Eqw")

    def seconds(self, walltime: str) -> int:
        """A wall time as [[hours:]minutes:]seconds. Raises ValueError for anything else."""
        fields = [int(field or 0) for field in walltime.split(":")]
        if len(fields) > 3:
            raise ValueError(walltime)
        return sum(field * 60**place for place, field in enumerate(reversed(fields)))


class _Slurm(System):
    def _entry(self, words: list[str]) -> Entry:
        name, (state, partition, reason) = words[1], words[-3:]
        reason = reason if state == "PENDING" and reason != "None" else ""
        # With several partitions, the reason may be that of only one.
        hopeless = _SLURM_HOPELESS.search(reason) or (
            "," not in partition and _SLURM_HOPELESS_IN_PARTITION.search(reason)
        )
        return Entry(name, state, reason, state in self.ended_states, bool(hopeless))

    def is_hopeless(self, job: str, entry: Entry, waited_seconds: float) -> bool:
        if entry.reason == "PartitionConfig" and entry.hopeless:
            # Until the scheduler has looked at a new job, this also stands for other reasons, of which some pass.
            return waited_seconds > _SCHEDULING_SECONDS or not self._fits(job, entry.reason)
        return entry.hopeless or (entry.reason.startswith("Partition") and self._fits(job, entry.reason) is False)

    def _fits(self, job: str, reason: str) -> bool | None:
        """Whether any of a job's partitions could hold it with all nodes up and free. None if Slurm does not tell."""
        number, options = job.partition("@")[0], ["--noheader", *_on(cluster_of(job))]
        try:
            ((names, cores, nodes, walltime),) = _table(["squeue", *options, "-j", number, "--format=%P|%c|%D|%l"])
            # A row for each kind of node, whatever its state.
            rows = _table(["sinfo", *options, "--exact", f"--partition={names}", "--format=%R|%c|%D|%s|%l"])
            for name in names.split(","):
                # A partition may be hidden, or have no nodes yet.
                if not (kinds := [row[1:] for row in rows if row[0] == name and int(row[2])]):
                    return None
                has_nodes = int(nodes) <= sum(int(count) for size, count, *_ in kinds if int(size) >= int(cores))
                # A QOS may lift a partition's limits, so they count only if Slurm complains of one.
                if has_nodes and (not reason.endswith("Limit") or self._allows(kinds[0][2:], int(nodes), walltime)):
                    return True
        except (BatchError, ValueError, IndexError):
            return None
        return False

    def _allows(self, limits: list[str], n_nodes: int, walltime: str) -> bool:
        """`limits` are a partition's on the nodes of a job, such as 2-infinite, and on its time."""
        ends, most_seconds = limits[0].replace("infinite", "inf").split("-"), self.seconds(limits[1])
        is_brief = not most_seconds or walltime == "NOT_SET" or self.seconds(walltime) <= most_seconds
        return is_brief and float(ends[0]) <= n_nodes <= float(ends[-1])

    def seconds(self, walltime: str) -> int:
        if walltime.upper() in ("UNLIMITED", "INFINITE"):
            return 0
        days, dash, rest = walltime.rpartition("-")
        # After days, the first field is hours. Without them, a lone field is minutes.
        missing = 2 - rest.count(":") if dash else ":" not in rest
        return int(days or 0) * 86400 + super().seconds(rest + ":0" * missing)


class _Lsf(System):
    def seconds(self, walltime: str) -> int:
        return super().seconds(walltime.partition("/")[0] + ":0")


SYSTEMS = {
    "slurm": _Slurm(
        "slurm.SLURMJob",
        "scancel",
        "squeue --noheader --all --states=all --user={user} --format=%i|%j|%T|%P|%r",
        (1, -3),
        frozenset(_SLURM_ENDED),
        r"\s(?:-t\s*|--time[=\s]\s*)(\S+)",
    ),
    "pbs": System("pbs.PBSJob", "qdel", "qstat -u {user}", (3, 9), frozenset({"C", "F"}), r"\bwalltime=([^,\s]+)"),
    "lsf": _Lsf("lsf.LSFJob", "bkill", "bjobs -w -u {user}", (-4, 2), frozenset({"DONE", "EXIT"}), r"\s-W\s+(\S+)"),
    "sge": System("sge.SGEJob", "qdel", "qstat -u {user}", (2, 4), frozenset(), r"\bh_rt=([^,\s]+)"),
}


def submit(job: Any, script: Path) -> str:
    """Submit the script of one of dask-jobqueue's jobs, and return its number."""
    command, slurm = job.submit_command, job.submit_command == "sbatch"
    if getattr(job, "use_stdin", False):
        said = _call([command], script)
    else:
        said = _call([command, str(script)], hidden=sbatch_variables.overruled(job.job_header) if slurm else ())
    if not (match := re.search(job.job_id_regexp, said)):
        raise BatchError(f"{command} gave no job number, but said: {' '.join(said.split())}")
    # Given several clusters, sbatch chooses one and names it.
    chosen = re.findall(r" on cluster (\S+)", said) or requested_clusters(job) if slurm else []
    return _job(match["job_id"], chosen[0] if chosen else "")


def requested_clusters(job: Any) -> list[str]:
    """The clusters that one of dask-jobqueue's jobs names as its target. Most name none."""
    named = sbatch_variables.clusters(job.job_header) if job.submit_command == "sbatch" else []
    return [name for name in named if name != "all"]
