"""What the E-step hands to the M-step. All of it adds up from chunk to chunk."""

from dataclasses import dataclass

import numpy as np

from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.sums import Additive


@dataclass(frozen=True, eq=False)
class MotionSums:
    """Over the poses at which the patterns of a moving particle were merged."""

    residuals: np.ndarray
    """(term, sphere, degree, order): the photons seen less those expected, times the weight of each term."""
    coordinates: np.ndarray
    """(pose, mode), float32, as are the next."""
    log_sizes: np.ndarray
    """(pose,)."""
    exposures: np.ndarray
    """(pose,): how much each counts in a merge."""

    def __add__(self, other: "MotionSums") -> "MotionSums":
        rows = (np.concatenate([vars(each)[name] for each in (self, other)]) for name in list(vars(self))[1:])
        return MotionSums(self.residuals + other.residuals, *rows)


@dataclass(frozen=True, eq=False)
class ParticleSums(Additive):
    """Over the patterns that were drawn to show one particle."""

    photons: np.ndarray
    """(sphere, degree, order): the photons seen, less the background."""
    exposure: np.ndarray
    """(sphere, degree, order): the photons that an intensity of 1 would give."""
    fluence: np.ndarray
    """(5,): the patterns, and the sums of their relative fluence, its log, the square of that, and their log size."""
    size: np.ndarray
    """(width, 4): from `priors.sums`."""
    search: np.ndarray
    """(3,): the patterns that were searched for, their signal, and that times the log of each posterior's width."""
    scatter: np.ndarray
    """(excess,): the log-likelihood under each of `scatter.EXCESSES`, over Poisson's."""
    motion: MotionSums | None = None


@dataclass(frozen=True, eq=False)
class BackgroundSums(Additive):
    """The slopes and curvatures of the log-likelihood by the backgrounds. See background.py."""

    matrix: np.ndarray
    """(parameter + 1, parameter): the curvatures of the round parts, and then their slopes."""
    of_signal: np.ndarray
    """(particle, ring, 3, 2): the same for a ring's alpha and beta alone, with each pattern's amounts held."""
    on_pixels: np.ndarray
    """(beam, pixel, 2): the slope and the curvature of each pixel by itself."""


@dataclass(frozen=True, eq=False)
class Sums:
    """Of a chunk of patterns. Its table is in their order."""

    fits: PatternTable
    probabilities: np.ndarray
    """(pattern, component), float32."""
    particles: tuple[ParticleSums, ...]
    """Empty if the patterns were only judged."""
    centre: np.ndarray
    """(beam, axis, width, 4): from `priors.sums`, as is the next."""
    scale: np.ndarray
    """(width, 4)."""
    background: BackgroundSums | None

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.fits + other.fits,
            np.concatenate([self.probabilities, other.probabilities]),
            tuple(own + more for own, more in zip(self.particles, other.particles, strict=True)),
            self.centre + other.centre,
            self.scale + other.scale,
            self.background + other.background if self.background and other.background else None,
        )
