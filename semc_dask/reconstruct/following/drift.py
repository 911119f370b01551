"""Whether new patterns look as if the beam or the background had changed, from sums that need no orientations."""

import numpy as np

from semc_dask.constants.following import DRIFT_BANDS, DRIFT_SIGMAS
from semc_dask.data.photons import Photons
from semc_dask.model.geometry import Geometry


def traits(geometry: Geometry, photons: Photons) -> np.ndarray:
    """(pattern, trait): how the photons spread over a few bands of q, and round each.

    A particle's pattern is nearly its own inverse, so the first harmonic round a band shows the beam's offset, and
    its size the wandering. A background changes the bands' shares, and a streak the second harmonic.
    """
    detector, (inner, outer) = geometry.detector, geometry.detector.range_voxels()
    pixels, rows = photons.pixels, np.repeat(np.arange(len(photons)), np.diff(photons.starts))
    band = np.clip((detector.radius_voxels - inner) / (outer - inner) * DRIFT_BANDS, 0, DRIFT_BANDS - 1).astype(int)
    cells, counts = rows * DRIFT_BANDS + band[pixels], photons.counts * (geometry.shells.ring_of >= 0)[pixels]
    turn = detector.azimuth_rad
    shapes = np.ones(len(turn)), np.cos(turn), np.sin(turn), np.cos(2 * turn), np.sin(2 * turn)
    sums = np.array([np.bincount(cells, counts * shape[pixels], len(photons) * DRIFT_BANDS) for shape in shapes])
    sums = sums.reshape(len(shapes), len(photons), DRIFT_BANDS)
    shares = sums / np.maximum(sums[0].sum(1, keepdims=True), 1)
    return np.concatenate([*shares, np.hypot(*shares[1:3].sum(2, keepdims=True))], axis=1)


def summarised(found: np.ndarray) -> np.ndarray:
    """(2, trait): the means of traits (pattern, trait), and the variances of those means."""
    return np.array([found.mean(0), found.var(0) / len(found)])


def has_drifted(before: np.ndarray, now: np.ndarray) -> bool:
    """Whether two sets of patterns, each `summarised`, differ by more than chance."""
    return bool((abs(now[0] - before[0]) > DRIFT_SIGMAS * np.sqrt(now[1] + before[1])).any())
