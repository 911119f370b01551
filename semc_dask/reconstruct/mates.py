"""Moving the patterns of a nearly symmetric particle to the right mates, and merging them again there."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from semc_dask.constants.effects import PLACED_SHOT_NATS
from semc_dask.constants.mates import GLANCE_PATTERNS, LEAST_EXCESS_NATS, NEAR_SYMMETRY, SAMPLE_PATTERNS
from semc_dask.constants.outliers import EXCESS_LIMITS
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc import symmetry
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.mates import asymmetry
from semc_dask.emc.mates.cells import Cells, residual_sums
from semc_dask.emc.schedule.learning import Learner, Learning
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.passes import Passes
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.steps import PARTS, Solution
from semc_dask.runtime.progress import step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere import groups, rotations
from semc_dask.store.reading import Store

_STREAM = 11
_BLOCK = 200
"""So many patterns' sums are held at a time."""


class _Model(NamedTuple):
    """An intensity as a symmetric part (ring, degree, order) and an asymmetric one (ring, direction)."""

    cells: Cells
    symmetric: np.ndarray
    asymmetric: np.ndarray
    background: np.ndarray | None


@one_blas_thread
def _search(
    store: Store,
    on_rings: np.ndarray,
    background: np.ndarray | None,
    numbers: np.ndarray,
    fits: PatternTable,
    seed: int,
) -> _Model | None:
    """A better model for a sample of the patterns, if they are at wrong mates. The cheaper checks come first."""
    geometry, rng = store.geometry, np.random.default_rng(seed)
    shells = geometry.on_shells(on_rings)
    if (group := symmetry.apparent(shells, NEAR_SYMMETRY)) in (groups.NONE, symmetry.CYLINDRICAL):
        return None
    cells = Cells(group, symmetry.find_axes(shells, group).matrix)

    def sums(model: np.ndarray, rows: np.ndarray) -> np.ndarray:
        photons = store.patterns(numbers[rows])
        return np.array(list(residual_sums(cells, model, background, geometry, photons, fits.take(rows))))

    few = np.sort(rng.permutation(len(numbers))[:GLANCE_PATTERNS])
    if asymmetry.excess_nats(sums(on_rings, few)).mean() < LEAST_EXCESS_NATS:
        return None
    symmetric = cells.symmetrised(on_rings)
    part = asymmetry.grown(sums(symmetric, np.arange(len(numbers))), cells.images, rng)
    return None if part is None else _Model(cells, symmetric, part, background)


@one_blas_thread
def _move(store: Store, model: _Model, numbers: np.ndarray, _seed: int, fits: PatternTable) -> PatternTable:
    """The same fits, each at its likeliest mate."""
    cells, photons = model.cells, store.patterns(numbers)
    sums = residual_sums(cells, model.symmetric, model.background, store.geometry, photons, fits)
    blocks = (np.array(list(islice(sums, _BLOCK))) for _ in range(0, len(numbers), _BLOCK))
    mates = np.concatenate([asymmetry.gains(block, model.asymmetric, cells.images).argmax(1) for block in blocks])
    moved = cells.turns[mates] @ rotations.from_quaternions(fits.quaternion.astype(float))
    return fits.having(quaternion=rotations.to_quaternions(moved))


def _better_model(run: Run, store: Store, estimate: Estimate, rng: np.random.Generator) -> _Model | None:
    fits, numbers = estimate.merged.fits, store.numbers()
    is_placed = (fits.flag == USED) & (fits.log_likelihood > PLACED_SHOT_NATS)
    rows = np.flatnonzero(is_placed & np.isin(numbers, store.numbers(store.pool(2 * SAMPLE_PATTERNS))))
    if len(rows) < GLANCE_PATTERNS or fits.usual_log_likelihood < PLACED_SHOT_NATS:
        return None
    rows = np.sort(rng.permutation(rows)[:SAMPLE_PATTERNS])
    on_rings = estimate.intensity.at(store.geometry.rings.radius_voxels)
    task = store, on_rings, estimate.effects.background, numbers[rows], fits.take(rows), int(rng.integers(2**63))
    return run.executor.submit(_search, *task, name="mates").result()


def resolve_pseudosymmetry(run: Run, store: Store, settings: Settings, found: Solution, attempt: int = 0) -> Solution:
    """The very same solution, unless its patterns are at wrong mates of a near symmetry that was not imposed."""
    estimate, part = found.estimate, PARTS[store.half]
    if settings.symmetry or settings.paper or not settings.refine:
        return found
    rng = np.random.default_rng([settings.seed, list(PARTS).index(store.half), attempt, _STREAM])
    if (model := _better_model(run, store, estimate, rng)) is None:
        return found

    name = f"{part.replace(' ', '-').lower()}-{attempt}"
    passes = Passes(run, store, part, name, int(rng.integers(2**63)))
    passes.trace = [tuple(row) for row in found.trace.tolist()]
    with step("Mates", part=part) as progress:

        def start() -> Learning:
            fits = passes.over("mates", _move, model, store.numbers(), None, estimate.merged.fits)
            # The old asymmetric part would pull the patterns back, and the beam's directions were those of wrong mates.
            effects = replace(estimate.effects, directions=None)
            return Learning(ShotModel(model.symmetric, estimate.search, effects, len(EXCESS_LIMITS)), fits)

        def one_pass(state: Learning) -> Learning:
            # The search on the grid is what lost the mates, so each pattern only goes on from where it is.
            return learner.one_pass(replace(state, model=replace(state.model, search_share=0.0)))

        on_rows, show = passes.shot_by_shot(progress, True), partial(run.board.model, part)
        learner = Learner(store.geometry, settings.max_bandlimit, settings.without, on_rows, show)
        first = run.checkpoints.remember(f"{name}-moved", start, part, "Mates, chosen")
        result = passes.repeat(progress, first, one_pass, lambda state: f"pass {state.n_full_passes}").result
        progress.advance(
            progress.done, f"each pattern at the best of the {len(model.cells.turns)} mates of {model.cells.group}"
        )
    assert result
    return replace(found, estimate=result, trace=np.array(passes.trace))
