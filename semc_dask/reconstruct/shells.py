"""Thick, overlapping shells: choosing them, running their graphs side by side, and the reduction that joins them."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from semc_dask.constants.schedule import HALF_BATCH
from semc_dask.constants.shells import JUDGING_PHOTONS, MOST_SHELL_RETRIES
from semc_dask.data.detector import GOOD
from semc_dask.data.photons import Photons
from semc_dask.emc.loop.iteration import Merge
from semc_dask.emc.schedule.annealing import batch_size
from semc_dask.emc.schedule.shell import Aim, ShellFit
from semc_dask.emc.shells import align, blend, passes
from semc_dask.emc.shells.align import AlignedShells, Chain, Link
from semc_dask.errors import InputError
from semc_dask.preprocess import information
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, checkpoint_name, draw_seed
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.shell_graph import ShellGraph, ShellJob
from semc_dask.runtime.progress import Step, counted, log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere.rotations import rotated
from semc_dask.store.reading import Store

_SAMPLE_STREAM = 3
_FEWEST_JUDGES = 200


def _sample(store: Store, count: int, seed: int) -> Photons:
    ordinary = replace(store, screened=True)
    return ordinary.patterns(ordinary.batch(count, np.random.default_rng([seed, _SAMPLE_STREAM])))


@one_blas_thread
def _information(store: Store, count: int, seed: int) -> np.ndarray:
    return information.orientation_nats(store.geometry, _sample(store, count, seed))


@one_blas_thread
def _link(jobs: tuple[ShellJob, ShellJob], inner: ShellFit, outer: ShellFit) -> Link:
    store, spans = jobs[0].store, (jobs[0].span, jobs[1].span)
    count = min(max(int(JUDGING_PHOTONS / store.geometry.mean_photons), _FEWEST_JUDGES), jobs[0].aim.batch_patterns)
    return align.link(store.geometry, spans, inner.model, outer.model, lambda: _sample(store, count, jobs[0].seed))


def _wider(span: range, neighbours: list[range]) -> range:
    """A shell's span for its next try. It takes in half of what each neighbour has beyond it.

    That gives it more to orient by, and the overlaps more to fix the turn by.
    """
    start, stop = min(each.start for each in [span, *neighbours]), max(each.stop for each in [span, *neighbours])
    return range(span.start - (span.start - start) // 2, span.stop + (stop - span.stop) // 2)


class Shells:
    """The independent shells of one reconstruction."""

    def __init__(self, run: Run, store: Store, settings: Settings, attempt: int = 0) -> None:
        """Each `attempt` on the same patterns has another random start."""
        if (settings.n_shells or 1) > (most := information.most_shells(store.geometry)):
            cause = f"{settings.n_shells} overlapping shells do not fit on this detector"
            raise InputError("--shells", cause, f"Give {most} or fewer, or leave it out")
        self._run, self._store, self._part, self._name = run, store, PARTS[store.half], checkpoint_name(store, attempt)
        self._settings = replace(settings, seed=draw_seed(store, settings, attempt))
        n_batch = int(batch_size(store.geometry.mean_photons) * (1 if store.half is None else HALF_BATCH))
        n_passed = replace(store, half=None).n_passed
        self._aim = Aim(settings.max_bandlimit, n_batch, store.n_patterns, n_passed, not settings.refine)

    def _first(self, job: ShellJob) -> ShellFit | None:
        """Its part of the shells that a release had joined as its result. It has no rung left to climb."""
        saved = self._run.checkpoints.load(f"{self._name}-merged-shells")
        if job.attempt or not saved:
            return None
        model = ShellFit.start(job.shell, self._aim, self._store.fluence_shape).model
        return ShellFit(replace(model, coefficients=saved[0].coefficients[job.span]), ())

    def _finished(self, jobs: list[ShellJob], progress: Step) -> list[ShellGraph]:
        """Grow each graph until its shell is done. The first failure is raised at once."""
        graphs = [ShellGraph(self._run, job, f"{self._name}-thick-", self._part, self._first(job)) for job in jobs]
        pending = {graph.grow(): graph for graph in reversed(graphs) if not graph.done}
        while pending:
            for future, fit in next(self._run.executor.as_completed(pending)):
                (graph := pending.pop(future)).reached(future, fit)
                if not graph.done:
                    pending[graph.grow()] = graph
            n_done, progress.total = map(sum, zip(*(graph.stages for graph in graphs), strict=True))
            progress.advance(n_done)
        return graphs

    def _linked(self, graphs: list[ShellGraph], nats: np.ndarray) -> Chain:
        executor, jobs = self._run.executor, [graph.job for graph in graphs]
        links = [
            executor.submit(_link, (inner.job, outer.job), inner.latest, outer.latest, name="align")
            for inner, outer in pairwise(graphs)
        ]
        return Chain(
            np.array([job.shell.detector.range_voxels() for job in jobs]),
            np.array([nats[job.span].sum() for job in jobs]),
            np.zeros(len(jobs), np.int64),
            tuple(executor.gather(links)),
        )

    def _is_worth_a_retry(self, chain: Chain) -> bool:
        if self._aim.is_result:
            return bool(chain.retries.sum() < MOST_SHELL_RETRIES)
        # Joint passes grow what is missing from any two shells that agree, and sooner than a shell could by itself.
        return not chain.retries.any() and len(chain.sound) == 1

    def _mended(self, graphs: list[ShellGraph], nats: np.ndarray, progress: Step) -> tuple[list[ShellGraph], Chain]:
        """Link the shells, and try again those whose links do not hold. The better of two tries stays."""
        chain = self._linked(graphs, nats)
        while (number := chain.suspect) is not None and self._is_worth_a_retry(chain):
            retries, job = chain.retries + (np.arange(len(graphs)) == number), graphs[number].job
            where = "" if self._part == "all" else f" of {self._part}"
            log.info("Shell %d%s does not fit its neighbours, so it starts again", number, where)
            span = _wider(job.span, [graph.job.span for graph in graphs[max(number - 1, 0) : number + 2]])
            again = self._finished([replace(job, span=span, attempt=int(retries[number]))], progress)
            others = [*graphs[:number], *again, *graphs[number + 1 :]]
            graphs, chain = max((graphs, chain), (others, self._linked(others, nats)), key=lambda pair: pair[1].worth)
            chain = replace(chain, retries=retries)
        return graphs, chain

    def _aligned(self, graphs: list[ShellGraph], chain: Chain, nats: np.ndarray) -> AlignedShells:
        # Joint passes start better from a featureless shell than from a wrong one.
        kept = range(len(graphs)) if self._aim.is_result else chain.sound
        models, matrices, anchor = [graph.fit.model for graph in graphs], chain.matrices(), chain.anchor
        turned = [rotated(models[number].coefficients, matrices[number]) for number in kept]
        coefficients = blend.on_thin_shells([graphs[number].job.shell for number in kept], turned)
        # The annealing that leaves a pattern as many nats as it had in the anchor.
        share = graphs[anchor].job.shell.mean_photons / self._store.geometry.mean_photons
        budget = models[anchor].annealing_photons / max(share, 1e-6) * (chain.nats[anchor] + 1e-6) / (nats.sum() + 1e-6)
        bandlimits = np.array([model.bandlimit for model in models])
        return AlignedShells(coefficients, bandlimits, chain.correlations, chain, float(budget))

    def _join(self, graphs: list[ShellGraph], chain: Chain) -> Merge:
        parts = [Merge.of(graph.fit.state) for graph in graphs if isinstance(graph.fit, passes.ShellPasses)]
        plain = passes.make_plain_model(self._store.geometry, self._store.fluence_shape)
        return blend.join([graph.job.shell for graph in graphs], parts, chain, plain)

    def _reconstruct(self) -> tuple[AlignedShells, Merge | None]:
        """The shells in one frame and, unless joint passes are to follow, the intensity that they give."""
        run, store, settings, aim = self._run, self._store, self._settings, self._aim
        with step("Shells", part=self._part) as progress:
            nats = run.executor.submit(_information, store, aim.batch_patterns, settings.seed, name="choose").result()
            spans = information.choose_spans(store.geometry, nats, settings.n_shells)
            jobs = [ShellJob(store, span, aim, settings.seed, number) for number, span in enumerate(spans)]
            graphs = self._finished(jobs, progress)
            top = max(graph.fit.model.bandlimit for graph in graphs)
            progress.advance(progress.done, f"{counted(len(graphs), 'independent shell')}, up to bandlimit {top}")

        with step("Align", part=self._part) as progress:
            graphs, chain = self._mended(graphs, nats, progress)
            aligned = self._aligned(graphs, chain, nats)
            merge = self._join(graphs, chain) if aim.is_result else None
            found = " and ".join(f"{link.correlation:.2f}" for link in chain.links)
            progress.advance(progress.total or 1, f"neighbours correlate by {found}" if found else "not needed")
        run.board.aligned(self._part, chain.correlations)
        return aligned, merge

    def _remember(self, name: str, compute: Callable[[], Any]) -> Any:
        found = self._run.checkpoints.remember(f"{self._name}-{name}", compute, self._part, "Shells and Align")
        self._run.checkpoints.drop(f"{self._name}-thick-")
        return found

    def align(self) -> AlignedShells:
        """The shells in one frame, as far as joint passes need them. They come from the checkpoint if it has them."""
        aligned = self._remember("shells", lambda: self._reconstruct()[0])
        self._run.board.model(self._part, self._store.geometry.from_shells(aligned.coefficients, GOOD))
        return aligned

    def merge(self) -> tuple[AlignedShells, Merge]:
        """The same when no joint passes follow, and the intensity that they give."""
        aligned, merge = self._remember("joined-shells", self._reconstruct)
        return aligned, Merge(*merge)
