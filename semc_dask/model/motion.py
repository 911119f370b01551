"""A particle that moves: its intensity is the mean, plus a polynomial in a few coordinates. See docs/method/motion.md.

Each mode of motion has one coordinate, whose prior is a standard Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from semc_dask.constants.motion import BOUND, DEGREE, MOST_MODES
from semc_dask.model.intensity import Intensity


def _list_powers(mode: int) -> list[np.ndarray]:
    units = np.eye(MOST_MODES, dtype=np.int64)
    return [*(power * units[mode] for power in range(1, DEGREE + 1)), *(units[mode] + units[:mode])]


POWERS = np.array([row for mode in range(MOST_MODES) for row in _list_powers(mode)])
"""(term, mode). Each mode adds its own powers, and then its product with each mode before it."""
FIRST_TERMS = np.cumsum([0, *(len(_list_powers(mode)) for mode in range(MOST_MODES))]).tolist()
"""The linear term of each mode, which is also the number of terms of the modes before it."""


def bend(coordinates: np.ndarray) -> np.ndarray:
    """What the polynomial takes in place of coordinates of any shape. Small ones stay as they are."""
    return BOUND * np.tanh(coordinates / BOUND)


def raise_to_powers(coordinates: np.ndarray) -> np.ndarray:
    """The monomials (pattern, term) of coordinates (pattern, mode)."""
    n_modes = coordinates.shape[1]
    return (bend(coordinates.astype(float))[:, None] ** POWERS[: FIRST_TERMS[n_modes], :n_modes]).prod(2)


@dataclass(frozen=True, eq=False)
class Motion:
    """What is added to a particle's mean intensity. It lies on the same spheres, at the same bandlimit."""

    terms: tuple[Intensity, ...]
    """What each monomial multiplies."""
    offsets: np.ndarray
    """(term,): the mean of each monomial over the particles, which is taken from it."""

    @property
    def n_modes(self) -> int:
        """How many coordinates it has."""
        return FIRST_TERMS.index(len(self.terms))

    @property
    def is_new(self) -> bool:
        """Whether its last mode has yet to be merged for the first time."""
        return not self.terms[FIRST_TERMS[self.n_modes - 1]].coefficients.any()

    def weigh(self, coordinates: np.ndarray) -> np.ndarray:
        """The weight (pattern, term) of each term, at coordinates (pattern, mode)."""
        return raise_to_powers(coordinates) - self.offsets

    def move(self, mean: Intensity, coordinates: np.ndarray) -> Intensity:
        """The intensity at coordinates (mode,), from the mean one."""
        weights = self.weigh(coordinates[None])[0].tolist()
        change = sum(weight * term.coefficients for weight, term in zip(weights, self.terms, strict=True))
        return Intensity(mean.radius_voxels, mean.coefficients + change)

    def mapped(self, change: Callable[[Intensity], Intensity]) -> Self:
        """With a linear change made to each term."""
        return type(self)(tuple(map(change, self.terms)), self.offsets)

    def turned(self, matrix: np.ndarray) -> Self:
        """Turned by a rotation (3, 3)."""
        return self.mapped(lambda term: term.turned(matrix))


def average(first: Motion, second: Motion) -> Motion:
    """Of two motions in one frame and the same coordinates."""
    pairs = zip(first.terms, second.terms, strict=True)
    terms = (Intensity(a.radius_voxels, (a.coefficients + b.coefficients) / np.float32(2)) for a, b in pairs)
    return Motion(tuple(terms), (first.offsets + second.offsets) / 2)


def add_mode(motion: Motion | None, mean: Intensity, coordinates: np.ndarray) -> Motion:
    """With a further mode that does nothing yet, for patterns at `coordinates` (pattern, mode) that include its own."""
    terms, offsets = (motion.terms, motion.offsets) if motion else ((), np.zeros(0))
    more = raise_to_powers(coordinates).mean(0)[len(terms) :]
    nothing = Intensity(mean.radius_voxels, np.zeros_like(mean.coefficients))
    return Motion((*terms, *[nothing] * len(more)), np.concatenate([offsets, more]))
