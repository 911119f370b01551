"""The M-step that follows the local search: the intensity that best explains merged photons, in a radial basis.

The intensity is the Fourier transform of the particle's autocorrelation, so its coefficient of degree
l is a sum of spherical Bessel functions j_l(q r), with r no longer than the particle. Filtering in that
basis removes noise and leaves the fringes sharp. A smooth envelope carries the fall with q.
"""

from functools import lru_cache

import numpy as np

from semc_dask.constants.m_step import EXPOSURE_STEPS, REACH_DIAMETERS
from semc_dask.emc.m_step import wiener
from semc_dask.emc.m_step.on_shells import quotient
from semc_dask.emc.sums import Merged
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import groups, harmonics


def bessel(bandlimit: int, x: np.ndarray) -> np.ndarray:
    """j_l(x) of even degree up to its sign, shape (degree, ...): the cosine transform of P_l."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * (int(x.max() + bandlimit) // 4 + 12))
    north = nodes > 0
    polynomials = np.polynomial.legendre.legvander(nodes[north], bandlimit - 1)[:, ::2]
    return np.tensordot(polynomials.T * weights[north], np.cos(np.multiply.outer(nodes[north], x)), 1)


@lru_cache(maxsize=4)
def _basis(geometry: Geometry, bandlimit: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii of the thin rings followed by those of the result's spheres, and the basis (degree, radius, r)."""
    radii = np.concatenate([geometry.rings.radius_voxels, geometry.sphere_radii()])
    step = np.pi / (1.2 * radii[-1])
    r = np.arange(step / 2, REACH_DIAMETERS * 2 * np.pi / geometry.fringe_voxels + step, step)
    return radii, bessel(bandlimit, radii[:, None] * r) * r


def _smoothed(values: np.ndarray, weights: np.ndarray | float, radii: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian mean, at all `radii`, of values that belong to the first of them."""
    blur = (np.exp(-0.5 * ((radii[:, None] - radii[: len(values)]) / width) ** 2) + 1e-200) * weights
    return blur @ values / blur.sum(1)


def _filters(design: np.ndarray, data: list[np.ndarray]) -> list[wiener.Filter]:
    # The mean is of another size than the rest, and has its own prior.
    variance = [*wiener.learn_variance(design[:1], data[:1]), *wiener.learn_variance(design[1:], data[1:])]
    return list(map(wiener.Filter, design, variance, data))


def m_step(
    geometry: Geometry,
    on_rings: np.ndarray,
    merged: Merged,
    symmetry: str = groups.NONE,
    least_level: np.ndarray | None = None,
) -> Intensity:
    """The next intensity. `on_rings` (ring, degree, order) is the one that oriented the patterns.

    Against a background the pixels were weighted so that their noise is that of some signal (ring,) alone. That is
    `least_level`, or the geometry's own profile.
    """
    bandlimit, rings, fringe = on_rings.shape[-1], geometry.rings, geometry.fringe_voxels
    n_rings, mesh = len(rings), harmonics.quadrature(bandlimit)
    radii, basis = _basis(geometry, bandlimit)

    # The mean fluence moves into the intensity.
    on_rings = on_rings * np.float32(merged.mean_fluence)
    photons = groups.symmetrised(merged.photons, symmetry)
    exposure = groups.symmetrised(merged.exposure / np.float32(merged.mean_fluence), symmetry)
    exposure_maps, precision = mesh.synthesise(exposure), np.maximum(harmonics.means(exposure), 1e-20).astype(float)
    # Half a photon keeps the noise of an empty ring above zero.
    level = (np.maximum(harmonics.means(photons), 0) + 0.5 / (4 * np.pi)) / precision
    if least_level is not None or rings.background is not None:
        level = np.maximum(level, geometry.profile if least_level is None else least_level)
    noise = np.sqrt(_smoothed(level, precision, radii[:n_rings], fringe / 10) / precision)[:, None]
    rough = _smoothed(level, precision, radii[:n_rings], fringe / 4)
    basis = basis * np.exp(_smoothed(np.log(rough), 1.0, radii, fringe / 2))[:, None]

    def corrected(guess: np.ndarray) -> list[np.ndarray]:
        residual = photons - mesh.analyse(exposure_maps * mesh.synthesise(guess))
        return groups.to_invariants(guess + quotient(residual, exposure), symmetry)

    parts = corrected(on_rings)
    noise = noise * wiener.excess_noise(basis[:, :n_rings] / noise, [part / noise for part in parts])
    filters = _filters(basis[:, :n_rings] / noise, [part / noise for part in parts])

    def filtered(data: list[np.ndarray]) -> np.ndarray:
        parts = [b @ f(part / noise) for b, f, part in zip(basis, filters, data, strict=True)]
        return groups.from_invariants(parts, symmetry)

    fitted = filtered(parts)
    for _ in range(EXPOSURE_STEPS):
        fitted = filtered(corrected(fitted[:n_rings]))
    return Intensity(radii[n_rings:], fitted[n_rings:])
