"""What a proposal has to say of an experiment, as a forecast has found it."""

import math
from dataclasses import dataclass

import numpy as np

from semc_dask.analysis.forecast import Forecast
from semc_dask.constants.phasing import LARGEST_HOLE_FRINGES, LEAST_FRINGE_PIXELS
from semc_dask.constants.planning import AS_GOOD, LEAST_FRINGES
from semc_dask.constants.verdict import PLACED_NATS, SPECKLE_NATS


@dataclass(frozen=True)
class Distance:
    """What the same detector would need at one distance."""

    factor: float
    """On the distance that was given."""
    distance_mm: float | None
    patterns: int | None
    """None if no number would do."""
    fringe_pixels: float
    missing_centre_fringes: float

    @property
    def can_be_phased(self) -> bool:
        """Whether the sampling and the missing centre are within the limits beyond which phasing warns."""
        return self.fringe_pixels >= LEAST_FRINGE_PIXELS and self.missing_centre_fringes <= LARGEST_HOLE_FRINGES


@dataclass(frozen=True, eq=False)
class Answer:
    """What an experiment will give."""

    resolution_angstrom: float
    """That which is planned for."""
    edge_resolution_angstrom: float
    photons_per_pattern: float
    background_photons: float
    log_likelihood_nats: float
    given: Distance
    best: Distance
    distances: list[Distance]
    """From the farthest that reaches the resolution inwards."""
    curve: list[tuple[float, float]]
    """Numbers of patterns, each with the resolution in Å that it gives at the given distance."""
    profiles: np.ndarray
    """(3, shell): q in 1/Å, and the signal and the background in a Shannon pixel, which is a fringe wide."""
    symmetry: str
    """The structure's own point group."""
    photons_per_sr: float
    """What one electron scatters along the beam."""
    forecast: Forecast
    diameter_angstrom: float

    @property
    def can_be_oriented(self) -> str:
        """One of "yes", "barely" and "no", by the lines that a run's verdict draws."""
        nats = self.log_likelihood_nats
        return "yes" if nats >= PLACED_NATS else "barely" if nats >= SPECKLE_NATS else "no"

    def patterns_for(self, q_per_angstrom: float) -> int | None:
        """At the given distance, to reach another resolution."""
        return rounded(self.forecast.patterns_for(max(q_per_angstrom * self.diameter_angstrom, LEAST_FRINGES)))


def rounded(patterns: float | None) -> int | None:
    """To the two digits that it is worth."""
    return None if patterns is None else round(float(f"{patterns:.1e}"))


def choose_distance(distances: list[Distance]) -> Distance:
    """The farthest that needs about the fewest patterns, since it samples the fringes best and hides the fewest."""
    choices = [each for each in distances if each.can_be_phased] or distances[:1]
    fewest = min(each.patterns or math.inf for each in choices)
    return next(each for each in choices if (each.patterns or math.inf) <= AS_GOOD * fewest)
