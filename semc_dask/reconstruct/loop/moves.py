"""The moves. Each proposes another model, and search.py decides whether it stays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semc_dask.analysis.fit import Fit
from semc_dask.constants.effects import START_LEVEL
from semc_dask.constants.loop import (
    CROWDED_EVENNESS,
    CROWDED_SHARE,
    DAMAGED_SYMMETRY,
    DROPLET_SPREAD,
    FIRST_OUTLIER_SHARE,
    FIRST_SCALE_SPREAD,
    SPLIT_QUANTILES,
    SURE_SIGMAS,
    THINNED_QUANTILE,
    TRIAL_ITERATIONS,
    UNEXPLAINED_SHARE,
)
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc import symmetry
from semc_dask.emc.loop import m_step, scatter
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.model import beam_directions, effects
from semc_dask.model.components import DROPLET, OUTLIER, Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.loop import tasks
from semc_dask.reconstruct.loop.beginning import is_off_centre
from semc_dask.reconstruct.loop.findings import find_preferred_views
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.loop.tasks import Start
from semc_dask.reconstruct.settings import Settings
from semc_dask.sphere import groups, harmonics

References = Sequence[tuple[str, Intensity]]
"""The name and the intensity of each known particle."""


def is_crowded(candidate: Candidate, geometry: Geometry) -> bool:
    """Whether the patterns of any particle crowd on a few views. A start spreads such a crowd, and so distorts it."""
    fits = (candidate.fits or PatternTable(0)) + candidate.held_out
    return any(
        each.directions is not None
        and find_preferred_views(
            each.intensity, fits.take(np.flatnonzero(fits.component == number)), geometry, each.symmetry
        )
        is not None
        for number, each in enumerate(candidate.model.particles)
    )


def may_hold_another(leader: Candidate, number: int, fit: Fit) -> bool:
    """Whether the patterns of a class scatter about it as if some were of a second particle.

    Sizes and uneven views take up much of such a misfit, so with those it is enough that there may be one.
    """
    if leader.model.particles[number].has_slack:
        return fit.excess + fit.error > UNEXPLAINED_SHARE
    return leader.are_placed and fit.excess - SURE_SIGMAS * fit.error > UNEXPLAINED_SHARE


def _choose_by_view(fits: PatternTable, symmetry: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two choices (pattern,), bool: patterns whose views are about even, and those that are not in the rarest views.

    A start would spread a true crowd, which calls for the first. But single hits also crowd to avoid the views in which
    the model has learnt outliers, and then the second leaves those out.
    """
    beams = beam_directions.of(fits.quaternion)
    own = beam_directions.at(beam_directions.density(beams, symmetry)[0], beams)
    level = np.quantile(own, THINNED_QUANTILE, weights=1 / own, method="inverted_cdf")
    return rng.random(len(fits)) < max(level, START_LEVEL) / own, own >= np.quantile(own, THINNED_QUANTILE)


def start_again(sample: Sample, half: int, model: Model, kept: dict[int, Particle], is_doubt: bool) -> list[Model]:
    """Particles from noise for one half, but for those of its own that are `kept`, by their numbers.

    The leading model says only which patterns belong together, how large each is and which are too many of one view.
    Where it has sizes or crowds, there is a model for each way of heeding those. If this `is_doubt` of a plain start,
    the way that heeds neither is left out.
    """
    numbers, fits = sample.numbers(half), sample.fit_pool(half, model)
    sized, thinned, common, plain = [], [], [], []
    for number, particle in enumerate(model.particles):
        if number not in kept:
            rows = np.flatnonzero(fits.component == number)
            rows = rows if len(rows) else np.arange(len(fits))
            even, usual = (rows[each] for each in _choose_by_view(fits.take(rows), particle.symmetry, sample.rng))
            even = even if len(even) else rows
            sized.append(Start(particle, numbers[even], fits.size[even]))
            thinned.append(Start(particle, numbers[even]))
            common.append(Start(particle, numbers[usual]))
            plain.append(Start(particle, numbers[rows]))
    is_crowded = any(
        len(some.numbers) < CROWDED_SHARE * len(all_.numbers) for some, all_ in zip(thinned, plain, strict=True)
    )
    has_sizes = any(each.like.size_spread for each in sized)
    ways = [*[plain] * (not is_doubt), *[thinned, common] * is_crowded, *[sized] * has_sizes]
    ways = ways or [thinned]
    found = (particle for particle, _ in sample.climb(half, model, [start for way in ways for start in way]))
    return [
        replace(model, particles=tuple(kept.get(number) or next(found) for number in range(len(model.particles))))
        for _ in ways
    ]


def guess_symmetries(particle: Particle, geometry: Geometry) -> list[str]:
    """The groups that a particle may have lost because its patterns crowd on some of their equal views."""
    if particle.symmetry != groups.NONE or particle.evenness >= CROWDED_EVENNESS:
        return []
    return symmetry.guess_groups(particle.intensity.at(geometry.shells.radius_voxels), DAMAGED_SYMMETRY)[:2]


def impose_symmetry(sample: Sample, candidate: Candidate, number: int, group: str) -> Candidate:
    """With one particle turned onto a group's axes and averaged over it, and fitted anew under that symmetry."""
    particle = candidate.model.particles[number]
    axes = symmetry.find_axes(particle.intensity.at(sample.geometry.shells.radius_voxels), group)
    turned = particle.intensity.turned(axes.matrix)
    intensity = replace(turned, coefficients=groups.symmetrised(turned.coefficients, group))
    particle = replace(particle, intensity=intensity, directions=None, symmetry=group)
    return sample.refine(candidate.half, candidate.model.with_particle(number, particle), 2 * TRIAL_ITERATIONS)


def release_symmetry(particle: Particle, settings: Settings) -> Particle:
    """With no symmetry but the one that the user has named."""
    return particle if settings.symmetry else replace(particle, symmetry=groups.NONE, self_rotation_cc=None)


def _strangeness(fits: PatternTable) -> np.ndarray:
    """(pattern,): how far along the one way in which patterns are odd together, from those that gain most.

    A model gives the patterns of another particle odd sizes and backgrounds, and they gain less for each photon.
    """
    gains = fits.log_likelihood / (fits.fluence * fits.size**4 + 1e-9)
    columns = [column for column in (gains, fits.size, fits.background_scale) if np.ptp(column) > 1e-4]
    ranks = np.stack([np.argsort(np.argsort(column)) for column in columns or [gains]], axis=1) / len(fits) - 0.5
    axis = np.linalg.eigh(ranks.T @ ranks)[1][:, -1]
    return ranks @ axis * (-1 if axis[0] > 0 else 1)


def split(sample: Sample, leader: Candidate, number: int, parts: Sequence[np.ndarray], count: int) -> Candidate:
    """A particle from noise for each of some sets of pattern numbers, in place of one. They are fitted to `count`."""
    model = leader.model
    like = replace(release_symmetry(model.particles[number], sample.settings), size_spread=0.0)
    starts = [Start(replace(like, share=like.share * len(own) / sum(map(len, parts))), own) for own in parts]
    first, *others = (particle for particle, _ in sample.climb(leader.half, model, starts))
    particles = *model.with_particle(number, first).particles, *others
    model = replace(model, particles=particles, scale_spread=min(model.scale_spread, FIRST_SCALE_SPREAD))
    return sample.refine(leader.half, model, TRIAL_ITERATIONS, count)


def find_kinds(sample: Sample, leader: Candidate, number: int) -> tuple[np.ndarray, ...]:
    """The numbers of a class's patterns and of the outliers, in groups whose features need no orientation."""
    numbers = sample.numbers(leader.half)
    if len(leader.model.particles) > 1:
        numbers = numbers[np.isin(sample.fit_pool(leader.half, leader.model).component, (number, OUTLIER))]
    return sample.submit(tasks.look_for_kinds, numbers, sample.settings.seed) if len(numbers) else ()


def split_by_strangeness(sample: Sample, leader: Candidate, number: int, count: int) -> Candidate | None:
    """`split`, into a class's usual patterns and its odd ones."""
    numbers, fits = sample.numbers(leader.half), sample.fit_pool(leader.half, leader.model)
    rows = np.flatnonzero(fits.component == number)
    if len(rows) < 8:
        return None
    strangeness = _strangeness(fits.take(rows))
    usual, odd = np.quantile(strangeness, SPLIT_QUANTILES)
    return split(
        sample, leader, number, [numbers[rows[strangeness <= usual]], numbers[rows[strangeness >= odd]]], count
    )


def split_by_residuals(
    sample: Sample, leader: Candidate, number: int, groups: np.ndarray, count: int
) -> Candidate | None:
    """Two copies of a particle, which begin with the two `groups` (pattern,) of `Misfit`, among `count` patterns."""
    model, fits = leader.model, leader.fits
    if fits is None or not (groups == 1).any():
        return None
    like = replace(model.particles[number], share=model.particles[number].share / 2)
    last = fits.having(
        component=np.select(
            [groups == 1, (groups < 0) & (fits.component == number)], [len(model.particles), OUTLIER], fits.component
        )
    )
    model = replace(model, particles=(*model.with_particle(number, like).particles, like))
    return sample.refine(leader.half, model, TRIAL_ITERATIONS, count, last)


def are_of_one_size(leader: Candidate) -> bool:
    """Whether the patterns that pass for droplets vary less in size than droplets do."""
    fits = (leader.fits or PatternTable(0)) + leader.held_out
    sizes = np.log(fits.size[fits.component == DROPLET])
    return len(sizes) > 0 and 1.48 * np.median(abs(sizes - np.median(sizes))) < DROPLET_SPREAD


def add_particle(sample: Sample, leader: Candidate, components: Sequence[int], count: int) -> Candidate | None:
    """A further particle from noise, for the patterns of some components that are no particles."""
    model, is_own = leader.model, np.isin(sample.fit_pool(leader.half, leader.model).component, components)
    if is_own.sum() < 8:
        return None
    like = release_symmetry(max(model.particles, key=lambda each: each.share), sample.settings)
    like = replace(like, share=float(is_own.mean()), size_spread=0.0)
    ((particle, _),) = sample.climb(leader.half, model, [Start(like, sample.numbers(leader.half)[is_own])])
    return sample.refine(leader.half, replace(model, particles=(*model.particles, particle)), TRIAL_ITERATIONS, count)


def start_without_background(
    sample: Sample, half: int, model: Model, given: Model, first: ShellModel | None
) -> Candidate:
    """One particle from the `first` shells or from noise, under no more background than was `given`.

    The photons of a flat or a long particle vary with the view, and most near the beam. Before any orientation is
    known, that looks just like a fluence that varies over a steady background.
    """
    beams = (replace(beam, background=own.background) for beam, own in zip(model.beams, given.beams, strict=True))
    model, numbers = replace(model, beams=tuple(beams)), sample.numbers(half)
    like = replace(given.particles[0], symmetry=model.particles[0].symmetry)
    ((particle, _),) = sample.climb(half, model, [Start(like, sample.screen(numbers), first=first)])
    return sample.refine(half, model.with_particle(0, particle), TRIAL_ITERATIONS)


def add_reference(model: Model, name: str, intensity: Intensity, geometry: Geometry) -> Model:
    """With a known particle, which may have any brightness, and whose intensity is held."""
    like = max(model.particles, key=lambda each: each.share)
    radii = like.intensity.radius_voxels
    intensity = Intensity(radii, harmonics.resized(intensity.at(radii), like.intensity.bandlimit))
    known = replace(
        like,
        intensity=m_step.keep_positive(intensity, model, geometry),
        share=FIRST_OUTLIER_SHARE,
        fluence_spread=max(like.fluence_spread, 1.0),
        excess_variance=float(scatter.EXCESSES[-1]),
        directions=None,
        symmetry=groups.NONE,
        self_rotation_cc=None,
        reference=name,
        is_held=True,
        motion=None,
    )
    return replace(model, particles=(*model.particles, known))


def drop_particle(model: Model, number: int) -> Model:
    """Without one of its particles."""
    return replace(model, particles=(*model.particles[:number], *model.particles[number + 1 :]))


def drop_effect(model: Model, effect: str, given: Model) -> Model | None:
    """With the prior of an effect held as it was `given`, or None if that changes nothing."""
    held, pairs = replace(model, fixed=model.fixed | {effect}), list(zip(model.beams, given.beams, strict=True))
    if effect == effects.SIZE and any(each.size_spread for each in model.particles):
        return replace(held, particles=tuple(replace(each, size_spread=0.0) for each in model.particles))
    if effect == effects.CENTRE and effect in given.fixed - model.fixed:
        beams = tuple(replace(beam, centre_voxels=first.centre_voxels) for beam, first in pairs)
        return replace(held, beams=beams, centre_spread_voxels=0.0)
    if effect == effects.CENTRE and model.centre_spread_voxels:
        return replace(model, fixed=model.fixed | {m_step.CENTRE_SPREAD}, centre_spread_voxels=0.0)
    if effect == effects.BACKGROUND and effect not in model.fixed:
        return replace(held, beams=tuple(replace(beam, background=first.background) for beam, first in pairs))
    return None


def drop_inner_background(sample: Sample, model: Model, given: Model) -> Model:
    """With the background that was `given`, out to half the radius at which speckles outgrow the sample's bandlimit."""
    geometry = sample.geometry
    is_inner = 2 * np.pi * geometry.detector.radius_voxels / geometry.fringe_voxels < sample.bandlimit / 2
    beams = (
        replace(beam, background=np.where(is_inner, first.background, beam.background))
        for beam, first in zip(model.beams, given.beams, strict=True)
    )
    return replace(model, beams=tuple(beams))


def free_effect(model: Model, effect: str) -> Model:
    """With the prior of an effect learnt."""
    is_new = effect == effects.BACKGROUND and not any(beam.background.any() for beam in model.beams)
    return replace(
        model, fixed=model.fixed - {effect}, scale_spread=FIRST_SCALE_SPREAD if is_new else model.scale_spread
    )


def _centre(model: Model) -> Model:
    """With every beam held where the geometry has it."""
    beams = tuple(replace(beam, centre_voxels=(0.0, 0.0)) for beam in model.beams)
    return replace(model, beams=beams, centre_spread_voxels=0.0, fixed=model.fixed | {effects.CENTRE})


def hold_absent_effects(model: Model, geometry: Geometry) -> Model:
    """With the effects that the sample has not shown held at nothing, since more patterns could only feign them."""
    if not any(each.size_spread for each in model.particles):
        model = replace(model, fixed=model.fixed | {effects.SIZE})
    if not model.centre_spread_voxels:
        model = replace(model, fixed=model.fixed | {m_step.CENTRE_SPREAD})
        model = model if is_off_centre(model, geometry.fringe_voxels) else _centre(model)
    return model if any(beam.background.any() for beam in model.beams) else replace(model, scale_spread=0.0)


def hold_as(model: Model, leader: Model, given: Model) -> Model:
    """With the effects held that the leader holds, at what was `given`, and the others free."""
    if effects.BACKGROUND in model.fixed - leader.fixed:
        model = replace(model, beams=leader.beams)
    for name in sorted(leader.fixed - model.fixed):
        model = drop_effect(model, effects.CENTRE if name == m_step.CENTRE_SPREAD else name, given) or model
    model = _centre(model) if effects.CENTRE in leader.fixed else model
    return replace(model, fixed=leader.fixed, scale_spread=leader.scale_spread and model.scale_spread)
