"""Particles from noise: annealed EMC on the grid, on patterns from which all that is known has been taken out."""

from dataclasses import replace

import numpy as np

from semc_dask.constants.loop import FIRST_SCALE_SPREAD
from semc_dask.constants.schedule import FAINT_BANDLIMIT, FAINT_STEPS, HALF_BATCH, START_ANNEALING_PHOTONS
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import grid_search
from semc_dask.emc.e_step.folded import Folded
from semc_dask.emc.loop import scatter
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
        self.parts = list[tuple[Rings, np.ndarray, Folded]]()
        for setup, search in self.searches.items():
            rows, folded = [], []
            for number, level in np.unique(np.stack([table.file, levels], axis=1), axis=0):
                if model.beams[number].setup == setup:
                    rows.append(np.flatnonzero((table.file == number) & (levels == level)))
                    folded.append(
                        search.fold(photons.take(rows[-1]), model.beams[number], np.exp(level * step), bandlimit)[0]
                    )
            if rows:
                joined = Folded(*(np.concatenate([vars(part)[name] for part in folded]) for name in vars(folded[0])))
                # The grid moves the mean fluence into the model, which would then shrink or grow beside its background.
                flat_photons = search.rings.weights.sum() + search.rings.backgrounds.sum()
                rings = search.rings.weighted(np.array(max(joined.counts.mean(), 1e-3) / flat_photons))
                self.parts.append((rings, np.concatenate(rows), joined))


def _as_particle(shells: ShellModel, like: Particle, geometry: Geometry) -> Particle:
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


def from_noise(
    model: Model, geometry: Geometry, like: Particle, photons: Photons, top: int, rng: np.random.Generator
) -> Particle:
    """A particle for these patterns, with the priors of one that it is `like`, and at a bandlimit of at most `top`."""
    # A scale that is free to vary widely would take some of each view's radial profile for background.
    model = replace(model, scale_spread=min(model.scale_spread, FIRST_SCALE_SPREAD))
    pool = FoldedPool(model, geometry, like, photons, top)
    blank = replace(like, search_bandlimit=1, annealing_photons=START_ANNEALING_PHOTONS, symmetry=groups.NONE)
    state = Refining.start(next(iter(pool.searches.values())).on_shells(blank), top, like.symmetry)
    state = replace(state, model=shell.first_guess(widened(state.model, state.next_bandlimit, rng), rng))
    n_batch = min(int(HALF_BATCH * batch_size(geometry.mean_photons)), len(photons))

    def on_batch(shells: ShellModel, n_patterns: int) -> GridSums:
        return grid_search.sum_chosen(shells, pool.parts, rng.permutation(len(photons)) < n_patterns)

    while not state.done:
        state = refinement.climb(state, n_batch, on_batch, rng)
        if state.model.bandlimit == FAINT_BANDLIMIT:
            # A particle that has come out stretched relaxes slowly, and nowhere do iterations cost less than here.
            relaxed, _ = faint.iterate_with_momentum(state.model, FAINT_STEPS, n_batch, len(photons), on_batch)
            state = replace(state, model=relaxed)
    found = _as_particle(state.model, like, geometry)
    return replace(found, intensity=keep_positive(found.intensity, model, geometry))
