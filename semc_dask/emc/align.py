"""Bringing independently reconstructed shells into one frame."""

from dataclasses import dataclass

import numpy as np

from semc_dask.sphere import harmonics
from semc_dask.sphere.correlation import best_rotation
from semc_dask.sphere.rotations import rotated

_HALF_LIFE_FRINGES = 0.25


@dataclass(frozen=True, eq=False)
class Aligned:
    """A shell in the common frame."""

    coefficients: np.ndarray
    """(1, degree, order)."""
    reference: np.ndarray
    """What the next shell is turned onto: this one and, fading, those before it."""
    correlation: float


@dataclass(frozen=True, eq=False)
class AlignedShells:
    """All shells in one frame."""

    coefficients: np.ndarray
    """(shell, degree, order)."""
    bandlimits: np.ndarray
    """(shell,): how far each climbed by itself."""
    correlations: np.ndarray
    """(shell,): with its neighbour; 1 for the shell that set the frame."""


def anchor(coefficients: np.ndarray) -> Aligned:
    """The shell that sets the frame."""
    return Aligned(coefficients, coefficients, 1.0)


def align(coefficients: np.ndarray, neighbour: Aligned, gap_fringes: float = _HALF_LIFE_FRINGES) -> Aligned:
    """Turn a shell (1, degree, order) onto its neighbour, which lies `gap_fringes` away.

    The reference remembers earlier shells, so that one empty or wrong shell does not break the chain.
    It fades with distance, or else a chain of thin shells would drift farther than one of thick shells.
    """
    bandlimit = max(coefficients.shape[-1], neighbour.reference.shape[-1])
    reference = harmonics.resized(neighbour.reference, bandlimit)
    matrix, correlation = best_rotation(harmonics.resized(coefficients, bandlimit), reference)
    turned = rotated(coefficients, matrix)
    memory = 0.5 ** min(gap_fringes / _HALF_LIFE_FRINGES, 1)
    return Aligned(turned, harmonics.resized(turned, bandlimit) + memory * reference, correlation)


def stacked(shells: list[Aligned]) -> np.ndarray:
    """All coefficients (shell, degree, order), at the highest bandlimit among them."""
    bandlimit = max(shell.coefficients.shape[-1] for shell in shells)
    return np.concatenate([harmonics.resized(shell.coefficients, bandlimit) for shell in shells])
