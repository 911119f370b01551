"""A run of the loop: search for the model on a sample, fit it to all the patterns of each half, and join the halves."""

from dataclasses import replace

import numpy as np

from semc_dask.emc.loop.iteration import Merge
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, divide, side_by_side
from semc_dask.reconstruct.live_state import Half
from semc_dask.reconstruct.loop import findings, joining
from semc_dask.reconstruct.loop.all_patterns import fit_again, fit_all
from semc_dask.reconstruct.loop.mates import resolve_pseudosymmetry
from semc_dask.reconstruct.loop.moves import References
from semc_dask.reconstruct.loop.on_sample import find_models
from semc_dask.reconstruct.mixture import History, Mixture, Move
from semc_dask.reconstruct.released import read_saved_model
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import step
from semc_dask.store.reading import Store


def finish(
    run: Run,
    store: Store,
    settings: Settings,
    at_once: bool,
    found: tuple[tuple[Half, ...], History],
    files: np.ndarray,
    is_followed: bool = False,
) -> Mixture:
    """From what a search has `found` to the result. `files` (pattern,) are the numbers of the patterns' files.

    If the run `is_followed`, its models know all patterns already, and its classes keep their numbers.
    """
    halves, history = found

    def fit(own: Store) -> tuple[Merge, list[Move]]:
        half, moves = halves[own.half or 0], list[Move]()
        if is_followed:
            with step("Merge", part=PARTS[own.half]) as progress:
                merge = fit_again(run, own, settings, progress, half.model, None, is_near=False)
        else:
            merge = fit_all(run, own, settings, half.model, None, half.trace[-1][-1] if half.trace else np.inf)
        if history.leaves_misfit and not settings.symmetry:
            merge, *moves = resolve_pseudosymmetry(run, own, settings, merge)
        return merge._replace(trace=(*half.trace, *merge.trace)), moves

    pair, moves = zip(*side_by_side(fit, divide(store, settings), at_once), strict=True)
    history = replace(history, moves=(*history.moves, *(move for own in moves for move in own)))
    mixture = joining.join(run, store, settings, list(pair), history, True, not is_followed)
    return replace(mixture, files=findings.describe_files(store, [half.model for half in pair], files))


def reconstruct(
    run: Run,
    store: Store,
    settings: Settings,
    at_once: bool,
    references: References = (),
    start: Intensity | None = None,
) -> Mixture:
    """Reconstruct each kind and state of particle that the patterns hold. The halves may be worked on `at_once`."""
    saved = [read_saved_model(run.checkpoints, half) for half in divide(store, settings)]
    found = find_models(run, store, settings, at_once, references, store.table.file, saved, may_shift=True, start=start)
    store = replace(store, shifts_voxels=found[1].shifts_voxels)
    return finish(run, store, settings, at_once, found, store.table.file)
