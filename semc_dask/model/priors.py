"""Learning a Gaussian prior from noisy estimates, by maximising their marginal likelihood over a range of widths.

Unlike EM on the width, this arrives in one step, also where the width is 0.
"""

from typing import NamedTuple

import numpy as np

WIDTHS = np.concatenate([[0], np.geomspace(5e-4, 1, 100)])
"""The standard deviations that are tried."""


class Gaussian(NamedTuple):
    """The best prior for one or more unknowns that share a width."""

    means: np.ndarray
    """(unknown,)."""
    width: float


def sums(values: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Sums (width, 4) over estimates (pattern,) and their precisions, which add up over chunks."""
    widening = 1 + precisions * WIDTHS[:, None] ** 2
    weights = precisions / widening
    return np.stack([weights.sum(1), weights @ values, weights @ values**2, np.log(widening).sum(1)], axis=1)


def fitted(totals: np.ndarray) -> Gaussian:
    """From `sums` (unknown, width, 4)."""
    weights, firsts, seconds, logs = np.moveaxis(totals, -1, 0)
    means = firsts / (weights + 1e-30)
    best = int(((firsts * means - seconds - logs).sum(0)).argmax())
    return Gaussian(means[:, best], float(WIDTHS[best]))
