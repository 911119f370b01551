"""MRC2014 maps: intensities for viewers and other programs, and densities. See docs/reference/output.md."""

import re
from collections.abc import Iterator
from pathlib import Path

import mrcfile
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import reading
from semc_dask.version import VERSION

_SLAB = 32
_RECIPROCAL, _REAL, _UNSCALED = "Reciprocal space", "Real space", "1, as the scale is unknown"


def _slabs(cube: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
    """A cube (x, y, z) in MRC's order (z, y, x), a few z at a time. Each slab overwrites the last."""
    buffer: np.ndarray = np.empty((_SLAB, len(cube), len(cube)), dtype)
    for first in range(0, len(cube), _SLAB):
        slab = buffer[: len(cube) - first]
        for y in range(len(cube)):
            slab[:, y] = cube[:, y, first : first + _SLAB].T
        yield slab


def write_mrc(path: Path, cube: np.ndarray, voxel_per_angstrom: float | None, content: str) -> None:
    """Write a cube (qx, qy, qz) of numbers as float32, or one of bool as bytes. `content` goes in the first label."""
    # The format has no field for a reciprocal unit.
    scale = f"{voxel_per_angstrom:.7g} 1/angstrom, without 2 pi" if voxel_per_angstrom else _UNSCALED
    _write(path, cube, voxel_per_angstrom, content, f"{_RECIPROCAL}. The voxel size is {scale}")


def write_density(
    path: Path, cube: np.ndarray, voxel_angstrom: float | None, limit_angstrom: float | None, content: str
) -> None:
    """Write a density (x, y, z) whose middle voxel is the origin, and which holds no data finer than a limit."""
    scale = "in angstrom" if voxel_angstrom else _UNSCALED
    limit = [f"Band limit: {limit_angstrom:.6g} angstrom"] if limit_angstrom else []
    _write(path, cube, voxel_angstrom, content, f"{_REAL}. The voxel size is {scale}", *limit)


def _labels(path: Path) -> str:
    with reading(path), mrcfile.open(path, header_only=True) as file:
        return file.header.label.tobytes().decode("ascii", "replace")


def is_real_space(path: Path) -> bool | None:
    """What a map's labels say; None if they are silent."""
    labels = _labels(path)
    return True if _REAL in labels else False if _RECIPROCAL in labels else None


def band_limit_angstrom(path: Path) -> float | None:
    """The limit that `write_density` was given."""
    found = re.search(r"Band limit: (\d+\.?\d*) angstrom", _labels(path))
    return float(found[1]) if found else None


def read_density(path: Path) -> tuple[np.ndarray, float | None]:
    """Any program's real-space map (x, y, z), and the edge of its voxels in Å if it has one."""
    give = "Give a density as an MRC file"
    if not path.is_file():
        raise InputError(path, "no such file", give)
    with reading(path), mrcfile.open(path) as file:
        labels, header, values = file.header.label.tobytes(), file.header, file.data
        if _RECIPROCAL.encode() in labels:
            raise InputError(path, "is an intensity, in reciprocal space", give)
        if values.ndim != 3 or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
            raise InputError(path, "is not a 3D map of finite, real numbers", give)
        if not values.max() > 0:
            raise InputError(path, "holds no positive value", give)
        axes = [int(header[name]) for name in ("maps", "mapr", "mapc")]
        cube = np.array(values.transpose([axes.index(axis) for axis in (1, 2, 3)]), np.float32, order="C")
        edges = np.array(header.cella.item()) / np.maximum([header.mx, header.my, header.mz], 1)
        angles = [angle or 90 for angle in header.cellb.item()]
    if not (np.allclose(edges, edges[0], rtol=1e-3) and np.allclose(angles, 90)):
        raise InputError(path, "has voxels that are not cubes", "Resample it, as ChimeraX's 'volume resample' does")
    return cube, float(edges[0]) if edges[0] > 0 and _UNSCALED.encode() not in labels else None


def _write(path: Path, cube: np.ndarray, voxel: float | None, content: str, *notes: str) -> None:
    dtype, size = np.int8 if cube.dtype == bool else np.float32, len(cube)
    labels = [f"semc-dask {VERSION}: {content}", *notes]
    # mrcfile makes only the header. For the data it would need two more cubes of memory, and twice the time.
    with mrcfile.new(path, np.zeros((1, 1, 1), dtype)) as file:
        header = file.header
        header.nx = header.ny = header.nz = header.mx = header.my = header.mz = size
        file.voxel_size, file.nstart = voxel or 1.0, -(size // 2)
        header.label[: len(labels)], header.nlabl = labels, len(labels)
        header = header.copy()

    with path.open("wb") as stream:
        stream.seek(header.nbytes)
        statistics = []
        for slab in _slabs(cube, dtype):
            stream.write(slab.data)
            values = slab.astype(np.float32, copy=False).ravel()
            statistics.append((values.min(), values.max(), values.sum(), values @ values))
        least, most, sums, squares = np.array(statistics, float).T
        mean = sums.sum() / cube.size
        header.dmin, header.dmax, header.dmean = least.min(), most.max(), mean
        header.rms = np.sqrt(max(squares.sum() / cube.size - mean**2, 0))
        stream.seek(0)
        stream.write(header.tobytes())
