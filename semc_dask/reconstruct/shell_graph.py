"""The task graph of one thick shell. It reads only that shell's part of the store, and knows of no other shell.

The graph grows a step at a time, since the shell's own fit says how far it should climb. A rung on the grid is one
task. A pass of the loop is a map over chunks of patterns, their sum, and one task that fits the intensity.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate

import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.emc.loop.e_step import e_step
from semc_dask.emc.loop.sums import Sums
from semc_dask.emc.schedule import shell as lone
from semc_dask.emc.schedule.shell import Aim, ShellFit
from semc_dask.emc.shells import passes
from semc_dask.emc.shells.passes import ShellPasses
from semc_dask.model.thick_shell import ThickShell, thick_shell
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.executor import Future
from semc_dask.reconstruct.passes import chunks
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store.reading import Store

_SHELL_STREAM = 1
_POOL_BATCHES = 3
"""So many batches' worth of patterns stay in memory. Passes over more read their blocks as they go."""
_CHUNK_PATTERNS = (1500, 5000)
_FAN_IN = 8


@dataclass(frozen=True)
class ShellJob:
    """What every task of one try at one shell is told."""

    store: Store
    span: range
    aim: Aim
    seed: int
    number: int
    """From the inside out."""
    attempt: int = 0

    @property
    def shell(self) -> ThickShell:
        """Its pixels."""
        return thick_shell(self.store.geometry, self.span)

    def rng(self, *place: int) -> np.random.Generator:
        """The random numbers of one place in its graph."""
        return np.random.default_rng([self.seed, _SHELL_STREAM, self.number, self.attempt, *place])


def _read(job: ShellJob, blocks: list[int]) -> Photons:
    own, merge_only = job.store.shell(job.span, blocks), job.store.header.n_shells
    if not (job.aim.is_result and job.shell.has_merge_only):
        return own
    parts = [own, job.store.shell(merge_only, blocks)]
    missing = [part.missing for part in parts if part.missing is not None]
    return replace(Photons.added(parts), rows=own.rows, missing=Photons.added(missing) if missing else None)


@one_blas_thread
def _climb(job: ShellJob, fit: ShellFit, pool: Photons) -> ShellFit:
    if fit.rungs:
        fit = lone.climb(fit, job.shell, job.aim, pool, job.rng(fit.n_steps))
    if fit.rungs or not job.aim.is_result:
        return fit
    return passes.leave_grid(fit, job.shell, job.aim, len(pool) == job.aim.n_patterns)


@one_blas_thread
def _merge_rows(job: ShellJob, fit: ShellPasses, photons: Photons, rows: np.ndarray, first: int) -> Sums:
    """`first` is the place of the first of the `photons` among all the patterns of the pass."""
    state, photons, rng = fit.state, photons.take(rows), job.rng(fit.n_steps, first + rows[0])
    photons = replace(photons, rows=photons.table.having(beam=photons.table.setup))
    last = None if state.last is None else state.last.take(first + rows)
    return e_step(state.tried, job.shell, passes.choose_stage(job.shell, job.aim), photons, rng, last)


def _merge_block(job: ShellJob, fit: ShellPasses, block: int, first: int) -> Sums:
    photons = _read(job, [block])
    parts = chunks(np.arange(len(photons)), _CHUNK_PATTERNS[1], _CHUNK_PATTERNS[1], 1)
    return _add(job, *(_merge_rows(job, fit, photons, rows, first) for rows in parts))


def _add(_job: ShellJob, *parts: Sums) -> Sums:
    return reduce(operator.add, parts)


@one_blas_thread
def _fit(job: ShellJob, fit: ShellPasses, *parts: Sums) -> ShellPasses:
    return passes.advance(fit, job.shell, job.aim, _add(job, *parts))


class ShellGraph:
    """One try at one shell, from its checkpoint on if it has one."""

    def __init__(self, run: Run, job: ShellJob, checkpoint: str, part: str, first: ShellFit | None) -> None:
        """Without a checkpoint it begins as `first`, or else from noise."""
        self._run, self.job, self._part = run, job, part
        self._checkpoint = f"{checkpoint}{job.number}-{job.attempt}"
        self._blocks = replace(job.store, screened=True).pool(_POOL_BATCHES * job.aim.batch_patterns, least_blocks=2)
        self._pool: Future | None = None
        saved = run.checkpoints.load(self._checkpoint)
        self.fit: ShellFit = saved or first or ShellFit.start(job.shell, job.aim, job.store.fluence_shape)
        self.latest: Future | ShellFit = self.fit
        """The same, as the future of the task that made it if there was one."""

    def _submit(self, name: str, task: Callable, *arguments: object, urgency: int = 0) -> Future:
        # Outer shells are the slow ones.
        number = self.job.number
        name = f"{name}_shell{number:02d}"
        return self._run.executor.submit(task, self.job, *arguments, name=name, priority=number + urgency)

    @property
    def done(self) -> bool:
        """Whether the shell has gone as far as it should."""
        return self.fit.done and isinstance(self.fit, ShellPasses) == self.job.aim.is_result

    def _pass(self, fit: ShellPasses, pool: Future) -> list[Future]:
        """The merged chunks of the next pass of the loop."""
        store, count = self.job.store, len(self.job.store.numbers(self._blocks))
        if fit.is_on_all and count < store.n_patterns:
            blocks = store.pool(store.n_patterns)
            firsts = accumulate((len(store.numbers([block])) for block in blocks), initial=0)
            places = zip(blocks, firsts, strict=False)
            return [self._submit("merge", _merge_block, self.latest, block, first) for block, first in places]
        parts = chunks(np.arange(count), *_CHUNK_PATTERNS, 1)
        return [self._submit("merge", _merge_rows, self.latest, pool, rows, 0) for rows in parts]

    def grow(self) -> Future:
        """Submit the next step. The future is the fit after it."""
        self._run.checkpoints.check_open()
        pool = self._pool = self._pool or self._submit("read", _read, self._blocks)
        if not isinstance(self.fit, ShellPasses):
            return self._submit("fit", _climb, self.latest, pool)
        level = self._pass(self.fit, pool)
        while len(level) > _FAN_IN:
            groups = range(0, len(level), _FAN_IN)
            level = [self._submit("sum", _add, *level[first : first + _FAN_IN], urgency=1) for first in groups]
        return self._submit("fit", _fit, self.latest, *level)

    @property
    def stages(self) -> tuple[int, int]:
        """The steps that it has taken, and how many it will take as far as is known."""
        fit = self.fit
        return fit.n_steps, fit.n_steps + len(fit.rungs) + (self.job.aim.is_result and not self.done)

    def reached(self, future: Future, fit: ShellFit) -> None:
        """Save and show the fit that a step ended with."""
        self.latest, self.fit, number, bandlimit = future, fit, self.job.number, fit.model.bandlimit
        self._run.checkpoints.save(
            self._checkpoint, fit, self._part, f"Shells, shell {number} at bandlimit {bandlimit}"
        )
        self._run.board.shell(self._part, number, *self.stages, bandlimit, fit.log_likelihood)
        if self.done:
            self._pool = None
