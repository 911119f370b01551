"""A cluster file, or Dask's configuration, means what was typed."""

import re
from contextlib import contextmanager

import dask
import pytest
import yaml

from semc_dask.cluster.batch.cluster_file import read_recipe
from semc_dask.cluster.batch.submitting import example_job
from semc_dask.errors import InputError


@pytest.fixture(params=["file", "configuration"])
def script(request, tmp_path, monkeypatch):
    """The job script for some lines of YAML, which stand in a cluster file or in Dask's configuration."""

    def make(system, *lines):
        file = tmp_path / "jobqueue.yaml"
        lines = dict(line.split(": ", 1) for line in ("cores: 1", "memory: 1GB", *lines))
        file.write_text(f"jobqueue:\n  {system}:\n" + "".join(f"    {key}: {text}\n" for key, text in lines.items()))
        if request.param == "file":
            return script_of(str(file), tmp_path)
        monkeypatch.setattr(dask.config, "paths", [str(tmp_path)])
        with configuration(system, yaml.safe_load(file.read_text())["jobqueue"][system]):
            return script_of(system, tmp_path)

    return make


@contextmanager
def configuration(system, section):
    """As Dask would hold it, among the defaults."""
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in section.items()}):
        yield


def script_of(name, folder):
    return example_job(read_recipe(name), folder, folder, "data").job_script()


def lifetime(text):
    return [int(seconds) for seconds in re.findall(r"semc_started \+ (\d+)", text)]


@pytest.mark.parametrize("typed", ["012345", "2024_017", "1234.10", "0x1F", "no", "2024-01-02", "1e3", "08", "1:30"])
def test_a_name_stays_as_it_is(script, typed):
    slurm = script("slurm", f"account: {typed}", f"queue: {typed}", f"worker-extra-args: [--pid-file, {typed}]")
    assert {f"#SBATCH -A {typed}", f"#SBATCH -p {typed}"} <= set(slurm.splitlines())
    assert f"--pid-file {typed} " in slurm
    assert f'#BSUB -P "{typed}"' in script("lsf", f"project: {typed}")


def test_numbers_are_decimal_and_a_wall_time_needs_no_quotes(script):
    text = script("slurm", "cores: 010", "walltime: 12:00:00", "death-timeout: 2 minutes")
    assert {"#SBATCH --cpus-per-task=10", "#SBATCH -t 12:00:00"} <= set(text.splitlines())
    assert lifetime(text) == [12 * 3600 - 300] and "--death-timeout 120 " in text
    assert "#SBATCH -t 90\n" in script("slurm", "walltime: 90")


def test_the_default_wall_time_gives_way(script):
    assert lifetime(script("slurm")) == [1500]
    unlimited = script("slurm", "walltime: null")
    assert "#SBATCH -t" not in unlimited and not lifetime(unlimited)
    for system, line in (
        ("pbs", "resource-spec: select=1:ncpus=1,walltime=04:00:00"),
        ("sge", "resource-spec: h_rt=04:00:00,mem_free=1G"),
        ("slurm", "job-extra-directives: [--time=4:00:00]"),
        ("lsf", "job-extra-directives: ['-W 4:00']"),
    ):
        text = script(system, line)
        assert "00:30" not in text and lifetime(text) == [4 * 3600 - 300], system


@pytest.mark.parametrize("line", ["mem: 4GB", "mem: -1", "lsf-units: bytes", "lsf-units: 3", "use-stdin: never"])
def test_a_value_that_lsf_cannot_take_is_refused(script, line):
    with pytest.raises(InputError, match=f"'{line.partition(':')[0]}' is "):
        script("lsf", line)


def test_values_that_lsf_can_take(script):
    assert "#BSUB -M 4\n" in script("lsf", "mem: 4000000000", "lsf-units: GB", "use-stdin: no")


def test_dasks_variables_are_read_as_typed_and_a_number_of_unknown_origin_is_no_wall_time(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__ACCOUNT", "2024_017")
    with configuration("slurm", {"cores": 1, "memory": "1GB", "account": 2024017}):
        assert "#SBATCH -A 2024_017\n" in script_of("slurm", tmp_path)
        with configuration("slurm", {"walltime": 43200}), pytest.raises(InputError, match=r"43200.* Put quotes"):
            script_of("slurm", tmp_path)


def test_anchors_work_and_one_that_contains_itself_is_refused(tmp_path):
    file = tmp_path / "cluster.yaml"
    file.write_text("site: &site {cores: 2, memory: 1GB, account: 007}\njobqueue: {slurm: {<<: *site}}")
    assert {"#SBATCH -A 007", "#SBATCH --cpus-per-task=2"} <= set(script_of(str(file), tmp_path).splitlines())
    file.write_text("jobqueue: &all {slurm: *all}")
    with pytest.raises(InputError, match="contains itself"):
        read_recipe(str(file))
