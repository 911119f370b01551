"""New particles: annealed EMC on the grid, on patterns from which all that is known has been taken out."""

from dataclasses import replace
from functools import partial

import numpy as np

from semc_dask.constants.loop import FIRST_SCALE_SPREAD
from semc_dask.constants.schedule import (
    FAINT_BANDLIMIT,
    FAINT_STEPS,
    HALF_BATCH,
    LEAST_FAINT_PATTERNS,
    LEAST_START_PHOTONS,
    START_ANNEALING_PHOTONS,
    UNPLACED_NATS,
)
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import grid_search, isotropic_background
from semc_dask.emc.e_step.folded import Folded
from semc_dask.emc.loop import scatter
from semc_dask.emc.loop.iteration import STAGES, Trace
from semc_dask.emc.loop.m_step import keep_positive
from semc_dask.emc.loop.proposals import SearchRings
from semc_dask.emc.schedule import faint, refinement, shell
from semc_dask.emc.schedule.annealing import batch_size, widened
from semc_dask.emc.schedule.refinement import Refining
from semc_dask.emc.sums import GridSums
from semc_dask.model.components import Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import from_shells
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import groups, harmonics


class FoldedPool:
    """Patterns on the rings of the grid, each about its own beam and at the size that its table gives."""

    def __init__(self, model: Model, geometry: Geometry, like: Particle, photons: Photons, bandlimit: int) -> None:
        table, step = photons.table, geometry.fringe_voxels / geometry.detector.range_voxels()[1] / 6
        levels = np.rint(np.log(table.size) / step).astype(int)
        self.searches = {beam.setup: SearchRings(geometry, model, like.intensity, beam.setup) for beam in model.beams}
        self._n_patterns = len(photons)
        self.parts = list[tuple[Rings, np.ndarray, Folded]]()
        for setup, search in self.searches.items():
            rows, folded = [], []
            for number, level in np.unique(np.stack([table.beam, levels], axis=1), axis=0):
                if model.beams[number].setup == setup:
                    rows.append(np.flatnonzero((table.beam == number) & (levels == level)))
                    folded.append(
                        search.fold(photons.take(rows[-1]), model.beams[number], np.exp(level * step), bandlimit)[0]
                    )
            if rows:
                joined = Folded(*(np.concatenate([vars(part)[name] for part in folded]) for name in vars(folded[0])))
                # The grid moves the mean fluence into the model, which would then shrink or grow beside its background.
                flat_photons = search.rings.weights.sum() + search.rings.backgrounds.sum()
                rings = search.rings.weighted(np.array(max(joined.counts.mean(), 1e-3) / flat_photons))
                self.parts.append((rings, np.concatenate(rows), joined))

    def on_batch(self, rng: np.random.Generator, shells: ShellModel, n_patterns: int) -> GridSums:
        """The sums of so many of them, drawn at random."""
        return grid_search.sum_chosen(shells, self.parts, rng.permutation(self._n_patterns) < n_patterns)


def as_particle(shells: ShellModel, like: Particle, geometry: Geometry) -> Particle:
    """A model on the grid as the loop holds it, with the priors and the radial profile of one that it is `like`."""
    radii, profile = like.intensity.radius_voxels, harmonics.means(like.intensity.coefficients)
    return replace(
        like,
        intensity=from_shells(shells.coefficients, geometry.shells.radius_voxels, radii, profile),
        directions=None,
        excess_variance=float(scatter.EXCESSES[-1]),
        symmetry=shells.symmetry,
        search_bandlimit=shells.bandlimit,
        annealing_photons=2 * shells.annealing_photons,
    )


def _first_rungs(
    blank: ShellModel, first: ShellModel | None, top: int, symmetry: str, rng: np.random.Generator
) -> Refining:
    """A climb from noise, or else from the rung after that of the `first` shells, with their annealing if any."""
    if first is None:
        state = Refining.start(blank, top, symmetry)
        return replace(state, model=shell.first_guess(widened(state.model, state.next_bandlimit, rng), rng))
    coefficients = harmonics.resized(first.coefficients, min(first.bandlimit, top))
    budget = first.annealing_photons or blank.annealing_photons
    model = replace(blank, coefficients=coefficients, annealing_photons=budget, symmetry=first.symmetry)
    return Refining.start(model, top, symmetry, min(model.bandlimit + 1, FAINT_BANDLIMIT))


def climb(
    model: Model,
    geometry: Geometry,
    like: Particle,
    photons: Photons,
    top: int,
    first: ShellModel | None,
    rng: np.random.Generator,
) -> tuple[Particle, Trace]:
    """A particle for these patterns, from noise or from the `first` shells, and one row for each of its rungs.

    It has the priors of one that it is `like`, and a bandlimit of at most `top`.
    """
    # A scale that is free to vary widely would take some of each view's radial profile for background.
    model = replace(model, scale_spread=min(model.scale_spread, FIRST_SCALE_SPREAD))
    pool, trace = FoldedPool(model, geometry, like, photons, top), dict[int, tuple[float, ...]]()
    search = next(iter(pool.searches.values()))
    budget = max(START_ANNEALING_PHOTONS, LEAST_START_PHOTONS * isotropic_background.dilution(search.rings))
    blank = replace(like, search_bandlimit=1, annealing_photons=budget, symmetry=groups.NONE)
    state = _first_rungs(search.on_shells(blank), first, top, like.symmetry, rng)
    n_batch = min(int(HALF_BATCH * batch_size(geometry.mean_photons)), len(photons))

    def on_batch(shells: ShellModel, n_patterns: int) -> GridSums:
        sums = pool.on_batch(rng, shells, n_patterns)
        nats = sums.log_likelihood / sums.n_patterns
        trace[shells.bandlimit] = STAGES["Refine"], shells.bandlimit, sums.n_patterns, nats
        return sums

    while not state.done:
        state = refinement.climb(state, n_batch, on_batch, rng)
        if state.model.bandlimit == FAINT_BANDLIMIT:
            # A particle that has come out stretched relaxes slowly, and nowhere do iterations cost less than here.
            relaxed, _ = faint.iterate_with_momentum(state.model, FAINT_STEPS, n_batch, len(photons), on_batch)
            state = replace(state, model=relaxed)
    shells = state.model
    is_faint = trace[shells.bandlimit][-1] < UNPLACED_NATS and shells.annealing_photons > geometry.mean_photons
    if is_faint and len(photons) >= LEAST_FAINT_PATTERNS:
        shells = faint.from_coarse(shells, geometry.shells.weights, n_batch, len(photons), on_batch, rng)
        shells = faint.on_large_batches(shells, n_batch, len(photons), on_batch)
    found = replace(as_particle(shells, like, geometry), self_rotation_cc=state.self_rotation_cc)
    return replace(found, intensity=keep_positive(found.intensity, model, geometry)), tuple(trace.values())


def relax(model: Model, geometry: Geometry, particle: Particle, photons: Photons, rng: np.random.Generator) -> Particle:
    """A particle of patterns that cannot be placed, after iterations with momentum on ever more of them.

    The grid sums their broad posteriors whole, and for far less than the loop's few samples of them cost.
    """
    pool = FoldedPool(model, geometry, particle, photons, particle.search_bandlimit)
    shells = next(iter(pool.searches.values())).on_shells(particle)
    n_batch = min(batch_size(geometry.mean_photons), len(photons))
    shells = faint.on_large_batches(shells, n_batch, len(photons), partial(pool.on_batch, rng))
    found = as_particle(shells, particle, geometry).intensity
    found = replace(found, coefficients=harmonics.resized(found.coefficients, particle.intensity.bandlimit))
    return replace(particle, intensity=keep_positive(found, model, geometry))
