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


def top_share(energies: np.ndarray) -> np.ndarray:
    """The share of energies (..., degree) that lies in their highest quarter."""
    return energies[..., -max(1, energies.shape[-1] // 4) :].sum(-1) / (energies.sum(-1) + 1e-30)
