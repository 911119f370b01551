"""How thoroughly each part of reciprocal space was measured."""

import numpy as np

from semc_dask.emc.geometry import MARGIN_VOXELS, Geometry
from semc_dask.emc.intensity import Intensity, from_shells
from semc_dask.emc.merge import Merged
from semc_dask.sphere import harmonics, so3

_BANDLIMIT = 15


def coverage(geometry: Geometry, merged: Merged, radii: np.ndarray) -> Intensity:
    """The pixels that fell in each voxel, weighted by correction and fluence, and smoothed.

    It is kept at `radii`, and assembles to 0 at radii that no pixel reaches and in directions that
    next to no pattern crossed.
    """
    detector = geometry.detector
    full = merged.photons.shape[-1]
    bandlimit = min(_BANDLIMIT, full)
    spectrum = merged.spectrum[:bandlimit, full - bandlimit : full + bandlimit - 1, :bandlimit]
    angular = so3.smeared(geometry.rings.footprint(bandlimit), spectrum)
    angular /= np.maximum(harmonics.means(angular), 1e-30)[:, None, None]
    angular *= np.exp(-3 * (harmonics.degrees(bandlimit) / bandlimit) ** 2)[:, None]
    angular[:, 0, 0] *= 0.98

    reach = max(MARGIN_VOXELS, detector.pitch_voxels)
    tent = np.maximum(1.05 - abs(radii[:, None] - geometry.rings.radius_voxels) / reach, 0)
    per_ring = geometry.rings.sums(detector.correction) * merged.n_patterns
    # Each pixel also measures the voxel opposite.
    density = 2 * tent @ per_ring / (1.05**2 * reach * 4 * np.pi * np.maximum(radii, 0.5) ** 2)
    return from_shells(angular, geometry.rings.radius_voxels, radii, density)
