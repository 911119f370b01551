"""The model that a run's hits are weighed against, and fitting its few free parts to a sample of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from semc_dask.constants.effects import LEAST_BLUR_FRINGES
from semc_dask.constants.hits import (
    CENTRE_SPREAD_FRINGES,
    EXCESS_VARIANCE,
    FLUENCE_SPREAD,
    MOST_SAMPLE_PASSES,
    SIZE_SPREAD,
)
from semc_dask.constants.loop import FIRST_SCALE_SPREAD, SURE_SIGMAS
from semc_dask.constants.schedule import LEAST_SEARCH_BANDLIMIT, SEARCH_WIDTH
from semc_dask.data.detector import IGNORED, Detector, shift_pixels
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.loop import first_model, m_step, pixel_lists
from semc_dask.emc.loop.evidence import Fitter, log_sum, prepare
from semc_dask.emc.loop.proposals import mean_pattern
from semc_dask.emc.loop.quadrants import solve_shifts, sum_quadrants
from semc_dask.emc.loop.weighing import Weighed, weigh
from semc_dask.model import effects
from semc_dask.model.components import BLANK, DROPLET, Model, Particle
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.preprocess import survey
from semc_dask.sphere import harmonics

_FIRST_ANNEALING_PHOTONS = 300.0


@dataclass(frozen=True, eq=False)
class Sorter:
    """Its one particle is the reference, or else a round one with the radial profile of the hits."""

    geometry: Geometry
    model: Model
    brightness: float
    """The particle's intensity over the reference's."""
    shifts_voxels: np.ndarray | None
    """(quadrant, 2): how far its pixels are from where the files have them."""

    def weigh(self, photons: Photons, rng: np.random.Generator) -> list[tuple[np.ndarray, Fitter, Weighed]]:
        """For each setup: the rows of its patterns, their fitter, and what each component makes of them."""
        found = []
        for setup, rows, own in photons.by_setup():
            beam, n_own = self.model.beams[setup], pixel_lists.count_entries(own)
            lists = pixel_lists.lists_for_fit(self.geometry, setup, beam.background, n_own)
            fitter = Fitter(self.model, self.geometry, beam, own, lists)
            found.append((rows, fitter, weigh(fitter, prepare(self.model, self.geometry), 3, rng.random(len(own)))))
        return found


class Conditions(NamedTuple):
    """What is known of a run before its hits are looked at."""

    detector: Detector
    fringe_voxels: float
    background: np.ndarray
    """(pixel,), at a scale of 1."""
    reference: Intensity | None
    """On spheres from the origin on, in the detector's voxels."""
    quadrant_of: np.ndarray | None
    """(pixel,)."""


def _build(known: Conditions, shifts: np.ndarray | None, sample: Photons, annealing_photons: float) -> Sorter:
    """With a particle that is as bright as the mean pattern of a sample."""
    detector, background, reference, brightness = known.detector, known.background, known.reference, 1.0
    if shifts is not None and known.quadrant_of is not None:
        detector = shift_pixels(detector, shifts[known.quadrant_of])
    n_setups, used = int(detector.setups.max()) + 1, detector.mask < IGNORED
    shares = (np.bincount(sample.table.setup, minlength=n_setups) + 1e-9) / len(sample)
    mean = sample.powder(len(detector)) / (len(sample) * shares[detector.setups])
    stray = background * sample.table.background_scale.mean()
    if reference:
        expected, weights = mean_pattern(reference, detector, detector.radius_voxels), used * shares[detector.setups]
        brightness = max(float((mean - stray) @ weights), 1.0) / float(expected @ weights)
        expected = brightness * expected
    else:
        expected = survey.expected_pattern(detector, mean + 1e-3 * detector.correction * mean[used].mean(), stray)
    shells = Rings(detector, survey.choose_shells(detector, known.fringe_voxels), expected, background)
    geometry = Geometry(shells, known.fringe_voxels, tuple(shares.tolist()))
    beams = tuple(first_model.given_beam(geometry, setup, 0) for setup in range(n_setups))
    model = first_model.featureless(geometry, beams, 1.0, frozenset(effects.EFFECTS))
    particle = Particle(model.particles[0].intensity, 1.0, 0.0, FLUENCE_SPREAD, SIZE_SPREAD, EXCESS_VARIANCE)
    if reference:
        radii, bandlimit = m_step.sphere_radii(geometry), min(reference.bandlimit, int(geometry.shell_bandlimits[-1]))
        intensity = Intensity(radii, harmonics.resized(reference.at(radii), bandlimit) * np.float32(brightness))
        search = min(LEAST_SEARCH_BANDLIMIT, bandlimit)
        particle = replace(particle, intensity=intensity, search_bandlimit=search, annealing_photons=annealing_photons)
    model = replace(
        model,
        particles=(particle,),
        centre_spread_voxels=CENTRE_SPREAD_FRINGES * known.fringe_voxels,
        scale_spread=FIRST_SCALE_SPREAD / 2 * bool(background.any()),
        outlier_shares=(1.0,) * 4,
    )
    return Sorter(geometry, model, brightness, shifts)


def _sum_evidence(parts: list[tuple[np.ndarray, Fitter, Weighed]]) -> np.ndarray:
    """Its logarithm for each hit (hit,) of `Sorter.weigh`, one setup after another."""
    return np.concatenate([log_sum(weighed.log_joint) for _, _, weighed in parts])


def fit_sorter(known: Conditions, sample: Photons, shifts: np.ndarray | None, rng: np.random.Generator) -> Sorter:
    """Place the quadrants, from `shifts` (quadrant, 2) on if there are any, and tune the search for orientations."""
    annealing_photons, like, has_moved = _FIRST_ANNEALING_PHOTONS, sample, False
    sorter, given = _build(known, shifts, like, annealing_photons), shifts
    for count in range(MOST_SAMPLE_PASSES):
        trial, is_settled, (particle,) = sorter, True, sorter.model.particles
        if not count and shifts is None and known.quadrant_of is not None:
            # Under a wrong geometry the brightest singles, which say most of it, would pass for outliers.
            shares = np.array([1.0, 0, 0, 0, 0])
            shares[[DROPLET, BLANK]] = 1
            trial = replace(sorter, model=replace(sorter.model, outlier_shares=tuple(shares[1:].tolist())))
        parts = trial.weigh(sample, rng)
        order = np.argsort(np.concatenate([rows for rows, _, _ in parts]))
        log_joint = np.concatenate([weighed.log_joint for _, _, weighed in parts])[order]
        kinds, droplet = log_joint.argmax(1), range(log_joint.shape[1])[DROPLET]
        if not known.reference and not count and len(rows := np.flatnonzero(kinds != droplet)) > 1:
            like, is_settled = sample.take(rows), len(rows) == len(sample)
        widths = np.concatenate([weighed.posteriors[0].widths for _, _, weighed in parts])[order][kinds == 0]
        if known.reference and len(widths):
            annealing_photons *= float(np.clip((np.quantile(widths, 0.25) / SEARCH_WIDTH) ** 0.5, 0.5, 2))
        if known.quadrant_of is not None and (sums := sum_quadrants(*parts[0][1:], known.quadrant_of)):
            steps, errors = solve_shifts(sums, known.fringe_voxels, bool(known.reference))
            least = np.maximum(LEAST_BLUR_FRINGES * known.fringe_voxels / 2, (1 if has_moved else SURE_SIGMAS) * errors)
            if (abs(steps) > least).any():
                shifts, is_settled, has_moved = steps + (0 if shifts is None else shifts), False, True
        if is_settled:
            model = sorter.model.with_particle(0, replace(particle, annealing_photons=annealing_photons))
            sorter = replace(sorter, model=model)
            break
        sorter = _build(known, shifts, like, annealing_photons)
    if has_moved:
        # A few faint hits lead Newton's method astray, and its errors do not show that.
        unmoved = _build(known, given, like, annealing_photons)
        moved = parts if is_settled else sorter.weigh(sample, rng)
        gains = _sum_evidence(moved) - _sum_evidence(unmoved.weigh(sample, rng))
        if gains.sum() < SURE_SIGMAS * np.linalg.norm(gains):
            return unmoved
    return sorter
