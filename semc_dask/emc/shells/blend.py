"""One model from thick shells that lie in one frame. Across an overlap, one shell fades out as the next fades in."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semc_dask.emc import symmetry
from semc_dask.emc.loop import m_step
from semc_dask.emc.loop.iteration import Merge
from semc_dask.emc.shells.align import Chain
from semc_dask.model.components import Model
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.thick_shell import ThickShell
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import rotated


def _faded(
    values: Sequence[np.ndarray], rows: Sequence[np.ndarray], depths: Sequence[np.ndarray], count: int, level: float
) -> np.ndarray:
    """The weighted mean (count, degree, order) of each shell's values on its rows. Other rows are flat at `level`."""
    bandlimit = max(part.shape[-1] for part in values)
    sums, totals = 0 * harmonics.flat(count, bandlimit), np.zeros(count, np.float32)
    for part, own, depth in zip(values, rows, depths, strict=True):
        sums[own] += harmonics.resized(part, bandlimit) * depth[:, None, None].astype(np.float32)
        totals[own] += depth
    sums[totals == 0], totals[totals == 0] = level * harmonics.flat(1, bandlimit), 1
    return sums / totals[:, None, None]


def on_thin_shells(shells: Sequence[ThickShell], coefficients: Sequence[np.ndarray]) -> np.ndarray:
    """All thin shells (thin shell, degree, order), from those of each thick one. Both are relative to the profile."""
    # Each shell has its own unit of fluence. The radial profile, which all patterns give, is the common scale.
    scaled = [
        part / np.float32(np.average(harmonics.means(part), weights=shell.shells.weights + 1e-30))
        for shell, part in zip(shells, coefficients, strict=True)
    ]
    depths = [shell.depths(shell.shells.radius_voxels) for shell in shells]
    return _faded(scaled, [np.array(shell.span) for shell in shells], depths, len(shells[0].whole.shells), 1)


def _scales(means: np.ndarray, weights: np.ndarray, anchor: int) -> np.ndarray:
    """The factors (shell,) that give neighbours the same photons where they overlap. Both are (shell, sphere)."""
    shared = np.minimum(weights[:-1], weights[1:])
    inner, outer = (shared * means[:-1]).sum(1), (shared * means[1:]).sum(1)
    scales = np.cumprod([1, *np.where(np.minimum(inner, outer) > 0, inner / np.maximum(outer, 1e-30), 1)])
    return (scales / scales[anchor]).astype(np.float32)


def on_spheres(shells: Sequence[ThickShell], parts: Sequence[Merge], anchor: int) -> tuple[Intensity, np.ndarray]:
    """The intensity on all spheres, and the photons and their exposure there (2, sphere, degree, order).

    Each photon counts once in all, and the unit of fluence is that of the `anchor`.
    """
    radii, own = m_step.sphere_radii(shells[0].whole), [part.model.particles[0].intensity for part in parts]
    rows = [np.searchsorted(radii, each.radius_voxels) for each in own]
    depths = [shell.depths(each.radius_voxels) for shell, each in zip(shells, own, strict=True)]
    means, exposed = np.zeros((2, len(shells), len(radii)))
    for number, (each, part) in enumerate(zip(own, parts, strict=True)):
        means[number, rows[number]] = harmonics.means(each.coefficients)
        exposed[number, rows[number]] = harmonics.means(part.merged[0][1])
    scales = _scales(means, exposed, anchor)
    intensities = [each.coefficients * scale for each, scale in zip(own, scales, strict=True)]
    photons = [part.merged[0][0] for part in parts]
    exposures = [part.merged[0][1] / scale for part, scale in zip(parts, scales, strict=True)]
    guess, *merged = (_faded(values, rows, depths, len(radii), 0) for values in (intensities, photons, exposures))
    return Intensity(radii, guess), np.stack(merged)


def _turn(part: Merge, matrix: np.ndarray) -> Merge:
    model = part.model.with_particle(0, part.model.particles[0].turned(matrix))
    return part._replace(model=model, merged=(rotated(part.merged[0], matrix),), fits=part.fits.turned(matrix))


def _fit(whole: Merge, geometry: Geometry, guess: Intensity, group: str) -> Merge:
    ((photons, exposure),) = whole.merged
    fitted = m_step.fit_intensity(geometry, guess, photons, exposure, group)
    intensity = m_step.keep_positive(fitted, whole.model, geometry)
    particle = replace(whole.model.particles[0], intensity=intensity, symmetry=group)
    return whole._replace(model=whole.model.with_particle(0, particle))


def join(shells: Sequence[ThickShell], parts: Sequence[Merge], chain: Chain, plain: Model) -> Merge:
    """One intensity, fitted to the photons that each shell merged at the orientations that it found itself.

    The patterns' fits are those of the chain's anchor, and the beams those of a `plain` model of the whole detector.
    """
    parts = list(map(_turn, parts, chain.matrices()))
    (guess, merged), anchor = on_spheres(shells, parts, chain.anchor), parts[chain.anchor]
    finest = max(part.model.particles[0].search_bandlimit for part in parts)
    model = plain.with_particle(0, replace(anchor.model.particles[0], search_bandlimit=finest))
    whole = anchor._replace(model=model, merged=(merged,), is_settled=all(part.is_settled for part in parts))
    return _fit(whole, shells[0].whole, guess, groups.NONE)


def impose_symmetry(whole: Merge, geometry: Geometry, group: str) -> Merge:
    """Turned into a group's frame, and fitted again with that group."""
    on_rings = whole.model.particles[0].intensity.at(geometry.rings.radius_voxels)
    axes = symmetry.find_axes(geometry.on_shells(on_rings), group)
    whole = _turn(whole, axes.matrix)
    particle = replace(whole.model.particles[0], self_rotation_cc=axes.self_rotation_cc)
    guess = replace(particle.intensity, coefficients=groups.symmetrised(particle.intensity.coefficients, group))
    return _fit(whole._replace(model=whole.model.with_particle(0, particle)), geometry, guess, group)
