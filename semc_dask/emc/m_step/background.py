"""The M-step of the background: telling its round part from the particle's own radial profile.

A pattern is its fluence times the signal plus its scale times the image. Any mixture of the two round parts would fit
the rings' totals as well. What tells them apart is that speckles grow with the fluence, streaks with the scale, and
that the two vary independently. EM crawls along such a valley, so the likelihood is maximised directly, with each
pattern's fluence and scale integrated out.
"""

from typing import NamedTuple

import numpy as np

from semc_dask.constants.effects import BACKGROUND_STEPS, STEP_WIDTH, SURE_NATS

_OF_SCALE = np.array([0, 0, 1, 1, 1])
"""Which of a pattern's two amounts multiplies each term of `_terms`."""
_AS_IT_IS = np.array([1.0, 0, 0, 1, 0])
"""The factors on those terms that change nothing."""


class Separation(NamedTuple):
    """The round part of the background, and what follows from it."""

    background: np.ndarray
    """(ring,), per unit of correction."""
    uneven_factor: float
    """What multiplies the rest of the image."""
    ring_steps: np.ndarray
    """(2, ring): what the intensity must gain in itself and in its mean, relative to each, beyond its own M-step."""
    spread: float
    """The standard deviation of the scale."""
    is_as_given: bool = False
    """Whether no other round part was surely likelier."""


def _terms(products: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`Residuals.products` as (pattern, ring, 6, 5): signal, its round part, a change of background, image, even part.

    The change falls off within a ring as the round signal does, since the signal will make room for it. If it were
    even, that fall would seem to tell the two apart.
    """
    terms = products[:, :, [0, 1, 1, 3, 2, 4]][..., [0, 1, 1, 3, 2]].astype(float, "C")
    terms[:, :, 2] /= means[:, None]
    terms[..., 2] /= means[:, None]
    return terms


def _posteriors(sums: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The means (pattern, 2) and covariances of the two amounts, and the marginal log-likelihood.

    `sums` (pattern, 3, 2) are the products of signal, background and counts with the first two.
    """
    prior = spreads**-2.0
    a, b, c = np.maximum(sums[:, 0, 0], 0) + prior[0], sums[:, 0, 1], np.maximum(sums[:, 1, 1], 0) + prior[1]
    slopes, determinant = sums[:, 2] + prior, np.maximum(a * c - b * b, 1e-12 * a * c)
    covariances = np.stack([c, -b, -b, a], axis=1).reshape(-1, 2, 2) / determinant[:, None, None]
    means = np.einsum("kij,kj->ki", covariances, slopes)
    value = np.sum(means * slopes) - np.log(determinant).sum() + len(sums) * np.sum(np.log(prior) - prior)
    return means, covariances, float(value / 2)


def _ring_sums(products: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations (ring, 5, 5) and (ring, 5) for the factor on each term, given the patterns' amounts."""
    squares = (covariances + means[:, :, None] * means[:, None])[:, _OF_SCALE][:, :, _OF_SCALE]
    return np.einsum("krij,kij->rij", products[:, :, :-1], squares), np.einsum(
        "kri,ki->ri", products[:, :, -1], means[:, _OF_SCALE]
    )


def _stepped(matrix: np.ndarray, vector: np.ndarray, factors: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The best step (ring, n) from `factors` (ring, 5) in the first n terms, whose `units` (ring, n) damp it."""
    count = units.shape[1]
    slopes = (vector - np.einsum("rij,rj->ri", matrix, factors))[:, :count, None]
    damping = np.eye(count) / (STEP_WIDTH * units[:, None]) ** 2
    return np.linalg.solve(matrix[:, :count, :count] + damping, slopes)[..., 0]


def _projected(products: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The products (pattern, n + 1, n) of n sums of the terms, with factors (ring, 5, n), and of the counts."""
    n_rings, n_terms, n_sums = directions.shape
    with_counts = np.zeros((n_rings, n_terms + 1, n_sums + 1))
    with_counts[:, :-1, :-1], with_counts[:, -1, -1] = directions, 1
    pairs = np.einsum("rim,rjn->rijmn", with_counts, directions).reshape(products[0].size, -1)
    return (products.reshape(len(products), -1) @ pairs).reshape(-1, n_sums + 1, n_sums)


def _along_valley(sums: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best factors (6,) on the `_degenerate_directions`, and the two amounts' spreads, from their
    `_projected` sums.
    """
    from scipy.optimize import minimize

    first, of_amount = np.array([1, 1, 0, 0, 1, 1, *np.log(spreads)]), np.eye(2)[[0, 0, 0, 1, 1, 1, 1]]

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        mixing, widths = np.append(values[:6], 1)[:, None] * of_amount, np.exp(values[6:])
        half = (sums.reshape(-1, 7) @ mixing).reshape(-1, 8, 2)
        both = np.concatenate([mixing.T @ half[:, :7], half[:, 7:]], axis=1)
        means, covariances, value = _posteriors(both, widths)
        squares = covariances + means[:, :, None] * means[:, None]
        by_mixing = sums[:, 7].T @ means - np.tensordot(half[:, :7], squares, ((0, 2), (0, 1)))
        by_widths = (np.einsum("kii->i", covariances) + ((means - 1) ** 2).sum(0)) / widths**2 - len(sums)
        # Where the data cannot tell, a weak pull keeps things as they are.
        away, slopes = values - first, np.append((by_mixing * of_amount).sum(1)[:6], by_widths)
        return (away @ away / 2 - value + offset) / len(sums), (away - slopes) / len(sums)

    offset = 0.0
    offset = -cost(first)[0] * len(sums)
    bounds = [(0.05, None), (None, None), (None, None), (None, None), (None, None), (0, None), (-4, 1), (-4, 0)]
    options = {"maxcor": 30, "maxiter": 60, "ftol": 1e-6}
    best = minimize(cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return best[:6], np.exp(best[6:])


def _units(levels: np.ndarray) -> np.ndarray:
    return np.stack([np.ones(len(levels)), np.ones(len(levels)), levels], axis=1)


def poisson_scaled(residuals: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Mean residuals (pixel,), scaled so that their squares give Poisson's likelihood as if it were a Gaussian.

    In a pixel that expects a photon or two from all patterns together, a few more are no surprise.
    """
    ratio = np.maximum(1 + residuals / np.maximum(expected, 1e-30), 1e-30)
    return np.sign(residuals) * expected * np.sqrt(2 * np.maximum(ratio * np.log(ratio) - ratio + 1, 0))


def _beyond_chance(nats: float, n_rings: int) -> float:
    """A free value in each ring gains half a nat by chance, and all give or take the root of half their number."""
    return float(nats - n_rings / 2 - np.sqrt(2 * n_rings))


def score_test(products: np.ndarray, amounts: np.ndarray, means: np.ndarray, levels: np.ndarray) -> float:
    """A quick look: the nats that a change in each ring's background would gain, beyond chance, with all else held."""
    # A fluence that its prior has drawn towards the mean would leave faint shots short of photons, as a floor does.
    seen, expected, background = products[:, :, [4, 0, 3], 1].sum(1).T
    amounts = np.stack([(seen - amounts[:, 1] * background) / np.maximum(expected, 1e-30), amounts[:, 1]], axis=1)
    matrix, vector = _ring_sums(_terms(products, means), amounts, np.zeros((len(amounts), 2, 2)))
    now = np.tile(_AS_IT_IS, (len(levels), 1))
    slopes, units = vector - np.einsum("rij,rj->ri", matrix, now), _units(levels)
    gains = [np.sum(_stepped(matrix, vector, now, units[:, :n]) * slopes[:, :n]) for n in (2, 3)]
    return _beyond_chance((gains[1] - gains[0]) / 2, len(levels))


class _Mixture(NamedTuple):
    """Each (ring,): the factors on the speckles and on the round signal, and the round background."""

    contrast: np.ndarray
    signal: np.ndarray
    background: np.ndarray
    uneven_factor: float
    spreads: np.ndarray
    """(2,): of the fluence and of the scale."""
    log_likelihood: float = 0.0


def _degenerate_directions(now: _Mixture, means: np.ndarray, before: np.ndarray, is_free: bool) -> np.ndarray:
    """Seven parts (ring, term, part), of which the fluence multiplies three and the scale four.

    They are the speckles, the round signal, a signal with the background's profile, a background with the signal's,
    the round background, the streaks, and a rest that stays. Unless the background `is_free`, it keeps its profile.
    """
    parts = np.zeros((len(means), 5, 7))
    parts[:, 0, 0], parts[:, 1, 0], parts[:, 1, 1] = now.contrast, -now.contrast, now.signal
    parts[:, 1, 2], parts[:, 2, 3] = is_free * now.background / means, is_free * now.signal * means
    parts[:, 2, 4], parts[:, 3, 5], parts[:, 4, 5] = now.background, now.uneven_factor, -now.uneven_factor * before
    parts[:, 2, 6], parts[:, 4, 6] = -before, before
    return parts


def _climbed(products: np.ndarray, means: np.ndarray, before: np.ndarray, now: _Mixture, is_free: bool) -> _Mixture:
    """Fit each ring by itself, and all along the valley, by turns."""
    units = _units(means + before)
    for turn in range(BACKGROUND_STEPS + 1 if is_free else 3):
        contrast, signal, background, uneven, spreads, _ = now
        if turn:
            along, spreads = _along_valley(
                _projected(products, _degenerate_directions(now, means, before, is_free)), spreads
            )
            contrast, uneven = contrast * along[0], uneven * along[5]
            signal, background = (along[1:5].reshape(2, 2) @ [signal * means, background]) / [means, means**0]
        columns = contrast, signal - contrast, background - before, uneven, (1 - uneven) * before
        factors = np.stack(np.broadcast_arrays(*columns), axis=1)
        *amounts, value = _posteriors(_projected(products, factors[:, :, None] * np.eye(2)[_OF_SCALE]), spreads)
        matrix, vector = _ring_sums(products, *amounts)
        steps = _stepped(matrix, vector, factors, units)
        # A ring whose background would fall below zero has none.
        held = (background + steps[:, 2] < 0) | (not is_free)
        steps[held, 2] = -background[held] * is_free
        factors[held, 2] += steps[held, 2]
        steps[held, :2] = _stepped(matrix, vector, factors, units[:, :2])[held]
        now = _Mixture(
            contrast + steps[:, 0], signal + steps[:, :2].sum(1), background + steps[:, 2], uneven, spreads, value
        )
    return now


def separated(
    products: np.ndarray, amounts: np.ndarray, means: np.ndarray, before: np.ndarray, spread: float
) -> Separation:
    """From `Residuals`, the intensity's `means` (ring,), and the round part `before` (ring,) of the image.

    The scale's `spread` is 0 if no background has been learnt yet. The round part then stays as it was given, unless
    another is surely likelier. Where neither fluence nor scale varies, any would fit as well.
    """
    products, ones = _terms(products, means), np.ones(len(means))
    certain = _ring_sums(products, amounts, np.zeros((len(amounts), 2, 2)))
    alone = _stepped(*certain, np.tile(_AS_IT_IS, (len(means), 1)), _units(means + before)[:, :2])
    given = _Mixture(ones, ones, before, 1.0, np.array([np.clip(amounts[:, 0].std(), 0.05, 2), spread or 0.3]))
    # With none to go on, begin with a floor that is a good part of the faint rings.
    moved = 0 * ones if before.any() else 0.3 / (1 / means + 1 / np.median(means))
    best = _climbed(products, means, before, given._replace(signal=1 - moved / means, background=before + moved), True)
    if not spread:
        gain = best.log_likelihood - _climbed(products, means, before, given, False).log_likelihood
        if _beyond_chance(gain, len(means)) < SURE_NATS:
            return Separation(before, 1.0, np.zeros((2, len(means))), float(given.spreads[1]), True)
    ring_steps = np.stack([best.contrast - 1, best.signal - best.contrast]) - alone.T
    return Separation(best.background, best.uneven_factor, ring_steps, float(best.spreads[1]))
