"""The model as the grid search sees it: on a few shells, and relative to the radial profile."""

from dataclasses import dataclass

import numpy as np

from semc_dask.sphere import groups


@dataclass(frozen=True, eq=False)
class ShellModel:
    """All that is needed to orient a pattern on the grid."""

    coefficients: np.ndarray
    """(shell, degree, order)."""
    shell_bandlimits: np.ndarray
    """(shell,), never falling."""
    fluence_shape: float
    """The shape parameter of the gamma prior on the fluence; see fluence.py."""
    annealing_photons: float
    """Annealing: a brighter pattern's likelihood is softened to that of this many photons."""
    symmetry: str = groups.NONE
    """A group that the coefficients have, in its own frame."""

    @property
    def bandlimit(self) -> int:
        """The bandlimit of the grid."""
        return self.coefficients.shape[-1]
