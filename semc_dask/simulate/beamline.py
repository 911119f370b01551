"""From a user's setup to an experiment with absolute photon counts."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.detector_file import read_detector
from semc_dask.formats.limits import LEAST_GOOD_PIXELS
from semc_dask.formats.masks import read_mask
from semc_dask.formats.structure_file import read_structure
from semc_dask.formats.values import read_amounts
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import MOST_FRINGES, Experiment, ring_detector, square_detector
from semc_dask.simulate.setup import BUILT_IN_PHOTONS, SIZES, SQUARE_BEAMSTOP_PIXELS, Setup

_ELECTRON_RADIUS_UM = 2.8179403e-9
_BUILT_IN_FRINGES = 5


@dataclass(frozen=True, eq=False)
class Beamline:
    """A detector, with the sizes that its voxels leave out."""

    detector: Detector
    voxel_per_angstrom: float
    distance_pixels: float
    solid_angle_sr: float
    """Of a pixel of unit correction, times its polarisation factor."""
    off_axis_pixels: np.ndarray
    """(pixel,): the distance from the beam."""


def _landing(detector: Detector, ewald_radius_voxels: float) -> np.ndarray:
    """Where each ray (pixel, 2) meets a plane at unit distance."""
    return detector.q_voxels[:, :2] / np.maximum(ewald_radius_voxels - abs(detector.q_voxels[:, 2:]), 1e-9)


def _bare_detector(setup: Setup) -> tuple[Detector, float, float]:
    """The detector, its Ewald radius, and its distance in pixels."""
    from scipy.spatial import KDTree

    if setup.detector in SIZES:
        size, distance = setup.size or SIZES[setup.detector][1], setup.distance_mm / setup.pixel_size_mm
        made = ring_detector(size, distance) if setup.detector == "rings" else square_detector(size, distance, 0)
        return made, distance, distance
    if not Path(setup.detector).is_file():
        raise InputError(setup.detector, "no such file", "Give a detector file, 'square' or 'rings'")
    detector = read_detector(Path(setup.detector))
    if not (radius := detector.ewald_radius_voxels):
        raise InputError(setup.detector, "has no ewald_rad, so its voxels have no size", "Add it to the file")
    points = _landing(detector, radius)[detector.mask < IGNORED]
    return detector, radius, float(1 / np.median(KDTree(points).query(points, [2])[0]))


def beamline(setup: Setup) -> Beamline:
    """Make or read the detector, and mask it."""
    detector, radius, distance = _bare_detector(setup)
    off_axis = distance * np.linalg.norm(_landing(detector, radius), axis=1)
    solid_angle = distance**-2
    if setup.detector != "rings":
        # A file's correction has an arbitrary size. Near the beam, polarisation hardly matters and geometry fixes it.
        used = np.flatnonzero(detector.mask < IGNORED)
        near = used[np.argsort(off_axis[used])[:LEAST_GOOD_PIXELS]]
        cosine = distance / np.hypot(distance, off_axis[near])
        solid_angle *= np.sum(cosine**3 * (1 + cosine**2) / 2) / detector.correction[near].sum()

    usual = SQUARE_BEAMSTOP_PIXELS if setup.detector == "square" else 0
    stop = usual if setup.beamstop_pixels is None else setup.beamstop_pixels
    mask = np.where(off_axis < stop - 1e-6, np.uint8(IGNORED), detector.mask)
    if setup.mask:
        mask = np.maximum(mask, read_mask(setup.mask, setup.mask_dataset, setup.mask_polarity, (len(detector),)))
    if np.sum(mask == GOOD) < LEAST_GOOD_PIXELS:
        cause = f"only {np.sum(mask == GOOD)} pixels are left to orient a pattern by"
        raise InputError(setup.mask or "--beamstop-pixels", cause, "Mask fewer, or use a larger detector")
    voxel = 1 / (setup.wavelength_angstrom * radius)
    return Beamline(replace(detector, mask=mask), voxel, distance, float(solid_angle), off_axis)


def _background(setup: Setup, detector: Detector) -> np.ndarray | None:
    used = detector.mask < IGNORED
    if isinstance(setup.background, Path):
        return used * read_amounts(setup.background, None, ("background",), (len(detector),), "pixel", used)
    return setup.background * used * detector.correction / (used @ detector.correction) if setup.background else None


def experiment(setup: Setup, line: Beamline) -> Experiment:
    """Put the particle in the beam."""
    detector, background = line.detector, _background(setup, line.detector)
    if setup.structure is None:
        fringe_voxels, photons = detector.range_voxels()[1] / _BUILT_IN_FRINGES, setup.mean_photons or BUILT_IN_PHOTONS
        return Experiment(built_in(), detector, fringe_voxels, photons, setup.fluence_spread, background)
    molecule = Molecule(read_structure(setup.structure, setup.assembly))
    fringe_voxels = 1 / (molecule.diameter_angstrom * line.voxel_per_angstrom)
    if (n_fringes := detector.radius_voxels.max() / fringe_voxels) > MOST_FRINGES:
        cause = f"is {molecule.diameter_angstrom:,.0f} Å wide, so {n_fringes:,.0f} fringes would fit on the detector"
        raise InputError(
            setup.structure, cause, f"Keep to {MOST_FRINGES}, by a longer --wavelength-angstrom or --distance-mm"
        )
    exposure = setup.pulse_photons / setup.focus_um2 * _ELECTRON_RADIUS_UM**2 * line.solid_angle_sr
    return Experiment(molecule, detector, fringe_voxels, setup.mean_photons, setup.fluence_spread, background, exposure)
