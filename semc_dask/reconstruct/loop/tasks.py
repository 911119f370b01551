"""The loop's work on a store, as tasks: E-steps over chunks of patterns, and starts from noise."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.emc.loop import start
from semc_dask.emc.loop.e_step import e_step
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model.components import Model, Particle
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.passes import Passes
from semc_dask.reconstruct.steps import PARTS
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store.reading import Store

_MOST_BEAMS, _LEAST_BEAM_PATTERNS = 12, 200
"""A sample has to hold enough patterns of each beam to tell its centre and its background."""


@lru_cache(maxsize=2)
def _beams(store: Store) -> np.ndarray:
    table = store.table
    counts = np.bincount(table.file, table.half >= 0)
    least, group_of, held = max(counts.sum() / _MOST_BEAMS, _LEAST_BEAM_PATTERNS), np.zeros(len(counts), int), 0.0
    for file in range(1, len(counts)):
        held += counts[file - 1]
        is_new = held >= least and counts[file:].sum() >= least
        group_of[file], held = group_of[file - 1] + is_new, held * (not is_new)
    keys = group_of[table.file] * (table.setup.max() + 1) + table.setup
    used = np.unique(keys[table.half >= 0])
    return np.minimum(np.searchsorted(used, keys), len(used) - 1).astype(np.int32)


def beams_of(store: Store) -> np.ndarray:
    """The beam (pattern,) of every pattern in a store. Each file has its own, but small ones share one."""
    return _beams(replace(store, half=None, screened=False))


def _read(store: Store, numbers: np.ndarray) -> Photons:
    photons = store.patterns(numbers)
    return replace(photons, rows=photons.table.having(file=beams_of(store)[numbers]))


@one_blas_thread
def _e_step(store: Store, work: tuple[Model, Stage], numbers: np.ndarray, seed: int) -> Sums:
    return e_step(work[0], store.geometry, work[1], _read(store, numbers), np.random.default_rng(seed))


class Start(NamedTuple):
    """What a particle from noise is made of."""

    like: Particle
    """Whose place, priors and radial profile it takes."""
    numbers: np.ndarray
    """(pattern,), rising."""
    sizes: np.ndarray | None
    """(pattern,), unless all are taken to be 1."""


@one_blas_thread
def _from_noise(store: Store, model: Model, given: Start, top: int, seed: int) -> Particle:
    photons = _read(store, given.numbers)
    photons = replace(photons, rows=photons.table.having(size=given.sizes))
    return start.from_noise(model, store.geometry, given.like, photons, top, np.random.default_rng(seed))


@dataclass(frozen=True)
class Tasks:
    """Hands the work to the executor. The same patterns, model and seed give the same bits."""

    run: Run
    store: Store
    seed: int

    def e_step(self, model: Model, stage: Stage, numbers: np.ndarray, stream: int, half: int | None = None) -> Sums:
        """The sums of patterns with these rising numbers. Within one random stream, they always draw the same lots.

        If the model is being fitted to a `half`, the dashboard is told.
        """
        passes = Passes(self.run, self.store, PARTS[half], "loop", self.seed)
        passes.reseed(stream)
        sums = passes.over("fit" if stage.n_samples else "test", _e_step, (model, stage), numbers, None)
        if half is not None:
            self.run.board.iterated(
                PARTS[half], stage.name, stage.bandlimit, len(numbers), sums.fits.usual_log_likelihood
            )
            self.run.board.model(PARTS[half], model.particles[0].intensity)
        return sums

    def from_noise(self, model: Model, starts: list[Start], top: int, rng: np.random.Generator) -> tuple[Particle, ...]:
        """A new particle for each start, at a bandlimit of at most `top`."""
        calls = [(self.store, model, each, top, int(rng.integers(2**63))) for each in starts]
        return tuple(self.run.executor.gather(self.run.executor.map(_from_noise, calls, "start")))
