"""The independent shells as the result. No pattern is ever oriented by more than one shell's pixels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semc_dask.analysis import halves
from semc_dask.analysis.fit import Fit
from semc_dask.analysis.halves import HalfScores
from semc_dask.constants.loop import TRIAL_ITERATIONS
from semc_dask.constants.schedule import MOST_RETRIES
from semc_dask.emc.loop import first_model, iteration
from semc_dask.emc.loop.iteration import Merge
from semc_dask.emc.shells import blend
from semc_dask.emc.shells.align import AlignedShells
from semc_dask.model import effects
from semc_dask.model.components import Particle
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, divide, side_by_side
from semc_dask.reconstruct.loop import beginning, findings, joining
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.loop.search import Search
from semc_dask.reconstruct.mixture import History, Mixture
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.shells import Shells
from semc_dask.runtime.progress import log, step
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store


class _Solution(NamedTuple):
    """What the shells of one set of patterns give."""

    shells: AlignedShells
    merge: Merge

    @property
    def nats_per_photon(self) -> float:
        """The right optimum has most of these. Outliers count too."""
        fits, photons = self.merge.fits, harmonics.means(self.merge.merged[0][0]).sum()
        return float(fits.log_likelihood.mean(dtype=float) * np.sum(fits.component >= 0) / max(photons, 1))


def _solve(run: Run, store: Store, settings: Settings, attempt: int = 0) -> _Solution:
    shells, merge = Shells(run, store, settings, attempt).merge()
    if settings.symmetry:
        merge = blend.impose_symmetry(merge, store.geometry, settings.symmetry)
    run.board.model(PARTS[store.half], merge.model.particles[0].intensity)
    return _Solution(shells, merge)


def _test(run: Run, store: Store, settings: Settings, particle: Particle) -> Fit | None:
    """What the loop finds on a sample, from half A's volume on: the effects that it calls for, and how well it fits."""
    settings = replace(settings, without=frozenset(effects.EFFECTS))
    sample, given = Sample(run, store, settings), beginning.featureless(store, settings.without, store.table.file)
    if not len(sample.held_out):
        return None
    particle = replace(particle, search_bandlimit=min(particle.search_bandlimit, sample.bandlimit))
    with step("Test") as progress:
        model = iteration.resize(first_model.allow_outliers(given.with_particle(0, particle)), sample.bandlimit)
        found = Search(sample, given, sample.refine(0, model, TRIAL_ITERATIONS), progress)
        found.find_lacking()
        misfit, lacking, leader = sample.examine(found.leader, 0), found.lacking, found.leader
        views = findings.find_preferred_views(
            leader.model.particles[0].intensity, leader.held_out, store.geometry, particle.symmetry
        )
        # A model that lacks another effect crowds the patterns too, so that one takes the blame.
        lacking = lacking or frozenset([effects.DIRECTIONS] * (views is not None))
        progress.advance(
            1, f"the patterns call for {', '.join(sorted(lacking))}" if lacking else "no effect is lacking"
        )
    return misfit and replace(misfit.fit, lacking=lacking)


def _join(run: Run, store: Store, settings: Settings, parts: list[_Solution]) -> Mixture:
    # Both halves are in the volume, so the shells to show are those that fit each other less well.
    history = History(min((each.shells for each in parts), key=lambda shells: shells.standing))
    return joining.join(run, store, settings, [each.merge for each in parts], history, is_last=False)


def _are_at_odds(scores: HalfScores | None) -> bool:
    return scores is not None and (scores.disagree or scores.power_differs)


def reconstruct_unrefined(run: Run, store: Store, settings: Settings, at_once: bool) -> Mixture:
    """By halves, unless those are turned off or the patterns are too few."""
    stores, n_retries = divide(store, settings), 0
    pair = side_by_side(lambda own: _solve(run, own, settings), stores, at_once)
    mixture = _join(run, store, settings, pair)
    while _are_at_odds(mixture.classes[0].scores) and n_retries < MOST_RETRIES:
        # The gains are those of different patterns, so they can point to the wrong half. The second try is the other's.
        worse, n_retries = int(pair[1].nats_per_photon < pair[0].nats_per_photon) ^ n_retries % 2, n_retries + 1
        log.info("The halves disagree more than their noise explains, so %s starts again", PARTS[worse])
        again = _solve(run, stores[worse], settings, n_retries)
        pair[worse] = max(pair[worse], again, key=lambda each: each.nats_per_photon)
        mixture = _join(run, store, settings, pair)
    (found,) = mixture.classes
    if (scores := found.scores) and not scores.agree:
        # Adding two different volumes would blur both. All the patterns may do what half could not.
        mixture = _join(run, store, settings, [_solve(run, store, settings)])
        better = int(pair[1].nats_per_photon > pair[0].nats_per_photon)
        matrix = halves.rotation_onto(found.halves[better], mixture.classes[0].intensity, store.geometry)
        found = replace(mixture.classes[0], halves=tuple(half.turned(matrix) for half in found.halves), scores=scores)
    # One shell's pixels orient a pattern too roughly for the test of fit that the join has made.
    found = replace(found, fit=_test(run, store, settings, pair[0].merge.model.particles[0]))
    return replace(mixture, classes=(found,), history=replace(mixture.history, n_retries=n_retries))
