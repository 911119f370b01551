"""What a model leaves unexplained in each pattern, summed in cells that the group maps onto each other.

Turning a pattern to another mate then only renumbers its cells, so no pixel has to be read again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semc_dask.constants.mates import MODEL_ERROR, N_DIRECTIONS, REACH_FRINGES, RINGS_PER_FRINGE
from semc_dask.constants.shot_fit import SHOT_FLOOR
from semc_dask.data.detector import GOOD, Detector
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step import shot_arrays
from semc_dask.model import forward
from semc_dask.model.geometry import Geometry
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.directions import spiral, unit_vectors
from semc_dask.sphere.rotations import rotated


@dataclass(frozen=True, eq=False)
class Cells:
    """A point group as it lies in a model, and directions that it permutes."""

    group: str
    matrix: np.ndarray
    """(3, 3): turns the model into the group's own frame."""

    @cached_property
    def turns(self) -> np.ndarray:
        """The group's matrices (mate, 3, 3) in the model's frame, the identity first."""
        return self.matrix.T @ groups.elements(self.group) @ self.matrix

    @cached_property
    def directions(self) -> np.ndarray:
        """(direction, 3), in the model's frame. Each stands for its opposite too."""
        points = unit_vectors(*spiral(N_DIRECTIONS)[::-1])
        points = points[groups.distinct(points, self.group)] @ self.matrix
        return (points @ self.turns.swapaxes(1, 2)).reshape(-1, 3)

    @cached_property
    def images(self) -> np.ndarray:
        """(mate, direction): the direction that each is turned to."""
        return np.array([abs(self.directions @ turn.T @ self.directions.T).argmax(1) for turn in self.turns])

    def symmetrised(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean of functions (shell, degree, order) over the group."""
        return rotated(groups.symmetrised(rotated(coefficients, self.matrix), self.group), self.matrix.T)


def residual_sums(
    cells: Cells,
    on_rings: np.ndarray,
    background: np.ndarray | None,
    geometry: Geometry,
    photons: Photons,
    fits: PatternTable,
) -> Iterator[np.ndarray]:
    """For each pattern, (2, ring, direction): the slope and the curvature of its log-likelihood in each cell.

    They are by a change in the amplitude of `on_rings` (ring, degree, order), which stays smooth where the intensity
    has its minima. `background` (pixel,) is one that was learnt, and takes the place of the geometry's.
    """
    from scipy.ndimage import map_coordinates

    whole, fringe = geometry.detector, geometry.fringe_voxels
    inner = whole.range_voxels()[0]
    pixels = np.flatnonzero((whole.mask == GOOD) & (whole.radius_voxels < inner + REACH_FRINGES * fringe))
    detector = Detector(whole.q_voxels[pixels], whole.correction[pixels], whole.mask[pixels])
    image = geometry.shells.of_background.weight[pixels] if background is None else background[pixels]
    scales = (photons.table if background is None else fits).background_scale

    spheres = shot_arrays.spheres(geometry, on_rings)
    n_steps, shape = spheres.maps.shape[1] - 1, (int(REACH_FRINGES * RINGS_PER_FRINGE), len(cells.directions))
    nodes = harmonics.chart(on_rings.shape[-1], n_steps).directions()
    nearest = abs(np.tensordot(cells.directions.astype(np.float32), nodes.astype(np.float32), 1)).argmax(0)
    for number, setup in enumerate(photons.table.setup):
        pattern = photons.view(number, number + 1)
        x, y, z = forward.scattering_vectors(detector, fits.take(slice(number, number + 1)))[0].T.astype(np.float32)
        off_axis, north = np.hypot(x, y), np.where(z < 0, np.float32(-1), np.float32(1))
        radius = np.hypot(off_axis, z)
        row, column = np.arctan2(off_axis, abs(z)), np.arctan2(north * y, north * x) + np.pi
        places = [(radius - spheres.first_voxels) * spheres.per_voxel, *np.array([row, column]) * (2 * n_steps / np.pi)]
        ring = np.floor((radius - inner) * (RINGS_PER_FRINGE / fringe)).astype(int)
        present = (whole.setups[pixels] == setup) * (1 - pattern.missing_shares(len(whole))[pixels])
        is_used = (ring >= 0) & (ring < shape[0]) & (places[0] < len(spheres.means) - 2) & (present > 1e-2)

        mean = np.interp(places[0], np.arange(len(spheres.means)), spheres.means)
        model = np.maximum(map_coordinates(spheres.maps, places, order=1, mode="nearest"), SHOT_FLOOR * mean)
        unwanted, exposure = image * scales[number] * present, detector.correction * present * is_used
        counts = (pattern.powder(len(whole))[pixels] - unwanted) * is_used
        exposure *= max(counts.sum(), 0) / (exposure @ model + 1e-30)
        signal, round_signal = exposure * model, exposure * mean
        change = np.sqrt(signal * round_signal)
        weight = change / (signal + unwanted + (MODEL_ERROR * round_signal) ** 2 + 1e-30)
        cell = is_used * ring * shape[1] + nearest[tuple(np.rint(places[1:]).astype(int))]
        sums = [np.bincount(cell, weight * each, shape[0] * shape[1]) for each in (counts - signal, change)]
        yield np.array(sums, np.float32).reshape(2, *shape)
