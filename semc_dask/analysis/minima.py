"""How deep the minima between the speckles are.

One coherent particle scatters nothing along lines that pass within a fringe of every point. Light that was added to
it fills those minima. If that light is round and grows with the fluence, no likelihood can tell it from the particle.
"""

import numpy as np

from semc_dask.analysis.halves import HalfScores
from semc_dask.constants.verdict import SHARP_CC_HALF
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics

_DARKEST_SHARE = 0.02
"""Fully developed speckles lie below this share of their mean in about the same share of all places."""


def measure_filling(intensity: Intensity, scores: HalfScores, geometry: Geometry) -> tuple[float, float]:
    """The level of the minima over the mean, in the fringe where it is highest, and that fringe's radius in voxels.

    Only fringes on which the halves agree closely are looked at, since noise and its filter fill the minima too.
    """
    fringe, (inner, outer) = geometry.fringe_voxels, geometry.detector.range_voxels()
    mesh, found = harmonics.quadrature(intensity.bandlimit), [(0.0, 0.0)]
    # The central maximum has no minima.
    for last in np.arange(outer, max(inner + fringe, 1.5 * fringe), -fringe):
        radii = last - fringe * np.arange(9) / 8
        if np.interp(radii, scores.radius_voxels, scores.cc_half).mean() > SHARP_CC_HALF:
            coefficients = intensity.at(radii)
            maps = mesh.synthesise(coefficients) / harmonics.means(coefficients).mean()
            areas = np.broadcast_to(mesh.areas, maps.shape).ravel()
            level = np.quantile(maps.ravel(), _DARKEST_SHARE, weights=areas, method="inverted_cdf")
            found.append((float(level), float(radii.mean())))
    return max(found)
