"""Moving the patterns of a nearly symmetric particle to the right mates, and merging them again there."""

import time
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from semc_dask.constants.loop import PLACED_NATS
from semc_dask.constants.mates import GLANCE_PATTERNS, LEAST_EXCESS_NATS, NEAR_SYMMETRY, SAMPLE_PATTERNS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc import symmetry
from semc_dask.emc.loop.evidence import Prepared
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.emc.loop.iteration import Merge
from semc_dask.emc.mates import asymmetry
from semc_dask.emc.mates.cells import Cells, residual_sums
from semc_dask.model.components import Model, Particle
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, checkpoint_name
from semc_dask.reconstruct.loop.all_patterns import fit_again
from semc_dask.reconstruct.loop.contest import FAILURES, log_move
from semc_dask.reconstruct.loop.sample import Sample
from semc_dask.reconstruct.loop.tasks import read_patterns
from semc_dask.reconstruct.mixture import Move
from semc_dask.reconstruct.passes import sum_over
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere import groups, rotations
from semc_dask.store.reading import Store

_STREAM = 14
_BLOCK = 200
"""So many patterns' sums are held at a time."""


class _Parted(NamedTuple):
    """A particle as its symmetric part, and an asymmetric one (ring, direction)."""

    cells: Cells
    symmetric: Particle
    asymmetric: np.ndarray


@one_blas_thread
def _search(
    store: Store, model: Model, particle: Particle, numbers: np.ndarray, fits: PatternTable, seed: int
) -> _Parted | None:
    """A better particle for a sample of its patterns, if they are at wrong mates. The cheaper checks come first."""
    geometry, rng, intensity = store.geometry, np.random.default_rng(seed), particle.intensity
    shells = intensity.at(geometry.shells.radius_voxels)
    if (group := symmetry.apparent(shells, NEAR_SYMMETRY)) in (groups.NONE, symmetry.CYLINDRICAL):
        return None
    cells = Cells(group, symmetry.find_axes(shells, group).matrix)

    def sums(own: Particle, rows: np.ndarray) -> np.ndarray:
        photons = read_patterns(store, model, numbers[rows])
        return np.array(list(residual_sums(cells, Prepared(own, model, geometry), photons, fits.take(rows))))

    few = np.sort(rng.permutation(len(numbers))[:GLANCE_PATTERNS])
    if asymmetry.excess_nats(sums(particle, few)).mean() < LEAST_EXCESS_NATS:
        return None
    # The beam's directions were those of wrong mates.
    symmetric = Intensity(intensity.radius_voxels, cells.symmetrised(intensity.coefficients))
    particle = replace(particle, intensity=symmetric, directions=None)
    part = asymmetry.grown(sums(particle, np.arange(len(numbers))), cells.images, rng)
    return None if part is None else _Parted(cells, particle, part)


@one_blas_thread
def _move(
    store: Store, work: tuple[Model, _Parted], numbers: np.ndarray, _seed: int, fits: PatternTable
) -> PatternTable:
    """The same fits, each at its likeliest mate."""
    model, (cells, symmetric, asymmetric) = work
    prepared, photons = Prepared(symmetric, model, store.geometry), read_patterns(store, model, numbers)
    sums = residual_sums(cells, prepared, photons, fits)
    blocks = (np.array(list(islice(sums, _BLOCK))) for _ in range(0, len(numbers), _BLOCK))
    mates = np.concatenate([asymmetry.gains(block, asymmetric, cells.images).argmax(1) for block in blocks])
    moved = cells.turns[mates] @ rotations.from_quaternions(fits.quaternion.astype(float))
    return fits.having(quaternion=rotations.to_quaternions(moved))


def _has_wrong_mates(store: Store, model: Model, number: int, numbers: np.ndarray, fits: PatternTable) -> bool:
    return _search(store, model, model.particles[number], numbers, fits, _STREAM) is not None


def are_at_wrong_mates(sample: Sample, candidate: Candidate, number: int) -> bool:
    """Whether that explains why the patterns of one class scatter. Further classes would only share out the mates."""
    numbers, fits, _ = sample.all_fits(candidate)
    rows = np.flatnonzero((fits.component == number) & (fits.log_likelihood > PLACED_NATS))[:SAMPLE_PATTERNS]
    if len(rows) < GLANCE_PATTERNS or sample.settings.symmetry:
        return False
    return sample.submit(_has_wrong_mates, candidate.model, number, numbers[rows], fits.take(rows))


def _move_all(run: Run, store: Store, found: Merge, rng: np.random.Generator) -> tuple[Model, PatternTable] | tuple[()]:
    """The model and the fits to go on from, or nothing if every pattern is at the right mate."""
    model, fits, numbers = found.model, found.fits, store.numbers()
    is_near = np.isin(numbers, store.numbers(store.pool(2 * SAMPLE_PATTERNS))) & (fits.log_likelihood > PLACED_NATS)
    for number, particle in enumerate(found.model.particles):
        members = np.flatnonzero(fits.component == number)
        rows = np.sort(rng.permutation(members[is_near[members]])[:SAMPLE_PATTERNS])
        if particle.motion or len(rows) < GLANCE_PATTERNS or fits.take(members).usual_log_likelihood < PLACED_NATS:
            continue
        task = _search, store, model, particle, numbers[rows], fits.take(rows), int(rng.integers(2**63))
        if parted := run.executor.submit(*task, name="mates").result():
            moved = sum_over(run, store, "mates", _move, (model, parted), numbers[members], rng, fits.take(members))
            # The old asymmetric part would pull the patterns back.
            model, fits = model.with_particle(number, parted.symmetric), fits.updated(members, moved)
    return () if model is found.model else (model, fits)


def resolve_pseudosymmetry(run: Run, store: Store, settings: Settings, found: Merge) -> tuple[Merge, Move]:
    """The very same merge, unless its patterns are at wrong mates of a near symmetry. Also the record of that move."""
    started, part = time.perf_counter(), PARTS[store.half]
    rng = np.random.default_rng([settings.seed, _STREAM, list(PARTS).index(store.half)])
    name = f"{checkpoint_name(store)}-all-moved"
    outcome = "refused"
    try:
        if moved := run.checkpoints.remember(name, lambda: _move_all(run, store, found, rng), part, "Mates, chosen"):
            with step("Mates", part=part) as progress:
                # The search on the grid is what lost the mates, so each pattern only goes on from where it is.
                again = fit_again(run, store, settings, progress, moved[0], moved[1], is_near=False)
            found, outcome = again._replace(trace=(*found.trace, *again.trace)), "accepted"
    except FAILURES as error:
        log.debug("The choice among the mates failed: %r", error)
        outcome = "failed"
    seconds = round(time.perf_counter() - started, 2)
    move = Move("choose among mates", "AB"[store.half or 0], None, None, seconds, outcome)
    log_move(move, store.half is not None)
    return found, move
