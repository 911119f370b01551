"""What a run has learnt of the effects, in the units of the user's detector."""

from typing import Any

import numpy as np

from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.model import beam_directions
from semc_dask.model.effects import CENTRE, Effects, background_share
from semc_dask.model.geometry import Geometry

_CENTRAL_PIXELS = 3000


def pixel_voxels(detector: Detector) -> float:
    """The side of a pixel near the beam. With several detectors it is the first one's."""
    from scipy.spatial import KDTree

    own = np.flatnonzero((detector.mask < IGNORED) & (detector.setups == 0))
    points = detector.position_voxels[own[np.argsort(detector.radius_voxels[own])[:_CENTRAL_PIXELS]]]
    return float(np.median(KDTree(points).query(points, [2])[0]))


def summary(effects: Effects, on_rings: np.ndarray, geometry: Geometry, voxels_per_pixel: float) -> dict[str, Any]:
    """The entry `effects` of summary.json, beside an intensity (ring, degree, order). An absent effect has zeros."""
    return {
        "size_spread": effects.size_spread,
        "centre_offset_pixels": [offset / voxels_per_pixel for offset in effects.centre_voxels],
        "centre_spread_pixels": effects.centre_spread_voxels / voxels_per_pixel,
        "background_share": background_share(geometry, on_rings, effects),
        "preferred_share": 0.0 if effects.directions is None else 1 - beam_directions.even_share(effects.directions),
    }


def arrays(effects: Effects, fits: PatternTable, detector: Detector, voxels_per_pixel: float) -> dict[str, np.ndarray]:
    """The datasets of a result that hold them."""
    used = fits.flag == USED
    found = {
        "patterns/size": fits.size / (fits.size[used].mean() if used.any() else 1),
        "patterns/centre": fits.centre_voxels / np.float32(voxels_per_pixel),
        "patterns/background": fits.background_scale,
    }
    if effects.background is not None:
        seen = detector.mask < IGNORED
        found["effects/background"] = effects.background[seen].astype(np.float32)
        found["effects/q_voxels"] = detector.q_voxels[seen].astype(np.float32)
    if CENTRE in effects.present:
        found["effects/pixel_voxels"] = np.array(voxels_per_pixel)
    if effects.directions is not None:
        found["effects/directions"] = effects.directions
    return found
