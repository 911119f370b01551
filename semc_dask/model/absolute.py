"""Photons in absolute units. A pixel counts fluence x r_e² x solid angle x polarisation x |F|², with F in electrons."""

import numpy as np

from semc_dask.data.detector import IGNORED, Detector

ELECTRON_RADIUS_UM = 2.8179403e-9
WATER_ELECTRONS_PER_ANGSTROM3 = 0.334
ELECTRONS_PER_KDA = 533.0
"""Of a protein. A nucleic acid has 3 % fewer."""
_CENTRAL_PIXELS = 400


def measure_solid_angle_sr(detector: Detector, setup: int = 0) -> float:
    """Of a pixel whose correction is 1, times its polarisation. The detector must not be binned."""
    from scipy.spatial import Delaunay

    assert detector.ewald_radius_voxels
    own = np.flatnonzero((detector.mask < IGNORED) & (detector.setups == setup))
    own = own[np.argsort(detector.radius_voxels[own], kind="stable")[:_CENTRAL_PIXELS]]
    # Any lattice has two triangles for each point. The few that span a gap do not move the median.
    corners = (points := detector.position_voxels[own].astype(float))[Delaunay(points, qhull_options="QJ").simplices]
    area = np.median(abs(np.linalg.det(corners[:, 1:] - corners[:, :1])))
    radius = 1 / np.median(detector.curvature[own]) if detector.setup_of is not None else detector.ewald_radius_voxels
    cosines = 1 / np.sqrt(1 + (points**2).sum(1) / radius**2)
    return float(area / radius**2 * np.median(cosines**3 / detector.correction[own]))


def count_hydrogens(atomic_numbers: np.ndarray, occupancies: np.ndarray) -> float:
    """Those that the atoms (atom,) of a biomolecule lack. Most structures leave them out, though they are 13 % of F."""
    hydrogen, carbon, phosphorus = (occupancies @ (atomic_numbers == number) for number in (1, 6, 15))
    # The mean amino acid has 1.58 to a carbon, and a nucleotide four fewer than that would give.
    return float(max(1.58 * carbon - 4 * phosphorus - hydrogen, 0))
