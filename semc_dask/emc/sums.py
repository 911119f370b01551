"""What an E-step hands to an M-step: sums over patterns, which add up from chunk to chunk."""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from semc_dask.data.pattern_table import OUTLIER, PatternTable
from semc_dask.sphere import harmonics, rotations


class Additive:
    """A dataclass of which two add up field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: value + getattr(other, name) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Totals(Additive):
    """Totals over a chunk of patterns."""

    n_patterns: int
    n_photons: float
    log_width: float
    """Of log(1 / max P), each pattern weighted by its photons."""
    log_likelihood: float
    """Less that of a featureless particle."""
    fluence: float
    """In units of the given fluences, so that a batch of bright patterns does not pass for a brighter particle."""

    @property
    def mean_fluence(self) -> float:
        """1 if there are no patterns."""
        return self.fluence / self.n_patterns if self.n_patterns else 1.0

    @property
    def width(self) -> float:
        """The usual number of grid points that a posterior covers."""
        return float(np.exp(self.log_width / max(self.n_photons, 1)))


@dataclass(frozen=True, eq=False)
class GridSums(Totals):
    """What a chunk of patterns says about the model."""

    residual: np.ndarray
    """(shell, degree, order): photons seen minus photons expected, on the sphere."""
    exposure: np.ndarray
    """(shell, degree, order): photons expected if the model were 1."""
    background: np.ndarray
    """(shell,): the mean over the sphere of the isotropic background's photons."""


@dataclass(frozen=True, eq=False)
class Merged(Totals):
    """A chunk of patterns, merged. All but `misfit_histogram` and `fits` leave out the flagged ones."""

    photons: np.ndarray
    """(ring, degree, order): where its photons fell on each sphere, less the background."""
    exposure: np.ndarray
    """(ring, degree, order): the same for an intensity of 1, with no noise."""
    fluence_moments: np.ndarray
    misfit_histogram: np.ndarray
    """(share,): the photons of the patterns that each of `outliers.SHARES` suits best."""
    fits: PatternTable

    @property
    def misfit_share(self) -> float:
        """The share of all its patterns that did not fit."""
        return float(np.mean(self.fits.flag == OUTLIER))

    @property
    def most_patterns_rejected(self) -> bool:
        """Whether the outliers outnumber the rest. A model that most patterns do not fit is no judge of them."""
        return self.n_patterns <= self.misfit_share * len(self.fits)

    def turned(self, matrix: np.ndarray) -> "Merged":
        """In the frame of the model turned by a rotation (3, 3)."""
        return replace(
            self,
            photons=rotations.rotated(self.photons, matrix),
            exposure=rotations.rotated(self.exposure, matrix),
            fits=self.fits.turned(matrix),
        )

    def resized(self, bandlimit: int) -> "Merged":
        """Cut to a lower bandlimit."""
        photons, exposure = (harmonics.resized(part, bandlimit) for part in (self.photons, self.exposure))
        return replace(self, photons=photons, exposure=exposure)


def in_order(parts: list[tuple[np.ndarray, Merged]]) -> Merged:
    """The sum over groups of patterns, each given with their numbers, and with its fits in the order of those."""
    merged = reduce(operator.add, (part for _, part in parts))
    return replace(merged, fits=merged.fits.take(np.argsort(np.concatenate([numbers for numbers, _ in parts]))))
