"""Made-up detectors, and the noisy patterns that an intensity gives on a detector."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, MERGE_ONLY, Detector
from semc_dask.data.photons import Photons
from semc_dask.model import forward
from semc_dask.runtime.simd import kernel
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.particles import Particle, ball
from semc_dask.simulate.shots import DOUBLE, DROPLET, Shots, Variation, stretch
from semc_dask.sphere import maps
from semc_dask.sphere.harmonics import odd_above

_STEPS_PER_FRINGE = 14
_MOST_STEPS = 200
MOST_FRINGES = _MOST_STEPS // 5
"""To the detector's corner. Beyond it, interpolation would blur the speckles by several per cent."""
_STATE_STEP_RAD = 0.5
"""How far the phase between two atoms turns from one table of a motion to the next: the r.m.s. at the greatest q."""
_CUBIC = 4
_TRUE_STATE = 0.75
"""Where the truth shows a motion: in the middle of the first and of the last quarter of the patterns."""
_SPLINE_STEPS_PER_FRINGE, _SPLINE_MARGIN = 5, 8
_SPARE_DEGREES = 12
_SLAB_PATTERNS, _SLAB_VALUES = 256, 1 << 21


def square_detector(edge_pixels: int, distance_pixels: float, beamstop_pixels: float) -> Detector:
    """A flat detector centred on the beam, which is polarised along x. Its corners are merge-only."""
    x, y = np.indices((edge_pixels, edge_pixels)).reshape(2, -1) - (edge_pixels - 1) / 2
    ray = np.stack([x, y, np.full_like(x, distance_pixels)], axis=1)
    ray /= np.linalg.norm(ray, axis=1, keepdims=True)
    correction = ray[:, 2] ** 3 * (1 - ray[:, 0] ** 2)
    off_axis = np.hypot(x, y)
    mask = np.select([off_axis < beamstop_pixels, off_axis > x.max()], [IGNORED, MERGE_ONLY], GOOD)
    q_voxels = distance_pixels * (ray - [0, 0, 1])
    return Detector(q_voxels, correction / correction.mean(), mask.astype(np.uint8), distance_pixels)


def ring_detector(n_rings: int, distance_pixels: float) -> Detector:
    """The paper's detector: ring s lies s pixels from the beam, and has a pixel for each voxel of its length."""
    scattering_rad = np.arctan(np.arange(1, n_rings + 1) / distance_pixels)
    sizes = np.ceil(2 * np.pi * 2 * distance_pixels * np.sin(scattering_rad / 2)).astype(int)
    angle = np.repeat(scattering_rad, sizes)
    azimuth = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    q = np.stack([np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle) - 1], axis=1)
    return Detector(distance_pixels * q, np.ones(len(q)), np.zeros(len(q), np.uint8), distance_pixels)


@kernel
def _trilinear(cube: Any, points: Any, step: float) -> Any:
    """Values (point,) of a cube at points (point, 3), which are measured from its middle."""
    values, middle, per_step = np.empty(len(points), np.float32), len(cube) // 2, 1 / step
    for point in range(len(points)):
        x, y = middle + points[point, 0] * per_step, middle + points[point, 1] * per_step
        z = middle + points[point, 2] * per_step
        i, j, k = int(x), int(y), int(z)
        value = 0.0
        for di in range(2):
            for dj in range(2):
                line = cube[i + di, j + dj, k] * (1 + k - z) + cube[i + di, j + dj, k + 1] * (z - k)
                value += line * (x - i if di else 1 + i - x) * (y - j if dj else 1 + j - y)
        values[point] = value
    return values


def _table_steps(fringe_voxels: float, reach_voxels: float, steps_per_fringe: int) -> tuple[int, float]:
    """How many steps lead from the middle of a table to its face, and their length in voxels."""
    step_voxels = max(fringe_voxels / steps_per_fringe, reach_voxels / _MOST_STEPS)
    return int(reach_voxels / step_voxels) + 2, step_voxels


class Tabulated:
    """A particle's intensity at any point up to a radius, read from a fine cube."""

    def __init__(
        self,
        particle: Particle | Molecule,
        fringe_voxels: float,
        reach_voxels: float,
        steps_per_fringe: int = _STEPS_PER_FRINGE,
    ) -> None:
        half_size, self._step_voxels = _table_steps(fringe_voxels, reach_voxels, steps_per_fringe)
        self._cube = particle.intensity(fringe_voxels, half_size, self._step_voxels)

    def __call__(self, q_voxels: np.ndarray) -> np.ndarray:
        return _trilinear(self._cube, q_voxels, self._step_voxels)


class TabulatedMotion:
    """The intensity of a molecule in any state, by a cubic through the tables of the four nearest of some states."""

    def __init__(self, molecule: Molecule, fringe_voxels: float, reach_voxels: float) -> None:
        assert molecule.motion_angstrom is not None
        rms_diameters = np.sqrt(np.mean(molecule.motion_angstrom**2)) / molecule.diameter_angstrom
        # The states span 2, and two atoms part by the root of 2 times what each moves along q.
        turn_rad = 2 * np.pi * reach_voxels / fringe_voxels * 2 * np.sqrt(2) * rms_diameters
        self._states = np.linspace(-1, 1, max(int(np.ceil(turn_rad / _STATE_STEP_RAD)) + 1, _CUBIC))
        self._molecule, self._fringe_voxels, self._reach_voxels = molecule, fringe_voxels, reach_voxels

    @property
    def n_bytes(self) -> int:
        """About what the tables take. They are made only when first used."""
        half_size, _ = _table_steps(self._fringe_voxels, self._reach_voxels, _STEPS_PER_FRINGE)
        return 4 * len(self._states) * (2 * half_size + 1) ** 3

    @cached_property
    def _tables(self) -> list[Tabulated]:
        return [Tabulated(*self._molecule.at(state, self._fringe_voxels), self._reach_voxels) for state in self._states]

    def __call__(self, q_voxels: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Values (pattern, pixel) at points (pattern, pixel, 3), for states (pattern,)."""
        values = np.zeros(q_voxels.shape[:2], np.float32)
        for row, state in enumerate(states):
            nearest = np.argsort(abs(self._states - state))[:_CUBIC]
            weights = np.linalg.solve(np.vander(self._states[nearest] - state, increasing=True).T, np.eye(_CUBIC)[0])
            values[row] = sum(
                weight * self._tables[n](q_voxels[row]) for n, weight in zip(nearest, weights, strict=True)
            )
        return values.clip(0)


def on_spheres(particle: Particle | Molecule, radius_fringes: np.ndarray) -> list[np.ndarray]:
    """An intensity on spheres, as coefficients (degree, order) up to a bandlimit that holds all of each."""
    from scipy.ndimage import map_coordinates, spline_filter

    step = 1 / _SPLINE_STEPS_PER_FRINGE
    half_size = int(radius_fringes.max() / step) + _SPLINE_MARGIN
    spline = spline_filter(particle.intensity(1.0, half_size, step), 5, np.float32)
    spheres = []
    for radius in radius_fringes:
        bandlimit = odd_above(2 * np.pi * radius + _SPARE_DEGREES)
        points = half_size + radius / step * maps.nodes(bandlimit // 2 + 1)
        spheres.append(maps.from_map(map_coordinates(spline, points, float, 5, prefilter=False), bandlimit))
    return spheres


class Admixture(NamedTuple):
    """A further particle in the sample."""

    particle: Particle | Molecule
    fringe_voxels: float
    share: float
    """Of the hits on particles."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """A particle in front of a detector, and whatever else the beam hits."""

    particle: Particle | Molecule
    detector: Detector
    fringe_voxels: float
    mean_photons: float | None
    """Of the particle at its mean size, in all pixels that are not ignored. With None, `exposure` decides."""
    fluence_spread: float = 0.0
    """The standard deviation of the logarithm of the fluence."""
    background: np.ndarray | None = None
    """(pixel,): photons that come whatever the fluence."""
    exposure: float = 1.0
    """Photons in a pixel of unit correction, for each unit of the particle's intensity."""
    variation: Variation = field(default_factory=Variation)
    others: tuple[Admixture, ...] = ()
    """Classes 1, 2 and so on."""

    @property
    def slab_patterns(self) -> int:
        """How many patterns are worked on at once."""
        return max(1, min(_SLAB_PATTERNS, _SLAB_VALUES // len(self.detector)))

    @property
    def classes(self) -> list[Admixture]:
        """All the particles."""
        return [Admixture(self.particle, self.fringe_voxels, 1 - sum(each.share for each in self.others)), *self.others]

    @property
    def varies_in_brightness(self) -> bool:
        """Whether a reconstruction has to fit the fluence."""
        each = self.variation
        shares = each.double_share, each.droplet_share, each.blank_share
        return any((self.fluence_spread, each.size_spread, *shares, self.others))

    @property
    def reach_voxels(self) -> float:
        """The greatest |q| at which any shot reads an intensity."""
        each = self.variation
        return (float(self.detector.radius_voxels.max()) + each.most_shift_voxels) * each.most_size * each.most_stretch

    @cached_property
    def motion(self) -> TabulatedMotion | None:
        """Of the first particle, if it moves."""
        if isinstance(self.particle, Molecule) and self.particle.motion_angstrom is not None:
            return TabulatedMotion(self.particle, self.fringe_voxels, self.reach_voxels)
        return None

    @property
    def true_states(self) -> list[tuple[float, float]]:
        """The states and strains at which the truth shows the first particle, beside its middle."""
        spread = self.variation.strain_spread
        along_motion = [(-_TRUE_STATE, 0.0), (_TRUE_STATE, 0.0)] if self.motion else []
        return along_motion + ([(0.0, -spread), (0.0, spread)] if spread else [])

    @cached_property
    def _lit(self) -> Detector:
        """Ignored pixels get no photons."""
        return replace(self.detector, correction=self.detector.correction * (self.detector.mask < IGNORED))

    @cached_property
    def _intensities(self) -> list[forward.IntensityAt]:
        """Of each class, and then of a droplet if there are any."""
        tables = [Tabulated(each.particle, each.fringe_voxels, self.reach_voxels) for each in self.classes]
        return [*tables, *[partial(ball, self.fringe_voxels)] * (self.variation.droplet_share > 0)]

    def _slabs(self, shots: Shots) -> list[Shots]:
        step = self.slab_patterns
        return [shots.take(slice(first, first + step)) for first in range(0, len(shots), step)]

    def _unscaled_photons(self, intensity: forward.IntensityAt) -> float:
        """In the mean pattern."""
        slabs = self._slabs(Shots.alike(np.random.default_rng(0).normal(size=(1000, 4))))
        totals = [forward.expected_photons(intensity, self._lit, slab).sum(1) for slab in slabs]
        return float(np.concatenate(totals).mean())

    @cached_property
    def _scales(self) -> list[float]:
        """What multiplies each of `_intensities`.

        Structures share one beam. Built-in particles and droplets have no electrons to count, so each gives as many
        photons as the first particle.
        """
        photons = cache(lambda index: self._unscaled_photons(self._intensities[index]))
        first = self.exposure if self.mean_photons is None else self.mean_photons / photons(0)
        molecules = [index for index, each in enumerate(self.classes) if isinstance(each.particle, Molecule)]
        in_one_beam = molecules if 0 in molecules else [0]
        return [
            first if index in in_one_beam else first * photons(0) / photons(index)
            for index in range(len(self._intensities))
        ]

    def truth(self, number: int = 0, state: float = 0.0, strain: float = 0.0) -> np.ndarray:
        """The exact intensity of a class on the detector's cube, in photons per pixel at unit fluence and size."""
        particle, fringe_voxels, _ = self.classes[number]
        if isinstance(particle, Molecule):
            particle, fringe_voxels = particle.at(state, fringe_voxels)
        return self._scales[number] * particle.intensity(fringe_voxels, self.detector.cube_size // 2, strain=strain)

    def on_spheres(self, radius_voxels: np.ndarray) -> list[np.ndarray]:
        """The same on spheres, as coefficients (degree, order)."""
        return [self._scales[0] * each for each in on_spheres(self.particle, radius_voxels / self.fringe_voxels)]

    def _scattered(self, source: int, shots: Shots) -> np.ndarray:
        def intensity(q_voxels: np.ndarray) -> np.ndarray:
            points = q_voxels.reshape(len(shots), -1, 3)
            if shots.strain.any():
                points = points * stretch(shots.strain)[:, None]
            if source == 0 and self.motion:
                return self.motion(points, shots.state).ravel()
            return self._intensities[source](points.reshape(-1, 3))

        scaled = replace(shots, fluence=shots.fluence * self._scales[source])
        return forward.expected_photons(intensity, self._lit, scaled)

    def expected(self, quaternions: np.ndarray) -> np.ndarray:
        """The particle's photons (pattern, pixel) at unit fluence, for rotations (pattern, 4) of the detector."""
        return np.concatenate([self._scattered(0, slab) for slab in self._slabs(Shots.alike(quaternions))])

    def means(self, shots: Shots) -> np.ndarray:
        """All the photons (pattern, pixel) that some shots expect."""
        means = np.zeros((len(shots), len(self.detector)))
        sources = np.where(shots.junk == DROPLET, len(self.classes), shots.particle)
        for source in np.unique(sources).tolist():
            rows = np.flatnonzero(sources == source)
            means[rows] = self._scattered(source, shots.take(rows))
            # The two particles lie so far apart that their interference is finer than a pixel.
            if len(doubles := rows[shots.junk[rows] == DOUBLE]):
                means[doubles] += self._scattered(source, replace(shots, quaternion=shots.second).take(doubles))
        return means if self.background is None else means + shots.background_scale[:, None] * self.background

    def shots(self, n_patterns: int, rng: np.random.Generator) -> Shots:
        """Random values for each pattern: the first things that `record` draws."""
        shares = [each.share for each in self.classes]
        return self.variation.drawn(n_patterns, self.fluence_spread, shares, rng, self.motion is not None)

    def patterns(self, shots: Shots, rng: np.random.Generator) -> Photons:
        """The photons that these shots happen to give."""
        return Photons.joined([Photons.from_dense(rng.poisson(self.means(slab))) for slab in self._slabs(shots)])

    def record(self, n_patterns: int, rng: np.random.Generator) -> tuple[Photons, np.ndarray, np.ndarray]:
        """Patterns of random shots, with their quaternions (pattern, 4) and fluences (pattern,)."""
        shots = self.shots(n_patterns, rng)
        return self.patterns(shots, rng), shots.quaternion, shots.fluence
