"""What too few or too faint patterns leave unseen, and about how many a volume needs."""

import math

import numpy as np

from semc_dask.constants.verdict import (
    NEEDED_PHOTONS_PER_SPECKLE,
    NEEDED_VIEWS_PER_SPECKLE,
    PLACED_NATS,
    SPECKLED_FRINGES,
)
from semc_dask.data.detector import GOOD
from semc_dask.model.geometry import Geometry


def _usable_share(gain_nats: float) -> float:
    """What patterns that usually gain so much tell of the speckles, over what they would at known orientations.

    It takes three photons of one pattern to tie speckles together, so for faint patterns this falls as a cube.
    """
    return float(-np.expm1(-max(gain_nats, 1e-2) / PLACED_NATS)) ** 3


def hidden_power(found: np.ndarray, noise: np.ndarray, fringes: np.ndarray, gain_nats: float) -> np.ndarray:
    """The angular power (sphere,) of the features that a filtered half may lack, over its mean squared.

    It has `found` so much, at so many `fringes` from the beam, and its photons have this `noise` at known orientations.
    Speckles vary by as much as their mean (Wilson). What a half lacks of that is missing as far as noise could hide it.
    """
    speckles = 4 * np.pi * np.minimum(fringes / SPECKLED_FRINGES, 1) ** 3
    return np.clip(speckles - found, 0, noise / _usable_share(gain_nats))


def patterns_needed(geometry: Geometry, n_short: int = 0, gain_nats: float = math.inf) -> int:
    """How many single hits fill the outermost sphere in both halves, to one digit.

    At F fringes from the beam a sphere has 2 pi F^2 speckles, counting Friedel mates as one, and a pattern crosses
    pi F of them. Each must be crossed often enough to tie the orientations together, and collect enough photons.
    If more than that have fallen short of the edge, as `n_short` says, it is for what they usually gain.
    """
    detector, fringe = geometry.detector, geometry.fringe_voxels
    edge = detector.range_voxels()[1]
    outer = (detector.mask == GOOD) & (detector.radius_voxels > edge - fringe)
    shares, background = geometry.pixel_shares * outer, geometry.shells.background
    signal, expected_background = geometry.shells.weight @ shares, 0 if background is None else background @ shares
    photons = max(signal**2 / (signal + expected_background + 1e-30), 1e-6)
    by_views = NEEDED_VIEWS_PER_SPECKLE * 2 * edge / fringe
    by_photons = NEEDED_PHOTONS_PER_SPECKLE * 2 * math.pi * (edge / fringe) ** 2 / photons
    if n_short > 2 * max(by_views, by_photons):
        by_photons /= _usable_share(gain_nats)
    return round(float(f"{2 * max(by_views, by_photons):.0e}"))
