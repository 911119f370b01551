"""The M-step of a motion: each term is a merge of its own, in which a pattern counts by that term's weight."""

from collections.abc import Callable

import numpy as np

from semc_dask.constants.motion import LEAST_MODE_POWER
from semc_dask.emc.loop.sums import MotionSums
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import FIRST_TERMS, POWERS, Motion, raise_to_powers
from semc_dask.sphere import harmonics

_MOST_DRAWS = 50_000
"""So many stand for all in the moments of the coordinates, which keeps their memory flat."""
_RIDGE = 1e-3
"""Over a term's variance. It keeps a polynomial finite where the patterns lie at only a few places."""


def _mix(matrix: np.ndarray, volumes: list[np.ndarray] | np.ndarray) -> np.ndarray:
    """The sums (row, sphere, degree, order) of some volumes (sphere, degree, order), by a matrix (row, volume)."""
    stack = np.ascontiguousarray(volumes, np.complex64)
    mixed = matrix.astype(np.float32) @ stack.view(np.float32).reshape(len(stack), -1)
    return mixed.view(np.complex64).reshape(len(matrix), *stack.shape[1:])


def _choose(n_draws: int) -> slice:
    return slice(None, None, n_draws // _MOST_DRAWS + 1)


def _steady(gram: np.ndarray) -> np.ndarray:
    return gram + np.diag(_RIDGE * gram.diagonal() + 1e-9)


def _bound_curvature(motion: Motion, sums: MotionSums, bandlimit: int) -> np.ndarray:
    """The mean products (term, term) of the terms' weights, raised where few patterns make them up.

    A pattern far out along a coordinate may decide a high power almost alone. Its exposure lies on one plane, which
    is about one part in the bandlimit of all space, so a step that took that exposure to be even would overshoot.
    """
    some = _choose(len(sums.exposures))
    weights, shares = motion.weigh(sums.coordinates[some]), sums.exposures[some] / sums.exposures[some].sum(dtype=float)
    leverages = shares * (weights @ np.linalg.inv(_steady(weights.T * shares @ weights)) * weights).sum(1)
    return _steady(weights.T * (shares * (1 + bandlimit * leverages / some.step)) @ weights)


def _expect_power(mean: Intensity, motion: Motion, exposure: np.ndarray) -> np.ndarray:
    """The least power (term,) that the filter expects of each term, over that of the mean's features.

    As in any Taylor series, the larger a motion is, the more its higher powers hold.
    """
    means = harmonics.means(mean.coefficients)
    # Each sphere counts by the square root of its photons, so that the outer ones have a say.
    weights = np.sqrt(np.maximum(harmonics.means(exposure) * means, 0)) / means**2
    volumes = mean, *(motion.terms[first] for first in FIRST_TERMS[: motion.n_modes])
    features, *slopes = (weights @ harmonics.angular_power(each.coefficients)[:, 1:].sum(1) for each in volumes)
    ratios, powers = np.clip(2 * np.array(slopes) / features, 1e-6, 0.5), POWERS[: len(motion.terms), : motion.n_modes]
    degrees = powers.sum(1)
    return LEAST_MODE_POWER * (ratios**powers).prod(1) ** (1 - 1 / degrees)


def fit_terms(
    mean: Intensity,
    motion: Motion,
    sums: MotionSums,
    exposure: np.ndarray,
    fit: Callable[[Intensity, np.ndarray, float], Intensity],
) -> Motion:
    """The next terms. `fit` filters the photons (sphere, degree, order) that go with a guess, under the `exposure`.

    The terms are first made orthonormal over the patterns. Each then has the noise of a plain merge and none of the
    others', so the filter keeps of a high power only what the patterns demand. The last argument of `fit` is the
    least share of the mean's power that the term is expected to have.
    """
    radii, root = motion.terms[0].radius_voxels, np.linalg.cholesky(_bound_curvature(motion, sums, exposure.shape[-1]))
    mesh, inverse = harmonics.quadrature(exposure.shape[-1]), np.linalg.inv(root)
    guesses, residuals = _mix(root.T, [term.coefficients for term in motion.terms]), _mix(inverse, sums.residuals)
    exposure_maps, least_shares = mesh.synthesise(exposure), _expect_power(mean, motion, exposure)
    fitted = [
        fit(
            Intensity(radii, guess), residual + mesh.analyse(exposure_maps * mesh.synthesise(guess)), share
        ).coefficients
        for guess, residual, share in zip(guesses, residuals, least_shares.tolist(), strict=True)
    ]
    return Motion(tuple(Intensity(radii, each) for each in _mix(inverse.T, fitted)), motion.offsets)


def change_coordinates(
    mean: Intensity, motion: Motion, old: np.ndarray, new: np.ndarray, log_sizes: np.ndarray | None = None
) -> tuple[Intensity, Motion]:
    """The mean and the motion that give particles at `new` coordinates what they had at `old`, both (pattern, mode).

    Their `log_sizes` (pattern,) move into their intensities.
    """
    some, radii = _choose(len(old)), mean.radius_voxels
    offsets, volumes = raise_to_powers(new[some]).mean(0), [mean, *motion.terms]
    before = np.column_stack([np.ones(len(old[some])), motion.weigh(old[some])])
    after = np.column_stack([before[:, 0], raise_to_powers(new[some]) - offsets])
    gram = after.T @ after
    projection = np.linalg.solve(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)), after.T)
    sizes = np.zeros(len(after)) if log_sizes is None else log_sizes[some]
    projection *= np.exp(6 * sizes)
    if step := 2 * float(sizes.std()):
        # A parabola through three sizes stands for all.
        places = sizes / step
        shares = {-step: places * (places - 1) / 2, 0.0: 1 - places**2, step: places * (places + 1) / 2}
        found = sum(
            _mix(projection * share @ before, [each.at(radii * np.exp(size)) for each in volumes])
            for size, share in shares.items()
        )
    else:
        found = _mix(projection @ before, [each.coefficients for each in volumes])
    first, *terms = (Intensity(radii, each) for each in np.asarray(found))
    return first, Motion(tuple(terms), offsets)


def standardise(mean: Intensity, motion: Motion, sums: MotionSums) -> tuple[Intensity, Motion]:
    """With coordinates that fit their prior, and that say nothing of a pattern's size.

    EM would get there by itself, but slowly, and meanwhile the motion would pass for a spread of sizes.
    """
    some = _choose(len(sums.exposures))
    old = sums.coordinates[some].astype(float)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(old.T, bias=True)))
    new = (old - old.mean(0)) @ (axes / np.sqrt(np.maximum(variances, 1e-2))) @ axes.T
    trends = raise_to_powers(old)[:, POWERS[: len(motion.terms)].sum(1) <= 2]
    trends -= trends.mean(0)
    slopes = np.linalg.solve(_steady(trends.T @ trends), trends.T @ sums.log_sizes[some])
    return change_coordinates(mean, motion, old, new, trends @ slopes)


def level_brightness(mean: Intensity, motion: Motion, geometry: Geometry) -> Motion:
    """With as many photons in every state. Where the fluence varies, a mode would otherwise come to stand for that."""
    radii, photons = geometry.shells.radius_voxels, geometry.shells.weights
    weights = photons / photons.sum() / harmonics.means(mean.at(radii)).clip(1e-30)

    def level(term: Intensity) -> Intensity:
        share = weights @ harmonics.means(term.at(radii))
        return Intensity(term.radius_voxels, term.coefficients - mean.scaled(share).coefficients)

    return motion.mapped(level)
