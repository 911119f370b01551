"""Whether a small change in an intensity is that of a particle which is stretched as a whole."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics, rotations

_STEP = 2e-3
"""In radians, and in the log of the radius."""
_MOST_BANDLIMIT = 41


class Stretch(NamedTuple):
    """The linear map of space that best explains a change."""

    strain: float
    """The log of the stretch along the axis, at constant volume. It is negative for a squeeze."""
    axis: np.ndarray
    """(3,), a unit vector."""
    log_size: float
    """The growth in all directions alike."""
    share: float
    """Of the change's variance, beyond what a turn, a size and a brightness explain."""


def _list_strains() -> np.ndarray:
    """A basis (5, 3, 3) of the symmetric matrices without trace."""
    shears = [np.outer(a, b) + np.outer(b, a) for a, b in combinations(np.eye(3), 2)]
    return np.array([np.diag([1.0, -1, 0]), np.diag([1.0, 1, -2]), *shears])


def fit_stretch(intensity: Intensity, change: Intensity, geometry: Geometry) -> Stretch:
    """By least squares on the shells, each of which counts by its photons."""
    bandlimit = min(intensity.bandlimit, _MOST_BANDLIMIT)
    intensity, mesh = intensity.resized(bandlimit), harmonics.quadrature(bandlimit)
    is_whole = geometry.shell_bandlimits <= max(bandlimit + 10, geometry.shell_bandlimits.min())
    radii, directions = geometry.shells.radius_voxels[is_whole], mesh.directions()[:, None]
    shells = intensity.at(radii)
    outward = mesh.synthesise(intensity.at(radii * np.exp(_STEP)) - intensity.at(radii * np.exp(-_STEP))) / (2 * _STEP)
    ahead, behind = (
        np.array([mesh.synthesise(rotations.rotated(shells, rotations.from_vector(way * unit))) for unit in np.eye(3)])
        for way in (-_STEP, _STEP)
    )
    torques = (ahead - behind) / (2 * _STEP)
    # The gradient, times the radius.
    gradient = outward * directions + np.cross(torques, directions, axis=0)
    strains = _list_strains()
    fields = [mesh.synthesise(shells), outward, *torques]
    fields += [(np.tensordot(strain, directions, 1) * gradient).sum(0) for strain in strains]
    weights = (np.sqrt(geometry.shells.weights[is_whole]) / harmonics.means(shells))[:, None, None] * np.sqrt(
        mesh.areas
    )
    design = np.stack([(field * weights).ravel() for field in fields], axis=1).astype(float)
    target = (mesh.synthesise(change.resized(bandlimit).at(radii)) * weights).ravel()
    plain, full = (np.linalg.lstsq(part, target)[0] for part in (design[:, : -len(strains)], design))
    before, after = (np.sum((target - design[:, : len(each)] @ each) ** 2) for each in (plain, full))
    values, axes = np.linalg.eigh(np.tensordot(full[-len(strains) :], strains, 1))
    most = abs(values).argmax()
    axis = axes[:, most] * np.sign(axes[abs(axes[:, most]).argmax(), most])
    return Stretch(float(values[most]), axis, float(full[1]), float(1 - after / (before + 1e-30)))
