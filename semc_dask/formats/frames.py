"""Stacks of dense frames, read a few at a time."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import REWRITE, check_real, dataset, files_behind
from semc_dask.formats.limits import check_patterns, check_pixels
from semc_dask.formats.provenance import Provenance

NPY_MARK = b"\x93NUMPY"

Flags = Callable[[int, np.ndarray], np.ndarray]
"""Takes the number of a first frame and values (frame, pixel) to those not to be used: (frame or 1, pixel), bool."""


@dataclass(frozen=True, eq=False)
class Frames:
    """An open stack."""

    path: Path
    n_patterns: int
    shape: tuple[int, ...]
    """Of one frame, without its axes of length 1."""
    values: Callable[[int, int], np.ndarray]
    """Takes the first frame and the one after the last to (frame, pixel)."""
    stored_together: int = 1
    """How many frames are compressed as one."""
    flags: tuple[Flags, ...] = ()
    array: h5py.Dataset | None = None
    """In an HDF5 file, the dataset of the first frame."""
    file: h5py.File | None = None
    name: str = ""

    def __post_init__(self) -> None:
        check_pixels(self.path, math.prod(self.shape))
        check_patterns(self.path, self.n_patterns)


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Without the axes of length 1."""
    return tuple(int(length) for length in shape if length != 1) or (1,)


def check_order(path: str | Path, what: str, shape: tuple[int, ...], other: str, due: tuple[int, ...]) -> None:
    """Refuse an array of the right size whose rows have the wrong length."""
    shape, due = squeezed(shape), squeezed(due)
    if len(shape) > 1 and len(due) > 1 and shape[-1] != due[-1]:
        cause = f"has {what} of shape {shape}, but {other} {due}: the axes look swapped"
        raise InputError(path, cause, "Put the slow axis first in both; numpy.swapaxes(array, -1, -2) turns an array")


def _stack_axis(shape: tuple[int, ...], expected: tuple[int, ...] | None, axis: int) -> int | None:
    """Which axis counts the frames; None if the array is one frame."""
    if expected:
        if axis and len(shape) == len(expected) + 1:
            return axis
        if len(shape) > 1 and math.prod(shape[1:]) == math.prod(expected):
            return 0
        if math.prod(shape) == math.prod(expected):
            return None
    if expected and len(expected) == 1 and len(shape) > 1:
        return 0
    return 0 if len(shape) > max(len(expected or ()), 2) else None


def _frames_of(
    array: np.ndarray | h5py.Dataset, axis: int | None
) -> tuple[int, tuple[int, ...], Callable[[int, int], np.ndarray]]:
    shape = array.shape or ()
    if axis is None:
        return 1, squeezed(shape), lambda first, stop: np.asarray(array[()]).reshape(1, -1)

    def values(first: int, stop: int) -> np.ndarray:
        return np.moveaxis(array[(slice(None),) * axis + (slice(first, stop),)], axis, 0).reshape(stop - first, -1)

    return shape[axis], squeezed(shape[:axis] + shape[axis + 1 :]), values


def raw_frames(path: Path, offset: int, dtype: np.dtype, n_patterns: int, shape: tuple[int, ...]) -> Frames:
    """Frames that follow one another from a byte on. They are read, since mapping would keep them in memory."""
    size = math.prod(shape)

    def values(first: int, stop: int) -> np.ndarray:
        start = offset + first * size * dtype.itemsize
        return np.fromfile(path, dtype, (stop - first) * size, offset=start).reshape(stop - first, size)

    return Frames(path, n_patterns, shape, values)


def map_npy(path: Path) -> np.memmap:
    """A .npy file of real numbers, checked against its header but not read."""
    try:
        with np.errstate(over="ignore"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError, TypeError) as error:
        if "object" in str(error).lower():
            raise InputError(path, "holds Python objects", "Save one array of numbers with numpy.save") from error
        cause = "is truncated: its header claims more than it holds" if "mmap length" in str(error) else "is damaged"
        raise InputError(path, cause, REWRITE) from error
    check_real(path, "its values", array.dtype)
    return array


def npy_frames(path: Path, expected: tuple[int, ...] | None, axis: int = 0) -> Frames:
    """The frames of a .npy file. `expected` is the detector's shape, if that is known."""
    array = map_npy(path)
    found = _stack_axis(array.shape, expected, axis)
    n_patterns, shape, values = _frames_of(array, found)
    if array.flags.c_contiguous and not found:
        return raw_frames(path, array.offset, array.dtype, n_patterns, shape)
    return Frames(path, n_patterns, shape, values)


def _members(file: h5py.File, pattern: str) -> list[str]:
    """The paths that a pattern with one % stands for, in the order of their numbers."""
    before, after = pattern.split("%", 1)
    parent, _, prefix = before.rpartition("/")
    suffix, slash, rest = after.partition("/")
    group = file.get(parent or "/")
    names = [str(name) for name in group] if isinstance(group, h5py.Group) else []
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    paths = (f"{parent}/{name}{slash}{rest}" for name in names if name.startswith(prefix) and name.endswith(suffix))
    return [path for path in paths if path in file]


def _is_one_modular_frame(array: h5py.Dataset) -> bool:
    axes = np.ravel(array.attrs.get("axes", ""))
    return array.ndim == 3 and len(axes) > 0 and "module_identifier" in str(axes[0]).split(":")[0]


def hdf5_frames(
    file: h5py.File, name: str, expected: tuple[int, ...] | None, axis: int, provenance: Provenance
) -> Frames:
    """The frames of a dataset, or with % in its name of many datasets that hold one each."""
    path, kind = Path(file.filename), "the right file, or name the dataset with --dataset or --mask-dataset"
    members = _members(file, name) if "%" in name else []
    array = dataset(file, members[0] if members else name, kind)
    check_real(path, name, array.dtype)
    for behind in files_behind(array):
        provenance.use(behind)
    if not members:
        found = None if _is_one_modular_frame(array) else _stack_axis(array.shape or (), expected, axis)
        together = array.chunks[found] if array.chunks and found is not None else 1
        return Frames(path, *_frames_of(array, found), together, array=array, file=file, name=name)

    def values(first: int, stop: int) -> np.ndarray:
        sets = [dataset(file, member, kind) for member in members[first:stop]]
        if odd := [other.name for other in sets if other.shape != array.shape or other.dtype.kind not in "biuf"]:
            raise InputError(path, f"holds in {odd[0]} a frame unlike that in {array.name}", "Write the file again")
        return np.stack([other[()] for other in sets]).reshape(len(sets), -1)

    return Frames(path, len(members), squeezed(array.shape or ()), values, array=array, file=file, name=name)
