"""Proposing poses: a search of the whole grid of orientations, on the ring harmonics of `e_step/grid_search.py`.

The grid holds one model for all patterns, so it is the patterns that move. Each is put on the rings about its own beam
and at its own size. It loses the harmonics of a featureless particle and of the background, as its own pixels see
those, and gains the ones that the grid expects. What is fitted and merged afterwards are the counts as measured.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from semc_dask.constants.e_step import CUTOFF
from semc_dask.constants.loop import PROFILE_SCATTER
from semc_dask.data.detector import GOOD, Detector, about_centre
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, add_harmonics
from semc_dask.emc.e_step import isotropic_background, posterior
from semc_dask.emc.e_step.folded import Folded
from semc_dask.emc.e_step.grid_search import Expansion
from semc_dask.emc.e_step.missing_values import fill_missing
from semc_dask.model import beam_directions, fluence
from semc_dask.model.components import Beam, Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.runtime.simd import WIDEST, aligned_zeros, rounded_up
from semc_dask.sphere import harmonics, rotations
from semc_dask.sphere.directions import unit_vectors


@lru_cache(maxsize=8)
def _even_waves(detector: Detector, centre_voxels: tuple[float, float], n_orders: int) -> np.ndarray:
    table = aligned_zeros((len(detector), 2, n_orders))
    table[:] = harmonics.waves(n_orders, 2 * about_centre(detector, centre_voxels).azimuth_rad).T
    return table


@lru_cache(maxsize=8)
def shell_edges(geometry: Geometry) -> np.ndarray:
    """The radii (shell - 1,) that part the pixels of neighbouring thin shells."""
    numbers, radii = geometry.shells.ring_of, geometry.detector.radius_voxels
    outermost, innermost = np.full(len(geometry.shells) + 1, -np.inf), np.full(len(geometry.shells) + 1, np.inf)
    np.maximum.at(outermost, numbers, radii)
    np.minimum.at(innermost, numbers, radii)
    return (outermost[:-2] + innermost[1:-1]) / 2


def mean_pattern(intensity: Intensity, detector: Detector, radius_voxels: np.ndarray) -> np.ndarray:
    """The signal (pixel,) at unit fluence, averaged over orientations, of pixels at these radii (pixel,)."""
    return detector.correction * np.interp(
        radius_voxels, intensity.radius_voxels, harmonics.means(intensity.coefficients)
    )


def estimate_amounts(
    counts: np.ndarray, signal: np.ndarray, background: np.ndarray, scales: np.ndarray, scale_spread: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's fluence and background scale (pattern,), from its counts (pattern, ring) alone.

    `signal` and `background` are (ring,), and `scales` (pattern,) are those that were given.
    """
    total = max(signal.sum(), 1e-30)
    # Half a photon more keeps every fluence positive.
    fluences = (np.maximum(counts.sum(1) - scales * background.sum(), 0) + 0.5) / total
    if not (scale_spread and background.any()):
        return fluences, scales
    own, stray = np.outer(fluences, signal), np.outer(scales, background)
    weights = 1 / (own + stray + (PROFILE_SCATTER * own) ** 2 + 1e-9)
    ss, sb, bb = (weights @ (a * b) for a, b in ((signal, signal), (signal, background), (background, background)))
    by_signal, by_background = ((weights * (counts - stray)) @ part for part in (signal, background))
    ss, bb = ss + 1e-30, bb + 1 / (scale_spread * scales + 1e-9) ** 2
    scales = np.maximum(scales + (by_background - sb * by_signal / ss) / (bb - sb**2 / ss), scales / 3)
    return (np.maximum(counts.sum(1) - scales * background.sum(), 0) + 0.5) / total, scales


@dataclass(frozen=True, eq=False)
class SearchRings:
    """The shells of one setup, weighted by the radial profile of an intensity, under the model's mean background."""

    geometry: Geometry
    model: Model
    intensity: Intensity
    setup: int

    def _ring_of(self, radius_voxels: np.ndarray) -> np.ndarray:
        detector = self.geometry.detector
        (inner, outer), margin = detector.range_voxels(), self.geometry.fringe_voxels / 16
        inside = (radius_voxels > inner - margin) & (radius_voxels < outer + margin)
        numbers = np.searchsorted(shell_edges(self.geometry), radius_voxels)
        return np.where(inside & (detector.mask == GOOD) & (detector.setups == self.setup), numbers, -1).astype(
            np.int32
        )

    @cached_property
    def rings(self) -> Rings:
        """As the grid sees them: about the mean centre of the setup's beams, and at the mean size.

        About any other centre the gaps would lie elsewhere on each ring than in the patterns, and EM could diverge.
        """
        detector, ring_of = self.geometry.detector, self.geometry.shells.ring_of
        beams = [beam for beam in self.model.beams if beam.setup == self.setup]
        is_used, step = ring_of >= 0, self.geometry.fringe_voxels / 16
        if any(centre := np.rint(np.mean([beam.centre_voxels for beam in beams], 0) / step) * step):
            shifted = about_centre(detector, tuple(centre.tolist()))
            own = self._ring_of(shifted.radius_voxels)
            # A pixel that falls on no ring stays in its old one without weight, so that no ring is left empty.
            if len(np.unique(moved := np.where(own >= 0, own, ring_of))) == len(np.unique(ring_of)):
                detector, ring_of, is_used = shifted, moved, own >= 0
        weight = mean_pattern(self.intensity, detector, detector.radius_voxels)
        rings = Rings(detector, ring_of, weight, np.mean([beam.background for beam in beams], 0))
        return rings.weighted(is_used & (detector.setups == self.setup)).folded

    def on_shells(self, particle: Particle) -> ShellModel:
        """A particle as the grid holds it: on these shells, and relative to their radial profile."""
        detector, shells, radii = self.geometry.detector, self.geometry.shells, particle.intensity.radius_voxels
        good = shells.ring_of >= 0
        spheres = np.rint(np.interp(detector.radius_voxels[good], radii, range(len(radii)))).astype(int)
        cells = shells.ring_of[good] * len(radii) + spheres
        shares = np.bincount(cells, detector.correction[good], len(shells) * len(radii)).reshape(len(shells), -1)
        profile = np.interp(radii, self.intensity.radius_voxels, harmonics.means(self.intensity.coefficients))
        shares = shares / (shares @ profile + 1e-30)[:, None]
        coefficients = harmonics.resized(particle.intensity.coefficients, particle.search_bandlimit)
        # A larger particle is also brighter, by the fourth power of its size on the same rings.
        variance = np.expm1(particle.fluence_spread**2 + (4 * particle.size_spread) ** 2)
        return ShellModel(
            np.tensordot(shares.astype(np.float32), coefficients, 1),
            self.geometry.shell_bandlimits,
            1 / variance if variance else fluence.FIXED,
            particle.annealing_photons,
            particle.symmetry,
        )

    def fold(self, photons: Photons, beam: Beam, size: float, bandlimit: int) -> tuple[Folded, np.ndarray, np.ndarray]:
        """Patterns of one beam, taken to have one size. Also their brightnesses and background scales (pattern,)."""
        detector, rings, n_orders = self.geometry.detector, self.rings, (bandlimit + 1) // 2
        radii = size * about_centre(detector, beam.centre_voxels).radius_voxels
        own = Rings(detector, self._ring_of(radii), mean_pattern(self.intensity, detector, radii), beam.background)
        table = _even_waves(detector, beam.centre_voxels, rounded_up(n_orders, WIDEST))

        def transform(*entries: np.ndarray) -> np.ndarray:
            sums = aligned_zeros((len(entries[0]) - 1, 2, rounded_up(len(rings), 4), table.shape[2]))
            add_harmonics(*entries, own.ring_of, table, sums)
            return sums[..., :n_orders]

        moments, everywhere = transform(*fill_missing(own, photons).arrays), np.arange(len(detector), dtype=np.int32)
        flat = transform(
            np.arange(3) * len(detector), np.tile(everywhere, 2), np.concatenate([own.weight, beam.background])
        )
        given = photons.table.background_scale.astype(float)
        bright, scales = estimate_amounts(
            moments[:, 0, :, 0], flat[0, 0, :, 0], flat[1, 0, :, 0], given, self.model.scale_spread
        )
        isotropic_levels, grid_flat = isotropic_background.levels(rings), np.zeros_like(flat[0])
        exposure = rings.exposure(n_orders) * (1 + isotropic_levels[:, None]) / size**2
        grid_flat[:, : len(rings)] = exposure.real, -exposure.imag
        moments = moments + np.tensordot(
            np.stack([bright, scales], 1, dtype=np.float32), [grid_flat - flat[0], -flat[1]], 1
        )
        # The grid's isotropic background grows with the fluence, so it understates the noise of a faint pattern.
        ratio = np.median(isotropic_levels)
        moments *= np.minimum((1 + ratio) / (1 + ratio * scales / bright), 1).astype(np.float32)[:, None, None, None]
        pairs = np.ascontiguousarray(moments.transpose(0, 3, 2, 1)).view(np.complex64)[..., 0]
        counts = np.maximum(moments[:, 0, :, 0].sum(1, dtype=float), 0)
        return Folded(pairs, counts, photons.table.given_fluence * size**4), bright, scales


def expand(particle: Particle, search: SearchRings) -> tuple[Expansion, np.ndarray]:
    """A particle on its grid, and the log of the prior density (direction,) of the grid's directions."""
    expansion = Expansion(search.on_shells(particle), search.rings)
    grid, vacant = expansion.grid, expansion.likelihood.vacant.copy()
    log_density = np.zeros(grid.n_directions)
    if particle.directions is not None:
        log_density = np.log(beam_directions.at(particle.directions, unit_vectors(grid.beta_rad, grid.alpha_rad)))
        vacant[: grid.n_directions] -= log_density
        expansion.likelihood = expansion.likelihood._replace(vacant=vacant)
    return expansion, log_density


def draw(
    expansion: Expansion, log_density: np.ndarray, folded: Folded, count: int, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw from each annealed posterior, the likeliest first. `offsets` (pattern,) are uniform random numbers.

    Return rotations (pattern, draw, 3, 3); the log of the chance of each over its prior, which is infinite for a
    repeat; and the grid points (pattern,) that each posterior covers.
    """
    grid, work, widths = expansion.grid, posterior.scratch(expansion.likelihood), np.zeros(len(folded))
    points, chances = np.zeros((len(folded), count), np.int64), np.zeros((len(folded), count))
    for at, patterns in expansion.slabs(folded):
        found = points[at], chances[at], widths[at]
        posterior.draw_beside_top(expansion.likelihood, work, patterns, CUTOFF, offsets[at], *found)
    # Each point of the grid also stands for its half turn about the beam.
    log_chances = np.log(np.clip(max(count - 1, 1) * chances, 1e-30, 1) * 2 * grid.size)
    log_chances -= log_density[grid.direction_of(points)]
    log_chances[:, 1:][(points[:, 1:] == points[:, :-1]) | (chances[:, 1:] == 0)] = np.inf
    return rotations.from_euler(grid.euler_rad(points)), log_chances, widths
