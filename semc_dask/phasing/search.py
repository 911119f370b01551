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
from semc_dask.phasing.projections import (
    ERROR_REDUCTION,
    Iterate,
    Patch,
    along_axes,
    hio,
    packed_bounds,
    raar,
    waves_at,
)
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
    n_coarse_updates: int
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


def _resampled(density: Patch, size: int, new_size: int) -> Patch:
    """On the finer voxels of a larger grid, with the same structure factors."""
    zoom, matrices = new_size / size, []
    corner = np.floor((density.corner - 1) * zoom).astype(int)
    for first, new_first, n in zip(density.corner, corner, density.values.shape, strict=True):
        places = (new_first + np.arange(min(int((n + 2) * zoom), new_size))) / zoom
        matrices.append((waves_at(places, size) @ waves_at(first + np.arange(n), size).conj().T).real / new_size)
    return Patch(along_axes(tuple(matrices), density.values), corner)


@one_blas_thread
def search(amplitudes: Amplitudes, start: Start) -> Solution:
    """Search while the support shrinks onto the particle, first on the inner amplitudes. Then settle in a wider one."""
    (searching, settling), n_steps = _RULES[start.algorithm], start.steps_per_update
    thresholds = np.linspace(*SUPPORT_THRESHOLD, N_UPDATES) / SUPPORT_THRESHOLD[1]
    thresholds = np.minimum(thresholds * (start.threshold or SUPPORT_THRESHOLD[1]), 0.9)
    blurs = np.linspace(*BLUR_VOXELS, N_UPDATES)
    stages = [(searching, n_steps, *each) for each in zip(blurs, thresholds, strict=True)]
    stages += [(settling, 2 * n_steps, BLUR_VOXELS[1], SETTLING_SHARE * thresholds[-1])] * 2

    used = amplitudes if start.support else amplitudes.coarse()
    support, bounds = start.support or ball(used.grid), used.bounds()
    noise = support.values * np.random.default_rng(start.seed).random(support.values.shape, np.float32)
    # By Parseval's theorem, it then scatters as much as was measured.
    noise *= np.linalg.norm(bounds[0]) / np.linalg.norm(noise) / used.grid.size**1.5
    iterate = Iterate(Patch(noise, support.corner), used.grid.size, packed_bounds(*bounds))
    density = iterate.advance(support, searching, n_steps)
    for number, (rule, length, blur_voxels, threshold) in enumerate(stages):
        if number == start.n_coarse_updates and used is not amplitudes:
            density, used = _resampled(density, used.grid.size, amplitudes.grid.size), amplitudes
            iterate = Iterate(density, used.grid.size, packed_bounds(*used.bounds()))
        if not start.support:
            support = shrink_wrap(_with_symmetry(density, start.symmetry), blur_voxels, threshold, used.grid)
        density = iterate.advance(support, rule, length)
    return Solution(density, amplitudes.misfit(density.transform(used.grid.size)))
