"""Estimates of the effects that need no orientation, and so cannot have been absorbed into one."""

import numpy as np

from semc_dask.constants.effects import CLEAR_SIGMAS, PROFILE_SCATTER, TEMPLATE_STEPS, TRIAL_LOG_SIZES
from semc_dask.data.detector import Detector
from semc_dask.data.rings import Rings

_LOG_SIZES = np.linspace(-TRIAL_LOG_SIZES, TRIAL_LOG_SIZES, 81)


def _denoised(values: np.ndarray, precisions: np.ndarray, detector: Detector) -> np.ndarray:
    """What stands out of the noise of an image (pixel,), in ever smaller squares down to single pixels."""
    position, found = detector.position_voxels / detector.pitch_voxels, np.zeros(len(values))
    for width in (16, 8, 4, 2, 1):
        steps = []
        # Shifting the squares about hides their edges.
        for shift in np.array([[0, 0], [0, 2], [2, 1], [2, 3]]) * width / 4 + 0.01:
            x, y = ((position - position.min(0) + shift) // width).astype(np.int64).T
            square = np.unique((detector.setups * (x.max() + 1) + x) * (y.max() + 1) + y, return_inverse=True)[1]
            weights = np.bincount(square, precisions) + 1e-30
            means = np.bincount(square, (values - found) * precisions) / weights
            steps.append((means * np.maximum(1 - CLEAR_SIGMAS**2 / (means**2 * weights + 1e-30), 0))[square])
        found += np.mean(steps, axis=0)
    return found


def uneven_part(image: np.ndarray, precisions: np.ndarray, rings: Rings) -> tuple[np.ndarray, float]:
    """What varies round the rings in a noisy image (pixel,) with these precisions, and the nats that it explains."""
    correction, in_ring = rings.detector.correction, rings.ring_of >= 0
    seen = (precisions > 0) & in_ring
    values, precisions = np.where(seen, image / np.maximum(correction, 1e-30), 0), precisions * correction**2 * seen

    def ring_means(part: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (rings.sums(part * weights) / (rings.sums(weights) + 1e-300))[rings.ring_of]

    # In bright data the model's errors outweigh the Poisson noise. The median of a squared normal number is 0.455.
    squares = (values - ring_means(values, precisions)) ** 2 * precisions
    precisions, uneven = (
        precisions / max(float(np.median(squares[seen])) / 0.455 if seen.any() else 1, 1),
        np.zeros(len(values)),
    )
    # A streak lifts the mean of its ring, so the level beside it is found by turns.
    for _ in range(2):
        uneven = _denoised(values - ring_means(values - uneven, precisions), precisions, rings.detector)
    uneven = (uneven - ring_means(uneven, correction)) * in_ring
    return uneven * correction, float(uneven**2 @ precisions / 2)


def sizes(
    counts: np.ndarray,
    background: np.ndarray,
    exposure: np.ndarray,
    radius_voxels: np.ndarray,
    profile: np.ndarray,
    spread: float,
) -> np.ndarray:
    """The size (pattern,) that best stretches a radial `profile` (ring,) onto each pattern's own.

    `counts`, their expected `background` and their `exposure` are (pattern, ring). The prior has this `spread`.
    """
    stretched = np.exp(np.interp(np.outer(np.exp(_LOG_SIZES), radius_voxels), radius_voxels, np.log(profile)))
    costs, inside = np.empty((len(counts), len(_LOG_SIZES))), exposure > 0
    # A profile also varies with the view, so no ring counts for more than so many photons.
    weights = inside / (1 + PROFILE_SCATTER**2 * np.maximum(counts - background, 0) ** 2 / np.maximum(counts, 1))
    signal = np.maximum((weights * (counts - background)).sum(1), 1e-3)
    for column, shape in enumerate(stretched):
        expected = exposure * shape
        expected = expected * (signal / ((weights * expected).sum(1) + 1e-30))[:, None] + background + 1e-9
        costs[:, column] = (weights * (expected - counts * np.log(expected))).sum(1)
    costs += (_LOG_SIZES / spread) ** 2 / 2
    chances = np.exp(costs.min(1, keepdims=True) - costs)
    return np.exp(chances @ _LOG_SIZES / chances.sum(1))


def sizes_and_profile(
    counts: np.ndarray, background: np.ndarray, exposure: np.ndarray, radius_voxels: np.ndarray, spread: float
) -> tuple[np.ndarray, np.ndarray]:
    """`sizes`, with a mean of 1, where the profile is not known: it is the mean of the patterns' own, unstretched."""
    found, signal = np.ones(len(counts)), counts - background
    totals = np.maximum(signal.sum(1), 1)
    # Bright patterns have no more say than the usual one.
    weight = 1 / np.maximum(totals, np.median(totals))[:, None]
    for _ in range(TEMPLATE_STEPS):
        place = np.interp(np.outer(found, radius_voxels), radius_voxels, range(len(radius_voxels))).round().astype(int)
        seen, expected = (
            np.bincount(place.ravel(), (part * weight).ravel(), len(radius_voxels))
            for part in (signal, exposure * (totals * found**2)[:, None])
        )
        profile = np.interp(
            radius_voxels, radius_voxels[expected > 0], (np.maximum(seen, 1e-6) / (expected + 1e-30))[expected > 0]
        )
        found = sizes(counts, background, exposure, radius_voxels, profile, spread)
        found /= np.median(found)
    return found, profile
