"""What a model leaves unexplained in each pattern, summed in cells that the group maps onto each other.

Turning a pattern to another mate then only renumbers its cells, so no pixel has to be read again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semc_dask.constants.mates import MODEL_ERROR, N_DIRECTIONS, REACH_FRINGES, RINGS_PER_FRINGE
from semc_dask.data.detector import GOOD
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.loop import rendering
from semc_dask.emc.loop.evidence import Prepared
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.directions import spiral, unit_vectors
from semc_dask.sphere.rotations import rotated

_SLAB = 16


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


def residual_sums(cells: Cells, prepared: Prepared, photons: Photons, fits: PatternTable) -> Iterator[np.ndarray]:
    """For each pattern, (2, ring, direction): the slope and the curvature of its log-likelihood in each cell.

    They are by a change in the particle's amplitude, which stays smooth where the intensity has its minima. The
    patterns' column `beam` names their beams.
    """
    detector, fringe, spheres = prepared.geometry.detector, prepared.geometry.fringe_voxels, prepared.spheres
    inner, shape = detector.range_voxels()[0], (int(REACH_FRINGES * RINGS_PER_FRINGE), len(cells.directions))
    near = np.flatnonzero((detector.mask == GOOD) & (detector.radius_voxels < inner + REACH_FRINGES * fringe))
    images = [beam.background[near] for beam in prepared.model.beams]
    nodes = (
        harmonics.chart(prepared.particle.intensity.bandlimit, spheres.maps.shape[1] - 1).directions().reshape(3, -1)
    )
    nearest = abs(cells.directions.astype(np.float32) @ nodes.astype(np.float32)).argmax(0)

    for first in range(0, len(photons), _SLAB):
        part, shots = photons.view(first, first + _SLAB), fits.take(slice(first, first + _SLAB))
        rendered, measured = rendering.render(spheres, detector, near, shots), rendering.measure(part, detector, near)
        for own, counts, present, beam, scale in zip(
            rendered, *measured, part.table.beam, shots.background_scale, strict=True
        ):
            ring = np.floor((own[rendering.RADIUS] - inner) * (RINGS_PER_FRINGE / fringe)).astype(int)
            present = present * (present > 1e-2) * (ring >= 0) * (ring < shape[0])
            background = images[beam] * scale * present
            counts, signal = counts * (present > 0) - background, own[rendering.SIGNAL] * present
            fluence = max(counts.sum(), 0) / (signal.sum() + 1e-30)
            signal, round_signal = fluence * signal, fluence * own[rendering.ROUND_SIGNAL] * present
            change = np.sqrt(signal * round_signal)
            weight = change / (signal + background + (MODEL_ERROR * round_signal) ** 2 + 1e-30)
            cell = ring * (present > 0) * shape[1] + nearest[own[rendering.NODE].astype(int)]
            sums = [np.bincount(cell, weight * each, shape[0] * shape[1]) for each in (counts - signal, change)]
            yield np.array(sums, np.float32).reshape(2, *shape)
