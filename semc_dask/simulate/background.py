"""The background of a planned experiment: from a count, a radial profile, an earlier run or each pixel's mean."""

import re
from pathlib import Path

import h5py
import numpy as np

from semc_dask.data.detector import IGNORED, Detector
from semc_dask.errors import InputError
from semc_dask.formats.arrays.values import read_amounts
from semc_dask.formats.files.hdf5 import open_hdf5, reading
from semc_dask.formats.files.text import content_lines, head_text, number
from semc_dask.formats.volumes.result_file import read_result
from semc_dask.runtime.progress import log

_MOST_Q_PER_ANGSTROM = 2.0
"""No such experiment reaches 0.5 Å, so a larger q is in another unit."""
_RUN_RINGS = 100
_MOST_PROFILE_BYTES = 1 << 22


def _words(line: str) -> list[str]:
    """A comma parts the columns only where nothing else does, since it may be a decimal comma."""
    words = [word.strip(',"') for word in re.split(r"[;\s]+", line) if word.strip(',"')]
    return words if len(words) > 1 else [word.strip('"') for word in line.split(",")]


def _read_profile(path: Path, n_pixels: int) -> tuple[np.ndarray, np.ndarray] | None:
    """q in 1/Å and the photons in a pixel, each (row,), if the file is a table of two columns."""
    if not path.is_file() or path.stat().st_size > _MOST_PROFILE_BYTES or not head_text(path):
        return None
    rows = [(place, _words(line)) for place, line in content_lines(path, "a radial profile")]
    if rows and not re.match(r"[-+.,\d]", rows[0][1][0]):
        del rows[0]  # The columns' names.
    if len(rows) in (0, n_pixels) or 2 * len(rows) == n_pixels or any(len(words) != 2 for _, words in rows):
        return None
    table = np.array([[number(path, f"line {place}", word) for word in words] for place, words in rows])
    q, photons = table[np.argsort(table[:, 0])].T
    remedy = "Give q in 1/Å without 2π, and then the photons in a pixel, on each line"
    if table.min() < 0:
        raise InputError(path, "has a negative number", remedy)
    if q[-1] > _MOST_Q_PER_ANGSTROM:
        raise InputError(path, f"has a first column that goes up to {q[-1]:g}", remedy)
    return q, photons


def _is_run(path: Path) -> bool:
    if path.is_dir():
        return True
    with reading(path):
        if not h5py.is_hdf5(path):
            return False
        with open_hdf5(path) as file:
            return "examples/background" in file


def _profile_of_run(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """q in 1/Å, and the photons in a steradian that a run's background has before polarisation, each (ring,)."""
    from scipy.spatial import KDTree

    result = read_result(path)[0]
    if not result.voxel_per_angstrom:
        raise InputError(path, "has no scale in 1/Å", "Run it again with --photon-energy-ev, or give a profile")
    with reading(result.path), open_hdf5(result.path) as file:
        names = ("pattern", "q_voxels", "correction", "background")
        numbers, q_voxels, corrections, backgrounds = (file[f"examples/{name}"][()] for name in names)
        scales = file["patterns/background"][()] if "patterns/background" in file else np.ones(numbers.max() + 1)
    # Of several detectors, that of the first example is taken.
    own, shown = corrections[0] > 0, int(scales[numbers].argmax())
    if not backgrounds[shown, own].any():
        raise InputError(path, "is a run that was given no background and found none", "Leave out --background")
    background = backgrounds[shown, own] * scales[result.flags() == 0].mean() / scales[numbers[shown]]
    pixels = Detector(q_voxels[own].astype(float), corrections[0, own], np.zeros(own.sum(), np.uint8))
    # The result has no pixel size, but a pixel's neighbours show how much of the Ewald sphere it takes up.
    curvature = np.median(abs(pixels.curvature))
    side_rad = curvature * KDTree(pixels.q_voxels).query(pixels.q_voxels, [2, 3, 4, 5])[0].mean(1)
    if not curvature > 0:
        raise InputError(path, "has a flat detector, so its pixels have no solid angle", "Give a profile instead")
    cosine = 1 - (curvature * pixels.radius_voxels) ** 2 / 2
    solid_angles = pixels.correction * np.median(side_rad**2 * (1 + cosine**2) / 2 / pixels.correction)
    ring = np.unique((_RUN_RINGS * pixels.radius_voxels / pixels.radius_voxels.max()).round(), return_inverse=True)[1]
    radii, photons, total = (
        np.bincount(ring, values) for values in (pixels.radius_voxels * solid_angles, background, solid_angles)
    )
    return radii / total * result.voxel_per_angstrom, photons / total


def _interpolated(path: Path, profile: tuple[np.ndarray, np.ndarray], q: np.ndarray, used: np.ndarray) -> np.ndarray:
    known, values = profile
    if len(known) > 1 and (known[0] > 1.5 * q[used].min() or 1.1 * known[-1] < q[used].max()):
        log.info(
            "%s gives the background from %.3g to %.3g 1/Å. Beyond that it is taken as level", path, *known[[0, -1]]
        )
    return np.interp(q, known, values)


def expected_background(
    given: float | Path | None,
    detector: Detector,
    shape: tuple[int, ...],
    voxel_per_angstrom: float,
    solid_angle_sr: float,
) -> np.ndarray | None:
    """The photons (pixel,) on a detector whose frames have `shape`, and whose unit of correction has a solid angle."""
    used, q = detector.mask < IGNORED, detector.radius_voxels * voxel_per_angstrom
    if not isinstance(given, Path):
        return given * used * detector.correction / (used @ detector.correction) if given else None
    if not given.exists():
        raise InputError(given, "no such file", "Give --background a number, a file or the folder of a run")
    if _is_run(given):
        return used * detector.correction * solid_angle_sr * _interpolated(given, _profile_of_run(given), q, used)
    if profile := _read_profile(given, len(detector)):
        return used * _interpolated(given, profile, q, used)
    return used * read_amounts(given, None, ("background",), shape, "pixel", used)
