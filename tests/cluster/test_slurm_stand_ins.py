"""What one Slurm with no accounting cannot show: several clusters, and the limits of accounts."""

import os
import subprocess

import pytest

from semc_dask.cluster.batch import endings, job_pool, job_record, systems
from semc_dask.cluster.batch.cluster_file import read_recipe
from semc_dask.cluster.batch.job_record import Record, cancel_leftovers
from semc_dask.cluster.batch.job_script import JobSettings, make_job
from semc_dask.cluster.batch.systems import SYSTEMS
from semc_dask.errors import InputError
from tests.commands import cluster_file

# A cluster's queue is a folder, with a file for each job that holds its name. The file `choice` says where sbatch goes.
WHERE = 'where=local; for word; do case $word in --clusters=*) where=${word#*=};; esac; done; cd "$where"'
PROGRAMS = {
    "sbatch": 'env >environment; where=$(cat choice); n=$(($(ls "$where" | wc -l) + 1)); echo semc-00000 >"$where/$n"; '
    '[ "$where" = local ] && echo "Submitted batch job $n" || echo "Submitted batch job $n on cluster $where"',
    "squeue": f'{WHERE}; for n in $(ls); do echo "$n|$(cat $n)|PENDING|main|$(cat ../reason)"; done',
    "scancel": f'{WHERE}; for word; do case $word in -*) ;; *) rm "$word";; esac; done',
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    for name in ("local", "north", "south", "jobs", "bin"):
        (tmp_path / name).mkdir()
    for name, text in PROGRAMS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    for name, text in {"choice": "local", "reason": "Priority"}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "local" / "1").write_text("bystander")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    monkeypatch.setattr(job_pool, "_LOOK_SECONDS", (0, 0))
    monkeypatch.setattr(job_record, "_BEAT_SECONDS", 0.01)
    return tmp_path


def pool_of_one(site, **changes):
    recipe = read_recipe(str(cluster_file(site, **changes)))
    settings = JobSettings("semc-00000", "tcp://127.0.0.1:1", site / "jobs", None, site, "data")
    clusters = systems.requested_clusters(make_job(recipe, settings, 1))
    record = Record(settings.name, "slurm", str(site), None, clusters=clusters)
    record.save()
    return job_pool.JobPool(recipe, settings, record, job_pool.WorkerRegistry(settings), 1), record


def queued(site):
    return sorted(
        str(path.relative_to(site)) for name in ("local", "north", "south") for path in site.glob(f"{name}/*")
    )


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("directive", ["--clusters=south", "-M south", "-Mnorth,south", "--cluster all", None])
def test_a_job_on_another_cluster_is_watched_and_cancelled_there(site, monkeypatch, directive, killed):
    (site / "choice").write_text("south")
    if directive is None:
        monkeypatch.setenv("SBATCH_CLUSTERS", "south")
    pool, record = pool_of_one(site, **{"job-extra-directives": [directive]})
    pool.update()
    assert "1 queued (Priority)" in pool.update().text
    assert queued(site) == ["local/1", "south/1"]
    cancel_leftovers(site) if killed else record.cancel(own=True)
    assert queued(site) == ["local/1"] and not list(site.glob("jobs/*.json"))


def test_a_job_that_was_never_recorded_is_found_on_its_cluster_by_name(site):
    pool_of_one(site, **{"job-extra-directives": ["--clusters=north,south"]})
    (site / "south" / "7").write_text("semc-00000")
    cancel_leftovers(site)
    assert queued(site) == ["local/1"]


def test_the_jobs_of_a_run_that_is_alive_are_not_left_over(site, monkeypatch):
    pool, record = pool_of_one(site)
    pool.update()
    with monkeypatch.context() as patch, record.heartbeat(), pytest.raises(InputError, match="in use by another run"):
        patch.setattr(job_record, "_WATCHED_BEATS", 10_000)
        cancel_leftovers(site)
    assert queued(site) == ["local/1", "local/2"]
    cancel_leftovers(site)
    assert queued(site) == ["local/1"]


def test_a_log_that_nfs_remembers_as_absent_is_still_read(site, monkeypatch):
    log, listed = site / "jobs" / "1.log", os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: log.write_text("No licence\n") and listed(folder))
    assert "(No licence)" in endings.explain(log, None, False, "").cause


def test_a_tilde_in_a_cluster_file_is_the_home_folder(site, monkeypatch, dry):
    monkeypatch.setenv("HOME", str(site))
    changes = {
        "python": "printf '<%s>' ~/python",
        "local-directory": "~/a b",
        "log-directory": "~/logs",
        "shared-temp-directory": "~nobody-at-all/keys",
        "worker-extra-args": ["--pid-file=~/pid", "--preload", "~/x.py"],
        "job-extra-directives": ["--chdir=~", "-e ~/errors", "--comment=a~/b ~c"],
        "scheduler-options": {"scheduler_file": "~/scheduler.json"},
    }
    file = cluster_file(site, **changes)
    file.write_text(file.read_text() + "distributed: {scheduler: {preload: [~/s.py]}}")
    script, recipe = dry("--cluster=~/cluster.yaml"), read_recipe("~/cluster.yaml")
    assert f"#SBATCH --chdir={site}\n#SBATCH -e {site}/errors\n#SBATCH --comment=a~/b ~c\n" in script
    assert f"#SBATCH -o {site}/logs/" in script
    assert recipe.settings["scheduler-options"] == {"scheduler_file": f"{site}/scheduler.json"}
    assert recipe.dask_settings == {"scheduler": {"preload": [f"{site}/s.py"]}}
    (line,) = (line for line in script.splitlines() if line.startswith("printf"))
    words = subprocess.check_output(["bash", "-c", line], text=True)
    assert all(f"<{site}/{name}>" in words for name in ("python", "a b", "pid", "x.py"))


def test_the_advice_to_cancel_names_the_cluster():
    advice = SYSTEMS["slurm"].how_to_cancel(["1@north", "2@south", "3@north"])
    assert advice == "scancel --clusters=north 1 3; scancel --clusters=south 2"


def test_the_file_overrules_sbatch_variables_and_the_others_are_named(site, monkeypatch, dry):
    variables = {"PARTITION": "other", "TIMELIMIT": "5", "MEM_PER_CPU": "1G", "WAIT": "1", "ACCOUNT": "p7", "QOS": "x"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    pool_of_one(site, queue="main")[0].update()
    seen = {line for line in (site / "environment").read_text().splitlines() if line.startswith("SBATCH_")}
    assert seen == {"SBATCH_ACCOUNT=p7", "SBATCH_QOS=x"}
    said = dry("--cluster", cluster_file(site, queue="main"))
    assert "also get SBATCH_ACCOUNT=p7, SBATCH_QOS=x" in said
    assert "not used: SBATCH_MEM_PER_CPU, SBATCH_PARTITION, SBATCH_TIMELIMIT, SBATCH_WAIT" in said

    (site / "plain.yaml").write_text("jobqueue: {slurm: {cores: 1, memory: 1GB}}")
    said = dry("--cluster", site / "plain.yaml")
    assert "#SBATCH -t 5\n" in said and "semc_started + 225" in said


REMEDIES = {
    "InvalidAccount": "Check 'account'",
    "InvalidQOS": "Check 'account'",
    "QOSMinCpuNotSatisfied": "Check 'account'",
    "QOSMaxCpuPerNode": "Lower 'walltime', 'cores'",
    "AssocMaxMemPerNode": "Lower 'walltime', 'cores'",
    "AssocMaxWallDurationPerJobLimit": "Lower 'walltime', 'cores'",
    "PartitionConfig": "Lower 'cores'",
    "MaxMemPerLimit": "'memory'",
    "Reservation beamtime was deleted": "'job-extra-directives'",
    "Job's QOS not permitted to use this partition (main allows a,b not c)": "Check 'account'",
    "launch failed requeued held": "administrators",
    **dict.fromkeys(["QOSMaxCpuPerUserLimit", "QOSMaxNodePerUserLimit", "AssocGrpCpuLimit", "Resources"]),
    **dict.fromkeys(["Reservation", "Constraints", "PartitionDown", "PartitionNodeLimit", "JobHeldAdmin"]),
    **dict.fromkeys(["ReqNodeNotAvail, Reserved for maintenance", "MaxJobsPerAccount", "Dependency"]),
}


@pytest.mark.parametrize("reason", REMEDIES)
def test_a_job_that_can_never_start_is_told_from_one_that_waits_its_turn(site, reason):
    (site / "reason").write_text(reason)
    entry = SYSTEMS["slurm"].queue()["1"]
    assert entry.hopeless == bool(REMEDIES[reason])
    if entry.hopeless:
        assert REMEDIES[reason] in endings.explain(site / "no log", entry, False, "").remedy
