"""The two halves of each of the loop's particles: compared, joined, and put in the form that outcome.py reads."""

from dataclasses import replace

import numpy as np

from semc_dask.analysis import halves
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import iteration, m_step, proposals, scatter
from semc_dask.emc.loop.iteration import Fitted
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.emc.sums import Merged
from semc_dask.model import fluence
from semc_dask.model.effects import Effects
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.classes import Class, Mixture, in_shared_frames
from semc_dask.reconstruct.halves import CheckedSolution
from semc_dask.reconstruct.loop import findings
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.steps import Solution
from semc_dask.sphere import harmonics
from semc_dask.sphere.rotations import rotated
from semc_dask.store.reading import Store
from semc_dask.store.subset import Subset


def _select(store: Store, numbers: np.ndarray, intensity: Intensity) -> Store:
    """A store of one class's patterns, with its own radial profile."""
    members, detector = np.zeros(store.header.n_patterns, bool), store.geometry.detector
    members[numbers] = True
    survey = proposals.mean_pattern(intensity, detector, detector.radius_voxels), store.geometry.fringe_voxels
    subset = Subset.of(members, np.zeros_like(members), *survey, np.array(store.header.count_moments))
    return replace(store, subset=subset)


def _sums(half: Fitted, number: int, bandlimit: int) -> np.ndarray:
    """One particle's merged photons and their exposure (2, sphere, degree, order), at a mean fluence of 1."""
    sums = half.sums.particles[number]
    photons = m_step.restore_photons(half.tried.particles[number].intensity, sums)
    exposure = sums.exposure * np.float32(max(sums.fluence[0], 1) / max(sums.fluence[1], 1e-9))
    return harmonics.resized(np.stack([photons, exposure]), bandlimit)


def _estimate(
    store: Store, pair: list[Fitted], number: int, intensity: Intensity, exposure: np.ndarray, fits: PatternTable
) -> Estimate:
    """Of its merge and its search, outcome.py reads only the exposure, the counts, the table and the symmetry."""
    particle, geometry, count = pair[0].model.particles[number], store.geometry, int(np.sum(fits.component == number))
    on_rings = Intensity(intensity.radius_voxels, exposure).at(geometry.rings.radius_voxels)
    merged = Merged(count, 0.0, 0.0, 0.0, float(count), 0 * on_rings, on_rings, np.zeros(3), np.zeros(1), fits)
    shape = particle.fluence_spread**-2 if particle.fluence_spread else fluence.FIXED
    flat = harmonics.flat(len(geometry.shells), 1)
    search = ShellModel(flat, geometry.shell_bandlimits, shape, particle.annealing_photons, particle.symmetry)
    learnt = Effects.mean(*(findings.average_effects(half.model, number, store) for half in pair))
    views = findings.find_preferred_views(intensity, fits, geometry, particle.symmetry)
    return Estimate(intensity, merged, search, replace(learnt, directions=views), all(half.is_settled for half in pair))


def _doubts(pair: list[Fitted], number: int, is_independent: bool) -> tuple[str, ...]:
    doubts = []
    if min(half.model.particles[number].excess_variance for half in pair) >= scatter.EXCESSES[-2]:
        doubts.append(
            "The patterns scatter about the volume by more than their Poisson noise. The particles may differ in "
            "shape, or the geometry or the gain may be wrong."
        )
    if not is_independent:
        doubts.append("Both halves began from one start, since every other failed, so CC1/2 cannot show its errors.")
    return tuple(doubts)


def _join_particle(
    store: Store, pair: list[Fitted], number: int, leader: int, is_independent: bool, is_largest: bool
) -> Class | None:
    """In the frame of half A, or None if it has no patterns. The largest class also lists all the outliers."""
    bandlimit, geometry = max(half.model.particles[number].intensity.bandlimit for half in pair), store.geometry
    first, second = (iteration.resize(half.model, bandlimit).particles[number].intensity for half in pair)
    matrix = halves.rotation_onto(second, first, geometry)
    second, order = second.turned(matrix), np.argsort(np.concatenate([half.numbers() for half in store.halves()]))
    fits = (pair[0].sums.fits + pair[1].sums.fits.turned(matrix)).take(order)
    rows = np.flatnonzero((fits.component == number) | (is_largest & (fits.component < 0)))
    if not len(rows):
        return None
    own, fits = _select(store, store.numbers()[rows], first), fits.take(rows)
    n_members = int(np.sum(fits.component == number))
    scores = halves.scores(first, second, own.geometry, n_members // 2, fits.usual_log_likelihood)
    photons, exposure = _sums(pair[0], number, bandlimit) + rotated(_sums(pair[1], number, bandlimit), matrix)
    # Adding two different volumes would blur both.
    intensity = (first, second)[leader]
    if scores.agree:
        guess = Intensity(first.radius_voxels, (first.coefficients + second.coefficients) / np.float32(2))
        intensity = m_step.fit_intensity(geometry, guess, photons, exposure, pair[0].model.particles[number].symmetry)
    whole = Solution(_estimate(own, pair, number, intensity, exposure, fits), None, None, np.zeros((0, 4)))
    found = CheckedSolution(whole, (first, second), scores, is_sum_of_halves=scores.agree)
    return Class(own, found, doubts=_doubts(pair, number, is_independent))


def join(store: Store, settings: Settings, pair: list[Fitted], leader: int, is_independent: bool) -> Mixture:
    """The classes of both halves' last fits. `leader` is the half whose model was the likelier on the sample.

    A smaller class whose halves do not agree is left out, unless the number of classes was given.
    """
    order = np.argsort(np.concatenate([half.numbers() for half in store.halves()]))
    chances = np.concatenate([half.sums.probabilities for half in pair])[order, : len(pair[0].model.particles)]
    ranked, kept, n_unconfirmed = np.argsort(-chances.sum(0), kind="stable").tolist(), {}, 0
    for number in ranked:
        if found := _join_particle(store, pair, number, leader, is_independent, number == ranked[0]):
            if number == ranked[0] or settings.n_classes or found.found.is_sum_of_halves:
                kept[number] = found
            else:
                n_unconfirmed += found.store.n_patterns
    chances = chances[:, list(kept)] / np.maximum(chances.sum(1, keepdims=True), 1e-30)
    return Mixture(in_shared_frames(list(kept.values()), settings), chances if len(ranked) > 1 else None, n_unconfirmed)
