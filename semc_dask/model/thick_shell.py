"""A thick shell: a run of the store's thin shells, seen as if the rest of the detector were masked."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from semc_dask.data.detector import IGNORED, MERGE_ONLY
from semc_dask.data.rings import Rings
from semc_dask.model.geometry import Geometry


@dataclass(frozen=True, eq=False, kw_only=True)
class ThickShell(Geometry):
    """Its thin shells and rings are those of the whole detector, so what several of them merge can be added."""

    whole: Geometry
    span: range
    """Its thin shells, by their numbers in the whole."""

    @cached_property
    def ring_numbers(self) -> np.ndarray:
        """The number in the whole of each of its thin rings (ring,)."""
        return np.unique(self.whole.rings.ring_of[self.detector.mask < IGNORED])

    @cached_property
    def rings(self) -> Rings:
        """The first and the last may lack the pixels that belong to the next thin shell."""
        own, rings = self.detector.mask < IGNORED, self.whole.rings
        numbers = np.where(own, np.searchsorted(self.ring_numbers, rings.ring_of), -1).astype(np.int32)
        return Rings(self.detector, numbers, rings.weight * own, rings.background)

    @property
    def has_merge_only(self) -> bool:
        """Whether some of its pixels are merged without helping to orient."""
        return bool((self.detector.mask == MERGE_ONLY).any())

    def depths(self, radius_voxels: np.ndarray) -> np.ndarray:
        """How far radii (radius,) lie inside it, in voxels. The ends of the detector do not count as edges."""
        inner, outer = self.detector.range_voxels()
        far = 2 * self.whole.detector.range_voxels(MERGE_ONLY)[1]
        inside = radius_voxels - inner if self.span.start else far
        outside = outer - radius_voxels if self.span.stop < len(self.whole.shells) else far
        return np.maximum(np.minimum(inside, outside), 1e-6) * np.ones(len(radius_voxels))


@lru_cache(maxsize=16)
def thick_shell(whole: Geometry, span: range) -> ThickShell:
    """The pixels of some thin shells, with the merge-only pixels that lie nearest to those."""
    detector, shells = whole.detector, whole.shells
    nearest = np.searchsorted((shells.radius_voxels[1:] + shells.radius_voxels[:-1]) / 2, detector.radius_voxels)
    number = np.where(shells.ring_of >= 0, shells.ring_of, nearest)
    own = (number >= span.start) & (number < span.stop)
    masked = replace(detector, mask=np.where(own, detector.mask, IGNORED).astype(np.uint8))
    ring_of = np.where(own & (shells.ring_of >= 0), shells.ring_of - span.start, -1).astype(np.int32)
    own_shells = replace(shells, detector=masked, ring_of=ring_of)
    return ThickShell(own_shells, whole.fringe_voxels, whole.setup_shares, whole=whole, span=span)
