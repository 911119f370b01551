"""Reading and checking a cluster file, or the user's own Dask configuration of a batch system."""

import os
import re
import signal
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
import yaml
from dask.utils import parse_bytes, parse_timedelta

from semc_dask.cluster.batch import as_typed
from semc_dask.cluster.batch.systems import SYSTEMS
from semc_dask.cluster.memory import THREADS_PER_PROCESS
from semc_dask.errors import InputError
from semc_dask.formats.files.text import nearest, read_text
from semc_dask.runtime.paths import parse_path

_EXAMPLE = "See the files in deploy/ for examples"
_RENAMED = {
    "extra": "worker-extra-args",
    "env-extra": "job-script-prologue",
    "job-extra": "job-extra-directives",
    "header-skip": "job-directives-skip",
}
_UNSEEN_BY_SHELL = ("job-extra-directives", "scheduler-options", "shebang")
"""Keys in whose paths no shell would put the home folder in place of ~."""


@dataclass(frozen=True)
class Recipe:
    """What each job is to be."""

    source: str
    """Where the user can change it."""
    system: str
    job_class: Any
    settings: dict[str, Any]
    """Every key of dask-jobqueue for this system, spelled with hyphens."""
    dask_settings: dict[str, Any]
    """The file's `distributed` section, for the driver."""

    def refusal(self, cause: str, remedy: str) -> InputError:
        """An error that names the file."""
        return InputError(self.source, cause, remedy)


def _job_class(system: str) -> Any:
    # The import makes Ctrl-C exit with status 0. It works in the main thread only, where the command calls this.
    handler = signal.getsignal(signal.SIGINT)
    try:
        module, name = SYSTEMS[system].job_class.split(".")
        return getattr(import_module(f"dask_jobqueue.{module}"), name)
    finally:
        signal.signal(signal.SIGINT, handler)


def _read_file(path: Path) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The system, its section, and the `distributed` section."""
    if not path.exists():
        raise InputError(path, "no such cluster file", f"Give a YAML file, or one of {', '.join(SYSTEMS)}")
    try:
        document = as_typed.load(read_text(path, "a cluster file in YAML"))
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        mark = getattr(error, "problem_mark", None)
        cause = f"is not valid YAML{f' at line {mark.line + 1}' if mark else ''} ({getattr(error, 'problem', error)})"
        raise InputError(path, cause, "Indent with spaces, and put quotes round text with a colon") from error
    sections = document.get("jobqueue") if isinstance(document, dict) else None
    if not isinstance(sections, dict) or not (found := [name for name in sections if isinstance(sections[name], dict)]):
        raise InputError(path, "has no section such as 'jobqueue: slurm:'", _EXAMPLE)
    # A copy of dask-jobqueue's own template has every system, with only one filled in.
    found = [name for name in found if sections[name].get("cores")] or found
    if len(found) > 1:
        raise InputError(path, f"describes several systems ({', '.join(map(str, found))})", "Keep only one")
    if found[0] not in SYSTEMS:
        remedy = f"Use one of {', '.join(SYSTEMS)}, or start a Dask cluster yourself and give it to --scheduler"
        raise InputError(path, f"semc cannot submit to '{found[0]}'", remedy)
    if not isinstance(extra := document.get("distributed") or {}, dict):
        raise InputError(path, "'distributed' is not a section", "Give it keys, as in Dask's configuration")
    return found[0], sections[found[0]], extra


def _defaults(system: str) -> dict[str, Any]:
    return dict(dask.config.merge(*dask.config.defaults)["jobqueue"][system])


def _configured(source: str, system: str) -> dict[str, Any]:
    """What the user has set in Dask's configuration, which also holds dask-jobqueue's defaults."""
    defaults = _defaults(system)
    given = {key: value for key, value in as_typed.configured(system).items() if value != defaults.get(key)}
    if isinstance(given.get("walltime"), int | float):
        cause = f"the wall time is the number {given['walltime']}, which may be YAML's reading of hours and minutes"
        raise InputError(source, cause, "Put quotes round it")
    return given


def _default_walltime(system: str, settings: dict[str, Any]) -> str | None:
    """For a file that has no 'walltime'. dask-jobqueue's would overrule one that is given in another way."""
    elsewhere = " ".join(["", str(settings.get("resource-spec") or ""), *settings["job-extra-directives"]])
    if re.search(SYSTEMS[system].walltime_pattern, elsewhere):
        return None
    return (system == "slurm" and os.environ.get("SBATCH_TIMELIMIT")) or settings["walltime"]


def _merged(source: str, system: str, given: dict[str, Any]) -> dict[str, Any]:
    defaults = _defaults(system)
    renamed = _RENAMED | ({"project": "account"} if "account" in defaults else {})
    settings = defaults | {"name": "semc"}
    for spelled, value in given.items():
        key = as_typed.hyphenated(spelled)
        key = renamed.get(key, "name" if key == "job-name" else key)
        if key not in defaults:
            close = nearest(key, defaults)
            remedy = f"Did you mean '{close}'? If not, remove it" if close else "Remove it"
            raise InputError(source, f"dask-jobqueue has no key '{spelled}' for {system}", remedy)
        if value is not None and value != defaults[key]:
            settings[key] = [value] if isinstance(value, str) and isinstance(defaults[key], list) else value
        kind = type(defaults[key]) if isinstance(defaults[key], list | dict) else None
        if not isinstance(settings[key], kind) if kind else isinstance(settings[key], list | dict):
            wanted = {list: "a list", dict: "a section", None: "a single value"}[kind]
            raise InputError(source, f"'{spelled}' is not {wanted}", _EXAMPLE)
        if kind is list:
            if any(isinstance(item, list | dict) for item in settings[key]):
                raise InputError(source, f"an item of '{spelled}' is not text", "Put quotes round it")
            settings[key] = [str(item) for item in settings[key] if item is not None]
        elif isinstance(value, str) and "\n" in value:
            raise InputError(source, f"'{spelled}' has several lines", "Give it one")
    if "walltime" in given:
        # With null, the queue's own default applies.
        settings["walltime"] = given["walltime"] or None
    else:
        settings["walltime"] = _default_walltime(system, settings)
    return settings


def _expand_homes(value: Any) -> Any:
    """A setting or a section, with the home folder wherever a word or a flag's value begins with ~/ or ~user/."""
    if isinstance(value, dict):
        return {key: _expand_homes(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_expand_homes(item) for item in value]
    if not isinstance(value, str):
        return value
    homes = r"""(?<![^\s="'!])~(?:[\w.-]*(?=/)|(?!\S))"""
    return re.sub(homes, lambda home: os.path.expanduser(home[0]), value)  # noqa: PTH111  Path's raises.


def _check(recipe: Recipe) -> None:
    settings = recipe.settings
    for key in ("cores", "memory"):
        if settings[key] is None:
            raise recipe.refusal(f"jobqueue.{recipe.system}.{key} is not set", f"Give each job's {key}. {_EXAMPLE}")
    for key in ("cores", "processes", "job-cpu", "ncpus"):
        if settings.get(key) is not None and (type(settings[key]) is not int or settings[key] < 1):
            raise recipe.refusal(f"'{key}' is {settings[key]!r}", "Give a whole number from 1 up")
    if settings["cores"] % (settings["processes"] or 1):
        raise recipe.refusal("'processes' does not divide 'cores'", "Leave 'processes' out")
    for key, parse, least, example in (("memory", parse_bytes, 1e6, "4GB"), ("death-timeout", parse_timedelta, 1, 60)):
        try:
            sound = parse(settings[key]) >= least
        except (ValueError, KeyError, IndexError, TypeError, AttributeError, OverflowError):
            sound = False
        if not sound:
            raise recipe.refusal(f"'{key}' is {settings[key]!r}", f"Give a value such as {example}")
    if settings.get("mem") is not None and (
        type(settings["mem"]) not in (int, float) or not 0 < settings["mem"] < 1e18
    ):
        raise recipe.refusal(
            f"'mem' is {settings['mem']!r}", "Give a number of bytes, or leave it out and set 'memory'"
        )
    if settings.get("lsf-units") is not None and not re.fullmatch("(?i)[kmgtpez][a-z]*", str(settings["lsf-units"])):
        raise recipe.refusal(f"'lsf-units' is {settings['lsf-units']!r}", "Give kb, mb, gb or tb, as in lsf.conf")
    if not isinstance(settings.get("use-stdin", True), int):
        raise recipe.refusal(f"'use-stdin' is {settings['use-stdin']!r}", "Give true or false, without quotes")
    if not re.fullmatch(r"[A-Za-z][\w.-]*", str(settings["name"])):
        raise recipe.refusal(f"'name' is {settings['name']!r}", "Begin with a letter, and use no spaces or signs")
    if re.search(r"\b(t?csh|fish)\b", str(settings["shebang"])):
        raise recipe.refusal("the job script cannot run in the shell that 'shebang' names", "Use bash or sh")
    if settings["interface"] and any(word.startswith("--host") for word in settings["worker-extra-args"]):
        raise recipe.refusal("gives the workers both an 'interface' and --host", "Keep only one")


def read_recipe(name: str) -> Recipe:
    """From what follows --cluster: a file, or the name of a system in Dask's configuration."""
    extra: dict[str, Any] = {}
    if name.lower() in SYSTEMS and not Path(name).is_file():
        system, source = name.lower(), f"Dask's configuration (jobqueue.yaml in {dask.config.PATH})"
        job_class = _job_class(system)
        given = _configured(source, system)
    else:
        source, (system, given, extra) = name, _read_file(parse_path(name))
        job_class = _job_class(system)
    settings = _merged(source, system, given)
    settings |= {key: _expand_homes(settings[key]) for key in _UNSEEN_BY_SHELL}
    recipe = Recipe(source, system, job_class, settings, _expand_homes(extra))
    _check(recipe)
    # It goes on the worker's command line, where "2 minutes" would be two words.
    recipe.settings["death-timeout"] = f"{parse_timedelta(recipe.settings['death-timeout']):g}"
    # Threads share patterns and compiled code, where dask-jobqueue would make a process of every two or three.
    cores = recipe.settings["cores"]
    recipe.settings["processes"] = recipe.settings["processes"] or next(
        count for count in range(-(-cores // THREADS_PER_PROCESS), cores + 1) if cores % count == 0
    )
    return recipe
