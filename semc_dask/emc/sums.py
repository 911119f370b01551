"""What an E-step hands to an M-step: sums over patterns, which add up from chunk to chunk."""

from dataclasses import dataclass
from typing import Self

import numpy as np


class Additive:
    """A dataclass of which two add up field by field. A field that is None stays so."""

    def __add__(self, other: Self) -> Self:
        pairs = ((name, value, getattr(other, name)) for name, value in vars(self).items())
        return type(self)(**{name: None if own is None else own + more for name, own, more in pairs})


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
