"""MRC and CCP4 maps as any program writes them.

mrcfile gives the header's layout. It does not read the files, since it refuses loose headers and allocates whatever a
header claims.
"""

import math
import re
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import REWRITE
from semc_dask.formats.volumes.volume import DENSITY, INTENSITY, Request, Volume, streamed

HEADER_BYTES = 1024
RECIPROCAL, REAL, UNSCALED = "Reciprocal space", "Real space", "1, as the scale is unknown"
"""What semc's labels say."""
_SUFFIXES = {".mrc", ".mrcs", ".map", ".ccp4"}
_MODES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2"}
_STAMPS = {b"DD": "<", b"DA": "<", b"\x11\x11": ">"}
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152
_VOLUME_STACKS = range(401, 631)
"""Of the space group's number."""


def _shape(header: Any) -> tuple[int, ...]:
    return tuple(int(header[name]) for name in ("nz", "ny", "nx"))


def _data_bytes(header: Any) -> int:
    return math.prod(_shape(header)) * np.dtype(_MODES[int(header["mode"])]).itemsize


def _headers(head: bytes) -> dict[str, Any]:
    """The header in each byte order in which it makes sense."""
    orders = "<>" if len(head) >= HEADER_BYTES else ""
    both = {order: np.frombuffer(head, HEADER_DTYPE.newbyteorder(order), 1)[0] for order in orders}
    return {order: each for order, each in both.items() if int(each["mode"]) in _MODES and min(_shape(each)) > 0}


def is_mrc(request: Request, head: bytes, n_bytes: int | None) -> bool:
    """Whether a file is a map: by its mark, by its name, or by a header that accounts for its `n_bytes`."""
    named = _SUFFIXES & {suffix.lower() for suffix in request.path.suffixes[-2:]}
    sizes = [HEADER_BYTES + int(each["nsymbt"]) + _data_bytes(each) for each in _headers(head).values()]
    return head[208:211] == b"MAP" or bool(named) or n_bytes in sizes


def _is_unsigned(signed: np.ndarray, header: Any) -> bool:
    """Mode 0 is signed by the standard of 2014, but many programs fill it with 0 to 255."""
    if header["dmax"] > 127:
        return True
    sample = signed[:: 1 + len(signed) // 32]
    levels, counts = np.unique(sample, return_counts=True)
    if len(levels) == 2:
        # A mask, whose commoner value is the solvent and so the lower.
        return bool(levels[1] >= 0 and counts[1] > counts[0])
    # The wrong sign makes the values jump by 255 where they pass its limit.
    as_signed, as_unsigned = (abs(np.diff(each.astype(np.int16))).sum() for each in (sample, sample.view(np.uint8)))
    return bool(as_unsigned < as_signed)


def _with_bytes_read(volume: Volume, header: Any, head: bytes, order: str) -> Volume:
    """A map of mode 0 with its values from 0 up, unless they are signed about a solvent of 0."""
    signed, (stamp, flags) = volume.values, np.frombuffer(head, f"{order}i4", 2, _IMOD_OFFSET)
    if signed.min() >= 0:
        return volume
    if not flags & 1 if stamp == _IMOD_STAMP else _is_unsigned(signed, header):
        return replace(volume, values=signed.view(np.uint8)).noting("holds bytes that are read as 0 to 255")
    if signed.min() == -128 and np.median(signed) < 0:
        return replace(volume, values=signed.astype(np.int16) + 128).noting("holds signed bytes, and -128 is read as 0")
    return volume


def _with_scale(volume: Volume, header: Any) -> Volume:
    """MRC has no field for a reciprocal unit, so only a label can say that the voxel is in 1/Å."""
    labels = header["label"].tobytes().decode("ascii", "replace")
    counts = [int(header[name]) or n for name, n in zip(("mx", "my", "mz"), volume.values.shape, strict=True)]
    edges, angles = np.array(header["cella"].item()) / counts, [angle or 90 for angle in header["cellb"].item()]
    edge = float(edges[0]) if 0 < edges[0] < np.inf and UNSCALED not in labels else None
    is_reciprocal = re.search(r"voxel size is \S+ 1/angstrom", labels)
    limit = re.search(r"Band limit: (\d+\.?\d*) angstrom", labels)
    return replace(
        volume,
        kind=DENSITY if REAL in labels else INTENSITY if RECIPROCAL in labels else None,
        voxel_angstrom=None if is_reciprocal else edge,
        voxel_per_angstrom=float(np.float32(edge)) if edge and is_reciprocal else None,
        has_cubic_voxels=not edge or bool(np.allclose(edges / edge, 1, rtol=1e-3) and np.allclose(angles, 90)),
        band_limit_angstrom=float(limit[1]) if limit else None,
    )


def read_mrc(request: Request, stream: BinaryIO, n_bytes: int | None) -> Volume:
    """Read a map from a stream of `n_bytes`, if that number is known."""
    path, faults = request.path, []
    stream.seek(0)
    if not (headers := _headers(head := stream.read(HEADER_BYTES))):
        cause = "is damaged, or is no MRC map: its header gives no size, or no mode of 0, 1, 2, 4, 6 or 12"
        raise InputError(path, cause, f"{REWRITE}, as a map of mode 2")
    # Only in mode 0 can both orders make sense, and the wrong one then claims far more voxels.
    order, header = min(headers.items(), key=lambda each: _data_bytes(each[1]))
    if head[208:211] != b"MAP":
        faults.append("no mark 'MAP'")
    if _STAMPS.get(head[212:214]) != order:
        faults.append(f"no machine stamp that fits its {'little' if order == '<' else 'big'}-endian numbers")
    # The header numbers the axes x, y and z that run along sections, rows and columns.
    if sorted(axes := [int(header[name]) for name in ("maps", "mapr", "mapc")]) != [1, 2, 3]:
        axes = [3, 2, 1]
        faults.append("no order of the axes, so that x is taken to be the fastest")
    if (extra_bytes := int(header["nsymbt"])) < 0 or (extra_bytes and n_bytes == HEADER_BYTES + _data_bytes(header)):
        extra_bytes = 0
        faults.append("a length for an extended header that is not there")

    shape, depth = _shape(header), int(header["mz"])
    if int(header["ispg"]) in _VOLUME_STACKS and depth > 1 and not shape[0] % depth:
        shape = (shape[0] // depth, depth, *shape[1:])
    dtype = np.dtype(order + _MODES[int(header["mode"])])
    volume = streamed(path, stream, HEADER_BYTES + extra_bytes, shape, dtype).load(request)
    if dtype.itemsize == 1:
        volume = _with_bytes_read(volume, header, head, order)
    values = volume.values.transpose([axes.index(axis) for axis in (1, 2, 3)])
    volume = _with_scale(replace(volume, values=values, x_is_fastest=True, is_mrc=True), header)
    # As in ChimeraX, the field `origin` counts if it is set. The first voxel's numbers are in the file's order of axes.
    starts = [int(header[("nzstart", "nystart", "nxstart")[axes.index(axis)]]) for axis in (1, 2, 3)]
    origin = np.nan_to_num(header["origin"].item(), posinf=0, neginf=0)
    origin = origin if origin.any() else np.multiply(starts, volume.voxel_angstrom or 0)
    volume = replace(volume, origin_angstrom=tuple(origin.tolist()))
    return volume.noting(f"is read although its header has {', and '.join(faults)}") if faults else volume
