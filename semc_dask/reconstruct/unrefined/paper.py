"""The paper's scheme as a whole run: its aligned thin shells are the result, and the halves only check them."""

from dataclasses import replace
from functools import partial

import numpy as np

from semc_dask.analysis import halves
from semc_dask.constants.schedule import LEAST_SEARCH_BANDLIMIT, START_ANNEALING_PHOTONS
from semc_dask.data.detector import GOOD
from semc_dask.emc.loop import m_step
from semc_dask.emc.loop.iteration import STAGES
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.shells.align import AlignedShells
from semc_dask.errors import InputError
from semc_dask.model import effects
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS, checkpoint_name, divide, draw_seed, side_by_side
from semc_dask.reconstruct.loop import beginning, tasks
from semc_dask.reconstruct.mixture import UNSTABLE, Class, History, Mixture
from semc_dask.reconstruct.passes import Saving
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.unrefined.paper_shells import reconstruct_thin_shells
from semc_dask.runtime.progress import step
from semc_dask.store.reading import Store


def _thin_shells(run: Run, settings: Settings, store: Store) -> tuple[AlignedShells, Intensity]:
    part, own = PARTS[store.half], replace(settings, seed=draw_seed(store, settings))
    compute = partial(reconstruct_thin_shells, run, store, own, part)
    shells = run.checkpoints.remember(f"{checkpoint_name(store)}-shells", compute, part, "Shells and Align")
    run.board.model(part, intensity := store.geometry.from_shells(shells.coefficients, GOOD))
    return shells, intensity


def _orient(run: Run, store: Store, settings: Settings, intensity: Intensity) -> tuple[Class, np.ndarray]:
    """One pass that only finds each pattern's place in an intensity. Return the class, and the pass as a trace."""
    geometry, radii = store.geometry, m_step.sphere_radii(store.geometry)
    if not np.isfinite(intensity.coefficients).all():
        raise InputError(store.path, *UNSTABLE)
    model = beginning.featureless(store, frozenset(effects.EFFECTS), store.table.file)
    particle = replace(
        model.particles[0],
        intensity=m_step.keep_positive(Intensity(radii, intensity.at(radii)), model, geometry),
        search_bandlimit=min(intensity.bandlimit, LEAST_SEARCH_BANDLIMIT),
        annealing_photons=5 * START_ANNEALING_PHOTONS,
    )
    with step("Orient") as progress:
        stage, rng = Stage("Orient", intensity.bandlimit), np.random.default_rng(settings.seed)
        work = model.with_particle(0, particle), stage, store.numbers(), rng
        sums = tasks.fit_patterns(run, store, *work, saving=Saving("all-0-orient-pass-", progress))
    exposure = Intensity(radii, sums.particles[0].exposure).at(geometry.rings.radius_voxels)
    trace = STAGES["Orient"], intensity.bandlimit, len(sums.fits), sums.fits.usual_log_likelihood
    return Class(store, intensity, exposure, sums.fits), np.array([trace])


def reconstruct_as_printed(run: Run, store: Store, settings: Settings, at_once: bool) -> Mixture:
    """Chains of thin shells drift apart, so the halves are not joined. The volume comes from all patterns."""
    stores, geometry = divide(store, settings), store.geometry
    pair = side_by_side(partial(_thin_shells, run, settings), stores, at_once) if len(stores) > 1 else []
    shells, intensity = _thin_shells(run, settings, store)
    found, trace = _orient(run, store, settings, intensity)
    if pair:
        first = pair[0][1].turned(halves.rotation_onto(pair[0][1], intensity, geometry))
        second, count = pair[1][1].turned(halves.rotation_onto(pair[1][1], first, geometry)), store.n_passed // 2
        scores = halves.scores(first, second, geometry, count, found.fits.usual_log_likelihood)
        # The volume is a third try, which may have gone astray where both halves did not.
        own = halves.scores(first, intensity, geometry, count, np.inf).cc_half
        found = replace(found, halves=(first, second), scores=replace(scores, cc_half=np.minimum(scores.cc_half, own)))
    return Mixture((found,), History(shells), {PARTS[None]: trace})
