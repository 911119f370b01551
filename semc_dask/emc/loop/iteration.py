"""The loop: E-step and M-step by turns, under one rule for momentum and one for stopping.

Both rules look at whether a step points the way of the one before. If it does, EM is crawling along a valley, and is
pushed on. If it does not, the steps are only the noise of the sampled poses, and the model has arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from semc_dask.constants.loop import (
    ALIGNED_STEPS,
    MOMENTUM,
    PLACED_NATS,
    SEARCHED_SHARE,
    SETTLED_SHARE,
    STEADY_BACKGROUND,
)
from semc_dask.constants.motion import STALE_COORDINATES
from semc_dask.constants.schedule import UNPLACED_NATS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import background
from semc_dask.emc.loop.m_step import keep_positive, m_step, stack_sums
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model import effects
from semc_dask.model.components import OUTLIER, Model, Particle
from semc_dask.model.contrast import needs_more_degrees
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics

EStep = Callable[[Model, PatternTable | None], Sums]
"""Takes a model, and the last fits of the patterns as `e_step` does, to their sums."""
Trace = tuple[tuple[float, ...], ...]
"""For each iteration: its stage as in STAGES, its bandlimit, its patterns, and their usual log-likelihood."""
STAGES = {"Refine": 0, "Merge": 1, "Orient": 2, "Search": 3, "Mates": 4}
"""The numbers by which results hold the stages."""
_MORE_DEGREES = 16
_SURE = 0.99
_BAND_STARTS = (1, 4)
"""The rows that part the degrees into the mean, those up to 6, and the rest. The slow changes lie in the first two, as
when a background leaves the volume or a stretched particle relaxes, and the noise of the third would hide them.
"""


@dataclass(frozen=True, eq=False)
class Iterating:
    """The loop between two iterations."""

    model: Model
    """What the last M-step made, or else the first model."""
    tried: Model
    """The same with momentum, for the next E-step."""
    before: Model | None = None
    """The one before `model`, if the step from there says something of the next."""
    last: PatternTable | None = None
    """The fits from which the patterns go on, as in `e_step`."""
    sums: Sums | None = None
    """Of the last E-step."""
    count: int = 0
    """The iterations on these patterns."""
    is_settled: bool = False
    trace: Trace = ()

    @classmethod
    def begin(
        cls, model: Model, stage: Stage, before: Model | None = None, last: PatternTable | None = None
    ) -> "Iterating":
        """Before the first iteration of a stage."""
        return cls(model, resize(model, stage.bandlimit), before, last)

    def for_other_patterns(self) -> "Iterating":
        """The same model, before the first iteration on another set."""
        tried = resize(self.model, self.tried.particles[0].intensity.bandlimit)
        return Iterating(self.model, tried, self.before, trace=self.trace)

    def is_done(self, stage: Stage) -> bool:
        """Whether the model has settled, or has had as many iterations as the stage allows."""
        return self.is_settled or self.count >= stage.most_iterations

    @property
    def fits(self) -> PatternTable | None:
        """Those of the last E-step."""
        return self.sums.fits if self.sums else None


class Merge(NamedTuple):
    """A model, and the sums of all the patterns of one set that it was last fitted to."""

    model: Model
    merged: tuple[np.ndarray, ...]
    """For each particle, (2, sphere, degree, order): the photons and their exposure, at a mean fluence of 1."""
    fits: PatternTable
    probabilities: np.ndarray
    """(pattern, particle)."""
    is_settled: bool
    trace: Trace

    @classmethod
    def of(cls, state: Iterating) -> "Merge":
        """Where a loop that has made an iteration stands."""
        assert state.sums
        merged = tuple(map(stack_sums, state.sums.particles))
        probabilities = state.sums.probabilities[:, : len(merged)]
        return cls(state.model, merged, state.sums.fits, probabilities, state.is_settled, state.trace)


def resize(model: Model, bandlimit: int) -> Model:
    """With every intensity cut or padded to a bandlimit."""
    return replace(model, particles=tuple(each.mapped(lambda own: own.resized(bandlimit)) for each in model.particles))


def _list_volumes(particle: Particle) -> list[Intensity]:
    """Its mean intensity, and what a standard deviation of each coordinate adds to that."""
    mean, motion = particle.intensity, particle.motion
    if not motion:
        return [mean]
    ends = ([motion.move(mean, sign * unit).coefficients / 2 for sign in (1, -1)] for unit in np.eye(motion.n_modes))
    return [mean, *(Intensity(mean.radius_voxels, high - low) for high, low in ends)]


def _step(first: Model, second: Model, geometry: Geometry, sums: Sums) -> list[np.ndarray]:
    """The change in each band of degrees, with the backgrounds in the first. Half its square is about its nats."""
    parts = []
    for start, end, own in zip(first.particles, second.particles, sums.particles, strict=True):
        bandlimit = own.exposure.shape[-1]
        weights = np.sqrt(np.maximum(harmonics.means(own.exposure), 0) / harmonics.means(end.intensity.coefficients))
        for before, now in zip(_list_volumes(start), _list_volumes(end), strict=True):
            change = now.resized(bandlimit).coefficients - before.resized(bandlimit).coefficients
            parts.append(change * weights[:, None, None] * np.sqrt(harmonics.order_weights(bandlimit)))
    means, *features = np.split(np.concatenate(parts), _BAND_STARTS, axis=1)
    weights = np.sqrt(len(sums.fits) / len(first.beams) / background.envelope(geometry).clip(1e-30))
    stray = [
        (end.background - start.background) * weights for start, end in zip(first.beams, second.beams, strict=True)
    ]
    return [np.concatenate([means.ravel(), *stray]), *features]


def _cosine(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))


def _push(model: Model, last: Model, geometry: Geometry, shares: np.ndarray) -> Model:
    """A model, moved on by a share (band,) of the way that it has come from the `last`. The beams go with the means."""
    beams = tuple(
        replace(beam, background=np.maximum(beam.background + shares[0] * (beam.background - old.background), 0))
        for beam, old in zip(model.beams, last.beams, strict=True)
    )
    model, particles = replace(model, beams=beams), []

    def push(intensity: Intensity, before: Intensity) -> Intensity:
        now = intensity.coefficients
        by_degree = shares[np.searchsorted(_BAND_STARTS, range(now.shape[1]), "right")].astype(np.float32)[:, None]
        return replace(intensity, coefficients=now + by_degree * (now - before.resized(now.shape[-1]).coefficients))

    for particle, old in zip(model.particles, last.particles, strict=True):
        motion, pushed = particle.motion, push(particle.intensity, old.intensity)
        if motion and old.motion:
            motion = replace(motion, terms=tuple(map(push, motion.terms, old.motion.terms)))
        particles.append(replace(particle, intensity=keep_positive(pushed, model, geometry), motion=motion))
    return replace(model, particles=tuple(particles))


def _nats_to_come(nats: np.ndarray, cosines: np.ndarray) -> float:
    """What is still to be gained, from each band's last step (band,) and its cosine with the one before."""
    # Aligned steps shrink like a geometric series. Noise alone gives a cosine between -0.5 and 0.
    ratios = np.clip(cosines, 0, MOMENTUM)
    series = np.where(cosines > ALIGNED_STEPS, (ratios / (1 - ratios)) ** 2, cosines < -0.5 - ALIGNED_STEPS)
    return float(nats @ series)


def _guess_nats_to_come(nats: np.ndarray, model: Model, fits: PatternTable, count: int) -> float:
    """The same after the first or the second step on some patterns, with none before it that says anything.

    EM crawls where a background, sizes or a crowd of like views can make up for the intensity, and where many
    patterns are hardly placed. Otherwise a step leaves about a third of its length to come, and so a tenth of its nats.
    """
    is_slow = effects.BACKGROUND not in model.fixed or any(each.has_slack for each in model.particles)
    if not is_slow and fits.usual_log_likelihood < UNPLACED_NATS / 2:
        # Momentum on the grid has done more for such broad posteriors than a few samples of them can.
        return 0.0
    if not is_slow and fits.usual_log_likelihood > 3 * PLACED_NATS:
        return float(nats.sum() / 10)
    return _nats_to_come(nats, np.array([MOMENTUM, MOMENTUM, 0])) if count > 1 else np.inf


def _weigh_modes(model: Model, geometry: Geometry, sums: Sums) -> float:
    """What all the modes of motion hold, in the nats of `_step` for each pattern."""
    still = (
        replace(each, motion=each.motion and each.motion.mapped(lambda term: term.scaled(0)))
        for each in model.particles
    )
    parts = _step(replace(model, particles=tuple(still)), model, geometry, sums)
    return float(sum(np.linalg.norm(part) ** 2 for part in parts) / 2 / len(sums.fits))


def keep_placed(fits: PatternTable) -> PatternTable:
    """The same fits as a `last` table in which only the patterns that are surely placed belong to a particle.

    Those that gain least for their photons are the likeliest to be at a wrong peak, and are searched for again too.
    """
    is_placed = (fits.component >= 0) & (fits.probability > _SURE) & (fits.log_likelihood > PLACED_NATS)
    if is_placed.any():
        gains = fits.log_likelihood / (fits.fluence * fits.size**4 + 1e-9)
        is_placed &= gains > np.quantile(gains[is_placed], SEARCHED_SHARE)
    return fits.having(component=np.where(is_placed, fits.component, OUTLIER))


def advance(state: Iterating, geometry: Geometry, stage: Stage, e_step: EStep) -> Iterating:
    """One E-step and one M-step."""
    model, before, count = state.model, state.before, state.count + 1
    sums = e_step(state.tried, state.last)
    found, fits = m_step(state.tried, geometry, sums), sums.fits
    steps, bandlimit = _step(model, found, geometry, sums), state.tried.particles[0].intensity.bandlimit
    cosines = np.array(
        list(map(_cosine, steps, _step(before, model, geometry, sums))) if before else [0.0] * len(steps)
    )
    nats = np.array([np.linalg.norm(step) ** 2 / 2 / len(fits) for step in steps])
    to_come = _nats_to_come(nats, cosines) if before else _guess_nats_to_come(nats, found, fits, count)
    is_settled = to_come < SETTLED_SHARE * max(fits.usual_log_likelihood, 1.0)
    # A background gains little until it is nearly right, so its own steps have to be small too.
    moves = [abs((new.background - old.background).sum()) for new, old in zip(found.beams, model.beams, strict=True)]
    is_steady = bool(max(moves) < STEADY_BACKGROUND * (geometry.mean_photons + geometry.shells.backgrounds.sum()))
    is_settled &= is_steady
    if count == 1 and any(each.motion for each in found.particles):
        is_settled &= bool(nats.sum() < STALE_COORDINATES * _weigh_modes(found, geometry, sums))
    # Half a step back ends an oscillation.
    shares = np.maximum(MOMENTUM * cosines, -0.5)
    if stage.is_pushed and UNPLACED_NATS < fits.usual_log_likelihood < PLACED_NATS:
        # The features that choose among such a pattern's peaks grow from nothing, by steps that the noise hides.
        # Fainter patterns have had their momentum on the grid.
        shares[1:], is_settled = MOMENTUM * (count > 1), False
    tried = _push(found, model, geometry, shares)
    on_rings = (each.intensity.at(geometry.shells.radius_voxels) for each in found.particles)
    if bandlimit < stage.most_bandlimit and any(map(needs_more_degrees, on_rings)):
        tried = resize(tried, min(bandlimit + _MORE_DEGREES, stage.most_bandlimit))
        is_settled &= count == stage.most_iterations
    # A peak that was found under another background may be the wrong one.
    last = fits if not stage.n_searches else keep_placed(fits) if count >= stage.n_searches and is_steady else None
    trace = *state.trace, (STAGES[stage.name], bandlimit, len(fits), fits.usual_log_likelihood)
    # A first step mostly puts right what the stage before could not do, and says nothing of the next.
    return Iterating(found, tried, model if before or count > 1 else None, last, sums, count, is_settled, trace)
