"""Stacks of dense frames, read a few at a time."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import h5py
import numpy as np

from semc_dask.data.photons import offsets
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import REWRITE, attribute, check_real, dataset, member
from semc_dask.formats.files.limits import check_patterns, check_pixels
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.storage import Box, Storage, StoredArray, check_written, joined

NPY_MARK = b"\x93NUMPY"

_WITHIN_FRAME = re.compile(r"module|panel|asic|tile|gain|^(?:[xyij]|[sf]s|slow|fast|row|col).{0,6}$")


@dataclass(frozen=True, eq=False)
class Flags:
    """One reason for which values are not to be used."""

    test: Callable[[int, np.ndarray], np.ndarray]
    """Takes the number of a first frame and values (frame, pixel) to the flagged ones: (frame or 1, pixel), bool."""
    kind: int
    """FLAGGED, FILLER or SATURATED."""
    is_fixed: bool = False
    """Whether they are the same pixels in every frame of the file."""


@dataclass(frozen=True, eq=False)
class Frames:
    """An open stack."""

    path: Path
    n_patterns: int
    shape: tuple[int, ...]
    """Of one frame, without its axes of length 1."""
    values: Callable[[int, int], np.ndarray]
    """Takes the first frame and the one after the last to (frame, pixel): a masked array if the file lacks some."""
    stored_together: int = 1
    """How many frames are compressed as one."""
    flags: tuple[Flags, ...] = ()
    array: h5py.Dataset | None = None
    """In an HDF5 file, the dataset of the first frame."""
    file: h5py.File | None = None
    name: str = ""
    counts: tuple[int, ...] = ()
    """The lengths of the axes that count the frames, such as trains and cells."""
    storage: Storage = field(default_factory=Storage)
    dark: "Frames | None" = None
    """What is to be subtracted: one frame, or one for each cell."""
    has_background: bool = False
    """Whether the file states one."""
    members: dict[str, tuple[int, tuple[int, ...]]] = field(default_factory=dict)
    """With % in the name: the first frame and the `counts` of each dataset, by its path without a leading slash."""

    def __post_init__(self) -> None:
        check_pixels(self.path, math.prod(self.shape))
        check_patterns(self.path, self.n_patterns)

    def repeating(self, first: int, count: int) -> np.ndarray:
        """The values (frame or 1, pixel) that go with some frames of another stack. After the last comes the first."""
        if (total := self.n_patterns) == 1:
            return np.ma.getdata(self.values(0, 1))
        spans = pieces(np.arange(first // total, (first + count) // total + 2) * total, first, first + count)
        return np.ma.getdata(joined([self.values(*within) for _, *within in spans]))


def value_flags(
    test: Callable[[np.ndarray, Any], np.ndarray], limit: np.ndarray, kind: int, covered: np.ndarray | None = None
) -> Flags:
    """Flags for the values that pass a test against a `limit`, (1,) or (pixel,), in the pixels (pixel,) `covered`."""
    # A plain number is compared in the frames' own type, which is much the quicker.
    bound = limit if len(limit) > 1 else int(limit[0]) if float(limit[0]).is_integer() else float(limit[0])

    def flagged(first: int, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            found = test(values.view(np.uint8) if values.dtype == bool else values, bound)
        return found if covered is None else found & covered

    return Flags(flagged, kind)


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Without the axes of length 1."""
    return tuple(int(length) for length in shape if length != 1) or (1,)


def check_order(path: str | Path, what: str, shape: tuple[int, ...], other: str, due: tuple[int, ...]) -> None:
    """Refuse an array of the right size whose rows have the wrong length."""
    shape, due = squeezed(shape), squeezed(due)
    if len(shape) > 1 and len(due) > 1 and shape[-1] != due[-1]:
        cause = f"has {what} of shape {shape}, but {other} {due}: the axes look swapped"
        raise InputError(path, cause, "Put the slow axis first in both; numpy.swapaxes(array, -1, -2) turns an array")


def _frame_axes(
    shape: tuple[int, ...], expected: tuple[int, ...] | None, given: tuple[int, ...], names: str = ""
) -> tuple[int, ...]:
    """Which axes count the frames; none if the array is one frame.

    `given` are those that a geometry names, and `names` is the attribute `axes`.
    """
    labels = names.lower().split(":") if names.count(":") == len(shape) - 1 else []
    most = next((axis for axis, label in enumerate(labels) if _WITHIN_FRAME.search(label)), len(shape))
    if len(shape) == 3 and names.startswith("module_identifier"):
        return ()
    if expected:
        if given and len(shape) == len(expected) + len(given) and given != (0,):
            return given
        if len(shape) > 1 and math.prod(shape[1:]) == math.prod(expected):
            return (0,)
        if math.prod(shape) == math.prod(expected):
            return ()
        if len(shape) > 3 and most >= 2 and math.prod(shape[2:]) == math.prod(expected):
            return 0, 1
    elif 2 <= most <= len(shape) - 2:
        return tuple(range(most))
    if expected and len(expected) == 1 and len(shape) > 1:
        return (0,)
    return (0,) if len(shape) > max(len(expected or ()), 2) else ()


def _spans(counts: tuple[int, ...], first: int, stop: int) -> Iterator[Box]:
    """Boxes over axes of these lengths that hold a range of frames, in order."""
    if len(counts) < 2:
        yield (slice(first, stop),) * len(counts)
        return
    size = math.prod(counts[1:])
    while first < stop:
        row, within = divmod(first, size)
        if not within and (rows := (stop - first) // size):
            yield (slice(row, row + rows), *(slice(0, count) for count in counts[1:]))
            first += rows * size
        else:
            end = min(size, within + stop - first)
            yield from ((slice(row, row + 1), *box) for box in _spans(counts[1:], within, end))
            first += end - within


def _frames_of(path: Path, shape: tuple[int, ...], axes: tuple[int, ...], read: Callable[[Box], np.ndarray]) -> Frames:
    counts, others = tuple(shape[axis] for axis in axes), [axis for axis in range(len(shape)) if axis not in axes]
    size = math.prod(shape[axis] for axis in others)

    def values(first: int, stop: int) -> np.ndarray:
        spans = (dict(zip(axes, box, strict=True)) for box in _spans(counts, first, stop))
        boxes = (tuple(each.get(axis, slice(0, length)) for axis, length in enumerate(shape)) for each in spans)
        return joined([read(box).transpose((*axes, *others)).reshape(-1, size) for box in boxes])

    return Frames(path, math.prod(counts), squeezed(tuple(shape[axis] for axis in others)), values, counts=counts)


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


def npy_frames(path: Path, expected: tuple[int, ...] | None, axes: tuple[int, ...] = ()) -> Frames:
    """The frames of a .npy file. `expected` is the detector's shape, and `axes` count the frames, if that is known."""
    array = map_npy(path)
    axes = _frame_axes(array.shape, expected, axes)
    frames = _frames_of(path, array.shape, axes, lambda box: np.asarray(array[box]))
    if array.flags.c_contiguous and axes == tuple(range(len(axes))):
        raw = raw_frames(path, array.offset, array.dtype, frames.n_patterns, frames.shape)
        return replace(raw, counts=frames.counts)
    return frames


def _members(file: h5py.File, pattern: str) -> list[str]:
    """The paths that a pattern with % stands for, in the order of their numbers."""
    before, after = pattern.split("%", 1)
    parent, _, prefix = before.rpartition("/")
    suffix, slash, rest = after.partition("/")
    group = member(file, parent or "/")
    names = [str(name) for name in group] if isinstance(group, h5py.Group) else []
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    paths = (f"{parent}/{name}{slash}{rest}" for name in names if name.startswith(prefix) and name.endswith(suffix))
    if "%" in rest:
        return [path for each in paths for path in _members(file, each)]
    return [path for path in paths if member(file, path) is not None]


def pieces(starts: np.ndarray, first: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Each part that a range of patterns runs through, with the range within it. `starts` is (part + 1,)."""
    stop = min(stop, int(starts[-1]))
    while first < stop:
        index = int(np.searchsorted(starts, first, "right")) - 1
        start, end = int(starts[index]), min(stop, int(starts[index + 1]))
        yield index, first - start, end - start
        first = end


def hdf5_frames(
    file: h5py.File,
    name: str,
    expected: tuple[int, ...] | None,
    axes: tuple[int, ...],
    storage: Storage,
    provenance: Provenance,
) -> Frames:
    """The frames of a dataset, or with % in its name those of many, which each hold one frame or each a stack."""
    path, kind = Path(file.filename), "the right file, or name the dataset with --dataset or --mask-dataset"
    members = (_members(file, name) if "%" in name else []) or [name]

    def opened(each: str, like: Frames | None = None) -> Frames:
        values = dataset(file, each, kind)
        check_real(path, each, values.dtype)
        array, shape = StoredArray(values, storage), values.shape or ()
        is_entry = "entry_%" in name and not expected
        found = () if is_entry else _frame_axes(shape, expected, axes, attribute(values, "axes"))
        frames = _frames_of(path, shape, found, array.read)
        if like and (frames.shape != like.shape or (not like.counts and frames.n_patterns != 1)):
            raise InputError(path, f"holds in {each} a frame unlike that in {members[0]}", "Write the file again")
        if each == name:
            check_written([array])
        together = array.chunks[found[-1]] if array.chunks and found else 1
        return replace(frames, stored_together=together, array=values, file=file, name=name, storage=storage)

    head = opened(members[0])
    # Single frames are only opened when they are read, since there may be very many.
    counts = [head.counts, *(opened(each, head).counts if head.counts else () for each in members[1:])]
    starts = offsets(np.array(lengths := [math.prod(each) for each in counts]))
    if "%" in name:
        places = zip(members, starts.tolist(), counts, strict=False)
        head = replace(head, members={each.strip("/"): (first, own) for each, first, own in places})
    if len(members) > 1:
        part = lru_cache(1)(partial(opened, like=head))

        def values(first: int, stop: int) -> np.ndarray:
            return joined([part(members[index]).values(*within) for index, *within in pieces(starts, first, stop)])

        frames = replace(head, n_patterns=sum(lengths), values=values, counts=(sum(lengths),))
    for behind in storage.paths:
        provenance.use(behind)
    return frames if len(members) > 1 else head


def companion(frames: Frames, name: str, what: str, axes: tuple[int, ...], provenance: Provenance) -> Frames:
    """A stack in the frames' own file with one frame for all, one for each, or one for each cell."""
    found = hdf5_frames(frames.file, name, frames.shape, axes, frames.storage, provenance)
    counts = (1, frames.n_patterns, *frames.counts[-1:])
    # A writer that is still at work may be further with one dataset than with another.
    is_growing = frames.file.swmr_mode and found.n_patterns > frames.n_patterns  # type: ignore[union-attr]
    if math.prod(found.shape) != math.prod(frames.shape) or not (found.n_patterns in counts or is_growing):
        cause = (
            f"has {found.n_patterns:,} {what}s {found.shape} in {name} for {frames.n_patterns:,} frames {frames.shape}"
        )
        raise InputError(frames.path, cause, "Give a mask that fits with --mask or --mask-dataset")
    check_order(frames.path, f"a {what}", found.shape, "the frames have", frames.shape)
    return found
