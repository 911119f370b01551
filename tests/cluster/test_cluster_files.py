"""Cluster files, the scripts made from them, and the systems that are not here to be tried."""

import os
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import pytest

from semc_dask.cli.main import main
from semc_dask.cluster import worker
from semc_dask.cluster.batch import endings, job_pool
from semc_dask.cluster.batch.cluster_file import read_recipe
from semc_dask.cluster.batch.job_record import Record
from semc_dask.cluster.batch.job_script import JobSettings, make_job
from semc_dask.cluster.batch.submitting import _scheduler_options
from semc_dask.cluster.batch.systems import SYSTEMS, Entry
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.project import write_project
from tests.commands import DEPLOY, cluster_file

DIRECTIVES = {
    "slurm": ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=4G", "#SBATCH -t 01:00:00"],
    "pbs": ["#PBS -l select=1:ncpus=8:mem=4096MB", "#PBS -l walltime=01:00:00"],
    "lsf": ["#BSUB -n 8", "#BSUB -W 01:00", '#BSUB -R "span[hosts=1]"'],
    "sge": ["#$ -pe smp 8", "#$ -l h_rt=01:00:00"],
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_each_shipped_file_gives_a_sound_script_and_an_estimate(dry, system):
    script = dry("--cluster", DEPLOY / f"{system}.yaml", "--jobs", 3)
    assert set(DIRECTIVES[system]) <= set(script.partition("semc_started=")[0].splitlines())
    assert "tls://" in script and "--nthreads 8" in script and "semc_started + 3300" in script
    assert "each job: 2.2 GiB; it asks for 4.0 GiB" in script and "3 jobs" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


def test_a_dry_run_warns_of_too_little_memory_and_also_works_without_a_cluster(dry, tmp_path):
    logs = tmp_path / "logs"
    assert "too little" in dry("--cluster", cluster_file(tmp_path, memory="300MB", **{"log-directory": str(logs)}))
    assert not logs.exists()
    assert "workers on 2 cores: 1.0 GiB" in dry("--workers", 2)


def test_a_dry_run_sizes_a_very_fine_detector_by_the_volume_that_it_would_get(simulation, tmp_path, capsys):
    detector = simulation.experiment.detector
    fine = replace(detector, q_voxels=20 * detector.q_voxels, ewald_radius_voxels=20 * detector.ewald_radius_voxels)
    config = write_project(tmp_path / "fine", fine, 2.0, [simulation.photons.take(np.arange(40))])
    assert main(["run", str(config), "-o", str(tmp_path / "out"), "--dry-run"]) == 0
    side = int(re.search(r"(\d+) voxels a side", capsys.readouterr().out)[1])
    assert side < 260 and fine.cube_size > 900


def test_the_users_own_configuration_is_taken_by_the_systems_name(dry, refusal, project):
    given = {"cores": 20, "memory": "64GB", "queue": "long", "job_extra": ["--time=2-12"], "project": "p1"}
    with dask.config.set({"jobqueue.slurm": given}):
        script = dry("--cluster", "slurm")
    assert {"#SBATCH -p long", "#SBATCH -A p1"} <= set(script.splitlines())
    assert "--nthreads 5" in script and "--nworkers 4" in script and f"+ {60 * 3600 - 300}))" in script
    with dask.config.set({"jobqueue.pbs": {}}):
        assert "jobqueue.pbs.cores is not set" in refusal("run", project, "-o", "out", "--cluster", "pbs")


def test_a_file_as_people_save_it_gives_the_same_script(dry, tmp_path):
    text, file = (DEPLOY / "slurm-local.yaml").read_text(), tmp_path / "saved.yaml"
    clean = dry("--cluster", DEPLOY / "slurm-local.yaml")
    for encoding in ("utf-8-sig", "utf-16"):
        file.write_bytes(text.replace("\n", "\r\n").replace("worker-extra-args", "worker_extra_args").encode(encoding))
        assert dry("--cluster", file) == clean
    file.write_text(text.replace('"00:30:00"', "1:30:00") + "  pbs:\n    cores: null\n")
    assert "#SBATCH -t 1:30:00" in dry("--cluster", file)


def test_reading_a_file_leaves_ctrl_c_alone():
    program = (
        "import signal, sys; from semc_dask.cluster.batch.cluster_file import read_recipe; read_recipe(sys.argv[1]); "
    )
    program += "print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)"
    heed = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    assert subprocess.check_output([sys.executable, "-c", program, DEPLOY / "slurm.yaml"], **heed) == b"True\n"


BAD_KEYS = {
    "Did you mean 'walltime'": {"waltime": "1:00"},
    "cores is not set": {"cores": None},
    "whole number": {"cores": "many"},
    "does not divide": {"cores": 5, "processes": 2},
    "such as 4GB": {"memory": 16},
    "'memory' is 'lots'": {"memory": "lots"},
    "'memory' is inf": {"memory": float("inf")},
    "Write two hours": {"walltime": "2h"},
    "is not a list": {"job-extra-directives": {"qos": 1}},
    "is not text": {"job-script-prologue": [{"echo a": "b"}]},
    "several lines": {"queue": "a\nrm b"},
    "no spaces": {"name": "my run"},
    "Use bash": {"shebang": "#!/bin/tcsh"},
    "both an 'interface' and --host": {"interface": "lo"},
    "no network interface 'absent0'": {"interface": "absent0", "worker-extra-args": [], "scheduler-options": {}},
    "cannot have 'hots'": {"scheduler-options": {"hots": "127.0.0.1"}},
}
BAD_TEXTS = {
    "no section": "slurm:\n  cores: 1\n",
    "not valid YAML at line 2": "jobqueue:\n\tslurm: {}\n",
    "could not determine a constructor": "jobqueue: !!python/name:os.getpid\n",
    "several systems": "jobqueue: {slurm: {cores: 1}, pbs: {cores: 1}}",
    "cannot submit to 'oar'": "jobqueue: {oar: {cores: 1}}",
}
BAD_FLAGS = {
    "no such cluster file": ["--cluster", "absent.yaml"],
    "without --cluster": ["--jobs", 2],
    "from 1 up": ["--cluster", "slurm", "--jobs", 0],
    "together with --cluster": ["--cluster", "slurm", "--workers", 2],
    "together with --scheduler": ["--cluster", "slurm", "--scheduler", "127.0.0.1:1"],
    "neither a scheduler's address nor a file": ["--scheduler", "absent.json"],
    "not a scheduler file": ["--scheduler", DEPLOY / "slurm.yaml"],
    "needs a certificate": ["--scheduler", "tls://127.0.0.1:1"],
    "this host has no bsub": ["--cluster", DEPLOY / "lsf.yaml"],
}


@pytest.mark.parametrize("message", [*BAD_KEYS, *BAD_TEXTS, *BAD_FLAGS])
def test_a_mistake_is_refused_before_the_input_is_opened(tmp_path, refusal, monkeypatch, message):
    monkeypatch.setenv("PATH", str(tmp_path))
    file = cluster_file(tmp_path, **BAD_KEYS.get(message, {}))
    if message in BAD_TEXTS:
        file.write_text(BAD_TEXTS[message])
    assert message in refusal("run", "absent.ini", "-o", tmp_path / "out", *BAD_FLAGS.get(message, ["--cluster", file]))
    assert not (tmp_path / "out").exists()


def test_tls_is_off_and_the_dashboard_is_open_only_when_the_file_says_so(dry, tmp_path):
    def file(**options):
        return cluster_file(tmp_path, **{"scheduler-options": options})

    assert "--tls" not in dry("--cluster", file(protocol="tcp://"))
    for given, taken in ((":9000", "127.0.0.1:9000"), (9000, "127.0.0.1:9000"), ("node:9000", "node:9000")):
        assert _scheduler_options(read_recipe(str(file(dashboard_address=given))))["dashboard_address"] == taken


WALLTIMES = {
    "slurm": {"90": 5400, "10:30": 630, "1:02:03": 3723, "2-1": 176400, "1-0:30": 88200, "UNLIMITED": 0},
    "pbs": {"90": 90, "10:30": 630, "100:00:00": 360000},
    "lsf": {"90": 5400, "10:30": 37800},
    "sge": {"90": 90, "1::1": 3601},
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_each_system_has_its_own_way_with_wall_times(system):
    assert {text: SYSTEMS[system].seconds(text) for text in WALLTIMES[system]} == WALLTIMES[system]


def test_paths_reach_the_worker_as_they_are(tmp_path):
    odd = tmp_path / "a b'c\"$(touch d)`touch e`;*\n#SBATCH"
    odd.mkdir()
    (odd / "key").touch()
    changes = {"python": "printf '<%s>'", "worker-extra-args": ["--resources A=1", "--pid-file", "$HOME/p q"]}
    job_settings = JobSettings("semc-0", "tls://[::1]:1", odd, odd / "key", odd, "data")
    script = make_job(read_recipe(str(cluster_file(tmp_path, **changes))), job_settings, 1).job_script()
    subprocess.run(["bash"], input=script, text=True, cwd=tmp_path, check=True)
    words = re.findall("<(.*?)>", job_settings.log(1).read_text(), re.DOTALL)
    assert {f"--semc-store={odd}", str(odd / "key"), "tls://[::1]:1", "A=1", f"{Path.home()}/p q"} <= set(words)
    assert {path.name for path in tmp_path.iterdir()} == {odd.name, "cluster.yaml"}


# What each system answers to a submission, and a line of its queue.
STAND_INS = {
    "pbs": ("qsub", "qstat", "qdel", "$n.server", "$n.server  me  workq  semc-00000  --  1  8  4gb 01:00 Q   --"),
    "lsf": ("bsub", "bjobs", "bkill", "Job <$n> is submitted", "$n me PEND normal login - semc-00000 Mar  3 10:00"),
    "sge": ("qsub", "qstat", "qdel", "Your job $n has been submitted", " $n 0.5 semc-00000 me qw 03/03/2026 10:00 8"),
}


@pytest.fixture
def pool(tmp_path, monkeypatch):
    """Makes a pool of two whose batch system is three scripts. Its queue is a folder, and it takes three jobs."""

    def make(system):
        submit, listing, cancel, answer, line = STAND_INS[system]
        programs = {
            submit: 'n=$(($(cat last) + 1)); [ $n -gt 3 ] && { echo "Too many" >&2; exit 1; }; echo $n >last; '
            f'cat "$@" >queue/$n; echo "{answer}"',
            listing: f'echo "Job ID  User"; for n in $(ls queue); do echo "{line}"; done',
            cancel: 'cd queue && rm "$@"',
        }
        for name in ("queue", "jobs", "bin"):
            (tmp_path / name).mkdir()
        for name, text in programs.items():
            (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / "bin" / name).chmod(0o755)
        (tmp_path / "last").write_text("0")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
        monkeypatch.setattr(job_pool, "_LOOK_SECONDS", (0, 0))
        monkeypatch.setattr(job_pool, "_SUBMITTING_SECONDS", 600)
        job_settings = JobSettings("semc-00000", "tcp://127.0.0.1:1", tmp_path / "jobs", None, tmp_path, "data")
        record, registry = Record(job_settings.name, system, str(tmp_path), None), job_pool.WorkerRegistry(job_settings)
        return (
            job_pool.JobPool(read_recipe(str(DEPLOY / f"{system}.yaml")), job_settings, record, registry, 2),
            record,
            registry,
        )

    return make


@pytest.mark.parametrize("system", STAND_INS)
def test_jobs_are_replaced_and_cancelled_through_stand_ins_for_the_other_systems(pool, tmp_path, caplog, system):
    pool, record, _ = pool(system)
    pool.update()
    assert pool.update().jobs.queued == 2
    assert DIRECTIVES[system][0] in (tmp_path / "queue" / "1").read_text()
    for lost, left in (("1", ["2", "3"]), ("2", ["3"])):
        (tmp_path / "queue" / lost).unlink()
        pool.update(), pool.update()
        assert record.numbers == left
    assert caplog.text.count("refused (Too many)") == 1
    record.cancel(own=True)
    assert not list(tmp_path.glob("queue/*")) and not list(tmp_path.glob("jobs/*.json"))


def test_jobs_that_never_last_for_a_task_end_the_run(pool, tmp_path):
    pool, _, registry = pool("pbs")
    with pytest.raises(InputError, match=r"before they finish a task: job 1 retired .* Raise 'walltime'"):
        for index in range(1, 10):
            (tmp_path / "last").write_text("0")
            pool.update()
            registry.joined.add(index)
            (tmp_path / "jobs" / f"semc-00000-{index}.log").write_text(f"{worker.RETIRING}\n{worker.ENDED}\n")


def test_jobs_that_cannot_be_cancelled_are_named_and_stay_on_record(pool, tmp_path, caplog):
    pool, record, _ = pool("sge")
    pool.update()
    for name in ("qstat", "qdel"):
        (tmp_path / "bin" / name).write_text("#!/bin/sh\necho Master is down; exit 1\n")
    assert pool.update().jobs.queued == 2
    record.cancel(own=True)
    assert "(Master is down). If they stay, run: qdel 1 2" in caplog.text
    assert list(tmp_path.glob("jobs/*.json"))


@pytest.mark.parametrize(
    ("state", "text", "remedy"),
    [
        ("OUT_OF_MEMORY", "", "Raise 'memory'"),
        ("RUNNING", "*** JOB 3 ON node CANCELLED AT 10:00 DUE TO TIME LIMIT ***", "Raise 'walltime'"),
        ("FAILED", f"{worker.UNFIT} {worker.unfitness(None, '', '0.0.1')}", "Install the same semc-dask"),
        ("FAILED", f"{worker.UNFIT} {worker.NO_CERTIFICATE}", "'shared-temp-directory'"),
    ],
)
def test_an_ending_gets_its_own_remedy(tmp_path, state, text, remedy):
    (tmp_path / "log").write_text(text)
    assert remedy in endings.explain(tmp_path / "log", Entry("semc", state), False, "").remedy
