"""Dragonfly's HDF5 detector file."""

from pathlib import Path

import h5py
import numpy as np

from semc_dask.emc.detector import GOOD, IGNORED, MERGE_ONLY, Detector
from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import dataset, reading

_FIELDS = ("qx", "qy", "qz", "corr", "mask")
_REMAKE = "Make the detector file again"
_LEAST_GOOD_PIXELS = 16
_RADIUS_RANGE_VOXELS = (2, 400)


def _fields(path: Path) -> tuple[list[np.ndarray], float | None]:
    with reading(path):
        with path.open("rb"):
            if not h5py.is_hdf5(path):
                raise InputError(
                    path, "is not an HDF5 detector file", "Write it as HDF5; text detector files are not read yet"
                )
        with h5py.File(path) as file:
            fields = [np.asarray(dataset(file, name, "a Dragonfly detector file"), float).ravel() for name in _FIELDS]
            radius = np.asarray(file.get("ewald_rad", 0), float).ravel()
    return fields, float(radius[0]) if radius.size and 0 < radius[0] < np.inf else None


def _check_geometry(path: Path, detector: Detector) -> None:
    used = detector.mask < IGNORED
    if np.count_nonzero(detector.mask == GOOD) < _LEAST_GOOD_PIXELS:
        cause = f"has only {np.count_nonzero(detector.mask == GOOD)} pixels with mask 0, too few to orient a pattern"
        raise InputError(path, cause, "Check the mask: 0 is good, 1 is merged only and 2 is ignored")
    low, high = _RADIUS_RANGE_VOXELS
    for outer in (detector.range_voxels()[1], detector.range_voxels(MERGE_ONLY)[1]):
        if not low <= outer <= high:
            cause = f"reaches |q| = {outer:.4g} voxels, outside {low} to {high}"
            raise InputError(path, cause, "Give q in voxels of the volume, by choosing another ewald_rad")
    # Turning a pattern about the beam must only shift its rings, so qz may depend on |q| alone.
    squares, heights = detector.radius_voxels[used] ** 2, detector.q_voxels[used, 2]
    if abs(heights - squares * (heights @ squares) / (squares @ squares)).max() > 0.5:
        raise InputError(
            path, "has pixels that are not on an Ewald sphere about the z axis", "Give q with the beam along z"
        )


def read_detector(path: Path) -> Detector:
    """Read and check a detector file. A pixel whose correction is 0 sees nothing, and is ignored."""
    fields, ewald_radius = _fields(path)
    if len({len(field) for field in fields}) > 1:
        sizes = ", ".join(f"{name} {len(field)}" for name, field in zip(_FIELDS, fields, strict=True))
        raise InputError(path, f"has datasets of different lengths ({sizes})", _REMAKE)
    q_voxels, correction, mask = np.stack(fields[:3], axis=1), fields[3], fields[4]
    if not np.isin(mask, (0, 1, 2)).all():
        raise InputError(
            path, "has mask values other than 0, 1 and 2", "Use 0 for good, 1 for merged only and 2 for ignored"
        )
    placed, weighted = np.isfinite(q_voxels).all(1), np.isfinite(correction) & (correction >= 0)
    if len(faulty := np.flatnonzero(~(placed & weighted) & (mask < IGNORED))):
        cause = f"has a q or corr that is NaN, infinite or negative in {len(faulty)} unmasked pixels, first {faulty[0]}"
        raise InputError(path, cause, "Give those pixels mask 2")
    q_voxels[~placed], correction[~weighted] = 0, 0
    mask[correction == 0] = IGNORED
    detector = Detector(
        q_voxels, correction / (correction.mean() if correction.any() else 1), mask.astype(np.uint8), ewald_radius
    )
    _check_geometry(path, detector)
    return detector


def write_detector(path: Path, detector: Detector, distance_pixels: float) -> None:
    """Write a detector file with the types that Dragonfly insists on."""
    with h5py.File(path, "w") as file:
        for name, values in zip(_FIELDS, (*detector.q_voxels.T, detector.correction, detector.mask), strict=True):
            file[name] = values
        file["detd"], file["ewald_rad"] = float(distance_pixels), float(detector.ewald_radius_voxels or 0)
