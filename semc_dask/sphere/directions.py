"""Directions on the sphere. Those of the beam are half of a HEALPix grid; the other half are their antipodes."""

import numpy as np

from semc_dask.sphere.tables import remembered


def unit_vectors(polar_rad: np.ndarray, azimuth_rad: np.ndarray, axis: int = -1) -> np.ndarray:
    """Unit vectors of angles (...), with x, y and z along a new `axis`."""
    off_axis = np.sin(polar_rad)
    return np.stack([off_axis * np.cos(azimuth_rad), off_axis * np.sin(azimuth_rad), np.cos(polar_rad)], axis=axis)


def _first_half(nside: int) -> np.ndarray:
    import healpy

    # In ring order the first half ends midway round the equator, so no antipode comes twice.
    return np.array(healpy.pix2ang(nside, np.arange(6 * nside**2)))


def hemisphere(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and polar angles of 6 nside^2 directions of equal weight, row after row."""
    polar_rad, azimuth_rad = remembered(f"healpix-{nside}", lambda: _first_half(nside))
    return azimuth_rad, polar_rad


def spacing_rad(nside: int) -> float:
    """The distance between neighbouring directions."""
    return float(np.sqrt(np.pi / 3) / nside)
