"""Some of a store's patterns, such as the members of one class, with the survey that an import of them would make."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.data.pattern_table import LEFT_OUT, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.model import fluence
from semc_dask.model.geometry import Geometry
from semc_dask.preprocess import survey


@dataclass(frozen=True)
class Subset:
    """It travels with every task and is a key of caches, so its arrays are packed into bytes."""

    members: bytes
    """A bit for each pattern of the store."""
    screened_out: bytes
    """Likewise: the members that are kept from the first model."""
    expected: bytes
    """(pixel,), float32: the signal of a featureless particle with the members' radial profile."""
    fringe_voxels: float
    count_moments: tuple[float, ...]
    """As in the store's header."""

    @classmethod
    def of(
        cls,
        members: np.ndarray,
        screened_out: np.ndarray,
        expected: np.ndarray,
        fringe_voxels: float,
        count_moments: np.ndarray,
    ) -> "Subset":
        """From two masks (pattern,), and what `surveyed` returns."""
        masks = (np.packbits(mask).tobytes() for mask in (members, screened_out & members))
        signal = expected.astype(np.float32).tobytes()
        return cls(next(masks), next(masks), signal, float(fringe_voxels), tuple(count_moments.tolist()))

    def table(self, whole: PatternTable) -> PatternTable:
        """The store's table, with all other patterns left out."""
        members, screened_out = (
            np.unpackbits(np.frombuffer(bits, np.uint8), count=len(whole)).astype(bool)
            for bits in (self.members, self.screened_out)
        )
        half = np.where(members, whole.half, -1)
        if 4 * np.bincount(half[half >= 0], minlength=2).min() < np.count_nonzero(half >= 0):
            # A large store is dealt by blocks, and a contaminant may come in a burst that lies in one of them.
            half[half >= 0] = np.random.default_rng(0).permutation(np.count_nonzero(half >= 0)) % 2
        for own in (half == 0, half == 1):
            # A half has to start from something.
            screened_out[own] &= not screened_out[own].all()
        return whole.having(flag=np.where(members, whole.flag, LEFT_OUT), half=half, screened_out=screened_out)

    def geometry(self, whole: Geometry) -> Geometry:
        """The store's shells, with the members' radial profile and fringes."""
        weight = np.frombuffer(self.expected, np.float32).astype(float)
        return replace(whole, shells=replace(whole.shells, weight=weight), fringe_voxels=self.fringe_voxels)


def surveyed(whole: Geometry, sample: Photons) -> tuple[np.ndarray, float, np.ndarray]:
    """A sample's featureless pattern (pixel,), the period of its fringes, and the moments of its counts."""
    detector, background, table = whole.detector, whole.shells.background, sample.table
    recorded = np.maximum(np.bincount(table.setup, minlength=detector.setups.max() + 1)[detector.setups], 1e-9)
    # As at the import, a pixel is dimmed by the share of the patterns that lack it.
    seen = np.maximum(recorded - sample.missing_shares(len(detector)), 1e-9) / len(sample)
    unwanted = None if background is None else background * seen * table.background_scale.mean()
    dimmed = replace(detector, correction=detector.correction * seen)
    expected = survey.expected_pattern(dimmed, sample.powder(len(detector)) / len(sample), unwanted) / seen
    good = whole.shells.ring_of >= 0
    per_setup = np.bincount(detector.setups, good * whole.shells.of_background.weight)
    moments = fluence.moments(sample.totals(good), 1.0, per_setup[table.setup] * table.background_scale)
    return expected, survey.fringe_period(detector, sample), moments
