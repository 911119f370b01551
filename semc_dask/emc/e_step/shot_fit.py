"""The E-step for shots that differ in size, centre or background, or that lack some values.

The local search finds roughly where a nominal copy of a pattern lies. From there all its unknowns are fitted on all
its pixels. That costs more than the lit ones alone, but is exact in where each lies and whether it was measured.
"""

import operator
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np

from semc_dask.constants.e_step import N_SAMPLES
from semc_dask.constants.effects import (
    BROAD_RAD,
    LEAST_SIGNAL,
    MERGE_LEVEL,
    OTHER_SIZE_FRINGES,
    PLACED_SHOT_NATS,
    SHOT_SPHERES_PER_FRINGE,
    TURN_RAD,
)
from semc_dask.constants.outliers import DROPLET_NATS, FITTED_SIGNAL_SHARE
from semc_dask.data.detector import GOOD
from semc_dask.data.pattern_table import BLANK, MISFIT, USED, PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.emc.e_step import local_search, nominal, outliers, shot_kernel, shot_sums
from semc_dask.emc.e_step.local_search import LEAST_STEPS, RingModel
from semc_dask.emc.e_step.shot_kernel import (
    CENTRE_X,
    CENTRE_Y,
    EXPECTED,
    FLUENCE,
    GAIN,
    N_TERMS,
    N_TOTALS,
    N_UNKNOWNS,
    PHOTONS,
    ROUND_GAIN,
    SCALE,
    SIZE,
    SURE_EXCESS,
    UNWANTED,
)
from semc_dask.emc.sums import Merged, ShotSums, in_order
from semc_dask.model import beam_directions, fluence
from semc_dask.model.effects import Effects
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import resampled
from semc_dask.model.shell_model import ShellModel
from semc_dask.preprocess import first_estimates
from semc_dask.runtime.simd import LANES, rounded_up
from semc_dask.sphere import harmonics, rotations

_FIXED_PRECISION = 1e12


@dataclass(frozen=True, eq=False)
class ShotModel:
    """All that is needed to fit a shot."""

    on_rings: np.ndarray
    """(ring, degree, order): the intensity on the thin rings."""
    search: ShellModel
    """An earlier model, for the bandlimit and the annealing of the search."""
    effects: Effects
    n_tolerated: int = outliers.NO_FLAGS
    """See outliers.py."""
    search_share: float = 1.0
    """The share of the patterns that are searched for again although they have a good fit to start from."""


def learnt_geometry(geometry: Geometry, on_rings: np.ndarray, effects: Effects) -> Geometry:
    """With the model's radial profile and background, in place of what the import took from the mean pattern."""
    if not effects.present:
        return geometry
    rings, detector = geometry.rings, geometry.detector
    background = geometry.shells.background if effects.background is None else effects.background
    profile = np.interp(
        detector.radius_voxels, rings.radius_voxels, sphere_means(geometry, on_rings, rings.radius_voxels)
    )
    shells = replace(geometry.shells, weight=detector.correction * profile, background=background)
    return replace(geometry, shells=shells)


def sphere_means(geometry: Geometry, coefficients: np.ndarray, radius_voxels: np.ndarray) -> np.ndarray:
    """The mean of each sphere, kept positive where the signal is lost in the background or the noise."""
    least = LEAST_SIGNAL * np.interp(radius_voxels, geometry.rings.radius_voxels, geometry.profile)
    return np.maximum(harmonics.means(coefficients), least + 1e-9 * geometry.profile.max())


def _spheres(geometry: Geometry, on_rings: np.ndarray) -> shot_kernel.Spheres:
    ring_radii, bandlimit = geometry.rings.radius_voxels, on_rings.shape[-1]
    step, n_steps = geometry.fringe_voxels / SHOT_SPHERES_PER_FRINGE, max(bandlimit, LEAST_STEPS)
    radii = np.arange(ring_radii[0] - 2 * step, ring_radii[-1] + 3 * step, step)
    coefficients = resampled(on_rings, ring_radii, radii)
    # Linear interpolation blurs by a twelfth of the second difference, which is taken out beforehand.
    coefficients[1:-1] -= np.diff(coefficients, 2, axis=0) / np.float32(12)
    degrees = harmonics.degrees(bandlimit)[:, None]
    coefficients *= (1 + 0.8 * degrees * (degrees + 1) * (np.pi / 2 / n_steps) ** 2 / 12).astype(np.float32)
    apart = abs(radii[0] + step * (np.arange(4 * len(radii))[:, None] + 0.5) / 4 - ring_radii)
    reach = max(step, float(np.median(np.diff(ring_radii))) / 2 if len(ring_radii) > 1 else 0)
    ring_of = np.where(apart.min(1) <= 1.2 * reach, apart.argmin(1), -1).astype(np.int32)
    maps = harmonics.chart(bandlimit, n_steps).synthesise(coefficients)
    means = sphere_means(geometry, coefficients, radii).astype(np.float32)
    bins = radii[0] + step * (np.arange(rounded_up(2 * len(radii), LANES)) + 0.5) / 2
    droplets = outliers.droplets(bins / geometry.fringe_voxels)
    return shot_kernel.Spheres(maps, means, float(radii[0]), 1 / step, ring_of, droplets)


@lru_cache(maxsize=4)
def _slot_order(geometry: Geometry, setup: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels of a setup, the slot of each, and where each ring's slots start. Neighbours stay together."""
    detector, ring_of = geometry.detector, geometry.rings.ring_of
    pixels = np.flatnonzero((ring_of >= 0) & (detector.setups == setup))
    pixels = pixels[np.lexsort((detector.azimuth_rad[pixels], ring_of[pixels]))]
    sizes = np.bincount(ring_of[pixels], minlength=len(geometry.rings))
    starts = np.cumsum([0, *(rounded_up(size, LANES) for size in sizes)])
    return pixels, np.arange(len(pixels)) + np.repeat(starts[:-1] - (np.cumsum(sizes) - sizes), sizes), starts


def _slots(geometry: Geometry, learnt: Geometry, setup: int) -> shot_kernel.Slots:
    detector, shells, (pixels, places, starts) = geometry.detector, learnt.shells, _slot_order(geometry, setup)

    def laid_out(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        slots = np.zeros(starts[-1], dtype)
        slots[places] = values[pixels]
        return slots

    slot_of, good = np.full(len(detector), -1, np.int32), laid_out(detector.mask == GOOD)
    slot_of[pixels] = places
    return shot_kernel.Slots(
        laid_out(detector.position_voxels[:, 0]),
        laid_out(detector.position_voxels[:, 1]),
        laid_out(detector.curvature),
        laid_out(detector.correction),
        laid_out(shells.of_background.weight),
        laid_out(shells.weight),
        good,
        slot_of,
        starts,
        rounded_up(int(np.flatnonzero(good).max(initial=0)) + 1, LANES),
    )


def _priors(model: ShotModel, given: PatternTable) -> tuple[np.ndarray, np.ndarray]:
    """The means (pattern, unknown) and the precisions (unknown,)."""
    effects, means = model.effects, np.zeros((len(given), N_UNKNOWNS))
    means[:, [CENTRE_X, CENTRE_Y]], means[:, SCALE] = effects.centre_voxels, given.background_scale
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


def _of_one_setup(
    model: ShotModel, geometry: Geometry, setup: int, photons: Photons, last: PatternTable, rng: np.random.Generator
) -> ShotSums:
    count, learnt = len(photons), learnt_geometry(geometry, model.on_rings, model.effects)
    shells, (means, precisions) = learnt.shells.setup(setup), _priors(model, photons.table)
    unknowns = np.repeat(_starts(means, precisions, last)[:, None], 2, axis=1)
    bases, samples = np.zeros((count, 2, 3, 3)), np.zeros((count, 2, 3, 3))
    bases[:, 0] = rotations.from_quaternions(last.quaternion.astype(float))

    by_shell, flat = shells.counts(photons), nominal.present_sums(shells, photons, shells.weight)
    unwanted = unknowns[:, 0, SCALE, None] * nominal.present_sums(shells, photons, shells.of_background.weight)
    signal = np.maximum((by_shell - unwanted).sum(1), 0)
    blank = outliers.blank(signal, unwanted.sum(1), flat.sum(1)) & (model.n_tolerated != outliers.NO_FLAGS)
    # The faintest hits say most about the background, and the fit gives them no more weight than they deserve.
    blank &= signal <= FITTED_SIGNAL_SHARE * flat.sum(1)

    fitted, failed = last.spread_rad > 0, last.flag == MISFIT
    settled = fitted & ~failed & (last.log_likelihood > PLACED_SHOT_NATS)
    evidence, widths = np.full(count, np.nan), np.ones(count)

    sought = np.flatnonzero(~blank & ~(settled & (rng.random(count) >= model.search_share)))
    doubted = np.flatnonzero(~blank & (failed | (last.fluence == 0)) & (model.effects.size_spread > 0))
    if len(doubted):
        # A search at the wrong size finds the wrong view, so the size that the radial profile suggests is tried too.
        unknowns[doubted, 1, SIZE] = _trial_sizes(model, learnt, photons.take(doubted), failed[doubted], rng)
        reach = abs(unknowns[doubted, 1, SIZE] - unknowns[doubted, 0, SIZE]) * geometry.detector.range_voxels()[1]
        doubted = doubted[reach > OTHER_SIZE_FRINGES * geometry.fringe_voxels]
    if len(sought):
        rows, tried = np.concatenate([sought, doubted]), np.concatenate([unknowns[sought, 0], unknowns[doubted, 1]])
        copies = nominal.moved(shells, setup, photons.take(rows), _as_table(tried))
        searcher = replace(RingModel.of(model.on_rings, learnt, model.search), directions=model.effects.directions)
        found = local_search.orient(searcher, learnt, setup, copies, rng, merging=False)
        best, widths[sought] = found.fits.best[: len(sought)], found.widths[: len(sought)]
        drawn, gains = found.fits.samples[: len(sought)], found.log_likelihood[: len(sought)]
        is_broad = (_angles_rad(drawn, best[:, None]).max(1) > BROAD_RAD) & (gains < PLACED_SHOT_NATS)
        samples[sought[is_broad]], evidence[sought[is_broad]] = (
            drawn[is_broad, rng.integers(N_SAMPLES // 2) :: N_SAMPLES // 2],
            gains[is_broad],
        )
        anew = ~fitted[sought] | is_broad
        rival = ~anew & ~np.isin(sought, doubted) & (_angles_rad(best, bases[sought, 0]) > TURN_RAD / 2)
        bases[sought[anew], 0], bases[sought[rival], 1] = best[anew], best[rival]
        bases[doubted, 1], unknowns[sought[rival], 1] = found.fits.best[len(sought) :], unknowns[sought[rival], 0]
        # Samples of a broad posterior belong to the size that they were drawn at, and a sure peak needs none.
        is_sure = found.log_likelihood[len(sought) :] >= PLACED_SHOT_NATS
        samples[doubted[is_sure]], evidence[doubted[is_sure]] = 0, np.nan
        bases[doubted[~np.isnan(evidence[doubted])], 1] = 0
    fluence_shape = precisions[FLUENCE]
    rough = (signal[:, None] + fluence_shape) / (flat.sum(1)[:, None] * np.exp(4 * unknowns[..., SIZE]) + fluence_shape)
    unknowns[..., FLUENCE] = np.log(rough)
    if fluence_shape < _FIXED_PRECISION:
        unknowns[settled, 0, FLUENCE] = np.log(last.fluence[settled] + 1e-6)

    density = model.effects.directions
    weights = 1.0 if density is None else beam_directions.thinning(density, bases[:, 0, :, 2], MERGE_LEVEL)
    given = shot_kernel.Shots(
        bases,
        unknowns,
        means,
        precisions,
        samples,
        rng.normal(size=(count, N_UNKNOWNS)),
        np.full(count, np.inf if model.n_tolerated == outliers.NO_FLAGS else DROPLET_NATS),
        weights * ~blank,
    )
    slots, spheres = _slots(geometry, learnt, setup), _spheres(geometry, model.on_rings)
    shapes = [(3, 3), (N_UNKNOWNS,), (N_UNKNOWNS + 2, N_UNKNOWNS), (N_TOTALS,)]
    fits = shot_kernel.ShotFits._make(
        [
            *(np.zeros((count, *shape)) for shape in shapes),
            np.zeros(count, bool),
            np.zeros((count, len(geometry.rings), N_TERMS, N_TERMS), np.float32),
        ]
    )
    on_chart = np.zeros((len(geometry.rings), *spheres.maps.shape[1:], 2), np.float32)
    on_slots = np.zeros((2, len(slots.x)), np.float32)
    missing = Photons.empty(count) if photons.missing is None else photons.missing
    shot_kernel.fit_and_merge(
        slots, spheres, photons.arrays, missing.arrays, 1 / WHOLE, given, outliers.most_excess(model.n_tolerated),
        on_chart, on_slots, fits,
    )  # fmt: skip

    flags = np.select([blank, fits.misfit], [BLANK, MISFIT], USED).astype(np.uint8)
    kept, fluences = flags == USED, np.exp(fits.unknowns[:, FLUENCE])
    counts, expected, background, log_likelihood, excess = fits.totals.T[
        [PHOTONS, EXPECTED, UNWANTED, GAIN, SURE_EXCESS]
    ]
    log_likelihood = np.where(np.isnan(evidence), log_likelihood, evidence)
    seen, exposure = shot_sums.on_spheres(on_chart, model.on_rings)
    merged = Merged(
        n_patterns=int(kept.sum()),
        n_photons=float(counts @ kept),
        log_width=float(counts @ (kept * np.log(widths))),
        log_likelihood=float(log_likelihood @ kept),
        fluence=float(fluences @ kept),
        photons=seen,
        exposure=exposure,
        fluence_moments=fluence.moments(counts[kept], (expected / (fluences + 1e-30))[kept], background[kept]),
        votes=outliers.excess_votes(excess, np.minimum(signal, flat.sum(1)) * ~blank),
        fits=_as_table(fits.unknowns).having(
            quaternion=rotations.to_quaternions(fits.rotation),
            fluence=np.where(blank, 0, fluences) if fluence_shape < _FIXED_PRECISION else np.ones(count),
            log_likelihood=log_likelihood,
            spread_rad=shot_sums.turn_spread(fits.newton, precisions),
            flag=flags,
            excess_variance=excess,
            is_droplet=(flags == MISFIT) & (fits.totals[:, ROUND_GAIN] > fits.totals[:, GAIN] + DROPLET_NATS),
        ),
    )
    on_pixels = np.where(slots.slot_of >= 0, on_slots[:, slots.slot_of], 0).astype(float)
    sharp = kept & np.isnan(evidence)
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
    shot_model = ShotModel(model.on_rings, model.coarse, Effects(), model.n_tolerated)
    parts = [(lacking, e_step(shot_model, geometry, photons.take(lacking), None, rng).merged)]
    if len(whole):
        parts.append((whole, local_search.e_step(model, geometry, photons.take(whole), rng)))
    merged = in_order(parts)
    return replace(
        merged, fits=merged.fits.having(size=None, centre_voxels=None, background_scale=None, excess_variance=None)
    )
