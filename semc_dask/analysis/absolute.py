"""A reconstructed intensity on an absolute scale, from a particle whose electrons are known."""

from typing import Any

import numpy as np

from semc_dask.data.recording import Scatterer
from semc_dask.model.absolute import ELECTRON_RADIUS_UM
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics

_SIZES = np.exp(np.linspace(-0.25, 0.25, 251))
_PROFILE_ERROR = 0.03
"""Of a ring, however many photons it has."""
_LONGEST_DIAMETERS, _N_DISTANCES = 1.6, 32
MOST_BEAMSTOP_FRINGES = 1.0
"""Behind a wider beamstop, the radial profile no longer says how bright the central speckle is."""


def _match(q: np.ndarray, profile: np.ndarray, weights: np.ndarray, known: Scatterer) -> tuple[float, float]:
    """The size at which a known profile has the shape of the measured one (ring,), and their ratio then."""
    steps = known.step_per_angstrom * np.arange(len(known.profile))
    models = _SIZES[:, None] ** 6 * np.interp(np.outer(_SIZES, q), steps, known.profile, right=np.nan)
    weights, logs = weights * np.isfinite(models[-1]), np.nan_to_num(np.log(profile / np.maximum(models, 1e-30)))
    means = logs @ weights / weights.sum()
    best = int(np.argmin((logs - means[:, None]) ** 2 @ weights))
    return float(_SIZES[best]), float(np.exp(means[best]))


def _extrapolate(q_fringes: np.ndarray, profile: np.ndarray, weights: np.ndarray) -> float:
    """The profile (ring,) at q = 0, from the smooth and positive distribution of distances that fits it."""
    from scipy.optimize import nnls

    distances = (np.arange(_N_DISTANCES) + 0.5) * _LONGEST_DIAMETERS / _N_DISTANCES
    blur = np.exp(-((np.arange(_N_DISTANCES)[:, None] - np.arange(_N_DISTANCES)) ** 2) / 2) * distances[:, None] ** 2
    design = np.sinc(2 * np.outer(q_fringes, distances)) @ blur
    amounts = nnls(design * (np.sqrt(weights) / profile)[:, None], np.sqrt(weights), maxiter=100 * _N_DISTANCES)[0]
    return float((blur @ amounts).sum())


def find_scale(
    intensity: Intensity,
    geometry: Geometry,
    n_patterns: int,
    known: Scatterer,
    voxel_per_angstrom: float,
    solid_angle_sr: float,
) -> dict[str, Any]:
    """The entry `absolute` of summary.json. The solid angle is that of a pixel whose correction is 1."""
    is_good = geometry.rings.radius_voxels <= geometry.detector.range_voxels()[1]
    radii, photons = geometry.rings.radius_voxels[is_good], n_patterns * geometry.ring_photons[is_good]
    profile = np.maximum(harmonics.means(intensity.at(radii)).astype(float), 1e-30)
    weights, size, ratio = 1 / (1 / (photons + 1e-9) + _PROFILE_ERROR**2), None, None
    if known.profile:
        # The inner rings hold most of the photons, and depend least on the details of the structure.
        size, ratio = _match(radii * voxel_per_angstrom, profile, weights * np.sqrt(photons), known)
    elif radii[0] <= MOST_BEAMSTOP_FRINGES * geometry.fringe_voxels:
        ratio = _extrapolate(radii / geometry.fringe_voxels, profile, weights) / known.electrons**2
    return {
        "mean_fluence_per_um2": ratio and ratio / (ELECTRON_RADIUS_UM**2 * solid_angle_sr),
        "electrons": known.electrons * (size or 1) ** 3,
        "size": size,
    }
