"""One start: from a random density to one that fits the amplitudes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from semc_dask.constants.phasing import (
    BLUR_VOXELS,
    HIO_BETA,
    N_UPDATES,
    RAAR_BETA,
    SETTLING_BETA,
    SETTLING_SHARE,
    SUPPORT_THRESHOLD,
)
from semc_dask.phasing.problem import Amplitudes
from semc_dask.phasing.projections import ERROR_REDUCTION, Iterate, Patch, hio, packed_bounds, raar
from semc_dask.phasing.support import ball, shrink_wrap, symmetrised
from semc_dask.runtime.threads import one_blas_thread

_RULES = {
    "hio": (hio(HIO_BETA), raar(SETTLING_BETA)),
    "raar": (raar(RAAR_BETA), raar(SETTLING_BETA)),
    "er": (ERROR_REDUCTION, ERROR_REDUCTION),
}


class Start(NamedTuple):
    """How one start goes."""

    seed: tuple[int, ...]
    algorithm: str
    steps_per_update: int
    threshold: float | None = None
    support: Patch | None = None
    """One that stays as it is."""
    symmetry: str | None = None
    """Of the support."""


class Solution(NamedTuple):
    """Where it ended."""

    density: Patch
    misfit: float


def _with_symmetry(density: Patch, group: str | None) -> Patch:
    if group is None or not density.values.any():
        return density
    values = np.pad(density.values, 2)
    return Patch(symmetrised(values, np.array(ndimage.center_of_mass(values)), group), density.corner - 2)


@one_blas_thread
def search(amplitudes: Amplitudes, start: Start) -> Solution:
    """Search while the support shrinks onto the particle, and then settle within a looser one."""
    grid, (least, most) = amplitudes.grid, amplitudes.bounds()
    (searching, settling), support = _RULES[start.algorithm], start.support or ball(grid)
    noise = support.values * np.random.default_rng(start.seed).random(support.values.shape, np.float32)
    # By Parseval's theorem, it then scatters as much as was measured.
    noise *= np.linalg.norm(least) / np.linalg.norm(noise) / grid.size**1.5
    iterate = Iterate(Patch(noise, support.corner), grid.size, packed_bounds(least, most))

    thresholds = np.linspace(*SUPPORT_THRESHOLD, N_UPDATES) * (start.threshold or SUPPORT_THRESHOLD[1])
    thresholds /= SUPPORT_THRESHOLD[1]
    stages = [(searching, 1, *each) for each in zip(np.linspace(*BLUR_VOXELS, N_UPDATES), thresholds, strict=True)]
    stages += [(settling, 2, BLUR_VOXELS[1], SETTLING_SHARE * thresholds[-1])] * 2
    density = iterate.advance(support, searching, start.steps_per_update)
    for rule, length, blur_voxels, threshold in stages:
        if not start.support:
            support = shrink_wrap(_with_symmetry(density, start.symmetry), blur_voxels, min(threshold, 0.9), grid)
        density = iterate.advance(support, rule, length * start.steps_per_update)
    return Solution(density, amplitudes.misfit(density.transform(grid.size)))
