"""The script of one job: dask-jobqueue's, with a log, a certificate and a deadline added."""

import os
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from semc_dask.cluster import worker
from semc_dask.cluster.addresses import LOOPBACK
from semc_dask.cluster.batch.cluster_file import Recipe
from semc_dask.cluster.batch.systems import SYSTEMS
from semc_dask.cluster.local import WORKER_SETTINGS

_MOST_MARGIN_SECONDS = 300
_SECTION = "semc"


@dataclass(frozen=True)
class JobSettings:
    """What all jobs of one run are told."""

    name: str
    """In the queue. No other run has it."""
    scheduler: str
    logs: Path
    certificate: Path | None
    store: Path
    identity: str
    """Of the store's patterns."""

    def worker(self, index: int) -> str:
        """The name of a job's worker. Those of a job with several have a further number after it."""
        return f"{self.name}-{index}"

    def log(self, index: int) -> Path:
        """Where a job writes."""
        return self.logs / f"{self.worker(index)}.log"


def _one_word(text: str) -> str:
    """A value from the cluster file, in which $TMPDIR and the like must still work."""
    spaced = re.search(r"\s", text) and not re.search(r"[\"']", text)
    # Within quotes, the shell would leave a ~ as it is.
    return re.sub(r"^(~[\w.-]*/)?(.*)", r'\1"\2"', text, flags=re.DOTALL) if spaced else text


def _flag(text: str) -> str:
    """A flag, perhaps with its value. The shell expands no ~ after an equals sign."""
    return re.sub(r"^([\w-]+)=(?=~)", r"\1 ", text)


def _arguments(recipe: Recipe, job_settings: JobSettings) -> list[str]:
    """dask-jobqueue joins these with spaces and quotes nothing."""
    ours = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if job_settings.certificate:
        ours += ["--protocol", "tls"]
        ours += [word for part in ("ca-file", "cert", "key") for word in (f"--tls-{part}", '"$semc_certificate"')]
    # People also write a flag and its value as one item.
    theirs = [_flag(word) if word.startswith("-") else _one_word(word) for word in recipe.settings["worker-extra-args"]]
    checks = [
        f"--semc-store={job_settings.store}",
        f"--semc-data={job_settings.identity}",
        f"--semc-code={worker.code_identity()}",
    ]
    return [*ours, *theirs, "--preload", worker.__name__, *map(shlex.quote, checks)]


def _prologue(recipe: Recipe, job_settings: JobSettings, index: int) -> list[str]:
    lines = [
        "semc_started=$(date +%s)",
        f"exec >>{shlex.quote(str(job_settings.log(index)))} 2>&1 || exit 1",
        f'echo "{worker.STARTED} $(uname -n)"',
        f"trap 'echo \"{worker.ENDED}\"' EXIT",
    ]
    if job_settings.certificate:
        lines += [
            f"semc_certificate={shlex.quote(str(job_settings.certificate))}",
            f'test -r "$semc_certificate" || {{ echo "{worker.UNFIT} {worker.NO_CERTIFICATE}"; exit 1; }}',
        ]
    for key, value in WORKER_SETTINGS.items():
        lines.append(f"export DASK_{key.upper().replace('.', '__').replace('-', '_')}={shlex.quote(str(value))}")
    return lines + recipe.settings["job-script-prologue"]


def _directives(recipe: Recipe, log: Path) -> list[str]:
    """Have the batch system add its own messages to the log, and leave no file in the working folder."""
    # Directives have no quoting to rely on, and PBS would replace the log at the end.
    plain = re.fullmatch(r"[\w./+-]+", str(log)) and recipe.system != "pbs"
    more = {"slurm": ["--open-mode=append"], "pbs": ["-j oe"], "sge": ["-S /bin/bash"]}.get(recipe.system, [])
    return [f"-o {log if plain else os.devnull}", *more, *recipe.settings["job-extra-directives"]]


def walltime_seconds(recipe: Recipe, header: str) -> int:
    """The last wall time among the directives, or 0 if they set none."""
    system = SYSTEMS[recipe.system]
    found = re.findall(system.walltime_pattern, header)
    try:
        return system.seconds(found[-1].strip("\"'")) if found else 0
    except ValueError as error:
        example = "02:00" if recipe.system == "lsf" else "02:00:00"
        raise recipe.refusal(f"the wall time is {found[-1]!r}", f"Write two hours as '{example}'") from error


def make_job(recipe: Recipe, job_settings: JobSettings, index: int) -> Any:
    """dask-jobqueue's description of a job. Making it writes nothing."""
    local = recipe.settings["local-directory"]
    settings: dict[str, Any] = recipe.settings | {
        "name": job_settings.name,
        "python": recipe.settings["python"] or shlex.quote(sys.executable),
        "local-directory": local and _one_word(str(local)),
        "log-directory": None,
        "worker-extra-args": _arguments(recipe, job_settings),
        "job-script-prologue": _prologue(recipe, job_settings, index),
        "job-extra-directives": _directives(recipe, job_settings.log(index)),
    }
    # Near its limit Dask pauses a worker until it has spilled, and a worker here has nothing to spill.
    unlimited = type("Job", (recipe.job_class,), {"worker_process_memory": "0"})

    def build() -> Any:
        with dask.config.set({f"jobqueue.{_SECTION}": settings}):
            return unlimited(shlex.quote(job_settings.scheduler), name=job_settings.worker(index), config_name=_SECTION)

    if seconds := walltime_seconds(recipe, build().job_header):
        lifetime = seconds - min(seconds // 4, _MOST_MARGIN_SECONDS)
        settings["worker-extra-args"].append(f"--semc-retire-at=$((semc_started + {lifetime}))")
    return build()
