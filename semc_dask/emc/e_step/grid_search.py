"""The E-step on a grid of orientations, for one shell or many.

It works on the Fourier harmonics round each ring, so that all turns about the beam come from one product.
The model is the intensity over its radial profile, so it is near 1 everywhere.
"""

import operator
from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np

from semc_dask.constants.e_step import CUTOFF, FLOOR
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import nominal, pedestal, posterior
from semc_dask.emc.e_step.grid import OrientationGrid, orientation_grid
from semc_dask.emc.sums import GridSums
from semc_dask.model import fluence
from semc_dask.model.shell_model import ShellModel
from semc_dask.runtime.simd import aligned_zeros, rounded_up
from semc_dask.sphere import harmonics

_SLAB_RINGS = 6000


@lru_cache(maxsize=16)
def _ring_waves(bandlimit: int) -> np.ndarray:
    """(order x 2, sample): real and imaginary part of exp(-i n phi), at 3L points round a ring."""
    return harmonics.waves(bandlimit, -2 * np.pi * np.arange(3 * bandlimit) / (3 * bandlimit)).reshape(
        2 * bandlimit, -1
    )


def _to_samples(ring_harmonics: np.ndarray) -> np.ndarray:
    """Values (direction x shell, sample) of ring harmonics (direction, order, shell)."""
    bandlimit = ring_harmonics.shape[1]
    pairs = np.ascontiguousarray(ring_harmonics.transpose(0, 2, 1)).view(np.float32)
    weighted = _ring_waves(bandlimit) * np.repeat(harmonics.order_weights(bandlimit), 2)[:, None]
    return pairs.reshape(-1, 2 * bandlimit) @ weighted


def _to_harmonics(samples: np.ndarray, n_directions: int) -> np.ndarray:
    """The inverse of `_to_samples`."""
    bandlimit = samples.shape[1] // 3
    pairs = samples @ (_ring_waves(bandlimit).T / np.float32(samples.shape[1]))
    return pairs.view(np.complex64).reshape(n_directions, -1, bandlimit).transpose(0, 2, 1)


class Expansion:
    """A model's rings at every orientation of its grid."""

    def __init__(self, model: ShellModel, rings: Rings) -> None:
        self.model, self.rings = model, rings
        self.grid: OrientationGrid = orientation_grid(model.bandlimit, model.symmetry)
        grid, bandlimit = self.grid, model.bandlimit
        ring_harmonics = grid.expand(model.coefficients, rings.legendre(bandlimit))
        self.pedestals = pedestal.pedestals(rings)
        ring_harmonics[:, 0] += self.pedestals
        self.samples = _to_samples(ring_harmonics)

        floors = np.tile(
            np.maximum(FLOOR * harmonics.means(model.coefficients), 1e-6) + self.pedestals, grid.n_directions
        )
        floored = np.maximum(self.samples, floors[:, None].astype(np.float32))
        exposure = rings.exposure(bandlimit)
        self.flat_photons = max(float(exposure[:, 0].real @ (1 + self.pedestals)), 1e-30)
        expected = grid.ring_totals(_to_harmonics(floored, grid.n_directions), exposure)
        self.expected = np.maximum(expected, FLOOR * self.flat_photons)

        logarithm = _to_harmonics(np.log(floored, out=floored), grid.n_directions)
        logarithm[:, 0] -= np.log1p(self.pedestals)
        pairs = np.zeros((grid.n_directions, bandlimit, rounded_up(len(rings), 4)), np.complex64)
        np.multiply(logarithm.conj(), harmonics.order_weights(bandlimit)[:, None], out=pairs[..., : len(rings)])
        cost = fluence.cost(self.expected, self.flat_photons, model.fluence_shape)
        # The logarithm has finer detail than the model itself.
        first_shell = np.searchsorted(2 * model.shell_bandlimits, np.arange(bandlimit), "right")
        self.likelihood = posterior.Likelihood(
            grid.tiled(pairs.view(np.float32).reshape(*pairs.shape, 2)),
            len(rings),
            first_shell,
            grid.tiled(cost),
            grid.vacant,
            grid.quadrant_waves,
            grid.waves_by_angle,
        )

    def slabs(self, photons: Photons) -> Iterator[tuple[slice, posterior.Patterns]]:
        """A few patterns at a time, ready for the kernels: each with its place in `photons`."""
        size = max(1, _SLAB_RINGS // len(self.rings) // posterior.BLOCK) * posterior.BLOCK
        for first in range(0, len(photons), size):
            part = photons.view(first, first + size)
            moments = self.rings.harmonics(part, self.model.bandlimit, posterior.GROUP)
            if self.rings.background is not None:
                pedestal.flatten(moments, self.rings, part, self.model.fluence_shape)
            counts = np.maximum(moments[:, 0, :, 0].sum(1), 0)
            weights = counts + np.float32(self.model.fluence_shape)
            betas = np.minimum(1, np.float32(self.model.budget_photons) / np.maximum(counts, 1))
            patterns = posterior.Patterns(posterior.packed(moments, self.likelihood), weights, betas)
            yield slice(first, first + len(part)), patterns


def e_step(model: ShellModel, rings: Rings, photons: Photons, cutoff: float = CUTOFF) -> GridSums:
    """Expand, find the posteriors of a chunk of patterns, and back-project them onto the shells."""
    parts = (_of_one_setup(model, rings.setup(setup), part, cutoff) for setup, _, part in photons.by_setup())
    return reduce(operator.add, parts)


def _of_one_setup(model: ShellModel, rings: Rings, photons: Photons, cutoff: float) -> GridSums:
    expansion, photons = Expansion(model, rings), nominal.filled(rings, photons)
    grid, likelihood = expansion.grid, expansion.likelihood
    seen, occupancy = aligned_zeros(likelihood.log_rings.shape), aligned_zeros(grid.shape)
    tops, widths = np.zeros((2, len(photons)))
    counts, work = photons.totals(rings.ring_of >= 0), posterior.scratch(likelihood)
    for place, patterns in expansion.slabs(photons):
        posterior.back_project(likelihood, work, patterns, cutoff, seen, occupancy, tops[place], widths[place])

    fluences = grid.untiled(occupancy) / (expansion.expected + np.float32(model.fluence_shape))
    exposure = grid.ring_exposure(fluences, rings.exposure(model.bandlimit))
    expected = _to_harmonics(_to_samples(exposure) * expansion.samples, grid.n_directions)
    residual = grid.untiled(seen).view(np.complex64)[:, :, : len(rings), 0].conj() - expected
    residual[:, np.arange(len(rings)) < likelihood.first_shell[:, None]] = 0
    legendre = rings.legendre(model.bandlimit)
    exposure = grid.adjoint(exposure, legendre)
    return GridSums(
        n_patterns=len(photons),
        n_photons=float(counts.sum()),
        log_width=float(counts @ np.log(widths)),
        log_likelihood=float(np.sum(tops + np.log(widths / grid.size))),
        fluence=float(fluences.sum()),
        residual=grid.adjoint(residual, legendre),
        exposure=exposure,
        background=expansion.pedestals * harmonics.means(exposure),
    )
