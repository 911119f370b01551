"""The move that shifts a detector's quadrants to where the patterns put them."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from semc_dask.constants.effects import LEAST_BLUR_FRINGES
from semc_dask.constants.loop import FIT_PATTERNS, LEAST_EFFECT_GAIN, MOST_ITERATIONS, SURE_SIGMAS, TRIAL_ITERATIONS
from semc_dask.emc.loop import iteration, m_step, pixel_lists
from semc_dask.emc.loop.evidence import Fitter, prepare
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.iteration import Iterating
from semc_dask.emc.loop.quadrants import QuadrantSums, solve_shifts, sum_quadrants
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.emc.loop.weighing import weigh
from semc_dask.model.components import Model
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.loop import tasks
from semc_dask.reconstruct.loop.contest import FAILURES, log_move
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.mixture import Move
from semc_dask.runtime.progress import log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store import layout
from semc_dask.store.reading import Shifts, Store


@one_blas_thread
def _sum_slopes(store: Store, model: Model, numbers: np.ndarray, seed: int) -> list[QuadrantSums]:
    photons, geometry, found = tasks.read_patterns(store, model, numbers), store.geometry, []
    quadrant_of, rng = layout.read_recording(store.path, store.header)[1], np.random.default_rng(seed)
    assert quadrant_of is not None
    for number in np.unique(photons.table.beam).tolist():
        own, beam = photons.take(np.flatnonzero(photons.table.beam == number)), model.beams[number]
        lists = pixel_lists.lists_for_fit(geometry, beam.setup, beam.background, pixel_lists.count_entries(own))
        fitter = Fitter(model, geometry, beam, own, lists)
        found += sum_quadrants(fitter, weigh(fitter, prepare(model, geometry), 2, rng.random(len(own))), quadrant_of)
    return found


def _move(store: Store, model: Model, step_voxels: np.ndarray) -> tuple[Store, Model]:
    """With the quadrants moved (quadrant, 2), and all of them so that the mean beam is in the middle."""
    centre = np.mean([beam.centre_voxels for beam in model.beams], axis=0)
    shifts = step_voxels - centre + (store.shifts_voxels or 0)
    store = replace(store, shifts_voxels=tuple(map(tuple, shifts.tolist())))
    radii = m_step.sphere_radii(store.geometry)
    particles = (replace(each, intensity=Intensity(radii, each.intensity.at(radii))) for each in model.particles)
    beams = (replace(beam, centre_voxels=tuple((beam.centre_voxels - centre).tolist())) for beam in model.beams)
    return store, replace(model, particles=tuple(particles), beams=tuple(beams))


def _refine(sample: Sample, leader: Candidate, rng: np.random.Generator) -> tuple[Shifts, Candidate] | tuple[()]:
    """The shifts and the model that goes with them, or nothing if the quadrants are where the files have them."""
    run, store, model, fringe = sample.run, sample.store, leader.model, sample.geometry.fringe_voxels
    numbers, stage = sample.numbers(leader.half, sample.size), Stage("Search", sample.bandlimit)
    for count in range(MOST_ITERATIONS):
        # The first look is all that a sound geometry pays for.
        some = sample.numbers(leader.half, min(sample.size, FIT_PATTERNS * (4 if count else 1)))
        task = _sum_slopes, store, model, some, int(rng.integers(2**63))
        if not (sums := run.executor.submit(*task, name="quadrants").result()):
            break
        steps, errors = solve_shifts(sums, fringe)
        log.debug("The quadrants are to move by %s voxels, to within %.3f", steps.round(3).tolist(), errors.max())
        least = np.maximum(LEAST_BLUR_FRINGES * fringe / (4 if count else 1), (1 if count else SURE_SIGMAS) * errors)
        if (abs(steps - steps.mean(0)) < least).all():
            break
        store, model = _move(store, model, steps)
        state = Iterating.begin(model, stage)
        for _ in range(TRIAL_ITERATIONS - 1):
            e_step = partial(_e_step, sample, store, stage, numbers, rng)
            state = iteration.advance(state, store.geometry, stage, e_step)
        model = state.model
    if not store.shifts_voxels:
        return ()
    store, model = _move(store, model, np.zeros(2))
    return store.shifts_voxels, sample.test(leader.half, model, store)


def _e_step(
    sample: Sample,
    store: Store,
    stage: Stage,
    numbers: np.ndarray,
    rng: np.random.Generator,
    model: Model,
    _last: object,
) -> Sums:
    return tasks.fit_patterns(sample.run, store, model, stage, numbers, rng)


def shift_quadrants(sample: Sample, leader: Candidate) -> tuple[Shifts, Move] | None:
    """The shifts that held-out patterns accept, which may be none, and the record of any move."""
    # A store that has grown may hold the pixels of further detectors.
    if sample.store.header.growth or sample.store.recording.quadrant_of is None or not len(sample.held_out):
        return None
    started, shifts, gain, error, outcome = time.perf_counter(), Shifts(), None, None, "refused"
    with step("Quadrants") as progress:
        try:
            sample.place = "Quadrants"
            if found := sample.remember(leader.half, partial(_refine, sample, leader)):
                gain, error = found[1].gain_over(leader)
                if found[1].beats(leader, LEAST_EFFECT_GAIN):
                    shifts, outcome = found[0], "accepted"
        except FAILURES as failure:
            log.debug("The quadrants cannot be refined: %r", failure)
            outcome = "failed"
        progress.advance(1, "they have moved, so the run begins again" if shifts else "they stay where they are")
    move = Move("shift the quadrants", "AB"[leader.half], gain, error, round(time.perf_counter() - started, 2), outcome)
    log_move(move, len(sample.halves) > 1)
    return shifts, move
