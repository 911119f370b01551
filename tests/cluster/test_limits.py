"""Cores and memory follow the machine, every cgroup above the process, and the batch job."""

import os
import resource
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

from semc_dask.cluster import cgroups, limits, local
from semc_dask.cluster.memory import GIB
from semc_dask.store.reading import Store

NO_LIMIT = 9223372036854771712


@pytest.fixture(autouse=True)
def host(tmp_path, monkeypatch):
    """64 cores and 256 GiB, outside any job, with the cgroups that a test lays out."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PBS_", "LSB_", "PE_")) or name in ("NCPUS", "NSLOTS"):
            monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "cpu_count", lambda: 64)
    monkeypatch.setattr(limits, "psutil", SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=256 * GIB)))
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)

    def lay_out(groups, mounts, files):
        (tmp_path / "cgroup").write_text(groups)
        lines = (f"30 20 0:9 {root} {tmp_path}/{point} rw shared:4 - {kind}\n" for root, point, kind in mounts)
        (tmp_path / "mountinfo").write_text("20 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + "".join(lines))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def amounts():
    return limits.core_limit().amount, limits.memory_limit().amount / GIB


def test_without_limits_the_machine_counts():
    assert amounts() == (64, 256) and limits.usable_cores() == 64
    assert limits.core_limit().source == limits.memory_limit().source == limits.MACHINE


def test_a_parent_in_version_2_binds(host, tmp_path):
    files = {"cpu.max": "250000 100000", "memory.max": 16 * GIB, "memory.high": 12 * GIB}
    files = {f"c g/user.slice/{name}": text for name, text in files.items()}
    files |= {"c g/user.slice/a/cpu.max": "800000 100000", "c g/user.slice/a/b:c/cpu.max": "max 100000"}
    files |= {"c g/user.slice/a/b:c/memory.max": "max", "c g/other/cpu.max": "100000 100000"}
    host("0::/user.slice/a/b:c\n", [("/", r"c\040g", "cgroup2 cgroup2 rw")], files)
    assert amounts() == (3, 12)
    assert limits.core_limit().source == f"{tmp_path}/c g/user.slice/cpu.max"


def test_a_parent_in_version_1_binds_beside_an_empty_version_2(host):
    mounts = [("/", "cpu", "cgroup cgroup rw,cpu,cpuacct"), ("/", "mem", "cgroup none rw,memory")]
    mounts += [("/", "set", "cgroup cgroup rw,cpuset"), ("/", "unified", "cgroup2 cgroup2 rw")]
    files = {"cpu/job/cpu.cfs_quota_us": 200000, "cpu/job/step/cpu.cfs_quota_us": -1}
    files |= {"cpu/job/cpu.cfs_period_us": 50000, "cpu/job/step/cpu.cfs_period_us": 100000}
    files |= {"mem/uid/memory.limit_in_bytes": 6 * GIB, "mem/uid/job/memory.limit_in_bytes": NO_LIMIT}
    host("5:cpuset:/\n4:memory:/uid/job\n2:cpu,cpuacct:/job/step\n0::/\n", mounts, files)
    assert amounts() == (4, 6)


@pytest.mark.parametrize("group", ["/docker/1f", "/", "/../elsewhere"])
def test_a_container_sees_only_its_branch(host, group):
    files = {"mem/memory.limit_in_bytes": NO_LIMIT, "mem/memory.stat": f"rss 5\nhierarchical_memory_limit {3 * GIB}"}
    mounts = [("/docker/1f", "mem", "cgroup cgroup rw,memory"), ("/docker/1f", "all", "cgroup2 cgroup2 rw")]
    host(f"4:memory:{group}\n0::{group}\n", mounts, files | {"all/cpu.max": "50000 100000"})
    assert amounts() == (1, 3)


HERE = socket.gethostname()
JOBS = [
    ({"SLURM_CPUS_ON_NODE": "6", "SLURM_JOB_CPUS_PER_NODE": "12", "SLURM_MEM_PER_NODE": "8192"}, (6, 8)),
    ({"SLURM_JOB_CPUS_PER_NODE": "12(x2),4", "SLURM_MEM_PER_CPU": "512"}, (12, 6)),
    ({"SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "1", "SLURM_TASKS_PER_NODE": "8(x2)"}, (8, 256)),
    ({"SLURM_CPUS_ON_NODE": "64", "SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_NODE": "0"}, (4, 256)),
    ({"NCPUS": "5", "PBS_RESC_MEM": str(7 * GIB)}, (5, 7)),
    ({"PBS_NUM_PPN": "3", "PBS_NP": "12"}, (3, 256)),
    ({"LSB_DJOB_NUMPROC": "10", "LSB_MCPU_HOSTS": f"another-node 6 {HERE} 4 "}, (4, 256)),
    ({"LSB_DJOB_NUMPROC": "10", "LSB_MCPU_HOSTS": "an-alias 10"}, (10, 256)),
    ({"NSLOTS": "9", "PE_HOSTFILE": "absent"}, (9, 256)),
    ({"NSLOTS": "9", "PE_HOSTFILE": "hosts"}, (2, 256)),
    ({"NSLOTS": "200", "NCPUS": "", "PBS_NUM_PPN": "-1", "SLURM_CPUS_ON_NODE": "2x", "PBS_RESC_MEM": "4gb"}, (64, 256)),
]


@pytest.mark.parametrize(("variables", "expected"), JOBS)
def test_a_batch_job_binds_by_its_variables(monkeypatch, tmp_path, variables, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hosts").write_text(f"another-node 7 all.q@another-node UNDEFINED\n{HERE}.site 2 all.q@{HERE} 0,1\n")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert amounts() == expected


def test_a_ulimit_counts_only_as_a_jobs_memory(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (5 * GIB if kind == resource.RLIMIT_AS else -1, -1))
    assert amounts() == (64, 256)
    monkeypatch.setenv("NSLOTS", "2")
    assert amounts() == (2, 5)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has affinity masks")
def test_the_affinity_mask_binds():
    code = "import os; from semc_dask.cluster.limits import usable_cores; "
    code += "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); print(usable_cores())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"


@pytest.mark.parametrize(
    ("mib", "workers", "threads", "said"),
    [
        (8192, None, 4, "Using 4 cores, as SLURM_CPUS_ON_NODE allows"),
        (1536, None, 2, "Using 2 of 4 cores, since SLURM_MEM_PER_NODE allows 1.5 GiB"),
        (1536, 3, 3, "may need up to 1.6 GiB of memory, but SLURM_MEM_PER_NODE allows 1.5 GiB"),
        (1024, None, 1, "may need up to 1.2 GiB"),
    ],
)
def test_a_local_run_takes_the_threads_that_fit(stored, tmp_path, monkeypatch, caplog, mib, workers, threads, said):
    caplog.set_level("INFO", "semc_dask")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(mib))
    with local.locally(workers)(local.Landmark(stored, ""), tmp_path) as client:
        assert sum(client.nthreads().values()) == threads
    assert said in caplog.text and ("may need" in caplog.text) == ("may need" in said)


def test_a_large_volume_leaves_room_for_fewer_threads(stored, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4000")
    assert limits.usable_cores() == 8 > limits.usable_cores(380) == 4 > limits.usable_cores(380, 10**7) == 1
    store = Store.open(stored)
    assert local._sizes(local.Landmark(tmp_path, "", stored)) == (store.pixels.detector.cube_size, store.n_patterns)


def test_a_dry_run_compares_its_estimate_with_the_limit(dry, monkeypatch):
    monkeypatch.setenv("NSLOTS", "4")
    assert "1.8 GiB; this machine allows 256.0 GiB\nNSLOTS allows 4 cores" in dry()
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1536")
    assert "would use 2 of 4 cores" in dry()
    assert "SLURM_MEM_PER_NODE allows 1.5 GiB\nThat may be too little: give --workers 2" in dry("--workers", 4)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    assert "too little even for one core" in dry()
