"""Telling double hits from a second kind of particle, by the mean pattern of many."""

import numpy as np

from semc_dask.constants.loop import DOUBLE_BRIGHTNESS
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings

_N_BANDS, _N_INNER_BANDS = 6, 4
"""In the outer ones, the fit of a single particle takes some of a double hit for background."""


def sum_profile(shells: Rings, photons: Photons, backgrounds: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The mean signal of some patterns on a few bands (band,), over which the shells' photons are spread evenly.

    `backgrounds` are (beam, pixel), and `scales` (pattern,) multiply them.
    """
    amounts = np.bincount(photons.table.beam, scales, len(backgrounds))
    signal = shells.sums(photons.powder(len(shells.detector)) - amounts @ backgrounds) / len(photons)
    # The square roots keep the bright first fringe from filling all the bands.
    places = np.cumsum(np.sqrt(shells.weights))
    return np.bincount((_N_BANDS * places / (places[-1] * (1 + 1e-9))).astype(int), signal, _N_BANDS)


def are_double_hits(profile: np.ndarray, single: np.ndarray) -> bool:
    """Whether a mean signal (band,) is about twice that of `single` particles in every inner band."""
    ratios = (profile[single > 0] / single[single > 0])[:_N_INNER_BANDS]
    middle = float(np.median(ratios)) if len(ratios) else 0.0
    is_alike = ((ratios * DOUBLE_BRIGHTNESS > middle) & (ratios < DOUBLE_BRIGHTNESS * middle)).all()
    return bool(DOUBLE_BRIGHTNESS < middle < 2 * DOUBLE_BRIGHTNESS**2 and is_alike)
