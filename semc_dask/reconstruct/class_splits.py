"""The ways to split a class.

Features that need no orientation part different particles. What they miss shows as outliers, or to two models that
compete. The residuals about its volume part two states of one.
"""

from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from semc_dask.analysis import likeness
from semc_dask.constants.classes import (
    CLEAR_LINK,
    COMPETING_PATTERNS,
    COMPETING_STARTS,
    DOUBLE_PHOTONS,
    EXPLAINED,
    GLANCE_PATTERNS,
    GLANCE_PHOTONS,
    HINT_NATS,
    LEAST_MEMBERS,
    LEAST_SHARE,
    ORIENTED_NATS,
    PREFERRED_NATS,
    SAME_PARTICLE,
    SIMILAR,
    TEST_PATTERNS,
    TEST_PHOTONS,
    TWO_PEAKS_NATS,
    TWO_PEAKS_NATS_EACH,
    WEAK_LINK,
)
from semc_dask.data.pattern_table import OUTLIER, USED, PatternTable
from semc_dask.emc.classes import invariants, residual_axes, two_models
from semc_dask.model.effects import SIZE, Effects, learnt_geometry
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.class_trials import STREAM, Candidate, ClassSearch, fits_badly, has_many_mates, needs_effects
from semc_dask.reconstruct.halves import InitialReconstruction
from semc_dask.runtime.progress import log
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store.reading import Store

_APART = "The patterns may be of %d kinds, so a sample of them is reconstructed apart"


@one_blas_thread
def _grouped(store: Store, numbers: np.ndarray, weak_link: float | None, seed: int) -> list[np.ndarray]:
    rng = np.random.default_rng([seed, STREAM])
    return invariants.kinds(store.geometry.shells, store.patterns(numbers), weak_link, rng)


def hints_at_kinds(trials: ClassSearch) -> bool:
    """Whether a few patterns fall into groups so clearly that a reconstruction of them all would be wasted."""
    if trials.store.geometry.mean_photons < GLANCE_PHOTONS:
        return False
    numbers = trials.sample[:: max(len(trials.sample) // GLANCE_PATTERNS, 1)]
    task = _grouped, trials.store, numbers, CLEAR_LINK, trials.settings.seed
    return len(trials.run.executor.submit(*task, name="group").result()) > 1


def _are_other(
    trials: ClassSearch, first: Candidate, initial: InitialReconstruction, parts: list[np.ndarray]
) -> np.ndarray:
    """Which sets of patterns (set,) are not just more views of a model that was made from the first of them."""
    gains, misfits = [], []
    for number, numbers in enumerate(parts):
        fits = trials.fitted(first.class_model, numbers[:: len(numbers) // LEAST_MEMBERS], f"group{number}")
        gains.append(np.median(fits.log_likelihood / np.maximum(fits.fluence, 1e-3)))
        # A model that lacks an effect rejects its own particle too, at another size.
        misfits.append(0 if needs_effects(initial) else np.mean(fits.flag == OUTLIER))
    return ((np.array(gains) < EXPLAINED * gains[0]) | (np.array(misfits) > EXPLAINED)) & (np.arange(len(parts)) > 0)


def _from_noise(trials: ClassSearch, parts: list[np.ndarray]) -> list[Candidate]:
    """A model of each particle that some sets of patterns show, if they show more than one."""
    found: list[Candidate] = []
    while parts:
        first, initial = trials.begun(parts[0])
        is_other = _are_other(trials, first, initial, parts) if len(parts) > 1 else np.zeros(1, bool)
        if not (found or is_other.any()):
            break
        if (~is_other).sum() > 1 and needs_effects(initial):
            # A model from only some of the views would keep those, and leave the rest to another class.
            first, initial = trials.begun(np.sort(np.concatenate(list(compress(parts, ~is_other)))))
        found.append(trials.finished(first, initial))
        parts = list(compress(parts, is_other))
    return found


def _differ_by_size_alone(first: Candidate, second: Candidate) -> bool:
    if SIZE not in first.estimate.effects.present | second.estimate.effects.present:
        return False
    fixed, geometry = first.estimate.intensity, first.store.geometry
    moving = likeness.resized_to(second.estimate.intensity, fixed, geometry)
    return likeness.aligned(moving, fixed, geometry)[1] > SAME_PARTICLE


def split_by_invariants(trials: ClassSearch, store: Store, weak_link: float | None = WEAK_LINK) -> list[Candidate]:
    """The kinds of particle that some patterns seem to hold, if that is more than one."""
    numbers = trials.working_set(store)
    if len(numbers) < 2 * LEAST_MEMBERS:
        return []
    task = _grouped, store, numbers, weak_link, trials.settings.seed
    parts = trials.run.executor.submit(*task, name="group").result()
    if len(parts) < 2:
        return []
    log.info(_APART, len(parts))
    return _distinct(trials, _from_noise(trials, [numbers[rows] for rows in parts]))


@one_blas_thread
def _competed(
    store: Store, effects: Effects, numbers: np.ndarray, fits: PatternTable, fluence_shape: float, seed: int, start: int
) -> tuple[float, list[np.ndarray]]:
    """The lesser of the two models' usual leads in nats, and the numbers of their patterns, the most first."""
    rng = np.random.default_rng([seed, STREAM, start])
    nats = two_models.preferences(store.geometry, effects, store.patterns(numbers), fits, fluence_shape, rng)
    sides = sorted((nats > 0, nats <= 0), key=np.sum, reverse=True)
    lead = min(np.median(abs(nats[side])) for side in sides) if sides[1].sum() >= LEAST_MEMBERS else 0
    return float(lead), [numbers[side] for side in sides]


def split_by_two_model_em(trials: ClassSearch, parent: Candidate) -> list[Candidate]:
    """The two kinds that a class holds, if its volume and its effects have absorbed one of them."""
    estimate, (numbers, fits) = parent.estimate, trials.working_fits(parent)
    rows = np.flatnonzero(fits.flag == USED)
    if len(rows) < 2 * LEAST_MEMBERS or not (estimate.effects.present or parent.fits_poorly):
        return []
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), COMPETING_PATTERNS)).astype(int)]
    task = parent.store, estimate.effects, numbers[rows], fits.take(rows), estimate.search.fluence_shape
    executor, starts = trials.run.executor, [(*task, trials.settings.seed, n) for n in range(COMPETING_STARTS)]
    lead, parts = max(executor.gather(executor.map(_competed, starts, "group")), key=lambda found: found[0])
    if lead < PREFERRED_NATS:
        return []
    log.info(_APART, len(parts))
    return _distinct(trials, [trials.finished(*trials.begun(each)) for each in parts])


def _distinct(trials: ClassSearch, found: list[Candidate]) -> list[Candidate]:
    """Those that are different particles, if they are more than one."""
    copies = [second for first, second in combinations(found, 2) if _differ_by_size_alone(first, second)]
    found = [each for each in found if each not in copies or trials.settings.n_classes]
    return found if len(found) > 1 else []


@one_blas_thread
def _speckled(store: Store, numbers: np.ndarray) -> np.ndarray:
    return numbers[invariants.are_speckled(store.geometry.shells, store.patterns(numbers))]


def class_from_outliers(trials: ClassSearch, parent: Candidate, is_mixed: bool) -> list[Candidate]:
    """A class and a model of its outliers, if those are a kind of particle that the features missed."""
    numbers, fits = trials.working_fits(parent)
    is_outlier = (fits.flag == OUTLIER) & ~fits.is_droplet
    if not is_mixed:
        # Most outliers of a pure sample are double hits, which are bright, and are not worth a reconstruction.
        is_outlier &= fits.fluence < DOUBLE_PHOTONS * np.median(fits.fluence)
    numbers, least = numbers[is_outlier], LEAST_SHARE * len(trials.working_set(trials.store))
    if len(numbers) >= (least := max(least, LEAST_MEMBERS)):
        numbers = trials.run.executor.submit(_speckled, trials.store, numbers, name="group").result()
    if len(numbers) < least:
        return []
    log.info("The outliers of a class may be another kind of particle, so they are reconstructed apart")
    rough, initial = trials.begun(numbers)
    # Double hits give a blurred copy of the particle, or fit no one volume.
    is_copy = likeness.aligned(rough.estimate.intensity, parent.estimate.intensity, parent.store.geometry)[1] > SIMILAR
    if is_copy or (fits_badly(initial.fit) and not parent.estimate.effects.present):
        return []
    found = trials.finished(rough, initial)
    return [] if found.fit and fits_badly(found.fit) else [parent, found]


@one_blas_thread
def _residuals(store: Store, intensity: Intensity, effects: Effects, numbers: np.ndarray, fits: PatternTable) -> tuple:
    geometry = learnt_geometry(store.geometry, intensity.at(store.geometry.rings.radius_voxels), effects)
    photons = store.patterns(numbers)
    if effects.background is None:
        fits = fits.having(background_scale=photons.table.background_scale)
    return residual_axes.residuals(intensity, geometry, photons, fits)


@one_blas_thread
def _two_groups(*parts: tuple) -> tuple[float, np.ndarray]:
    return residual_axes.two_groups(*residual_axes.leading_axis(*residual_axes.stacked(parts)))


class _Peaks(NamedTuple):
    """The test for two states, on some of a class's patterns."""

    nats: float
    """The evidence for two."""
    numbers: np.ndarray
    fits: PatternTable
    is_second: np.ndarray


def _peaks(trials: ClassSearch, parent: Candidate, most: int | None) -> _Peaks:
    estimate, (numbers, fits) = parent.estimate, trials.working_fits(parent)
    rows = np.flatnonzero(fits.flag == USED)
    if most and len(rows) > most:
        rows = np.sort(rows[np.argsort(-fits.fluence[rows], kind="stable")[:most]])
    numbers, fits = numbers[rows], fits.take(rows)
    if len(rows) < 2 * LEAST_MEMBERS:
        return _Peaks(-np.inf, numbers, fits, np.zeros(len(rows), bool))
    executor, model = trials.run.executor, (parent.store, estimate.intensity, estimate.effects)
    calls = [(*model, numbers[own], fits.take(own)) for own in np.array_split(np.arange(len(rows)), 2)]
    nats, is_second = executor.submit(_two_groups, *executor.map(_residuals, calls, "states"), name="states").result()
    return _Peaks(nats, numbers, fits, is_second)


def hints_at_states(trials: ClassSearch, parent: Candidate) -> bool:
    """A quick look at its brightest patterns."""
    if parent.estimate.merged.fits.usual_log_likelihood < ORIENTED_NATS:
        return False
    return _peaks(trials, parent, trials.count(TEST_PHOTONS, TEST_PATTERNS)).nats >= HINT_NATS


def _differ_by_mates(parent: Candidate, first: Candidate, second: Candidate) -> bool:
    """Patterns of a nearly symmetric particle also part into those that found the right mate, and the rest."""
    geometry = parent.store.geometry
    is_alike = likeness.correlation(first.estimate.intensity, second.estimate.intensity, geometry) >= SAME_PARTICLE
    return is_alike and has_many_mates(parent.estimate, geometry)


def split_by_residual_pca(trials: ClassSearch, parent: Candidate, is_forced: bool = False) -> list[Candidate]:
    """The two states that a class seems to hold, or none."""
    if not (is_forced or hints_at_states(trials, parent)):
        return []
    nats, numbers, fits, is_second = _peaks(trials, parent, None)
    is_clear = nats > max(TWO_PEAKS_NATS, TWO_PEAKS_NATS_EACH * len(numbers))
    if not (is_forced or (is_clear and LEAST_SHARE < is_second.mean() < 1 - LEAST_SHARE)):
        return []
    if min(is_second.sum(), (~is_second).sum()) < LEAST_MEMBERS:
        if not is_forced or len(numbers) < 2 * LEAST_MEMBERS:
            return []
        is_second = np.arange(len(numbers)) % 2 == 1
    log.info("The patterns depart from their volume in two ways, so a split is tried")
    parts = (np.flatnonzero(is_second == side) for side in (False, True))
    first, second = (trials.grown(parent, numbers[rows], fits.take(rows)) for rows in parts)
    stands = is_forced or trials.settings.symmetry or not _differ_by_mates(parent, first, second)
    return [first, second] if stands else []
