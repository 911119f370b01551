"""What a particle gives single pixels at the poses of some patterns, for those who look into the residuals."""

from typing import Any

import numpy as np

from semc_dask.constants.motion import MOST_MODES
from semc_dask.data.detector import Detector
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.emc.loop import pixel_lists
from semc_dask.emc.loop.likelihood import (
    BY_SPHERE,
    COLUMN,
    MEAN,
    N_NOTES,
    NX,
    NY,
    NZ,
    ROW,
    SPHERE,
    VALUE,
    Spheres,
    given,
    look_up,
    read,
)
from semc_dask.emc.loop.pixel_lists import CORRECTION, PixelList
from semc_dask.model.components import CENTRE, COORDINATES, N_UNKNOWNS, SIZE
from semc_dask.runtime.simd import LANES, aligned_room, kernel, store, to_floats, to_integers
from semc_dask.sphere import rotations

SIGNAL, ROUND_SIGNAL, BY_SIZE, RADIUS, X, Y, Z, NODE = range(8)
"""The rows of `render`: a pixel's signal at unit fluence, the same for a featureless particle, the slope of the first
by the log of the size, and its place in the model as a radius, a unit vector and the nearest node of the chart.
"""


@kernel
def _render(spheres: Spheres, points: PixelList, matrices: Any, unknowns: Any, out: Any) -> None:
    notes, width = aligned_room(points.values.shape[1] * N_NOTES), points.n_shared
    for pattern in range(len(out)):
        look_up(spheres, points, (0, width), matrices[pattern], unknowns[pattern], notes, True)
        for at in range(0, width, LANES):
            correction, first = given(points, CORRECTION, at), pattern * (NODE + 1) * width + at
            radius = read(notes, SPHERE, at) * (1 / spheres.per_voxel) + spheres.first_voxels
            row, column = to_integers(read(notes, ROW, at) + 0.5), to_integers(read(notes, COLUMN, at) + 0.5)
            store(out, first + SIGNAL * width, read(notes, VALUE, at) * correction)
            store(out, first + ROUND_SIGNAL * width, read(notes, MEAN, at) * correction)
            store(out, first + BY_SIZE * width, read(notes, BY_SPHERE, at) * correction * radius * spheres.per_voxel)
            store(out, first + RADIUS * width, radius)
            store(out, first + X * width, read(notes, NX, at))
            store(out, first + Y * width, read(notes, NY, at))
            store(out, first + Z * width, read(notes, NZ, at))
            store(out, first + NODE * width, to_floats(row * spheres.maps.shape[2] + column))


def render(spheres: Spheres, detector: Detector, pixels: np.ndarray, fits: PatternTable) -> np.ndarray:
    """(pattern, row, pixel), float32, for the pixels with these numbers. A place stands for its opposite too."""
    points, unknowns = pixel_lists.list_pixels(detector, pixels), np.zeros((len(fits), N_UNKNOWNS + MOST_MODES))
    unknowns[:, SIZE], unknowns[:, CENTRE] = np.log(fits.size), fits.centre_voxels
    unknowns[:, COORDINATES] = fits.coordinate
    out = np.empty((len(fits), NODE + 1, points.n_shared), np.float32)
    _render(spheres, points, rotations.from_quaternions(fits.quaternion.astype(float)), unknowns, out)
    return out[..., : len(pixels)]


def measure(photons: Photons, detector: Detector, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts (pattern, pixel) in the pixels with these numbers, and the share of each that was measured."""
    from scipy import sparse

    def dense(entries: Photons) -> np.ndarray:
        matrix = sparse.csr_array((entries.counts, entries.pixels, entries.starts), (len(entries), len(detector)))
        return matrix.toarray().take(pixels, 1).astype(np.float32)

    seen = (detector.setups[pixels] == photons.table.setup[:, None]).astype(np.float32)
    if photons.missing is not None:
        seen *= np.maximum(1 - dense(photons.missing) / WHOLE, 0)
    return dense(photons), seen
