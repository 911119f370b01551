"""The prior over orientations: a smooth density of the beam's direction in the particle, with a mean of 1."""

import numpy as np

from semc_dask.constants.effects import DIRECTION_BANDLIMIT, DIRECTION_BLUR_RAD, LEAST_DENSITY, MOST_DIRECTIONS
from semc_dask.constants.outliers import CROWD_RATIO
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import from_quaternions

_DEGREES = harmonics.degrees(DIRECTION_BANDLIMIT)
_BLUR = np.exp(-_DEGREES * (_DEGREES + 1) * DIRECTION_BLUR_RAD**2 / 2)
_BLOCK = 5000


def _harmonics(beams: np.ndarray) -> np.ndarray:
    """Y_lm (beam, degree, order) at unit vectors (beam, 3)."""
    turns = np.exp(1j * np.outer(np.arctan2(beams[:, 1], beams[:, 0]), np.arange(DIRECTION_BANDLIMIT)))
    return harmonics.legendre(DIRECTION_BANDLIMIT, np.arccos(np.clip(beams[:, 2], -1, 1))) * turns[:, None]


def of(quaternions: np.ndarray) -> np.ndarray:
    """The beam (pattern, 3) in the model's frame, for rotations (pattern, 4) of the detector."""
    return from_quaternions(quaternions.astype(float))[:, :, 2]


def noise_variance(n_patterns: int, symmetry: str) -> float:
    """By how much the density of so many even views varies over the sphere, by chance."""
    return float((groups.n_invariants(symmetry, DIRECTION_BANDLIMIT) * _BLUR**2)[1:].sum() / n_patterns)


def density(beams: np.ndarray, symmetry: str) -> tuple[np.ndarray, float]:
    """Its coefficients (degree, order) from beams (pattern, 3), and the share of the sphere that it fills in effect."""
    beams = beams[:: len(beams) // MOST_DIRECTIONS + 1]
    plain = 4 * np.pi * _harmonics(beams).conj().mean(0) * _BLUR[:, None]
    coefficients = groups.symmetrised(plain[None].astype(np.complex64), symmetry)
    noise = noise_variance(len(beams), symmetry)
    return coefficients[0], float(1 / max(harmonics.angular_power(coefficients).sum() / (4 * np.pi) - noise, 1))


def at(coefficients: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The density (beam,) at unit vectors (beam, 3). No view is ruled out."""
    weighted = coefficients * harmonics.order_weights(DIRECTION_BANDLIMIT)
    blocks = np.array_split(beams, len(beams) // _BLOCK + 1)
    return np.maximum(
        np.concatenate([np.tensordot(_harmonics(block), weighted).real for block in blocks]), LEAST_DENSITY
    )


def _quantile(coefficients: np.ndarray, share: float, by_patterns: bool) -> float:
    """The density below which this share of the sphere lies, or else this share of the patterns."""
    mesh = harmonics.quadrature(DIRECTION_BANDLIMIT)
    values = mesh.synthesise(coefficients[None])[0]
    weights = mesh.areas * (np.maximum(values, 0) if by_patterns else np.ones(values.shape))
    return float(np.quantile(values.ravel(), share, weights=weights.ravel(), method="inverted_cdf"))


def even_share(coefficients: np.ndarray) -> float:
    """The share of the particles that lie at random: the level that the density has on most of the sphere."""
    return float(np.clip(_quantile(coefficients, 0.4, by_patterns=False), 0, 1))


def thinning(coefficients: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Weights (beam,) that cut the crowded views down to about the even level, as the M-step's filter expects.

    A crowd that is denser than the usual pattern's loses still more. It may be outliers that have taught the model
    their own speckles.
    """
    own, usual = at(coefficients, beams), _quantile(coefficients, 0.5, by_patterns=True)
    return np.minimum(max(CROWD_RATIO * even_share(coefficients), 1) / own, 1) * np.minimum(
        max(usual, CROWD_RATIO) / own, 1
    )
