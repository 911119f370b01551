"""Reading an HDF5 dataset together with where it has no values.

HDF5 hands out a fill value for a chunk that was never written, for a part of a virtual dataset that is mapped to
nothing, and for a source that it fails to open, for whatever reason. So virtual datasets are put together here.
"""

import math
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from semc_dask.errors import InputError
from semc_dask.formats.files.dependencies import get_awaited
from semc_dask.formats.files.hdf5 import check_real, dataset, linked_file, number_source, open_hdf5, reading

_MOST_OPEN = 128
_MOST_DEPTH = 16
_LEAST_WRITTEN_SHARE = 0.01

Box = tuple[slice, ...]
"""A start and a stop for each axis."""
_Picks = list[range | np.ndarray]
"""Rising indices along each axis."""


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays end to end, with their masks if any has one."""
    if len(parts) == 1:
        return parts[0]
    return np.ma.concatenate(parts) if any(map(np.ma.isMaskedArray, parts)) else np.concatenate(parts)


def _picks(space: Any, shape: tuple[int, ...]) -> _Picks | None:
    """What a selection takes of an array, if it is the same in every row. One without limit ends with the array."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [range(length) for length in shape]
    if not space.is_regular_hyperslab():
        blocks = space.get_select_hyper_blocklist().astype(np.int64)
        spans = (np.unique(blocks[:, :, axis], axis=0) for axis in range(blocks.shape[2]))
        found: _Picks = [np.unique(np.concatenate([np.arange(a, b + 1) for a, b in each])) for each in spans]
        return found if math.prod(map(len, found)) == space.get_select_npoints() else None
    found = []
    for start, stride, count, block, length in zip(*space.get_regular_hyperslab(), shape, strict=True):
        stop = length if h5py.h5s.UNLIMITED in (count, block) else start + (count - 1) * stride + block
        if count == 1 or block in (1, stride):
            found.append(range(start, stop, stride if block == 1 and count > 1 else 1))
        else:
            indices = np.arange(start, stop)
            found.append(indices[(indices - start) % stride < block])
    return found


def _unlimited_axis(space: Any) -> int | None:
    if space.get_select_type() == h5py.h5s.SEL_ALL or not space.is_regular_hyperslab():
        return None
    pairs = zip(*space.get_regular_hyperslab()[2:], strict=True)
    return next((axis for axis, pair in enumerate(pairs) if h5py.h5s.UNLIMITED in pair), None)


def _gathered(array: "StoredArray", picks: _Picks) -> np.ndarray:
    if picks and picks[0][-1] - picks[0][0] >= 2 * len(picks[0]):
        runs = np.split(np.asarray(picks[0]), np.flatnonzero(np.diff(picks[0]) > 1) + 1)
        return joined([_gathered(array, [run, *picks[1:]]) for run in runs])
    values = array.read(tuple(slice(int(pick[0]), int(pick[-1]) + 1) for pick in picks))
    for axis, pick in enumerate(picks):
        if values.shape[axis] != len(pick):
            values = values.take(np.asarray(pick) - pick[0], axis)
    return values


@dataclass(frozen=True, eq=False)
class _Mapping:
    """A part of a virtual dataset. The values of the two selections correspond in row order."""

    target: _Picks
    path: Path
    name: str
    source: _Picks

    def values(self, array: "StoredArray", spans: list[slice]) -> np.ndarray:
        """Those at some spans of the target's picks."""
        shape, picks = [len(pick) for pick in self.target], list(self.source)
        ours, theirs = ([n for n, pick in enumerate(each) if len(pick) > 1] or [0] for each in (self.target, picks))
        if not picks or [shape[n] for n in ours] == [len(picks[n]) for n in theirs]:
            for axis, other in zip(ours, theirs if picks else (), strict=False):
                picks[other] = picks[other][spans[axis]]
            return _gathered(array, picks).reshape([span.stop - span.start for span in spans])
        # The two have different shapes, so whole rows of the source are read and folded anew.
        axis, other = ours[0], theirs[0]
        row, their_row = math.prod(shape[axis + 1 :]), math.prod(map(len, picks[other + 1 :]))
        first, stop = spans[axis].start * row, spans[axis].stop * row
        picks[other] = picks[other][first // their_row : -(-stop // their_row)]
        values = _gathered(array, picks).reshape(-1)[first % their_row :][: stop - first]
        return values.reshape(*shape[:axis], -1, *shape[axis + 1 :])[(*np.s_[:,] * (axis + 1), *spans[axis + 1 :])]


class StoredArray:
    """A dataset. All that it refers to has been found."""

    def __init__(self, values: h5py.Dataset, storage: "Storage", depth: int = 0) -> None:
        self.dataset, self.shape, self._storage, self._depth = values, values.shape or (), storage, depth
        self.chunks, self._home = values.chunks, Path(values.file.filename)
        storage.paths[self._home] = None
        for name, *_ in values.external or ():
            if not Path(name).is_file():
                cause = f"keeps {values.name} in {name}, which is missing"
                raise InputError(self._home, cause, "Run semc in the folder that this name is relative to")
        self._mappings = list(self._mapped()) if values.is_virtual else None
        ends = [[(pick[0], pick[-1]) for pick in each.target] for each in self._mappings or ()]
        self._bounds = np.array(ends, np.int64).reshape(len(ends), len(self.shape), 2)

    def _refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(self._home, f"takes {self.dataset.name} from {cause}", remedy)

    def _mapping(self, target: _Picks, endless: int | None, file_name: str, name: str, space: Any) -> _Mapping | None:
        if self._depth >= _MOST_DEPTH:
            raise self._refusal("virtual datasets that lead round in a circle", "Write the file again")
        # Only whole frames can be awaited. A module that is absent would pass for dead pixels.
        is_whole = len(target) > 1 and tuple(map(len, target[1:])) == self.shape[1:]
        awaited = get_awaited() if is_whole else None
        if not (path := self._home if file_name == "." else linked_file(self._home, file_name, "HDF5_VDS_PREFIX")):
            error = self._refusal(f"{file_name}, which is missing", "Put that file beside it")
            if awaited is None:
                raise error
            awaited.append(error)
            return None
        array = self._storage.source(path, name, self._depth + 1)
        fits = space.get_select_type() == h5py.h5s.SEL_ALL or len(space.shape) == len(array.shape)
        if fits and (source := _picks(space, array.shape)) is not None:
            if endless is not None and (axis := _unlimited_axis(space)) is not None:
                # Either side may end first.
                count = min(len(source[axis]), len(target[endless]))
                source[axis], target[endless] = source[axis][:count], target[endless][:count]
            if awaited is not None and tuple(map(len, source[1:])) == array.shape[1:] == self.shape[1:]:
                # The source may not yet have grown to the length that is mapped.
                source[0] = source[0][: bisect_left(source[0], len(array.dataset))]
                target[0] = target[0][: len(source[0])]
            within = all(not len(pick) or pick[-1] < length for pick, length in zip(source, array.shape, strict=True))
            if within and math.prod(map(len, source)) == math.prod(map(len, target)):
                if array.chunks and not self.chunks:
                    self.chunks = (array.chunks[0], *[1] * (len(self.shape) - 1))
                return _Mapping(target, path, name, source)
        cause = f"{name} in {file_name}, whose shape {array.shape} does not fit what is mapped"
        raise self._refusal(cause, "Check that this file is complete, or write the virtual dataset again")

    def _mapped(self) -> Iterator[_Mapping]:
        settings = self.dataset.id.get_create_plist()
        for index in range(settings.get_virtual_count()):
            if (space := settings.get_virtual_vspace(index)).get_select_type() == h5py.h5s.SEL_NONE:
                continue
            names = settings.get_virtual_filename(index), settings.get_virtual_dsetname(index)
            if (target := _picks(space, self.shape)) is None:
                raise self._refusal(f"{names[0]} by an irregular selection", "Map it in rectangular blocks")
            targets, axis = [target], _unlimited_axis(space)
            if axis is not None and "%b" in "".join(names).replace("%%", ""):
                # Each block comes from a source of its own, with its number in place of %b.
                block = space.get_regular_hyperslab()[3][axis]
                starts = range(0, len(target[axis]), block)
                targets = [[*target[:axis], target[axis][at : at + block], *target[axis + 1 :]] for at in starts]
            for number, each in enumerate(targets):
                file_name, name = (number_source(each_name, number) for each_name in names)
                mapping = self._mapping(each, axis, file_name, name, settings.get_virtual_srcspace(index))
                if mapping and all(map(len, mapping.target)):
                    yield mapping

    @cached_property
    def written_share(self) -> float:
        """Of its chunks. A virtual dataset counts as written."""
        values = self.dataset
        if self._mappings is not None or not values.size or values.external:
            return 1.0
        if self.chunks is None:
            return float(values.id.get_storage_size() > 0)
        return float(values.id.get_num_chunks() / math.prod(-(-np.array(self.shape) // self.chunks)))

    @cached_property
    def _written(self) -> np.ndarray:
        """The numbers (chunk, axis) of the chunks that were written."""
        found: list[tuple[int, ...]] = []
        if self.chunks:
            self.dataset.id.chunk_iter(lambda chunk: found.append(chunk.chunk_offset))
        return np.array(found, np.int64).reshape(-1, len(self.shape)) // (self.chunks or 1)

    def _unwritten(self, box: Box) -> np.ndarray | None:
        if self.written_share >= 1:
            return None
        sizes = self.chunks or self.shape
        numbers = [np.arange(span.start, span.stop) // size for span, size in zip(box, sizes, strict=True)]
        low, high = np.array([(each[0], each[-1]) for each in numbers]).T
        absent = np.ones(high - low + 1, bool)
        absent[*(self._written[((self._written >= low) & (self._written <= high)).all(1)] - low).T] = False
        return absent[np.ix_(*(each - each[0] for each in numbers))] if absent.any() else None

    def read(self, box: Box) -> np.ndarray:
        """The values in a box. Where any are absent it is a masked array, with the fill value under the mask."""
        if self._mappings is None:
            with reading(self._home):
                values = np.asarray(self.dataset[box])
            absent = self._unwritten(box) if values.size and box else None
            return values if absent is None else np.ma.masked_array(values, absent)
        low, high = np.array([(span.start, span.stop) for span in box], np.int64).reshape(-1, 2).T
        values, absent = np.full(high - low, self.dataset.fillvalue, self.dataset.dtype), np.ones(high - low, bool)
        for index in np.flatnonzero(((self._bounds[..., 0] < high) & (self._bounds[..., 1] >= low)).all(1)):
            mapping = self._mappings[index]
            spans = [
                slice(bisect_left(p, a), bisect_left(p, b)) for p, a, b in zip(mapping.target, low, high, strict=True)
            ]
            if all(span.stop > span.start for span in spans):
                part = mapping.values(self._storage.source(mapping.path, mapping.name, self._depth + 1), spans)
                picks = [pick[span] for pick, span in zip(mapping.target, spans, strict=True)]
                if len(ranges := [pick for pick in picks if isinstance(pick, range)]) == len(picks):
                    place: Any = tuple(slice(r.start - a, r.stop - a, r.step) for r, a in zip(ranges, low, strict=True))
                else:
                    place = np.ix_(*(np.asarray(pick) - a for pick, a in zip(picks, low, strict=True)))
                values[place], absent[place] = np.ma.getdata(part), np.ma.getmask(part)
        return np.ma.masked_array(values, absent) if absent.any() else values

    def whole(self) -> np.ndarray:
        """As `read`, of everything."""
        return self.read(tuple(slice(0, length) for length in self.shape))


class Storage:
    """The sources of virtual datasets. Few stay open at once, since a run may have thousands."""

    def __init__(self) -> None:
        self.paths: dict[Path, None] = {}
        """Every file that was met."""
        self._open: OrderedDict[tuple[Path, str], StoredArray] = OrderedDict()

    def source(self, path: Path, name: str, depth: int) -> StoredArray:
        """A dataset that a virtual one refers to."""
        if (key := (path, name)) not in self._open:
            with reading(path):
                values = dataset(open_hdf5(path), name, "the file that the virtual dataset was made from")
                self.paths[path] = None
                self._open[key] = StoredArray(values, self, depth)
            if len(self._open) > _MOST_OPEN:
                self._open.popitem(last=False)
        self._open.move_to_end(key)
        return self._open[key]

    def close(self) -> None:
        """A file closes once nothing refers to it."""
        self._open.clear()


def whole(values: h5py.Dataset) -> np.ndarray:
    """A whole dataset, with the fill value where it has none."""
    if not values.is_virtual:
        return np.asarray(values[()])
    with closing(Storage()) as storage:
        return np.ma.getdata(StoredArray(values, storage).whole())


def numbers(values: h5py.Dataset, most: int, real: DTypeLike = float) -> np.ndarray:
    """A whole dataset of at most `most` values, as real numbers."""
    check_real(values.file.filename, values.name, values.dtype)
    if (values.size or 0) > most:
        cause = f"claims {values.size:,} values in {values.name}, where at most {most:,} can be"
        raise InputError(values.file.filename, cause, "Check that it is the right dataset")
    with np.errstate(invalid="ignore", over="ignore"):
        if values.is_virtual or values.ndim < 2 or not values.size:
            return np.asarray(whole(values) if values.size else (), real)
        return np.asarray(values.astype(real)[()])


def check_written(arrays: list[StoredArray], least_share: float = _LEAST_WRITTEN_SHARE) -> None:
    """Refuse datasets of patterns that are little more than a claim."""
    if all(array.written_share < least_share for array in arrays):
        values = arrays[0].dataset
        cause = (
            f"claims the shape {values.shape} for {values.name}, but most of that was never written and has no photons"
        )
        raise InputError(values.file.filename, cause, "Write the file again, or shrink the dataset to what it holds")
