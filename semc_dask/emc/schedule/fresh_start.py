"""Starting again from noise, on copies of a sample of patterns from which the effects have been taken out.

A model that was made without them has absorbed them: it gives large and small particles different views, or spreads
a crowd of like views over the sphere. EM leaves such an optimum too slowly.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from semc_dask.constants.schedule import HALF_BATCH, START_ANNEALING_PHOTONS
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step import nominal
from semc_dask.emc.e_step.grid_search import Pool
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule import refinement
from semc_dask.emc.schedule.annealing import batch_size
from semc_dask.emc.schedule.refinement import Refining
from semc_dask.model.effects import Effects
from semc_dask.model.geometry import Geometry
from semc_dask.model.shell_model import ShellModel
from semc_dask.preprocess import first_estimates, survey
from semc_dask.preprocess.screening import Screen
from semc_dask.sphere import harmonics


def nominal_copies(geometry: Geometry, photons: Photons, shots: PatternTable) -> Photons:
    """The nominal copies on the thin rings, in the order of `photons`."""
    rings, setups = replace(geometry.rings, weight=geometry.shells.weight), photons.by_setup()
    parts = [
        nominal.undo_size_and_centre(rings.setup(setup), setup, part, shots.take(rows)) for setup, rows, part in setups
    ]
    return Photons.joined(parts).take(np.argsort(np.concatenate([rows for _, rows, _ in setups])))


def with_background(geometry: Geometry, background: np.ndarray | None, photons: Photons) -> Geometry:
    """With this background, and the radial profile that these patterns have above it."""
    expected_background = None if background is None else background * photons.table.background_scale.mean()
    detector = geometry.detector
    seen = np.bincount(photons.table.setup, minlength=detector.setups.max() + 1)[detector.setups]
    weight = survey.expected_pattern(detector, photons.powder(len(detector)) / np.maximum(seen, 1), expected_background)
    return replace(geometry, shells=replace(geometry.shells, weight=weight, background=background))


def background_and_shots(
    geometry: Geometry, effects: Effects, photons: Photons, fits: PatternTable
) -> tuple[np.ndarray | None, PatternTable]:
    """The background (pixel,), learnt or else given, and the patterns' rows with its scales and the fitted centres."""
    shots = photons.table.having(centre_voxels=fits.centre_voxels)
    if effects.background is None:
        return geometry.shells.background, shots
    return effects.background, shots.having(background_scale=fits.background_scale)


def fresh_start(
    model: ShotModel,
    geometry: Geometry,
    photons: Photons,
    last: PatternTable,
    rng: np.random.Generator,
    by_profile: bool,
    top: int,
) -> tuple[ShotModel, PatternTable]:
    """Another model in place of one whose last fits to these patterns were `last`, and where their new fits start.

    The sizes are taken from those fits, or else `by_profile`, from each pattern's radial profile.
    """
    effects, count = model.effects, len(photons)
    background, shots = background_and_shots(geometry, effects, photons, last)
    own = with_background(geometry, background, photons)
    if not by_profile:
        shots = shots.having(size=last.size)
    elif effects.size_spread:
        profiles = nominal.radial_profiles(own.good_rings, nominal_copies(own, photons, shots))
        shots = shots.having(size=first_estimates.sizes_and_profile(*profiles, 2 * effects.size_spread)[0])
        effects = replace(effects, size_spread=float(np.log(shots.size).std()))
    copies = nominal_copies(own, photons, shots)
    passed = np.flatnonzero(~Screen(geometry.detector, background, copies).judge(copies)[0])
    copies = copies.take(passed) if len(passed) else copies
    own = with_background(geometry, background, copies)

    noise = ShellModel(
        harmonics.flat(len(own.shells), 1), own.shell_bandlimits, model.search.fluence_shape, START_ANNEALING_PHOTONS
    )
    state = Refining.start(noise, top, model.search.symmetry)
    while not state.done:
        pool = Pool(own.shells, copies, state.next_bandlimit, noise.fluence_shape)
        state = refinement.climb(
            state, int(HALF_BATCH * batch_size(own.mean_photons)), partial(pool.on_batch, rng), rng
        )
    on_rings = own.from_shells(state.model.coefficients).at(geometry.rings.radius_voxels)
    # A fluence marks a start as given.
    starts = PatternTable(
        count,
        size=shots.size,
        centre_voxels=shots.centre_voxels,
        background_scale=shots.background_scale,
        fluence=np.ones(count),
    )
    return ShotModel(harmonics.resized(on_rings, model.on_rings.shape[-1]), state.model, effects), starts
