"""Our MRC2014 maps: intensities for viewers and other programs, and densities. See docs/reference/output.md."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import mrcfile
import numpy as np

from semc_dask.formats.volumes.mrc_reading import REAL, RECIPROCAL, UNSCALED
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.volume import Request
from semc_dask.version import VERSION

_SLAB = 32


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
    scale = f"{voxel_per_angstrom:.7g} 1/angstrom, without 2 pi" if voxel_per_angstrom else UNSCALED
    _write(path, cube, voxel_per_angstrom, content, f"{RECIPROCAL}. The voxel size is {scale}")


def write_density(
    path: Path,
    cube: np.ndarray,
    voxel_angstrom: float | None,
    limit_angstrom: float | None,
    content: str,
    first: Sequence[int] = (),
) -> None:
    """Write a density (x, y, z) that holds no data finer than a limit.

    Its middle voxel is the origin, unless the `first` voxel is given its place, in voxels.
    """
    scale = "in angstrom" if voxel_angstrom else UNSCALED
    limit = [f"Band limit: {limit_angstrom:.6g} angstrom"] if limit_angstrom else []
    _write(path, cube, voxel_angstrom, content, f"{REAL}. The voxel size is {scale}", *limit, first=first)


def read_density(path: Path) -> tuple[np.ndarray, float | None]:
    """Read back exactly the map (x, y, z) that `write_density` wrote, and the edge of its voxels in Å if it has one."""
    volume = open_volume(Request(path))
    return np.array(volume.values, np.float32, order="C"), volume.voxel_angstrom


def _write(
    path: Path, cube: np.ndarray, voxel: float | None, content: str, *notes: str, first: Sequence[int] = ()
) -> None:
    dtype, size = np.int8 if cube.dtype == bool else np.float32, len(cube)
    labels = [f"semc-dask {VERSION}: {content}", *notes]
    # mrcfile makes only the header. For the data it would need two more cubes of memory, and twice the time.
    with mrcfile.new(path, np.zeros((1, 1, 1), dtype)) as file:
        header = file.header
        header.nx = header.ny = header.nz = header.mx = header.my = header.mz = size
        file.voxel_size, file.nstart = voxel or 1.0, tuple(first) or -(size // 2)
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
