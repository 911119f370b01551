"""Phasing the steps of a motion, each from the density of its neighbour."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.phasing.consensus import consensus
from semc_dask.phasing.maps import cut_out
from semc_dask.phasing.problem import Amplitudes, Grid, Problem
from semc_dask.phasing.projections import Patch
from semc_dask.phasing.sampling import Measured
from semc_dask.phasing.search import Solution, Start, follow, search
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
    starts: list[Start],
) -> Solution:
    """Phase the whole or a half of a step from its neighbour, and average in any random `starts` that fit."""
    amplitudes = Amplitudes.of(measured, grid, cc_half)
    followed = follow(amplitudes, neighbour, threshold)
    if not starts:
        return followed
    found = consensus(amplitudes, [followed, *(search(amplitudes, start) for start in starts)])
    return Solution(cut_out(found.factors, grid), found.misfit)
