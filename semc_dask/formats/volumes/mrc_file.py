"""A cube as an MRC2014 map, for viewers and phasing programs. See docs/reference/output.md."""

from collections.abc import Iterator
from pathlib import Path

import mrcfile
import numpy as np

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
    dtype, size = np.int8 if cube.dtype == bool else np.float32, len(cube)
    # The format has no field for a reciprocal unit.
    scale = f"{voxel_per_angstrom:.7g} 1/angstrom, without 2 pi" if voxel_per_angstrom else "1, as the scale is unknown"
    labels = [f"semc-dask {VERSION}: {content}", f"Reciprocal space. The voxel size is {scale}"]
    # mrcfile makes only the header. For the data it would need two more cubes of memory, and twice the time.
    with mrcfile.new(path, np.zeros((1, 1, 1), dtype)) as file:
        header = file.header
        header.nx = header.ny = header.nz = header.mx = header.my = header.mz = size
        file.voxel_size, file.nstart = voxel_per_angstrom or 1.0, -(size // 2)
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
