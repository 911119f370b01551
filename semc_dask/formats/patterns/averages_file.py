"""classes.h5: 2D class averages, and the class of each pattern. See docs/how-to/classify.md."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from semc_dask.checks import check_version
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import open_hdf5, reading

NAME = "classes.h5"
_FORMAT, _FORMAT_VERSION = "semc-dask 2D classes", 1


@dataclass(frozen=True, eq=False)
class Averages:
    """What the file holds."""

    images: np.ndarray
    """(class, x, y), the largest class first."""
    mean_photons: np.ndarray
    """(class,)."""
    labels: np.ndarray
    """(pattern,): -1 for one that was left out."""
    turns_degrees: np.ndarray
    """(pattern,)."""
    store: str
    """The store of the patterns. A relative path starts at the file's folder."""
    identity: str
    """Of that store."""
    voxel_per_angstrom: float | None
    identifiers: dict[str, np.ndarray] = field(default_factory=dict)
    """The datasets that say which file and pulse each pattern is, by name. They are not read back."""


def write_averages(path: Path, found: Averages) -> None:
    """Write the file."""
    with open_hdf5(path, "w") as file:
        file.attrs.update(format=_FORMAT, format_version=_FORMAT_VERSION, store=found.store, identity=found.identity)
        if found.voxel_per_angstrom:
            file.attrs["voxel_per_angstrom"] = found.voxel_per_angstrom
        file["intens"], file["mean_photons"] = found.images, found.mean_photons
        file["patterns/class"], file["patterns/turn_degrees"] = found.labels, found.turns_degrees
        file.update(found.identifiers)


def read_averages(folder: Path) -> Averages:
    """From the folder that holds the file."""
    path, remedy = folder / NAME, "Give the output folder of 'semc classify'"
    if not path.is_file():
        raise InputError(folder, f"holds no {NAME}", remedy)
    with reading(path), open_hdf5(path) as file:
        if file.attrs.get("format") != _FORMAT:
            raise InputError(path, "was not written by semc", remedy)
        check_version(path, file.attrs["format_version"], _FORMAT_VERSION)
        images, photons, labels, turns = (
            file[name][()] for name in ("intens", "mean_photons", "patterns/class", "patterns/turn_degrees")
        )
        facts = file.attrs
        return Averages(
            images, photons, labels, turns, facts["store"], facts["identity"], facts.get("voxel_per_angstrom")
        )


def members(found: Averages, choice: str) -> np.ndarray:
    """The rising numbers of the patterns in the classes that a text such as "0,2,5-8" names."""
    last = len(found.images) - 1
    chosen: list[int] = []
    for word in choice.split(","):
        ends = re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?\s*", word)
        if not ends or not int(ends[1]) <= int(ends[2] or ends[1]) <= last:
            raise InputError("--keep", f"{word!r} names no class", f"Give numbers from 0 to {last}, as in 0,2,5-8")
        chosen += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    if not len(numbers := np.flatnonzero(np.isin(found.labels, chosen))):
        raise InputError("--keep", "names only classes that are empty", "Choose others")
    return numbers
