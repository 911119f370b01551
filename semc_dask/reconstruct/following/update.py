"""One update: the new patterns and a bounded share of the old are oriented, and each half takes one M-step."""

from dataclasses import replace

import numpy as np

from semc_dask.constants.following import MOST_SPARE_DEGREES, REVISITED_PATTERNS, REVISITS, STRANGE_SHARE
from semc_dask.constants.schedule import LEAST_PATTERNS, SEARCH_WIDTH
from semc_dask.data.detector import Detector
from semc_dask.data.pattern_table import OUTLIER, PatternTable
from semc_dask.emc.classes import assignment
from semc_dask.emc.e_step import outliers
from semc_dask.emc.m_step import radial_basis
from semc_dask.emc.schedule.annealing import steered
from semc_dask.emc.schedule.local_refinement import needs_more_degrees
from semc_dask.emc.sums import Merged
from semc_dask.model import fluence
from semc_dask.model.effects import Effects, sphere_means
from semc_dask.model.geometry import Geometry
from semc_dask.reconstruct.following.fitting import Fitter
from semc_dask.reconstruct.following.own_effects import with_own_effects
from semc_dask.reconstruct.following.state import Half, Kind, State
from semc_dask.reconstruct.halves import side_by_side
from semc_dask.reconstruct.steps import PARTS
from semc_dask.sphere import harmonics
from semc_dask.store.placing import featureless
from semc_dask.store.reading import Store

_Fitted = list[tuple[np.ndarray, PatternTable]]
"""Pattern numbers, each with their fits."""


def _on_all_pixels(state: State, store: Store) -> State:
    """With values for the pixels of any setups that the store has gained."""
    pixels, count = store.pixels, len(state.kinds[0].expected)
    if count == len(detector := pixels.detector):
        return state
    known = Detector(detector.q_voxels[:count], detector.correction[:count], detector.mask[:count])

    def image(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, featureless(known, values, detector)[count:]])

    def effects(each: Effects) -> Effects:
        return each if each.background is None else replace(each, background=image(each.background))

    def widened(kind: Kind) -> Kind:
        halves = tuple(replace(half, effects=effects(half.effects)) for half in kind.halves)
        return replace(kind, halves=halves, expected=image(kind.expected))

    own = tuple(replace(each, effects=each.effects and effects(each.effects)) for each in state.own)
    return replace(state, kinds=tuple(map(widened, state.kinds)), own=own)


def _has_other_rings(kind: Kind, geometry: Geometry) -> bool:
    radii = geometry.rings.radius_voxels
    return len(radii) != len(kind.ring_voxels) or abs(radii - kind.ring_voxels).max() > np.ptp(radii) / len(radii) / 4


def _sorted(fitter: Fitter, state: State, numbers: np.ndarray) -> State:
    """With these patterns given to their likeliest classes."""
    labels, chances = state.labels.copy(), state.chances.copy()
    if len(numbers):
        chances[numbers] = assignment.posteriors(fitter.by_class(state, numbers))[0] if len(state.kinds) > 1 else 1
    labels[numbers] = chances[numbers].argmax(1)
    # A fit to another class is no place to start from.
    moved = np.flatnonzero((labels != state.labels) & (state.labels >= 0))
    fits = state.fits.updated(moved, PatternTable(len(moved), **dict.fromkeys(("fluence", "spread_rad"), 0 * moved)))
    return replace(state, labels=labels, chances=chances, fits=fits)


def _total(*parts: Merged | None) -> Merged | None:
    """Without the fits, and at the bandlimit of the first that there is."""
    total = None
    for part in filter(None, parts):
        bare = replace(part, fits=PatternTable(0))
        total = total + bare.resized(total.photons.shape[-1]) if total else bare
    return total


def _rescaled(sums: Merged | None, mean_fluence: float) -> Merged | None:
    """For an intensity that has taken up this fluence."""
    return sums and replace(
        sums, exposure=sums.exposure / np.float32(mean_fluence), fluence=sums.fluence / mean_fluence
    )


def _after_sweep(half: Half, sums: Merged, geometry: Geometry, most_bandlimit: int) -> Half:
    """With what is steered only between sweeps, as it is between the passes of a run."""
    search, radii = half.search, geometry.rings.radius_voxels
    if not half.effects.present:
        search = steered(search, sums.width, SEARCH_WIDTH, geometry.mean_photons)
    if search.fluence_shape != fluence.FIXED:
        search = replace(search, fluence_shape=fluence.fitted_shape(sums.fluence_moments))
    wanted = max(
        half.bandlimit + 8 * needs_more_degrees(half.intensity.at(radii)), geometry.bandlimit(2 * sums.n_patterns)
    )
    most = min(most_bandlimit, int(geometry.bandlimits(radii[-1:])[0]) + MOST_SPARE_DEGREES)
    outlier_cutoff = outliers.tolerated(sums.misfit_histogram) if sums.misfit_histogram.any() else half.outlier_cutoff
    return replace(
        half, search=search, bandlimit=max(min(wanted, most), half.bandlimit), outlier_cutoff=outlier_cutoff, swept=None
    )


def _half(
    fitter: Fitter, state: State, half: Half, store: Store, new: np.ndarray, old: np.ndarray, ends_sweep: bool
) -> tuple[Half, _Fitted]:
    geometry, model = store.geometry, half.shot_model(store)
    batches = [np.union1d(old, new)] if ends_sweep else [new, old]
    found = [fitter.merged(state, store, model, numbers) for numbers in batches]
    swept = _total(half.swept, *found)
    if not (sums := swept if ends_sweep else _total(half.sums, found[0])):
        return half, []
    on_rings, radii = harmonics.resized(model.on_rings, sums.photons.shape[-1]), geometry.rings.radius_voxels
    learnt = [half.effects, *(each.effects for each in state.own if each.effects)]
    backgrounds = [geometry.shells.background, *(each.background for each in learnt)]
    least = sphere_means(geometry, on_rings, radii) if any(each is not None for each in backgrounds) else None
    intensity = radial_basis.m_step(geometry, on_rings, sums, half.search.symmetry, least)
    scale, per_pattern = sums.mean_fluence, sums.log_likelihood / max(sums.n_patterns, 1)
    half = replace(half, intensity=intensity, sums=_rescaled(sums, scale), swept=_rescaled(swept, scale))
    fitter.run.board.iterated(PARTS[store.half], "Update", half.bandlimit, sum(map(len, batches)), per_pattern)
    fits = [(numbers, each.fits) for numbers, each in zip(batches, found, strict=True) if each]
    return _after_sweep(half, sums, geometry, fitter.settings.max_bandlimit) if ends_sweep else half, fits


def _kind(fitter: Fitter, state: State, number: int, new: np.ndarray, old: np.ndarray, ends_sweep: bool) -> State:
    """With one class brought up to date by its members among the `new` and the `old` patterns."""
    kind = state.kinds[number]

    def work(store: Store) -> tuple[Half, _Fitted]:
        own_new, own_old = (fitter.of_half(part[state.labels[part] == number], store.half) for part in (new, old))
        return _half(fitter, state, kind.halves[store.half or 0], store, own_new, own_old, ends_sweep)

    found, fits = side_by_side(work, fitter.view(kind).halves(), fitter.at_once), state.fits
    for numbers, news in (each for _, fitted in found for each in fitted):
        fits = fits.updated(numbers, news)
    kind = replace(kind, halves=tuple(half for half, _ in found))
    return replace(state, kinds=(*state.kinds[:number], kind, *state.kinds[number + 1 :]), fits=fits)


def _is_viable(fitter: Fitter, state: State) -> bool:
    """Whether each half of each class has patterns enough."""
    cells = (2 * state.labels.astype(int) + fitter.store.table.half)[fitter.in_use]
    return bool(np.bincount(cells, minlength=2 * len(state.kinds)).min() >= LEAST_PATTERNS // 4)


def _without_sums(fitter: Fitter, state: State) -> State:
    kinds = (
        replace(
            kind,
            halves=tuple(replace(half, sums=None, swept=None) for half in kind.halves),
            ring_voxels=fitter.view(kind).geometry.rings.radius_voxels,
        )
        for kind in state.kinds
    )
    return replace(state, kinds=tuple(kinds), sweep=(0, len(state.labels)))


def updated(fitter: Fitter, state: State, file_of: np.ndarray | None = None, in_full: bool = False) -> State | None:
    """The state for the fitter's revision of the store, or None if a class is left with too few patterns.

    New files, which `file_of` (pattern,) tells apart, may get their own effects. All patterns are sorted and oriented
    if that is wanted `in_full`. They are all oriented too if some have gone, since sums cannot be taken apart again.
    """
    in_use, n_known = fitter.in_use, len(state.labels)
    n_more, state = len(in_use) - n_known, _on_all_pixels(state, fitter.store)
    labels = np.pad(state.labels, (0, n_more), constant_values=-1)
    changed = np.flatnonzero(in_use != (labels >= 0))
    new, arrivals = changed[in_use[changed]], changed[changed >= n_known]
    state = replace(
        state,
        labels=np.where(in_use, labels, np.int8(-1)),
        chances=np.pad(state.chances, ((0, n_more), (0, 0))),
        fits=state.fits + PatternTable(n_more),
        n_changed=state.n_changed + len(changed),
    )
    state = _sorted(fitter, state, np.flatnonzero(in_use) if in_full else new)
    if not _is_viable(fitter, state):
        return None
    if file_of is not None:
        state = with_own_effects(fitter, state, arrivals, file_of)

    budget = int(np.clip(REVISITS * len(new), *REVISITED_PATTERNS))
    is_stale = len(arrivals) < len(changed) or any(_has_other_rings(k, fitter.view(k).geometry) for k in state.kinds)
    if in_full or is_stale:
        state, budget = _without_sums(fitter, state), len(in_use)
    first, stop = state.sweep
    left = first + np.flatnonzero(in_use[first:stop])
    for number in range(len(state.kinds)):
        state = _kind(fitter, state, number, new, left[:budget], len(left) <= budget)

    misfits = state.fits.flag[in_use] == OUTLIER
    if len(misfits) > len(arrivals) >= LEAST_PATTERNS:
        before, now = (part.mean() for part in np.split(misfits, [-len(arrivals)]))
        state = replace(state, is_suspect=state.is_suspect or bool(now > before + STRANGE_SHARE))
    return replace(state, sweep=(0, len(in_use)) if len(left) <= budget else (int(left[budget]), stop))
