"""Slow, obvious twins of the fast code: every pixel of every pattern at every rotation."""

import numpy as np
from scipy.special import logsumexp, sph_harm_y


def basis(bandlimit, points):
    """Y_lm at points (..., 3) of any length, shape (..., degree, order)."""
    polar = np.arctan2(np.hypot(points[..., 0], points[..., 1]), points[..., 2])[..., None, None]
    azimuth = np.arctan2(points[..., 1], points[..., 0])[..., None, None] % (2 * np.pi)
    return sph_harm_y(np.arange(0, bandlimit, 2)[:, None], np.arange(bandlimit), polar, azimuth)


def evaluate(coefficients, points):
    """The function with these coefficients (..., degree, order) at points (..., 3)."""
    terms = (coefficients * basis(coefficients.shape[-1], points)).real
    return 2 * terms.sum((-2, -1)) - terms[..., 0].sum(-1)


def ring_points(rings):
    """Unit vectors (pixel, 3) of the pixels in rings, each at its ring's polar angle; and which pixels."""
    used = np.flatnonzero(rings.ring_of >= 0)
    polar, azimuth = rings.polar_rad[rings.ring_of[used]], rings.detector.azimuth_rad[used]
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], 1), used


def dense(photons, n_pixels):
    frames = np.zeros((len(photons), n_pixels), np.int64)
    np.add.at(frames, (np.repeat(np.arange(len(photons)), np.diff(photons.starts)), photons.pixels), photons.counts)
    return frames


def log_likelihoods(frames, weight, relative, fluence_shape, given_fluence=1.0):
    """(pattern, rotation) for a model `relative` (rotation, pixel), less that of a featureless one."""
    expected, counts = relative @ weight, frames.sum(1, keepdims=True)
    given = np.reshape(given_fluence, (-1, 1))
    if fluence_shape > 1e9:
        return frames @ np.log(relative).T - given * (expected - weight.sum())
    return frames @ np.log(relative).T - (counts + fluence_shape * given) * np.log(
        (expected + fluence_shape) / (weight.sum() + fluence_shape)
    )


def iterate(model, rings, photons, matrices):
    """One iteration's posteriors (pattern, rotation), log-likelihood, residual and exposure."""
    points, used = ring_points(rings)
    frames, weight, ring = dense(photons, len(rings.detector))[:, used], rings.weight[used], rings.ring_of[used]
    # The rings are folded: a pixel sees the mean of its own point and of the one across the beam.
    sides = (np.einsum("rij,pj->rpi", matrices, points * [sign, sign, 1]) for sign in (1, -1))
    harmonics = sum(basis(model.bandlimit, side) for side in sides) / 2
    terms = (model.coefficients[ring] * harmonics).real
    relative = 2 * terms.sum((-2, -1)) - terms[..., 0].sum(-1)
    counts = frames.sum(1, keepdims=True)
    given = photons.table.given_fluence[:, None]
    scores = log_likelihoods(frames, weight, relative, model.fluence_shape, given)
    scores *= np.minimum(1, model.annealing_photons / np.maximum(counts, 1))
    evidence = logsumexp(scores, axis=1, keepdims=True)
    posterior = np.exp(scores - evidence)
    fluence = (posterior * (counts + model.fluence_shape * given) / (relative @ weight + model.fluence_shape)).sum(0)
    exposure = fluence[:, None] * weight
    member = np.eye(len(rings))[ring]
    residual, exposure = (
        np.einsum("ps,plm->slm", member, np.einsum("rp,rplm->plm", masses, harmonics.conj()))
        for masses in (posterior.T @ frames - exposure * relative, exposure)
    )
    return posterior, np.sum(evidence - np.log(len(matrices))), residual, exposure
