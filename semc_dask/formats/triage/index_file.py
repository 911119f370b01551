"""triage.json: how a triage read its runs, what it sorted them by, and which it has done."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from semc_dask.checks import check_version
from semc_dask.data.recording import Scatterer
from semc_dask.errors import InputError

NAME, EVENTS, RUNS, SELECTION, PAGE = "triage.json", "events.csv", "runs.csv", "selection.lst", "triage.html"
RECORDS, HITS = "runs", "hits"
"""The folders of the runs' HDF5 files, and of the copies of their hits."""
_FORMAT, _FORMAT_VERSION = "semc-dask triage", 1


@dataclass
class RunEntry:
    """One file of frames. The names of the fields are stored."""

    name: str
    """What tells it from every other: its real path, and any dataset."""
    file: str
    dataset: str | None
    detector: str | None
    key: str
    """It changes with the file, and names the folder of its hits."""
    dependencies: list[str]
    warnings: list[str]
    record: str = ""
    """The name of its HDF5 file."""
    sorted_by: str | None = None
    """The digest of the reference, which is empty for none. None until its hits have been sorted."""
    detector_digest: str = ""
    shifts_voxels: list[list[float]] | None = None
    row: dict[str, Any] = field(default_factory=dict)
    """Its row of runs.csv."""


@dataclass
class Index:
    """The whole file. The names of the fields are stored."""

    inputs: list[str]
    """Those of the last command, as absolute paths."""
    options: dict[str, Any]
    """The fields of `InputOptions` that were given."""
    config: str | None = None
    reference: str | None = None
    scatterer: Scatterer | None = None
    runs: list[RunEntry] = field(default_factory=list)


def is_triage(folder: Path) -> bool:
    """Whether `semc triage` has written into a folder."""
    try:
        with (folder / NAME).open("rb") as file:
            return _FORMAT.encode() in file.read(256)
    except OSError:
        return False


def write_index(path: Path, index: Index) -> None:
    """Write the file."""
    path.write_text(
        json.dumps({"format": _FORMAT, "format_version": _FORMAT_VERSION, **asdict(index)}, indent=1) + "\n"
    )


def read_index(folder: Path) -> Index:
    """That of a triage's folder."""
    try:
        facts = json.loads((folder / NAME).read_bytes())
        check_version(folder / NAME, int(facts.pop("format_version")), _FORMAT_VERSION)
        del facts["format"]
        if known := facts["scatterer"]:
            facts["scatterer"] = Scatterer(known["electrons"], known["step_per_angstrom"], tuple(known["profile"]))
        return Index(**facts | {"runs": [RunEntry(**each) for each in facts["runs"]]})
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(folder / NAME, f"is damaged ({error})", "Repeat 'semc triage' with --overwrite") from error
