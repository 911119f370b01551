"""How evenly the patterns' orientations cover the sphere."""

import numpy as np

from semc_dask.sphere import groups
from semc_dask.sphere.rotations import from_quaternions

_MOST_DIRECTIONS = 200_000


def thinned(numbers: np.ndarray) -> np.ndarray:
    """As many of some patterns (pattern,) as it takes to judge their coverage."""
    return numbers[:: len(numbers) // _MOST_DIRECTIONS + 1]


def beam_directions(quaternions: np.ndarray, symmetry: str) -> np.ndarray:
    """Unit vectors (pattern, 3) of the beam in the volume, for rotations (pattern, 4) of the detector.

    Opposite directions see the same slice, so all are given with z >= 0. With a symmetry, the patterns are
    dealt out over its asymmetric units.
    """
    elements = groups.elements(symmetry)
    beams = from_quaternions(quaternions)[:, :, 2]
    beams = np.einsum("kij,kj->ki", elements[np.arange(len(beams)) % len(elements)], beams)
    return beams * np.where(beams[:, 2:] < 0, -1, 1)


def evenness(beams: np.ndarray) -> float:
    """The share of the sphere that even coverage would need for the same crowding: 1 if even, near 0 for one view."""
    rows = int(np.clip(np.sqrt(len(beams) / 40), 2, 6))
    azimuths = np.arctan2(beams[:, 1], beams[:, 0])
    # Equal steps of height cut equal areas.
    counts = np.histogram2d(np.minimum(beams[:, 2], 1), azimuths, (rows, 4 * rows), ((0, 1), (-np.pi, np.pi)))[0]
    pairs = (counts * (counts - 1)).sum()
    return float(min(len(beams) * (len(beams) - 1) / (counts.size * pairs), 1)) if pairs else 1.0
