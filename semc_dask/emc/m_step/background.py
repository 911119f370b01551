"""The M-step of the background: telling its round part from the particle's own radial profile.

A pattern is its fluence times the signal plus its scale times the image. Any mixture of the two round parts would fit
the rings' totals as well. What tells them apart is that speckles grow with the fluence, streaks with the scale, and
that the two vary independently. EM crawls along such a valley, so the likelihood is maximised directly, with each
pattern's fluence and scale integrated out.
"""

from typing import NamedTuple

import numpy as np

from semc_dask.constants.effects import BACKGROUND_STEPS, STEP_WIDTH

_OF_SCALE = np.array([0, 0, 1, 1])
"""Which of a pattern's two amounts multiplies each term of `Residuals.products`."""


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
    """The normal equations (ring, 4, 4) and (ring, 4) for the factor on each term, given the patterns' amounts."""
    squares = (covariances + means[:, :, None] * means[:, None])[:, _OF_SCALE][:, :, _OF_SCALE]
    return np.einsum("krij,kij->rij", products[:, :, :4], squares), np.einsum(
        "kri,ki->ri", products[:, :, 4], means[:, _OF_SCALE]
    )


def _stepped(matrix: np.ndarray, vector: np.ndarray, factors: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The best step (ring, n) from `factors` (ring, 4) in the first n terms, whose `units` (ring, n) damp it."""
    count = units.shape[1]
    slopes = (vector - np.einsum("rij,rj->ri", matrix, factors))[:, :count, None]
    damping = np.eye(count) / (STEP_WIDTH * units[:, None]) ** 2
    return np.linalg.solve(matrix[:, :count, :count] + damping, slopes)[..., 0]


def _projected(products: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The products (pattern, n + 1, n) of n sums of the terms, with factors (ring, 4, n), and of the counts."""
    half = products @ directions
    return np.concatenate(
        [np.einsum("rim,krin->kmn", directions, half[:, :, :4], optimize=True), half[:, :, 4:].sum(1)], axis=1
    )


def _mixed(sums: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Those of signal and background (pattern, 3, 2), as mixtures (4, 2) of the four in `sums`."""
    both = np.block([[mixing, np.zeros((4, 1))], [np.zeros((1, 2)), np.ones((1, 1))]])
    return (sums.reshape(len(sums), -1) @ np.kron(both, mixing)).reshape(-1, 3, 2)


def _along_valley(sums: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best mixing (4, 2) of speckles, round signal, round background and streaks, and the two amounts' spreads."""
    from scipy.optimize import minimize

    places, first = ([0, 1, 2, 1, 2, 3], [0, 0, 0, 1, 1, 1]), np.array([1, 1, 0, 0, 1, 1, *np.log(spreads)])

    def unpacked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mixing = np.zeros((4, 2))
        mixing[places] = values[:6]
        return mixing, np.exp(values[6:])

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        mixing, widths = unpacked(values)
        means, covariances, value = _posteriors(_mixed(sums, mixing), widths)
        squares = covariances + means[:, :, None] * means[:, None]
        slopes = sums[:, 4].T @ means - np.einsum("kin,knj->ij", sums[:, :4] @ mixing, squares, optimize=True)
        by_widths = (np.einsum("kii->i", covariances) + ((means - 1) ** 2).sum(0)) / widths**2 - len(sums)
        # Where the data cannot tell, a weak pull keeps things as they are.
        away = values - first
        return (away @ away / 2 - value + offset) / len(sums), (away - np.append(slopes[places], by_widths)) / len(sums)

    offset = 0.0
    offset = -cost(first)[0] * len(sums)
    bounds = [(0.05, None), (None, None), (None, None), (None, None), (None, None), (0, None), (-4, 1), (-4, 0)]
    return unpacked(
        minimize(
            cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxcor": 30, "maxiter": 60, "ftol": 1e-6}
        ).x
    )


def _units(levels: np.ndarray) -> np.ndarray:
    return np.stack([np.ones(len(levels)), np.ones(len(levels)), levels], axis=1)


def poisson_scaled(residuals: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Mean residuals (pixel,), scaled so that their squares give Poisson's likelihood as if it were a Gaussian.

    In a pixel that expects a photon or two from all patterns together, a few more are no surprise.
    """
    ratio = np.maximum(1 + residuals / np.maximum(expected, 1e-30), 1e-30)
    return np.sign(residuals) * expected * np.sqrt(2 * np.maximum(ratio * np.log(ratio) - ratio + 1, 0))


def suspicion(products: np.ndarray, amounts: np.ndarray, levels: np.ndarray) -> float:
    """A quick look: the nats that a change in each ring's background would gain, beyond chance, with all else held."""
    # A fluence that its prior has drawn towards the mean would leave faint shots short of photons, as a floor does.
    seen, due, unwanted = products[:, :, [4, 0, 3], 1].sum(1).T
    amounts = np.stack([(seen - amounts[:, 1] * unwanted) / np.maximum(due, 1e-30), amounts[:, 1]], axis=1)
    matrix, vector = _ring_sums(products, amounts, np.zeros((len(amounts), 2, 2)))
    now = np.tile([1.0, 0, 0, 1], (len(levels), 1))
    slopes, units = vector - np.einsum("rij,rj->ri", matrix, now), _units(levels)
    gains = [np.sum(_stepped(matrix, vector, now, units[:, :n]) * slopes[:, :n]) for n in (2, 3)]
    # Chance gains half a nat a ring, give or take the root of half their number.
    return float((gains[1] - gains[0] - len(levels)) / 2 - np.sqrt(2 * len(levels)))


def separated(
    products: np.ndarray, amounts: np.ndarray, means: np.ndarray, before: np.ndarray, spread: float
) -> Separation:
    """From `Residuals`, the intensity's `means` (ring,), and the round part `before` (ring,) of the image."""
    products, levels = products.astype(float), means + before
    now, units, zeros = np.tile([1.0, 0, 0, 1], (len(means), 1)), _units(levels), np.zeros(len(means))
    alone = _stepped(*_ring_sums(products, amounts, np.zeros((len(amounts), 2, 2))), now, units[:, :2])
    # With none to go on, begin with a floor that is a good part of the faint rings.
    moved = zeros if before.any() else 0.3 / (1 / means + 1 / np.median(means))
    contrast, signal, background, uneven = zeros + 1, 1 - moved / means, before + moved, 1.0
    spreads = np.array([np.clip(amounts[:, 0].std(), 0.05, 2), spread or 0.3])
    for turn in range(BACKGROUND_STEPS + 1):
        if turn:
            directions = np.zeros((len(means), 4, 4))
            directions[:, 0, 0], directions[:, 1, 0] = contrast, -contrast
            directions[:, 1, 1], directions[:, 2, 2] = signal, background
            directions[:, 2, 3], directions[:, 3, 3] = -uneven * before, uneven
            mixing, spreads = _along_valley(_projected(products, directions), spreads)
            contrast, uneven = contrast * mixing[0, 0], uneven * mixing[3, 1]
            signal, background = (mixing[1:3].T @ [signal * means, background]) / [means, zeros + 1]
        factors = np.stack([contrast, signal - contrast, background - uneven * before, zeros + uneven], axis=1)
        found = _posteriors(_projected(products, factors[:, :, None] * np.eye(2)[_OF_SCALE]), spreads)
        matrix, vector = _ring_sums(products, *found[:2])
        steps = _stepped(matrix, vector, factors, units)
        # A ring whose background would fall below zero has none.
        short = background + steps[:, 2] < 0
        factors[short, 2] -= background[short]
        steps[short, :2], steps[short, 2] = _stepped(matrix, vector, factors, units[:, :2])[short], -background[short]
        contrast, signal, background = contrast + steps[:, 0], signal + steps[:, :2].sum(1), background + steps[:, 2]
    return Separation(background, uneven, np.stack([contrast - 1, signal - contrast]) - alone.T, float(spreads[1]))
