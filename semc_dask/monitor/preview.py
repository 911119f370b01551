"""A small picture of a model: the plane qz = 0, straight from its harmonics."""

import base64

import numpy as np

from semc_dask.model.intensity import Intensity
from semc_dask.monitor.status_schema import Slice
from semc_dask.report import colours
from semc_dask.report.axis import Axis
from semc_dask.sphere.harmonics import Mesh

_HALF = 64
_AZIMUTHS = 512


def plane(intensity: Intensity) -> np.ndarray:
    """Values (qy, qx) out to the last sphere, with NaN beyond it and inside the first."""
    inner, outer = intensity.radius_voxels[[0, -1]]
    radii = np.linspace(0, outer, 2 * _HALF + 1)
    equator = Mesh(intensity.bandlimit, np.array([np.pi / 2]), 2 * np.pi * np.arange(_AZIMUTHS) / _AZIMUTHS)
    rings = equator.synthesise(intensity.at(radii))[:, 0]
    y, x = np.mgrid[-_HALF : _HALF + 1, -_HALF : _HALF + 1]
    ring = np.rint(2 * np.hypot(x, y)).astype(int)
    azimuth = np.rint(np.arctan2(y, x) * _AZIMUTHS / (2 * np.pi)).astype(int) % _AZIMUTHS
    covered = (ring < len(radii)) & (ring * radii[1] >= inner)
    return np.where(covered, rings[np.minimum(ring, len(radii) - 1), azimuth], np.nan)


def picture(intensity: Intensity, part: str = "all") -> Slice:
    """The plane as a byte to a pixel: 0 where there is no value, and from 1 to 255 on a logarithmic scale."""
    values = plane(intensity)
    scale = Axis.logarithmic(values, "intensity", dim_share=0.02)
    levels = colours.levels(values, scale)
    return {
        "part": part,
        "size": len(levels),
        "edge_voxels": float(intensity.radius_voxels[-1]),
        "bandlimit": intensity.bandlimit,
        "low": scale.low,
        "high": scale.high,
        "levels": base64.b64encode(levels.tobytes()).decode(),
    }
