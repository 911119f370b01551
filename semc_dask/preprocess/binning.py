"""Joining pixels that are much finer than a speckle, so that the cost follows the speckles."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.sampling import BINS_PER_FRINGE
from semc_dask.data.detector import IGNORED, MERGE_ONLY, Detector
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.runtime.simd import kernel

_MOST_RADIUS_VOXELS, _COARSENED_RADIUS_VOXELS = 256, 128
_FEW_PIXELS = 30_000
_BINS_TO_EDGE = (60, 200)
_SURVEY_BINS_TO_EDGE = 128
_LEAST_PIXELS_ACROSS = 1.5
_FINER = 1 << 14
"""Shares are added up this much more finely than they are kept, so that those of a whole bin come to WHOLE."""


def voxel_factor(detector: Detector) -> int:
    """How many of the detector's voxels make one of the volume's: 1, unless the cube would be huge."""
    outer = detector.range_voxels(MERGE_ONLY)[1]
    return 1 if outer <= _MOST_RADIUS_VOXELS else int(np.ceil(outer / _COARSENED_RADIUS_VOXELS))


def coarsened(detector: Detector) -> Detector:
    """The detector in the volume's voxels."""
    factor, radius = voxel_factor(detector), detector.ewald_radius_voxels
    if factor == 1:
        return detector
    return replace(detector, q_voxels=detector.q_voxels / factor, ewald_radius_voxels=radius and radius / factor)


def cube_size(detector: Detector) -> int:
    """The edge of the volume: that of `coarsened`, without making its copy of the detector."""
    return 2 * int(np.ceil(detector.range_voxels(MERGE_ONLY)[1] / voxel_factor(detector))) + 3


@kernel
def _joined(
    starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, bin_of: np.ndarray, n_bins: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    new_starts, bins, sums = np.zeros_like(starts), np.empty_like(pixels), np.empty_like(counts)
    slot_of, end = np.full(n_bins, -1, np.int64), 0
    for pattern in range(len(starts) - 1):
        for entry in range(starts[pattern], starts[pattern + 1]):
            target = bin_of[pixels[entry]]
            slot = slot_of[target]
            if slot >= new_starts[pattern] and counts[entry] < 2**31 - 1 - sums[slot]:
                sums[slot] += counts[entry]
            else:
                slot_of[target], bins[end], sums[end] = end, target, counts[entry]
                end += 1
        new_starts[pattern + 1] = end
    return new_starts, bins[:end].copy(), sums[:end].copy()


@dataclass(frozen=True, eq=False)
class Bins:
    """A detector of joined pixels. A bin's correction is the sum of its pixels'."""

    detector: Detector
    bin_of: np.ndarray | None = None
    """(pixel,), int32; None if every pixel is its own bin."""
    share_of: np.ndarray | None = None
    """(pixel,), int32: each pixel's share of its bin's correction, in units of 1 / (WHOLE * _FINER)."""

    def photons(self, photons: Photons) -> Photons:
        """Patterns on the bins."""
        if self.bin_of is None or self.share_of is None:
            return photons
        n_bins, missing = len(self.detector), photons.missing
        if missing is not None:
            shares = self.share_of[missing.pixels]
            starts, bins, sums = _joined(missing.starts, missing.pixels, shares, self.bin_of, n_bins)
            missing = Photons(starts, bins, np.clip((sums + _FINER // 2) // _FINER, 1, WHOLE))
        starts, bins, sums = _joined(photons.starts, photons.pixels, photons.counts, self.bin_of, n_bins)
        return Photons(starts, bins, sums, photons.rows, missing)

    def label(self, labels: np.ndarray | None) -> np.ndarray | None:
        """For each bin, the label (pixel,) of one of its pixels."""
        if labels is None or self.bin_of is None:
            return labels
        found = np.zeros(len(self.detector), labels.dtype)
        found[self.bin_of] = labels
        return found

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of values (pixel,) over each bin."""
        return values if self.bin_of is None else np.bincount(self.bin_of, values, len(self.detector))


def _polar_bins(detector: Detector, step_voxels: float) -> Bins:
    """Nearly square cells along circles. Pixels of different masks or setups never share one."""
    used = detector.mask < IGNORED
    if used.sum() < _FEW_PIXELS or step_voxels < _LEAST_PIXELS_ACROSS * detector.pitch_voxels:
        return Bins(detector)
    circle = (np.where(used, detector.radius_voxels, 0) / step_voxels).astype(np.int32)
    n_cells = np.rint(2 * np.pi * (np.arange(circle.max() + 1) + 0.5)).astype(np.int64)
    cell = np.cumsum(n_cells)[circle] - 1 - (detector.azimuth_rad / (2 * np.pi) % 1 * (1 - 1e-9) * n_cells[circle])
    kind = 3 * detector.setups.astype(np.int64) + detector.mask
    key = kind * n_cells.sum() + np.where(used, np.ceil(cell).astype(np.int64), 0)
    taken = np.bincount(key) > 0
    bin_of, kinds = (np.cumsum(taken) - 1).astype(np.int32)[key], np.flatnonzero(taken) // n_cells.sum()

    weight = np.multiply(detector.correction, used, dtype=float)
    correction = np.bincount(bin_of, weight)
    q_voxels = np.stack([np.bincount(bin_of, weight * part) for part in detector.q_voxels.T], axis=1)
    # A mean of points along an arc falls inside it.
    lengths = np.bincount(bin_of, weight * detector.radius_voxels) / np.maximum(correction, 1e-300)
    q_voxels *= (lengths / np.maximum(np.linalg.norm(q_voxels, axis=1), 1e-300))[:, None]
    setup_of = None if detector.setup_of is None else (kinds // 3).astype(np.int32)
    mask = (kinds % 3).astype(np.uint8)
    share_of = (weight * (WHOLE * _FINER / np.maximum(correction, 1e-290))[bin_of] + 0.5).astype(np.int32)
    return Bins(Detector(q_voxels, correction, mask, detector.ewald_radius_voxels, setup_of), bin_of, share_of)


def for_survey(detector: Detector) -> Bins:
    """Bins that are fine enough for any particle that the highest bandlimit can hold."""
    return _polar_bins(detector, detector.range_voxels(MERGE_ONLY)[1] / _SURVEY_BINS_TO_EDGE)


def for_fringe(detector: Detector, fringe_voxels: float) -> Bins:
    """Bins that lose nothing of a particle with this fringe."""
    outer = detector.range_voxels(MERGE_ONLY)[1]
    return _polar_bins(detector, outer / np.clip(BINS_PER_FRINGE * outer / fringe_voxels, *_BINS_TO_EDGE))
