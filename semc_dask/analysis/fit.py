"""The test of fit: do patterns that a model has not seen scatter about it as Poisson counts should?"""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.emc.m_step import effects as effects_step
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.emc.sums import Residuals
from semc_dask.model.effects import BACKGROUND, DIRECTIONS, Effects, sphere_means
from semc_dask.model.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Fit:
    """What the test found."""

    excess: float
    """The variance of the counts beyond their Poisson noise, over that of the model's own features."""
    error: float
    """The standard error of that."""
    lacking: frozenset[str]
    """The effects that the patterns call for and the model did not have."""
    effects: Effects
    """A first guess of those that may be let in."""


def tested(residuals: Residuals, estimate: Estimate, geometry: Geometry, turned_off: frozenset[str]) -> Fit:
    """From the residuals of patterns about an estimate."""
    radii, held = geometry.rings.radius_voxels, estimate.effects
    means = sphere_means(geometry, estimate.intensity.at(radii), radii)
    # An image that was learnt needs no second look, which would be the dearest part.
    learnt = held.present & {BACKGROUND}
    wanted = allowed = effects_step.m_step(held, residuals, geometry, means, learnt).effects
    if wanted.present & turned_off:
        allowed = effects_step.m_step(held, residuals, geometry, means, turned_off | learnt).effects
    density = effects_step.directions(estimate.merged.fits, estimate.search.symmetry)
    # A model that has absorbed another effect crowds the patterns too, so that one takes the blame.
    if not (wanted.present - held.present) & turned_off:
        wanted = replace(wanted, directions=density)
    if DIRECTIONS not in turned_off:
        allowed = replace(allowed, directions=wanted.directions)
    excess, variance, _ = residuals.scatter / (residuals.scatter[2] or np.inf) ** np.array([1, 2, 1])
    return Fit(float(excess), float(np.sqrt(variance)), wanted.present - held.present, allowed)
