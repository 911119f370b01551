"""The sample on which models are tried: some patterns of each half to fit to, and some of both that are held out.

All its costly work is saved, under a name that counts the calls. A run that resumes makes the same calls, and so gets
the same results without the work.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from semc_dask.analysis.fit import Fit
from semc_dask.constants.loop import (
    FIT_PATTERNS,
    MOST_ITERATIONS,
    POOL_SAMPLES,
    SAMPLE_BANDLIMIT,
    SAMPLE_PATTERNS,
    SAMPLE_PHOTONS,
)
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import iteration
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.iteration import Iterating, Trace
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model.components import Model, Particle
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, divide
from semc_dask.reconstruct.loop import tasks
from semc_dask.reconstruct.loop.tasks import Start
from semc_dask.reconstruct.settings import Settings
from semc_dask.store.reading import Store

T = TypeVar("T")
_STREAM = 11


class Misfit(NamedTuple):
    """What the residuals of one particle show."""

    fit: Fit
    """Of the held-out patterns."""
    two_states_nats: float
    """For each pattern: by how much two groups are likelier than one, along the way in which they differ most."""
    groups: np.ndarray
    """(pattern,): 0 or 1 for each pattern that the model was fitted to, or -1 for one that was not looked at."""
    axis_over_noise: float
    places: np.ndarray
    """(pattern,): where each of the same lies along that way, in standard deviations; 0 if it was not looked at."""


def count_sample(store: Store) -> int:
    """The patterns of one half that a model is fitted to. It follows their photons, and not how many there are."""
    return int(np.clip(SAMPLE_PHOTONS / store.geometry.mean_photons, *SAMPLE_PATTERNS))


class Sample:
    """A half is 0 or 1 here, or only 0 if the patterns are not divided."""

    def __init__(self, run: Run, store: Store, settings: Settings) -> None:
        self.run, self.store, self.settings, self.geometry = run, store, settings, store.geometry
        self.halves, self.size = divide(store, settings), count_sample(store)
        self.bandlimit = min(SAMPLE_BANDLIMIT, settings.max_bandlimit, int(self.geometry.shell_bandlimits[-1]))
        self.rng = np.random.default_rng([settings.seed, _STREAM])
        n_held = min(self.size // 4, store.n_patterns // 12) * (store.n_passed >= 2 * LEAST_PATTERNS)
        n_held *= 2 // len(self.halves)
        pools = [self.rng.permutation(half.batch(POOL_SAMPLES * self.size + n_held, self.rng)) for half in self.halves]
        self.held_out = np.sort(np.concatenate([pool[:n_held] for pool in pools]))
        self._pools = [pool[n_held:] for pool in pools]
        self._line, self._n_calls = 0, 0
        self._pool_fits: tuple[int, Model | None, PatternTable] = 0, None, PatternTable(0)
        self.place = "Search"
        """What the user is told of the checkpoints that are saved from now on."""

    def alongside(self, half: int) -> "Sample":
        """The same sample for a thread that works on one half, with calls and random numbers of its own."""
        own = copy(self)
        own._line, own._n_calls = 1 + half, 0
        own.rng = np.random.default_rng([self.settings.seed, _STREAM, own._line])
        return own

    def _store_of(self, half: int) -> Store:
        """A half that has a core to itself is not cut in two."""
        return self.halves[half] if self._line else self.store

    def remember(self, half: int, compute: Callable[[np.random.Generator], T]) -> T:
        """The result of the next call, from its checkpoint or else from random numbers of its own."""
        self._n_calls += 1
        rng = np.random.default_rng([self.settings.seed, _STREAM, self._line, self._n_calls])
        name, part = (
            f"{'shifted-' * bool(self.store.shifts_voxels)}search-{self._line}-{self._n_calls}",
            PARTS[self._store_of(half).half],
        )
        return self.run.checkpoints.remember(name, lambda: compute(rng), part, self.place)

    def numbers(self, half: int, count: int | None = None) -> np.ndarray:
        """The rising numbers of so many of one half's patterns, or of its whole pool. A set holds every smaller one."""
        return np.sort(self._pools[half][:count])

    def screen(self, numbers: np.ndarray) -> np.ndarray:
        """Those of some pattern numbers that passed the import's screen, or all if none did."""
        passed = numbers[~self.store.table.screened_out[numbers]]
        return passed if len(passed) else numbers

    def fit_pool(self, half: int, model: Model) -> PatternTable:
        """What a model makes of the whole pool of one half."""
        stage, numbers = Stage("Test", self.bandlimit, n_draws=1, n_samples=0), self.numbers(half)
        if self._pool_fits[:2] != (half, model):
            fits = self.remember(
                half, lambda rng: tasks.fit_patterns(self.run, self.store, model, stage, numbers, rng).fits
            )
            self._pool_fits = half, model, fits
        return self._pool_fits[2]

    def test(self, half: int, model: Model, store: Store) -> Candidate:
        """As `judge`, on the pixels of this `store`, and with nothing saved."""
        if not len(self.held_out):
            return Candidate(half, model, PatternTable(0))
        stage, rng = Stage("Test", self.bandlimit, n_draws=3, n_samples=0), np.random.default_rng(self.settings.seed)
        return Candidate(half, model, tasks.fit_patterns(self.run, store, model, stage, self.held_out, rng).fits)

    def judge(self, half: int, model: Model) -> Candidate:
        """Fit the held-out patterns, which draw the same lots for every model."""
        return self.remember(half, lambda _: self.test(half, model, self.store))

    def _show(self, half: int, stage: str, trace: Trace, model: Model) -> None:
        part = PARTS[self.halves[half].half]
        for _, bandlimit, n_patterns, nats in trace:
            self.run.board.iterated(part, stage, int(bandlimit), int(n_patterns), nats)
        self.run.board.model(part, model.particles[0].intensity)

    def climb(self, half: int, model: Model, starts: list[Start]) -> tuple[tuple[Particle, Trace], ...]:
        """A new particle for each start, and the iterations that made it."""

        def compute(rng: np.random.Generator) -> tuple[tuple[Particle, Trace], ...]:
            self.run.checkpoints.check_open()
            calls = [(self.store, model, each, self.bandlimit, int(rng.integers(2**63))) for each in starts]
            found = tuple(self.run.executor.gather(self.run.executor.map(tasks.climb, calls, "refine")))
            self._show(half, "Refine", found[0][1], model.with_particle(0, found[0][0]))
            return found

        return self.remember(half, compute)

    def refine(
        self,
        half: int,
        model: Model,
        most_iterations: int = MOST_ITERATIONS,
        count: int | None = None,
        last: PatternTable | None = None,
    ) -> Candidate:
        """Iterate on so many patterns of one half, from their `last` fits if those are given, and judge the result.

        Unless the `count` is given, further particles get more patterns.
        """
        numbers = self.numbers(half, count or self.size * (1 + len(model.particles)) // 2)
        stage = Stage("Search", self.bandlimit, most_iterations=most_iterations, n_searches=2)

        def compute(rng: np.random.Generator) -> Candidate:
            def e_step(tried: Model, placed: PatternTable | None) -> Sums:
                return tasks.fit_patterns(self.run, self._store_of(half), tried, stage, numbers, rng, placed)

            state = Iterating.begin(model, stage, last=last)
            while not state.is_done(stage):
                state = iteration.advance(state, self.geometry, stage, e_step)
                self._show(half, stage.name, state.trace[-1:], state.model)
            return replace(self.test(half, state.model, self.store), fits=state.fits, trace=state.trace)

        return self.remember(half, compute)

    def sharpen(self, half: int, model: Model, bandlimit: int, n_iterations: int) -> Model:
        """After so many iterations at a higher bandlimit, however little they gain."""
        numbers, stage = self.numbers(half, self.size), Stage("Search", bandlimit)

        def compute(rng: np.random.Generator) -> Model:
            def e_step(tried: Model, placed: PatternTable | None) -> Sums:
                return tasks.fit_patterns(self.run, self.store, tried, stage, numbers, rng, placed)

            state = Iterating.begin(model, stage)
            for _ in range(n_iterations):
                state = iteration.advance(state, self.geometry, stage, e_step)
            return state.model

        return self.remember(half, compute)

    def all_fits(self, candidate: Candidate) -> tuple[np.ndarray, PatternTable, np.ndarray]:
        """The rising numbers of the patterns that it was fitted to or judged on, their fits, and their old rows."""
        own = candidate.fits or PatternTable(0)
        numbers = np.concatenate([self.numbers(candidate.half, len(own)), self.held_out])
        order = np.argsort(numbers)
        return numbers[order], (own + candidate.held_out).take(order), order

    def submit(self, task: Callable[..., T], *arguments: object) -> T:
        """The result of one task on the store, or its checkpoint."""
        return self.remember(
            0, lambda _: self.run.executor.submit(task, self.store, *arguments, name="classes").result()
        )

    def examine(self, candidate: Candidate, number: int) -> Misfit | None:
        """Look into the residuals of the brightest patterns of one particle, unless it has too few."""
        (numbers, fits, places), n_own = self.all_fits(candidate), len(candidate.fits or ())
        if len(rows := np.flatnonzero(fits.component == number)) < LEAST_PATTERNS // 2:
            return None
        rows = np.sort(rows[np.argsort(-fits.fluence[rows], kind="stable")[: 3 * FIT_PATTERNS]])
        groups, work = np.full(len(numbers), -1), (candidate.model, number, numbers[rows], fits.take(rows))
        along, at = np.zeros(len(numbers)), places[rows]
        fit, nats, groups[at], over_noise, along[at] = self.submit(tasks.look_for_states, *work, at >= n_own)
        return Misfit(
            fit, nats / len(rows) * (len(rows) >= 2 * LEAST_PATTERNS), groups[:n_own], over_noise, along[:n_own]
        )

    def are_double_hits(self, candidate: Candidate, components: Sequence[int], single: int) -> bool:
        """Whether the patterns of some components have the mean that two of the `single` particle would give."""
        numbers, fits, _ = self.all_fits(candidate)
        masks = np.isin(fits.component, components), fits.component == single
        return all(map(np.any, masks)) and self.submit(
            tasks.look_for_double_hits, candidate.model, numbers, fits, *masks
        )
