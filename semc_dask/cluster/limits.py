"""The cores and the memory that this process may use: the least that the machine, a cgroup or a batch job allows."""

import os
import re
import resource
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from dask.system import cpu_count

from semc_dask.cluster import cgroups
from semc_dask.cluster.memory import GIB, local_bytes

MACHINE = "this machine"
_MIB = 1 << 20


class Limit(NamedTuple):
    """A number of cores or of bytes."""

    amount: int
    source: str
    """What sets it, for a message: MACHINE, a cgroup's file or a variable."""

    def in_gib(self) -> str:
        """A limit of memory, as a clause."""
        return f"{self.source} allows {self.amount / GIB:.1f} GiB"


def _number(variable: str) -> int:
    """Its value, or the first of Slurm's list for several nodes, as in 72(x2),36. It is 0 if there is none."""
    match = re.fullmatch(r"\s*([0-9]{1,18})(?:[(,].*)?\s*", os.environ.get(variable, ""))
    return int(match[1]) if match else 0


def _slots_here(table: str) -> int:
    """This host's share of a job, from pairs of a host's name and its slots."""
    here = socket.gethostname().partition(".")[0]
    pairs = re.findall(r"(\S+)[ \t]+([0-9]{1,9})(?!\S)", table)
    return sum(int(slots) for host, slots in pairs if host.partition(".")[0] == here)


def _slurm_cores() -> Limit:
    name = "SLURM_CPUS_ON_NODE" if _number("SLURM_CPUS_ON_NODE") else "SLURM_JOB_CPUS_PER_NODE"
    return Limit(_number(name), name)


def _job_cores() -> Iterator[Limit]:
    """A batch system need not pin a job to its cores, and then only these variables tell of them."""
    yield _slurm_cores()
    # A job script has the cores of all its tasks on the node.
    yield Limit(_number("SLURM_CPUS_PER_TASK") * (_number("SLURM_TASKS_PER_NODE") or 1), "SLURM_CPUS_PER_TASK")
    # PBS Pro and Torque count this node's cores. LSF and Grid Engine count those of all nodes, and list each beside.
    yield from (Limit(_number(name), name) for name in ("NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS"))
    yield Limit(_slots_here(os.environ.get("LSB_MCPU_HOSTS", "")), "LSB_MCPU_HOSTS")
    with suppress(KeyError, OSError):
        table = Path(os.environ["PE_HOSTFILE"]).read_text(encoding="utf-8", errors="replace")
        yield Limit(_slots_here(table), "PE_HOSTFILE")


def _job_memory() -> Iterator[Limit]:
    yield Limit(_number("SLURM_MEM_PER_NODE") * _MIB, "SLURM_MEM_PER_NODE")
    cores = _slurm_cores().amount or _number("SLURM_CPUS_PER_TASK")
    yield Limit(_number("SLURM_MEM_PER_CPU") * cores * _MIB, "SLURM_MEM_PER_CPU")
    yield Limit(_number("PBS_RESC_MEM"), "PBS_RESC_MEM")
    # These systems hand a job's memory over as a ulimit. Elsewhere that binds each process, and not their sum.
    if any(name in os.environ for name in ("PBS_JOBID", "LSB_JOBID", "NSLOTS")):
        yield Limit(resource.getrlimit(resource.RLIMIT_RSS)[0], "the job's ulimit -m")
        yield Limit(resource.getrlimit(resource.RLIMIT_AS)[0], "the job's ulimit -v")


def _least(machine: int, groups: Iterator[tuple[int, Path]], job: Iterator[Limit]) -> Limit:
    limits = [Limit(machine, MACHINE), *(Limit(amount, str(path)) for amount, path in groups), *job]
    return min((limit for limit in limits if limit.amount > 0), key=lambda limit: limit.amount)


def core_limit() -> Limit:
    """In cores. Of the machine's, only those count that the process's affinity mask allows."""
    return _least(cpu_count(), cgroups.core_limits(), _job_cores())


def memory_limit() -> Limit:
    """In bytes."""
    return _least(psutil.virtual_memory().total, cgroups.memory_limits(), _job_memory())


def usable_cores(cube_size: int = 0, n_patterns: int = 0) -> int:
    """The cores that work on this machine takes by default: all that it may, or as many as the memory has room for.

    `cube_size` is the side of the volume in voxels, if that is known yet.
    """
    most_bytes, counts = memory_limit().amount, range(core_limit().amount, 1, -1)
    return next((count for count in counts if local_bytes(cube_size, n_patterns, count) <= most_bytes), 1)
