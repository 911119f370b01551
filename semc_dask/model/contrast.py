"""What is left of a shell once its mean is taken out."""

import numpy as np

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
