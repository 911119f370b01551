"""The filter: the intensity that best explains merged photons, in a radial basis.

The intensity is the Fourier transform of the particle's autocorrelation, so its coefficient of degree
l is a sum of spherical Bessel functions j_l(q r), with r no longer than the particle. Filtering in that
basis removes noise and leaves the fringes sharp. A smooth envelope carries the fall with q.
"""

import numpy as np

from semc_dask.constants.m_step import EXPOSURE_STEPS, REACH_DIAMETERS
from semc_dask.emc.m_step import wiener
from semc_dask.emc.m_step.on_shells import quotient
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import groups, harmonics


def bessel(bandlimit: int, x: np.ndarray) -> np.ndarray:
    """j_l(x) of even degree up to its sign, shape (degree, ...): the cosine transform of P_l."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * (int(x.max() + bandlimit) // 4 + 12))
    north = nodes > 0
    polynomials = np.polynomial.legendre.legvander(nodes[north], bandlimit - 1)[:, ::2]
    return np.tensordot(polynomials.T * weights[north], np.cos(np.multiply.outer(nodes[north], x)), 1)


def bessel_basis(radii: np.ndarray, fringe_voxels: float, bandlimit: int) -> np.ndarray:
    """The basis (degree, radius, r) at radii (radius,) of which the last is the largest."""
    step = np.pi / (1.2 * radii[-1])
    r = np.arange(step / 2, REACH_DIAMETERS * 2 * np.pi / fringe_voxels + step, step)
    return bessel(bandlimit, radii[:, None] * r) * r


def _smoothed(values: np.ndarray, weights: np.ndarray | float, radii: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian mean, at all `radii`, of values that belong to the first of them."""
    blur = (np.exp(-0.5 * ((radii[:, None] - radii[: len(values)]) / width) ** 2) + 1e-200) * weights
    return blur @ values / blur.sum(1)


def _filters(design: np.ndarray, data: list[np.ndarray], least: np.ndarray) -> list[wiener.Filter]:
    # The mean is of another size than the rest, and has its own prior.
    features = np.maximum(wiener.learn_variance(design[1:], data[1:]), least)
    variance = [*wiener.learn_variance(design[:1], data[:1]), *features]
    return list(map(wiener.Filter, design, variance, data))


def fit_intensity(
    radii: np.ndarray,
    basis: np.ndarray,
    fringe: float,
    on_rings: np.ndarray,
    photons: np.ndarray,
    exposure: np.ndarray,
    symmetry: str,
    least_level: np.ndarray,
    like: tuple[np.ndarray, float] | None = None,
) -> Intensity:
    """Filter merged photons and their exposure, from a first guess `on_rings`. All three are (ring, degree, order).

    `radii` are those of the rings followed by those of the result's spheres, and `basis` is `bessel_basis` at them.
    The noise of a ring is at least that of an intensity of `least_level` (ring,). The features are expected to
    have at least a share of the power of those that they are `like`, which are also (ring, degree, order).
    """
    n_rings, mesh = len(on_rings), harmonics.quadrature(on_rings.shape[-1])
    photons, exposure = groups.symmetrised(photons, symmetry), groups.symmetrised(exposure, symmetry)
    exposure_maps, precision = mesh.synthesise(exposure), np.maximum(harmonics.means(exposure), 1e-20).astype(float)
    # Half a photon keeps the noise of an empty ring above zero.
    level = (np.maximum(harmonics.means(photons), 0) + 0.5 / (4 * np.pi)) / precision
    level = np.maximum(level, least_level)
    noise = np.sqrt(_smoothed(level, precision, radii[:n_rings], fringe / 10) / precision)[:, None]
    rough = _smoothed(level, precision, radii[:n_rings], fringe / 4)
    basis = basis * np.exp(_smoothed(np.log(rough), 1.0, radii, fringe / 2))[:, None]

    def corrected(guess: np.ndarray) -> list[np.ndarray]:
        residual = photons - mesh.analyse(exposure_maps * mesh.synthesise(guess))
        return groups.to_invariants(guess + quotient(residual, exposure), symmetry)

    parts = corrected(on_rings)
    noise = noise * wiener.excess_noise(basis[:, :n_rings] / noise, [part / noise for part in parts])
    design, least = basis[:, :n_rings] / noise, np.zeros(())
    if like and like[1]:
        known = [part / noise for part in groups.to_invariants(like[0], symmetry)]
        least = like[1] * wiener.learn_variance(design[1:], known[1:])
    filters = _filters(design, [part / noise for part in parts], least)

    def filtered(data: list[np.ndarray]) -> np.ndarray:
        parts = [b @ f(part / noise) for b, f, part in zip(basis, filters, data, strict=True)]
        return groups.from_invariants(parts, symmetry)

    fitted = filtered(parts)
    for _ in range(EXPOSURE_STEPS):
        fitted = filtered(corrected(fitted[:n_rings]))
    return Intensity(radii[n_rings:], fitted[n_rings:])
