"""HEALPix maps in ring order, and healpy's transforms in our layout of coefficients."""

from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from semc_dask.sphere import harmonics


@cache
def _thread_pools() -> ThreadpoolController:
    """healpy's own threads, once it is imported. On busy cores they make a small transform forty times slower."""
    return ThreadpoolController().select(user_api="openmp")


def nodes(nside: int) -> np.ndarray:
    """The centres of the cells, as unit vectors (3, node)."""
    import healpy

    return np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))


def _packing(bandlimit: int) -> tuple[np.ndarray, np.ndarray]:
    """Which entries (degree, order) exist, and where healpy keeps them."""
    import healpy

    exists = np.arange(bandlimit) <= harmonics.degrees(bandlimit)[:, None]
    row, order = np.nonzero(exists)
    return exists, healpy.Alm.getidx(bandlimit - 1, 2 * row, order)


def to_map(coefficients: np.ndarray, nside: int) -> np.ndarray:
    """The inverse transform: a HEALPix map (node,) from coefficients (degree, order)."""
    import healpy

    bandlimit = coefficients.shape[-1]
    exists, places = _packing(bandlimit)
    packed = np.zeros(healpy.Alm.getsize(bandlimit - 1), complex)
    packed[places] = coefficients[exists]
    with _thread_pools().limit(limits=1):
        return healpy.alm2map(packed, nside)


def from_map(values: np.ndarray, bandlimit: int, n_refinements: int = 3) -> np.ndarray:
    """Coefficients (degree, order) of a HEALPix map. Leaving out the odd degrees restores Friedel symmetry."""
    import healpy

    exists, places = _packing(bandlimit)
    coefficients = np.zeros(exists.shape, complex)
    with _thread_pools().limit(limits=1):
        coefficients[exists] = healpy.map2alm(values, bandlimit - 1, iter=n_refinements)[places]
    return coefficients
