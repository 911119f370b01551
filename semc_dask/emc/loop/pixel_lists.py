"""The points of the detector that a kernel visits for one pattern: its lit pixels, and a few that stand for all.

The likelihood is the sum of K log(mu) over the lit pixels, less the sum of mu over all. The second sum is taken on the
pixels themselves only near the beamstop, where the intensity is steep. Farther out a fit takes it on a lattice, and a
merge on a sample of the pixels. So the cost of a pattern follows its photons and not the size of the detector.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.data.photons import WHOLE, offsets
from semc_dask.runtime.simd import WIDEST, aligned_zeros, helper, rounded_up

X, Y, CURVATURE, CORRECTION, BACKGROUND, ENVELOPE, PIXEL, WEIGHT, COUNT = range(9)
"""The rows of `PixelList.values`. WEIGHT is how often a point's expected photons count in the second sum."""
_APPENDED, _UNUSED = -1, -2
N_PHASES = 16
"""A merge has so many samples of the pixels, which together hold each pixel equally often."""

_LATTICES = ((0.3, 0.2, 1.0), (0.6, 1.0, 2.5))
"""In fringes: each lattice's step, and how far beyond the beamstop it begins and ends taking over from the finer one.

A lattice sums a function exactly if it has a point for each fringe, and the coarse step leaves a margin for the
survey's error. A hand-over must itself be smooth, and the central speckle is too steep for the coarse lattice.
"""
_POINTS_PER_PHOTON = 6
"""The sample of a merge has so many pixels for each photon expected, and so adds at most a sixth to the variance."""


class PixelList(NamedTuple):
    """Points that every pattern shares, followed by room for its own."""

    values: np.ndarray
    """(row, point), float32."""
    n_lattice: int
    """The first points only stand for expected photons, and never have a count. It is a whole number of vectors."""
    n_shared: int
    slot_of: np.ndarray
    """(pixel,), int32: its place among the shared points, or else negative."""
    pixels: np.ndarray
    """(pixel, row up to PIXEL), float32."""
    background_photons: float
    """In all the pixels that it stands for."""
    band_starts: np.ndarray
    """(band + 1,): where the shared pixels of each ring of the detector begin. Each has a whole number of vectors."""


def _cubic_weights(places: np.ndarray) -> np.ndarray:
    """Lagrange's weights (4, point) of the nodes -1, 0, 1 and 2, at places (point,) between 0 and 1."""
    nodes = range(-1, 3)
    return np.array(
        [np.prod([(places - other) / (node - other) for other in nodes if other != node], 0) for node in nodes]
    )


def _lattice(positions: np.ndarray, corrections: np.ndarray, step_voxels: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (point, 2) and weights (point,) that sum a slow function as pixels at positions (pixel, 2) do."""
    places = positions / step_voxels
    corners, reach = np.floor(places).astype(int), int(abs(places).max()) + 3
    along_x, along_y = (_cubic_weights(part) for part in (places - corners).T)
    nodes = corners.T[:, None] + np.arange(-1, 3)[:, None] + reach
    cells = nodes[0][:, None] * (2 * reach + 1) + nodes[1]
    sums = np.bincount(cells.ravel(), (along_x[:, None] * along_y * corrections).ravel())
    used = np.flatnonzero(sums)
    return (np.stack(np.divmod(used, 2 * reach + 1), axis=1) - reach) * step_voxels, sums[used]


@lru_cache(maxsize=8)
def _quadrature(detector: Detector, setup: int, fringe_voxels: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's own weight (pixel,), and the lattices' points (point, 2) and corrections (point,) for the rest."""
    good = (detector.mask == GOOD) & (detector.setups == setup)
    positions, radii = detector.position_voxels[good], np.linalg.norm(detector.position_voxels, axis=1)
    levels = [level for level in _LATTICES if level[0] * fringe_voxels > 1.3 * detector.pitch_voxels and good.any()]

    def taken_over(radius_voxels: np.ndarray, level: int) -> np.ndarray:
        """The share that this lattice and the coarser ones have."""
        if level == len(levels):
            return 0 * radius_voxels
        _, first, last = levels[level]
        beyond = (radius_voxels - radii[good].min()) / fringe_voxels
        return np.sin(np.pi / 2 * np.clip((beyond - first) / (last - first), 0, 1)) ** 2

    points, corrections = [np.zeros((0, 2))], [np.zeros(0)]
    for level, (step, _, _) in enumerate(levels):
        nodes, weights = _lattice(positions, detector.correction[good], step * fringe_voxels)
        own = np.linalg.norm(nodes, axis=1)
        shares = taken_over(own, level) - taken_over(own, level + 1)
        points.append(nodes[shares > 0])
        corrections.append((weights * shares)[shares > 0])
    return good * (1 - taken_over(radii, 0)), np.concatenate(points), np.concatenate(corrections)


def _pixel_table(detector: Detector, background: np.ndarray, envelope: np.ndarray) -> np.ndarray:
    places, numbers = detector.position_voxels.T, np.arange(len(detector))
    columns = *places, detector.curvature, detector.correction, background, envelope, numbers
    return np.stack(columns, axis=1, dtype=np.float32, casting="unsafe")


def _listed(
    table: np.ndarray, used: np.ndarray, weights: np.ndarray, lattice: np.ndarray, band_of: np.ndarray, n_own: int
) -> PixelList:
    """`weights` (pixel,) are 0 for a pixel that is not shared, and `lattice` is (point, row up to CORRECTION)."""
    shared, n_lattice = np.flatnonzero(weights), rounded_up(len(lattice), WIDEST)
    shared = shared[np.argsort(band_of[shared], kind="stable")]
    if not band_of.any():
        shared = shared[np.argsort(table[shared, X] ** 2 + table[shared, Y] ** 2, kind="stable")]
    lengths = np.bincount(band_of[shared], minlength=band_of.max() + 1)
    starts = n_lattice + offsets(-(-lengths // WIDEST) * WIDEST)
    slots = np.arange(len(shared)) + (starts - offsets(lengths))[band_of[shared]]
    # An odd number of vectors keeps the rows from competing for the same lines of the cache.
    values = aligned_zeros((COUNT + 1, (rounded_up(starts[-1] + n_own, WIDEST) // WIDEST + 1 | 1) * WIDEST))
    values[: CORRECTION + 1, : len(lattice)], values[WEIGHT, : len(lattice)] = lattice.T, 1
    values[:WEIGHT, slots], values[WEIGHT, slots] = table[shared].T, weights[shared]
    slot_of = np.where(used, np.int32(_APPENDED), np.int32(_UNUSED))
    slot_of[shared] = slots
    return PixelList(values, n_lattice, int(starts[-1]), slot_of, table, float(used @ table[:, BACKGROUND]), starts)


def lists_for_fit(
    detector: Detector, setup: int, fringe_voxels: float, background: np.ndarray, n_own: int
) -> tuple[PixelList, PixelList]:
    """The good pixels of one setup, under a background (pixel,), with room for `n_own` entries of a pattern.

    The first list keeps the two sums apart: all its shared points belong to the second, and take no counts. In the
    other list the pixels near the beamstop take their counts, so that the dark ones among them can be seen.
    """
    weights, points, corrections = _quadrature(detector, setup, fringe_voxels)
    good, table = (detector.mask == GOOD) & (detector.setups == setup), _pixel_table(detector, background, background)
    curvature = np.full(len(points), np.median(detector.curvature[good]) if len(points) else 0)
    lattice, one_band = np.column_stack([points, curvature, corrections]), np.zeros(len(detector), np.int16)
    inner = table[weights > 0, : CORRECTION + 1]
    inner[:, CORRECTION] *= weights[weights > 0]
    apart = _listed(table, good, 0 * weights, np.concatenate([inner, lattice]), one_band, n_own)
    return apart, _listed(table, good, weights, lattice, one_band, n_own)


def list_pixels(detector: Detector, pixels: np.ndarray) -> PixelList:
    """The pixels with these numbers as the shared points of a list, in that order. It takes no pattern."""
    nothing = np.zeros(len(detector))
    table = _pixel_table(detector, nothing, nothing)
    return _listed(table, nothing > 0, nothing, table[pixels, : CORRECTION + 1], nothing.astype(np.int16), 0)


def list_by_group(detector: Detector, used: np.ndarray, group_of: np.ndarray) -> PixelList:
    """The `used` pixels (pixel,), bool, with each of their groups (pixel,) as a band. It takes no pattern."""
    nothing = np.zeros(len(detector))
    return _listed(
        _pixel_table(detector, nothing, nothing), used, used * 1.0, np.zeros((0, CORRECTION + 1)), group_of, 0
    )


@lru_cache(maxsize=4)
def _phases(detector: Detector) -> np.ndarray:
    """(pixel,): consecutive numbers round each ring, so that every sample of the pixels is spread evenly."""
    order = np.lexsort((detector.azimuth_rad, np.rint(detector.radius_voxels / detector.pitch_voxels)))
    return np.argsort(order)


def lists_for_merge(
    detector: Detector,
    setup: int,
    expected: np.ndarray,
    background: np.ndarray,
    bands: tuple[np.ndarray, np.ndarray],
    n_own: int,
    n_lists: int,
) -> list[PixelList]:
    """Samples of all the pixels in use of one setup. `expected` (pixel,) is its mean pattern.

    `bands` are the ring and the envelope (pixel,) of background.py, and `n_lists` is a power of two, up to N_PHASES.
    """
    (band_of, envelope), used = bands, (detector.mask < IGNORED) & (detector.setups == setup)
    table = _pixel_table(detector, background, envelope)
    strides = 2 ** np.clip(-np.log2(_POINTS_PER_PHOTON * expected + 1e-30), 0, np.log2(n_lists)).astype(int)
    places, lattice = _phases(detector) % strides, np.zeros((0, CORRECTION + 1))
    return [
        _listed(table, used, used * strides * (places == phase % strides), lattice, band_of.astype(np.int16), n_own)
        for phase in range(strides[used].max(initial=1))
    ]


@helper
def _append(points: PixelList, pixel: Any, weight: float, count: float, end: int) -> None:
    for row in range(WEIGHT):
        points.values[row, np.uint64(end)] = points.pixels[pixel, row]
    points.values[WEIGHT, np.uint64(end)], points.values[COUNT, np.uint64(end)] = weight, count


@helper
def fill(points: PixelList, entries: Any, missing: Any, pattern: int) -> tuple[int, float]:
    """Put one pattern into a list. Return where its points end, and the background of the pixels that it has.

    `entries` and `missing` are `Photons.arrays`. A missing pixel is a point that takes its own share back.
    """
    values, end, background = points.values, points.n_shared, points.background_photons
    for at in range(points.n_lattice, end):
        values[COUNT, np.uint64(at)] = 0
    starts, pixels, counts = entries
    for entry in range(np.uint64(starts[pattern]), np.uint64(starts[pattern + 1])):
        pixel = np.uint32(pixels[entry])
        slot = points.slot_of[pixel]
        if slot >= 0:
            values[COUNT, np.uint32(slot)] += counts[entry]
        elif slot == _APPENDED:
            _append(points, pixel, 0.0, counts[entry], end)
            end += 1
    starts, pixels, counts = missing
    for entry in range(np.uint64(starts[pattern]), np.uint64(starts[pattern + 1])):
        pixel = np.uint32(pixels[entry])
        if points.slot_of[pixel] != _UNUSED:
            _append(points, pixel, -counts[entry] / WHOLE, 0.0, end)
            background -= counts[entry] / WHOLE * points.pixels[pixel, BACKGROUND]
            end += 1
    while end % WIDEST:
        values[WEIGHT, end] = values[COUNT, end] = 0
        end += 1
    return end, background
