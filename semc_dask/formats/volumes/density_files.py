"""Where a density is kept: its MRC maps, and the entry `density` of the summary.json beside them.

intensity.h5 is never written to again, so phasing cannot harm it. The maps are the density's only if that entry lists
them.
"""

import json
from pathlib import Path
from typing import Any

from semc_dask.checks import check_version

SUMMARY = "summary.json"
FORMAT, FORMAT_VERSION = "semc-dask density summary", 1
"""Of a summary.json in a folder that holds a density alone."""
_FIRST_LABEL_BYTE = 224


def map_names(suffix: str = "") -> tuple[str, str, str]:
    """Of the whole and of the two halves."""
    return f"density{suffix}.mrc", f"density{suffix}_half_a.mrc", f"density{suffix}_half_b.mrc"


def absolute_name(suffix: str = "") -> str:
    """Of the whole in electrons/Å³."""
    return f"density{suffix}_absolute.mrc"


def read_summary(folder: Path) -> dict[str, Any]:
    """A folder's summary.json, if semc wrote it; otherwise nothing."""
    try:
        found = json.loads((folder / SUMMARY).read_bytes())
        kind, version = found["format"], int(found["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if kind == FORMAT:
        check_version(folder / SUMMARY, version, FORMAT_VERSION)
    return found if kind in (FORMAT, "semc-dask summary") else {}


def with_density(summary: dict[str, Any], folder: Path) -> dict[str, Any]:
    """An intensity's summary, with what phasing has added to the copy in a folder, if that is a copy of this one."""
    found = read_summary(folder)
    # As text, since NaN does not equal itself.
    same = json.dumps({key: found.get(key) for key in summary}) == json.dumps(summary)
    return found if same else summary


def map_paths(entry: dict[str, Any] | None, folder: Path) -> list[Path]:
    """The maps that an entry lists, the whole first; none if any of them has gone."""
    paths = [folder / Path(name).name for name in (entry or {}).get("files", ())]
    return paths if all(path.is_file() for path in paths) else []


def series_of(summary: dict[str, Any], motion: dict[str, Any]) -> dict[str, Any] | None:
    """What phasing found of the steps of one of a summary's `motions`, if it has tried them."""
    entries = dict(enumerate([summary.get("density") or {}, *summary.get("class_densities", ())]))
    tried = entries.get(motion["class"], {}).get("motions", ())
    return next((each for each in tried if each["mode"] == motion["mode"]), None)


def is_our_map(path: Path) -> bool:
    """Whether a file is an MRC map whose first label is semc's."""
    try:
        with path.open("rb") as file:
            return file.read(_FIRST_LABEL_BYTE + 80)[_FIRST_LABEL_BYTE:].startswith(b"semc-dask ")
    except OSError:
        return False
