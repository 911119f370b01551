"""The one reader of volumes, which tells the format from a file's content. See docs/how-to/volumes.md."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, cast

import h5py
from numpy.lib.format import MAGIC_PREFIX

from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import REWRITE, reading
from semc_dask.formats.volumes.hdf5_volumes import read_hdf5
from semc_dask.formats.volumes.mrc_reading import HEADER_BYTES, is_mrc, read_mrc
from semc_dask.formats.volumes.numpy_files import npy_array, read_npz, read_raw
from semc_dask.formats.volumes.volume import GIVE, MASK, MOST_EDGE, SUPPORT, Request, Volume, within_memory

_IN_A_FOLDER = ("intensity.h5", "truth.h5")
_PACKERS = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP_MARKS, _HDF5_MARK = (b"PK\3\4", b"PK\5\6"), b"\x89HDF"
_BLOCK_BYTES = 1 << 24


def locate(path: Path) -> Path:
    """The file that a path stands for: a run's folder for its result, and a simulation's for its truth."""
    if path.is_dir():
        if not (found := [path / name for name in _IN_A_FOLDER if (path / name).is_file()]):
            raise InputError(path, f"holds no volume: neither {' nor '.join(_IN_A_FOLDER)}", GIVE)
        path = found[0]
    if not path.is_file():
        raise InputError(path, "no such file", GIVE)
    return path


def _unpacked_bytes(path: Path, stream: BinaryIO) -> int:
    """The length of a packed stream, which only unpacking can tell. Nothing is kept."""
    while stream.read(_BLOCK_BYTES):
        if stream.tell() > 8 * MOST_EDGE**3:
            raise InputError(path, f"unpacks to more than the limit of a cube of {MOST_EDGE} a side", "Crop or bin it")
    return stream.tell()


def _read_stream(request: Request, stream: BinaryIO, n_bytes: int | None, shape: tuple[int, ...] | None) -> Volume:
    path, head = request.path, stream.read(HEADER_BYTES)
    stream.seek(0)
    if head.startswith((_HDF5_MARK, *_ZIP_MARKS)):
        raise InputError(path, "is a packed HDF5 or .npz file", "Unpack it")
    if request.dataset:
        raise InputError(path, f"holds one array, and so has no dataset '{request.dataset}'", "Name none for it")
    if head.startswith(MAGIC_PREFIX):
        return npy_array(path, stream).load(request)
    if not is_mrc(request, head, n_bytes):
        n_bytes = _unpacked_bytes(path, stream) if n_bytes is None else n_bytes
        if not is_mrc(request, head, n_bytes):
            return read_raw(request, stream, n_bytes, shape)
    return read_mrc(request, stream, n_bytes)


def _read(request: Request, use: str | None, shape: tuple[int, ...] | None) -> Volume:
    path = request.path
    if h5py.is_hdf5(path):
        return read_hdf5(request, use)
    with path.open("rb") as file:
        head = file.read(8)
        file.seek(0)
        if head.startswith(_ZIP_MARKS):
            return read_npz(request, use)
        for mark, unpack in _PACKERS.items():
            if head.startswith(mark):
                with unpack(file) as stream:  # type: ignore[operator]
                    return _read_stream(request, cast(BinaryIO, stream), None, shape)
        return _read_stream(request, file, path.stat().st_size, shape)


def open_volume(request: Request, use: str | None = None, shape: tuple[int, ...] | None = None) -> Volume:
    """Read the 3D array of any file, with what the file and the user say of it.

    The `use` chooses among several arrays. A `shape` that is expected tells the type of raw values.
    """
    request = replace(request, path=locate(request.path))
    with within_memory(request.path), reading(request.path):
        try:
            volume = _read(request, use if use in (MASK, SUPPORT) else request.kind or use, shape)
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise InputError(request.path, f"is damaged ({error})", REWRITE) from error
    if request.voxel_angstrom:
        volume = replace(volume, voxel_angstrom=request.voxel_angstrom, has_cubic_voxels=True)
    return replace(volume, kind=request.kind) if request.kind else volume
