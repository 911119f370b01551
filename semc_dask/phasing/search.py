"""One start: from a random density to one that fits the amplitudes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from semc_dask.constants.phasing import (
    BLUR_VOXELS,
    CEILING_BETA,
    CEILING_MISFIT,
    CEILING_STEPS,
    CEILINGS,
    FOLLOWING_STEPS,
    HIO_BETA,
    N_CEILINGS,
    N_FOLLOWING_UPDATES,
    N_UPDATES,
    NEARLY_CENTROSYMMETRIC,
    RAAR_BETA,
    SETTLING_BETA,
    SETTLING_SHARE,
    SUPPORT_THRESHOLD,
    Effort,
)
from semc_dask.phasing.alignment import odd_share
from semc_dask.phasing.problem import Amplitudes
from semc_dask.phasing.projections import (
    ERROR_REDUCTION,
    Iterate,
    Patch,
    along_axes,
    hio,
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
    effort: Effort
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


def _levelled(amplitudes: Amplitudes, density: Patch, support: Patch) -> Patch | None:
    """The density that grows under a rising ceiling; None if one that grows freely fits clearly better."""
    size, usual = amplitudes.grid.size, np.square(density.values).sum() / max(density.values.sum(), 1e-30)

    def under(ceilings: np.ndarray) -> Solution:
        iterate = Iterate(density, size, amplitudes.packed)
        for ceiling in ceilings:
            iterate.advance(support, raar(CEILING_BETA), CEILING_STEPS, ceiling)
        found = iterate.advance(support, raar(SETTLING_BETA), CEILING_STEPS)
        return Solution(found, amplitudes.misfit(found.transform(size)))

    level, free = under(np.linspace(*CEILINGS, N_CEILINGS) * usual), under(np.full(N_CEILINGS, np.inf))
    return None if level.misfit > CEILING_MISFIT * free.misfit else level.density


@one_blas_thread
def search(amplitudes: Amplitudes, start: Start) -> Solution:
    """Search while the support shrinks onto the particle, first on the inner amplitudes. Then settle in a wider one."""
    (rule, settling), n_steps = _RULES[start.algorithm], start.effort.steps_per_update
    thresholds = np.linspace(*SUPPORT_THRESHOLD, N_UPDATES) / SUPPORT_THRESHOLD[1]
    thresholds = np.minimum(thresholds * (start.threshold or SUPPORT_THRESHOLD[1]), 0.9)
    stages = list(zip(np.linspace(*BLUR_VOXELS, N_UPDATES), thresholds, strict=True))
    used = amplitudes if start.support else amplitudes.coarse

    def wrapped(density: Patch, blur_voxels: float, threshold: float) -> Patch:
        return start.support or shrink_wrap(_with_symmetry(density, start.symmetry), blur_voxels, threshold, used.grid)

    support = start.support or ball(used.grid)
    noise = support.values * np.random.default_rng(start.seed).random(support.values.shape, np.float32)
    # By Parseval's theorem, it then scatters as much as was measured.
    noise *= np.linalg.norm(np.nan_to_num(used.values)) / np.linalg.norm(noise) / used.grid.size**1.5
    iterate = Iterate(Patch(noise, support.corner), used.grid.size, used.packed)
    density = iterate.advance(support, rule, n_steps)
    for stage in stages[: start.effort.n_coarse_updates]:
        density = iterate.advance(wrapped(density, *stage), rule, n_steps)
    is_even = odd_share(density.transform(used.grid.size), used.weights * used.grid.bright) < NEARLY_CENTROSYMMETRIC
    if is_even and rule != ERROR_REDUCTION and (level := _levelled(used, density, wrapped(density, *stages[-1]))):
        # A search would shake the signs loose again.
        density, rule = level, settling
    if used is not amplitudes:
        density, used = _resampled(density, used.grid.size, amplitudes.grid.size), amplitudes
    iterate = Iterate(density, used.grid.size, used.packed)
    for stage in stages[start.effort.n_coarse_updates :]:
        density = iterate.advance(wrapped(density, *stage), rule, n_steps)
    for _ in range(2):
        support = wrapped(density, BLUR_VOXELS[1], SETTLING_SHARE * thresholds[-1])
        density = iterate.advance(support, settling, 2 * n_steps)
    return Solution(density, amplitudes.misfit(density.transform(used.grid.size)))


def follow(amplitudes: Amplitudes, neighbour: Patch, threshold: float | None) -> Solution:
    """Go on from the density of a similar intensity, while the support moves with the particle."""
    threshold, grid = threshold or SUPPORT_THRESHOLD[1], amplitudes.grid
    iterate, density = Iterate(neighbour, grid.size, amplitudes.packed), neighbour
    for blur_voxels in np.linspace(*BLUR_VOXELS, N_FOLLOWING_UPDATES):
        # Hybrid input-output would now and then shake the neighbour's phases loose.
        density = iterate.advance(shrink_wrap(density, blur_voxels, threshold, grid), raar(RAAR_BETA), FOLLOWING_STEPS)
    for _ in range(2):
        support = shrink_wrap(density, BLUR_VOXELS[1], SETTLING_SHARE * threshold, grid)
        density = iterate.advance(support, raar(SETTLING_BETA), 2 * FOLLOWING_STEPS)
    return Solution(density, amplitudes.misfit(density.transform(grid.size)))
