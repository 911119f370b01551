"""Giving a new file a centre and a background of its own, where its patterns call for them.

The intensity is held as it is meanwhile, so a few hundred patterns are enough.
"""

from dataclasses import replace

import numpy as np

from semc_dask.constants.effects import CLEAR_SIGMAS, LEAST_BLUR_FRINGES, TRIAL_TOLERATED
from semc_dask.constants.following import OWN_NATS, OWN_PASSES, PROBE_PATTERNS, SAME_BACKGROUND
from semc_dask.data.pattern_table import USED
from semc_dask.emc.e_step import outliers
from semc_dask.emc.m_step import effects as effects_step
from semc_dask.emc.sums import ShotSums
from semc_dask.model.effects import SIZE, Effects, sphere_means
from semc_dask.model.geometry import Geometry
from semc_dask.reconstruct.following import drift
from semc_dask.reconstruct.following.fitting import Fitter
from semc_dask.reconstruct.following.state import OwnEffects, State
from semc_dask.runtime.progress import log


def _differ(first: Effects, second: Effects, geometry: Geometry, count: int) -> bool:
    """Whether the centres or the backgrounds differ by enough to matter, and by more than `count` patterns' chance."""
    least = LEAST_BLUR_FRINGES * geometry.fringe_voxels
    shift = np.hypot(*np.subtract(first.centre_voxels, second.centre_voxels))
    if shift > least + CLEAR_SIGMAS * first.centre_spread_voxels / np.sqrt(count):
        return True
    if second.centre_spread_voxels > least + 1.5 * first.centre_spread_voxels:
        return True
    shells = geometry.shells
    a, b = (shells.of_background.weight if each.background is None else each.background for each in (first, second))
    return bool(np.mean(shells.sums(abs(a - b)) / shells.sums(shells.weight + a)) > SAME_BACKGROUND)


def _probed(fitter: Fitter, state: State, first: int, numbers: np.ndarray) -> State:
    """With the effects of the patterns from `first` on, as learnt from some of them that are of class 0."""
    store = fitter.view(state.kinds[0])
    traits = drift.summarised(drift.traits(geometry := store.geometry, store.patterns(numbers)))
    if state.traits is not None and not drift.has_drifted(state.traits, traits):
        return state
    state, common = replace(state, traits=traits), state.kinds[0].halves[0].shot_model(store)
    before = model = replace(state.by_calibration(numbers)[-1][0].applied(common), outlier_cutoff=TRIAL_TOLERATED)
    means = sphere_means(geometry, model.on_rings, geometry.rings.radius_voxels)

    def learnt(sums: ShotSums, held: Effects, turned_off: frozenset[str]) -> Effects:
        return effects_step.m_step(held, sums.residuals, geometry, means, turned_off).effects

    sums, without = fitter.shots(store, model, numbers), fitter.settings.without
    found = learnt(sums, model.effects, without)
    if SIZE in found.present - model.effects.present:
        # Sizes belong to the sample, and only a fresh start can let them in.
        state, found = replace(state, is_suspect=True), learnt(sums, model.effects, without | {SIZE})
    if not _differ(before.effects, found, geometry, len(numbers)):
        return state
    for _ in range(OWN_PASSES):
        model = OwnEffects(first, found, TRIAL_TOLERATED).applied(common)
        sums = fitter.shots(store, model, numbers, sums.merged.fits)
        found = learnt(sums, model.effects, without | {SIZE})
    own = OwnEffects(first, found, outliers.tolerated(sums.merged.misfit_histogram))
    if not _differ(common.effects, found, geometry, len(numbers)):
        own = OwnEffects(first, None)
    old, new = (fitter.likelihoods(store, each, numbers) for each in (before, own.applied(common)))
    gains = (new.log_likelihood - old.log_likelihood)[new.flag == USED]
    if 2 * len(gains) < len(numbers) or np.median(gains) < OWN_NATS:
        return state
    log.info("From pattern %s on, the beam centre or the background has changed, which is allowed for", f"{first:,}")
    return replace(state, own=(*state.own, own))


def with_own_effects(fitter: Fitter, state: State, arrivals: np.ndarray, file_of: np.ndarray) -> State:
    """Test each file among the rising numbers of new patterns. Small ones are tested together, or go with the last."""
    if not state.is_sound:
        return state
    group, (least, most) = arrivals[:0], PROBE_PATTERNS
    for part in np.split(arrivals, np.flatnonzero(np.diff(file_of[arrivals])) + 1):
        group = np.concatenate([group, part])
        if len(members := group[state.labels[group] == 0]) >= least:
            state, group = _probed(fitter, state, int(group[0]), members[:most]), group[:0]
    return state
