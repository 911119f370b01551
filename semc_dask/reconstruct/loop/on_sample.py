"""All that a run does on its sample: the survey, each half's beginning, and the search."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semc_dask.analysis import likeness
from semc_dask.constants.classes import SAME_PARTICLE
from semc_dask.constants.loop import TRIAL_ITERATIONS
from semc_dask.emc.symmetry import AS_ROUND
from semc_dask.model.components import Model
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import side_by_side
from semc_dask.reconstruct.live_state import Half
from semc_dask.reconstruct.loop import beginning, moves
from semc_dask.reconstruct.loop.all_patterns import bound_bandlimit
from semc_dask.reconstruct.loop.beginning import Beginning
from semc_dask.reconstruct.loop.contest import FAILURES
from semc_dask.reconstruct.loop.moves import References
from semc_dask.reconstruct.loop.quadrants import shift_quadrants
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.loop.search import Search
from semc_dask.reconstruct.mixture import History
from semc_dask.reconstruct.released import Saved
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import counted, log, step
from semc_dask.store.reading import Store


def _add_references(sample: Sample, models: list[Model], references: References) -> list[Model]:
    """A particle that has been found takes the name of a reference that it is, and the other references join them."""
    for name, intensity in references:
        unnamed = {number: each for number, each in enumerate(models[0].particles) if not each.reference}
        likenesses = {n: likeness.aligned(intensity, each.intensity, sample.geometry)[1] for n, each in unnamed.items()}
        best = max(likenesses, key=likenesses.__getitem__, default=None)
        if best is not None and likenesses[best] > SAME_PARTICLE:
            models = [each.with_particle(best, replace(each.particles[best], reference=name)) for each in models]
        else:
            models = [moves.add_reference(each, name, intensity, sample.geometry) for each in models]
    return models


def _release_symmetries(sample: Sample, half: int, model: Model) -> Model:
    """With none but the user's, once a body of revolution has found its length.

    The sample's bandlimit shortens a rod. The tilts of its patterns make up for that so well that the way back gains
    too little for the rule that ends a stage.
    """
    settings, bandlimit = sample.settings, bound_bandlimit(sample.store, sample.settings)[0]
    if not settings.symmetry and any(each.symmetry == AS_ROUND for each in model.particles):
        try:
            model = sample.sharpen(half, model, max(bandlimit, sample.bandlimit), 2 * TRIAL_ITERATIONS)
        except FAILURES as error:
            log.debug("The iterations at the full bandlimit failed: %r", error)
    return replace(model, particles=tuple(moves.release_symmetry(each, settings) for each in model.particles))


def find_models(
    run: Run,
    store: Store,
    settings: Settings,
    at_once: bool,
    references: References,
    files: np.ndarray,
    saved: Sequence[Saved | None] = (None, None),
    may_shift: bool = False,
    start: Intensity | None = None,
) -> tuple[tuple[Half, ...], History]:
    """The model of each half, or of the whole, from a sample of its patterns.

    `files` (pattern,) are the numbers of the patterns' files, and a half goes on from its `saved` model if it has one.
    Otherwise it begins from the coarse features of the `start`, if there is one.
    If it `may_shift` the detector's quadrants and does, the models are for a store with the history's shifts.
    """
    sample, given = Sample(run, store, settings), beginning.featureless(store, settings.without, files)
    with step("Survey"):
        sample.place = "Survey"
        surveyed = beginning.survey(sample, given)

    known = beginning.as_first_model(start, store, settings.symmetry) if start else None

    def begin(own: Store) -> tuple[Beginning | None, float]:
        started, half = time.perf_counter(), own.half or 0
        try:
            begun = beginning.begin_half(sample.alongside(half), half, surveyed, saved[half], known)
        except FAILURES as error:
            log.debug("The start failed: %r", error)
            begun = None
        return begun, time.perf_counter() - started

    begun, seconds = zip(*side_by_side(begin, sample.halves, at_once), strict=True)
    if not (leading := next((each.found for each in begun if each), None)):
        raise FloatingPointError("no start gave a finite model")
    shifts, *earlier = (may_shift and shift_quadrants(sample, leading)) or ((),)
    if shifts:
        # All that has been found so far has made up for the wrong geometry.
        halves, history = find_models(
            run, replace(store, shifts_voxels=shifts), settings, at_once, references, files, start=start
        )
        return halves, replace(history, moves=(*earlier, *history.moves), shifts_voxels=shifts)
    is_given = "start" in store.header.optional_nodes and not known
    with step("Search") as progress:
        found = Search(sample, given, leading, progress)
        for half, first in enumerate(each and each.found for each in begun):
            outcome = "accepted" if first is leading else found.compare(first) if first else "failed"
            name = "start from a model" if is_given or known or saved[half] else "start from shells"
            found.note(name, half, first, None if first is leading else leading, seconds[half], outcome)
        if len(sample.held_out):
            found.restore_symmetries()
            if beginning.has_found_background(surveyed, sample.geometry):
                found.doubt_background([each and each.first for each in begun])
            found.run()
        progress.advance(len(found.moves), counted(len(found.moves), "move"))

    leader = moves.hold_absent_effects(found.leader.model, sample.geometry)
    other = found.follower or found.leader
    owners = [found.leader if half == found.leader.half else other for half in range(len(sample.halves))]
    models = [leader if each is found.leader else moves.hold_as(each.model, leader, given) for each in owners]
    models = [_release_symmetries(sample, half, each) for half, each in enumerate(models)]
    if known:
        models = [beginning.turn_onto(each, known, sample.geometry) for each in models]
    history = History(
        # Both halves are in the volume, so the shells to show are those that fit each other less well.
        min((each.shells for each in begun if each and each.shells), key=lambda each: each.standing, default=None),
        (*found.moves[: len(begun)], *earlier, *found.moves[len(begun) :]),
        found.n_retries,
        found.lacking,
        found.leader.half,
        len(sample.halves) == 1 or found.follower is not None,
        is_given,
        found.leaves_misfit,
    )
    return tuple(map(Half, _add_references(sample, models, references), (each.trace for each in owners))), history
