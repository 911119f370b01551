"""What a simulation knows and a reconstruction must not. See docs/how-to/simulate.md."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.formats.files.hdf5 import open_hdf5
from semc_dask.version import VERSION

_FORMAT, _FORMAT_VERSION = "semc-dask truth", 2
"""Version 2 allows several volumes, and is written only for a mixture. Other files stay readable as version 1."""
_COLUMNS = {
    "quaternions": (np.float64, (4,)),
    "fluence": (np.float64, ()),
    "size": (np.float64, ()),
    "centre": (np.float64, (2,)),
    "background": (np.float64, ()),
    "class": (np.int8, ()),
    "junk": (np.int8, ()),
    "second_quaternions": (np.float64, (4,)),
    "state": (np.float64, ()),
    "strain": (np.float64, ()),
}
"""The datasets under patterns/, with the type and shape of one pattern's value."""


def write_truth(
    path: Path,
    volumes: np.ndarray,
    states: Mapping[tuple[float, float], np.ndarray],
    detector: Detector,
    voxel_per_angstrom: float,
    background: np.ndarray | None,
    n_patterns: int,
    parts: Iterable[Mapping[str, np.ndarray]],
) -> None:
    """Write a cube for each class, the background (pixel,), and the patterns' values as their parts come.

    `states` has further cubes of the first class, by their state and strain.
    """
    inner, outer = np.round(detector.range_voxels(), 3)
    with open_hdf5(path, "w") as file:
        version = _FORMAT_VERSION if len(volumes) > 1 else 1
        file.attrs.update(format=_FORMAT, format_version=version, semc_version=VERSION)
        file.attrs.update(min_radius=max(int(np.ceil(inner)), 1), max_radius=int(outer))
        file.attrs["voxel_per_angstrom"] = voxel_per_angstrom
        file.create_dataset("intens", data=volumes, dtype=np.float64)
        if states:
            file["states/state"], file["states/strain"] = np.transpose(list(states))
            file.create_dataset("states/intens", data=list(states.values()), dtype=np.float64)
        if background is not None:
            file["background"] = background
        columns = {
            name: file.create_dataset(f"patterns/{name}", (n_patterns, *shape), kind)
            for name, (kind, shape) in _COLUMNS.items()
        }
        first = 0
        for part in parts:
            stop = min(first + len(part["fluence"]), n_patterns)
            for name, column in columns.items():
                column[first:stop] = part[name][: stop - first]
            first = stop


def is_truth(path: Path) -> bool:
    """Whether `write_truth` wrote a file."""
    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get("format")) == _FORMAT
    except OSError:
        return False
