"""The moves. Each proposes another model, and search.py decides whether it stays."""

from dataclasses import replace

import numpy as np

from semc_dask.constants.effects import START_LEVEL
from semc_dask.constants.loop import (
    CROWDED_SHARE,
    DOUBLE_BRIGHTNESS,
    FIRST_OUTLIER_SHARE,
    FIRST_SCALE_SPREAD,
    MOST_ITERATIONS,
    SPLIT_QUANTILES,
    THINNED_QUANTILE,
)
from semc_dask.data.detector import IGNORED
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import m_step
from semc_dask.emc.loop.stage import Stage
from semc_dask.model import beam_directions, effects, fluence
from semc_dask.model.components import OUTLIER, Beam, Model, Particle
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.loop.sample import Candidate, Sample
from semc_dask.reconstruct.loop.tasks import Start, beams_of
from semc_dask.reconstruct.settings import Settings
from semc_dask.sphere import groups, harmonics

_BEAM_PATTERNS = 300
"""Enough to place a beam within a hundredth of a fringe."""


def featureless(sample: Sample, settings: Settings) -> Model:
    """What the import knew: the radial profile, and any background that was given."""
    store, geometry, detector = sample.tasks.store, sample.geometry, sample.geometry.detector
    given, in_use = geometry.shells.of_background.weight * (detector.mask < IGNORED), store.table.half >= 0
    setups = store.table.setup[in_use][np.unique(beams_of(store)[in_use], return_index=True)[1]]
    beams = tuple(Beam(given * (detector.setups == setup), setup=setup) for setup in setups.tolist())
    radii = m_step.sphere_radii(geometry)
    profile = np.interp(radii, geometry.rings.radius_voxels, geometry.profile).astype(np.float32)
    # A model that is still wrong would only spoil a background that was measured.
    model = Model((), beams, fixed=settings.without | ({effects.BACKGROUND} if given.any() else set()))
    intensity = m_step.keep_positive(
        Intensity(radii, harmonics.flat(len(radii), 3) * profile[:, None, None]), model, geometry
    )
    return replace(model, particles=(Particle(intensity, fluence_spread=float(store.fluence_shape != fluence.FIXED)),))


def survey(sample: Sample, settings: Settings) -> Model:
    """What needs no orientation: each beam's centre and background, from the loop's steps on a featureless particle."""
    model, geometry, stage = featureless(sample, settings), sample.geometry, Stage("Survey", 3, n_samples=1)
    count = max(sample.size, _BEAM_PATTERNS * len(model.beams))
    numbers = replace(sample.tasks.store, screened=True).batch(count, sample.rng)
    # The background's scale stays held until the end, or it would stand in for the features that the particle lacks.
    n_still = 0
    for _ in range(MOST_ITERATIONS):
        sums = sample.tasks.e_step(model, stage, numbers, sample.draw_stream())
        last, model = model, m_step.m_step(model, geometry, sums)
        # The background is learnt once the centres have come to rest.
        n_still += bool(m_step.are_centres_still(last, model, geometry).all())
        if n_still == 3:
            break
    particle = replace(model.particles[0], symmetry=settings.symmetry or groups.NONE)
    return replace(
        model,
        scale_spread=FIRST_SCALE_SPREAD,
        particles=(particle,),
        centre_spread_voxels=0.0,
        outlier_shares=(FIRST_OUTLIER_SHARE,) * 4,
    )


def start_first(sample: Sample, model: Model) -> Model:
    """A particle from noise, for the patterns of half A that passed the import's screen."""
    numbers = sample.numbers(0)
    passed = numbers[~sample.tasks.store.table.screened_out[numbers]]
    start = Start(model.particles[0], passed if len(passed) else numbers, None)
    return replace(model, particles=sample.tasks.from_noise(model, [start], sample.bandlimit, sample.rng))


def _thin(fits: PatternTable, symmetry: str, rng: np.random.Generator) -> np.ndarray:
    """Which patterns (pattern,), bool, to keep so that their views are about even. A start would spread a crowd."""
    beams = beam_directions.of(fits.quaternion)
    density = beam_directions.density(beams, symmetry)[0]
    own = beam_directions.at(density, beams)
    level = np.quantile(own, THINNED_QUANTILE, weights=1 / own, method="inverted_cdf")
    return rng.random(len(fits)) < max(level, START_LEVEL) / own


def start_again(sample: Sample, leader: Candidate, kept: dict[int, Particle]) -> list[Model]:
    """Particles from noise for the other half, but for those of its own that are `kept`, by their numbers.

    The leader says only which patterns belong together, how large each is and which are too many of one view. Sizes and
    crowds may be what a wrong model has made up, so where it has those, further models start without them.
    """
    model, numbers = leader.model, sample.numbers(1 - leader.half)
    fits, sized, thinned, plain = sample.fits(model, numbers), [], [], []
    for number, particle in enumerate(model.particles):
        if number not in kept:
            rows = np.flatnonzero(fits.component == number)
            rows = rows if len(rows) else np.arange(len(fits))
            even = rows[_thin(fits.take(rows), particle.symmetry, sample.rng)]
            sized.append(Start(particle, numbers[even], fits.size[even]))
            thinned.append(Start(particle, numbers[even], None))
            plain.append(Start(particle, numbers[rows], None))
    is_crowded = any(
        len(some.numbers) < CROWDED_SHARE * len(all_.numbers) for some, all_ in zip(thinned, plain, strict=True)
    )
    ways = [plain, *[thinned] * is_crowded, *[sized] * any(start.like.size_spread for start in sized)]
    found = iter(sample.tasks.from_noise(model, [start for way in ways for start in way], sample.bandlimit, sample.rng))
    return [
        replace(model, particles=tuple(kept.get(number) or next(found) for number in range(len(model.particles))))
        for _ in ways
    ]


def _strangeness(fits: PatternTable) -> np.ndarray:
    """(pattern,): how far along the one way in which patterns are odd together, from those that gain most.

    A model gives the patterns of another particle odd sizes and backgrounds, and they gain less for each photon.
    """
    gains = fits.log_likelihood / (fits.fluence * fits.size**4 + 1e-9)
    columns = [column for column in (gains, fits.size, fits.background_scale) if np.ptp(column) > 1e-4]
    ranks = np.stack([np.argsort(np.argsort(column)) for column in columns or [gains]], axis=1) / len(fits) - 0.5
    axis = np.linalg.eigh(ranks.T @ ranks)[1][:, -1]
    return ranks @ axis * (-1 if axis[0] > 0 else 1)


def split(sample: Sample, leader: Candidate, number: int) -> Model | None:
    """Two particles from noise in place of one: for its usual patterns, and for its odd ones and the outliers."""
    model, numbers = leader.model, sample.numbers(leader.half)
    fits, like = sample.fits(model, numbers), replace(model.particles[number], size_spread=0.0)
    rows = np.flatnonzero((fits.component == number) | (fits.component == OUTLIER))
    if len(rows) < 8:
        return None
    strangeness = _strangeness(fits.take(rows))
    usual, odd = np.quantile(strangeness, SPLIT_QUANTILES)
    parts = rows[strangeness <= usual], rows[strangeness >= odd]
    starts = [
        Start(replace(like, share=like.share * len(own) / sum(map(len, parts))), numbers[own], None) for own in parts
    ]
    first, second = sample.tasks.from_noise(model, starts, sample.bandlimit, sample.rng)
    model = model.with_particle(number, first)
    return replace(
        model, particles=(*model.particles, second), scale_spread=min(model.scale_spread, FIRST_SCALE_SPREAD)
    )


def drop_particle(model: Model, number: int) -> Model:
    """Without one of its particles."""
    return replace(model, particles=(*model.particles[:number], *model.particles[number + 1 :]))


def drop_effect(model: Model, effect: str, given: Model) -> Model | None:
    """With the prior of an effect held as it was `given`, or None if that changes nothing."""
    held = replace(model, fixed=model.fixed | {effect})
    if effect == effects.SIZE and any(each.size_spread for each in model.particles):
        return replace(held, particles=tuple(replace(each, size_spread=0.0) for each in model.particles))
    if effect == effects.CENTRE and model.centre_spread_voxels:
        return replace(model, fixed=model.fixed | {m_step.CENTRE_SPREAD}, centre_spread_voxels=0.0)
    if effect == effects.BACKGROUND and effect not in model.fixed:
        pairs = zip(model.beams, given.beams, strict=True)
        return replace(held, beams=tuple(replace(beam, background=first.background) for beam, first in pairs))
    return None


def hold_as(model: Model, leader: Model) -> Model:
    """With the effects dropped that the leader has dropped."""
    if effects.BACKGROUND in model.fixed - leader.fixed:
        model = replace(model, beams=leader.beams)
    for name in leader.fixed - model.fixed:
        model = drop_effect(model, effects.CENTRE if name == m_step.CENTRE_SPREAD else name, leader) or model
    return replace(model, fixed=leader.fixed)


def may_be_double_hits(leader: Candidate, rival: Candidate, number: int) -> bool:
    """Whether the patterns of one of the rival's particles were outliers to the leader, and brighter than its inliers.

    Double hits are, and they have enough in common to pass for a particle.
    """
    before, members = leader.held_out, rival.held_out.component == number
    if not (members.any() and (before.component >= 0).any()):
        return False
    bright = before.fluence * before.size**4
    is_bright = np.median(bright[members]) > DOUBLE_BRIGHTNESS * np.median(bright[before.component >= 0])
    return bool(is_bright and np.mean(before.component[members] < 0) > 0.5)
