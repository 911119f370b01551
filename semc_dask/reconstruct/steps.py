"""One reconstruction of one set of patterns: all of them, or a half."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from semc_dask.constants.effects import (
    LEARNING_PATTERNS,
    LEARNING_PHOTONS,
    TRIAL_PATTERNS,
    TRIAL_PHOTONS,
    TRIAL_TOLERATED,
)
from semc_dask.constants.schedule import HALF_BATCH, MOST_POOL_PATTERNS, POOL_BATCHES, START_ANNEALING_PHOTONS
from semc_dask.data.detector import GOOD
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc import blend
from semc_dask.emc.align import AlignedShells
from semc_dask.emc.e_step import outliers
from semc_dask.emc.e_step.local_search import RingModel
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.m_step import effects as effects_step
from semc_dask.emc.schedule import faint, learning, local_refinement, refinement
from semc_dask.emc.schedule.annealing import batch_size
from semc_dask.emc.schedule.learning import Learner, Learning
from semc_dask.emc.schedule.local_refinement import Estimate, LocalRefinement
from semc_dask.emc.schedule.refinement import Refining
from semc_dask.emc.sums import Residuals
from semc_dask.model.effects import DIRECTIONS, Effects
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.paper_shells import reconstruct_thin_shells
from semc_dask.reconstruct.passes import Passes
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.shells import Shells
from semc_dask.runtime.progress import Step, step
from semc_dask.sphere import groups, harmonics
from semc_dask.store import layout
from semc_dask.store.reading import Store

T = TypeVar("T")
PARTS = {None: "all", 0: "half A", 1: "half B"}


@dataclass(frozen=True, eq=False)
class Solution:
    """What a reconstruction found."""

    estimate: Estimate
    shells: AlignedShells | None
    """None if it began from a start model."""
    self_rotation_cc: float | None
    """For the symmetry that was imposed."""
    trace: np.ndarray
    """(iteration, 4), as in `Passes.trace`."""


class Reconstruction:
    """The steps of one reconstruction. Each `attempt` on the same patterns has another random start."""

    def __init__(self, run: Run, store: Store, settings: Settings, attempt: int = 0) -> None:
        self._run, self._store, self._part = run, store, PARTS[store.half]
        self._name = f"{self._part.replace(' ', '-').lower()}-{attempt}"
        stream = [settings.seed, list(PARTS).index(store.half), attempt]
        self._settings = replace(settings, seed=int(np.random.default_rng(stream).integers(2**63)))
        self._passes = Passes(run, store, self._part, self._name, self._settings.seed)
        self._batch_patterns = int(batch_size(store.geometry.mean_photons) * (1 if store.half is None else HALF_BATCH))
        self._pool_patterns = min(POOL_BATCHES * self._batch_patterns, MOST_POOL_PATTERNS, store.n_passed)
        self._symmetry = settings.symmetry or groups.NONE

    def _model(self, coefficients: np.ndarray) -> ShellModel:
        return ShellModel(
            coefficients, self._store.geometry.shell_bandlimits, self._store.fluence_shape, START_ANNEALING_PHOTONS
        )

    def _thick_shells(self, checkpoint: str, kept: Callable[[AlignedShells, Estimate | None], T]) -> T:
        """What is to be `kept` of the independent shells, from the checkpoint if it has that."""
        run, part = self._run, self._part
        shells = Shells(run, self._store, self._settings, self._batch_patterns, part, self._name)
        found = run.checkpoints.remember(
            f"{self._name}-{checkpoint}", lambda: kept(*shells.reconstructed()), part, "Shells and Align"
        )
        run.checkpoints.drop(shells.checkpoints)
        return found

    def _start_from_shells(self) -> tuple[AlignedShells, ShellModel]:
        shells = self._thick_shells("shells", lambda aligned, _: aligned)
        self._run.board.model(self._part, self._store.geometry.from_shells(shells.coefficients, GOOD))
        return shells, replace(
            self._model(shells.coefficients), annealing_photons=shells.annealing_photons or START_ANNEALING_PHOTONS
        )

    def _refined(self, model: ShellModel, least_bandlimit: int | None) -> Refining:
        geometry, passes = self._store.geometry, self._passes
        top = min(self._settings.max_bandlimit, int(geometry.shell_bandlimits[-1]))
        with step("Refine", part=self._part) as progress:

            def climb(state: Refining) -> Refining:
                work = partial(refinement.climb, state, min(self._batch_patterns, self._pool_patterns))
                state = passes.on_pool(progress, work, self._pool_patterns, state.next_bandlimit, model.fluence_shape)
                self._run.board.model(self._part, geometry.from_shells(state.model.coefficients, GOOD))
                return state

            first = Refining.start(model, top, self._symmetry, least_bandlimit)
            return passes.repeat(progress, first, climb, lambda state: f"bandlimit {state.model.bandlimit}")

    def _iterate_with_momentum(self, progress: Step, state: LocalRefinement) -> LocalRefinement:
        store, geometry, passes, batch = self._store, self._store.geometry, self._passes, self._batch_patterns
        model = RingModel.of(state.last_fit, geometry, state.search).coarse
        if state.momentum == local_refinement.FROM_COARSE:
            work = partial(faint.from_coarse, model, geometry.shells.weights, batch, self._pool_patterns)
            model = passes.on_pool(progress, work, self._pool_patterns, model.bandlimit, model.fluence_shape)
        return state.after_momentum(
            faint.on_large_batches(model, batch, store.n_passed, passes.on_grid(progress)), geometry
        )

    def locally_refined(self, first: LocalRefinement) -> Estimate:
        """Passes off the grid until the model has settled."""
        store, passes, most = self._store, self._passes, self._settings.max_bandlimit
        with step("Sharpen", part=self._part) as progress:

            def one_pass(state: LocalRefinement) -> LocalRefinement:
                if state.momentum in (local_refinement.FROM_COARSE, local_refinement.LAST_FEW):
                    return self._iterate_with_momentum(progress, state)
                state, intensity = local_refinement.one_pass(
                    state, store.geometry, store.n_patterns, most, passes.off_grid(progress)
                )
                self._run.board.model(self._part, intensity)
                return state

            result = passes.repeat(progress, first, one_pass, lambda state: f"pass {state.n_passes}").result
        assert result
        return result

    def _count(self, photons: float, limits: tuple[int, int]) -> int:
        """The patterns that hold so many photons, within limits."""
        return int(np.clip(photons / self._store.geometry.mean_photons, *limits))

    def trial(self, estimate: Estimate, effects: Effects) -> Residuals:
        """What some of these patterns make of an estimate, which may come from the other half."""
        on_rings = estimate.intensity.at(self._store.geometry.rings.radius_voxels)
        model = ShotModel(
            on_rings, estimate.search, replace(effects, directions=estimate.effects.directions), TRIAL_TOLERATED
        )
        self._passes.reseed(0)
        return self._passes.trial(model, self._count(TRIAL_PHOTONS, TRIAL_PATTERNS)).residuals

    def _learner(self, progress: Step, in_pieces: bool) -> Learner:
        show, on_rows = partial(self._run.board.model, self._part), self._passes.shot_by_shot(progress, in_pieces)
        return Learner(self._store.geometry, self._settings.max_bandlimit, self._settings.without, on_rows, show)

    def _with_effects(self, progress: Step, first: Learning) -> Estimate:
        one_pass = self._learner(progress, True).one_pass
        result = self._passes.repeat(progress, first, one_pass, lambda state: f"pass {state.n_full_passes}").result
        assert result
        return result

    def polished(self, estimate: Estimate) -> Estimate:
        """Go on from a result, with passes over all patterns."""
        if not estimate.effects.present:
            return self.locally_refined(LocalRefinement.after(estimate, self._store.geometry))
        with step("Learn", part=self._part) as progress:
            return self._with_effects(progress, Learning.start(estimate, estimate.effects, self._store.geometry))

    def _on_sample(self, progress: Step, estimate: Estimate, effects: Effects, is_retry: bool) -> Learning:
        store, passes, geometry = self._store, self._passes, self._store.geometry
        passes.reseed(1)
        count, learner = self._count(LEARNING_PHOTONS, LEARNING_PATTERNS), self._learner(progress, False)
        afresh = passes.afresh(progress, min(self._settings.max_bandlimit, int(geometry.shell_bandlimits[-1])))
        sample = np.searchsorted(store.numbers(), store.batch(count, passes.rng))
        state = Learning.start(estimate, replace(effects, directions=None), geometry)
        if len(state.fits) != store.n_patterns:
            state = Learning(replace(state.model, search_share=1.0), PatternTable(store.n_patterns))
            return learner.on_sample(state, sample, afresh, False)
        is_crowded = DIRECTIONS in effects.present
        if state.model.effects.present and not (is_retry and is_crowded):
            # A model that lacks another effect crowds the patterns too. Only a crowd that outlasts it is the sample's.
            state = learner.on_sample(state, sample, afresh, is_retry)
            fitted = state.fits.take(np.flatnonzero(state.fits.spread_rad))
            is_crowded &= effects_step.directions(fitted, state.model.search.symmetry) is not None
        if is_crowded:
            sample = np.sort(passes.rng.permutation(learning.thinned(estimate, passes.rng))[:count])
            state = learner.on_sample(state, sample, afresh, True)
        return state

    def learnt(self, found: Solution, effects: Effects, is_retry: bool = False) -> Solution:
        """Learn the effects, from a first guess of them and a model that was `found`, for these or other patterns."""
        passes = self._passes
        with step("Learn", part=self._part) as progress:
            passes.trace = [tuple(row) for row in found.trace.tolist()]
            first, trace = self._run.checkpoints.remember(
                f"{self._name}-sample",
                lambda: (self._on_sample(progress, found.estimate, effects, is_retry), tuple(passes.trace)),
                self._part,
                "Learn, on a sample",
            )
            passes.trace = list(trace)
            if not (first.model.effects.present or found.estimate.effects.present or DIRECTIONS in effects.present):
                progress.advance(0, "no effect holds up")
                return found
            return replace(found, estimate=self._with_effects(progress, first), trace=self.trace)

    @property
    def trace(self) -> np.ndarray:
        """(iteration, 4), as in `Passes.trace`."""
        return np.array(self._passes.trace).reshape(-1, 4)

    def refined(self, model: ShellModel | None = None) -> Solution:
        """Shells and their alignment, unless there is a model to start from; then refinement on and off the grid."""
        store, geometry, shells = self._store, self._store.geometry, None
        if model is None:
            start = layout.read_start(store.path, store.header)
            if start is None:
                shells, model = self._start_from_shells()
            else:
                model = self._model(harmonics.resized(start, min(start.shape[-1], self._settings.max_bandlimit)))
        refined = self._refined(model, model.bandlimit + 1 if shells and shells.chain else None)
        # The halves are to be joined, so they keep all the degrees that the whole has the photons for.
        bandlimit = min(geometry.bandlimit(replace(store, half=None).n_passed), self._settings.max_bandlimit)
        estimate = self.locally_refined(LocalRefinement.start(refined.model, geometry, bandlimit, self._batch_patterns))
        return Solution(estimate, shells, refined.self_rotation_cc, self.trace)

    def unrefined(self) -> Solution:
        """The thick shells as the result. No pattern is ever oriented by more than one shell's pixels."""
        shells, estimate = self._thick_shells("merged-shells", lambda *both: both)
        assert estimate
        self_rotation_cc = None
        if self._symmetry != groups.NONE:
            estimate, self_rotation_cc = blend.symmetrised(estimate, self._store.geometry, self._symmetry)
        self._run.board.model(self._part, estimate.intensity)
        return Solution(estimate, shells, self_rotation_cc, self.trace)

    def _thin_shells(self) -> tuple[AlignedShells, ShellModel]:
        run, part = self._run, self._part
        compute = partial(reconstruct_thin_shells, run, self._store, self._settings, part)
        shells = run.checkpoints.remember(f"{self._name}-shells", compute, part, "Shells and Align")
        run.board.model(part, self._store.geometry.from_shells(shells.coefficients, GOOD))
        return shells, self._model(shells.coefficients)

    def thin_shells_alone(self) -> Intensity:
        """The intensity of the paper's aligned shells."""
        return self._store.geometry.from_shells(self._thin_shells()[1].coefficients, GOOD)

    def as_printed(self) -> Solution:
        """The paper's aligned shells as the result, and one pass that only finds each pattern's place in them."""
        (shells, start), geometry = self._thin_shells(), self._store.geometry
        intensity, search = geometry.from_shells(start.coefficients, GOOD), refinement.searcher(start)
        on_rings = intensity.at(geometry.rings.radius_voxels)
        with step("Orient", part=self._part) as progress:
            # The shells are too rough to judge misfits by, so all shares are tolerated.
            model = RingModel.of(on_rings, geometry, search, len(outliers.SHARES))

            def orient(state: LocalRefinement) -> LocalRefinement:
                merged = self._passes.off_grid(progress)(model, state.n_patterns, False)
                return replace(state, result=Estimate(intensity, merged, search))

            first = LocalRefinement(on_rings, on_rings, search, self._store.n_patterns)
            estimate = self._passes.repeat(progress, first, orient, lambda _: "its one pass").result
        assert estimate
        return Solution(estimate, shells, None, self.trace)
