"""The points of the detector that a kernel visits for one pattern: its lit pixels, and a few that stand for all.

The likelihood is the sum of K log(mu) over the lit pixels, less the sum of mu over all. A fit takes the second sum
on the few points of quadrature.py, and a merge on a sample of the pixels.
So the cost of a pattern follows its photons and not the size of the detector.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.data.photons import WHOLE, Photons, offsets
from semc_dask.emc.loop.quadrature import choose_points
from semc_dask.model.geometry import Geometry
from semc_dask.runtime.simd import WIDEST, aligned_zeros, helper, rounded_up

X, Y, CURVATURE, CORRECTION, BACKGROUND, ENVELOPE, PIXEL, WEIGHT, COUNT = range(9)
"""The rows of `PixelList.values`. WEIGHT is how often a point's expected photons count in the second sum."""
_APPENDED, _UNUSED = -1, -2
N_PHASES = 16
"""A merge has so many samples of the pixels, which together hold each pixel equally often."""

_LEAST_INNER_PIXELS = 256
"""The pixels near the beamstop are those of its first fringe, or so many if that has fewer."""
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


def lists_for_fit(geometry: Geometry, setup: int, background: np.ndarray, n_own: int) -> tuple[PixelList, PixelList]:
    """The good pixels of one setup, under a background (pixel,), with room for `n_own` entries of a pattern.

    Both lists take the second sum on the points of quadrature.py. The second list also shares the pixels near the
    beamstop, so that the dark ones among them can be seen. Their weights belong to no sum.
    """
    points, detector = choose_points(geometry, setup), geometry.detector
    good, table = (detector.mask == GOOD) & (detector.setups == setup), _pixel_table(detector, background, background)
    pixels, seen, one_band = np.flatnonzero(good), np.zeros(len(detector)), np.zeros(len(detector), np.int16)
    apart, radii = _listed(table, good, seen, points, one_band, n_own), detector.radius_voxels[pixels]
    count = max(int(np.sum(radii < radii.min(initial=np.inf) + geometry.fringe_voxels)), _LEAST_INNER_PIXELS)
    # Among more pixels than this for each photon, a dark one says nothing.
    count = min(count, int(_POINTS_PER_PHOTON * geometry.shells.weights.sum()))
    seen[pixels[np.argsort(radii, kind="stable")[:count]]] = 1
    return apart, _listed(table, good, seen, points, one_band, n_own)


def count_entries(photons: Photons) -> int:
    """The most that any one of some patterns adds to a list."""
    lengths = np.diff(photons.starts) + (0 if photons.missing is None else np.diff(photons.missing.starts))
    return int(lengths.max(initial=0))


def list_pixels(detector: Detector, pixels: np.ndarray) -> PixelList:
    """The pixels with these numbers as the shared points of a list, in that order. It takes no pattern."""
    nothing = np.zeros(len(detector))
    table = _pixel_table(detector, nothing, nothing)
    return _listed(table, nothing > 0, nothing, table[pixels, : CORRECTION + 1], nothing.astype(np.int16), 0)


def list_by_group(
    detector: Detector, used: np.ndarray, group_of: np.ndarray, background: np.ndarray, n_own: int = 0
) -> PixelList:
    """The `used` pixels (pixel,), bool, under a background (pixel,), with each of their groups (pixel,) as a band."""
    table = _pixel_table(detector, background, background)
    return _listed(table, used, used * 1.0, np.zeros((0, CORRECTION + 1)), group_of, n_own)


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
