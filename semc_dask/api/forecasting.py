"""The answer to a proposal's questions: how bright the patterns are, how many it takes, and from what distance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.analysis.forecast import Forecast, Speckles, radial_profile
from semc_dask.analysis.proposal import Answer, Distance, choose_distance, rounded
from semc_dask.api.simulating import inner_shells
from semc_dask.constants.planning import DISTANCE_STEP, EXACT_SYMMETRY, LEAST_FRINGES, N_DISTANCES, SPARE_REACH
from semc_dask.data.detector import GOOD, IGNORED
from semc_dask.emc import symmetry
from semc_dask.errors import InputError
from semc_dask.runtime.progress import log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.simulate import beamline
from semc_dask.simulate.beamline import Beamline
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.patterns import MOST_FRINGES, Tabulated
from semc_dask.simulate.setup import Setup
from semc_dask.sphere import groups

_ANNULI = 2000
_STEPS_PER_FRINGE = 7
_CURVE_PATTERNS, _CURVE_BEYOND_EDGE = np.logspace(2, 8, 49), 8


@dataclass(frozen=True, eq=False)
class _Annuli:
    """A detector's pixels in use, summed round the beam. Each array is (annulus,), from the inside out."""

    tangent: np.ndarray
    """Of the scattering angle."""
    good_sr: np.ndarray
    used_sr: np.ndarray

    def moved(self, factor: float) -> "_Annuli":
        """At a multiple of the distance."""
        before, after = (1 / np.hypot(1, tangent) for tangent in (self.tangent, self.tangent / factor))
        scale = (after / before) ** 3 * (1 + after**2) / (1 + before**2) / factor**2
        return _Annuli(self.tangent / factor, self.good_sr * scale, self.used_sr * scale)


def _summed(line: Beamline) -> tuple[_Annuli, np.ndarray]:
    """With the background's photons (annulus,)."""
    mask = line.detector.mask
    used = (mask < IGNORED) & (line.detector.correction > 0)
    tangent, solid_angle = line.off_axis_pixels[used] / line.distance_pixels, line.detector.correction[used]
    annulus, solid_angle = (_ANNULI * tangent / tangent.max()).astype(int), solid_angle * line.solid_angle_sr
    background = 0 * solid_angle if line.background is None else line.background[used]
    parts = solid_angle, solid_angle * tangent, solid_angle * (mask[used] == GOOD), background
    sums = np.array([np.bincount(annulus, part) for part in parts])
    used_sr, moment, good_sr, photons = sums[:, sums[0] > 0]
    return _Annuli(moment / used_sr, good_sr, used_sr), photons


@dataclass(frozen=True)
class _Scale:
    """Between scattering angles and fringes."""

    diameter_wavelengths: float

    def fringes(self, tangent: np.ndarray) -> np.ndarray:
        return 2 * np.sin(np.arctan(tangent) / 2) * self.diameter_wavelengths

    def tangent(self, fringes: float) -> float:
        """Infinite for what no flat detector can reach."""
        sine = fringes / self.diameter_wavelengths / 2
        return math.tan(2 * math.asin(sine)) if sine < 0.7 else math.inf


def check_within_edge(resolution_angstrom: float | None, line: Beamline) -> None:
    """Refuse a resolution that the detector does not reach, and say from where it would."""
    edge_angstrom = 1 / (line.detector.range_voxels()[1] * line.voxel_per_angstrom)
    if resolution_angstrom and edge_angstrom > 1.01 * resolution_angstrom:
        # For a particle 1 Å wide, fringes are q.
        scale = _Scale(1 / line.wavelength_angstrom)
        edge, wanted = scale.tangent(1 / edge_angstrom), scale.tangent(1 / resolution_angstrom)
        remedy = "Raise --photon-energy-ev, or give a larger detector"
        if line.distance_mm and wanted < math.inf:
            remedy = f"Give a --distance-mm of at most {line.distance_mm * edge / wanted:.3g}, or a higher energy"
        cause = f"{resolution_angstrom:g} Å is beyond the detector's edge, at {edge_angstrom:.1f} Å"
        raise InputError("--resolution-angstrom", cause, remedy)


def _target_fringes(wanted: float | None, diameter: float, edge: float) -> float:
    """The radius to plan for, which is the detector's `edge` unless a resolution in Å is wanted."""
    target = diameter / wanted if wanted else min(edge, MOST_FRINGES - 1)
    if not LEAST_FRINGES <= target <= MOST_FRINGES - 1:
        cause = f"{diameter / target:.3g} Å is {target:.2g} fringes of a particle that is {diameter:.0f} Å wide"
        if not wanted:
            raise InputError("the detector's edge", cause, "Shorten --distance-mm, or raise --photon-energy-ev")
        limits = f"{diameter / (MOST_FRINGES - 1):.3g} to {diameter / LEAST_FRINGES:.3g} Å"
        raise InputError("--resolution-angstrom", cause, f"Plan for {limits}")
    return min(target, edge)


def _own_symmetry(molecule: Molecule) -> str:
    found = symmetry.apparent(inner_shells(molecule), EXACT_SYMMETRY)
    return groups.NONE if found == symmetry.CYLINDRICAL else found


def _speckles(
    molecule: Molecule, setup: Setup, radii: np.ndarray, annuli: _Annuli, background: np.ndarray, reach: float
) -> tuple[Speckles, float, float]:
    """With the photons in a pattern, and those that one electron scatters into a steradian.

    The annuli have these radii in fringes, and this background in photons.
    """
    table = Tabulated(molecule, 1.0, reach, _STEPS_PER_FRINGE)
    electrons_squared = float(annuli.used_sr @ np.interp(radii, *radial_profile(table, reach), right=0))
    if not electrons_squared:
        raise InputError(setup.structure or "", "is so large that the beamstop hides it", "Raise --distance-mm")
    exposure = setup.mean_photons / electrons_squared if setup.mean_photons else beamline.photons_per_sr(setup)

    def background_at(shells: np.ndarray) -> np.ndarray:
        """The mean over each shell's pixels. It is taken as level where there are none."""
        window = np.maximum(1 - abs(shells[:, None] - radii) / shells[0], 0)
        seen = (solid_angles := window @ annuli.used_sr) > 0
        return np.interp(shells, shells[seen], (window @ background)[seen] / solid_angles[seen])

    speckles = Speckles.of(lambda points: exposure * table(points).astype(float), background_at, reach)
    return speckles, exposure * electrons_squared, exposure


def forecast(molecule: Molecule, setup: Setup, line: Beamline, resolution_angstrom: float | None) -> Answer:
    """Foretell a run on patterns of a structure, out to a resolution or else to the detector's edge."""
    check_within_edge(resolution_angstrom, line)
    diameter, (annuli, background) = molecule.diameter_angstrom, _summed(line)
    scale = _Scale(diameter / line.wavelength_angstrom)
    radii, edge_tangent = scale.fringes(annuli.tangent), float(annuli.tangent[annuli.good_sr > 0][-1])
    edge = float(radii[annuli.good_sr > 0][-1])
    target = _target_fringes(resolution_angstrom, diameter, edge)
    reach = min(max(radii[-1], SPARE_REACH * target), MOST_FRINGES)
    if radii[0] >= target:
        cause = f"{diameter / target:.3g} Å lies behind the beamstop, which reaches {diameter / radii[0]:.3g} Å"
        raise InputError("--resolution-angstrom", cause, "Ask for a finer resolution, or raise --distance-mm")
    if radii[-1] > reach:
        log.info("Photons beyond %d fringes, or %.1f Å, are not counted", MOST_FRINGES, diameter / reach)

    with one_blas_thread, step("Plan"):
        speckles, photons, exposure = _speckles(molecule, setup, radii, annuli, background, reach)
        own = _own_symmetry(molecule)
        n_imposed, n_copies = (len(groups.elements(name)) for name in (setup.symmetry or groups.NONE, own))
        here = Forecast(speckles, radii, annuli.good_sr, annuli.used_sr, n_imposed, n_copies, setup.fluence_spread)

        def at(factor: float) -> Distance:
            moved = annuli.moved(factor)
            there = scale.fringes(moved.tangent)
            each = replace(here, annulus_fringes=there, good_sr=moved.good_sr, used_sr=moved.used_sr)
            distance_mm, patterns = line.distance_mm and factor * line.distance_mm, rounded(each.patterns_for(target))
            fringe_pixels = factor * line.distance_pixels / scale.diameter_wavelengths
            return Distance(factor, distance_mm, patterns, fringe_pixels, float(there[0]))

        farthest = edge_tangent / scale.tangent(target)
        distances = [at(farthest / DISTANCE_STEP**number) for number in range(N_DISTANCES)]
        reached = [(float(count), min(here.resolved_fringes(count), edge)) for count in _CURVE_PATTERNS]
        n_shown = sum(radius < edge for _, radius in reached) + _CURVE_BEYOND_EDGE
        shannon = np.array([speckles.signal, speckles.background]) / scale.diameter_wavelengths**2
        return Answer(
            resolution_angstrom=diameter / target,
            edge_resolution_angstrom=diameter / edge,
            photons_per_pattern=photons,
            background_photons=float(background.sum()),
            log_likelihood_nats=here.log_likelihood_nats,
            given=at(1.0),
            best=choose_distance(distances),
            distances=distances,
            curve=[(count, diameter / radius) for count, radius in reached[:n_shown] if radius],
            profiles=np.vstack([speckles.radius_fringes / diameter, shannon]),
            symmetry=own,
            photons_per_sr=exposure,
            forecast=here,
            diameter_angstrom=diameter,
        )
