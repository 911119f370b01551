"""The arrays that the kernels of shot_kernel.py, shot_likelihood.py and shot_merge.py work on."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from semc_dask.constants.effects import (
    SHOT_SPHERES_PER_FRINGE,
)
from semc_dask.data.detector import GOOD
from semc_dask.emc.e_step import outliers
from semc_dask.emc.e_step.local_search import LEAST_STEPS
from semc_dask.model.effects import sphere_means
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import resampled
from semc_dask.runtime.simd import LANES, aligned_zeros, rounded_up
from semc_dask.sphere import harmonics

SIZE, CENTRE_X, CENTRE_Y, SCALE, FLUENCE, N_UNKNOWNS = range(3, 9)
"""Places in a vector of unknowns. The turn comes first."""
SIGNAL, ROUND, EVEN, IMAGE, RESIDUAL, N_TERMS = range(6)
"""Places in a ring's products: the signal, its round part, an even background, the background, and the residual."""

PHOTONS, EXPECTED, BACKGROUND, LLG, ROUND_LLG, EXCESS, FEATURES, SURE_EXCESS, MERGED_FLUENCE, N_TOTALS = range(10)
"""Places in a pattern's totals over its good pixels: its counts, signal and background; the log-likelihoods of the
model and of a droplet, over a featureless particle; the weighted squares of its residuals beyond their
Poisson noise, and of the model's features; `PatternTable.excess_variance`; and the fluence that it was merged at.
"""


class PixelsByRing(NamedTuple):
    """The pixels of one setup. Unless it says otherwise, an array is (slot,), float32, and 0 in the padding."""

    x: np.ndarray
    y: np.ndarray
    """From `Detector.position_voxels`."""
    curvature: np.ndarray
    correction: np.ndarray
    background: np.ndarray
    flat: np.ndarray
    """The signal of a featureless particle."""
    good: np.ndarray
    """1 if it helps to orient."""
    slot_of: np.ndarray
    """(pixel,), int32; -1 for a pixel that has none."""
    ring_starts: np.ndarray
    """(ring + 1,)."""
    good_end: int


class Spheres(NamedTuple):
    """The intensity on evenly spaced spheres."""

    maps: np.ndarray
    """(sphere, row, column), float32, on `harmonics.chart`."""
    means: np.ndarray
    """(sphere,), float32; positive."""
    first_voxels: float
    per_voxel: float
    """Spheres to a voxel."""
    ring_of: np.ndarray
    """(4 sphere,), int32: the thin ring at each quarter of a step, or -1 where the model has none."""
    droplets: np.ndarray
    """(size, bin), float32: the intensity of a uniform ball at each half of a step, padded to whole vectors."""


class Shots(NamedTuple):
    """What the kernel is told of each pattern."""

    rotations: np.ndarray
    """(pattern, 2, 3, 3): where the fit starts. A second start that is 0 is not tried."""
    unknowns: np.ndarray
    """(pattern, 2, unknown): likewise."""
    prior_means: np.ndarray
    """(pattern, unknown)."""
    prior_precisions: np.ndarray
    """(unknown,). That of the fluence is the shape of its gamma prior."""
    samples: np.ndarray
    """(pattern, 2, 3, 3): two orientations from a posterior that is too broad for one Gaussian; else 0."""
    noise: np.ndarray
    """(pattern, unknown): normal random numbers."""
    margins_nats: np.ndarray
    """What a droplet must gain over the model to be taken for one."""
    weights: np.ndarray


class ShotFits(NamedTuple):
    """What the kernel writes for each pattern."""

    rotation: np.ndarray
    """(pattern, 3, 3): the likeliest."""
    unknowns: np.ndarray
    """(pattern, unknown): likewise."""
    newton: np.ndarray
    """(pattern, unknown + 2, unknown): the likelihood's Fisher matrix and gradient, and where they were taken."""
    totals: np.ndarray
    """(pattern, total). The model's log-likelihood is summed over the orientations in a sharp peak."""
    misfit: np.ndarray
    """(pattern,), bool."""
    products: np.ndarray
    """(pattern, ring, term, term), float32: in its lower half, sums of two terms over the Poisson variance."""


class Work(NamedTuple):
    """One pattern, slot by slot."""

    counts: np.ndarray
    present: np.ndarray
    """The share of the pixel that has a value."""
    fitted: np.ndarray
    """1 if it takes part in the fit."""
    terms: np.ndarray
    """(term + 2, slot): room for the terms of a ring's products, and for two weights."""
    signal: np.ndarray
    """At unit fluence."""
    round: np.ndarray
    node: np.ndarray
    quarter: np.ndarray
    block: np.ndarray
    """Room for shot_likelihood.py."""


def spheres(geometry: Geometry, on_rings: np.ndarray) -> Spheres:
    """An intensity (ring, degree, order), as the kernels read it."""
    ring_radii, bandlimit = geometry.rings.radius_voxels, on_rings.shape[-1]
    step, n_steps = geometry.fringe_voxels / SHOT_SPHERES_PER_FRINGE, max(bandlimit, LEAST_STEPS)
    radii = np.arange(ring_radii[0] - 2 * step, ring_radii[-1] + 3 * step, step)
    coefficients = resampled(on_rings, ring_radii, radii)
    # Linear interpolation blurs by a twelfth of the second difference, which is taken out beforehand.
    coefficients[1:-1] -= np.diff(coefficients, 2, axis=0) / np.float32(12)
    degrees = harmonics.degrees(bandlimit)[:, None]
    coefficients *= (1 + 0.8 * degrees * (degrees + 1) * (np.pi / 2 / n_steps) ** 2 / 12).astype(np.float32)
    apart = abs(radii[0] + step * (np.arange(4 * len(radii))[:, None] + 0.5) / 4 - ring_radii)
    reach = max(step, float(np.median(np.diff(ring_radii))) / 2 if len(ring_radii) > 1 else 0)
    ring_of = np.where(apart.min(1) <= 1.2 * reach, apart.argmin(1), -1).astype(np.int32)
    maps = harmonics.chart(bandlimit, n_steps).synthesise(coefficients)
    means = sphere_means(geometry, coefficients, radii).astype(np.float32)
    bins = radii[0] + step * (np.arange(rounded_up(2 * len(radii), LANES)) + 0.5) / 2
    droplets = outliers.droplets(bins / geometry.fringe_voxels)
    return Spheres(maps, means, float(radii[0]), 1 / step, ring_of, droplets)


@lru_cache(maxsize=4)
def _slot_order(geometry: Geometry, setup: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels of a setup, the slot of each, and where each ring's slots start. Neighbours stay together."""
    detector, ring_of = geometry.detector, geometry.rings.ring_of
    pixels = np.flatnonzero((ring_of >= 0) & (detector.setups == setup))
    pixels = pixels[np.lexsort((detector.azimuth_rad[pixels], ring_of[pixels]))]
    sizes = np.bincount(ring_of[pixels], minlength=len(geometry.rings))
    starts = np.cumsum([0, *(rounded_up(size, LANES) for size in sizes)])
    return pixels, np.arange(len(pixels)) + np.repeat(starts[:-1] - (np.cumsum(sizes) - sizes), sizes), starts


def pixels_by_ring(geometry: Geometry, learnt: Geometry, setup: int) -> PixelsByRing:
    """The pixels of one setup, with the profile and background of the `learnt` geometry."""
    detector, shells, (pixels, places, starts) = geometry.detector, learnt.shells, _slot_order(geometry, setup)

    def laid_out(values: np.ndarray) -> np.ndarray:
        result = aligned_zeros((starts[-1],))
        result[places] = values[pixels]
        return result

    slot_of, good = np.full(len(detector), -1, np.int32), laid_out(detector.mask == GOOD)
    slot_of[pixels] = places
    return PixelsByRing(
        laid_out(detector.position_voxels[:, 0]),
        laid_out(detector.position_voxels[:, 1]),
        laid_out(detector.curvature),
        laid_out(detector.correction),
        laid_out(shells.of_background.weight),
        laid_out(shells.weight),
        good,
        slot_of,
        starts,
        rounded_up(int(np.flatnonzero(good).max(initial=0)) + 1, LANES),
    )
