"""From a user's setup to an experiment with absolute photon counts."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.errors import InputError
from semc_dask.formats.arrays.masks import read_mask
from semc_dask.formats.arrays.values import read_amounts
from semc_dask.formats.dragonfly.detector_file import read_detector
from semc_dask.formats.files.limits import LEAST_GOOD_PIXELS
from semc_dask.formats.structures.structure_file import FIRST_ASSEMBLY, read_structure
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.particles import SHAPES, Particle, built_in
from semc_dask.simulate.patterns import MOST_FRINGES, Admixture, Experiment, ring_detector, square_detector
from semc_dask.simulate.setup import BUILT_IN_PHOTONS, SIZES, SQUARE_BEAMSTOP_PIXELS, Setup
from semc_dask.simulate.shots import Variation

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

    @property
    def pixel_voxels(self) -> float:
        """The side of a pixel near the beam."""
        return (self.detector.ewald_radius_voxels or self.distance_pixels) / self.distance_pixels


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


def _molecule(path: Path, assembly: str | None, line: Beamline) -> tuple[Molecule, float]:
    """With its fringe in voxels."""
    molecule = Molecule(read_structure(path, assembly))
    fringe_voxels = 1 / (molecule.diameter_angstrom * line.voxel_per_angstrom)
    if (n_fringes := line.detector.radius_voxels.max() / fringe_voxels) > MOST_FRINGES:
        cause = f"is {molecule.diameter_angstrom:,.0f} Å wide, so {n_fringes:,.0f} fringes would fit on the detector"
        raise InputError(path, cause, f"Keep to {MOST_FRINGES}, by a longer --wavelength-angstrom or --distance-mm")
    return molecule, fringe_voxels


def _admixture(name: str, share: float, setup: Setup, line: Beamline, fringe_voxels: float) -> Admixture:
    """A built-in particle is as wide as the first, whose fringe is given."""
    if name in SHAPES:
        return Admixture(built_in(name), fringe_voxels, share)
    if not Path(name).is_file():
        raise InputError(name, "no such file", f"Give --mix a structure file, or one of {', '.join(SHAPES)}")
    # The name of one file's assembly means nothing in another.
    return Admixture(*_molecule(Path(name), None if setup.assembly is None else FIRST_ASSEMBLY, line), share)


def _variation(setup: Setup, line: Beamline) -> Variation:
    x, y = (offset * line.pixel_voxels for offset in setup.centre_offset_pixels)
    return Variation(
        size_spread=setup.size_spread,
        centre_voxels=(x, y),
        centre_spread_voxels=setup.centre_spread_pixels * line.pixel_voxels,
        background_spread=setup.background_spread,
        preferred_share=setup.preferred_share,
        preferred_spread_rad=float(np.radians(setup.preferred_spread_degrees)),
        double_share=setup.doubles,
        droplet_share=setup.droplets,
        blank_share=setup.blanks,
    )


def experiment(setup: Setup, line: Beamline) -> Experiment:
    """Put the sample in the beam."""
    detector, background = line.detector, _background(setup, line.detector)
    particle: Particle | Molecule
    if setup.structure is None:
        particle, fringe_voxels = built_in(), detector.range_voxels()[1] / _BUILT_IN_FRINGES
        photons: float | None = setup.mean_photons or BUILT_IN_PHOTONS
    else:
        (particle, fringe_voxels), photons = _molecule(setup.structure, setup.assembly, line), setup.mean_photons
    return Experiment(
        particle,
        detector,
        fringe_voxels,
        photons,
        setup.fluence_spread,
        background,
        exposure=setup.pulse_photons / setup.focus_um2 * _ELECTRON_RADIUS_UM**2 * line.solid_angle_sr,
        variation=_variation(setup, line),
        others=tuple(_admixture(name, share, setup, line, fringe_voxels) for name, share in setup.mix),
    )
