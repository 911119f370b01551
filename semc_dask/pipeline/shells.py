"""One independent task graph for each q-shell, and the reduction that aligns them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from uuid import uuid4

import numpy as np
from distributed import Client, Future

from semc_dask.emc import align
from semc_dask.emc import shell as lone
from semc_dask.emc.annealing import Stage
from semc_dask.emc.iteration import accumulate, compress
from semc_dask.emc.photons import Photons
from semc_dask.emc.shell import ShellFit
from semc_dask.pipeline.board import Board
from semc_dask.pipeline.cluster import gathered
from semc_dask.pipeline.progress import step
from semc_dask.pipeline.settings import Settings
from semc_dask.pipeline.threads import one_blas_thread
from semc_dask.store.reading import Store

_SHELL_STREAM = 1


@dataclass(frozen=True, eq=False)
class AlignedShells:
    """All shells in one frame."""

    coefficients: np.ndarray
    """(shell, degree, order)."""
    bandlimits: np.ndarray
    """(shell,): how far each climbed by itself."""
    correlations: np.ndarray
    """(shell,): with its neighbour; 1 for the shell that set the frame."""


def _load(store: Store, shell: int, n_patterns: int) -> Photons:
    return store.shell(shell, store.pool(n_patterns, least_blocks=2))


@one_blas_thread
def _climb(store: Store, shell: int, photons: Photons, fit: ShellFit, stage: Stage, seed: int) -> ShellFit:
    rng = np.random.default_rng([seed, _SHELL_STREAM, shell, stage.bandlimit])
    return lone.climb(fit, stage, store.geometry.shells.only(shell), photons, rng)


@one_blas_thread
def _finish(store: Store, shell: int, photons: Photons, fit: ShellFit, n_patterns: int, seed: int) -> ShellFit:
    """Settle the shell, and end with one iteration on every pattern."""
    ring, rng = store.geometry.shells.only(shell), np.random.default_rng([seed, _SHELL_STREAM, shell])
    model = lone.settle(fit, n_patterns, ring, photons, rng).model
    parts = (accumulate(model, ring, store.shell(shell, [block])) for block in range(store.header.n_blocks))
    first = next(parts)
    return replace(fit, model=replace(model, coefficients=compress(model, sum(parts, first))))


@one_blas_thread
def _align(fit: ShellFit, neighbour: align.Aligned | None) -> align.Aligned:
    coefficients = fit.model.coefficients
    return align.anchor(coefficients) if neighbour is None else align.align(coefficients, neighbour)


def _shell_graph(client: Client, store: Store, shell: int, top: int, thorough: bool, seed: int) -> Future:
    geometry, token = store.geometry, uuid4().hex
    bandlimit = int(geometry.shell_bandlimits[shell])
    stages = lone.stages(min(top, bandlimit), geometry.mean_photons, thorough)

    def submit(name: str, index: int, task: Callable, *arguments: object) -> Future:
        # The dashboard groups tasks by the text before the first hyphen. Outer shells are the slow ones.
        return client.submit(task, *arguments, key=(f"{name}_shell{shell:02d}-{token}", index), priority=shell)

    photons = submit("read", 0, _load, store, shell, stages[-1].n_patterns)
    fit: ShellFit | Future = lone.featureless(bandlimit, store.steadiness)
    for index, stage in enumerate(stages):
        last = fit = submit("fit", index, _climb, store, shell, photons, fit, stage, seed)
    if not thorough:
        return last
    return submit("fit", len(stages), _finish, store, shell, photons, last, stages[-1].n_patterns, seed)


def reconstruct_shells(client: Client, store: Store, settings: Settings, board: Board, part: str) -> AlignedShells:
    """Reconstruct each shell by itself, then turn each onto its neighbour, outwards from the clearest.

    Shells that are only the start of joint refinement need not be `thorough`, and stop early.
    """
    n_shells, most_bandlimit, seed = store.header.n_shells, settings.max_bandlimit, settings.seed
    thorough = not settings.refine
    top = most_bandlimit if thorough else min(most_bandlimit, lone.START_BANDLIMIT)
    with step("Shells", n_shells, part) as progress:
        futures = [_shell_graph(client, store, shell, top, thorough, seed) for shell in range(n_shells)]
        fits = gathered(client, futures, progress)
        bandlimits = np.array([fit.model.bandlimit for fit in fits])
        progress.advance(n_shells, f"{n_shells} shells, each by itself, up to bandlimit {bandlimits.max()}")

    with step("Align", part=part) as progress:
        first, token = int(np.argmax([fit.signal for fit in fits])), uuid4().hex
        chain: dict[int, Future] = {}
        for shell in sorted(range(n_shells), key=lambda shell: abs(shell - first)):
            neighbour = chain.get(shell - 1 if shell > first else shell + 1)
            chain[shell] = client.submit(_align, futures[shell], neighbour, key=(f"align-{token}", shell))
        aligned = client.gather([chain[shell] for shell in range(n_shells)])
        correlations = np.array([shell.correlation for shell in aligned])
        progress.advance(1, f"median correlation of neighbours {np.median(correlations):.2f}")
    board.aligned(part, correlations)
    return AlignedShells(align.stacked(aligned), bandlimits, correlations)
