"""Two independent reconstructions, their comparison, and the one volume that comes of both."""

import operator
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, as_completed
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from semc_dask.analysis import halves, likeness
from semc_dask.analysis.fit import Fit, tested
from semc_dask.analysis.halves import HalfScores
from semc_dask.constants.mates import MISFIT_SIGMAS
from semc_dask.constants.schedule import CLOSE_HALVES, FAINT_NATS, LEAST_PATTERNS, MOST_RETRIES, VERY_CLOSE_HALVES
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.schedule import local_refinement
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.emc.sums import Residuals
from semc_dask.model.effects import Effects, learnt_geometry
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.mates import resolve_pseudosymmetry
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.steps import PARTS, Reconstruction, Solution
from semc_dask.runtime.progress import log, step
from semc_dask.store.reading import Store

T = TypeVar("T")


class InitialReconstruction(NamedTuple):
    """Each half, or else the whole, reconstructed as if all shots were alike, and the test of that."""

    solutions: list[Solution]
    fit: Fit


@dataclass(frozen=True, eq=False)
class CheckedSolution:
    """The reconstruction of all patterns in use, and what is known of its worth."""

    whole: Solution
    halves: tuple[Intensity, ...] = ()
    """In the frame of the whole."""
    scores: HalfScores | None = None
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    """Of the halves."""
    n_retries: int = 0
    is_sum_of_halves: bool = False
    fit: Fit | None = None
    """Of each half's patterns to the other's model."""


@dataclass(frozen=True, eq=False)
class Origin:
    """A reconstruction whose halves agree, and its patterns."""

    store: Store
    found: CheckedSolution


def side_by_side(work: Callable[[Store], T], stores: Sequence[Store], at_once: bool) -> list[T]:
    """Each half waits for its own tasks in a thread of its own. The first failure is raised at once."""
    if not at_once:
        return [work(store) for store in stores]

    def carry_out(store: Store, future: Future) -> None:
        try:
            future.set_result(work(store))
        except BaseException as error:
            future.set_exception(error)

    futures: list[Future] = [Future() for _ in stores]
    for arguments in zip(stores, futures, strict=True):
        # A pool's threads would hold up the exit after Ctrl-C.
        threading.Thread(target=carry_out, args=arguments, daemon=True).start()
    for future in as_completed(futures):
        future.result()
    return [future.result() for future in futures]


def _compared(
    first: Intensity, second: Intensity, geometry: Geometry, n_patterns: int, fits: PatternTable
) -> tuple[np.ndarray, HalfScores]:
    """The rotation that turns the second half onto the first, and their scores then."""
    with step("Compare") as progress:
        matrix = halves.rotation_onto(second, first, geometry)
        scores = halves.scores(first, second.turned(matrix), geometry, n_patterns // 2, fits.usual_log_likelihood)
        progress.advance(1, f"the halves correlate by {scores.agreement:.3f} where the photons are")
    return matrix, scores


def _gain(found: Solution) -> float:
    """Log-likelihood per photon, which the right optimum has most of. Flagged patterns count too."""
    merged = found.estimate.merged
    return float(merged.fits.log_likelihood.mean(dtype=float) * merged.n_patterns / max(merged.n_photons, 1))


def _could_gain(joined: Estimate, scores: HalfScores, geometry: Geometry) -> bool:
    """Whether the joined volume would orient the patterns better than the halves did. Faint ones need more of it."""
    typical = scores.cc_half[
        scores.radius_voxels <= max(geometry.detector.range_voxels()[1], scores.radius_voxels[0])
    ].mean()
    faint = joined.merged.fits.usual_log_likelihood < FAINT_NATS
    return bool(scores.agreement < CLOSE_HALVES or (faint and typical < VERY_CLOSE_HALVES))


def _in_frame_of(whole: Solution, pair: list[Intensity], leader: int, geometry: Geometry) -> tuple[Intensity, ...]:
    """Turn two halves that share a frame so that one of them lies on the whole."""
    matrix = halves.rotation_onto(pair[leader], whole.estimate.intensity, geometry)
    return tuple(half.turned(matrix) for half in pair)


def _as_printed(run: Run, store: Store, settings: Settings, at_once: bool) -> CheckedSolution:
    """Chains of thin shells drift apart, so the halves only check the volume, which comes from all patterns."""
    pair = side_by_side(lambda half: Reconstruction(run, half, settings).thin_shells_alone(), store.halves(), at_once)
    whole = Reconstruction(run, store, settings).as_printed()
    matrix, scores = _compared(pair[0], pair[1], store.geometry, store.n_passed, whole.estimate.merged.fits)
    turned = _in_frame_of(whole, [pair[0], pair[1].turned(matrix)], 0, store.geometry)
    # The volume is a third try, which may have gone astray where both halves did not.
    own = halves.scores(turned[0], whole.estimate.intensity, store.geometry, store.n_passed // 2, np.inf).cc_half
    return CheckedSolution(whole, turned, replace(scores, cc_half=np.minimum(scores.cc_half, own)))


def _solved(run: Run, store: Store, settings: Settings, attempt: int = 0) -> Solution:
    steps = Reconstruction(run, store, settings, attempt)
    return steps.as_printed() if settings.paper else steps.refined() if settings.refine else steps.unrefined()


def _tested(run: Run, stores: Sequence[Store], found: Sequence[Solution], settings: Settings, at_once: bool) -> Fit:
    """Fit some patterns of each of two halves to the other's model, or those of one set to its own."""

    def trial(store: Store) -> Residuals:
        own, other = (found[(stores.index(store) + shift) % len(stores)].estimate for shift in (0, 1))
        return Reconstruction(run, store, settings).trial(other, Effects.mean(own.effects, other.effects))

    with step("Test") as progress:
        residuals = reduce(operator.add, side_by_side(trial, stores, at_once))
        first = replace(found[0].estimate, effects=Effects.mean(found[0].estimate.effects, found[-1].estimate.effects))
        fit = tested(residuals, first, stores[0].geometry, settings.without)
        progress.advance(
            1, f"the patterns call for {', '.join(sorted(fit.lacking))}" if fit.lacking else "no effect is lacking"
        )
    return fit


def _has_halves(store: Store, settings: Settings) -> bool:
    return settings.halves and store.n_passed >= LEAST_PATTERNS


def initial_reconstruction(run: Run, store: Store, settings: Settings, at_once: bool) -> InitialReconstruction:
    """The first step of `reconstruct`, for a caller that may not want the rest."""
    stores = store.halves() if _has_halves(store, settings) else [store]
    found = side_by_side(lambda store: _solved(run, store, settings), stores, at_once)
    return InitialReconstruction(found, _tested(run, stores, found, settings, at_once))


def continued(
    run: Run, store: Store, settings: Settings, at_once: bool, origin: Origin
) -> InitialReconstruction | None:
    """As `initial_reconstruction`, but each half goes on from the same half of an origin, which has seen nothing of
    the other.
    """
    whole, stores, numbers = origin.found.whole, store.halves(), origin.store.numbers()
    shared = np.intersect1d(numbers, store.numbers(), assume_unique=True)
    if not _has_halves(store, settings) or (store.table.half != origin.store.table.half)[shared].any():
        return None

    def polished(half: Store) -> Solution:
        steps, merged = Reconstruction(run, half, settings), whole.estimate.merged
        _, rows, known = np.intersect1d(half.numbers(), numbers, return_indices=True)
        merged = replace(merged, fits=PatternTable(half.n_patterns).updated(rows, merged.fits.take(known)))
        start = replace(whole.estimate, intensity=origin.found.halves[stores.index(half)], merged=merged)
        return replace(whole, estimate=steps.polished(start), trace=steps.trace)

    found = side_by_side(polished, stores, at_once)
    fit = _tested(run, stores, found, settings, at_once)
    return InitialReconstruction(found, fit if fit.lacking & fit.effects.present else replace(fit, effects=Effects()))


def _with_effects(
    run: Run, stores: Sequence[Store], settings: Settings, at_once: bool, initial: InitialReconstruction | None
) -> tuple[list[Solution], Fit | None]:
    """Reconstruct each set as if all shots were alike, test that, and learn the effects that the test calls for."""
    found = initial.solutions if initial else side_by_side(lambda store: _solved(run, store, settings), stores, at_once)
    if settings.paper:
        return found, None
    fit = initial.fit if initial else _tested(run, stores, found, settings, at_once)
    if not (settings.refine and fit.effects.present):
        return found, fit

    def learnt(store: Store) -> Solution:
        return Reconstruction(run, store, settings).learnt(found[stores.index(store)], fit.effects)

    return side_by_side(learnt, stores, at_once), None


def _settled(
    run: Run, stores: Sequence[Store], settings: Settings, at_once: bool, initial: InitialReconstruction | None
) -> tuple[list[Solution], Fit | None]:
    """The same, with the patterns of a nearly symmetric particle at the right mates."""
    before, fit = _with_effects(run, stores, settings, at_once, initial)
    if fit and fit.excess < MISFIT_SIGMAS * fit.error:
        return before, fit
    found = side_by_side(
        lambda own: resolve_pseudosymmetry(run, own, settings, before[stores.index(own)]), stores, at_once
    )
    return found, fit if found == before else None


def _again(run: Run, store: Store, settings: Settings, last: Solution, attempt: int) -> Solution:
    """From another random start."""
    if last.estimate.effects.present:
        return Reconstruction(run, store, settings, attempt).learnt(last, last.estimate.effects, is_retry=True)
    return _solved(run, store, settings, attempt)


def _is_same_volume(first: Solution, second: Solution, store: Store) -> bool:
    """Whether two starts on the same patterns have led to one volume."""
    return likeness.aligned(first.estimate.intensity, second.estimate.intensity, store.geometry)[1] > CLOSE_HALVES


def _by_halves(
    run: Run, store: Store, settings: Settings, at_once: bool, initial: InitialReconstruction | None
) -> CheckedSolution:
    stores, geometry, n_retries = store.halves(), store.geometry, 0
    pair, fit = _settled(run, stores, settings, at_once, initial)

    def compared() -> tuple[np.ndarray, HalfScores]:
        first, second = (found.estimate for found in pair)
        learnt = learnt_geometry(geometry, first.intensity.at(geometry.rings.radius_voxels), first.effects)
        return _compared(
            first.intensity, second.intensity, learnt, store.n_passed, first.merged.fits + second.merged.fits
        )

    (matrix, scores), confirmed = compared(), None
    while (scores.disagree or scores.power_differs) and n_retries < MOST_RETRIES:
        # The gains are those of different patterns, so they can point to the wrong half.
        worse, n_retries = int(_gain(pair[1]) < _gain(pair[0])) if confirmed is None else 1 - confirmed, n_retries + 1
        log.info("The halves disagree more than their noise explains, so %s starts again", PARTS[worse])
        again = _again(run, stores[worse], settings, pair[worse], n_retries)
        confirmed = worse if _is_same_volume(again, pair[worse], stores[worse]) else None
        pair[worse] = max(
            pair[worse], resolve_pseudosymmetry(run, stores[worse], settings, again, n_retries), key=_gain
        )
        matrix, scores = compared()
    if n_retries or not fit:
        fit = _tested(run, stores, pair, settings, at_once)

    first, second = (found.estimate for found in pair)
    intensities, better = [first.intensity, second.intensity.turned(matrix)], max(pair, key=_gain)
    traces = {PARTS[half]: found.trace for half, found in enumerate(pair)}
    together = Reconstruction(run, store, settings)
    if not scores.agree:
        # Adding two different volumes would blur both. All the patterns may do what half could not.
        if better.estimate.effects.present:
            whole = together.learnt(better, better.estimate.effects)
        elif settings.refine:
            whole = replace(
                together.refined(better.estimate.search), shells=better.shells, self_rotation_cc=better.self_rotation_cc
            )
        else:
            whole = together.unrefined()
        return CheckedSolution(
            whole, _in_frame_of(whole, intensities, pair.index(better), geometry), scores, traces, n_retries, fit=fit
        )

    with step("Join"):
        estimate = local_refinement.joined(
            first, replace(second, intensity=intensities[1], merged=second.merged.turned(matrix)), geometry
        )
        order = np.argsort(np.concatenate([half.numbers() for half in stores]))
        estimate = replace(estimate, merged=replace(estimate.merged, fits=estimate.merged.fits.take(order)))
    if settings.refine and _could_gain(estimate, scores, geometry):
        estimate = together.polished(estimate)
    run.board.model(PARTS[None], estimate.intensity)
    self_rotation_cc = None if better.self_rotation_cc is None else min(found.self_rotation_cc or 0 for found in pair)
    # Both halves are in the volume, so the shells to show are those that fit each other less well.
    shells = min((found.shells for found in pair), key=lambda shells: shells.standing if shells else (True, 1.0))
    return CheckedSolution(
        Solution(estimate, shells, self_rotation_cc, together.trace),
        tuple(intensities),
        scores,
        traces,
        n_retries,
        True,
        fit,
    )


def reconstruct(
    run: Run, store: Store, settings: Settings, at_once: bool, initial: InitialReconstruction | None = None
) -> CheckedSolution:
    """Reconstruct the patterns in use, by halves unless that is turned off or they are too few."""
    if _has_halves(store, settings):
        if settings.paper:
            return _as_printed(run, store, settings, at_once)
        return _by_halves(run, store, settings, at_once, initial)
    (whole,), fit = _settled(run, [store], settings, at_once, initial)
    return CheckedSolution(
        whole, fit=fit if settings.paper or fit else _tested(run, [store], [whole], settings, at_once)
    )
