"""Volumes as NumPy saves them: .npy, .npz, and raw values with no header."""

import io
import math
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO, cast

import numpy as np
from numpy.lib import format as npy

from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import REWRITE
from semc_dask.formats.volumes.named_arrays import read_named
from semc_dask.formats.volumes.volume import GIVE, Request, Stored, Volume, check_size, streamed

_MOST_HEADER_BYTES = 1 << 14
_MOST_MEMBERS = 256
_SAMPLE_VALUES = 100_000


def npy_array(path: Path, stream: BinaryIO) -> Stored:
    """The array of a .npy stream. numpy.load would allocate whatever a packed file claims."""
    head = io.BytesIO(stream.read(_MOST_HEADER_BYTES))
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(head)
    except (SyntaxError, TokenError) as error:
        raise InputError(path, "is damaged: its header cannot be read", REWRITE) from error
    stored = streamed(path, stream, head.tell(), shape, dtype)

    def read_fortran(mode: int) -> np.ndarray:
        # The modes are interleaved, so all have to be read.
        check_size(path, shape, dtype.itemsize)
        values = streamed(path, stream, head.tell(), (math.prod(shape),), dtype).read(0)
        return values.reshape((stored.n_modes, *stored.box), order="F")[mode]

    return replace(stored, read=read_fortran) if is_fortran else stored


def read_npz(request: Request, use: str | None) -> Volume:
    """Read one array of a .npz file, with its mask if there is one beside it."""
    with zipfile.ZipFile(request.path) as archive, ExitStack() as stack:
        names = [name for name in archive.namelist() if name.endswith(".npy")][:_MOST_MEMBERS]
        streams = {name.removesuffix(".npy"): stack.enter_context(archive.open(name)) for name in names}
        held = {name: npy_array(request.path, cast(BinaryIO, stream)) for name, stream in streams.items()}
        return read_named(request, use, held)


def _is_plausible(values: np.ndarray) -> bool:
    """Bytes that are read as floats of the wrong type have any exponent, or are all next to nothing."""
    sample = values[:: 1 + len(values) // _SAMPLE_VALUES]
    with np.errstate(invalid="ignore"):
        sizes, vast = (
            np.unique(abs(sample[np.isfinite(sample) & (sample != 0)])),
            1e100 if values.itemsize > 4 else 1e30,
        )
    return bool(len(sizes) and sizes[-1] > 1 / vast and (sizes > vast).mean() < 0.02)


def read_raw(request: Request, stream: BinaryIO, n_bytes: int, shape: tuple[int, ...] | None) -> Volume:
    """Read a cube of float64, float32 or bytes. If it is known to be of some `shape`, that need not be a cube."""
    path = request.path
    cubes = [(round((n_bytes / width) ** (1 / 3)),) * 3 for width in (8, 4, 1)]
    fits = [(shape, width) for width in (8, 4, 2, 1) if shape and width * math.prod(shape) == n_bytes]
    fits = fits or [
        (cube, width) for cube, width in zip(cubes, (8, 4, 1), strict=True) if width * math.prod(cube) == n_bytes
    ]
    if not n_bytes or not fits:
        cause = f"is not MRC, HDF5 or NumPy's, and its {n_bytes:,} bytes are no cube of float64, float32 or bytes"
        raise InputError(path, cause, GIVE)
    box, width = fits[0]
    values = streamed(path, stream, 0, box, np.dtype(f"<f{width}" if width > 2 else f"<u{width}")).load(request).values
    volume, flat = Volume(path, values, x_is_fastest=False), values.ravel()
    if width <= 2 or _is_plausible(flat):
        return volume
    if _is_plausible(swapped := flat.view(f">f{width}")):
        return replace(volume, values=swapped.reshape(box)).noting("is taken to be big-endian")
    # A cube of float64 is as long as one of bytes with twice the edge.
    if len(fits) > 1 and flat.view(np.uint8).any():
        check_size(path, fits[1][0], 1)
        return replace(volume, values=flat.view(np.uint8).reshape(fits[1][0])).noting("is taken to hold bytes")
    return volume
