"""The E-step for shots that differ in size, centre or background, or that lack some values.

The local search finds roughly where a nominal copy of a pattern lies. From there all its unknowns are fitted on all
its pixels. That costs more than the lit ones alone, but is exact in where each lies and whether it was measured.
"""

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from semc_dask.constants.e_step import N_SAMPLES
from semc_dask.constants.effects import (
    BROAD_RAD,
    MERGE_LEVEL,
    OTHER_SIZE_FRINGES,
    PLACED_SHOT_NATS,
    TEACHING_SHARE,
    TURN_RAD,
)
from semc_dask.constants.outliers import DROPLET_NATS, FITTED_SIGNAL_SHARE
from semc_dask.data.pattern_table import BLANK, OUTLIER, USED, PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.emc.e_step import local_search, nominal, outliers, shot_arrays, shot_kernel, shot_sums
from semc_dask.emc.e_step.local_search import RingModel
from semc_dask.emc.e_step.shot_arrays import (
    BACKGROUND,
    CENTRE_X,
    CENTRE_Y,
    EXPECTED,
    FLUENCE,
    LLG,
    N_TERMS,
    N_TOTALS,
    N_UNKNOWNS,
    PHOTONS,
    ROUND_LLG,
    SCALE,
    SIZE,
    SURE_EXCESS,
    ShotFits,
    Shots,
)
from semc_dask.emc.sums import Merged, ShotSums, in_order
from semc_dask.model import beam_directions, fluence
from semc_dask.model.effects import Effects, learnt_geometry
from semc_dask.model.geometry import Geometry
from semc_dask.model.shell_model import ShellModel
from semc_dask.preprocess import first_estimates
from semc_dask.sphere import rotations

_FIXED_PRECISION = 1e12


@dataclass(frozen=True, eq=False)
class ShotModel:
    """All that is needed to fit a shot."""

    on_rings: np.ndarray
    """(ring, degree, order): the intensity on the thin rings."""
    search: ShellModel
    """An earlier model, for the bandlimit and the annealing of the search."""
    effects: Effects
    outlier_cutoff: int = outliers.NO_FLAGS
    """See outliers.py."""
    search_share: float = 1.0
    """The share of the patterns that are searched for again although they have a good fit to start from."""
    droplet_nats: float = DROPLET_NATS


def _priors(model: ShotModel, given: PatternTable) -> tuple[np.ndarray, np.ndarray]:
    """The means (pattern, unknown) and the precisions (unknown,)."""
    effects, means = model.effects, np.zeros((len(given), N_UNKNOWNS))
    means[:, [CENTRE_X, CENTRE_Y]], means[:, SCALE] = effects.centre_voxels, given.background_scale
    means[:, FLUENCE] = np.log(given.given_fluence)
    widths = [TURN_RAD] * 3 + [effects.size_spread, *[effects.centre_spread_voxels] * 2, effects.background_spread]
    precisions = [1 / (width**2 + 1 / _FIXED_PRECISION) for width in widths]
    return means, np.array([*precisions, min(model.search.fluence_shape, _FIXED_PRECISION)])


def _starts(means: np.ndarray, precisions: np.ndarray, last: PatternTable) -> np.ndarray:
    """The unknowns (pattern, unknown) of the last fit, where there was one and they are free to vary."""
    unknowns = means.copy()
    unknowns[:, SIZE], unknowns[:, SCALE] = np.log(last.size), last.background_scale
    unknowns[:, [CENTRE_X, CENTRE_Y]] = last.centre_voxels
    return np.where((last.fluence > 0)[:, None] & (precisions < _FIXED_PRECISION / 2), unknowns, means)


def _as_table(unknowns: np.ndarray) -> PatternTable:
    return PatternTable(
        len(unknowns),
        size=np.exp(unknowns[:, SIZE]),
        centre_voxels=unknowns[:, [CENTRE_X, CENTRE_Y]],
        background_scale=unknowns[:, SCALE],
    )


def _trial_sizes(
    model: ShotModel, learnt: Geometry, photons: Photons, failed: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The logarithm of a size (pattern,) to search at. Patterns that `failed` before get another each time."""
    spread, profiles = model.effects.size_spread, nominal.radial_profiles(learnt.good_rings, photons)
    profile = np.interp(profiles[-1], learnt.rings.radius_voxels, learnt.profile)
    return np.log(first_estimates.sizes(*profiles, profile, spread)) + failed * spread / 2 * rng.normal(
        size=len(photons)
    )


def _angles_rad(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between rotations (..., 3, 3)."""
    return np.arccos(np.clip(((first * second).sum((-2, -1)) - 1) / 2, -1, 1))


def _search(
    model: ShotModel,
    learnt: Geometry,
    setup: int,
    photons: Photons,
    last: PatternTable,
    is_sought: np.ndarray,
    unknowns: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    """Search all orientations for some patterns, and write the sizes of their second starts to `unknowns`.

    Return `Shots.rotations` and `Shots.samples`; and, each (pattern,), the log-likelihood of a broad posterior or
    else NaN, and the grid points that the annealed posterior covers.
    """
    count, fitted, failed = len(photons), last.spread_rad > 0, last.flag == OUTLIER
    (bases, samples), evidence, widths = np.zeros((2, count, 2, 3, 3)), np.full(count, np.nan), np.ones(count)
    bases[:, 0] = rotations.from_quaternions(last.quaternion.astype(float))
    sought = np.flatnonzero(is_sought)
    doubted = np.flatnonzero(is_sought & (failed | (last.fluence == 0)) & (model.effects.size_spread > 0))
    if len(doubted):
        # A search at the wrong size finds the wrong view, so the size that the radial profile suggests is tried too.
        unknowns[doubted, 1, SIZE] = _trial_sizes(model, learnt, photons.take(doubted), failed[doubted], rng)
        reach = abs(unknowns[doubted, 1, SIZE] - unknowns[doubted, 0, SIZE]) * learnt.detector.range_voxels()[1]
        doubted = doubted[reach > OTHER_SIZE_FRINGES * learnt.fringe_voxels]
    if not len(sought):
        return bases, samples, evidence, widths

    rows, tried = np.concatenate([sought, doubted]), np.concatenate([unknowns[sought, 0], unknowns[doubted, 1]])
    copies = nominal.undo_size_and_centre(learnt.shells.setup(setup), setup, photons.take(rows), _as_table(tried))
    searcher = replace(RingModel.of(model.on_rings, learnt, model.search), directions=model.effects.directions)
    found, first, second = (
        local_search.orient(searcher, learnt, setup, copies, rng, False),
        slice(len(sought)),
        slice(len(sought), None),
    )
    best, drawn, llgs, widths[sought] = (
        found.fits.best[first],
        found.fits.samples[first],
        found.log_likelihood[first],
        found.widths[first],
    )
    is_broad = (_angles_rad(drawn, best[:, None]).max(1) > BROAD_RAD) & (llgs < PLACED_SHOT_NATS)
    samples[sought[is_broad]] = drawn[is_broad, rng.integers(N_SAMPLES // 2) :: N_SAMPLES // 2]
    evidence[sought[is_broad]] = llgs[is_broad]

    # A pattern that has a fit goes on from it, and what the search found elsewhere is its rival.
    anew = ~fitted[sought] | is_broad
    rival = ~anew & ~np.isin(sought, doubted) & (_angles_rad(best, bases[sought, 0]) > TURN_RAD / 2)
    bases[sought[anew], 0], bases[sought[rival], 1] = best[anew], best[rival]
    bases[doubted, 1], unknowns[sought[rival], 1] = found.fits.best[second], unknowns[sought[rival], 0]
    # Samples of a broad posterior belong to the size that they were drawn at, and a sure peak needs none.
    sure = doubted[found.log_likelihood[second] >= PLACED_SHOT_NATS]
    samples[sure], evidence[sure] = 0, np.nan
    if model.effects.centre_spread_voxels:
        # A wrong centre passes for the curvature that tells half-turn partners apart, so only the fit of the centre
        # can choose.
        alone = sought[~bases[sought, 1].any((1, 2))]
        bases[alone, 1], unknowns[alone, 1] = bases[alone, 0] * [-1, -1, 1], unknowns[alone, 0]
    bases[~np.isnan(evidence), 1] = 0
    return bases, samples, evidence, widths


def _of_one_setup(
    model: ShotModel, geometry: Geometry, setup: int, photons: Photons, last: PatternTable, rng: np.random.Generator
) -> ShotSums:
    count, learnt = len(photons), learnt_geometry(geometry, model.on_rings, model.effects)
    shells, (means, precisions) = learnt.shells.setup(setup), _priors(model, photons.table)
    unknowns = np.repeat(_starts(means, precisions, last)[:, None], 2, axis=1)

    by_shell, flat = shells.counts(photons), nominal.present_sums(shells, photons, shells.weight)
    expected_background = unknowns[:, 0, SCALE, None] * nominal.present_sums(
        shells, photons, shells.of_background.weight
    )
    signal = np.maximum((by_shell - expected_background).sum(1), 0)
    blank = outliers.blank(signal, expected_background.sum(1), flat.sum(1)) & (
        model.outlier_cutoff != outliers.NO_FLAGS
    )
    # The faintest hits say most about the background, and the fit gives them no more weight than they deserve.
    blank &= signal <= FITTED_SIGNAL_SHARE * flat.sum(1)

    settled = (last.spread_rad > 0) & (last.flag != OUTLIER) & (last.log_likelihood > PLACED_SHOT_NATS)
    is_sought = ~blank & ~(settled & (rng.random(count) >= model.search_share))
    bases, samples, evidence, widths = _search(model, learnt, setup, photons, last, is_sought, unknowns, rng)
    fluence_shape, given_fluence = precisions[FLUENCE], photons.table.given_fluence
    predicted = flat.sum(1)[:, None] * np.exp(4 * unknowns[..., SIZE])
    rough = (signal[:, None] + fluence_shape) / (predicted + fluence_shape / given_fluence[:, None])
    unknowns[..., FLUENCE] = np.log(rough)
    if fluence_shape < _FIXED_PRECISION:
        unknowns[settled, 0, FLUENCE] = np.log(last.fluence[settled] + 1e-6)

    density = model.effects.directions
    weights = 1.0 if density is None else beam_directions.thinning(density, bases[:, 0, :, 2], MERGE_LEVEL)
    given = Shots(
        bases,
        unknowns,
        means,
        precisions,
        samples,
        rng.normal(size=(count, N_UNKNOWNS)),
        np.full(count, np.inf if model.outlier_cutoff == outliers.NO_FLAGS else model.droplet_nats),
        weights * ~blank,
    )
    by_ring, spheres = (
        shot_arrays.pixels_by_ring(geometry, learnt, setup),
        shot_arrays.spheres(geometry, model.on_rings),
    )
    shapes = [(3, 3), (N_UNKNOWNS,), (N_UNKNOWNS + 2, N_UNKNOWNS), (N_TOTALS,)]
    fits = ShotFits._make(
        [
            *(np.zeros((count, *shape)) for shape in shapes),
            np.zeros(count, bool),
            np.zeros((count, len(geometry.rings), N_TERMS, N_TERMS), np.float32),
        ]
    )
    on_chart = np.zeros((len(geometry.rings), *spheres.maps.shape[1:], 2), np.float32)
    on_slots = np.zeros((2, len(by_ring.x)), np.float32)
    missing = Photons.empty(count) if photons.missing is None else photons.missing
    shot_kernel.fit_and_merge(
        by_ring, spheres, photons.arrays, missing.arrays, 1 / WHOLE, given, outliers.most_excess(model.outlier_cutoff),
        on_chart, on_slots, fits,
    )  # fmt: skip

    flags = np.select([blank, fits.misfit], [BLANK, OUTLIER], USED).astype(np.uint8)
    kept, fluences = flags == USED, np.exp(fits.unknowns[:, FLUENCE])
    counts, expected, background, log_likelihood, excess = fits.totals.T[
        [PHOTONS, EXPECTED, BACKGROUND, LLG, SURE_EXCESS]
    ]
    log_likelihood = np.where(np.isnan(evidence), log_likelihood, evidence)
    seen, exposure = shot_sums.on_spheres(on_chart, model.on_rings)
    merged = Merged(
        n_patterns=int(kept.sum()),
        n_photons=float(counts @ kept),
        log_width=float(counts @ (kept * np.log(widths))),
        log_likelihood=float(log_likelihood @ kept),
        fluence=float((fluences / given_fluence) @ kept),
        photons=seen,
        exposure=exposure,
        fluence_moments=fluence.moments(counts[kept], (expected / (fluences + 1e-30))[kept], background[kept]),
        misfit_histogram=outliers.excess_histogram(excess, np.minimum(signal, flat.sum(1)) * ~blank),
        fits=_as_table(fits.unknowns).having(
            quaternion=rotations.to_quaternions(fits.rotation),
            fluence=np.where(blank, 0, fluences) if fluence_shape < _FIXED_PRECISION else given_fluence,
            log_likelihood=log_likelihood,
            spread_rad=shot_sums.turn_spread(fits.newton, precisions),
            flag=flags,
            excess_variance=excess,
            is_droplet=(flags == OUTLIER) & (fits.totals[:, ROUND_LLG] > fits.totals[:, LLG] + model.droplet_nats),
        ),
    )
    on_pixels = np.where(by_ring.slot_of >= 0, on_slots[:, by_ring.slot_of], 0).astype(float)
    sharp = kept & np.isnan(evidence)
    if sharp.any():
        sharp &= excess <= np.quantile(excess[sharp], TEACHING_SHARE)
    return ShotSums(
        merged, shot_sums.residuals(fits, kept, sharp, means, precisions, on_pixels, geometry.fringe_voxels)
    )


def e_step(
    model: ShotModel, geometry: Geometry, photons: Photons, last: PatternTable | None, rng: np.random.Generator
) -> ShotSums:
    """Fit a chunk of patterns, and merge those that belong. `last` is what an earlier pass found of them."""
    last = PatternTable(len(photons)) if last is None else last
    parts = [
        (numbers, _of_one_setup(model, geometry, setup, part, last.take(numbers), rng))
        for setup, numbers, part in photons.by_setup()
    ]
    residuals = reduce(operator.add, (part.residuals for _, part in parts))
    return ShotSums(in_order([(numbers, part.merged) for numbers, part in parts]), residuals)


def with_missing_values(model: RingModel, geometry: Geometry, photons: Photons, rng: np.random.Generator) -> Merged:
    """As `local_search.e_step`, for patterns of which some may lack values. Only those are fitted on all pixels."""
    if photons.missing is None or not len(photons.missing.pixels):
        return local_search.e_step(model, geometry, photons, rng)
    n_missing = np.diff(photons.missing.starts)
    whole, lacking = np.flatnonzero(n_missing == 0), np.flatnonzero(n_missing)
    shot_model = ShotModel(model.on_rings, model.coarse, Effects(), model.outlier_cutoff)
    parts = [(lacking, e_step(shot_model, geometry, photons.take(lacking), None, rng).merged)]
    if len(whole):
        parts.append((whole, local_search.e_step(model, geometry, photons.take(whole), rng)))
    merged = in_order(parts)
    return replace(
        merged, fits=merged.fits.having(size=None, centre_voxels=None, background_scale=None, excess_variance=None)
    )
