"""Beam directions: half of a HEALPix grid. The other half are their antipodes."""

import numpy as np


def hemisphere(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and polar angles of 6 nside^2 directions of equal weight, row after row."""
    import healpy

    # In ring order the first half ends midway round the equator, so no antipode comes twice.
    polar_rad, azimuth_rad = healpy.pix2ang(nside, np.arange(6 * nside**2))
    return azimuth_rad, polar_rad


def spacing_rad(nside: int) -> float:
    """The distance between neighbouring directions."""
    return float(np.sqrt(np.pi / 3) / nside)
