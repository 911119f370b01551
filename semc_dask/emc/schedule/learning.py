"""The schedule of the passes that learn the effects: on a sample until the priors stand, and then on all patterns."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.effects import (
    LEARNT_CHANGE,
    MOST_EARLY_PASSES,
    MOST_FRESH_STARTS,
    MOST_LEARNING_PASSES,
    ROUGH_SIZES,
    SEARCH_SHARE,
    START_LEVEL,
    STEADY_SHARE,
    STRONG_SHARE,
)
from semc_dask.constants.outliers import DROPLET_NATS, EARLY_DROPLET_NATS, EXCESS_LIMITS
from semc_dask.constants.schedule import (
    FEW_MISFITS,
    LEAST_PATTERNS,
    MOST_FULL_PASSES,
    OUTLIER_FRACTION_RISE,
    SETTLED_CHANGE,
)
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc.e_step import outliers
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.m_step import effects as effects_step
from semc_dask.emc.m_step import radial_basis
from semc_dask.emc.schedule.local_refinement import Estimate, change, needs_more_degrees
from semc_dask.emc.sums import ShotSums
from semc_dask.model import beam_directions, fluence
from semc_dask.model.effects import BACKGROUND, DIRECTIONS, SIZE, Effects, background_share, sphere_means
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics

OnRows = Callable[[ShotModel, np.ndarray, PatternTable], ShotSums]
"""The E-step on some rows of a set of patterns, given what the last pass found of those."""
Afresh = Callable[[ShotModel, np.ndarray, PatternTable, bool], tuple[ShotModel, PatternTable]]
"""`fresh_start` on some rows."""


@dataclass(frozen=True, eq=False)
class Learning:
    """The state between two passes."""

    model: ShotModel
    fits: PatternTable
    """What was last found of every pattern of the set."""
    moved: float = 1.0
    """How much the last pass changed the model and its priors, in the unit of `change`."""
    n_full_passes: int = 0
    misfit_share: float = 0.0
    result: Estimate | None = None

    @classmethod
    def start(cls, estimate: Estimate, effects: Effects, geometry: Geometry) -> "Learning":
        """From a result without these effects, or from one that has them and is to be polished."""
        on_rings, merged = estimate.intensity.at(geometry.rings.radius_voxels), estimate.merged
        if estimate.effects.present:
            model = ShotModel(
                on_rings, estimate.search, effects, outliers.tolerated(merged.misfit_histogram), SEARCH_SHARE
            )
            return cls(model, merged.fits, n_full_passes=1, misfit_share=merged.misfit_share)
        # What was found without the effects is no start for a fit with them.
        return cls(ShotModel(on_rings, estimate.search, effects, len(EXCESS_LIMITS)), PatternTable(len(merged.fits)))

    @property
    def done(self) -> bool:
        """Whether the model has settled."""
        return self.result is not None


def _in_gauge(intensity: Intensity, update: effects_step.Update, geometry: Geometry, mean_fluence: float) -> np.ndarray:
    """On the rings, at the mean size of the particles, and without what has become background."""
    on_rings = intensity.at(geometry.rings.radius_voxels * update.mean_size) * np.float32(update.mean_size**6)
    if update.ring_steps is None:
        return on_rings
    of_itself, of_mean = update.ring_steps
    # These steps move the mean fluence into the intensity, as its own M-step has done already.
    on_rings /= np.float32(mean_fluence)
    means = on_rings[:, 0, 0].real * np.maximum(1 + of_itself + of_mean, 0.1)
    on_rings *= np.clip(1 + of_itself, 0.3, 3).astype(np.float32)[:, None, None]
    on_rings[:, 0, 0] = means
    return on_rings


def _moved(before: Effects, after: Effects, geometry: Geometry) -> float:
    """How far a pass has moved the priors, in the unit of `change`. A new background shows in that itself."""
    if BACKGROUND in before.present ^ after.present:
        return 1.0
    shifts = [
        (after.size_spread - before.size_spread) * geometry.detector.range_voxels()[1],
        after.centre_spread_voxels - before.centre_spread_voxels,
        *np.subtract(after.centre_voxels, before.centre_voxels),
    ]
    return float(np.sum((np.array(shifts) / geometry.fringe_voxels) ** 2))


@dataclass(frozen=True)
class Learner:
    """What stays the same through the passes over one set of patterns."""

    geometry: Geometry
    most_bandlimit: int
    turned_off: frozenset[str]
    on_rows: OnRows
    show: Callable[[Intensity], None]

    def one_pass(self, state: Learning, sample: np.ndarray | None = None) -> Learning:
        """Fit the shots in a sample of the rows, or in all, and update the intensity and the effects."""
        model, geometry, rows = state.model, self.geometry, np.arange(len(state.fits)) if sample is None else sample
        sums = self.on_rows(model, rows, state.fits.take(rows))
        if most_patterns_rejected := sums.merged.most_patterns_rejected:
            sums = self.on_rows(replace(model, outlier_cutoff=outliers.NO_FLAGS), rows, state.fits.take(rows))
        merged, search = sums.merged, model.search
        means = sphere_means(geometry, model.on_rings, geometry.rings.radius_voxels)
        has_background = model.effects.background is not None or geometry.shells.background is not None
        least = means if has_background else None
        self.show(intensity := radial_basis.m_step(geometry, model.on_rings, merged, search.symmetry, least))
        update = effects_step.m_step(model.effects, sums.residuals, geometry, means, self.turned_off)
        if DIRECTIONS not in self.turned_off and sample is None:
            # A sample may have been thinned, so only a pass over all patterns shows the directions.
            found = replace(update.effects, directions=effects_step.directions(merged.fits, search.symmetry))
            update = replace(update, effects=found)
        if search.fluence_shape != fluence.FIXED:
            search = replace(search, fluence_shape=fluence.fitted_shape(merged.fluence_moments))

        on_rings, good = _in_gauge(intensity, update, geometry, merged.mean_fluence), geometry.good_rings.weights > 0
        moved = change(model.on_rings[good], on_rings[good]) + _moved(model.effects, update.effects, geometry)
        growing = intensity.bandlimit < self.most_bandlimit and needs_more_degrees(on_rings)
        outlier_fraction_rising = merged.misfit_share > OUTLIER_FRACTION_RISE * state.misfit_share + FEW_MISFITS
        n_full_passes, result = state.n_full_passes + (sample is None), None
        # The first pass over all patterns has fitted most of them to a model of the few in the sample.
        settled = moved < SETTLED_CHANGE and not (growing or outlier_fraction_rising) and n_full_passes > 1
        if sample is None and (settled or n_full_passes >= MOST_FULL_PASSES):
            result = Estimate(
                intensity,
                merged,
                search,
                replace(model.effects, directions=update.effects.directions),
                moved < SETTLED_CHANGE,
                most_patterns_rejected,
            )

        fits = merged.fits.having(
            size=merged.fits.size / np.float32(update.mean_size),
            fluence=merged.fits.fluence / np.float32(merged.mean_fluence),
        )
        model = ShotModel(
            harmonics.resized(on_rings, min(intensity.bandlimit + 8 * growing, self.most_bandlimit)),
            search,
            update.effects,
            outliers.tolerated(merged.misfit_histogram),
            SEARCH_SHARE if moved < 2 * LEARNT_CHANGE else 1.0,
        )
        return Learning(model, state.fits.updated(rows, fits), moved, n_full_passes, merged.misfit_share, result)

    def _afresh(self, state: Learning, sample: np.ndarray, afresh: Afresh, is_trapped: bool) -> Learning:
        """The state after starting from noise, unless that leads back to where it was."""
        for attempt in range(MOST_FRESH_STARTS):
            before, most = state.fits.take(sample), outliers.most_excess(state.model.outlier_cutoff)
            rows = sample[(before.flag == USED) & (before.excess_variance <= most)]
            if len(rows) < LEAST_PATTERNS:
                break
            model, starts = afresh(state.model, rows, state.fits.take(rows), not (attempt or state.n_full_passes))
            trial = Learning(model, PatternTable(len(state.fits)).updated(rows, starts))
            trial = self.one_pass(self.one_pass(trial, rows), rows)
            sizes = trial.fits.size[rows]
            from_start, from_old = (_distance(sizes, old) for old in (starts.size, state.fits.size[rows]))
            if not (attempt or is_trapped) and 1.5 * from_old < from_start:
                # The radial profiles of a long particle tell its view and not its size.
                break
            state, sample = trial, rows
            if from_start <= ROUGH_SIZES or is_trapped:
                break
        return state

    def on_sample(self, state: Learning, sample: np.ndarray, afresh: Afresh, is_trapped: bool) -> Learning:
        """Learn the effects on a sample. Sizes call for a fresh start, and so does a model that `is_trapped`."""
        # An effect has to be fitted, and a background to have its strength, before they can be taken out.
        for _ in range(0 if state.n_full_passes else MOST_EARLY_PASSES):
            before = replace(
                state.model, droplet_nats=EARLY_DROPLET_NATS if state.model.effects.size_spread else DROPLET_NATS
            )
            state = self.one_pass(replace(state, model=before), sample)
            shares = [background_share(self.geometry, each.on_rings, each.effects) for each in (before, state.model)]
            if state.model.effects.present <= before.effects.present and abs(shares[1] - shares[0]) < STEADY_SHARE:
                break
        is_trapped |= background_share(self.geometry, state.model.on_rings, state.model.effects) > STRONG_SHARE
        if is_trapped or SIZE in state.model.effects.present:
            state = self._afresh(state, sample, afresh, is_trapped)
        for _ in range(MOST_LEARNING_PASSES):
            if state.moved < LEARNT_CHANGE or not (state.model.effects.present or is_trapped):
                break
            state = self.one_pass(state, sample)
        return state


def thinned(estimate: Estimate, rng: np.random.Generator) -> np.ndarray:
    """The rows of an estimate's patterns that are left when its crowded views are thinned."""
    fits, density = estimate.merged.fits, effects_step.directions(estimate.merged.fits, estimate.search.symmetry)
    if density is None:
        return np.arange(len(fits))
    chances = beam_directions.thinning(density, beam_directions.of(fits.quaternion), START_LEVEL)
    lots = rng.random(len(fits)) / chances
    # A few patterns that all lie in one crowd would leave none to start from.
    return np.sort(np.argsort(lots)[: max(np.count_nonzero(lots < 1), LEAST_PATTERNS)])


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """How far two sets of sizes (pattern,) differ, each in units of its own spread, but for outliers."""
    a, b = (part - np.median(part) for part in (first, second))
    a, b = (part / (np.median(abs(part)) + 1e-6) for part in (a, b))
    return float(np.median(abs(a - b)))
