"""From the state of the halves to a result: at once after an update, or with the last passes over all patterns."""

from dataclasses import replace

import numpy as np

from semc_dask.analysis import halves
from semc_dask.emc.schedule import local_refinement
from semc_dask.model.effects import Effects, learnt_geometry
from semc_dask.reconstruct.classes import Class, Mixture
from semc_dask.reconstruct.following.fitting import Fitter
from semc_dask.reconstruct.following.state import Kind, State
from semc_dask.reconstruct.following.update import updated
from semc_dask.reconstruct.halves import CheckedSolution, InitialReconstruction, reconstruct, side_by_side
from semc_dask.reconstruct.steps import PARTS, Reconstruction, Solution
from semc_dask.store.reading import Store


def _joined(fitter: Fitter, state: State, kind: Kind, store: Store) -> Class:
    geometry, (first, second) = store.geometry, fitter.estimates(state, kind, store)
    learnt = learnt_geometry(geometry, first.intensity.at(geometry.rings.radius_voxels), first.effects)
    matrix = halves.rotation_onto(second.intensity, first.intensity, learnt)
    second = replace(second, intensity=second.intensity.turned(matrix), merged=second.merged.turned(matrix))
    estimate = local_refinement.joined(first, second, geometry)
    fits = estimate.merged.fits.take(np.argsort(np.concatenate([half.numbers() for half in store.halves()])))
    scores = halves.scores(first.intensity, second.intensity, learnt, store.n_passed // 2, fits.usual_log_likelihood)
    whole = Solution(
        replace(estimate, merged=replace(estimate.merged, fits=fits)),
        kind.shells,
        kind.self_rotation_cc,
        np.zeros((0, 4)),
    )
    traces = {PARTS[half]: trace for half, trace in enumerate(kind.traces)}
    found = CheckedSolution(whole, (first.intensity, second.intensity), scores, traces, 0, True, kind.fit)
    doubt = (
        f"So far the halves correlate by only {scores.agreement:.2f} on the bright shells, so their sum is blurred. "
        "The run starts afresh as more patterns arrive."
    )
    return Class(store, found, kind.resembles, kind.reference, () if scores.agree else (doubt,))


def _mixture(fitter: Fitter, state: State, classes: list[Class]) -> Mixture:
    fitter.run.board.model(PARTS[None], classes[0].found.whole.estimate.intensity)
    return Mixture(tuple(classes), state.chances[fitter.in_use] if len(classes) > 1 else None, unseen=state.unseen)


def joined(fitter: Fitter, state: State) -> Mixture:
    """The halves of each class, compared and added up."""
    pairs = zip(state.kinds, state.stores(fitter.store), strict=True)
    return _mixture(fitter, state, [_joined(fitter, state, kind, store) for kind, store in pairs])


def _polished(fitter: Fitter, state: State, kind: Kind, store: Store) -> Class:
    """Passes over all patterns until each half has settled, and then what a run does with its halves."""
    run, settings, estimates = fitter.run, fitter.settings, fitter.estimates(state, kind, store)

    def work(half: Store) -> Solution:
        steps, number = Reconstruction(run, half, settings), half.half or 0
        estimate = steps.polished(estimates[number])
        return Solution(
            estimate, kind.shells, kind.self_rotation_cc, np.concatenate([kind.traces[number], steps.trace])
        )

    fit, pair = fitter.tested(state, kind, store), side_by_side(work, store.halves(), fitter.at_once)
    initial = InitialReconstruction(pair, fit if fit.lacking else replace(fit, effects=Effects()))
    return Class(store, reconstruct(run, store, settings, fitter.at_once, initial), kind.resembles, kind.reference)


def finished(fitter: Fitter, state: State) -> Mixture:
    """The result after all patterns have been oriented by the last model."""
    has_own = any(each.effects for each in state.own)
    if has_own or len(state.kinds) > 1:
        state = updated(fitter, state, in_full=True) or state
    pairs = list(zip(state.kinds, state.stores(fitter.store), strict=True))
    if has_own:
        # The passes of a run would give all files one centre and one background again.
        kinds = tuple(replace(kind, fit=fitter.tested(state, kind, store)) for kind, store in pairs)
        return joined(fitter, replace(state, kinds=kinds))
    return _mixture(fitter, state, [_polished(fitter, state, kind, store) for kind, store in pairs])
