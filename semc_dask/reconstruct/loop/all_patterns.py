"""The passes that follow the search: over ever more of a set's patterns, and then over all until the model settles."""

from dataclasses import replace
from functools import partial

import numpy as np

from semc_dask.constants.loop import GROWTH, MOST_FIRST_PASSES, MOST_FULL_PASSES, PLACED_NATS
from semc_dask.constants.schedule import MANY_PATTERNS
from semc_dask.constants.verdict import LEAST_FAINT_NATS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import iteration
from semc_dask.emc.loop.iteration import Iterating, Merge
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model.components import Model
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, checkpoint_name
from semc_dask.reconstruct.loop import tasks
from semc_dask.reconstruct.loop.sample import count_sample
from semc_dask.reconstruct.passes import Saving
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import Step, step
from semc_dask.store.reading import Store

_STREAMS = {"Merge": 12, "Mates": 13}


def bound_bandlimit(store: Store, settings: Settings) -> tuple[int, int]:
    """The bandlimit that the photons of both halves call for, and the highest that it may rise to."""
    return store.geometry.bound_bandlimit(replace(store, half=None).n_patterns, settings.max_bandlimit)


def _iterate(
    run: Run, store: Store, seed: int, progress: Step, stages: list[tuple[int, Stage]], first: Iterating
) -> Merge:
    """Run each stage on so many patterns, from the checkpoint on if there is one, and save each pass."""
    name, part = f"{checkpoint_name(store)}-all-{progress.name.lower()}", PARTS[store.half]
    stream = [seed, _STREAMS[progress.name], list(PARTS).index(store.half)]
    reached, state = run.checkpoints.load(name) or (0, first)

    def e_step(stage: Stage, numbers: np.ndarray, tried: Model, last: PatternTable | None) -> Sums:
        count, bandlimit = len(state.trace), tried.particles[0].intensity.bandlimit
        progress.advance(0, f"pass {count + 1}: {len(numbers):,} patterns at bandlimit {bandlimit}")
        rng, saving = np.random.default_rng([*stream, 1, count]), Saving(f"{name}-{count}-", progress)
        if len(numbers) >= MANY_PATTERNS and count and state.trace[-1][-1] > PLACED_NATS:
            # Among so many, a second pose from each sharp posterior would add nothing.
            stage = replace(stage, n_samples=1)
        return tasks.fit_patterns(run, store, tried, stage, numbers, rng, last, saving)

    for level, (count, stage) in list(enumerate(stages))[reached:]:
        numbers = store.batch(count, np.random.default_rng([*stream, 0, level]))
        state = state.for_other_patterns() if level > reached else state
        while not state.is_done(stage):
            state = iteration.advance(state, store.geometry, stage, partial(e_step, stage, numbers))
            _, bandlimit, _, nats = state.trace[-1]
            run.board.iterated(part, stage.name, int(bandlimit), len(numbers), nats)
            run.board.model(part, state.model.particles[0].intensity)
            run.checkpoints.save(name, (level, state), part, f"{stage.name}, pass {len(state.trace)}")
            run.checkpoints.drop(f"{name}-{len(state.trace) - 1}-")
    return Merge.of(state)


def fit_all(
    run: Run, store: Store, settings: Settings, model: Model, most_patterns: int | None = None, nats: float = np.inf
) -> Merge:
    """From a model of a sample whose patterns gain so many `nats`, to one of all of a set's, or of at most so many."""
    (bandlimit, most), n_patterns = bound_bandlimit(store, settings), min(store.n_patterns, most_patterns or 2**62)
    # Patterns that are hardly oriented fill no more degrees for being many.
    bandlimit = min(max(bandlimit * (nats > LEAST_FAINT_NATS), model.particles[0].intensity.bandlimit), most)
    counts = [GROWTH * count_sample(store)]
    while 2 * counts[-1] < n_patterns:
        counts.append(GROWTH * counts[-1])
    # The first stage shows slow changes that the sample's noise hid, and is the cheapest to end them.
    stage = Stage("Merge", bandlimit, most_iterations=MOST_FULL_PASSES, most_bandlimit=most)
    first = replace(stage, most_iterations=MOST_FIRST_PASSES, is_pushed=True)
    stages = [(count, replace(stage, most_iterations=1) if level else first) for level, count in enumerate(counts[:-1])]
    with step("Merge", part=PARTS[store.half]) as progress:
        return _iterate(
            run, store, settings.seed, progress, [*stages, (n_patterns, stage)], Iterating.begin(model, stage)
        )


def fit_again(
    run: Run, store: Store, settings: Settings, progress: Step, model: Model, last: PatternTable | None, is_near: bool
) -> Merge:
    """Passes over all of a set's patterns, from a model of about as many. If it `is_near` its end, one may do.

    With their `last` fits, the patterns of a particle are never searched for.
    """
    bandlimit, most = model.particles[0].intensity.bandlimit, bound_bandlimit(store, settings)[1]
    stage = Stage(
        progress.name, bandlimit, most_iterations=MOST_FULL_PASSES, n_searches=int(last is None), most_bandlimit=most
    )
    first = Iterating.begin(model, stage, model if is_near else None, last)
    return _iterate(run, store, settings.seed, progress, [(store.n_patterns, stage)], first)
