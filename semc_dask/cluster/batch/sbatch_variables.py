"""The SBATCH_* variables of the user's shell, which to Slurm overrule a script's directives.

A site may set them as defaults, so they keep their effect where the script is silent.
"""

import os
import re

_OPTIONS = {
    "ACCOUNT": "-A|--account",
    "CLUSTERS": "-M|--clusters?",
    "CONSTRAINT": "-C|--constraint",
    "DISTRIBUTION": "-m|--distribution",
    "ERROR": "-e|--error",
    "GPUS": "-G|--gpus",
    "JOB_NAME": "-J|--job-name",
    "MEM_PER_CPU": "--mem|--mem-per-[cg]pu",
    "MEM_PER_GPU": "--mem|--mem-per-[cg]pu",
    "MEM_PER_NODE": "--mem|--mem-per-[cg]pu",
    "OUTPUT": "-o|--output",
    "PARTITION": "-p|--partition",
    "QOS": "-q|--qos",
    "TIMELIMIT": "-t|--time",
}
"""Those that have a short form or another name. The rest are named like their long option."""
_NEVER = ("ARRAY_INX", "WAIT")
"""With these, sbatch would not submit one job and return."""


def _values(header: str, options: str) -> list[str]:
    """What the directives give to an option, in any of the ways to write that."""
    forms = [rf"{form}(?![\w-])[= ]*" if form.startswith("--") else f"{form} *" for form in options.split("|")]
    lines = [re.sub(r"\s#.*", "", line) for line in header.splitlines()]
    return [value.strip("\"'") for line in lines for value in re.findall(rf"\s(?:{'|'.join(forms)})(\S*)", line)]


def _given() -> dict[str, str]:
    """The variables that are set, each with its name less the prefix."""
    names = [name for name in sorted(os.environ) if name.startswith("SBATCH_") or name == "SLURM_CLUSTERS"]
    return {name: name.partition("_")[2] for name in names}


def overruled(header: str) -> list[str]:
    """The variables that sbatch must not see, since a script with these directives says otherwise."""
    return [
        name
        for name, stem in _given().items()
        if stem in _NEVER or _values(header, _OPTIONS.get(stem, re.escape("--" + stem.lower().replace("_", "-"))))
    ]


def clusters(header: str) -> list[str]:
    """The clusters to which a script with these directives may go. None means the local one."""
    asked = [os.environ[name] for name, stem in _given().items() if stem == "CLUSTERS"][:1]
    asked += _values(header, _OPTIONS["CLUSTERS"])
    return [name for name in asked[-1].split(",") if name] if asked else []


def notes(header: str) -> list[str]:
    """What to tell the user of them."""
    ignored = overruled(header)
    used = [f"{name}={os.environ[name]}" for name in _given() if name not in ignored]
    lines = [f"From your environment, the jobs also get {', '.join(used)}"] if used else []
    if ignored:
        lines.append(
            f"The job script decides, so these variables of your environment are not used: {', '.join(ignored)}"
        )
    return lines
