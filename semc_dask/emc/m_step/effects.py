"""The M-step of the effects: the priors of size and centre, and the background's image.

The sums say what each effect would gain whether or not it is in the model, so one rule lets it in and drops it.
"""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.effects import (
    LEAST_BACKGROUND_SHARE,
    LEAST_BLUR_FRINGES,
    ORIENTED_NATS,
    PREFERRED_EVENNESS,
    STEP_WIDTH,
    SURE_NATS,
)
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc.m_step import background
from semc_dask.emc.sums import Residuals
from semc_dask.model import beam_directions, priors
from semc_dask.model.effects import BACKGROUND, CENTRE, SIZE, Effects
from semc_dask.model.geometry import Geometry
from semc_dask.preprocess import first_estimates


@dataclass(frozen=True, eq=False)
class Update:
    """What one E-step says of the effects."""

    effects: Effects
    """Those that the data call for."""
    mean_size: float
    """Of the particles, over that of the model."""
    ring_steps: np.ndarray | None
    """(2, ring): what the intensity must gain, in itself and in its mean, to make room for the new background."""


def _background(
    effects: Effects, residuals: Residuals, geometry: Geometry, means: np.ndarray
) -> tuple[np.ndarray, background.Separation] | None:
    """The next image (pixel,) and what follows from it, or None if the data call for none but what was given."""
    rings, correction, given = geometry.rings, geometry.detector.correction, geometry.shells.of_background.weight
    image, areas = given if effects.background is None else effects.background, rings.sums(correction)
    round_now, round_given = rings.sums(image) / areas, rings.sums(given) / areas
    levels, (slopes, precisions) = means + round_now, residuals.on_pixels
    steps = slopes / (precisions + 1e-30)
    if len(residuals.amounts) < LEAST_PATTERNS:
        return None

    def shares(part: np.ndarray) -> np.ndarray:
        return (rings.sums(abs(part)) / areas / levels)[geometry.good_rings.weights > 0]

    if (
        effects.background is None
        and background.score_test(residuals.products, residuals.amounts, means, levels) < SURE_NATS
    ):
        scaled = background.poisson_scaled(steps, correction * levels[rings.ring_of])
        streaks, nats = first_estimates.uneven_part(scaled, precisions, rings)
        if nats < SURE_NATS or np.median(shares(streaks)) < LEAST_BACKGROUND_SHARE / 4:
            return None
    uneven = first_estimates.uneven_part(image - given + steps, precisions, rings)[0]
    found = background.separated(residuals.products, residuals.amounts, means, round_now, effects.background_spread)
    # The pixels' own steps have made the part of that factor that needs nothing else to follow.
    before = image - correction * round_now[rings.ring_of]
    factor = found.uneven_factor - slopes @ before / (precisions @ before**2 + STEP_WIDTH**-2)
    uneven = np.clip(factor, 0.5, 2) * (uneven + given - correction * round_given[rings.ring_of])
    if found.is_as_given:
        # Only the streaks are sure, so the rings gain what those need and no more.
        raised = rings.sums(np.maximum(correction * round_given[rings.ring_of] + uneven, 0)) / areas
        found = found._replace(background=raised, ring_steps=np.outer([0, -1], (raised - round_given) / means))
    image = np.maximum(correction * found.background[rings.ring_of] + uneven, 0) * (rings.ring_of >= 0)
    # Cutting off the noise below zero must not add to a ring.
    image *= (found.background * areas / (rings.sums(image) + 1e-300))[rings.ring_of]
    # Until it is in the model, the model's own errors in a few rings must not pass for a background.
    share = (np.median if effects.background is None else np.mean)(shares(image - given))
    return (image, found) if share > LEAST_BACKGROUND_SHARE else None


def directions(fits: PatternTable, symmetry: str) -> np.ndarray | None:
    """The density (degree, order) of the beam directions that were found, or None if no view is preferred."""
    used = np.flatnonzero(fits.flag == USED)
    if len(used) < LEAST_PATTERNS or fits.usual_log_likelihood < ORIENTED_NATS:
        return None
    density, evenness = beam_directions.density(beam_directions.of(fits.quaternion[used]), symmetry)
    return density if evenness < PREFERRED_EVENNESS else None


def m_step(
    effects: Effects,
    residuals: Residuals,
    geometry: Geometry,
    means: np.ndarray,
    turned_off: frozenset[str] = frozenset(),
) -> Update:
    """From the sums of an E-step that used `effects`, and an intensity with these `means` (ring,)."""
    fringe, edge = geometry.fringe_voxels, geometry.detector.range_voxels()[1]
    size, centre = priors.fitted(residuals.priors[:1]), priors.fitted(residuals.priors[1:])
    found, offset = Effects(), np.array(effects.centre_voxels) + fringe * centre.means
    if SIZE not in turned_off and size.width_nats > SURE_NATS and size.width * edge > LEAST_BLUR_FRINGES * fringe:
        found = replace(found, size_spread=size.width)
    wanders = centre.width_nats > SURE_NATS and centre.width > LEAST_BLUR_FRINGES
    is_sure = CENTRE in effects.present or centre.mean_nats > SURE_NATS
    if CENTRE not in turned_off and (wanders or (is_sure and np.hypot(*offset) > LEAST_BLUR_FRINGES * fringe)):
        x, y = offset.tolist()
        found = replace(found, centre_voxels=(x, y), centre_spread_voxels=fringe * centre.width * wanders)
    mean_size = float(np.exp(size.means[0] + size.width**2 / 2)) if SIZE in effects.present else 1.0

    # Until size and centre are in the model, what they leave unexplained looks like a background.
    is_early = effects.background is None and found.present - effects.present
    if BACKGROUND in turned_off or is_early or not (learnt := _background(effects, residuals, geometry, means)):
        return Update(found, mean_size, None)
    image, separation = learnt
    return Update(
        replace(found, background=image, background_spread=separation.spread), mean_size, separation.ring_steps
    )
