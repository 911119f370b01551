"""From a user's setup to an experiment with absolute photon counts."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.errors import InputError
from semc_dask.formats.arrays.masks import read_mask
from semc_dask.formats.crystfel.geom_detector import read_geom_detector
from semc_dask.formats.crystfel.geom_file import is_geom
from semc_dask.formats.dragonfly.detector_file import read_detector
from semc_dask.formats.files.limits import LEAST_GOOD_PIXELS
from semc_dask.formats.files.text import head_text
from semc_dask.formats.structures.pairs import read_pair
from semc_dask.formats.structures.structure_file import FIRST_ASSEMBLY, read_structure
from semc_dask.model.absolute import ELECTRON_RADIUS_UM
from semc_dask.simulate.background import expected_background
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.particles import SHAPES, Particle, built_in
from semc_dask.simulate.patterns import MOST_FRINGES, Admixture, Experiment, ring_detector, square_detector
from semc_dask.simulate.setup import (
    BUILT_IN_PHOTONS,
    DISTANCE_MM,
    SIZES,
    SQUARE_BEAMSTOP_PIXELS,
    WAVELENGTH_ANGSTROM,
    Setup,
)
from semc_dask.simulate.shots import Variation
from semc_dask.sphere import groups

_BUILT_IN_FRINGES = 5


@dataclass(frozen=True, eq=False)
class Beamline:
    """A detector, with the sizes that its voxels leave out."""

    detector: Detector
    wavelength_angstrom: float
    distance_pixels: float
    solid_angle_sr: float
    """Of a pixel of unit correction, times its polarisation factor."""
    distance_mm: float | None = None
    """A Dragonfly detector file has none."""
    frame_shape: tuple[int, ...] | None = None
    """Of a CrystFEL geometry."""
    background: np.ndarray | None = None
    """(pixel,): photons in a pattern."""

    @property
    def voxel_per_angstrom(self) -> float:
        """The edge of a voxel in q, without 2 pi."""
        return 1 / (self.wavelength_angstrom * (self.detector.ewald_radius_voxels or self.distance_pixels))

    @cached_property
    def off_axis_pixels(self) -> np.ndarray:
        """(pixel,): the distance from the beam."""
        landing = _landing(self.detector, self.detector.ewald_radius_voxels or self.distance_pixels)
        return self.distance_pixels * np.linalg.norm(landing, axis=1)

    @property
    def pixel_voxels(self) -> float:
        """The side of a pixel near the beam."""
        return (self.detector.ewald_radius_voxels or self.distance_pixels) / self.distance_pixels


def _landing(detector: Detector, ewald_radius_voxels: float) -> np.ndarray:
    """Where each ray (pixel, 2) meets a plane at unit distance."""
    return detector.q_voxels[:, :2] / np.maximum(ewald_radius_voxels - abs(detector.q_voxels[:, 2:]), 1e-9)


def _unmasked(setup: Setup) -> Beamline:
    """The detector as it is made or read."""
    from scipy.spatial import KDTree

    wavelength, distance_mm, path = setup.wavelength_angstrom, setup.distance_mm, Path(setup.detector)
    if setup.detector in SIZES:
        size, distance_mm = setup.size or SIZES[setup.detector][1], distance_mm or DISTANCE_MM
        distance = distance_mm / setup.pixel_size_mm
        made = ring_detector(size, distance) if setup.detector == "rings" else square_detector(size, distance, 0)
        return Beamline(made, wavelength or WAVELENGTH_ANGSTROM, distance, distance**-2, distance_mm)
    if not path.is_file():
        raise InputError(path, "no such file", "Give a CrystFEL geometry, a detector file, 'square' or 'rings'")
    if path.suffix.lower() == ".geom" or is_geom(head_text(path, 1 << 18) or ""):
        detector, placed = read_geom_detector(path, distance_mm, wavelength, setup.mask is not None)
        distance, wavelength = detector.ewald_radius_voxels or 0, placed.wavelength_angstrom or 0
        return Beamline(detector, wavelength, distance, distance**-2, placed.distance_mm, placed.shape)
    if distance_mm:
        raise InputError("--distance-mm", "has no effect with a Dragonfly detector file", "Leave it out")
    detector = read_detector(path)
    if not (radius := detector.ewald_radius_voxels):
        raise InputError(path, "has no ewald_rad, so its voxels have no size", "Add it to the file")
    points = _landing(detector, radius)[detector.mask < IGNORED]
    distance = float(1 / np.median(KDTree(points).query(points, [2])[0]))
    return Beamline(detector, wavelength or WAVELENGTH_ANGSTROM, distance, distance**-2)


def beamline(setup: Setup) -> Beamline:
    """Make or read the detector, mask it, and lay the background on it."""
    line = _unmasked(setup)
    detector, off_axis, distance, solid_angle = line.detector, line.off_axis_pixels, line.distance_pixels, 1.0
    if setup.detector != "rings":
        # A file's correction has an arbitrary size. Near the beam, polarisation hardly matters and geometry fixes it.
        used = np.flatnonzero(detector.mask < IGNORED)
        near = used[np.argsort(off_axis[used])[:LEAST_GOOD_PIXELS]]
        cosine = distance / np.hypot(distance, off_axis[near])
        solid_angle = float(np.sum(cosine**3 * (1 + cosine**2) / 2) / detector.correction[near].sum())
    solid_angle *= line.solid_angle_sr

    usual, shape = SQUARE_BEAMSTOP_PIXELS if setup.detector == "square" else 0, line.frame_shape or (len(detector),)
    stop = usual if setup.beamstop_pixels is None else setup.beamstop_pixels
    mask = np.where(off_axis < stop - 1e-6, np.uint8(IGNORED), detector.mask)
    if setup.mask:
        mask = np.maximum(mask, read_mask(setup.mask, setup.mask_dataset, setup.mask_polarity, shape))
    if np.sum(mask == GOOD) < LEAST_GOOD_PIXELS:
        cause = f"only {np.sum(mask == GOOD)} pixels are left to orient a pattern by"
        raise InputError(setup.mask or "--beamstop-pixels", cause, "Mask fewer, or use a larger detector")
    detector = replace(detector, mask=mask)
    background = expected_background(setup.background, detector, shape, line.voxel_per_angstrom, solid_angle)
    return replace(line, detector=detector, solid_angle_sr=solid_angle, background=background)


def binned(line: Beamline, factor: int) -> Beamline:
    """With the pixels in use joined in squares of `factor` a side, and with voxels that are as much larger."""
    detector, used = line.detector, line.detector.mask < IGNORED
    radius = detector.ewald_radius_voxels or line.distance_pixels
    x, y = np.floor(_landing(detector, radius)[used] * line.distance_pixels / factor).astype(np.int64).T
    bin_of = np.unique((x - x.min()) * (np.ptp(y) + 1) + y - y.min(), return_inverse=True)[1]
    weight = detector.correction[used]
    correction = np.bincount(bin_of, weight)
    q_voxels = np.stack([np.bincount(bin_of, weight * part) / correction for part in detector.q_voxels[used].T], 1)
    mask = (np.bincount(bin_of, weight * detector.mask[used]) > correction / 2).astype(np.uint8)
    return replace(
        line,
        detector=Detector(q_voxels / factor, correction / correction.mean(), mask, radius / factor),
        distance_pixels=line.distance_pixels / factor,
        solid_angle_sr=line.solid_angle_sr * float(correction.mean()),
        frame_shape=None,
        background=None if line.background is None else np.bincount(bin_of, line.background[used]),
    )


def photons_per_sr(setup: Setup) -> float:
    """What one electron scatters along the beam."""
    return (setup.fluence_per_um2 or setup.pulse_photons / setup.focus_um2) * ELECTRON_RADIUS_UM**2


def _molecule(path: Path, assembly: str | None, line: Beamline, end: Path | None = None) -> tuple[Molecule, float]:
    """With its fringe in voxels. One that moves to the structure `end` is held half way."""
    if end is None:
        molecule = Molecule(read_structure(path, assembly))
    else:
        atoms, shifts = read_pair(path, end, assembly)
        molecule = Molecule(replace(atoms, positions_angstrom=atoms.positions_angstrom + shifts / 2), shifts / 2)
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
        strain_spread=setup.strain_spread,
    )


def experiment(setup: Setup, line: Beamline) -> Experiment:
    """Put the sample in the beam."""
    detector = line.detector
    particle: Particle | Molecule
    if setup.structure is None:
        particle = built_in(symmetry=setup.symmetry or groups.NONE)
        fringe_voxels = detector.range_voxels()[1] / _BUILT_IN_FRINGES
        photons: float | None = setup.mean_photons or BUILT_IN_PHOTONS
    else:
        particle, fringe_voxels = _molecule(setup.structure, setup.assembly, line, setup.motion)
        photons = setup.mean_photons
    return Experiment(
        particle,
        detector,
        fringe_voxels,
        photons,
        setup.fluence_spread,
        line.background,
        exposure=photons_per_sr(setup) * line.solid_angle_sr,
        variation=_variation(setup, line),
        others=tuple(_admixture(name, share, setup, line, fringe_voxels) for name, share in setup.mix),
    )
