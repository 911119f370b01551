"""The test of fit: do patterns that a model has not seen scatter about it as Poisson counts should?"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fit:
    """What the test found."""

    excess: float
    """The variance of the counts beyond their Poisson noise, over that of the model's own features."""
    error: float
    """The standard error of that."""
    lacking: frozenset[str] = frozenset()
    """The effects that the patterns call for and the model was not allowed."""


def measure_excess(excess: np.ndarray, features: np.ndarray) -> Fit:
    """From each pattern's two sums (pattern,), as in `Residuals`."""
    total = max(features.sum(), 1e-30)
    ratio = excess.sum() / total
    return Fit(float(ratio), float(np.linalg.norm(excess - ratio * features) / total))
