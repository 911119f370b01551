"""The model that the loop begins with, before it has seen any pattern."""

from dataclasses import replace

import numpy as np

from semc_dask.constants.loop import FIRST_OUTLIER_SHARE, FIRST_SCALE_SPREAD
from semc_dask.data.detector import IGNORED
from semc_dask.emc.loop import m_step
from semc_dask.model import effects, fluence
from semc_dask.model.components import Beam, Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics


def given_beam(geometry: Geometry, setup: int, first_pattern: int) -> Beam:
    """A beam where the geometry has it, with the background that was given for its setup."""
    detector = geometry.detector
    is_own = (detector.mask < IGNORED) & (detector.setups == setup)
    return Beam(geometry.shells.of_background.weight * is_own, setup=setup, first_pattern=first_pattern)


def featureless(geometry: Geometry, beams: tuple[Beam, ...], fluence_shape: float, without: frozenset[str]) -> Model:
    """What the import knew: the radial profile, and any background that was given."""
    radii = m_step.sphere_radii(geometry)
    profile = np.interp(radii, geometry.rings.radius_voxels, geometry.profile).astype(np.float32)
    # A model that is still wrong would only spoil a background that was measured.
    is_given = any(beam.background.any() for beam in beams)
    model = Model((), beams, fixed=without | ({effects.BACKGROUND} if is_given else set()))
    flat = Intensity(radii, harmonics.flat(len(radii), 3) * profile[:, None, None])
    # A wider prior would call for a background, since that leaves the rest of the photons to vary more.
    variance = float(np.log1p(1 / fluence_shape)) * (fluence_shape != fluence.FIXED)
    particle = Particle(m_step.keep_positive(flat, model, geometry), 1.0, -variance / 2, variance**0.5)
    return replace(model, particles=(particle,))


def allow_outliers(model: Model) -> Model:
    """With the components that are not particles, and with a background whose scale varies."""
    return replace(model, scale_spread=FIRST_SCALE_SPREAD, outlier_shares=(FIRST_OUTLIER_SHARE,) * 4)
