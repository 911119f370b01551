"""Growing the asymmetric part of an intensity, by EM in which all that is unknown of a pattern is its mate.

`sums` are (pattern, 2, ring, direction), from `residual_sums`, and `images` is `Cells.images`. An asymmetric part is
(ring, direction).
"""

import numpy as np

from semc_dask.constants.mates import (
    HELD_OUT_EVERY,
    LEAST_EXPLAINED,
    N_ROUNDS,
    SHRINKAGE,
    SURE_SIGMAS,
    TEMPERATURES,
)


def excess_nats(sums: np.ndarray) -> np.ndarray:
    """What each pattern (pattern,) would gain from a perfect model, beyond what it would from fitting its noise."""
    slopes, curvatures = sums[:, 0], sums[:, 1]
    return (slopes**2 / (curvatures + 1e-30) - (curvatures > 0)).sum((1, 2)) / 2


def gains(sums: np.ndarray, part: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The log-likelihood (pattern, mate) that an asymmetric part adds."""
    seen = part[:, images].swapaxes(1, 2)
    return sums.reshape(len(sums), -1) @ np.array([seen, -(seen**2) / 2]).reshape(-1, len(images))


def _fitted(sums: np.ndarray, chances: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The likeliest asymmetric part, given the chances (pattern, mate)."""
    by_mate = (chances.T @ sums.reshape(len(sums), -1)).reshape(len(images), *sums.shape[1:])
    slopes, curvatures = np.take_along_axis(by_mate, images.argsort(1)[:, None, None], -1).sum(0)
    return slopes / (curvatures + SHRINKAGE * curvatures.mean(1, keepdims=True) + 1e-30)


def _annealed(sums: np.ndarray, images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # A random start owes nothing to the choices that the patterns were stuck in.
    chances = np.eye(len(images), dtype=np.float32)[rng.integers(len(images), size=len(sums))]
    for share in np.geomspace(*TEMPERATURES, N_ROUNDS).tolist():
        nats = gains(sums, _fitted(sums, chances, images), images)
        nats = (nats - nats.max(1, keepdims=True)) / np.maximum(share * nats.std(1, keepdims=True), 1)
        # The floor keeps the products clear of the slow denormals.
        chances = np.exp(np.maximum(nats, -30))
        chances /= chances.sum(1, keepdims=True)
    return _fitted(sums, chances, images)


def grown(sums: np.ndarray, images: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """An asymmetric part, if held-out patterns prefer it both to none and to that of the mates that they have now."""
    is_held_out = np.arange(len(sums)) % HELD_OUT_EVERY == 0
    training, held_out = sums[~is_held_out], sums[is_held_out]
    part = _annealed(training, images, rng)
    nats = gains(held_out, part, images)
    evidence = np.logaddexp.reduce(nats, axis=1) - np.log(len(images))
    as_now = _fitted(training, np.ones((len(training), 1), np.float32), images[:1])
    for rival in (0, gains(held_out, as_now, images[:1])[:, 0]):
        lead, unexplained = evidence - rival, excess_nats(held_out) - rival
        if lead.mean() <= max(SURE_SIGMAS * lead.std() / np.sqrt(len(lead)), LEAST_EXPLAINED * unexplained.mean()):
            return None
    # Of its equivalent forms, this one moves the fewest patterns, and so keeps the model's frame.
    return part[:, images[np.bincount(nats.argmax(1)).argmax()]]
