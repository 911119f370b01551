"""The M-step: the next model, from the sums of an E-step."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from semc_dask.constants.effects import LEAST_BLUR_FRINGES, RING_ERROR
from semc_dask.constants.loop import (
    FREE_PATTERNS,
    LEAST_SHARE,
    LEAST_SIGNAL,
    MOST_SCALE_SPREAD,
    MOST_SIZE_SPREAD,
    UNEVEN_PRIOR,
)
from semc_dask.constants.sampling import SPHERES_PER_FRINGE
from semc_dask.constants.schedule import SEARCH_WIDTH
from semc_dask.data.detector import MERGE_ONLY
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.rings import radial_profile
from semc_dask.emc.loop import background, modes, scatter
from semc_dask.emc.loop.sums import ParticleSums, Sums
from semc_dask.emc.m_step import radial_basis
from semc_dask.model import beam_directions, effects, priors
from semc_dask.model.components import Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import FIRST_TERMS, Motion
from semc_dask.model.thick_shell import ThickShell
from semc_dask.sphere import harmonics

CENTRE_SPREAD = "centre spread"
"""In `Model.fixed`, it holds the beam still from shot to shot, and leaves each file's own centre free."""
_FURTHER_REACH = 1.25
"""The survey puts a compact particle at two thirds of its longest chord, and the envelope needs some room beyond it."""
_LONGEST_RING_STEP = 0.5
_LEAST_EXPOSED = 1e-3
"""A sphere with less of the usual exposure is left to the radial basis."""
_LEAST_SCALE_SPREAD, _LEAST_FLUENCE_SPREAD = 0.02, 0.05


def sphere_radii(geometry: Geometry) -> np.ndarray:
    """Where the loop keeps an intensity. Other sizes and centres reach a little beyond the detector's own range."""
    inner, outer = geometry.detector.range_voxels(MERGE_ONLY)
    if isinstance(geometry, ThickShell):
        # On the spheres of the whole, what several shells have merged can be added.
        radii = sphere_radii(geometry.whole)
        return radii[max(np.searchsorted(radii, inner) - 3, 0) : np.searchsorted(radii, outer) + 3]
    inner, outer = max(min(0.7 * inner, inner - 1), 0), max(1.1 * geometry.detector.range_voxels()[1], outer + 1)
    return np.linspace(inner, outer, 4 + int(SPHERES_PER_FRINGE * (outer - inner) / geometry.fringe_voxels))


@lru_cache(maxsize=4)
def _basis(geometry: Geometry, bandlimit: int) -> np.ndarray:
    return radial_basis.bessel_basis(sphere_radii(geometry), geometry.fringe_voxels / _FURTHER_REACH, bandlimit)


def stack_sums(sums: ParticleSums) -> np.ndarray:
    """One particle's merged photons and their exposure (2, sphere, degree, order), at a mean fluence of 1."""
    return np.stack([sums.photons, sums.exposure * np.float32(max(sums.fluence[0], 1) / max(sums.fluence[1], 1e-9))])


def fit_intensity(
    geometry: Geometry,
    guess: Intensity,
    photons: np.ndarray,
    exposure: np.ndarray,
    symmetry: str,
    mean: Intensity | None = None,
    least_share: float = 0.0,
) -> Intensity:
    """Filter merged photons and their exposure, both (sphere, degree, order) on the spheres of the guess.

    A term of a motion has the noise of its particle's `mean`, and is expected to have at least a share of its power.
    """
    radii, seen = guess.radius_voxels, harmonics.means(exposure)
    exposed = np.flatnonzero(seen > _LEAST_EXPOSED * np.median(seen[seen > 0]))
    rows, first = np.r_[exposed, : len(radii)], guess.coefficients[exposed]
    like = mean.coefficients[exposed] if mean else first
    return radial_basis.fit_intensity(
        radii[rows],
        _basis(geometry, guess.bandlimit)[:, rows],
        geometry.fringe_voxels,
        first,
        photons[exposed],
        exposure[exposed],
        symmetry,
        harmonics.means(like),
        (like, least_share),
    )


def keep_positive(intensity: Intensity, model: Model, geometry: Geometry) -> Intensity:
    """With the mean of each sphere kept above zero, also where the signal is lost in the background or the noise."""
    detector, radii, coefficients = geometry.detector, intensity.radius_voxels, intensity.coefficients.copy()
    stray = (
        sum(beam.background for beam in model.beams)
        / np.bincount([beam.setup for beam in model.beams])[detector.setups]
    )
    least = LEAST_SIGNAL * np.interp(radii, *radial_profile(detector, stray, geometry.fringe_voxels / 2))
    least = np.maximum(least / 4, LEAST_SIGNAL * np.interp(radii, geometry.rings.radius_voxels, geometry.profile))
    coefficients[:, 0, 0] = np.maximum(harmonics.means(coefficients), least + 1e-9 * least.max()) * harmonics.ROOT_4PI
    return Intensity(radii, coefficients)


def _spread(width: float, least: float) -> float:
    """A prior's standard deviation, or 0 if it is too small to matter. The E-step took `least` of it for noise."""
    return float(np.hypot(width, least)) if width > least else 0.0


def _directions(particle: Particle, fits: PatternTable) -> np.ndarray | None:
    density, evenness = beam_directions.density(beam_directions.of(fits.quaternion), particle.symmetry)
    # Thinning by a density that is mostly noise would only throw away photons.
    is_sure = 1 / evenness - 1 > 2 * beam_directions.noise_variance(len(fits), particle.symmetry)
    return density if is_sure and evenness < UNEVEN_PRIOR else None


def _annealing(particle: Particle, sums: ParticleSums) -> float:
    """The photons that bring the annealed posteriors nearer to the width from which proposals are best drawn."""
    count, photons, log_widths = sums.search
    # The few that are searched for among many that are placed are the odd ones.
    if 2 * count < sums.fluence[0]:
        return particle.annealing_photons
    factor = np.clip((np.exp(log_widths / max(photons, 1e-9)) / SEARCH_WIDTH) ** 0.5, 0.6, 2)
    return float(min(particle.annealing_photons * factor, 10 * photons / count + 1))


def _next_motion(particle: Particle, geometry: Geometry, sums: ParticleSums) -> Motion | None:
    def fit(guess: Intensity, photons: np.ndarray, least_share: float) -> Intensity:
        return fit_intensity(
            geometry, guess, photons, sums.exposure, particle.symmetry, particle.intensity, least_share
        )

    if not (particle.motion and sums.motion):
        return particle.motion
    return modes.fit_terms(particle.intensity, particle.motion, sums.motion, sums.exposure, fit)


def _next_particle(
    model: Model, geometry: Geometry, number: int, sums: Sums, ring_steps: np.ndarray | None
) -> Particle:
    particle, own = model.particles[number], sums.particles[number]
    count, fluence, log_fluence, square, log_size = own.fluence / [1, *[max(own.fluence[0], 1)] * 4]
    if not count:
        return particle
    last, radii = particle.intensity, particle.intensity.radius_voxels
    coefficients, particle = last.coefficients, replace(particle, is_held=particle.is_held and count < FREE_PATTERNS)
    if not particle.is_held:
        coefficients = fit_intensity(geometry, last, own.photons, own.exposure, particle.symmetry).coefficients
    # A polynomial needs more patterns than it has terms.
    moved = None if particle.is_held or count < 2 * FIRST_TERMS[particle.n_modes] else own.motion
    motion = _next_motion(particle, geometry, own) if moved else particle.motion
    if ring_steps is not None and not particle.is_held:
        # The step is Newton's, and holds only so far.
        longest = np.maximum(abs(ring_steps[0]), abs(ring_steps.sum(0)))
        alpha, beta = (ring_steps / np.maximum(longest / _LONGEST_RING_STEP, 1)).astype(np.float32)
        coefficients = coefficients + last.coefficients * alpha[:, None, None]
        coefficients[:, 0, 0] += beta * last.coefficients[:, 0, 0]
        motion = motion and motion.mapped(lambda term: term.scaled(1 + alpha))
    fluence_spread = particle.fluence_spread and float(np.sqrt(max(square - log_fluence**2, _LEAST_FLUENCE_SPREAD**2)))
    particle = replace(particle, log_fluence=log_fluence - np.log(fluence), fluence_spread=fluence_spread)
    intensity = Intensity(radii, coefficients)
    if motion and moved:
        intensity, motion = modes.standardise(intensity, motion, moved)
        motion = modes.level_brightness(intensity, motion, geometry) if particle.fluence_spread else motion
    # The mean size and the mean fluence move into the intensity.
    particle = replace(particle, intensity=intensity, motion=motion).mapped(
        lambda each: Intensity(radii, each.at(radii * np.exp(log_size))).scaled(fluence * np.exp(6 * log_size))
    )
    if not particle.has_features:
        return replace(particle, intensity=particle.intensity.resized(1).resized(last.bandlimit))
    size, members = priors.fitted(own.size[None]), sums.fits.take(np.flatnonzero(sums.fits.component == number))
    least = LEAST_BLUR_FRINGES * geometry.fringe_voxels / geometry.detector.range_voxels()[1]
    return replace(
        particle,
        size_spread=_spread(min(size.width, MOST_SIZE_SPREAD), least) * (effects.SIZE not in model.fixed),
        excess_variance=float(scatter.EXCESSES[own.scatter.argmax()]),
        directions=None if effects.DIRECTIONS in model.fixed or not len(members) else _directions(particle, members),
        annealing_photons=_annealing(particle, own),
    )


def _next_centres(model: Model, geometry: Geometry, sums: Sums) -> Model:
    if effects.CENTRE in model.fixed:
        return model
    found, least = (
        priors.fitted(sums.centre.reshape(-1, *sums.centre.shape[2:])),
        LEAST_BLUR_FRINGES * geometry.fringe_voxels,
    )
    beams = tuple(
        replace(beam, centre_voxels=tuple((beam.centre_voxels + step).tolist()))
        for beam, step in zip(model.beams, found.means.reshape(-1, 2), strict=True)
    )
    return replace(
        model,
        beams=beams,
        centre_spread_voxels=_spread(found.width, least) * (CENTRE_SPREAD not in model.fixed),
    )


def are_centres_still(last: Model, model: Model, geometry: Geometry) -> np.ndarray:
    """Whether each beam's centre (beam,) has moved too little from the `last` model to matter."""
    steps = np.subtract([beam.centre_voxels for beam in last.beams], [beam.centre_voxels for beam in model.beams])
    return np.hypot(*steps.T) < LEAST_BLUR_FRINGES * geometry.fringe_voxels / 3


def do_fluences_vary(fits: PatternTable) -> bool:
    """Whether those of the particles' patterns differ by enough to tell a round background from the signal."""
    fluences = np.log(fits.fluence[fits.component >= 0] + 1e-9)
    return len(fluences) > 1 and bool(fluences.std() > 2 * RING_ERROR)


def m_step(model: Model, geometry: Geometry, sums: Sums) -> Model:
    """Every intensity, share and prior at its next value."""
    last, model = model, _next_centres(model, geometry, sums)
    beams, radii = model.beams, model.particles[0].intensity.radius_voxels
    ring_steps: list[np.ndarray | None] = [None] * len(model.particles)
    widening = np.zeros(len(model.particles))
    if sums.background:
        # A wrong centre leaves residuals on single pixels too, and a background would take them for its own.
        is_centred = are_centres_still(last, model, geometry)
        is_told = do_fluences_vary(sums.fits)
        beams, ring_radii, steps, widening = background.m_step(model, geometry, sums.background, is_centred, is_told)
        ring_steps = [np.array([np.interp(radii, ring_radii, part) for part in pair]) for pair in steps]
    if not np.isfinite(sums.fits.log_evidence).all():
        raise FloatingPointError("the likelihood is not finite")
    shares = np.maximum(sums.probabilities.mean(0, dtype=float), LEAST_SHARE) * (model.shares > 0)
    particles = [_next_particle(model, geometry, number, sums, steps) for number, steps in enumerate(ring_steps)]
    scale_spread = model.scale_spread
    if model.particles[0].has_features and sums.scale[0, 0] > len(sums.fits):
        scale_spread = float(np.clip(priors.fitted(sums.scale[None]).width, _LEAST_SCALE_SPREAD, MOST_SCALE_SPREAD))
    model = replace(model, beams=beams, scale_spread=scale_spread)
    particles = [
        replace(
            particle,
            intensity=keep_positive(particle.intensity, model, geometry),
            share=share,
            fluence_spread=particle.fluence_spread * factor,
            # The mean fluence stays 1.
            log_fluence=particle.log_fluence * factor**2,
        )
        for particle, share, factor in zip(particles, shares.tolist(), np.exp(widening).tolist(), strict=False)
    ]
    return replace(model, particles=tuple(particles), outlier_shares=tuple(shares[len(particles) :].tolist()))
