"""The loop: E-step and M-step by turns, under one rule for momentum and one for stopping.

Both rules look at whether a step points the way of the one before. If it does, EM is crawling along a valley, and is
pushed on. If it does not, the steps are only the noise of the sampled poses, and the model has arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.loop import ALIGNED_STEPS, MOMENTUM, SETTLED_SHARE
from semc_dask.emc.loop import background
from semc_dask.emc.loop.m_step import keep_positive, m_step
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model.components import Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics

EStep = Callable[[Model, Stage], Sums]
_BAND_STARTS = (1, 4)
"""The rows that part the degrees into the mean, those up to 6, and the rest. The slow changes lie in the first two, as
when a background leaves the volume or a stretched particle relaxes, and the noise of the third would hide them.
"""


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, and the last iteration that led to it."""

    model: Model
    tried: Model
    """The one that the E-step was given."""
    sums: Sums
    before: Model
    """What the M-step before made, or else the first model."""
    is_settled: bool


def _with_coefficients(particle: Particle, coefficients: np.ndarray) -> Particle:
    return replace(particle, intensity=Intensity(particle.intensity.radius_voxels, coefficients))


def resize(model: Model, bandlimit: int) -> Model:
    """With every intensity cut or padded to a bandlimit."""
    particles = (
        _with_coefficients(each, harmonics.resized(each.intensity.coefficients, bandlimit)) for each in model.particles
    )
    return replace(model, particles=tuple(particles))


def _step(first: Model, second: Model, geometry: Geometry, sums: Sums) -> list[np.ndarray]:
    """The change in each band of degrees, with the backgrounds in the first. Half its square is about its nats."""
    parts = []
    for start, end, own in zip(first.particles, second.particles, sums.particles, strict=True):
        now, bandlimit = end.intensity.coefficients, own.exposure.shape[-1]
        change = harmonics.resized(now, bandlimit) - harmonics.resized(start.intensity.coefficients, bandlimit)
        weights = np.sqrt(np.maximum(harmonics.means(own.exposure), 0) / harmonics.means(now))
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
    for particle, old in zip(model.particles, last.particles, strict=True):
        now = particle.intensity.coefficients
        by_degree = shares[np.searchsorted(_BAND_STARTS, range(now.shape[1]), "right")].astype(np.float32)[:, None]
        step = now - harmonics.resized(old.intensity.coefficients, now.shape[-1])
        pushed = _with_coefficients(particle, now + by_degree * step)
        particles.append(replace(pushed, intensity=keep_positive(pushed.intensity, model, geometry)))
    return replace(model, particles=tuple(particles))


def _nats_to_come(nats: np.ndarray, cosines: np.ndarray) -> float:
    """What is still to be gained, from each band's last step (band,) and its cosine with the one before."""
    # Aligned steps shrink like a geometric series. Noise alone gives a cosine between -0.5 and 0.
    ratios = np.clip(cosines, 0, MOMENTUM)
    series = np.where(cosines > ALIGNED_STEPS, (ratios / (1 - ratios)) ** 2, cosines < -0.5 - ALIGNED_STEPS)
    return float(nats @ series)


def iterate(model: Model, geometry: Geometry, stage: Stage, e_step: EStep, before: Model | None = None) -> Fitted:
    """Iterate until the model has settled, or as often as the stage allows. It came from the model `before`, if any."""
    tried = resize(model, stage.bandlimit)
    for count in range(1, stage.most_iterations + 1):
        sums = e_step(tried, stage)
        found = m_step(tried, geometry, sums)
        steps = _step(model, found, geometry, sums)
        cosines = np.array(
            list(map(_cosine, steps, _step(before, model, geometry, sums))) if before else [0.0] * len(steps)
        )
        nats = np.array([np.linalg.norm(step) ** 2 / 2 / len(sums.fits) for step in steps])
        enough = SETTLED_SHARE * max(sums.fits.usual_log_likelihood, 1.0)
        fitted = Fitted(found, tried, sums, model, bool(before and _nats_to_come(nats, cosines) < enough))
        if fitted.is_settled:
            break
        # Half a step back ends an oscillation.
        tried = _push(found, model, geometry, np.maximum(MOMENTUM * cosines, -0.5))
        # A first step mostly puts right what the stage before could not do, and says nothing of the next.
        before, model = model if before or count > 1 else None, found
    return fitted
