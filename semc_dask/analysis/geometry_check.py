"""Signs of a wrong geometry in the sum of the patterns, which should be smooth, and round about the beam."""

from dataclasses import dataclass

import numpy as np

from semc_dask.data.detector import IGNORED, Detector

WRONG_CENTRE = "The beam centre looks wrong"
"""How that warning begins."""
_CELLS_TO_EDGE = 32
_LEAST_CELLS = 100
_ROUND_TO = 0.1
"""How far from round a sum may be for reasons other than counting, as a share of its value."""
_LEAST_SHIFT_PIXELS = 0.9
_MOST_MISFIT_LEFT = 0.6
_MANY_PATTERNS = 100
_SIGMAS = 5
_BRIGHT_PHOTONS = 50
_LEAST_EXPOSURE = 0.05
_MOST_PIXELS, _CELLS_ACROSS = 1 << 21, 800


def _on_coarse_grid(detector: Detector, *arrays: np.ndarray) -> tuple[Detector, np.ndarray, list[np.ndarray]]:
    """A detector of square cells in place of a very large one, so that looking at it takes little memory.

    With it come the pixels in use in each cell (cell,), and the sums of some arrays (pixel,) over them.
    """
    if len(detector) <= _MOST_PIXELS:
        return detector, np.ones(len(detector)), list(arrays)
    q, placed = detector.q_voxels, detector.correction > 0
    low, high = np.array([(part.min(where=placed, initial=0), part.max(where=placed, initial=0)) for part in q.T[:2]]).T
    size, n_cells = float((high - low).max()) / (_CELLS_ACROSS - 1), _CELLS_ACROSS**2
    sums, mask = np.zeros((5 + len(arrays), n_cells)), np.full(n_cells, IGNORED + 1, np.uint8)
    for first in range(0, len(detector), _MOST_PIXELS // 8):
        pixels = first + np.flatnonzero(placed[first : first + _MOST_PIXELS // 8])
        cell = ((q[pixels, :2] - low) / size).astype(np.intp) @ (_CELLS_ACROSS, 1)
        np.minimum.at(mask, cell, levels := detector.mask[pixels])
        pixels, cell = pixels[levels < IGNORED], cell[levels < IGNORED]
        parts = (np.ones(len(pixels)), *q[pixels].T, *(each[pixels] for each in (detector.correction, *arrays)))
        for total, part in zip(sums, parts, strict=True):
            np.add.at(total, cell, part.astype(float))
    cells = np.flatnonzero(mask <= IGNORED)
    members, *middles, correction = sums[:5, cells]
    centres = np.c_[low + size * (np.c_[np.divmod(cells, _CELLS_ACROSS)] + 0.5), np.zeros(len(cells))]
    centres[members > 0] = np.transpose(middles)[members > 0] / members[members > 0, None]
    return Detector(centres, np.where(members > 0, correction, 1), mask[cells]), members, list(sums[5:, cells])


def as_exposed(
    detector: Detector, powder: np.ndarray, background: np.ndarray | None, missing: np.ndarray | None, count: int
) -> tuple[Detector, np.ndarray, np.ndarray, np.ndarray | None]:
    """The detector, dimmed where `missing` (pixel,) of `count` patterns lack a value, and in cells if it is very large.

    With it come, each (cell,), the pixels' worth of exposure, the sum of the patterns, and the dimmed background.
    """
    given = [each for each in (background, missing) if each is not None]
    cells, members, (sums, *rest) = _on_coarse_grid(detector, powder, *given)
    if missing is None:
        return cells, members, sums, rest[0] if rest else None
    exposure = 1 - rest[-1] / (np.maximum(members, 1) * count)
    mask = np.where(exposure < _LEAST_EXPOSURE, np.uint8(IGNORED), cells.mask)
    dimmed = Detector(cells.q_voxels, cells.correction * np.maximum(exposure, 1e-6), mask)
    return dimmed, members * exposure, sums, None if background is None else rest[0] * exposure


def _about_beam(detector: Detector, reach: int) -> slice:
    """The pixels within `reach` places of the innermost one in use."""
    used, radii = detector.mask < IGNORED, detector.radius_voxels
    middle = int(np.argmax(used & (radii == radii.min(where=used, initial=np.inf))))
    return slice(max(middle - reach, 0), middle + reach)


def pixel_pitch_voxels(detector: Detector) -> float:
    """The distance between neighbours near the beam. Unlike the area for each pixel, gaps do not change it."""
    steps = np.hypot(*np.diff(detector.q_voxels[_about_beam(detector, 64), :2], axis=0).T)
    typical = float(np.median(steps))
    return typical if 0 < typical < 1.5 * detector.pitch_voxels else detector.pitch_voxels


def _rings(detector: Detector) -> tuple[np.ndarray, float]:
    """The ring of each pixel in use, and the rings' width in voxels."""
    radii = detector.radius_voxels[detector.mask < IGNORED]
    width = max(pixel_pitch_voxels(detector), radii.max() / 4096)
    return (radii / width).astype(np.intp), width


def _rectangle(detector: Detector) -> tuple[int, int] | None:
    """The shape of a detector that is one grid in row order."""
    q = detector.q_voxels[:, :2]
    steps = np.hypot(*np.diff(q[:20_000], axis=0).T)
    if not len(jumps := np.flatnonzero(steps > 4 * np.median(steps))) or len(q) % (row := int(jumps[0]) + 1):
        return None
    down = np.hypot(*np.diff(q[::row], axis=0).T)
    return (len(q) // row, row) if row > 4 and len(down) > 4 and down.max() < 2 * np.median(down) else None


def _rows_look_swapped(detector: Detector, powder: np.ndarray, shape: tuple[int, int]) -> bool:
    """Whether pixels are more like those one column's length on than those one row's length on."""
    values, most = np.sqrt(powder[_about_beam(detector, 32 * max(shape))]), max(shape)
    as_swapped, as_given = (abs(values[:-most] - values[lag:][: len(values) - most]) for lag in shape)
    votes = np.sign(as_given - as_swapped)
    return votes.sum() > _SIGMAS * np.sqrt(np.count_nonzero(votes))


@dataclass(frozen=True)
class _Cells:
    """The sum on a coarse grid, so that the search costs the same for any detector. Arrays are (cell,)."""

    x: np.ndarray
    y: np.ndarray
    logarithm: np.ndarray
    weight: np.ndarray

    def misfit(self, x: float, y: float) -> float:
        """How far the sum is from round about a point. Streaks and shadows count for little."""
        ring = (2 * np.hypot(self.x - x, self.y - y)).astype(np.intp)
        means = np.bincount(ring, self.weight * self.logarithm) / (np.bincount(ring, self.weight) + 1e-300)
        return float(np.mean(np.sqrt(1 + self.weight * (self.logarithm - means[ring]) ** 2))) - 1

    def best(self, start: tuple[float, float]) -> tuple[float, tuple[float, float]]:
        """The least misfit downhill of a point, and where it is."""
        found = self.misfit(*start), start
        for step in (4, 2, 1, 0.5, 0.25, 0.125):
            for _ in range(4):
                x, y = found[1]
                around = ((x + step, y), (x - step, y), (x, y + step), (x, y - step))
                if (trial := min((self.misfit(*point), point) for point in around))[0] >= found[0]:
                    break
                found = trial
        return found


def _roundest(
    detector: Detector, powder: np.ndarray, n_patterns: int, background: np.ndarray | None
) -> tuple[np.ndarray, bool] | None:
    """The (qx, qy) about which a sum (pixel,) is roundest, and whether that is clearly not 0."""
    pitch, used = pixel_pitch_voxels(detector), detector.mask < IGNORED
    rings, width = _rings(detector)
    inside = np.cumsum(np.bincount(rings, powder[used]))
    size = max(pitch, width * (np.searchsorted(inside, 0.95 * inside[-1]) + 1) / _CELLS_TO_EDGE)
    near = np.flatnonzero(used & (detector.radius_voxels <= size * _CELLS_TO_EDGE))
    x, y = detector.q_voxels[near, :2].T / size
    # A few patterns are not round. They are still symmetric through the beam, but only if both sides are seen.
    if n_patterns < _MANY_PATTERNS and abs(np.exp(1j * np.arctan2(y, x)).sum()) > 0.15 * len(near):
        return None
    column, row = (np.rint(part).astype(np.intp) + _CELLS_TO_EDGE for part in (x, y))
    cell = column * (2 * _CELLS_TO_EDGE + 1) + row
    exposure = detector.correction[near]
    x, y, exposure, counts = (np.bincount(cell, part) for part in (x * exposure, y * exposure, exposure, powder[near]))
    signal = counts if background is None else counts - np.bincount(cell, background[near])
    # Dark cells are left out, since the true beamstop is not where a wrong geometry masks it.
    if np.count_nonzero(lit := (signal > 0) & (counts > 0)) < _LEAST_CELLS:
        return None
    x, y, level = (part[lit] / exposure[lit] for part in (x, y, signal))
    cells = _Cells(x, y, np.log(level), 1 / (counts[lit] / signal[lit] ** 2 + _ROUND_TO**2))
    bright = np.argsort(level)[-len(level) // 20 :]
    misfit, point = min(map(cells.best, [(0.0, 0.0), (float(np.median(x[bright])), float(np.median(y[bright])))]))
    clear = misfit < _MOST_MISFIT_LEFT * cells.misfit(0, 0)
    return size * np.array(point), clear and np.hypot(*point) > max(_LEAST_SHIFT_PIXELS * pitch / size, 0.4)


def _in_pixels(detector: Detector, offset: np.ndarray, shape: tuple[int, int]) -> tuple[float, float]:
    """The place (slow, fast) of a point (qx, qy) on a rectangular detector."""
    grid = detector.q_voxels.reshape(*shape, 3)[..., :2]
    row, column = np.minimum(divmod(int(np.argmin(detector.radius_voxels)), shape[1]), np.array(shape) - 2)
    steps = np.stack([grid[row + 1, column], grid[row, column + 1]], axis=1) - grid[row, column, :, None]
    slow, fast = np.linalg.lstsq(steps, offset - grid[row, column])[0] + (row, column)
    return float(slow), float(fast)


def place_in_frame(detector: Detector, offset_voxels: np.ndarray) -> tuple[float, float] | None:
    """The pixel (slow, fast) at a point (qx, qy) near the beam, if the detector is one rectangle."""
    shape = _rectangle(detector)
    return shape and _in_pixels(detector, offset_voxels, shape)


def _centre_warning(pitch_voxels: float, offset: np.ndarray, center: tuple[float, float] | None) -> str:
    x, y = offset / pitch_voxels
    text = f"{WRONG_CENTRE}: the sum is round about a point {x:+.1f} pixels off in x and {y:+.1f} in y"
    if center is None:
        return f"{text}. Check the geometry with 'semc info --plot'"
    return f"{text}. Try --center-pixels {center[0]:.1f} {center[1]:.1f}, or make the detector file with that center"


def _dark_pixels(detector: Detector, powder: np.ndarray, members: np.ndarray) -> int:
    """Pixels in use with no photon at all, in or within rings that are mostly bright."""
    (rings, _), counts = _rings(detector), powder[detector.mask < IGNORED]
    bright = 2 * np.bincount(rings, counts >= _BRIGHT_PHOTONS) > np.bincount(rings)
    bright[: np.argmax(bright)] = True
    return int(np.ceil(members[detector.mask < IGNORED][bright[rings] & (counts == 0)]).sum())


def check_geometry(
    detector: Detector,
    powder: np.ndarray,
    n_patterns: int,
    background: np.ndarray | None = None,
    background_scale: float = 1,
    missing: np.ndarray | None = None,
) -> tuple[list[str], tuple[float, float] | None]:
    """Warnings about one detector, from the sum (pixel,) of its patterns.

    `background_scale` is summed over the patterns too, and `missing` (pixel,) counts those that lack a value. With the
    warnings comes the pixel (slow, fast) of a rectangular detector about which the sum is roundest.
    """
    if not powder.any(where=detector.mask < IGNORED):
        return [], None
    shape = _rectangle(detector)
    if shape and shape[0] != shape[1] and _rows_look_swapped(detector, powder, shape):
        return [
            f"The axes look swapped: the patterns are smooth as {shape[1]} rows of {shape[0]} pixels, "
            f"but the geometry has {shape[0]} rows of {shape[1]}. Give detsize or --frame-shape as "
            f"{shape[1]} {shape[0]}, and the centre with the slow axis first"
        ], None
    cells, members, counts, expected_background = as_exposed(detector, powder, background, missing, n_patterns)
    found = _roundest(
        cells, counts, n_patterns, None if expected_background is None else background_scale * expected_background
    )
    center = _in_pixels(detector, found[0], shape) if found and shape else None
    if found and found[1]:
        return [_centre_warning(pixel_pitch_voxels(detector), found[0], center)], center
    if n_patterns >= _MANY_PATTERNS and (count := _dark_pixels(cells, counts, members)):
        return [
            f"{count:,} pixels near bright ones never see a photon, and are not masked. Mask the beamstop and the gaps "
            "with --mask or --beamstop-pixels; a mask whose axes are swapped does this too"
        ], center
    return [], center
