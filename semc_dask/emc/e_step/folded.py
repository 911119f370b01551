"""Patterns as the grid search reads them: the even harmonics of their photons round each ring."""

from dataclasses import dataclass

import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import isotropic_background
from semc_dask.runtime.simd import rounded_up

_SLAB_RINGS = 6000


def slab_size(rings: Rings, multiple: int = 1) -> int:
    """How many patterns' harmonics stay in the cache together."""
    return max(1, _SLAB_RINGS // len(rings) // multiple) * multiple


@dataclass(frozen=True, eq=False)
class Folded:
    """Patterns of one setup."""

    harmonics: np.ndarray
    """(pattern, order, shell), complex64: the sums of cosines and of sines. Shells are padded to a multiple of four."""
    counts: np.ndarray
    """(pattern,): the photons in the rings."""
    given_fluence: np.ndarray
    """(pattern,)."""

    @classmethod
    def of(cls, rings: Rings, photons: Photons, bandlimit: int, fluence_shape: float) -> "Folded":
        """With an isotropic background in place of the true one."""
        rings, n_orders, size = rings.folded, (bandlimit + 1) // 2, slab_size(rings)
        pairs = np.zeros((len(photons), n_orders, rounded_up(len(rings), 4), 2), np.float32)
        counts = np.zeros(len(photons))
        for first in range(0, len(photons), size):
            part = photons.view(first, first + size)
            moments = rings.harmonics(part, n_orders)
            counts[first : first + size] = moments[:, 0, :, 0].sum(1)
            if rings.background is not None:
                isotropic_background.flatten(moments, rings, part, fluence_shape)
            for side in range(2):
                pairs[first : first + size, :, : len(rings), side] = moments[:, side, :, :n_orders].swapaxes(1, 2)
        return cls(pairs.view(np.complex64)[..., 0], counts, photons.table.given_fluence)

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, rows: np.ndarray | slice) -> "Folded":
        """Some of the patterns."""
        return Folded(self.harmonics[rows], self.counts[rows], self.given_fluence[rows])
