"""The halves of each of the loop's particles: compared, tested on each other's patterns, and joined."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semc_dask.analysis import halves
from semc_dask.analysis.fit import Fit
from semc_dask.analysis.halves import HalfScores
from semc_dask.analysis.modes import match_coordinates
from semc_dask.constants.loop import FIT_PATTERNS, PLACED_NATS
from semc_dask.constants.schedule import (
    CLOSE_HALVES,
    LEAST_JOINED_FAINT_PATTERNS,
    LEAST_PATTERNS,
    MOST_POOL_PATTERNS,
    UNPLACED_NATS,
)
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop import iteration, m_step, modes
from semc_dask.emc.loop.iteration import Merge
from semc_dask.model.components import Model, Particle
from semc_dask.model.effects import DIRECTIONS, Effects, learnt_geometry
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import Motion, average
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, divide
from semc_dask.reconstruct.loop import findings, tasks
from semc_dask.reconstruct.loop.all_patterns import fit_again
from semc_dask.reconstruct.mixture import Class, History, Mixture, share_frames
from semc_dask.reconstruct.selection import select_class
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import step
from semc_dask.sphere import harmonics
from semc_dask.sphere.rotations import rotated
from semc_dask.store.reading import Store

ONE_START = "Both halves began from one start, since every other failed, so CC1/2 cannot show its errors."


class _Compared(NamedTuple):
    """One particle of both halves, in the frame of half A."""

    halves: tuple[Intensity, ...]
    scores: HalfScores | None
    fit: Fit | None
    motions: tuple[Motion, ...] = ()


def _fit_own(geometry: Geometry, model: Model, number: int, guess: Intensity, merged: np.ndarray) -> Intensity:
    """The intensity of some merged patterns alone, which owes nothing to a reference that was held."""
    if not merged[1].any():
        return guess
    return m_step.fit_intensity(geometry, guess, merged[0], merged[1], model.particles[number].symmetry)


def _test(run: Run, store: Store, model: Model, number: int, fits: PatternTable) -> Fit | None:
    """The test of fit of one particle, on some of a set's patterns at their `fits`."""
    numbers = store.numbers()
    rows = np.flatnonzero((fits.component == number) & np.isin(numbers, store.numbers(store.pool(FIT_PATTERNS))))
    if not len(rows := rows[:: len(rows) // FIT_PATTERNS + 1]):
        return None
    return run.executor.submit(
        tasks.test_fit, store, model, number, numbers[rows], fits.take(rows), name="test"
    ).result()


def _match_motions(
    geometry: Geometry, particles: tuple[Particle, Particle], fits: tuple[PatternTable, PatternTable]
) -> tuple[tuple[Motion, ...], PatternTable]:
    """The motions of one particle of both halves, and the `fits` of half B's patterns, in half A's coordinates."""
    first, second = particles
    if not (first.motion and second.motion):
        return (), fits[1]
    if min(map(len, fits)) < LEAST_PATTERNS // 2:
        return (first.motion, second.motion), fits[1]
    own, old = (each.coordinate[:, : first.n_modes] for each in fits)
    new = match_coordinates((second.intensity, second.motion, old), (first.intensity, first.motion, own), geometry)
    motions = first.motion, modes.change_coordinates(second.intensity, second.motion, old, new)[1]
    return motions, fits[1].having(coordinate=np.column_stack([new, fits[1].coordinate[:, first.n_modes :]]))


def _add_halves(run: Run, store: Store, pair: list[Merge], leader: int) -> tuple[Merge, list[_Compared]]:
    """One merge of all the patterns. Where the halves of a particle do not agree, it has the `leader`'s intensity."""
    geometry, stores = store.geometry, store.halves()
    bandlimit = min(half.merged[0].shape[-1] for half in pair)
    models = [iteration.resize(half.model, bandlimit) for half in pair]
    particles, merged, compared, second_fits = [], [], [], pair[1].fits
    for number, particle in enumerate(models[0].particles):
        sums = [harmonics.resized(half.merged[number], bandlimit) for half in pair]
        first, second = (
            _fit_own(geometry, model, number, own.intensity, part) if own.is_held else own.intensity
            for model, own, part in zip(models, (particle, models[1].particles[number]), sums, strict=True)
        )
        # Patterns that a reference has oriented all lie in its frame.
        is_aligned = all(model.particles[number].is_held for model in models)
        matrix = np.eye(3) if is_aligned else halves.rotation_onto(second, first, geometry)
        rows = np.flatnonzero(second_fits.component == number)
        other = replace(models[1].particles[number], intensity=second).turned(matrix)
        own_fits = pair[0].fits.take(np.flatnonzero(pair[0].fits.component == number))
        motions, turned = _match_motions(geometry, (particle, other), (own_fits, second_fits.take(rows).turned(matrix)))
        second, second_fits, members = other.intensity, second_fits.updated(rows, turned), own_fits + turned
        own = select_class(store, store.numbers(), first).geometry
        own = learnt_geometry(
            own, first.at(own.rings.radius_voxels), findings.average_effects(models[0], number, store)
        )
        scores = halves.scores(first, second, own, len(members) // 2, members.usual_log_likelihood)
        crosswise = models[1].with_particle(number, replace(particle, intensity=first))
        fit = _test(run, stores[1], crosswise, number, second_fits)
        compared.append(_Compared((first, second), scores, fit, motions))
        merged.append(sums[0] + rotated(sums[1], matrix))
        # Adding two different volumes would blur both.
        intensity = (first, second)[leader]
        if scores.agree or is_aligned:
            guess = Intensity(first.radius_voxels, (first.coefficients + second.coefficients) / np.float32(2))
            intensity = _fit_own(geometry, models[0], number, guess, merged[-1])
        motion = (average(*motions) if scores.agree or is_aligned else motions[leader]) if motions else None
        intensity = m_step.keep_positive(intensity, models[0], geometry)
        particles.append(replace(particle, intensity=intensity, motion=motion))
    order = np.argsort(np.concatenate([half.numbers() for half in stores]))
    fits, chances = (pair[0].fits + second_fits).take(order), np.concatenate([half.probabilities for half in pair])
    model, is_settled = replace(models[0], particles=tuple(particles)), all(half.is_settled for half in pair)
    return Merge(model, tuple(merged), fits, chances[order], is_settled, ()), compared


def _could_gain(whole: Merge, compared: list[_Compared]) -> bool:
    """Whether the joined volume of any particle would orient its patterns better than the halves did."""
    gains = (whole.fits.take(np.flatnonzero(whole.fits.component == number)) for number in range(len(compared)))
    return any(
        each.scores and len(fits) and (each.scores.agreement < CLOSE_HALVES or fits.usual_log_likelihood < PLACED_NATS)
        for each, fits in zip(compared, gains, strict=True)
    )


def _relax(run: Run, store: Store, settings: Settings, whole: Merge) -> Model:
    """With each particle whose many patterns cannot be placed brought nearer to its end on the grid."""
    model, numbers, fits = whole.model, store.numbers(), whole.fits
    is_near = np.isin(numbers, store.numbers(store.pool(MOST_POOL_PATTERNS)))
    for number in range(len(model.particles)):
        rows = np.flatnonzero(is_near & (fits.component == number))[:MOST_POOL_PATTERNS]
        is_rigid = not model.particles[number].motion
        if (
            is_rigid
            and len(rows) >= LEAST_JOINED_FAINT_PATTERNS
            and fits.take(rows).usual_log_likelihood < UNPLACED_NATS / 2
        ):
            task = tasks.relax, store, model, number, numbers[rows], fits.size[rows], settings.seed
            model = model.with_particle(number, run.executor.submit(*task, name="refine").result())
    return model


def _as_class(
    store: Store, pair: list[Merge], whole: Merge, number: int, rows: np.ndarray, compared: _Compared, history: History
) -> Class:
    particle, geometry, fits = whole.model.particles[number], store.geometry, whole.fits.take(rows)
    intensity, lacking = particle.intensity, history.lacking
    if particle.is_held and not compared.scores:
        intensity = _fit_own(geometry, whole.model, number, intensity, whole.merged[number])
    # A wrong volume crowds the patterns too.
    is_sound = not compared.scores or not compared.scores.disagree
    views = findings.find_preferred_views(intensity, fits, geometry, particle.symmetry) if is_sound else None
    if views is not None and DIRECTIONS in whole.model.fixed:
        # A model that lacks another effect crowds the patterns too, so that one takes the blame.
        views, lacking = None, lacking or frozenset([DIRECTIONS] * (len(fits) >= 2 * LEAST_PATTERNS))
    learnt = [findings.average_effects(half.model, number, store) for half in pair]
    supports = [half.model.particles[number].self_rotation_cc for half in pair]
    return Class(
        select_class(store, store.numbers()[rows], intensity),
        intensity,
        Intensity(intensity.radius_voxels, whole.merged[number][1]).at(geometry.rings.radius_voxels),
        fits,
        particle.symmetry,
        min((each for each in supports if each is not None), default=None),
        replace(Effects.mean(learnt[0], learnt[-1]), directions=views),
        compared.halves,
        compared.scores,
        bool(compared.scores and compared.scores.agree),
        whole.is_settled,
        compared.fit and replace(compared.fit, lacking=lacking),
        reference=particle.reference,
        doubts=() if history.is_independent else (ONE_START,),
        motion=particle.motion,
        half_motions=compared.motions,
    )


def join(
    run: Run, store: Store, settings: Settings, pair: list[Merge], history: History, is_last: bool, by_size: bool = True
) -> Mixture:
    """The classes of the last fits of both halves, or of the whole, in order of their size or else as they are.

    A further class whose halves do not agree is left out, unless it was asked for. Only the last result of a run gets
    the passes over all patterns that noisy halves call for.
    """
    with step("Join") as progress:
        if len(pair) > 1:
            whole, compared = _add_halves(run, store, pair, history.leader)
        else:
            whole, numbers = pair[0], range(len(pair[0].model.particles))
            compared = [_Compared((), None, _test(run, store, whole.model, each, whole.fits)) for each in numbers]
        sizes = np.bincount(whole.fits.component[whole.fits.component >= 0], minlength=len(compared))
        ranked = np.argsort(-sizes, kind="stable").tolist() if by_size else list(range(len(compared)))
        if scores := compared[ranked[0]].scores:
            progress.advance(1, f"the halves correlate by {scores.agreement:.3f} where the photons are")
    if is_last and scores and _could_gain(whole, compared) and not any(each.is_held for each in whole.model.particles):
        with step("Merge") as progress:
            # All the patterns may do what half could not.
            again = fit_again(run, store, settings, progress, _relax(run, store, settings, whole), None, scores.agree)
        whole = again._replace(is_settled=again.is_settled and (whole.is_settled or not scores.agree))
    run.board.model(PARTS[None], whole.model.particles[ranked[0]].intensity)

    kept, unseen, n_unconfirmed, components = dict[int, Class](), list[str](), 0, whole.fits.component
    for number in ranked:
        # The first class also lists all the outliers.
        rows = np.flatnonzero((components == number) | ((components < 0) & (number == ranked[0])))
        reference, scores = whole.model.particles[number].reference, compared[number].scores
        if kept and len(rows) < (LEAST_PATTERNS if reference else 1):
            unseen += [reference] if reference else []
        elif kept and scores and not (scores.agree or settings.n_classes or reference):
            n_unconfirmed += len(rows)
        else:
            kept[number] = _as_class(
                store, pair, whole, number, rows if len(rows) else np.arange(1), compared[number], history
            )
    chances = whole.probabilities[:, list(kept)]
    chances = chances / np.maximum(chances.sum(1, keepdims=True), 1e-30)
    traces = {PARTS[None]: whole.trace} | {
        PARTS[own.half]: half.trace for own, half in zip(divide(store, settings), pair, strict=False)
    }
    return Mixture(
        share_frames(list(kept.values())),
        history,
        {part: np.array(trace).reshape(-1, 4) for part, trace in traces.items()},
        chances if len(ranked) > 1 else None,
        n_unconfirmed,
        tuple(unseen),
    )
