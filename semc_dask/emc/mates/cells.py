"""What a model leaves unexplained in each pattern, summed in cells that the group maps onto each other.

Turning a pattern to another mate then only renumbers its cells, so no pixel has to be read again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from semc_dask.constants.mates import MODEL_ERROR, N_DIRECTIONS, REACH_FRINGES, RINGS_PER_FRINGE
from semc_dask.constants.shot_fit import SHOT_FLOOR
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step import shot_arrays
from semc_dask.emc.e_step.shot_arrays import CENTRE_X, CENTRE_Y, N_UNKNOWNS, SIZE
from semc_dask.emc.e_step.shot_likelihood import predicted
from semc_dask.model.geometry import Geometry
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.directions import spiral, unit_vectors
from semc_dask.sphere.rotations import from_quaternions, rotated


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
    detector, fringe, spheres = geometry.detector, geometry.fringe_voxels, shot_arrays.spheres(geometry, on_rings)
    inner, shape = detector.range_voxels()[0], (int(REACH_FRINGES * RINGS_PER_FRINGE), len(cells.directions))
    learnt = (
        geometry if background is None else replace(geometry, shells=replace(geometry.shells, background=background))
    )
    by_ring_of = cache(partial(shot_arrays.pixels_by_ring, geometry, learnt))
    scales = (photons.table if background is None else fits).background_scale

    nodes = harmonics.chart(on_rings.shape[-1], spheres.maps.shape[1] - 1).directions().reshape(3, -1)
    nearest = abs(cells.directions.astype(np.float32) @ nodes.astype(np.float32)).argmax(0)
    radii = spheres.first_voxels + (np.arange(len(spheres.ring_of)) + 0.5) / (4 * spheres.per_voxel)
    ring_of = np.floor((radii - inner) * (RINGS_PER_FRINGE / fringe)).astype(int)
    is_reached = (ring_of >= 0) & (ring_of < shape[0]) & (spheres.ring_of >= 0)
    n_rings = np.searchsorted(geometry.rings.radius_voxels, inner + REACH_FRINGES * fringe)

    matrices, unknowns = from_quaternions(fits.quaternion.astype(float)), np.zeros((len(fits), N_UNKNOWNS))
    unknowns[:, SIZE], unknowns[:, [CENTRE_X, CENTRE_Y]] = np.log(fits.size), fits.centre_voxels
    for number, setup in enumerate(photons.table.setup.tolist()):
        pattern, by_ring = photons.view(number, number + 1), by_ring_of(setup)
        end = min(by_ring.ring_starts[n_rings], by_ring.good_end)
        signal, round_signal, node, quarter = predicted(by_ring, spheres, matrices[number], unknowns[number], end)
        on_slots = np.zeros((2, len(by_ring.x) + 1), np.float32)
        on_slots[:, by_ring.slot_of] = pattern.powder(len(detector)), 1 - pattern.missing_shares(len(detector))
        counts, present = on_slots[:, :end]
        present = present * (present > 1e-2) * by_ring.good[:end] * is_reached[quarter]
        expected_background = by_ring.background[:end] * scales[number] * present
        counts, signal = (
            counts * (present > 0) - expected_background,
            np.maximum(signal, SHOT_FLOOR * round_signal) * present,
        )
        fluence = max(counts.sum(), 0) / (signal.sum() + 1e-30)
        signal, round_signal = fluence * signal, fluence * round_signal * present
        change = np.sqrt(signal * round_signal)
        weight = change / (signal + expected_background + (MODEL_ERROR * round_signal) ** 2 + 1e-30)
        cell = (ring_of * is_reached)[quarter] * shape[1] + nearest[node]
        sums = [np.bincount(cell, weight * each, shape[0] * shape[1]) for each in (counts - signal, change)]
        yield np.array(sums, np.float32).reshape(2, *shape)
