"""About how many patterns a volume needs, from what the import saw of the particle's size and brightness."""

import math

from semc_dask.constants.verdict import NEEDED_PHOTONS_PER_SPECKLE, NEEDED_VIEWS_PER_SPECKLE
from semc_dask.data.detector import GOOD
from semc_dask.model.geometry import Geometry


def patterns_needed(geometry: Geometry) -> int:
    """How many single hits fill the outermost sphere in both halves, to one digit.

    At F fringes from the beam a sphere has 2 pi F^2 speckles, counting Friedel mates as one, and a pattern crosses
    pi F of them. Each must be crossed often enough to tie the orientations together, and collect enough photons.
    """
    detector, fringe = geometry.detector, geometry.fringe_voxels
    edge = detector.range_voxels()[1]
    outer = (detector.mask == GOOD) & (detector.radius_voxels > edge - fringe)
    shares, background = geometry.pixel_shares * outer, geometry.shells.background
    signal, expected_background = geometry.shells.weight @ shares, 0 if background is None else background @ shares
    photons = max(signal**2 / (signal + expected_background + 1e-30), 1e-6)
    by_views = NEEDED_VIEWS_PER_SPECKLE * 2 * edge / fringe
    by_photons = NEEDED_PHOTONS_PER_SPECKLE * 2 * math.pi * (edge / fringe) ** 2 / photons
    return round(float(f"{2 * max(by_views, by_photons):.0e}"))
