"""The Gaussian at a peak of a posterior: Newton's step to it, samples of it, and the variance of each unknown.

`slopes` are (pattern, unknown + 1, unknown), Fisher's matrix and then the gradient, and `precisions` (unknown,) are
those of the priors.
"""

from typing import Any

import numpy as np

from semc_dask.runtime.simd import helper, kernel


@helper
def factor(fisher: Any, precisions: Any, root: Any) -> float:
    """Write the Cholesky factor of the posterior's precision. Return the log of the prior's volume over its own."""
    narrowing = 1.0
    for i in range(len(precisions)):
        for j in range(i + 1):
            rest = fisher[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i > j:
                root[i, j] = rest / root[j, j]
            else:
                # Rounding must not take it below the prior's.
                rest = max(rest, 1e-6 * fisher[i, i]) + precisions[i]
                root[i, i], narrowing = np.sqrt(rest), narrowing * rest / precisions[i]
    return np.log(narrowing) / 2


@helper
def _whiten(root: Any, vector: Any) -> float:
    """Divide a vector by the factor. Return its squared length then."""
    square = 0.0
    for i in range(len(vector)):
        for k in range(i):
            vector[i] -= root[i, k] * vector[k]
        vector[i] /= root[i, i]
        square += vector[i] ** 2
    return square


@helper
def _colour(root: Any, vector: Any) -> None:
    """Divide a vector by the transposed factor."""
    for i in range(len(vector) - 1, -1, -1):
        for k in range(i + 1, len(vector)):
            vector[i] -= root[k, i] * vector[k]
        vector[i] /= root[i, i]


@helper
def solve(root: Any, step: Any) -> float:
    """Turn the gradient in `step` into Newton's step. Return what that promises to gain."""
    gain = _whiten(root, step) / 2
    _colour(root, step)
    return gain


@kernel
def colour_noise(slopes: Any, precisions: Any, noise: Any) -> None:
    """Turn standard normal noise (pattern, unknown) into offsets from each peak, drawn from its Gaussian."""
    root = np.empty((len(precisions), len(precisions)))
    for pattern in range(len(noise)):
        factor(slopes[pattern], precisions, root)
        _colour(root, noise[pattern])


@kernel
def find_variances(slopes: Any, precisions: Any, unknown: int, variances: Any) -> None:
    """Write the variance (pattern,) of one unknown, with the others integrated out."""
    root, unit = np.empty((len(precisions), len(precisions))), np.empty(len(precisions))
    for pattern in range(len(variances)):
        factor(slopes[pattern], precisions, root)
        for i in range(len(unit)):
            unit[i] = i == unknown
        variances[pattern] = _whiten(root, unit)
