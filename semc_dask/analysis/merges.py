"""CC1/2 and R-split as other programs give them: of two trilinear merges that nothing has filtered.

See docs/method/trust.md.
"""

from collections.abc import Iterable

import numpy as np

from semc_dask.data.detector import IGNORED
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import WHOLE, Photons, entries
from semc_dask.model.geometry import Geometry
from semc_dask.runtime.simd import helper, kernel
from semc_dask.sphere import groups
from semc_dask.sphere.rotations import from_quaternions

_MOST_SHELL_VOXELS = 10_000
"""A larger shell is scored on a sample of its voxels, which gives a correlation to 0.01."""
_LEAST_SHELL_VOXELS = 8
_ADDED_NOISE = 0.01
_MOST_STRIDE = 256
"""A pixel that expects m photons adds its exposure for only one pattern in s, with s times the weight. That adds
(s - 1) m of the photons' own noise, which s keeps below _ADDED_NOISE. So faint patterns cost little."""


@helper
def _deposit(
    sums: np.ndarray, reach: int, pixels: np.ndarray, pixel: int, pose: np.ndarray, photons: float, exposure: float
) -> None:
    """Share a pixel's values among the eight voxels round it, or round its Friedel mate.

    `sums` is (qx >= 0, qy, qz, 2), flattened, of a cube that has `reach` voxels to each side of its middle.
    """
    u, v, w = pixels[pixel, 0], pixels[pixel, 1], pixels[pixel, 2]
    if pose[9] or pose[10]:
        u, v, curvature = pixels[pixel, 3] - pose[9], pixels[pixel, 4] - pose[10], pixels[pixel, 5]
        bend = curvature * (u * u + v * v)
        cosine = np.float32(1) / np.sqrt(np.float32(1) + curvature * bend)
        u, v, w = u * cosine, v * cosine, -bend * cosine * cosine / (np.float32(1) + cosine)
    x, middle = pose[0] * u + pose[1] * v + pose[2] * w, np.float32(reach)
    sign = np.float32(1 if x >= 0 else -1)
    x, y = sign * x, middle + sign * (pose[3] * u + pose[4] * v + pose[5] * w)
    z = middle + sign * (pose[6] * u + pose[7] * v + pose[8] * w)
    if not (x < middle and 0 <= y < 2 * middle and 0 <= z < 2 * middle):
        return
    i, j, k, one, side = np.int32(x), np.int32(y), np.int32(z), np.float32(1), 2 * reach + 1
    x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
    values = (one - z) * photons, (one - z) * exposure, z * photons, z * exposure
    for a in range(2):
        for b in range(2):
            share, at = (x if a else one - x) * (y if b else one - y), 2 * (((i + a) * side + j + b) * side + k)
            first = np.uint64(at)
            sums[first] += share * values[0]
            sums[first + np.uint64(1)] += share * values[1]
            sums[first + np.uint64(2)] += share * values[2]
            sums[first + np.uint64(3)] += share * values[3]


@kernel
def _add_entries(
    sums: np.ndarray,
    reach: int,
    pixels: np.ndarray,
    poses: np.ndarray,
    starts: np.ndarray,
    numbers: np.ndarray,
    photons: np.ndarray,
    exposures: np.ndarray,
) -> None:
    for pattern in range(len(poses)):
        pose = poses[pattern]
        for entry in entries(starts, pattern):
            _deposit(sums, reach, pixels, numbers[entry], pose, photons[entry], exposures[entry])


@kernel
def _add_exposure(
    sums: np.ndarray,
    reach: int,
    pixels: np.ndarray,
    poses: np.ndarray,
    chosen: np.ndarray,
    stride: int,
    phases: np.ndarray,
) -> None:
    for pattern in range(len(poses)):
        pose = poses[pattern]
        flux, scale = np.float32(stride) * pose[11], np.float32(stride) * pose[12]
        for at in range(phases[pattern] % stride, len(chosen), stride):
            pixel = chosen[at]
            _deposit(sums, reach, pixels, pixel, pose, -scale * pixels[pixel, 7], flux * pixels[pixel, 6])


def _scored_voxels(reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices (voxel,) into the half qx >= 0 of a cube, and their whole radii. The plane qx = 0 is left out."""
    rng, squares = np.random.default_rng(0), np.square(np.arange(-reach, reach + 1, dtype=np.float32))
    plane, found = (squares[:, None] + squares).ravel(), []
    for x in range(1, reach):
        radii = np.rint(np.sqrt(plane + x * x))
        is_drawn = rng.random(len(plane), np.float32) * (2 * np.pi * radii**2) < _MOST_SHELL_VOXELS
        kept = np.flatnonzero(is_drawn & (radii < reach))
        found.append([x * len(plane) + kept, radii[kept].astype(int)])
    indices, radii = np.concatenate(found, axis=1)
    return indices, radii


def _poses(fits: PatternTable, turns: np.ndarray) -> np.ndarray:
    """(pattern, 13): the matrix on q, the beam's centre, and the factors on the intensity and on the background."""
    matrices = fits.size[:, None, None] * (turns @ from_quaternions(fits.quaternion.astype(float)))
    factors = fits.fluence * fits.size**6, fits.background_scale
    return np.column_stack([matrices.reshape(-1, 9), fits.centre_voxels, *factors]).astype(np.float32)


def merge(geometry: Geometry, parts: Iterable[Photons], symmetry: str = groups.NONE) -> np.ndarray:
    """Merge patterns at the fits in their rows. Sums (2, voxel): the photons less the background, and the exposure.

    The sums of several calls add up. No symmetry but Friedel's is applied, but the patterns are dealt out over the
    copies of a `symmetry` in whose frame they were fitted.
    """
    detector, rng, elements = geometry.detector, np.random.default_rng(0), groups.elements(symmetry)
    background = np.zeros(len(detector)) if geometry.shells.background is None else geometry.shells.background
    columns = detector.q_voxels, detector.position_voxels, detector.curvature, detector.correction, background
    pixels, reach = np.column_stack(columns).astype(np.float32), detector.cube_size // 2
    expected = np.maximum(geometry.shells.weight + background, _ADDED_NOISE / _MOST_STRIDE)
    strides = np.where(detector.mask < IGNORED, 2 ** np.log2(1 + _ADDED_NOISE / expected).astype(int), 0)
    sums = np.zeros((reach + 1) * (2 * reach + 1) ** 2 * 2, np.float32)
    for setup, _, part in (each for photons in parts for each in photons.by_setup()):
        poses = _poses(part.table, elements[rng.integers(len(elements), size=len(part))])
        counts, phases = part.counts.astype(np.float32), rng.integers(_MOST_STRIDE, size=len(part))
        _add_entries(sums, reach, pixels, poses, part.starts, part.pixels, counts, 0 * counts)
        own = strides * (detector.setups == setup)
        for stride in np.unique(own[own > 0]).tolist():
            _add_exposure(sums, reach, pixels, poses, np.flatnonzero(own == stride), stride, phases)
        if (missing := part.missing) is not None:
            lacking = (missing.counts / WHOLE * (own[missing.pixels] > 0)).astype(np.float32)
            flux, scale = np.repeat(poses[:, 11:], np.diff(missing.starts), axis=0).T * lacking
            taken_back = scale * pixels[missing.pixels, 7], -flux * pixels[missing.pixels, 6]
            _add_entries(sums, reach, pixels, poses, missing.starts, missing.pixels, *taken_back)
    return sums.reshape(-1, 2)[_scored_voxels(reach)[0]].T.astype(float)


def score(first: np.ndarray, second: np.ndarray, geometry: Geometry, radius_voxels: np.ndarray) -> np.ndarray:
    """CC1/2 and R-split (2, radius) of two sums of `merge`, on the voxels that both have seen; NaN if too few."""
    radii, exposures = _scored_voxels(geometry.detector.cube_size // 2)[1], np.minimum(first[1], second[1])
    # Taking missing pixels back out leaves rounding errors, which are no exposure.
    seen = np.flatnonzero(exposures > 1e-7 * exposures.max(initial=0))
    seen = seen[np.argsort(radii[seen], kind="stable")]
    starts, stops = (np.searchsorted(radii[seen], radius_voxels, side) for side in ("left", "right"))
    found = np.full((2, len(radius_voxels)), np.nan)
    for at in np.flatnonzero(stops - starts >= _LEAST_SHELL_VOXELS):
        a, b = (np.divide(*sums[:, seen[starts[at] : stops[at]]]) for sums in (first, second))
        if spread := a.std() * b.std():
            found[0, at] = np.mean((a - a.mean()) * (b - b.mean())) / spread
        if (total := (a + b).sum()) > 0:
            found[1, at] = np.sqrt(2) * abs(a - b).sum() / total
    return found
