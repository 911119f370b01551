"""The passes off the grid of a shell that is itself the result: over ever more patterns, until it settles."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.schedule import (
    FEW_MISFITS,
    MANY_PATTERNS,
    MANY_PHOTONS,
    MOMENTUM,
    MOST_FULL_PASSES,
    OUTLIER_FRACTION_RISE,
    SEARCH_WIDTH,
    SETTLED_CHANGE,
    SLOW_WIDTH,
)
from semc_dask.constants.verdict import FAINT_CONTRAST
from semc_dask.emc.e_step import outliers
from semc_dask.emc.e_step.local_search import RingModel
from semc_dask.emc.m_step import radial_basis
from semc_dask.emc.schedule.annealing import softening, steered
from semc_dask.emc.sums import Merged
from semc_dask.model import fluence
from semc_dask.model.contrast import contrast, needs_more_degrees
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import harmonics


@dataclass(frozen=True, eq=False)
class Estimate:
    """An intensity, and the pass over all patterns that it was fitted to."""

    intensity: Intensity
    merged: Merged
    search: ShellModel
    is_settled: bool = True
    """False if the passes ended at their limit, while they still changed the model."""


@dataclass(frozen=True, eq=False)
class LocalRefinement:
    """The state between two passes."""

    on_rings: np.ndarray
    """(ring, degree, order): what the next pass orients by."""
    last_fit: np.ndarray
    """The same without momentum."""
    search: ShellModel
    n_patterns: int
    """In the next pass."""
    n_passes: int = 0
    outlier_cutoff: int = outliers.NO_FLAGS
    misfit_share: float = 0.0
    """In the last pass."""
    changes: tuple[float, ...] = ()
    """What each pass over all patterns did to the model."""
    result: Estimate | None = None

    @classmethod
    def start(cls, search: ShellModel, geometry: Geometry, bandlimit: int, batch_patterns: int) -> "LocalRefinement":
        """From the shells that refinement left, with its size of batch."""
        on_rings = geometry.from_shells(search.coefficients).at(geometry.rings.radius_voxels)
        on_rings = harmonics.resized(on_rings, bandlimit)
        # The search wants narrower posteriors than the iterations did.
        search = replace(search, annealing_photons=2 * search.annealing_photons)
        return cls(on_rings, on_rings, search, 3 * batch_patterns // 2)

    @property
    def done(self) -> bool:
        """Whether the model has settled."""
        return self.result is not None

    def batch(self, n_patterns: int) -> int:
        """How many of these patterns the next pass takes."""
        return n_patterns if 2 * self.n_patterns > n_patterns else self.n_patterns


def change(before: np.ndarray, after: np.ndarray) -> float:
    """About one less the correlation of two models (ring, degree, order), averaged over the rings."""
    a, b = contrast(before), contrast(after)
    size = np.maximum(harmonics.angular_power(b).sum(1), FAINT_CONTRAST)
    return float(np.mean(harmonics.angular_power(a - b).sum(1) / size) / 2)


def one_pass(
    state: LocalRefinement,
    geometry: Geometry,
    n_patterns: int,
    most_bandlimit: int,
    on_batch: Callable[[RingModel, int, bool], Merged],
) -> tuple[LocalRefinement, Intensity]:
    """Merge a batch of the `n_patterns` and fit the intensity. Return what comes next, and that intensity.

    `on_batch` takes a model, a number of patterns, and whether to pass over those that were screened out.
    """
    count = state.batch(n_patterns)
    is_sharp = state.search.annealing_photons < geometry.mean_photons
    model = RingModel.of(state.on_rings, geometry, state.search, state.outlier_cutoff)
    model = replace(
        model,
        is_sparing=is_sharp and (count < n_patterns or count > MANY_PATTERNS or geometry.mean_photons > MANY_PHOTONS),
    )
    merged = on_batch(model, count, not state.n_passes)
    if merged.most_patterns_rejected:
        merged = on_batch(replace(model, outlier_cutoff=outliers.NO_FLAGS), count, False)
    intensity = radial_basis.m_step(geometry, state.on_rings, merged, state.search.symmetry)
    on_rings = fit = intensity.at(geometry.rings.radius_voxels)
    search = steered(state.search, merged.width, SEARCH_WIDTH * softening(count), geometry.mean_photons)
    if search.fluence_shape != fluence.FIXED:
        search = replace(search, fluence_shape=fluence.fitted_shape(merged.fluence_moments))
    bandlimit, changes, result = intensity.bandlimit, state.changes, None
    # What the filter leaves of the first small batch's noise is no call for more degrees.
    growing = bandlimit < most_bandlimit and (state.n_passes > 0 or count == n_patterns) and needs_more_degrees(fit)

    outlier_fraction_rising = merged.misfit_share > OUTLIER_FRACTION_RISE * state.misfit_share + max(
        FEW_MISFITS, 1.5 / count
    )

    oriented = geometry.good_rings.sums(geometry.good_rings.weight) > 0
    moved, next_count = change(state.on_rings[oriented], fit[oriented]), count * (8 if state.n_passes else 4)
    if state.n_passes and is_sharp and moved < SETTLED_CHANGE:
        # The next model would differ by several times less, so a larger batch could not orient the patterns better.
        next_count = count if growing or outlier_fraction_rising else n_patterns
    if count == n_patterns:
        changes = (*changes, moved)
        # Patterns too faint to be placed move the model slowly, so small steps do not mean arrival.
        slowness = max(merged.width / SLOW_WIDTH, 1)
        # Changes that no longer shrink are the noise of the sampled poses, unless they are large.
        at_noise = len(changes) > 2 and 10 * SETTLED_CHANGE > changes[-1] > 0.9 * changes[-2]
        # The first pass is without the patterns that were screened out, and learns what a misfit is.
        settled = (
            (changes[-1] * slowness < SETTLED_CHANGE or at_noise)
            and not (growing or outlier_fraction_rising)
            and state.n_passes > 0
        )
        if settled or len(changes) == MOST_FULL_PASSES:
            result = Estimate(intensity, merged, search, settled or changes[-1] < SETTLED_CHANGE)
        elif slowness > 2 and len(changes) > 1:
            on_rings = fit + MOMENTUM * (fit - state.last_fit)
    bandlimit = min(bandlimit + 8 * growing, most_bandlimit)
    state = LocalRefinement(
        harmonics.resized(on_rings, bandlimit),
        harmonics.resized(fit, bandlimit),
        search,
        next_count,
        state.n_passes + 1,
        outliers.tolerated(merged.misfit_histogram),
        merged.misfit_share,
        changes,
        result,
    )
    return state, intensity


def joined(first: Estimate, second: Estimate, geometry: Geometry) -> Estimate:
    """One intensity from two sets of patterns that were merged in one frame. Its fits are in that order."""
    bandlimit = min(first.intensity.bandlimit, second.intensity.bandlimit)
    merged = first.merged.resized(bandlimit) + second.merged.resized(bandlimit)
    both = (harmonics.resized(part.intensity.at(geometry.rings.radius_voxels), bandlimit) for part in (first, second))
    guess = np.add(*both) / np.float32(2 * merged.mean_fluence)
    intensity = radial_basis.m_step(geometry, guess, merged, first.search.symmetry)
    return Estimate(intensity, merged, first.search, first.is_settled and second.is_settled)
