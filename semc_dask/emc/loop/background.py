"""The M-step of the backgrounds.

A pattern is its fluence F times the signal plus its scale b times the background. Any mixture of the two round parts
would fit the rings' totals as well. What tells them apart is that the speckles grow with F, and that F and b vary
independently. EM crawls along such a valley, so Newton's step is taken in all of these at once:

    for each particle and ring    the signal S becomes S (1 + alpha) + mean(S) beta
    for each beam                 the background B becomes B (1 + rho) + the envelope x a slow function of the radius
    for each particle             the prior of log F widens, since a larger B leaves the other photons to vary more

Each pattern's F and b are eliminated from the normal equations, which are then sums over the patterns.
What is not round, such as a streak or a warm patch, stands out of each pixel's own residuals.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from semc_dask.constants.effects import RING_ERROR
from semc_dask.constants.loop import PIXEL_SIGMAS, PROFILE_SCATTER
from semc_dask.data.detector import IGNORED, MERGE_ONLY, Detector
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.emc.loop import proposals
from semc_dask.emc.loop.merging import N_TERMS, ROUND_SIGNAL, SIGNAL, SMOOTH, STRAY
from semc_dask.emc.loop.sums import BackgroundSums
from semc_dask.model.components import FLUENCE, SCALE, Beam, Model
from semc_dask.model.geometry import Geometry

_MOST_BANDS = 64
_KNOT_RATIO = 1.2
"""Of the radii of neighbouring knots. A power law is followed to a few per cent."""
_LEAST_KNOT_BANDS = 2
_STEP_WIDTH = 0.5
"""A step is damped as by a prior this wide, relative to the mean pattern, and so is 0 where the data are mute."""


def _band_width(geometry: Geometry) -> float:
    detector = geometry.detector
    return max(
        detector.pitch_voxels, geometry.fringe_voxels / 6, np.ptp(detector.range_voxels(MERGE_ONLY)) / _MOST_BANDS
    )


@lru_cache(maxsize=4)
def bands(geometry: Geometry) -> np.ndarray:
    """The ring (pixel,), int32, on which the round parts are compared. Pixels that are not in use get ring 0."""
    return np.maximum(ring_numbers(geometry.detector, _band_width(geometry), MERGE_ONLY), 0)


def count_parameters(model: Model, band_of: np.ndarray) -> int:
    """The alphas and betas of each particle come first, then each beam's change on each ring and its rho.

    The last are the logarithms of the widths of the fluences' priors.
    """
    n_bands = int(band_of.max()) + 1
    return (2 * n_bands + 1) * len(model.particles) + (n_bands + 1) * len(model.beams)


def add_patterns(
    sums: BackgroundSums,
    model: Model,
    particle: int,
    beam: int,
    on_bands: np.ndarray,
    away: np.ndarray,
    precisions: np.ndarray,
    is_particle: bool,
) -> None:
    """Add `DetectorSums.on_bands` of some patterns to the sums. Blanks count with a particle, but have their own prior.

    `away` (pattern, unknown) is how far their unknowns lay from the means of priors with these precisions (unknown,).
    """
    count, n_bands = on_bands.shape[:2]
    on_bands, amounts = on_bands.astype(float), [SIGNAL, STRAY]
    # The signal of a ring may be off by a factor of its own. Bright patterns would else measure the model's errors.
    error = RING_ERROR if model.particles[particle].has_features else 2 * PROFILE_SCATTER
    of_signal = on_bands[..., SIGNAL, None] / (on_bands[..., SIGNAL, SIGNAL] + error**-2)[..., None, None]
    on_bands -= of_signal * on_bands[..., None, SIGNAL, :]
    sums.of_signal[particle] += on_bands.sum(0)[:, [SIGNAL, ROUND_SIGNAL, N_TERMS]][..., [SIGNAL, ROUND_SIGNAL]]

    def by_parameter(terms: np.ndarray) -> np.ndarray:
        parts = [terms[..., term] for term in (SIGNAL, ROUND_SIGNAL, SMOOTH)]
        return np.concatenate([*parts, terms[..., STRAY].sum(-1, keepdims=True)], axis=-1)

    total = on_bands.sum(0)
    rows = by_parameter(np.einsum("bij,bc->ibcj", total[:, :N_TERMS], np.eye(n_bands)))
    own = np.vstack([*rows[[SIGNAL, ROUND_SIGNAL, SMOOTH]], rows[STRAY].sum(0), by_parameter(total[:, N_TERMS])])

    whole, stiffness = on_bands.sum(1)[:, :, amounts], precisions[[FLUENCE, SCALE]]
    slopes = whole[:, N_TERMS] - stiffness * away[:, [FLUENCE, SCALE]]
    cross, covariance = (
        by_parameter(on_bands[:, :, amounts].swapaxes(1, 2)),
        np.linalg.inv(whole[:, amounts] + np.diag(stiffness)),
    )
    response = covariance @ cross
    own -= np.column_stack([cross.reshape(2 * count, -1), slopes.ravel()]).T @ response.reshape(2 * count, -1)
    # Where only the priors decide, it matters that the volume of each posterior changes along the valley too.
    free = 1 - 2 * np.einsum("kii->ki", covariance) * stiffness
    by_own_amount = np.where(np.arange(cross.shape[2]) < 2 * n_bands, *response.sum(0))
    own[-1] -= by_own_amount - np.einsum("ki,kip->p", free, response)

    first = 2 * n_bands * len(model.particles) + (n_bands + 1) * beam
    places = np.r_[2 * n_bands * particle : 2 * n_bands * (particle + 1), first : first + n_bands + 1]
    sums.matrix[np.ix_([*places, -1], places)] += own
    if is_particle and model.particles[particle].fluence_spread:
        # A wider prior draws each fluence less towards the mean.
        pulls, width = stiffness[0] * away[:, FLUENCE], sums.matrix.shape[1] - len(model.particles) + particle
        sums.matrix[width, places] += (by_width := pulls @ response[:, 0])
        sums.matrix[places, width] += by_width
        sums.matrix[width, width] += pulls**2 @ (1 / stiffness[0] - covariance[:, 0, 0])
        sums.matrix[-1, width] += pulls @ away[:, FLUENCE] - count


@lru_cache(maxsize=4)
def envelope(geometry: Geometry) -> np.ndarray:
    """The mean pattern (pixel,), without its fringes.

    A change of the background is this times a slow function. In a ring it then falls about as the signal does
    that makes room for it. If it were even there, that fall would seem to tell the two apart.
    """
    detector, rings = geometry.detector, geometry.rings
    level = np.log(geometry.profile + rings.backgrounds / rings.weights + 1e-6 * geometry.profile.max())
    places = np.log(rings.radius_voxels + geometry.fringe_voxels / 2)
    trend = np.polynomial.Polynomial.fit(places, level, min(4, len(rings) - 1))
    radii = np.clip(detector.radius_voxels, *rings.radius_voxels[[0, -1]])
    return detector.correction * np.exp(trend(np.log(radii + geometry.fringe_voxels / 2)))


@lru_cache(maxsize=4)
def _hats(geometry: Geometry) -> np.ndarray:
    """(pixel, knot): functions of the radius that are 1 at their own knot and 0 at the next."""
    inner, outer = geometry.detector.range_voxels(MERGE_ONLY)
    # Between knots that lay closer than the rings can tell apart, the background would zigzag.
    first = max(inner, _LEAST_KNOT_BANDS * _band_width(geometry) / (_KNOT_RATIO - 1))
    logs = np.log1p((np.clip(geometry.detector.radius_voxels, inner, outer) - inner) / first)
    count = 2 + int(logs.max() / np.log(_KNOT_RATIO))
    places = logs / (logs.max() + 1e-30) * (count - 1)
    return np.maximum(1 - abs(places[:, None] - np.arange(count)), 0)


def _bounded_step(curvature: np.ndarray, slopes: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The step (parameter,) that gains most, of those that are nowhere below `least`."""
    from scipy.optimize import nnls

    units = 1 / np.sqrt(np.diag(curvature))
    root = np.linalg.cholesky(curvature * np.outer(units, units) + 1e-9 * np.eye(len(units)))
    target = np.linalg.solve(root, units * (slopes - curvature @ least))
    try:
        return least + units * nnls(root.T, target, maxiter=50 * len(units))[0]
    except (RuntimeError, ValueError) as error:
        raise FloatingPointError("the background's step cannot be found") from error


@lru_cache(maxsize=4)
def _neighbours(detector: Detector, setup: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels in use (pixel,), each one's nine nearest (pixel, 9), and weights that fall with distance."""
    from scipy.spatial import KDTree

    used = np.flatnonzero((detector.mask < IGNORED) & (detector.setups == setup))
    distances, nearest = KDTree(detector.position_voxels[used]).query(detector.position_voxels[used], [*range(1, 10)])
    pitch = np.median(distances[:, 1])
    return used, np.minimum(nearest, len(used) - 1), np.exp(-0.5 * (distances / pitch) ** 2)


def _uneven_step(geometry: Geometry, beam: Beam, on_pixels: np.ndarray, level: np.ndarray) -> np.ndarray:
    """What to add to a background (pixel,) where a pixel, or a few together, stand out of their ring beyond doubt."""
    used, nearest, weights = _neighbours(geometry.detector, beam.setup)
    band, (slopes, curvatures) = bands(geometry)[used], on_pixels[used].T
    curvatures, steps = np.maximum(curvatures, 1e-30), np.zeros(len(geometry.detector))
    correction = geometry.detector.correction[used]
    # The counts of a pixel over all patterns are about its curvature times its level squared.
    level = level[used]
    excess, variance = slopes / curvatures, np.zeros(len(used))
    for ring in np.unique(band):
        own = band == ring
        is_sparse = np.median(curvatures[own] * level[own] ** 2) < 20
        middle = (
            slopes[own].sum() / (curvatures * correction)[own].sum()
            if is_sparse
            else np.median((excess / correction)[own])
        )
        excess[own] -= middle * correction[own]
        # Speckles that have not averaged out scatter the pixels too.
        scatter = np.median(excess[own] ** 2 * curvatures[own]) / 0.455
        variance[own] = max(scatter, 1) / curvatures[own]
    for alone in (False, True):
        weight = (weights[:, :1] if alone else weights) / variance[nearest[:, : 1 if alone else None]]
        near = nearest[:, : weight.shape[1]]
        mean = (weight * excess[near]).sum(1) / weight.sum(1)
        # A few photons more are no surprise where hardly any are expected.
        noise = (weight**2 * variance[near]).sum(1) / weight.sum(1) ** 2 * (1 + np.maximum(mean, 0) / level / 3)
        step = mean * np.sqrt(1 - PIXEL_SIGMAS**2 * noise / np.maximum(mean**2, PIXEL_SIGMAS**2 * noise * (1 + 1e-9)))
        steps[used], excess = steps[used] + step, excess - step
    return steps


def _parameters(beam: Beam, geometry: Geometry, rings: Rings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a beam's background may gain: on its pixels (pixel, parameter), in its sums (ring + 1, parameter), and the
    least of each (parameter,) that keeps it positive. The last parameter scales what is not round in it.
    """
    detector, shape, hats = geometry.detector, envelope(geometry), _hats(geometry)
    hats = hats * ((detector.setups == beam.setup) & (detector.mask < IGNORED))[:, None]
    level = np.maximum(
        np.linalg.solve(
            hats.T @ hats + 1e-9 * np.eye(len(hats.T)), (beam.background / np.maximum(shape, 1e-30)) @ hats
        ),
        0,
    )
    on_rings = np.stack([rings.sums(hat * shape) for hat in hats.T], axis=1) / (
        rings.setup(beam.setup).weights[:, None] + 1e-30
    )
    in_sums = np.block([[on_rings, -(on_rings @ level)[:, None]], [np.zeros(len(level)), 1]])
    on_pixels = np.column_stack([hats * shape[:, None], beam.background - shape * (hats @ level)])
    return on_pixels, in_sums, np.append(-level, -1)


def _without_widths(matrix: np.ndarray, n_particles: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvatures and the slopes of the other parameters if the widths follow them, and how far those fall back."""
    count = matrix.shape[1] - n_particles
    response = matrix[count:-1, :count] / (np.diag(matrix[count:-1, count:]) + 1 / _STEP_WIDTH**2)[:, None]
    reduced = matrix[:, :count] - matrix[:, count:] @ response
    return reduced[:count], reduced[-1], response


class Step(NamedTuple):
    """The beams with their next backgrounds, and how the particles make room for those.

    That leaves out what the particles' own M-step does, which holds every F and b fixed.
    """

    beams: tuple[Beam, ...]
    radius_voxels: np.ndarray
    """(ring,)."""
    of_rings: np.ndarray
    """(particle, 2, ring): the alphas and the betas."""
    of_widths: np.ndarray
    """(particle,): in the logarithm of the width of the fluence's prior."""


def m_step(model: Model, geometry: Geometry, sums: BackgroundSums, is_centred: np.ndarray, is_told: bool) -> Step:
    """Single pixels change only in the beams that are centred, as `is_centred` (beam,) says.

    The round part changes only if it `is_told` from the particle by a fluence that varies more than the model errs.
    """
    from scipy.linalg import block_diag

    detector = geometry.detector
    rings = Rings(detector, np.where(detector.mask < IGNORED, bands(geometry), -1), envelope(geometry))
    on_pixels, in_sums, least = zip(*(_parameters(beam, geometry, rings) for beam in model.beams), strict=True)
    basis, n_signal = block_diag(*in_sums), 2 * len(rings) * len(model.particles)
    curvature, slopes, of_widths = _without_widths(sums.matrix, len(model.particles))
    cross = curvature[:n_signal, n_signal:] @ basis
    of_signal = curvature[:n_signal, :n_signal] + np.eye(n_signal) / _STEP_WIDTH**2
    of_signal += np.diag(np.repeat([1e9 * each.is_held for each in model.particles], 2 * len(rings)))
    response = np.linalg.solve(of_signal, cross)
    reduced = basis.T @ curvature[n_signal:, n_signal:] @ basis - cross.T @ response
    reduced = (reduced + reduced.T) / 2 + np.eye(len(reduced)) / _STEP_WIDTH**2
    steps = np.zeros(len(reduced))
    if is_told:
        steps = _bounded_step(
            reduced, basis.T @ slopes[n_signal:] - response.T @ slopes[:n_signal], np.concatenate(least)
        )

    beams, signal = [], proposals.mean_pattern(model.particles[0].intensity, detector, detector.radius_voxels)
    for number, (beam, step) in enumerate(zip(model.beams, steps.reshape(len(model.beams), -1), strict=True)):
        image = beam.background + on_pixels[number] @ step
        if is_centred[number]:
            image += _uneven_step(geometry, beam, sums.on_pixels[number], signal + beam.background + 1e-30)
        beams.append(replace(beam, background=np.maximum(image, 0)))
    together = (np.linalg.solve(of_signal, slopes[:n_signal]) - response @ steps).reshape(len(model.particles), 2, -1)
    of_widths = -of_widths @ np.concatenate([together.ravel(), basis @ steps])
    alone = np.linalg.solve(sums.of_signal[:, :, :2] + np.eye(2) / _STEP_WIDTH**2, sums.of_signal[:, :, 2, :, None])
    steps, photons = together - alone[..., 0].swapaxes(1, 2), sums.of_signal[:, :, 0, 0]
    # The overall scale is left to the fluences' prior.
    steps[:, 0] -= ((steps.sum(1) * photons).sum(1) / (photons.sum(1) + 1e-30))[:, None]
    return Step(tuple(beams), rings.radius_voxels, steps, of_widths.clip(-_STEP_WIDTH, _STEP_WIDTH))
