"""What a particle's intensity leaves unexplained in its patterns, summed on coarse cells of its own frame."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from semc_dask.constants.classes import CELLS_PER_FRINGE, MODEL_ERROR, RESIDUAL_FRINGES
from semc_dask.data.detector import GOOD
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.loop import rendering
from semc_dask.emc.loop.evidence import Prepared
from semc_dask.emc.loop.rendering import BY_SIZE, RADIUS, ROUND_SIGNAL, SIGNAL, X, Y, Z
from semc_dask.runtime.simd import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SLAB_PIXELS = 200_000
_N_FITTED = 6
"""The unknowns that a pattern's noise has pulled on: three angles, the fluence, the size and the background's scale."""


class Residuals(NamedTuple):
    """Of some patterns. The two matrices are (pattern, cell), and have the same entries."""

    values: "csr_array"
    """The counts less their expectation, over their noise."""
    responses: "csr_array"
    """What a change in the intensity by its sphere's mean would add to those."""
    excess: np.ndarray
    """(pattern,): the sum of the squared values, less what Poisson noise would give."""
    features: np.ndarray
    """(pattern,): the same sum for the intensity's own features."""


@kernel
def _sum_by_cell(rendered: Any, counts: Any, seen: Any, background: Any, per_voxel: float, n_across: int) -> Any:
    """Each pattern's cells, where its entries start, and their sums (entry, 5).

    Those are of the counts, the model, a featureless particle, the background, and the model's change with size.
    `rendered` is from `render`, and the next three are (pattern, pixel).
    """
    n_patterns, n_pixels = seen.shape
    starts, cells = np.zeros(n_patterns + 1, np.int64), np.empty(n_patterns * n_pixels, np.int32)
    sums, entry_of, end = np.zeros((len(cells), 5), np.float32), np.full(n_across**3 // 2 + 1, -1, np.int64), 0
    for pattern in range(n_patterns):
        own = rendered[pattern]
        for pixel in range(n_pixels):
            share, length = seen[pattern, pixel], own[RADIUS, pixel] * per_voxel
            if share == 0 or not length < n_across // 2:
                continue
            x, y, z = round(own[X, pixel] * length), round(own[Y, pixel] * length), round(own[Z, pixel] * length)
            # A point and its Friedel mate share a cell.
            cell = abs((x * n_across + y) * n_across + z)
            if entry_of[cell] < starts[pattern]:
                entry_of[cell], cells[end], end = end, cell, end + 1
            entry = entry_of[cell]
            sums[entry, 0] += counts[pattern, pixel]
            sums[entry, 1] += share * own[SIGNAL, pixel]
            sums[entry, 2] += share * own[ROUND_SIGNAL, pixel]
            sums[entry, 3] += share * background[pattern, pixel]
            sums[entry, 4] += share * own[BY_SIZE, pixel]
        starts[pattern + 1] = end
    return cells[:end].copy(), starts, sums[:end].copy()


def _without(values: np.ndarray, nuisances: list[np.ndarray], row: np.ndarray) -> np.ndarray:
    """What is left of values (entry,) once the best sum of `nuisances` is taken from each row."""
    while nuisances:
        axis, *others = nuisances
        dual = axis / (np.bincount(row, axis**2) + 1e-30)[row]
        values, *nuisances = (each - axis * np.bincount(row, each * dual)[row] for each in (values, *others))
    return values


def _of_cells(cells: np.ndarray, starts: np.ndarray, sums: np.ndarray, n_cells: int) -> Residuals:
    from scipy import sparse

    count = len(starts) - 1
    (counts, signal, flat, background, by_size), row = sums.T, np.repeat(np.arange(count), np.diff(starts))

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(row, values, count)

    above = np.maximum(total(counts - background), 1)
    signal, flat = (each * (above / (total(each) + 1e-30))[row] for each in (signal, flat))
    noise = np.sqrt(signal + background + MODEL_ERROR * flat + (MODEL_ERROR * flat) ** 2 + 1e-9)
    left = _without(
        (counts - signal - background) / noise, [each / noise for each in (signal, background, by_size)], row
    )
    features = ((signal - flat) / noise) ** 2
    fitted = _N_FITTED * total(features * (signal + background) / noise**2) / (total(features) + 1e-30)
    # Without features, the three angles have nothing to pull on.
    fitted *= 1 - 1.5 / (total(features) + 3)
    values, responses = (
        sparse.csr_array((each.astype(np.float32), cells, starts), (count, n_cells)) for each in (left, flat / noise)
    )
    return Residuals(values, responses, total(left**2 - counts / noise**2) + fitted, total(features))


def find_residuals(prepared: Prepared, photons: Photons, fits: PatternTable) -> Residuals:
    """Of patterns, whose column `beam` names their beams, at their `fits` to one particle."""
    from scipy import sparse

    detector, fringe = prepared.geometry.detector, prepared.geometry.fringe_voxels
    inner, outer = detector.range_voxels()
    reach = min(outer, inner + RESIDUAL_FRINGES * fringe)
    near = np.flatnonzero((detector.mask == GOOD) & (detector.radius_voxels <= reach))
    images = np.array([beam.background[near] for beam in prepared.model.beams], np.float32)
    per_voxel, step, parts = CELLS_PER_FRINGE / fringe, _SLAB_PIXELS // len(near) + 1, []
    n_across = 2 * int(1.2 * reach * per_voxel) + 3
    for first in range(0, len(photons), step):
        part, shots = photons.view(first, first + step), fits.take(slice(first, first + step))
        rendered = np.ascontiguousarray(rendering.render(prepared.spheres, detector, near, shots))
        background = images[part.table.beam] * shots.background_scale[:, None]
        counts, seen = rendering.measure(part, detector, near)
        cells, starts, sums = _sum_by_cell(rendered, counts, seen, background, per_voxel, n_across)
        parts.append(_of_cells(cells, starts, sums, n_across**3 // 2 + 1))
    values, responses, excess, features = zip(*parts, strict=True)
    return Residuals(
        sparse.vstack(values, "csr"), sparse.vstack(responses, "csr"), np.concatenate(excess), np.concatenate(features)
    )
