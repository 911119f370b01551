"""Slow, obvious twins of the fast code: every pixel of every pattern at every rotation."""

import numpy as np
from scipy.special import sph_harm_y


def basis(bandlimit, points):
    """Y_lm at points (..., 3) of any length, shape (..., degree, order)."""
    polar = np.arctan2(np.hypot(points[..., 0], points[..., 1]), points[..., 2])[..., None, None]
    azimuth = np.arctan2(points[..., 1], points[..., 0])[..., None, None] % (2 * np.pi)
    return sph_harm_y(np.arange(0, bandlimit, 2)[:, None], np.arange(bandlimit), polar, azimuth)


def evaluate(coefficients, points):
    """The function with these coefficients (..., degree, order) at points (..., 3)."""
    terms = (coefficients * basis(coefficients.shape[-1], points)).real
    return 2 * terms.sum((-2, -1)) - terms[..., 0].sum(-1)
