"""The paper's scheme: one independent task graph for each thin shell, and the chain that aligns them."""

from collections.abc import Callable

import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.emc.reference import paper_scheme
from semc_dask.emc.reference.paper_scheme import Aligned, PaperFit
from semc_dask.emc.reference.settings import PaperSettings
from semc_dask.emc.shells.align import AlignedShells
from semc_dask.errors import InputError
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.executor import Executor, Future
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import Step, log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store.reading import Store

_SHELL_STREAM = 1
_MOST_TOMOGRAPHIC_POINTS = 32_000_000
"""Each takes about 100 bytes in the paper's scheme."""


def _load(store: Store, shell: int) -> Photons:
    return store.shell(shell, store.pool(store.n_patterns))


@one_blas_thread
def _climb(
    store: Store, shell: int, photons: Photons, fit: PaperFit | None, bandlimit: int, paper: PaperSettings, seed: int
) -> PaperFit:
    rng = np.random.default_rng([seed, _SHELL_STREAM, shell])
    return paper_scheme.climb(fit, bandlimit, paper, store.geometry.shells.only(shell), photons, rng)


@one_blas_thread
def _align(fit: PaperFit, neighbour: Aligned | None, paper: PaperSettings) -> Aligned:
    if neighbour is None:
        return Aligned(fit.coefficients, 1.0)
    return paper_scheme.align(fit.coefficients, neighbour, paper.align_bandlimit)


def shell_graph(executor: Executor, store: Store, shell: int, settings: Settings) -> list[Future]:
    """Submit one shell's chain of tasks. The futures are its fits, one for each bandlimit."""
    paper = settings.paper
    assert paper

    def submit(name: str, task: Callable, *arguments: object) -> Future:
        # Outer shells are the slow ones.
        return executor.submit(task, store, shell, *arguments, name=f"{name}_shell{shell:02d}", priority=shell)

    photons = submit("read", _load)
    fits: list[Future] = []
    for bandlimit in paper.bandlimits(settings.max_bandlimit):
        fits.append(submit("fit", _climb, photons, fits[-1] if fits else None, bandlimit, paper, settings.seed))
    return fits


def _check_paper(store: Store, paper: PaperSettings, bandlimit: int) -> None:
    nside, shell_of = paper.nside_for(bandlimit), store.geometry.shells.ring_of
    if bandlimit > 2 * nside + 1:
        raise InputError(
            "--nside", f"{nside} is too coarse for bandlimit {bandlimit}", f"Give {bandlimit // 2} or more"
        )
    n_points = paper.n_angles(bandlimit) ** 3 * int(np.bincount(shell_of[shell_of >= 0]).max())
    if n_points > _MOST_TOMOGRAPHIC_POINTS:
        cause = f"the paper's scheme would need {n_points / 1e7:,.0f} GB a core for this detector's largest shell"
        remedy = "Lower the bandlimit, or use --rotation-grid half or the fast scheme"
        raise InputError(f"bandlimit {bandlimit}", cause, remedy)


def _watched(run: Run, graphs: dict[int, list[Future]], progress: Step, part: str) -> list[PaperFit]:
    """Each shell's last fit. The board hears of every rung, and the first failure is raised at once."""
    places = {future: (shell, rung) for shell, graph in graphs.items() for rung, future in enumerate(graph, 1)}
    fits: dict[Future, PaperFit] = {}
    progress.total = len(places)
    for batch in run.executor.as_completed(places):
        for future, fit in batch:
            fits[future], (shell, rung) = fit, places[future]
            run.board.shell(part, shell, rung, len(graphs[shell]), fit.coefficients.shape[-1], fit.log_likelihood)
        progress.advance(len(fits))
    return [fits[graphs[shell][-1]] for shell in sorted(graphs)]


def reconstruct_thin_shells(run: Run, store: Store, settings: Settings, part: str) -> AlignedShells:
    """Reconstruct each shell by itself, then turn each onto its neighbour, outwards from the clearest."""
    geometry, paper = store.geometry, settings.paper
    n_shells = len(geometry.shells)
    assert paper
    _check_paper(store, paper, settings.max_bandlimit)
    if (store.header.fit_fluence or store.header.has_given_fluences) and part == "all":
        log.info("The paper's scheme reconstructs as if every pattern had the same fluence")
    with step("Shells", n_shells, part) as progress:
        graphs = {shell: shell_graph(run.executor, store, shell, settings) for shell in reversed(range(n_shells))}
        fits = _watched(run, graphs, progress, part)
        bandlimits = np.array([fit.coefficients.shape[-1] for fit in fits])
        summary = f"{n_shells} shells, each by itself, up to bandlimit {bandlimits.max()}"
        summary += f"; log-likelihood {sum(fit.log_likelihood for fit in fits):.2f} and mutual information"
        summary += f" {sum(fit.informations[-1] for fit in fits):.2f} nats a pattern, over all shells"
        progress.advance(progress.done, summary)

    with step("Align", part=part) as progress:
        first = int(np.argmax([fit.signal for fit in fits]))
        chain: dict[int, Future] = {}
        for shell in sorted(range(n_shells), key=lambda shell: abs(shell - first)):
            neighbour = chain.get(shell - 1 if shell > first else shell + 1)
            chain[shell] = run.executor.submit(_align, graphs[shell][-1], neighbour, paper, name="align")
        aligned = run.executor.gather([chain[shell] for shell in range(n_shells)])
        correlations = np.array([shell.correlation for shell in aligned])
        progress.advance(1, f"median correlation of neighbours {np.median(correlations):.2f}")
    run.board.aligned(part, correlations)
    return AlignedShells(np.concatenate([shell.coefficients for shell in aligned]), bandlimits, correlations)
