"""How thoroughly each part of reciprocal space was measured."""

import numpy as np

from semc_dask.constants.sampling import MARGIN_VOXELS
from semc_dask.data.detector import MERGE_ONLY, about_centre
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity, from_shells
from semc_dask.sphere import groups, harmonics

_BANDLIMIT = 15
_LEAST_EXPOSED = 1e-3


def coverage(
    geometry: Geometry,
    exposure: np.ndarray,
    n_patterns: int,
    radii: np.ndarray,
    symmetry: str,
    centre_voxels: tuple[float, float],
) -> Intensity:
    """The pixels that fell in each voxel, weighted by correction and fluence, and smoothed.

    It comes from the `exposure` (ring, degree, order) of so many patterns, whose beam had this mean offset. It is kept
    at `radii`, and assembles to 0 at radii that no pixel reaches and in directions that next to no pattern crossed.
    """
    detector = about_centre(geometry.detector, centre_voxels) if any(centre_voxels) else geometry.detector
    bandlimit = min(_BANDLIMIT, exposure.shape[-1])
    angular = groups.symmetrised(harmonics.resized(exposure, bandlimit), symmetry)
    # An offset beam can leave the first or the last rings empty. They take the directions of the nearest that is not.
    levels = harmonics.means(angular)
    exposed = np.flatnonzero(levels >= _LEAST_EXPOSED * np.median(levels))
    angular = angular[np.clip(range(len(angular)), exposed[0], exposed[-1])]
    angular /= np.maximum(harmonics.means(angular), 1e-30)[:, None, None]
    angular *= np.exp(-3 * (harmonics.degrees(bandlimit) / bandlimit) ** 2)[:, None]
    angular[:, 0, 0] *= 0.98

    used, seen = detector.mask <= MERGE_ONLY, detector.correction * geometry.pixel_shares
    weights, edges = np.histogram(detector.radius_voxels[used], 8 * len(radii), weights=seen[used])
    reach = 1.05 * max(MARGIN_VOXELS, detector.pitch_voxels, radii[1] - radii[0])
    tent = np.maximum(1 - abs(radii[:, None] - (edges[1:] + edges[:-1]) / 2) / reach, 0) / reach
    # Each pixel also measures the voxel opposite.
    density = 2 * n_patterns * tent @ weights / (4 * np.pi * (radii**2 + reach**2 / 6))
    return from_shells(angular, geometry.rings.radius_voxels, radii, density)
