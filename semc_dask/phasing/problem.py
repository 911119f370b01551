"""An intensity that is to be phased, the grid that suits it, and its amplitudes there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semc_dask.constants.phasing import (
    COARSE_FRINGES,
    COARSE_SHARE,
    ERROR_PLAY,
    GRID_MARGIN,
    MAP_ZOOM,
    MOST_SIZE,
    PAST_RESOLUTION,
    STEPS_PER_FRINGE,
    UNMEASURED_CAP,
)
from semc_dask.errors import InputError
from semc_dask.phasing.diameter import fringe_voxels
from semc_dask.phasing.options import Options
from semc_dask.phasing.projections import packed_bounds
from semc_dask.phasing.sampling import Measured, radii, shell_means


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """One intensity, and what is known of it."""

    whole: Measured
    halves: tuple[Measured, ...] = ()
    """Two independent ones in the frame of the whole, or none."""
    verdict: str = "unchecked"
    """The intensity's own, as in summary.json."""
    n_patterns: int | None = None
    """That it was made from, if that is known."""
    resolution_voxels: float | None = None
    edge_voxels: float = np.inf
    """Of the detector. Its corners reach farther and are used, but no resolution is claimed there."""
    cc_half: tuple[np.ndarray, np.ndarray] | None = None
    """Radii in voxels (radius,), and the halves' correlation there."""
    voxel_per_angstrom: float | None = None
    symmetry: str | None = None
    """A point group that was imposed, with its axes as in sphere/groups.py."""
    pitch_voxels: float = 1.0
    """How far apart the measurements were."""


@dataclass(frozen=True)
class Grid:
    """Points in q, `step_voxels` apart. Its transform is a real-space cell of the same `size`, which is odd."""

    size: int
    step_voxels: float
    fringe_voxels: float
    inner_voxels: float
    outer_voxels: float
    """Amplitudes are used between these radii."""
    cut_short: bool = False
    """Whether they end there only to keep the grid small."""

    @property
    def diameter(self) -> float:
        """Of the particle, in voxels of the cell."""
        return self.size * self.step_voxels / self.fringe_voxels

    def map_voxel_angstrom(self, voxel_per_angstrom: float) -> float:
        """The edge of a voxel of the written map."""
        return 1 / (MAP_ZOOM * self.size * self.step_voxels * voxel_per_angstrom)

    @property
    def radius_voxels(self) -> np.ndarray:
        """Of each point (qx, qy, qz)."""
        return radii(self.size) * self.step_voxels

    @property
    def bright(self) -> np.ndarray:
        """All points (qx, qy, qz) but the outer third of the radii, whose noise would hide how good a start is."""
        return self.radius_voxels < self.outer_voxels - (self.outer_voxels - self.inner_voxels) / 3

    @property
    def shell_voxels(self) -> np.ndarray:
        """The radius (shell,) of each shell that is one step thick."""
        return np.arange(self.size // 2 + 1) * self.step_voxels


def _given_fringe(problem: Problem, options: Options) -> float | None:
    diameter, flag = options.diameter_angstrom, "--diameter-angstrom"
    if not diameter and (mask := options.support):
        points = np.argwhere(mask.inside)
        diameter, flag = (np.ptp(points, axis=0).max() + 1) * mask.voxel_angstrom, "--support"
    if not diameter:
        return None
    if not (voxel := problem.voxel_per_angstrom):
        raise InputError(flag, "cannot be used, since the intensity's scale is unknown", "Give --voxel-per-angstrom")
    fringe, outer = 1 / (diameter * voxel), problem.whole.range_voxels[1]
    if not 1 <= fringe <= outer:
        span = f"{1 / (outer * voxel):.4g} to {1 / voxel:.4g} Å"
        raise InputError(flag, f"is {diameter:.4g} Å across, but this intensity can show only {span}", "Check the unit")
    return fringe


def check_options(problem: Problem, options: Options) -> None:
    """Refuse a size or a support that does not suit the intensity."""
    _given_fringe(problem, options)


def choose_grid(problem: Problem, options: Options) -> Grid:
    """The coarsest grid that holds the particle's autocorrelation, out to where the intensity has any signal."""
    inner, outer = problem.whole.range_voxels
    clear = outer
    if problem.resolution_voxels:
        # Near the resolution the filter has blurred the speckles, as if the particle were smaller.
        clear = inner + 0.8 * (min(outer, problem.resolution_voxels) - inner)
        outer = min(outer, PAST_RESOLUTION * problem.resolution_voxels)
    fringe = _given_fringe(problem, options) or fringe_voxels(problem.whole, clear)
    step = problem.whole.step_near(fringe / STEPS_PER_FRINGE)
    reach = min(outer, MOST_SIZE // 2 * step / GRID_MARGIN)
    size = 2 * max(int(np.ceil(GRID_MARGIN * reach / step - 1e-6)), 7) + 1
    return Grid(size, step, fringe, inner, reach, reach < outer)


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """The square root of an intensity on a grid."""

    grid: Grid
    values: np.ndarray
    """(qx, qy, qz), float32, with q = 0 in the middle; NaN where unmeasured."""
    errors: np.ndarray | None = None
    """(shell,): the standard error of their squares, if that is known."""

    @classmethod
    def of(cls, measured: Measured, grid: Grid, cc_half: tuple[np.ndarray, np.ndarray] | None = None) -> "Amplitudes":
        """Read them off an intensity. `cc_half` is as in `Problem`, and gives their errors."""
        values = measured.precise(grid.fringe_voxels).sample(grid.step_voxels, grid.size)
        values, errors = np.where(grid.radius_voxels <= grid.outer_voxels, values, np.nan), None
        if cc_half is not None and len(cc_half[0]):
            means, agreement = shell_means(values), np.interp(grid.shell_voxels, *cc_half).clip(1e-3, 1)
            variances = np.maximum(shell_means(np.square(values, dtype=float)) - means**2, 0)
            # CC1/2 is S / (S + 2 N), for the signal and the noise of all patterns together.
            errors = np.nan_to_num(np.minimum(np.sqrt(variances * (1 - agreement) / (2 * agreement)), means))
        return cls(grid, np.sqrt(values, dtype=np.float32), errors)

    @cached_property
    def coarse(self) -> "Amplitudes":
        """The inner ones, on a smaller grid with the same step; these very ones if they are few already."""
        grid = self.grid
        outer = max(COARSE_SHARE * grid.outer_voxels, grid.inner_voxels + (COARSE_FRINGES - 1) * grid.fringe_voxels)
        margin = grid.size // 2 - int(np.ceil(GRID_MARGIN * outer / grid.step_voxels))
        if margin < 2:
            return self
        small = replace(grid, size=grid.size - 2 * margin, outer_voxels=outer)
        values = np.where(small.radius_voxels <= outer, self.values[(slice(margin, -margin),) * 3], np.nan)
        return Amplitudes(small, values, self.errors)

    @cached_property
    def level(self) -> np.ndarray:
        """The size (qx, qy, qz) that is usual at each radius, smoothed over the fringes of a round particle."""
        means = shell_means(np.square(self.values))
        shells = np.flatnonzero(means > 0)
        near = np.maximum(STEPS_PER_FRINGE - abs(shells[:, None] - shells), 0)
        smooth = np.exp(near @ np.log(means[shells]) / near.sum(1))
        return np.sqrt(np.interp(radii(self.grid.size), shells, np.maximum(smooth, means[shells])), dtype=np.float32)

    @cached_property
    def weights(self) -> np.ndarray:
        """What gives each measured point (qx, qy, qz) an equal say in a sum of squares. It is 0 for the others."""
        return ~np.isnan(self.values) / np.square(self.level)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most (qx, qy, qz) that each amplitude may be."""
        grid, unknown = self.grid, np.isnan(self.values)
        # Past the edge the cap falls by Porod's law. In the missing centre there is none to speak of.
        cap = UNMEASURED_CAP * self.level / np.square(np.maximum(grid.radius_voxels / grid.outer_voxels, 1))
        cap[grid.radius_voxels < grid.inner_voxels + grid.step_voxels] *= 1000
        least = most = self.values
        if self.errors is not None:
            play = ERROR_PLAY * np.interp(radii(grid.size), range(len(self.errors)), self.errors)
            least, most = (np.sqrt(np.maximum(np.square(self.values) + sign * play, 0)) for sign in (-1, 1))
        return np.where(unknown, 0, least), np.where(unknown, cap, most)

    @cached_property
    def packed(self) -> np.ndarray:
        """The same, as `Iterate` takes them."""
        return packed_bounds(*self.bounds())

    def misfit(self, factors: np.ndarray) -> float:
        """The relative root-mean-square error of structure factors (qx, qy, qz), on the bright shells."""
        return float(np.sqrt(np.nanmean(np.square((abs(factors) - self.values) / self.level)[self.grid.bright])))
