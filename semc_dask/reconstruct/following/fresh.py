"""A fresh start, which is a run's own search, and the test that decides whether it replaces the present model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semc_dask.analysis import halves
from semc_dask.constants.following import CONTEST_SAMPLES, START_SAMPLES
from semc_dask.constants.loop import LEAST_EFFECT_GAIN
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.reconstruct.following.revision import Revision
from semc_dask.reconstruct.following.update import adapt, update
from semc_dask.reconstruct.halves import divide, side_by_side
from semc_dask.reconstruct.live_state import Half, State
from semc_dask.reconstruct.loop.all_patterns import fit_all
from semc_dask.reconstruct.loop.moves import References
from semc_dask.reconstruct.loop.on_sample import find_models
from semc_dask.reconstruct.loop.sample import count_sample
from semc_dask.reconstruct.released import Saved
from semc_dask.store.reading import Store


def _reorder(state: State, order: Sequence[int]) -> State:
    """A state that has no sums yet, with its particles in another order."""
    models = (replace(half.model, particles=tuple(half.model.particles[n] for n in order)) for half in state.halves)
    return replace(
        state, halves=tuple(Half(model, half.trace) for model, half in zip(models, state.halves, strict=True))
    )


def start(revision: Revision, references: References, saved: Sequence[Saved | None] = (None, None)) -> State | None:
    """All that a run does, on some of the patterns. The state has no sums yet, and is None if there are no halves."""
    run, store, settings = revision.run, revision.store, revision.settings
    if len(divide(store, settings)) < 2:
        return None
    found, history = find_models(run, store, settings, revision.at_once, references, revision.files, saved)

    def fit(own: Store) -> Half:
        half = found[own.half or 0]
        merge = fit_all(run, own, settings, half.model, START_SAMPLES * count_sample(store))
        return Half(merge.model, (*half.trace, *merge.trace))

    pair, count = tuple(side_by_side(fit, store.halves(), revision.at_once)), len(revision.in_use)
    shares = [particle.share for particle in pair[0].model.particles]
    state = State(pair, history, revision.in_use, np.zeros((count, len(shares)), np.float32), PatternTable(count))
    return _reorder(state, np.argsort(np.negative(shares), kind="stable").tolist())


def on_all_patterns(revision: Revision, fresh: State) -> State | None:
    """A state from `start`, with the sums of all patterns."""
    state = update(revision, fresh, in_full=True)
    return state and replace(state, n_tried=int(revision.in_use.sum()), n_changed=0)


def judge(revision: Revision, state: State) -> Candidate:
    """What each half's model makes of some of the other half's patterns, which are the same for every state."""
    store, tables = revision.store, []
    for half, other in zip(state.halves, store.halves()[::-1], strict=True):
        numbers = other.batch(int(CONTEST_SAMPLES * count_sample(store)), revision.rng())
        tables.append(revision.fit(adapt(half.model, store), numbers, 0).fits)
    return Candidate(0, state.halves[0].model, PatternTable.joined(tables))


def is_better(fresh: Candidate, present: Candidate) -> bool:
    """A tie leaves the present model, so that the result does not jump for nothing."""
    return fresh.beats(present, LEAST_EFFECT_GAIN)


def class_order(fresh: np.ndarray, present: np.ndarray) -> list[tuple[int, int | None]]:
    """From two sets of labels (pattern,): each fresh class, with the present one that shares most of its patterns.

    They are in the order of the present ones. A class that is new takes the place of one that has gone, or comes last.
    """
    from scipy.optimize import linear_sum_assignment

    both, shared = (fresh >= 0) & (present >= 0), np.zeros((max(present.max() + 1, 0), max(fresh.max() + 1, 0)))
    np.add.at(shared, (present[both], fresh[both]), 1)
    olds, news = (each.tolist() for each in linear_sum_assignment(shared, maximize=True))
    return [*zip(news, olds, strict=True), *((new, None) for new in range(shared.shape[1]) if new not in news)]


def in_place_of(revision: Revision, state: State, fresh: Candidate, present: Candidate) -> State:
    """A state from `start`, with its classes numbered and turned as the present ones are. Both have been judged."""
    order, model = dict(class_order(fresh.held_out.component, present.held_out.component)), state.halves[0].model
    order |= {number: None for number in range(len(model.particles)) if number not in order}
    for number, old in order.items():
        particle = model.particles[number]
        if old is not None and not (revision.settings.symmetry or particle.is_held):
            fixed = present.model.particles[old].intensity
            model = model.with_particle(
                number, particle.turned(halves.rotation_onto(particle.intensity, fixed, revision.store.geometry))
            )
    return _reorder(replace(state, halves=(replace(state.halves[0], model=model), state.halves[1])), list(order))
