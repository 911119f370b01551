"""AGIPD's double pixels.

A module of 512 x 128 pixels is eight tiles of 64 rows. The two rows at each of the seven joins are twice as wide as
the rest, as in `agipd_asic_seams` of EXtra-geom. Geometries leave a gap there instead.
"""

import math

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.formats.geometry.placement import Placement

_PIXEL_MM = 0.2
_TILE_ROWS, _COLUMNS, _TILES = 64, 128, 8
_MODULE_ROWS = _TILES * _TILE_ROWS
_JOINS = np.arange(_TILE_ROWS, _MODULE_ROWS, _TILE_ROWS)
"""The first row of each tile but the first."""
_GAP_PIXELS = 2
_PLAY_PIXELS = 3
"""A refined geometry puts a tile no farther than this from where its neighbour ends."""


def _in_modules(shape: tuple[int, ...], is_transposed: bool) -> np.ndarray:
    """The double pixels (pixel,), bool, of whole modules that follow one another."""
    module = np.zeros((_MODULE_ROWS, _COLUMNS), bool)
    module[_JOINS - 1] = module[_JOINS] = True
    return np.resize(module.T if is_transposed else module, math.prod(shape))


def _in_tiles(placement: Placement) -> np.ndarray | None:
    """The double pixels (pixel,), bool, if each panel is a tile.

    Where a frame has only some tiles of a module, their ends may be joins too, and so count as such.
    """
    double, tiles = np.zeros(placement.shape, bool), []
    for panel in placement.panels:
        rows, step = double[panel.place], panel.slow
        if rows.shape == (_COLUMNS, _TILE_ROWS):
            rows, step = rows.T, panel.fast
        if rows.shape != (_TILE_ROWS, _COLUMNS):
            return None
        rows[[0, -1]] = True
        tiles.append((rows, panel.corner, panel.corner + (_TILE_ROWS + _GAP_PIXELS) * step))
    if len(tiles) < 2:
        return None
    corners, following = np.array([corner for _, corner, _ in tiles]), {}
    for number, (_, _, end) in enumerate(tiles):
        if (distances := np.linalg.norm(corners - end, axis=1)).min() < _PLAY_PIXELS:
            following[number] = int(distances.argmin())
    for first in following:
        chain = [first]
        while chain[-1] in following and len(chain) < _TILES:
            chain.append(following[chain[-1]])
        if len(chain) == _TILES:
            tiles[first][0][0] = tiles[chain[-1]][0][-1] = False
    return double.ravel()


def double_pixels(placement: Placement, pixel_size_mm: float | None) -> np.ndarray | None:
    """Those (pixel,), bool, of a detector with AGIPD's pixel size and its tiles or modules. None for any other."""
    # DSSC has modules of the same shape, and pixels of 0.204 by 0.236 mm.
    if not math.isclose(pixel_size_mm or 0, _PIXEL_MM, rel_tol=0.01):
        return None
    if (found := _in_tiles(placement)) is not None:
        return found
    shape = placement.shape
    if len(shape) < 2 or not (placement.panels or placement.points is not None):
        return None
    frame = np.broadcast_to(0, shape)
    modules = {frame[panel.place].shape for panel in placement.panels} or {shape[-2:]}
    if modules == {(_COLUMNS, _MODULE_ROWS)} and shape[-1] == _MODULE_ROWS and shape[-2] % _COLUMNS == 0:
        return _in_modules(shape, True)
    is_stacked = not placement.panels and (len(shape) == 2 or shape[-2] == _TILE_ROWS)
    if (modules == {(_MODULE_ROWS, _COLUMNS)} or is_stacked) and shape[-1] == _COLUMNS:
        return None if math.prod(shape[:-1]) % _MODULE_ROWS else _in_modules(shape, False)
    return None


def unweighted_double_pixels(detector: Detector) -> np.ndarray | None:
    """Those (pixel,), bool, of a detector file whose correction takes them for single ones. None if it is no AGIPD.

    Such a file has neither shapes nor sizes, so the gaps of two pixels at all the joins have to tell.
    """
    if len(detector) % (_MODULE_ROWS * _COLUMNS):
        return None
    for is_transposed in (False, True):
        numbers = np.arange(_MODULE_ROWS) * (1 if is_transposed else _COLUMNS)
        # The first column of each module: (module, join, the two rows on either side).
        pixels = np.arange(0, len(detector), _MODULE_ROWS * _COLUMNS)[:, None, None]
        pixels = pixels + numbers[_JOINS[:, None] + np.arange(-2, 2)]
        before, across, _ = np.moveaxis(np.linalg.norm(np.diff(detector.q_voxels[pixels], axis=2), axis=-1), -1, 0)
        beside = pixels[..., 0] + (_MODULE_ROWS if is_transposed else 1)
        pitch = np.linalg.norm(detector.q_voxels[beside] - detector.q_voxels[pixels[..., 0]], axis=-1)
        if np.mean((abs(across - (1 + _GAP_PIXELS) * before) < before) & (before < 2 * pitch)) > 0.75:
            single, double = np.moveaxis(detector.correction[pixels[..., :2]], -1, 0)
            return _in_modules((len(detector),), is_transposed) if double.sum() < 1.5 * single.sum() else None
    return None
