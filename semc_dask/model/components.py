"""What a pattern can be a picture of, with the priors of its unknowns in forward.py.

Every prior is Gaussian, in the logarithm where the unknown is positive. A width of 0 holds the unknown at its mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semc_dask.constants.loop import CROWDED_EVENNESS
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import Motion
from semc_dask.sphere import groups
from semc_dask.sphere.harmonics import angular_power
from semc_dask.sphere.rotations import rotated

TURN, SIZE, CENTRE, FLUENCE, SCALE = slice(0, 3), 3, slice(4, 6), 6, 7
N_UNKNOWNS = 8
"""A shot's unknowns: a small turn, its log size, the beam's offset, its log fluence and its log background scale."""
COORDINATES = slice(N_UNKNOWNS, None)
"""Those of a particle that moves follow them."""

DOUBLE, DROPLET, BLANK, OUTLIER = -1, -2, -3, -4
"""The components that are not one particle. A particle's is its number, from 0."""


@dataclass(frozen=True, eq=False)
class Particle:
    """One kind or state of particle."""

    intensity: Intensity
    share: float = 1.0
    """Of all patterns."""
    log_fluence: float = 0.0
    fluence_spread: float = 1.0
    """The mean and the standard deviation of the logarithm of the fluence, over the fluence that was given."""
    size_spread: float = 0.0
    """The standard deviation of the logarithm of the size, whose mean is 0."""
    excess_variance: float = 0.0
    """How far the signal of a bright pixel scatters about the model, as a variance over its square."""
    directions: np.ndarray | None = None
    """(degree, order): the density of beam directions, as in beam_directions.py; None if it is even."""
    symmetry: str = groups.NONE
    """A group that the intensity has, in its own frame."""
    search_bandlimit: int = 1
    annealing_photons: float = 30.0
    """The grid on which orientations are proposed, and the photons to which a pattern is softened there."""
    self_rotation_cc: float | None = None
    """How well it had its symmetry before that was imposed; see `symmetry.Axes`."""
    reference: str | None = None
    """The file of the known particle that it began as, or that it was found to be."""
    is_held: bool = False
    """Whether its intensity is still that reference's, for want of patterns."""
    motion: Motion | None = None
    """If it has one, its intensity is the mean over all its states."""

    @property
    def n_modes(self) -> int:
        """Of its motion."""
        return self.motion.n_modes if self.motion else 0

    def stopped_at(self, coordinates: np.ndarray) -> Self:
        """The rigid particle that it is at coordinates (mode,). No sphere's mean falls below half of what it was."""
        if not self.motion:
            return self
        intensity = self.motion.move(self.intensity, coordinates)
        means = intensity.coefficients[:, 0, 0]
        means[:] = np.maximum(means.real, self.intensity.coefficients[:, 0, 0].real / 2)
        return replace(self, intensity=intensity, motion=None)

    def mapped(self, change: Callable[[Intensity], Intensity]) -> Self:
        """With one linear change made to its intensity in every state."""
        return replace(self, intensity=change(self.intensity), motion=self.motion and self.motion.mapped(change))

    def turned(self, matrix: np.ndarray) -> Self:
        """Turned by a rotation (3, 3)."""
        directions = None if self.directions is None else rotated(self.directions, matrix)
        return replace(self.mapped(lambda each: each.turned(matrix)), directions=directions)

    @property
    def evenness(self) -> float:
        """The share of the sphere that its views fill in effect."""
        return 1.0 if self.directions is None else float(4 * np.pi / angular_power(self.directions[None]).sum())

    @property
    def has_slack(self) -> bool:
        """Whether sizes or a crowd of like views can make up for errors in the intensity."""
        return bool(self.size_spread) or self.evenness < CROWDED_EVENNESS

    @property
    def has_features(self) -> bool:
        """False for the round particle of the survey, which has no orientation to search for."""
        return self.search_bandlimit > 1


@dataclass(frozen=True, eq=False)
class Beam:
    """The conditions under which one file, or a run of small files, was recorded."""

    background: np.ndarray
    """(pixel,): the photons expected without a particle. It is 0 on the pixels of other detectors."""
    centre_voxels: tuple[float, float] = (0.0, 0.0)
    """The mean offset of the beam along qx and qy."""
    setup: int = 0
    first_pattern: int = 0
    """It holds for the patterns of its setup from this number on, until the next beam takes over."""


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that the likelihood of a pattern depends on."""

    particles: tuple[Particle, ...]
    beams: tuple[Beam, ...]
    """Those of one setup are in the order of their first patterns."""
    centre_spread_voxels: float = 0.0
    """The standard deviation of the beam's offset from shot to shot, along each axis."""
    scale_spread: float = 0.0
    """The standard deviation of the logarithm of the background's scale, over the scale that was given."""
    outlier_shares: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    """Of other outliers, blanks, droplets and double hits. A component whose share is 0 is not in the model."""
    fixed: frozenset[str] = frozenset()
    """The effects, by their names in effects.py, whose priors are not to be learnt."""

    def with_particle(self, number: int, particle: Particle) -> Self:
        """With one particle replaced."""
        return replace(self, particles=(*self.particles[:number], particle, *self.particles[number + 1 :]))

    def beams_of(self, numbers: np.ndarray, setups: np.ndarray) -> np.ndarray:
        """The beams (pattern,) of the patterns that have these numbers and setups (pattern,)."""
        found = np.full(len(numbers), -1, np.int32)
        for number, beam in enumerate(self.beams):
            found[(setups == beam.setup) & ((numbers >= beam.first_pattern) | (found < 0))] = number
        return found

    @property
    def shares(self) -> np.ndarray:
        """(component,), which a component's number indexes, whether it is negative or not."""
        shares = np.array([*(particle.share for particle in self.particles), *self.outlier_shares])
        return shares / shares.sum()
