"""Directions on the sphere. Those of the beam are half of a HEALPix grid; the other half are their antipodes."""

import numpy as np


def unit_vectors(polar_rad: np.ndarray, azimuth_rad: np.ndarray, axis: int = -1) -> np.ndarray:
    """Unit vectors of angles (...), with x, y and z along a new `axis`."""
    off_axis = np.sin(polar_rad)
    return np.stack([off_axis * np.cos(azimuth_rad), off_axis * np.sin(azimuth_rad), np.cos(polar_rad)], axis=axis)


def hemisphere(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and polar angles of 6 nside^2 directions of equal weight, row after row.

    These are healpy's first cells in ring order, but importing it takes as long as orienting a small data set.
    They end midway round the equator, so no antipode comes twice.
    """
    rows = np.arange(1, 2 * nside + 1)
    lengths = 4 * np.minimum(rows, nside)
    row = np.repeat(rows, lengths)[: 6 * nside**2]
    place = np.arange(len(row)) - (np.cumsum(lengths) - lengths)[row - 1]
    height = np.where(row < nside, 1 - row**2 / (3 * nside**2), (4 * nside - 2 * row) / (3 * nside))
    is_shifted = (row < nside) | ((row - nside) % 2 == 0)
    return (place + is_shifted / 2) * 2 * np.pi / lengths[row - 1], np.arccos(height)


def spiral(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and polar angles of any number of directions that cover a hemisphere evenly: Fibonacci's spiral."""
    number = np.arange(count)
    return 2.39996323 * number, np.arccos((number + 0.5) / count)


def spacing_rad(nside: int) -> float:
    """The distance between neighbouring directions."""
    return float(np.sqrt(np.pi / 3) / nside)
