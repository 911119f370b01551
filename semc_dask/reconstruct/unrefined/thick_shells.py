"""The independent shells as the result. No pattern is ever oriented by more than one shell's pixels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semc_dask.analysis import halves
from semc_dask.analysis.fit import Fit
from semc_dask.analysis.halves import HalfScores
from semc_dask.constants.loop import TRIAL_ITERATIONS
from semc_dask.constants.schedule import MOST_RETRIES
from semc_dask.emc.loop import iteration, m_step
from semc_dask.emc.schedule import local_refinement
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.emc.shells import blend
from semc_dask.emc.shells.align import AlignedShells
from semc_dask.model import effects
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, divide, side_by_side
from semc_dask.reconstruct.loop import beginning, findings
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.loop.search import Search
from semc_dask.reconstruct.mixture import Class, History, Mixture
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.shells import Shells
from semc_dask.runtime.progress import log, step
from semc_dask.sphere import groups
from semc_dask.store.reading import Store


class _Solution(NamedTuple):
    """What the shells of one set of patterns give."""

    estimate: Estimate
    shells: AlignedShells
    self_rotation_cc: float | None


def _solve(run: Run, store: Store, settings: Settings, attempt: int = 0) -> _Solution:
    (shells, estimate), self_rotation_cc = Shells(run, store, settings, attempt).merge(), None
    if settings.symmetry:
        estimate, self_rotation_cc = blend.symmetrised(estimate, store.geometry, settings.symmetry)
    run.board.model(PARTS[store.half], estimate.intensity)
    return _Solution(estimate, shells, self_rotation_cc)


def _nats_per_photon(found: _Solution) -> float:
    """The right optimum has most of these. Flagged patterns count too."""
    merged = found.estimate.merged
    return float(merged.fits.log_likelihood.mean(dtype=float) * merged.n_patterns / max(merged.n_photons, 1))


def _compare(store: Store, pair: list[_Solution]) -> tuple[np.ndarray, HalfScores]:
    """The rotation that turns the second half onto the first, and their scores then."""
    (first, second), geometry = (found.estimate for found in pair), store.geometry
    with step("Compare") as progress:
        matrix, fits = (
            halves.rotation_onto(second.intensity, first.intensity, geometry),
            first.merged.fits + second.merged.fits,
        )
        turned = second.intensity.turned(matrix)
        scores = halves.scores(first.intensity, turned, geometry, store.n_passed // 2, fits.usual_log_likelihood)
        progress.advance(1, f"the halves correlate by {scores.agreement:.3f} where the photons are")
    return matrix, scores


def _test(run: Run, store: Store, settings: Settings, estimate: Estimate) -> Fit | None:
    """What the loop finds on a sample, from half A's volume on: the effects that it calls for, and how well it fits."""
    settings = replace(settings, without=frozenset(effects.EFFECTS))
    sample, given = Sample(run, store, settings), beginning.featureless(store, settings.without, store.table.file)
    if not len(sample.held_out):
        return None
    geometry, radii, search = store.geometry, given.particles[0].intensity.radius_voxels, estimate.search
    particle = replace(
        given.particles[0],
        intensity=m_step.keep_positive(Intensity(radii, estimate.intensity.at(radii)), given, geometry),
        symmetry=search.symmetry,
        search_bandlimit=min(search.bandlimit, sample.bandlimit),
        annealing_photons=search.annealing_photons,
    )
    with step("Test") as progress:
        model = iteration.resize(beginning.allow_outliers(given.with_particle(0, particle)), sample.bandlimit)
        found = Search(sample, given, sample.refine(0, model, TRIAL_ITERATIONS), progress)
        found.find_lacking()
        misfit, lacking, leader = sample.examine(found.leader, 0), found.lacking, found.leader
        views = findings.find_preferred_views(
            leader.model.particles[0].intensity, leader.held_out, geometry, search.symmetry
        )
        # A model that lacks another effect crowds the patterns too, so that one takes the blame.
        lacking = lacking or frozenset([effects.DIRECTIONS] * (views is not None))
        progress.advance(
            1, f"the patterns call for {', '.join(sorted(lacking))}" if lacking else "no effect is lacking"
        )
    return misfit and replace(misfit.fit, lacking=lacking)


def _as_class(store: Store, found: _Solution, fit: Fit | None) -> Class:
    estimate, symmetry = found.estimate, found.estimate.search.symmetry or groups.NONE
    own = estimate.intensity, estimate.merged.exposure, estimate.merged.fits, symmetry, found.self_rotation_cc
    return Class(store, *own, is_settled=estimate.is_settled, fit=fit)


def reconstruct_unrefined(run: Run, store: Store, settings: Settings, at_once: bool) -> Mixture:
    """By halves, unless those are turned off or the patterns are too few."""
    stores, geometry, n_retries = divide(store, settings), store.geometry, 0
    pair = side_by_side(lambda own: _solve(run, own, settings), stores, at_once)
    if len(pair) == 1:
        return Mixture(
            (_as_class(store, pair[0], _test(run, store, settings, pair[0].estimate)),), History(pair[0].shells)
        )
    matrix, scores = _compare(store, pair)
    while (scores.disagree or scores.power_differs) and n_retries < MOST_RETRIES:
        # The gains are those of different patterns, so they can point to the wrong half. The second try is the other's.
        worse, n_retries = int(_nats_per_photon(pair[1]) < _nats_per_photon(pair[0])) ^ n_retries % 2, n_retries + 1
        log.info("The halves disagree more than their noise explains, so %s starts again", PARTS[worse])
        pair[worse] = max(pair[worse], _solve(run, stores[worse], settings, n_retries), key=_nats_per_photon)
        matrix, scores = _compare(store, pair)
    first, second = (found.estimate for found in pair)
    intensities, fit = [first.intensity, second.intensity.turned(matrix)], _test(run, store, settings, first)
    if scores.agree:
        with step("Join"):
            second = replace(second, intensity=intensities[1], merged=second.merged.turned(matrix))
            estimate = local_refinement.joined(first, second, geometry)
            order = np.argsort(np.concatenate([half.numbers() for half in stores]))
            estimate = replace(estimate, merged=replace(estimate.merged, fits=estimate.merged.fits.take(order)))
        run.board.model(PARTS[None], estimate.intensity)
        # Both halves are in the volume, so the shells to show are those that fit each other less well.
        shells = min((found.shells for found in pair), key=lambda each: each.standing)
        supports = [found.self_rotation_cc for found in pair if found.self_rotation_cc is not None]
        whole = _Solution(estimate, shells, min(supports, default=None))
    else:
        # Adding two different volumes would blur both. All the patterns may do what half could not.
        whole, better = _solve(run, store, settings), int(_nats_per_photon(pair[1]) > _nats_per_photon(pair[0]))
        matrix = halves.rotation_onto(intensities[better], whole.estimate.intensity, geometry)
        intensities = [half.turned(matrix) for half in intensities]
    found = replace(
        _as_class(store, whole, fit), halves=tuple(intensities), scores=scores, is_sum_of_halves=scores.agree
    )
    return Mixture((found,), History(whole.shells, n_retries=n_retries))
