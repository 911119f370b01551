"""A 3D array as a file holds it, what a user may say of that file, and how large it may be."""

import math
import os
import resource
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from semc_dask.checks import check_between
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import REWRITE

DENSITY, INTENSITY = "density", "intensity"
"""The two kinds of volume: one in real space, and one in reciprocal space."""
MASK, SUPPORT = "mask", "support"
"""What else a volume may be read as: the voxels of an intensity that were measured, and those that a particle fills."""
WEIGHTS = "weights"
"""The polarity of a merge's weights, which is never in doubt."""
MOST_EDGE = 1024
"""A volume may have as many voxels as a cube of this edge, which is twice that of the largest that a run writes."""
GIVE = "Give a run's folder, or a 3D array as MRC, HDF5, CXI, .npy, .npz or raw float64"
_LEAST_WORKING_BYTES = 16
"""For each voxel, beside the file's own: no use of a volume needs less than two copies in float64."""
_BLOCK_BYTES = 1 << 24
_SMALLER = "Crop or bin it, or use a machine with more memory"
_KEYS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "dataset": ("dataset", str),
    "class": ("class_number", int),
    "kind": ("kind", str.lower),
    "voxel-angstrom": ("voxel_angstrom", float),
}


@dataclass(frozen=True)
class Request:
    """A file, and what the user says of the volume in it."""

    path: Path
    dataset: str | None = None
    class_number: int | None = None
    """A run's class, or an index along a leading axis of modes."""
    kind: str | None = None
    voxel_angstrom: float | None = None
    """Of a density."""

    @classmethod
    def parse(cls, name: Path, **flags: Any) -> "Request":
        """Split a name such as `modes.h5:dataset=intens:class=1`. `flags` are fields that were given another way."""
        text, fields = str(name), {field: value for field, value in flags.items() if value is not None}
        while not os.path.lexists(text) and ":" in text and "=" in text.rpartition(":")[2]:
            text, _, last = text.rpartition(":")
            key, _, value = last.partition("=")
            try:
                field, convert = _KEYS[key]
                fields[field] = convert(value)
            except (KeyError, ValueError):
                remedy = "Write :dataset=NAME, :class=K, :kind=density, :kind=intensity or :voxel-angstrom=D"
                raise InputError(text, f"is followed by ':{last}', which is not understood", remedy) from None
        if "voxel_angstrom" in fields:
            fields.setdefault("kind", DENSITY)
        request = cls(Path(text), **fields)
        if request.kind not in (None, DENSITY, INTENSITY):
            raise InputError(text, f"cannot be of the kind {request.kind!r}", f"Give {DENSITY} or {INTENSITY}")
        check_between(f"{text}:voxel-angstrom", request.voxel_angstrom, 1e-3)
        return request

    def check_class(self, n_classes: int) -> None:
        """Refuse a class that the file lacks."""
        if self.class_number and not 0 < self.class_number < n_classes:
            remedy = f"Give --class a number from 0 to {n_classes - 1}" if n_classes > 1 else "It holds only class 0"
            raise InputError(self.path, f"has no class {self.class_number}", remedy)


@dataclass(frozen=True, eq=False)
class Volume:
    """One 3D array, and what its file says of it; None where the file is silent."""

    path: Path
    values: np.ndarray
    """(x, y, z), real, of any shape and type."""
    kind: str | None = None
    is_modulus: bool = False
    """Whether the values are moduli, which in reciprocal space have to be squared."""
    voxel_angstrom: float | None = None
    voxel_per_angstrom: float | None = None
    """The edge of a voxel if it is a density, and if it is an intensity."""
    has_cubic_voxels: bool = True
    origin_angstrom: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Where a viewer puts a density's first voxel."""
    mask: "Volume | None" = None
    """The file's own, of the voxels that were measured."""
    filler: float | None = None
    """A value that stands for an unmeasured voxel."""
    polarity: str | None = None
    """If it is a mask: what its values mean by its format or its name, as for `--mask-polarity`, or WEIGHTS."""
    x_is_fastest: bool | None = None
    """Whether the file has the axes as (z, y, x). None is a bare array, which is taken as (x, y, z)."""
    is_mrc: bool = False
    is_ours: bool = False
    """Whether semc wrote it, so that q = 0 is in the middle and unmeasured voxels are 0."""
    band_limit_angstrom: float | None = None
    radius_range_voxels: tuple[float, float] | None = None
    """Where a true volume is to be scored."""
    notes: tuple[str, ...] = ()
    """What had to be guessed. Each is a sentence that lacks the file's name at its start."""

    def noting(self, *notes: str) -> "Volume":
        """The same, with further notes."""
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True)
class Stored:
    """An array of which only the header has been read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int], np.ndarray]
    """Takes the number of a mode to its values, in the order of `box`."""

    @property
    def box(self) -> tuple[int, ...]:
        """The shape of one mode, without axes of length 1."""
        return tuple(n for n in self.shape if n != 1)[-3:]

    @property
    def n_modes(self) -> int:
        """The length of a fourth axis in front."""
        return math.prod(tuple(n for n in self.shape if n != 1)[:-3])

    @property
    def is_volume(self) -> bool:
        """Whether it is numbers on three axes, or a stack of such."""
        return 3 <= sum(n != 1 for n in self.shape) <= 4 and min(self.shape) > 0 and self.dtype.kind in "biufc"

    def load(self, request: Request) -> Volume:
        """Check the header, and then read the mode that is asked for."""
        path = request.path
        if self.dtype.hasobject:
            raise InputError(path, "holds Python objects, which semc never unpickles", "Save an array of numbers")
        if not self.is_volume:
            raise InputError(path, f"holds {self.dtype} of shape {self.shape}, which is no cube of numbers", GIVE)
        check_size(path, self.box, self.dtype.itemsize)
        if self.n_modes > 1 and request.class_number is None:
            remedy = f"Choose one from 0 to {self.n_modes - 1} with --class, or as in '{path.name}:class=0'"
            raise InputError(path, f"holds {self.n_modes} modes", remedy)
        request.check_class(self.n_modes)
        values = self.read(request.class_number or 0).reshape(self.box)
        if self.dtype.kind == "c":
            return Volume(path, abs(values), is_modulus=True, notes=("is complex, and its modulus is used",))
        return Volume(path, values)


def _memory_bytes() -> int:
    """That of the machine, or what `ulimit -v` leaves of it."""
    machine, cap = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]
    return machine if cap == resource.RLIM_INFINITY else min(machine, cap)


def check_size(path: Path, shape: tuple[int, ...], voxel_bytes: int) -> None:
    """Refuse an array that is past the limit or cannot fit into memory, before any of it is allocated."""
    count, claim = math.prod(shape), f"claims {' x '.join(map(str, shape))} voxels"
    if count > MOST_EDGE**3:
        cause = f"{claim}, more than the limit of a cube of {MOST_EDGE} a side"
        raise InputError(path, cause, "Check its sizes; if they are right, crop or bin it")
    if (needed := count * (voxel_bytes + _LEAST_WORKING_BYTES)) > (memory := _memory_bytes()):
        cause = f"{claim}, which need {needed / 1e9:.1f} GB of memory or more, where there are {memory / 1e9:.1f} GB"
        raise InputError(path, cause, _SMALLER)


@contextmanager
def within_memory(source: str | Path) -> Iterator[None]:
    """Turn a failure to allocate into a message about the volume that is being worked on."""
    try:
        yield
    except MemoryError as error:
        raise InputError(source, "is too large for the memory that semc may use", _SMALLER) from error


def streamed(path: Path, stream: BinaryIO, start: int, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """An array in C order that begins at byte `start` of a stream, which may be one that unpacks a file."""

    def read(mode: int) -> np.ndarray:
        raw = np.empty(math.prod(stored.box) * dtype.itemsize, np.uint8)
        stream.seek(start + mode * len(raw))
        for first in range(0, len(raw), _BLOCK_BYTES):
            block = raw[first : first + _BLOCK_BYTES]
            if len(found := stream.read(len(block))) < len(block):
                raise InputError(path, "is damaged: it is shorter than its header claims", REWRITE)
            block[:] = np.frombuffer(found, np.uint8)
        # A packed stream verifies its checksum on reaching its end.
        stream.read(1)
        return raw.view(dtype)

    stored = Stored(shape, dtype, read)
    return stored
