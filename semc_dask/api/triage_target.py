"""The particle that a triage looks for, brought onto each run's detector."""

import math
from dataclasses import replace

import numpy as np

from semc_dask.api.references import Reference
from semc_dask.constants.classes import REFERENCE_BANDLIMIT
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.recording import Scatterer
from semc_dask.errors import InputError
from semc_dask.model.intensity import Intensity
from semc_dask.model.reference import sample_cube
from semc_dask.runtime.progress import step
from semc_dask.sphere import harmonics

_FRINGES = 7
"""So many beyond the beamstop hold all that sorts a hit. Farther out, a real particle departs from its model."""
_LARGEST_SIZE = 1.25


class Target:
    """A structure or a map. Its intensity is worked out once for all runs."""

    def __init__(self, reference: Reference, mass_kda: float | None) -> None:
        if isinstance(reference.particle, np.ndarray):
            remedy = "Give a structure or a density, such as the density.mrc of a run"
            raise InputError(reference.path, "is an intensity, which a triage cannot take a size from", remedy)
        self.reference, self.electrons = reference, reference.count_electrons(mass_kda)
        self.digest = f"{reference.digest}-{self.electrons}"
        self._by_reach: dict[int, Intensity] = {}

    def _transform(self, n_fringes: int) -> Intensity:
        """On spheres whose radii are in 1/Å."""
        if n_fringes not in self._by_reach:
            with step("Model") as progress:
                reach = _LARGEST_SIZE * n_fringes / self.reference.diameter_angstrom
                cube, step_per_angstrom = self.reference.transform(self.electrons or 1.0, reach)
                radii = np.arange(len(cube) // 2 - 1.0)
                coefficients = sample_cube(cube, radii, REFERENCE_BANDLIMIT)
                self._by_reach[n_fringes] = Intensity(radii * step_per_angstrom, coefficients)
                electrons = f", with {self.electrons:,.0f} electrons" if self.electrons else ", of unknown mass"
                progress.advance(
                    1, f"{self.reference.path.name}: {self.reference.diameter_angstrom:.0f} Å across{electrons}"
                )
        return self._by_reach[n_fringes]

    def fit_to(self, detector: Detector, wavelength_angstrom: float | None) -> tuple[Detector, float, Intensity]:
        """The detector without the pixels that are not needed, the period of the fringes, and the intensity."""
        if not (voxel := detector.voxel_per_angstrom(wavelength_angstrom)):
            remedy = "Give --photon-energy-ev, or leave out --reference"
            raise InputError(self.reference.path, "has its size in Å, but the data have no such scale", remedy)
        fringe, (inner, outer) = 1 / (voxel * self.reference.diameter_angstrom), detector.range_voxels()
        if fringe < 1.5 * detector.pitch_voxels:
            cause = f"is {self.reference.diameter_angstrom:,.0f} Å across, so its fringes are too fine for these pixels"
            raise InputError(self.reference.path, cause, "Check the particle, the distance and the photon energy")
        n_fringes = math.ceil(min(inner / fringe + _FRINGES, outer / fringe))
        found, is_far = self._transform(n_fringes), detector.radius_voxels > n_fringes * fringe
        limit = 1 / (voxel * (self.reference.finest_angstrom + 1e-9) * _LARGEST_SIZE)
        is_far |= detector.radius_voxels > max(limit, inner + 2 * fringe)
        detector = replace(detector, mask=np.where(is_far, np.uint8(IGNORED), detector.mask))
        return detector, fringe, Intensity(found.radius_voxels / voxel, found.coefficients)

    @property
    def scatterer(self) -> Scatterer | None:
        """None without a mass, or while no run has needed its intensity."""
        if not (self.electrons and self._by_reach):
            return None
        found = self._by_reach[max(self._by_reach)]
        radii = np.arange(2 * len(found.radius_voxels) - 1) * found.radius_voxels[1] / 2
        return Scatterer(self.electrons, float(radii[1]), tuple(harmonics.means(found.at(radii)).tolist()))
