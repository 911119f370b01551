"""Phasing the steps of a motion, each from the density of its neighbour."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.phasing import COARSE_FRINGES, PAST_RESOLUTION
from semc_dask.phasing.problem import Amplitudes, Grid, Problem
from semc_dask.phasing.projections import Patch
from semc_dask.phasing.sampling import Measured
from semc_dask.phasing.search import Solution, follow
from semc_dask.runtime.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class SeriesStep:
    """The intensity at one place along a motion."""

    parts: tuple[Measured, ...]
    """The whole, and then both halves or neither."""
    cc_half: tuple[np.ndarray, np.ndarray] | None
    """Radii in voxels (radius,), and the halves' correlation there."""
    resolution_voxels: float
    """0 if its halves do not agree at all. It is infinite if they do to the detector's edge, or if there are none."""

    def restrict(self, grid: Grid) -> Grid:
        """The grid of the mean intensity, with amplitudes only as far out as this step has any signal."""
        reach = max(PAST_RESOLUTION * self.resolution_voxels, COARSE_FRINGES * grid.fringe_voxels)
        return replace(grid, outer_voxels=reach, cut_short=False) if reach < grid.outer_voxels else grid

    def narrow(self, mean: Problem) -> Problem:
        """The problem of the mean intensity, with what this step's own halves say."""
        reach = min(self.resolution_voxels, mean.resolution_voxels or np.inf)
        return replace(
            mean, cc_half=self.cc_half, resolution_voxels=reach, verdict=mean.verdict if reach else "unresolved"
        )


def order_steps(n_steps: int) -> list[dict[int, int | None]]:
    """Rounds from the middle outwards. Each has, by the number of a step, that of the neighbour that it begins from."""
    middle = n_steps // 2
    rounds: list[dict[int, int | None]] = [{middle: None}]
    for far in range(1, middle + 1):
        rounds.append({middle + way * far: middle + way * (far - 1) for way in (-1, 1) if middle + way * far < n_steps})
    return rounds


@one_blas_thread
def phase_step(
    measured: Measured,
    grid: Grid,
    cc_half: tuple[np.ndarray, np.ndarray] | None,
    neighbour: Patch,
    threshold: float | None,
) -> Solution:
    """Phase the whole or one half of a step. The `threshold` is the support's, if the user gave one."""
    return follow(Amplitudes.of(measured, grid, cc_half), neighbour, threshold)
