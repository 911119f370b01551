"""Giving a new file a centre and a background of its own, where its patterns call for them.

The intensities are held meanwhile, so a few hundred patterns are enough. Each half learns the beam from its own
patterns, and is judged on those of the other.
"""

from dataclasses import replace

import numpy as np

from semc_dask.constants.following import PROBE_PATTERNS
from semc_dask.constants.loop import FIRST_SCALE_SPREAD, LEAST_CLASS_GAIN, MOST_ITERATIONS, SAMPLE_BANDLIMIT
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import iteration
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.iteration import Iterating
from semc_dask.emc.loop.stage import Stage
from semc_dask.model import effects
from semc_dask.model.components import Model
from semc_dask.reconstruct.following import drift
from semc_dask.reconstruct.following.revision import Revision
from semc_dask.reconstruct.live_state import State
from semc_dask.reconstruct.loop import moves
from semc_dask.runtime.progress import log


def _with_own_beam(revision: Revision, model: Model, first: int, numbers: np.ndarray) -> Model:
    """With a beam for the patterns from `first` on, which is learnt from those of them that have these numbers."""
    store, without = revision.store, revision.settings.without
    beam = replace(model.beams[model.beams_of(numbers[:1], store.table.setup[numbers[:1]])[0]], first_pattern=first)
    held = tuple(replace(each, is_held=True) for each in model.particles)
    fixed = (model.fixed | {effects.SIZE}) - ({effects.CENTRE, effects.BACKGROUND} - without)
    alone = replace(
        model, particles=held, beams=(beam,), scale_spread=model.scale_spread or FIRST_SCALE_SPREAD, fixed=fixed
    )
    stage = Stage("Search", min(held[0].intensity.bandlimit, SAMPLE_BANDLIMIT), most_iterations=MOST_ITERATIONS)
    state = Iterating.begin(alone, stage)
    while not state.is_done(stage):
        state = iteration.advance(
            state, store.geometry, stage, lambda tried, last: revision.fit(tried, numbers, 2, last)
        )
    freed = moves.free_effect(model, effects.BACKGROUND) if effects.BACKGROUND not in without else model
    return replace(freed, beams=(*model.beams, *state.model.beams), fixed=freed.fixed - ({effects.CENTRE} - without))


def _probe(revision: Revision, state: State, first: int, numbers: np.ndarray) -> State:
    """With a beam for the patterns from `first` on, if those of them that have these numbers gain by it."""
    store = revision.store
    traits = drift.summarised(drift.traits(store.geometry, store.patterns(numbers)))
    if state.traits is not None and not drift.has_drifted(state.traits, traits):
        return state
    # The first file that is looked at has nothing to be compared with but the model.
    state, parts = replace(state, traits=traits), [revision.of_half(numbers, half) for half in range(2)]
    if not all(map(len, parts)):
        return state
    before = [half.model for half in state.halves]
    after = [_with_own_beam(revision, model, first, own) for model, own in zip(before, parts, strict=True)]

    def judge(models: list[Model]) -> Candidate:
        tables = (revision.fit(model, own, 0).fits for model, own in zip(models, parts[::-1], strict=True))
        return Candidate(0, models[0], PatternTable.joined(list(tables)))

    if not judge(after).beats(judge(before), LEAST_CLASS_GAIN):
        return state
    log.info("From pattern %s on, the beam centre or the background has changed, which is allowed for", f"{first:,}")
    return replace(
        state, halves=tuple(replace(half, model=model) for half, model in zip(state.halves, after, strict=True))
    )


def add_own_beams(revision: Revision, state: State, arrivals: np.ndarray) -> State:
    """Test each file among the rising numbers of new patterns. Small ones are tested together, or go with the last."""
    if not state.is_sound:
        return state
    group, (least, most), setups = arrivals[:0], PROBE_PATTERNS, revision.store.table.setup
    for part in np.split(arrivals, np.flatnonzero(np.diff(revision.files[arrivals])) + 1):
        group = np.concatenate([group, part])
        if len(part) and len(alike := group[setups[group] == setups[part[0]]]) >= least:
            state, group = _probe(revision, state, int(alike[0]), alike[:most]), group[:0]
    return state
