"""What is left of a shell once its mean is taken out."""

import numpy as np

from semc_dask.constants.verdict import FAINT_CONTRAST
from semc_dask.sphere import harmonics


def contrast(coefficients: np.ndarray) -> np.ndarray:
    """The features alone: each shell (shell, degree, order) over its mean, less 1."""
    means = harmonics.means(coefficients)
    return (coefficients / np.where(means > 1e-12 * means.max(), means, np.inf)[:, None, None])[:, 1:]


def features(coefficients: np.ndarray, bandlimit: int) -> np.ndarray:
    """The same at a bandlimit, as whole coefficients with nothing in degree 0."""
    result = harmonics.resized(coefficients, bandlimit)
    result[:, 1:], result[:, 0] = contrast(result), 0
    return result


def top_share(power: np.ndarray) -> np.ndarray:
    """The share of an angular power (..., degree) that lies in its highest quarter."""
    return power[..., -max(1, power.shape[-1] // 4) :].sum(-1) / (power.sum(-1) + 1e-30)


def needs_more_degrees(on_rings: np.ndarray) -> bool:
    """Whether the filter, which removes what is only noise, has left much in the two highest degrees.

    The intensity is (ring, degree, order).
    """
    power = harmonics.angular_power(contrast(on_rings))
    return bool(np.quantile(power[:, -2:].sum(1) / np.maximum(power.sum(1), FAINT_CONTRAST), 0.9) > 0.004)
