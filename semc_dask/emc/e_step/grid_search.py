"""The E-step on a grid of orientations, for one shell or many.

It works on the even Fourier harmonics round each ring, so that all turns about the beam come from one product.
The model is the intensity over its radial profile, so it is near 1 everywhere.
"""

import operator
from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np

from semc_dask.constants.e_step import CUTOFF, FLOOR
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import isotropic_background, posterior
from semc_dask.emc.e_step.folded import Folded, slab_size
from semc_dask.emc.e_step.grid import OrientationGrid, orientation_grid
from semc_dask.emc.e_step.missing_values import fill_missing
from semc_dask.emc.sums import GridSums
from semc_dask.model import fluence
from semc_dask.model.shell_model import ShellModel
from semc_dask.runtime.simd import aligned_zeros, rounded_up
from semc_dask.sphere import harmonics

_ROUGH_CUTOFF = 3.0
"""This leaves the sum of a posterior right to about a tenth."""


@lru_cache(maxsize=16)
def _ring_waves(n_orders: int) -> np.ndarray:
    """(order x 2, sample): real and imaginary part of exp(-i n phi), at three points an order round a folded ring."""
    return harmonics.waves(n_orders, -2 * np.pi * np.arange(3 * n_orders) / (3 * n_orders)).reshape(2 * n_orders, -1)


def _to_samples(ring_harmonics: np.ndarray) -> np.ndarray:
    """Values (direction x shell, sample) of ring harmonics (direction, order, shell)."""
    n_orders = ring_harmonics.shape[1]
    pairs = np.ascontiguousarray(ring_harmonics.transpose(0, 2, 1)).view(np.float32)
    weighted = _ring_waves(n_orders) * np.repeat(harmonics.order_weights(n_orders), 2)[:, None]
    return pairs.reshape(-1, 2 * n_orders) @ weighted


def _to_harmonics(samples: np.ndarray, n_directions: int) -> np.ndarray:
    """The inverse of `_to_samples`."""
    n_orders = samples.shape[1] // 3
    pairs = samples @ (_ring_waves(n_orders).T / np.float32(samples.shape[1]))
    return pairs.view(np.complex64).reshape(n_directions, -1, n_orders).transpose(0, 2, 1)


class Expansion:
    """A model's rings at every orientation of its grid."""

    def __init__(self, model: ShellModel, rings: Rings) -> None:
        self.model, self.rings = model, rings.folded
        self.grid: OrientationGrid = orientation_grid(model.bandlimit, model.symmetry)
        grid, bandlimit = self.grid, model.bandlimit
        ring_harmonics = grid.expand(model.coefficients, rings.legendre(bandlimit))
        self.isotropic_levels = isotropic_background.levels(rings)
        ring_harmonics[:, 0] += self.isotropic_levels
        self.samples = _to_samples(ring_harmonics)

        floors = np.tile(
            np.maximum(FLOOR * harmonics.means(model.coefficients), 1e-6) + self.isotropic_levels, grid.n_directions
        )
        floored = np.maximum(self.samples, floors[:, None].astype(np.float32))
        logarithm = _to_harmonics(np.log(floored), grid.n_directions)
        # The likelihood is that of the truncated logarithm, so the photons that it expects must be too. Otherwise
        # features too fine for a faint pattern to place would grow from one iteration to the next.
        truncated = np.exp(_to_samples(logarithm))
        self.samples += truncated - floored
        exposure = self.rings.exposure(grid.n_orders)
        self.flat_photons = max(float(exposure[:, 0].real @ (1 + self.isotropic_levels)), 1e-30)
        expected = grid.ring_totals(_to_harmonics(truncated, grid.n_directions), exposure)
        self.expected = np.maximum(expected, FLOOR * self.flat_photons)

        logarithm[:, 0] -= np.log1p(self.isotropic_levels)
        pairs = np.zeros((grid.n_directions, grid.n_orders, rounded_up(len(rings), 4)), np.complex64)
        np.multiply(logarithm.conj(), harmonics.order_weights(grid.n_orders)[:, None], out=pairs[..., : len(rings)])
        cost = fluence.cost(self.expected, self.flat_photons, model.fluence_shape)
        # The logarithm has finer detail than the model itself.
        first_shell = np.searchsorted(2 * model.shell_bandlimits, np.arange(0, bandlimit, 2), "right")
        self.likelihood = posterior.Likelihood(
            grid.tiled(pairs.view(np.float32).reshape(*pairs.shape, 2)),
            len(rings),
            first_shell,
            grid.tiled(cost),
            grid.vacant,
            grid.quadrant_waves,
            grid.waves_by_angle,
        )

    def slabs(self, folded: Folded) -> Iterator[tuple[slice, posterior.Patterns]]:
        """A few patterns at a time, ready for the kernels: each with its place in `folded`."""
        size = slab_size(self.rings, posterior.BLOCK)
        for first in range(0, len(folded), size):
            place = slice(first, first + size)
            moments = folded.harmonics[place, : self.grid.n_orders]
            counts = np.maximum(moments[:, 0].real.sum(1), 0)
            weights = counts + (self.model.fluence_shape * folded.given_fluence[place]).astype(np.float32)
            betas = np.minimum(1, np.float32(self.model.annealing_photons) / np.maximum(counts, 1))
            yield place, posterior.Patterns(posterior.packed(moments), weights, betas)


class Pool:
    """Patterns for many iterations, whose harmonics are worked out once, up to some bandlimit."""

    def __init__(self, rings: Rings, photons: Photons, bandlimit: int, fluence_shape: float) -> None:
        self._n_patterns, self._parts = len(photons), []
        for setup, rows, part in photons.by_setup():
            own = rings.setup(setup)
            self._parts.append((own, rows, Folded.of(own, fill_missing(own, part), bandlimit, fluence_shape)))

    def e_step(self, model: ShellModel, cutoff: float = CUTOFF) -> GridSums:
        """The sums of all its patterns."""
        return reduce(operator.add, (_of_one_setup(model, rings, part, cutoff) for rings, _, part in self._parts))

    def on_batch(self, rng: np.random.Generator, model: ShellModel, n_patterns: int) -> GridSums:
        """The sums of so many of them, drawn at random."""
        if n_patterns >= self._n_patterns:
            return self.e_step(model)
        return self.on_rows(model, rng.permutation(self._n_patterns) < n_patterns)

    def on_rows(self, model: ShellModel, chosen: np.ndarray) -> GridSums:
        """The sums of those that are chosen (pattern,), bool, which must be some."""
        return sum_chosen(model, self._parts, chosen)

    def log_likelihoods(self, model: ShellModel, chosen: np.ndarray) -> np.ndarray:
        """(pattern,): annealed, and over a featureless particle's. It is 0 for those that are not chosen."""
        found = np.zeros(self._n_patterns)
        for rings, rows, part in self._parts:
            expansion = Expansion(model, rings)
            _, _, tops, widths = _back_projected(expansion, part.take(chosen[rows]), _ROUGH_CUTOFF)
            found[rows[chosen[rows]]] = tops + np.log(widths / expansion.grid.size)
        return found


def e_step(model: ShellModel, rings: Rings, photons: Photons, cutoff: float = CUTOFF) -> GridSums:
    """Expand, find the posteriors of a chunk of patterns, and back-project them onto the shells."""
    return Pool(rings, photons, model.bandlimit, model.fluence_shape).e_step(model, cutoff)


def sum_chosen(model: ShellModel, parts: list[tuple[Rings, np.ndarray, Folded]], chosen: np.ndarray) -> GridSums:
    """The sums of the patterns that are chosen (pattern,), bool. A part is one setup's rings, rows and patterns."""
    taken = [(rings, part.take(chosen[rows])) for rings, rows, part in parts if chosen[rows].any()]
    return reduce(operator.add, (_of_one_setup(model, rings, part, CUTOFF) for rings, part in taken))


def _back_projected(expansion: Expansion, folded: Folded, cutoff: float) -> tuple[np.ndarray, ...]:
    """The four arrays that `posterior.back_project` writes."""
    likelihood, work = expansion.likelihood, posterior.scratch(expansion.likelihood)
    seen, occupancy = aligned_zeros(likelihood.log_rings.shape), aligned_zeros(expansion.grid.shape)
    tops, widths = np.zeros((2, len(folded)))
    for place, patterns in expansion.slabs(folded):
        posterior.back_project(likelihood, work, patterns, cutoff, seen, occupancy, tops[place], widths[place])
    return seen, occupancy, tops, widths


def _of_one_setup(model: ShellModel, rings: Rings, folded: Folded, cutoff: float) -> GridSums:
    expansion = Expansion(model, rings)
    grid, likelihood, counts = expansion.grid, expansion.likelihood, folded.counts
    seen, occupancy, tops, widths = _back_projected(expansion, folded, cutoff)
    fluences = grid.untiled(occupancy) / (expansion.expected + np.float32(model.fluence_shape))
    exposure = grid.ring_exposure(fluences, expansion.rings.exposure(grid.n_orders))
    expected = _to_harmonics(_to_samples(exposure) * expansion.samples, grid.n_directions)
    residual = grid.untiled(seen).view(np.complex64)[:, :, : len(rings), 0].conj() - expected
    residual[:, np.arange(len(rings)) < likelihood.first_shell[:, None]] = 0
    legendre = rings.legendre(model.bandlimit)
    exposure = grid.adjoint(exposure, legendre)
    return GridSums(
        n_patterns=len(folded),
        n_photons=float(counts.sum()),
        log_width=float(counts @ np.log(widths)),
        log_likelihood=float(np.sum(tops + np.log(widths / grid.size))),
        fluence=float(fluences.sum()) / float(folded.given_fluence.mean()),
        residual=grid.adjoint(residual, legendre),
        exposure=exposure,
        background=expansion.isotropic_levels * harmonics.means(exposure),
    )
