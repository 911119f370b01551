"""A run of the loop: search for the model on a sample, fit it to all the patterns of each half, and join the halves."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from semc_dask.constants.loop import GROWTH, MOST_FULL_PASSES
from semc_dask.emc.loop import iteration
from semc_dask.emc.loop.iteration import Fitted
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.emc.schedule.local_refinement import needs_more_degrees
from semc_dask.model.components import Model
from semc_dask.reconstruct.classes import Mixture
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import side_by_side
from semc_dask.reconstruct.loop import findings, joining
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.loop.search import Search
from semc_dask.reconstruct.loop.tasks import Tasks
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.steps import PARTS
from semc_dask.runtime.progress import step
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store

_SEARCH_STREAM, _MERGE_STREAM = 11, 12
_MORE_DEGREES = 16


def _fit_all(tasks: Tasks, half: Store, model: Model, n_sample: int, most_bandlimit: int) -> Fitted:
    """Iterate on ever more of a half's patterns, and then on all, at as high a bandlimit as they call for."""
    geometry, rng = half.geometry, np.random.default_rng([tasks.seed, _MERGE_STREAM, list(PARTS).index(half.half)])
    # No particle has detail beyond its size, even if the survey has that short by a third.
    most_bandlimit = min(most_bandlimit, harmonics.odd_above(1.5 * geometry.shell_bandlimits[-1]))
    bandlimit, count, before = min(geometry.bandlimit(tasks.store.n_patterns), most_bandlimit), n_sample, None
    with step("Merge", part=PARTS[half.half]) as progress:

        def e_step(numbers: np.ndarray, tried: Model, stage: Stage) -> Sums:
            progress.advance(0, f"{len(numbers):,} patterns at bandlimit {stage.bandlimit}")
            return tasks.e_step(tried, stage, numbers, int(rng.integers(1, 2**31)), half.half)

        while True:
            count *= GROWTH
            numbers = half.batch(count if 2 * count < half.n_patterns else half.n_patterns, rng)
            is_all = len(numbers) == half.n_patterns
            # The first of these stages shows slow changes that the sample's noise hid, and is the cheapest to end them.
            stage = Stage("Merge", bandlimit, most_iterations=MOST_FULL_PASSES if is_all or not before else 1)
            fitted = iteration.iterate(model, geometry, stage, partial(e_step, numbers), before)
            model, before = fitted.model, fitted.before
            on_rings = (each.intensity.at(geometry.rings.radius_voxels) for each in model.particles)
            if bandlimit < most_bandlimit and any(map(needs_more_degrees, on_rings)):
                bandlimit = min(bandlimit + _MORE_DEGREES, most_bandlimit)
            elif is_all:
                return fitted


def reconstruct_by_loop(run: Run, store: Store, settings: Settings, at_once: bool) -> Mixture:
    """Reconstruct each kind of particle that the patterns hold."""
    tasks = Tasks(run, store, settings.seed)
    sample = Sample(tasks, settings.max_bandlimit, np.random.default_rng([settings.seed, _SEARCH_STREAM]))
    with step("Search") as progress:
        search = Search(sample, settings, progress)
        search.run()
        progress.advance(len(search.moves), f"{len(search.moves)} moves")
    leader, follower = search.leader, search.follower or search.leader

    def fit_all(half: Store) -> Fitted:
        model = (leader if half.half == leader.half else follower).model
        return _fit_all(tasks, half, model, sample.size, settings.max_bandlimit)

    pair = side_by_side(fit_all, store.halves(), at_once)
    with step("Join"):
        mixture = joining.join(store, settings, pair, leader.half, is_independent=search.follower is not None)
    files = findings.describe_files(store, [half.model for half in pair])
    return replace(mixture, findings={"moves": [asdict(move) for move in search.moves], "files": files})
