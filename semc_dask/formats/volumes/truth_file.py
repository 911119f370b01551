"""What a simulation knows and a reconstruction must not. See docs/how-to/simulate.md."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.formats.hdf5 import open_hdf5
from semc_dask.formats.volumes.result_file import inverted
from semc_dask.version import VERSION

_FORMAT, _FORMAT_VERSION = "semc-dask truth", 1


def write_truth(
    path: Path,
    volume: np.ndarray,
    detector: Detector,
    voxel_per_angstrom: float,
    n_patterns: int,
    shots: Iterable[tuple[np.ndarray, np.ndarray]],
) -> None:
    """Write a cube, and parts of the detector's quaternions (pattern, 4) and fluences (pattern,) as they come."""
    inner, outer = np.round(detector.range_voxels(), 3)
    with open_hdf5(path, "w") as file:
        file.attrs.update(format=_FORMAT, format_version=_FORMAT_VERSION, semc_version=VERSION)
        file.attrs.update(min_radius=max(int(np.ceil(inner)), 1), max_radius=int(outer))
        file.attrs["voxel_per_angstrom"] = voxel_per_angstrom
        file.create_dataset("intens", data=volume[None], dtype=np.float64)
        quaternions = file.create_dataset("patterns/quaternions", (n_patterns, 4), np.float64)
        fluences, first = file.create_dataset("patterns/fluence", (n_patterns,), np.float64), 0
        for turns, fluence in shots:
            part = slice(first, min(first + len(fluence), n_patterns))
            quaternions[part], fluences[part] = inverted(turns[: n_patterns - first]), fluence[: n_patterns - first]
            first = part.stop


def is_truth(path: Path) -> bool:
    """Whether `write_truth` wrote a file."""
    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get("format")) == _FORMAT
    except OSError:
        return False
