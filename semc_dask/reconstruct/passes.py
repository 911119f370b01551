"""Iterations on all shells at once, each a map over chunks of patterns and a tree of sums.

Chunks, random streams and the order of the sums depend on the data and the seed alone, so the result
depends neither on the workers nor on where a run was stopped.
"""

import operator
import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.e_step import grid_search, shot_fit
from semc_dask.emc.e_step.local_search import RingModel
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule.fresh_start import fresh_start
from semc_dask.emc.schedule.learning import Afresh, OnRows
from semc_dask.emc.sums import GridSums, Merged, ShotSums, Totals
from semc_dask.model.shell_model import ShellModel
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.sum_tree import FAN_IN, SumTree
from semc_dask.runtime.progress import Step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store.reading import Store

STAGES = ("Refine", "Sharpen", "Orient", "Learn", "Mates")
_JOINT_STREAM, _OTHER_STREAM = 2, 7
# A task first expands the model, which costs as much as a few hundred patterns.
_GRID_CHUNK = 3000
_SHARP_CHUNK = 2500
_SHOT_CHUNK = 700
_MOST_CHUNK = 10_000
_UNSAVED_SECONDS = 2.0
"""A pass that has taken this long saves each of its branches as it comes in."""


class _State(Protocol):
    @property
    def done(self) -> bool: ...


S = TypeVar("S", bound=_State)
T = TypeVar("T")


def chunks(numbers: np.ndarray, least: int, most: int, fewest: int = 2) -> list[np.ndarray]:
    """Split pattern numbers evenly: in `fewest` chunks at least, and in a power of two while they are few."""
    count = 2 ** int(np.log2(np.clip(len(numbers) / least, fewest, 16 * fewest)))
    return np.array_split(numbers.astype(np.int32), min(max(count, -(-len(numbers) // most)), len(numbers)))


@one_blas_thread
def _orient(store: Store, model: ShellModel, numbers: np.ndarray, _seed: int) -> GridSums:
    return grid_search.e_step(model, store.geometry.shells, store.patterns(numbers))


@one_blas_thread
def _on_pool(
    store: Store, numbers: np.ndarray, seed: int, work: Callable[..., T], bandlimit: int, fluence_shape: float
) -> tuple[T, list[tuple[int, Totals]]]:
    pool = grid_search.Pool(store.geometry.shells, store.patterns(numbers), bandlimit, fluence_shape)
    rng, history = np.random.default_rng(seed), []

    def e_step(model: ShellModel, n_patterns: int) -> GridSums:
        sums = pool.on_batch(rng, model, n_patterns)
        history.append((model.bandlimit, Totals(*(getattr(sums, each.name) for each in fields(Totals)))))
        return sums

    return work(e_step, rng), history


@one_blas_thread
def _merge(store: Store, model: RingModel, numbers: np.ndarray, seed: int) -> Merged:
    return shot_fit.with_missing_values(model, store.geometry, store.patterns(numbers), np.random.default_rng(seed))


@one_blas_thread
def fit_shots(
    store: Store, model: ShotModel, numbers: np.ndarray, seed: int, last: PatternTable | None = None
) -> ShotSums:
    """The task that fits some patterns one by one."""
    return shot_fit.e_step(model, store.geometry, store.patterns(numbers), last, np.random.default_rng(seed))


@one_blas_thread
def _start_afresh(
    store: Store, model: ShotModel, numbers: np.ndarray, seed: int, last: PatternTable, *how: Any
) -> tuple[ShotModel, PatternTable]:
    return fresh_start(model, store.geometry, store.patterns(numbers), last, np.random.default_rng(seed), *how)


def _add(*parts: Any) -> Any:
    return reduce(operator.add, parts)


class Passes:
    """Runs the passes of one reconstruction, each over a fresh batch of one set of patterns."""

    def __init__(self, run: Run, store: Store, part: str, name: str, seed: int) -> None:
        self._run, self._store, self._part, self._name, self._seed = run, store, part, name, seed
        self.rng = np.random.default_rng(seed)
        self._step, self._n_steps, self._n_maps = name, 0, 0
        self.trace: list[tuple[float, ...]] = []
        """For each iteration: its stage, bandlimit, patterns, and log-likelihood per pattern."""

    def repeat(self, progress: Step, state: S, advance: Callable[[S], S], place: Callable[[S], str]) -> S:
        """Advance a state until it is done, with a checkpoint after each step. `place` words one for the user."""
        checkpoints, name, index = self._run.checkpoints, f"{self._name}-{progress.name.lower()}", 0
        if saved := checkpoints.load(name):
            index, state, trace = saved
            self.trace = list(trace)
            progress.advance(0, "from the checkpoint")
        while not state.done:
            self.rng = np.random.default_rng([self._seed, _JOINT_STREAM, STAGES.index(progress.name), index])
            self._step, self._n_steps, self._n_maps = f"{name}-{index}-", index, 0
            state, index = advance(state), index + 1
            checkpoints.save(name, (index, state, tuple(self.trace)), self._part, f"{progress.name}, {place(state)}")
            checkpoints.drop(self._step)
        return state

    def _map_reduce(
        self,
        name: str,
        task: Callable,
        model: object,
        numbers: np.ndarray,
        least: int,
        progress: Step | None,
        last: PatternTable | None = None,
    ) -> Any:
        """The sum of a task over a batch. A pass with a `progress` may be long, and is saved piece by piece.

        If the batch has a `last` table, each task gets its own rows.
        """
        executor, checkpoints, store = self._run.executor, self._run.checkpoints, self._store
        checkpoints.check_open()
        # A block holds a set number of photons, so this bounds the memory of a task.
        most = min(_MOST_CHUNK, 3 * store.header.block_patterns)
        # Two halves keep two cores busy between them.
        parts = chunks(numbers, least, most, 2 if store.half is None else 1)
        work: list[tuple] = list(zip(parts, self.rng.integers(2**63, size=len(parts)).tolist(), strict=True))
        if last is not None:
            work = [(*chunk, last.take(np.searchsorted(numbers, chunk[0]))) for chunk in work]
        self._n_maps += 1
        # Another release may have cut the pass otherwise, and its branches would then hold other patterns.
        saved_as = f"{self._step}{self._n_maps}-of{len(numbers)}in{len(work)}-"
        bounds = np.linspace(0, len(work), min(len(work), FAN_IN) + 1).astype(int)
        sums = [progress and checkpoints.load(f"{saved_as}{index}") for index in range(len(bounds) - 1)]
        tree = SumTree(executor, name, task, (store, model), len(work))
        # Earlier branches go first, so that there is something whole to save.
        pending = {
            index: tree.branch(work[bounds[index] : bounds[index + 1]], -index)
            for index, saved in enumerate(sums)
            if saved is None
        }
        if not progress:
            return _add(*executor.gather(list(pending.values())))
        started, progress.total = time.monotonic(), len(sums)
        for index in list(pending):
            sums[index] = pending.pop(index).result()
            progress.advance(index + 1)
            if index + 1 < len(sums) and time.monotonic() - started > _UNSAVED_SECONDS:
                place = f"{progress.name}, {(index + 1) / len(sums):.0%} of a pass over {len(numbers):,} patterns"
                checkpoints.save(f"{saved_as}{index}", sums[index], self._part, place)
        return _add(*sums)

    def _note(self, progress: Step, bandlimit: int, totals: Totals) -> None:
        per_pattern = totals.log_likelihood / max(totals.n_patterns, 1)
        self.trace.append((STAGES.index(progress.name), bandlimit, totals.n_patterns, per_pattern))
        self._run.board.iterated(self._part, progress.name, bandlimit, totals.n_patterns, per_pattern)

    def on_grid(self, progress: Step) -> Callable[[ShellModel, int], GridSums]:
        """An iteration whose batch is large enough to share out."""

        def run(model: ShellModel, n_patterns: int) -> GridSums:
            numbers = replace(self._store, screened=True).batch(n_patterns, self.rng)
            sums = self._map_reduce(f"refine_L{model.bandlimit:02d}", _orient, model, numbers, _GRID_CHUNK, None)
            self._note_grid(progress, model.bandlimit, sums)
            return sums

        return run

    def _note_grid(self, progress: Step, bandlimit: int, totals: Totals) -> None:
        self._note(progress, bandlimit, totals)
        progress.advance(len(self.trace), f"{len(self.trace)} iterations, up to bandlimit {bandlimit}")

    def on_pool(self, progress: Step, work: Callable[..., T], n_patterns: int, bandlimit: int, shape: float) -> T:
        """`work(e_step, rng)`, which iterates on a pool of so many patterns, whose fluence has this `shape`.

        It is one task, since an iteration on a small batch takes hardly longer than its way to a worker.
        """
        self._run.checkpoints.check_open()
        numbers = replace(self._store, screened=True).batch(n_patterns, self.rng)
        task = self._store, numbers, int(self.rng.integers(2**63)), work, bandlimit, shape
        result, history = self._run.executor.submit(_on_pool, *task, name=f"refine_L{bandlimit:02d}").result()
        for row in history:
            self._note_grid(progress, *row)
        return result

    def off_grid(self, progress: Step) -> Callable[[RingModel, int, bool], Merged]:
        """The pass that `local_refinement.one_pass` calls."""

        def run(model: RingModel, n_patterns: int, screened: bool) -> Merged:
            number, bandlimit = self._n_steps + 1, model.on_rings.shape[-1]
            progress.advance(0, f"pass {number}: {n_patterns:,} patterns at bandlimit {bandlimit}")
            numbers = replace(self._store, screened=screened).batch(n_patterns, self.rng)
            merged = self._map_reduce("merge", _merge, model, numbers, _SHARP_CHUNK, progress)
            self._note(progress, bandlimit, merged)
            return merged

        return run

    def reseed(self, *stream: int) -> None:
        """Begin a random stream that does not depend on which of the steps before came from a checkpoint."""
        self.rng = np.random.default_rng([self._seed, _OTHER_STREAM, *stream])

    def shot_by_shot(self, progress: Step, in_pieces: bool) -> OnRows:
        """The pass that `Learner` calls. One over all patterns may be long, and is saved `in_pieces`."""
        numbers = self._store.numbers()

        def run(model: ShotModel, rows: np.ndarray, last: PatternTable) -> ShotSums:
            found = ", ".join(sorted(model.effects.present)) or "no effect"
            progress.advance(0, f"{len(rows):,} patterns, with {found}")
            sums = self._map_reduce(
                "fit", fit_shots, model, numbers[rows], _SHOT_CHUNK, progress if in_pieces else None, last
            )
            self._note(progress, model.on_rings.shape[-1], sums.merged)
            return sums

        return run

    def trial(self, model: ShotModel, n_patterns: int) -> ShotSums:
        """Fit so many of the patterns to a model, only to see how well they fit."""
        return self._map_reduce("test", fit_shots, model, self._store.batch(n_patterns, self.rng), _SHARP_CHUNK, None)

    def over(
        self,
        name: str,
        task: Callable,
        model: object,
        numbers: np.ndarray,
        progress: Step | None,
        last: PatternTable | None = None,
    ) -> Any:
        """The sum of any task(store, model, numbers, seed) over any patterns. It also gets its rows of `last`."""
        return self._map_reduce(name, task, model, numbers, _SHARP_CHUNK, progress, last)

    def afresh(self, progress: Step, top: int) -> Afresh:
        """The fresh start that `Learner` calls. It is one task, since its batches are small."""

        def run(model: ShotModel, rows: np.ndarray, last: PatternTable, by_profile: bool) -> Any:
            progress.advance(0, "starting afresh, with the effects taken out")
            task = self._store, model, self._store.numbers()[rows], int(self.rng.integers(2**63)), last
            return self._run.executor.submit(_start_afresh, *task, by_profile, top, name="afresh").result()

        return run
