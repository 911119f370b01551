"""The paper's Algorithms 1 and 2 and its alignment, as printed: every pixel of every pattern at every rotation.

The symbols are the paper's: pixel i, rotation j, pattern k, model W, counts y and probabilities P.
"""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numba
import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.reference.grids import Tomography, equiangular, euler_axes
from semc_dask.emc.reference.settings import PaperSettings
from semc_dask.sphere import harmonics
from semc_dask.sphere.directions import unit_vectors
from semc_dask.sphere.maps import from_map, to_map
from semc_dask.sphere.wigner import big_d

_SLAB_PROBABILITIES = 1 << 20
# No probability becomes 0, so the update never divides by it.
_LEAST_LOG_PROBABILITY = -600.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """One shell's pixels and what they saw."""

    directions: np.ndarray
    """(pixel, 3), unit vectors."""
    correction: np.ndarray
    """(pixel,), with a mean of 1: what multiplies the model. It is 1 throughout on the paper's rings."""
    counts: Any
    """(pattern, pixel), a sparse array."""
    level: float
    """The photons per pixel of the radial profile."""

    @classmethod
    def of(cls, ring: Rings, photons: Photons) -> "Measurement":
        """From one ring, which must expect some photons."""
        from scipy.sparse import csr_array

        used, detector = np.flatnonzero((ring.ring_of == 0) & (ring.weight > 0)), ring.detector
        counts = csr_array(
            (photons.counts.astype(float), photons.pixels, photons.starts), (len(photons), len(detector))
        )
        polar, azimuth, level = detector.polar_rad[used], detector.azimuth_rad[used], float(ring.weight[used].mean())
        return cls(unit_vectors(polar, azimuth), ring.weight[used] / level, counts[:, used], level)


@dataclass(frozen=True, eq=False)
class PaperFit:
    """A shell at the end of one bandlimit."""

    coefficients: np.ndarray
    """(1, degree, order), relative to the radial profile."""
    log_likelihoods: tuple[float, ...] = ()
    """In nats per pattern, without the factorials, at each iteration of this bandlimit."""
    informations: tuple[float, ...] = ()
    """The mutual information of pattern and rotation, likewise."""
    signal: float = 0.0
    """As in `ShellFit`."""

    @property
    def log_likelihood(self) -> float:
        """At the last iteration."""
        return self.log_likelihoods[-1]


def maximise(tomograms: np.ndarray, weights: np.ndarray, data: Measurement) -> tuple[np.ndarray, float, float]:
    """The next W (pixel, rotation), and the likelihood and mutual information of this one."""
    n_patterns, expected = data.counts.shape[0], tomograms * data.correction[:, None]
    logarithms, totals = np.log(expected), expected.sum(0)
    seen, occupancy, intermediate, information = np.zeros_like(tomograms), np.zeros(len(weights)), 0.0, 0.0
    step = max(len(tomograms), _SLAB_PROBABILITIES // len(weights))
    for first in range(0, n_patterns, step):
        y = data.counts[first : first + step]
        scores = y @ logarithms - totals
        log_ratios = np.maximum(scores - scores.max(1, keepdims=True), _LEAST_LOG_PROBABILITY)
        probabilities = weights * np.exp(log_ratios)
        evidence = probabilities.sum(1, keepdims=True)
        probabilities /= evidence
        intermediate += np.vdot(probabilities, scores)
        information += np.vdot(probabilities, log_ratios) - np.log(evidence).sum()
        seen += y.T @ probabilities
        occupancy += probabilities.sum(0)
    updated = seen / occupancy / data.correction[:, None]
    return updated, float(intermediate - information) / n_patterns, float(information) / n_patterns


def _start(data: Measurement, grid: Tomography, bandlimit: int, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """The mean photon count, perturbed and compressed."""
    return from_map(grid.compress(data.counts.mean() * (1 + epsilon * rng.uniform(-1, 1, grid.shape))), bandlimit)


def climb(
    fit: PaperFit | None,
    bandlimit: int,
    settings: PaperSettings,
    ring: Rings,
    photons: Photons,
    rng: np.random.Generator,
) -> PaperFit:
    """Algorithm 1, from the last bandlimit's `fit` or else a random start. A chain of these is Algorithm 2."""
    if not photons.totals(ring.ring_of == 0).any():
        return PaperFit(harmonics.flat(1, bandlimit), (0.0,), (0.0,))
    data, (matrices, weights) = Measurement.of(ring, photons), equiangular(settings.n_angles(bandlimit))
    grid = Tomography(data.directions, matrices, settings.nside_for(bandlimit))
    if fit:
        coefficients = harmonics.resized(fit.coefficients[0], bandlimit) * data.level
    else:
        coefficients = _start(data, grid, bandlimit, settings.perturbation, rng)

    likelihoods, informations = [], []
    for done in range(1, settings.max_iterations + 1):
        values = to_map(coefficients, grid.nside)
        tomograms, likelihood, information = maximise(
            grid.expand(np.where(values > 0, values, settings.floor)), weights, data
        )
        coefficients = from_map(grid.compress(tomograms), bandlimit)
        likelihoods.append(likelihood)
        informations.append(information)
        if done >= max(settings.min_iterations, 2) and abs(likelihood / likelihoods[-2] - 1) <= settings.tolerance:
            break
    relative = (coefficients[None] / data.level).astype(np.complex64)
    signal = harmonics.angular_power(relative)[0, 2:].sum() * data.level * len(data.directions)
    return PaperFit(relative, tuple(likelihoods), tuple(informations), float(signal))


@dataclass(frozen=True, eq=False)
class Aligned:
    """A thin shell in the common frame."""

    coefficients: np.ndarray
    """(1, degree, order)."""
    correlation: float
    """With the neighbour that it was turned onto."""


def _spherical() -> ModuleType:
    """It compiles code of its own on import, which is why the fast scheme does without it."""
    try:
        return import_module("spherical")
    except RuntimeError:
        # numba has found no folder in which it may keep that code.
        numba.config.CACHE_DIR = tempfile.mkdtemp(prefix="semc-")
        atexit.register(shutil.rmtree, numba.config.CACHE_DIR, ignore_errors=True)
        return import_module("spherical")


def _wigner_matrices(degrees: list[int], tilts_rad: np.ndarray) -> Iterator[list[np.ndarray]]:
    """For each tilt, d_mn (m, n) of each degree.

    They come from `spherical`, which shares nothing with sphere/ and so keeps this scheme an independent check. Where
    that library is not installed, as on Arm Linux, sphere/ gives the same values to rounding.
    """
    try:
        library = _spherical().Wigner(degrees[-1])
    except ImportError:
        yield from ([big_d(degree, np.array([0, tilt, 0])).real for degree in degrees] for tilt in tilts_rad)
        return
    blocks = [(library.dindex(degree, -degree, -degree), 2 * degree + 1) for degree in degrees]
    for tilt in tilts_rad:
        values = library.d(np.exp(1j * tilt))
        yield [values[first : first + side**2].reshape(side, side) for first, side in blocks]


def _wigner_d(bandlimit: int, tilts_rad: np.ndarray) -> np.ndarray:
    """d_mn (tilt, degree, m, n), with both orders from 1 - L."""
    degrees = harmonics.degrees(bandlimit).tolist()
    table = np.zeros((len(tilts_rad), len(degrees), 2 * bandlimit - 1, 2 * bandlimit - 1))
    for matrices, blocks in zip(table, _wigner_matrices(degrees, tilts_rad), strict=True):
        for matrix, degree, block in zip(matrices, degrees, blocks, strict=True):
            orders = slice(bandlimit - 1 - degree, bandlimit + degree)
            matrix[orders, orders] = block
    return table


def align(coefficients: np.ndarray, neighbour: Aligned, grid_bandlimit: int) -> Aligned:
    """Turn a shell (1, degree, order) onto its neighbour alone, by the best rotation of the equiangular grid."""
    moving, fixed = (harmonics.both_signs(side[0]) for side in (coefficients, neighbour.coefficients))
    (turn, tilt), bandlimit = euler_axes(2 * grid_bandlimit), coefficients.shape[-1]
    small_d, phases = _wigner_d(bandlimit, tilt), np.exp(-1j * turn[:, None] * np.arange(1 - bandlimit, bandlimit))
    by_orders = np.einsum("lm,blmn,ln->bmn", fixed[1:].conj(), small_d[:, 1:], moving[1:])
    overlap = (phases @ by_orders @ phases.T).real
    beta, alpha, gamma = np.unravel_index(overlap.argmax(), overlap.shape)
    turned = phases[alpha] * np.einsum("lmn,ln->lm", small_d[beta], moving * phases[gamma])
    norm = np.linalg.norm(moving[1:]) * np.linalg.norm(fixed[1:])
    return Aligned(turned[None, :, bandlimit - 1 :].astype(np.complex64), float(overlap.max() / norm) if norm else 0.0)
