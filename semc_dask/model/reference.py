"""A known particle's intensity, brought onto the spheres of a data set."""

import numpy as np

from semc_dask.constants.schedule import FAINT_BANDLIMIT, START_FRINGES
from semc_dask.data.recording import Scatterer
from semc_dask.model.contrast import features
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics

_MEASURED_SHARE = 0.9


def from_cube(cube: np.ndarray, step_voxels: float, geometry: Geometry, bandlimit: int) -> Intensity | None:
    """From a centred cube (qx, qy, qz) whose voxel is so many of the data's, and which is 0 where unmeasured.

    It is scaled to the mean pattern. Spheres that it lacks are featureless; if that is most of them, there is none.
    """
    from scipy.ndimage import map_coordinates

    radii, mesh = geometry.sphere_radii(), harmonics.quadrature(bandlimit)
    points = len(cube) // 2 + mesh.directions()[:, None] * (radii / step_voxels)[:, None, None]
    values = np.maximum(map_coordinates(cube / cube.max(), points, order=1), 0)
    # A filtered volume is also 0 in its deepest minima, so a sphere counts as measured by its neighbourhood.
    measured = map_coordinates(1.0 * (cube > 0), points, order=1).mean((1, 2)) > _MEASURED_SHARE
    if (np.interp(geometry.shells.radius_voxels, radii, measured) > 0.5).mean() < 0.5:
        return None
    measured[np.flatnonzero(measured)[0] : np.flatnonzero(measured)[-1]] = True
    coefficients = mesh.analyse(values).astype(np.complex64)
    profile = np.maximum(np.interp(radii, geometry.rings.radius_voxels, geometry.profile), 1e-30)
    ratio = np.interp(radii, radii[measured], (harmonics.means(coefficients) / profile)[measured])
    coefficients[~measured] = (harmonics.flat(len(radii), bandlimit) * (ratio * profile)[:, None, None])[~measured]
    shells = geometry.shells
    scale = shells.weights.sum() / (shells.weights @ np.interp(shells.radius_voxels, radii, ratio))
    return Intensity(radii, coefficients * np.float32(scale))


def sample_cube(cube: np.ndarray, radius_steps: np.ndarray, bandlimit: int) -> np.ndarray:
    """The coefficients (sphere, degree, order) of a centred cube (qx, qy, qz) on spheres of these radii (sphere,)."""
    from scipy.ndimage import map_coordinates

    mesh = harmonics.quadrature(bandlimit)
    points = len(cube) // 2 + mesh.directions()[:, None] * radius_steps[:, None, None]
    # Linear interpolation would fill the minima.
    values = map_coordinates(cube, points, order=3, output=np.float32, mode="nearest")
    return mesh.analyse(np.maximum(values, 0)).astype(np.complex64)


def average_cube(cube: np.ndarray, step_per_angstrom: float, electrons: float) -> Scatterer:
    """The radial profile of |F|² on a centred cube (qx, qy, qz), at half of its step."""
    means = harmonics.means(sample_cube(cube, np.arange(0, len(cube) // 2 - 2, 0.5), 31))
    return Scatterer(electrons, step_per_angstrom / 2, tuple(means.tolist()))


def start_voxels(geometry: Geometry) -> float:
    """The radius at which the features of a start end. At least the outer half of the radii is left to test it."""
    inner, outer = geometry.detector.range_voxels()
    return float(min(inner + START_FRINGES * geometry.fringe_voxels, (inner + outer) / 2))


def blur_start(intensity: Intensity, geometry: Geometry) -> np.ndarray:
    """Shells (shell, degree, order) with a mean of 1, whose features fade out in the half fringe to `start_voxels`."""
    shells = features(geometry.on_shells(intensity.at(geometry.rings.radius_voxels)), FAINT_BANDLIMIT)
    fade = np.clip(2 * (start_voxels(geometry) - geometry.shells.radius_voxels) / geometry.fringe_voxels, 0, 1)
    return (harmonics.flat(len(fade), FAINT_BANDLIMIT) + shells * fade[:, None, None]).astype(np.complex64)
