"""One model from thick shells that lie in one frame. Across an overlap, one shell fades out as the next fades in."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from semc_dask.emc import symmetry
from semc_dask.emc.m_step import radial_basis
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.emc.sums import Merged
from semc_dask.model.geometry import Geometry
from semc_dask.model.thick_shell import ThickShell
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import rotated


def _faded(
    values: Sequence[np.ndarray], rows: Sequence[np.ndarray], depths: Sequence[np.ndarray], count: int
) -> np.ndarray:
    """The weighted mean (count, degree, order) of each shell's values on its rows. Rows that none has are flat."""
    bandlimit = max(part.shape[-1] for part in values)
    sums, totals = 0 * harmonics.flat(count, bandlimit), np.zeros(count, np.float32)
    for part, own, depth in zip(values, rows, depths, strict=True):
        sums[own] += harmonics.resized(part, bandlimit) * depth[:, None, None].astype(np.float32)
        totals[own] += depth
    sums[totals == 0], totals[totals == 0] = harmonics.flat(1, bandlimit), 1
    return sums / totals[:, None, None]


def on_thin_shells(shells: Sequence[ThickShell], coefficients: Sequence[np.ndarray]) -> np.ndarray:
    """All thin shells (thin shell, degree, order), from those of each thick one. Both are relative to the profile."""
    # Each shell has its own unit of fluence. The radial profile, which all patterns give, is the common scale.
    scaled = [
        part / np.float32(np.average(harmonics.means(part), weights=shell.shells.weights + 1e-30))
        for shell, part in zip(shells, coefficients, strict=True)
    ]
    depths = [shell.depths(shell.shells.radius_voxels) for shell in shells]
    return _faded(scaled, [np.array(shell.span) for shell in shells], depths, len(shells[0].whole.shells))


def _scales(shells: Sequence[ThickShell], on_rings: Sequence[np.ndarray], anchor: int) -> np.ndarray:
    """The factors (shell,) that give neighbours the same number of photons on the rings that they share."""
    scales = [1.0]
    for pair in pairwise(zip(shells, on_rings, strict=True)):
        shared, *places = np.intersect1d(pair[0][0].ring_numbers, pair[1][0].ring_numbers, return_indices=True)
        weights = shells[0].whole.rings.weights[shared]
        inner, outer = (harmonics.means(values)[rows] @ weights for (_, values), rows in zip(pair, places, strict=True))
        scales.append(scales[-1] * (inner / outer if min(inner, outer) > 0 else 1))
    return np.array(scales, np.float32) / np.float32(scales[anchor])


def on_rings(shells: Sequence[ThickShell], estimates: Sequence[Estimate], anchor: int) -> tuple[np.ndarray, Merged]:
    """The intensity (ring, degree, order) on all thin rings, and the photons that were merged there.

    Each photon counts once in all, and the patterns' own fits are those of the `anchor`.
    """
    rows, count = [shell.ring_numbers for shell in shells], len(shells[0].whole.rings)
    depths = [shell.depths(shell.rings.radius_voxels) for shell in shells]
    intensities = [part.intensity.at(shell.rings.radius_voxels) for shell, part in zip(shells, estimates, strict=True)]
    scales, unit = _scales(shells, intensities, anchor), estimates[anchor].merged.mean_fluence
    exposures = [
        part.merged.exposure * np.float32(unit / part.merged.mean_fluence / scale)
        for part, scale in zip(estimates, scales, strict=True)
    ]
    merged = replace(
        estimates[anchor].merged,
        photons=_faded([part.merged.photons for part in estimates], rows, depths, count),
        exposure=_faded(exposures, rows, depths, count),
    )
    scaled = [part * scale for part, scale in zip(intensities, scales, strict=True)]
    return _faded(scaled, rows, depths, count), merged


def symmetrised(estimate: Estimate, geometry: Geometry, group: str) -> tuple[Estimate, float]:
    """Turned into a group's frame and fitted again with that group, and how well it agreed with the group before."""
    search, on_rings = estimate.search, estimate.intensity.at(geometry.rings.radius_voxels)
    axes = symmetry.find_axes(geometry.on_shells(on_rings), group)
    merged = estimate.merged.turned(axes.matrix)
    guess, coarse = (groups.symmetrised(rotated(part, axes.matrix), group) for part in (on_rings, search.coefficients))
    intensity = radial_basis.m_step(geometry, guess / np.float32(merged.mean_fluence), merged, group)
    return Estimate(intensity, merged, replace(search, coefficients=coarse, symmetry=group)), axes.self_rotation_cc
