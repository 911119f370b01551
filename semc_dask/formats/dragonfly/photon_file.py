"""Dragonfly's photon files, read a range of patterns at a time.

A sparse one lists the pixels that hold one photon apart from those that hold a stated count. The
extension says nothing of the layout, so it is told from the content.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryFile
from typing import BinaryIO

import h5py
import numpy as np

from semc_dask.data.photons import Photons, offsets
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames, raw_frames
from semc_dask.formats.files.hdf5 import REWRITE, dataset, open_hdf5, reading
from semc_dask.formats.files.limits import MOST_PATTERNS, MOST_PIXELS, check_patterns, check_pixels
from semc_dask.formats.files.storage import Storage, StoredArray, check_written, numbers

_HEADER_BYTES = 1024
_MOST_BLANKS = 10_000
_LISTS = ("place_ones", "place_multi", "count_multi")
_KIND = "a sparse Dragonfly photon file"
_DENSE_TYPES: dict[int, np.dtype] = {1: np.dtype("<i4"), 2: np.dtype("<f8")}

_Lists = list[tuple[np.ndarray, np.ndarray]]
"""For each of `_LISTS`: its length in each pattern, and its values."""


@dataclass(frozen=True)
class PhotonFile:
    """An open photon file."""

    path: Path
    n_patterns: int
    n_pixels: int
    _lists: Callable[[int, int], _Lists]

    def __post_init__(self) -> None:
        check_pixels(self.path, self.n_pixels)
        check_patterns(self.path, self.n_patterns)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a pattern, of which the file knows only the size."""
        return (self.n_pixels,)

    def read(self, first: int, stop: int) -> Photons:
        """The patterns from `first` up to `stop`, checked."""
        with reading(self.path):
            ones, multi, counts = self._lists(first, min(stop, self.n_patterns))
        if len(uneven := np.flatnonzero(multi[0] != counts[0])):
            raise InputError(self.path, f"pattern {first + uneven[0]} has unequal place_multi and count_multi", REWRITE)
        index, limit = f"pixel index {{}}, out of the range 0 to {self.n_pixels - 1}", self.n_pixels
        checks = [(ones, limit, index), (multi, limit, index), (counts, 2**31, "the impossible photon count {}")]
        for (lengths, values), bound, fault in checks:
            if values.dtype.kind not in "iu":
                raise InputError(
                    self.path, f"holds {values.dtype} where whole numbers belong", "Convert the data to photon counts"
                )
            if len(values) and (values.min() < 0 or values.max() >= bound):
                entry = np.argmax((values < 0) | (values >= bound))
                pattern = first + np.searchsorted(offsets(lengths), entry, "right") - 1
                raise InputError(self.path, f"pattern {pattern} has {fault.format(values[entry])}", REWRITE)
        singles = Photons(offsets(ones[0]), ones[1].astype(np.int32), np.ones(len(ones[1]), np.int32))
        return Photons.added(
            [singles, Photons(offsets(multi[0]), multi[1].astype(np.int32), counts[1].astype(np.int32))]
        )


def _flat(
    path: Path, lengths: np.ndarray, values: Callable[[int, int, int], np.ndarray]
) -> Callable[[int, int], _Lists]:
    """A reader of three lists that each run through all patterns. `lengths` is (ones or multi, pattern)."""
    if lengths.min(initial=0) < 0:
        raise InputError(path, "gives a pattern a negative number of pixels", f"Check that it is {_KIND}")
    starts = [offsets(row) for row in lengths]

    def lists(first: int, stop: int) -> _Lists:
        return [
            (lengths[row, first:stop], values(which, starts[row][first], starts[row][stop]))
            for which, row in enumerate((0, 1, 1))
        ]

    return lists


def _need(path: Path, count: int, exactly: bool = False) -> None:
    if (size := path.stat().st_size) < count:
        raise InputError(path, f"is truncated: it has {size:,} bytes where at least {count:,} are due", REWRITE)
    if exactly and size > count:
        cause = f"has {size - count:,} bytes more than its header accounts for, so patterns could be lost"
        raise InputError(path, cause, "Write it again; photon files cannot be joined end to end")


def _header(path: Path) -> tuple[int, int, int]:
    """The patterns, the pixels and the type of frame."""
    _need(path, _HEADER_BYTES)
    n_patterns, n_pixels, frame_type = np.fromfile(path, "<i4", 3).tolist()
    if n_patterns < 0 or n_pixels <= 0 or (n_pixels > MOST_PIXELS and frame_type not in (0, *_DENSE_TYPES)):
        raise _foreign(path)
    return n_patterns, n_pixels, frame_type


def _foreign(path: Path) -> InputError:
    return InputError(
        path,
        "is not HDF5 or .npy, and has no photon file's header",
        "Raw frames do not say their shape and type: save them with numpy.save. A raw mask goes with --mask",
    )


def dense_binary(path: Path) -> Frames | None:
    """The frames of a binary photon file; None if it is sparse."""
    n_patterns, n_pixels, frame_type = _header(path)
    if frame_type == 0:
        return None
    # Dragonfly's writer lets its callers put numbers of their own over the type, so only the size can tell.
    dtype = _DENSE_TYPES.get(frame_type)
    size = _HEADER_BYTES + n_patterns * n_pixels * (dtype.itemsize if dtype is not None else 0)
    if dtype is None or size != path.stat().st_size:
        with suppress(InputError), path.open("rb") as file:
            _binary(path, file)
            return None
    if dtype is None:
        raise _foreign(path)
    _need(path, size, exactly=True)
    return raw_frames(path, _HEADER_BYTES, dtype, n_patterns, (n_pixels,))


def _binary(path: Path, file: BinaryIO) -> PhotonFile:
    def words(position: int, count: int) -> np.ndarray:
        file.seek(4 * position)
        return np.frombuffer(file.read(4 * count), "<i4", count)

    n_patterns, n_pixels, _ = _header(path)
    _need(path, _HEADER_BYTES + 8 * n_patterns)
    check_patterns(path, n_patterns)
    lengths = words(_HEADER_BYTES // 4, 2 * n_patterns).reshape(2, -1)
    bounds = _HEADER_BYTES // 4 + 2 * n_patterns + offsets(lengths.sum(1, dtype=np.int64)[[0, 1, 1]])
    lists = _flat(path, lengths, lambda which, first, stop: words(bounds[which] + first, stop - first))
    _need(path, 4 * int(bounds[-1]), exactly=True)
    return PhotonFile(path, n_patterns, n_pixels, lists)


def _check_stored(sets: list[h5py.Dataset]) -> None:
    """HDF5 would hand out empty lists for what is absent."""
    with closing(Storage()) as storage:
        check_written([StoredArray(values, storage) for values in sets], 0.5)


def _hdf5(path: Path, file: h5py.File) -> PhotonFile:
    sets = [dataset(file, name, _KIND) for name in _LISTS]
    if "ones" in file:
        # The emcfile library keeps the binary layout, under the same names.
        tables = [dataset(file, name, _KIND) for name in ("ones", "multi")]
        for values in (*tables, *sets):
            _check_stored([values])
        with np.errstate(invalid="ignore"):
            lengths = np.stack([numbers(values, MOST_PATTERNS).ravel() for values in tables]).astype(np.int64)
        if [len(values) for values in sets] != list(lengths.sum(1)[[0, 1, 1]]):
            raise InputError(path, "has lists that are longer or shorter than 'ones' and 'multi' say", REWRITE)
        lists = _flat(path, lengths, lambda which, first, stop: sets[which][first:stop])
        return PhotonFile(path, lengths.shape[1], int(file.attrs["num_pix"]), lists)

    if any(
        values.ndim != 1 or len(values) != len(sets[0]) or not h5py.check_vlen_dtype(values.dtype) for values in sets
    ):
        raise InputError(
            path, f"does not hold one list for each pattern in {', '.join(_LISTS)}", f"Check that it is {_KIND}"
        )

    check_patterns(path, len(sets[0]))
    # A blank pattern need not be written, so a short file may be right to hold nothing.
    if len(sets[0]) > _MOST_BLANKS:
        _check_stored(sets)

    def ragged(first: int, stop: int) -> _Lists:
        rows = [values[first:stop] for values in sets]
        return [(np.fromiter(map(len, row), np.int64), np.concatenate(row)) for row in rows]

    # It may hold a pattern's shape.
    return PhotonFile(path, len(sets[0]), int(numbers(dataset(file, "num_pix", _KIND), 8).prod()), ragged)


@contextmanager
def open_photons(path: Path) -> Iterator[PhotonFile]:
    """Open a sparse binary or HDF5 photon file."""
    with reading(path):
        file = open_hdf5(path) if h5py.is_hdf5(path) else path.open("rb")
    with file:
        with reading(path):
            opened = _hdf5(path, file) if isinstance(file, h5py.File) else _binary(path, file)
        yield opened


def write_photons(path: Path, n_pixels: int, parts: Iterable[Photons]) -> None:
    """Write a binary photon file, holding one part in memory at a time."""
    lengths = []
    with (
        TemporaryFile(dir=path.parent) as ones,
        TemporaryFile(dir=path.parent) as multi,
        TemporaryFile(dir=path.parent) as counts,
    ):
        for part in parts:
            single = part.counts == 1
            n_ones = np.diff(offsets(single)[part.starts])
            lengths.append([n_ones, np.diff(part.starts) - n_ones])
            for spool, values in (
                (ones, part.pixels[single]),
                (multi, part.pixels[~single]),
                (counts, part.counts[~single]),
            ):
                spool.write(values.astype("<i4").tobytes())
        table = np.concatenate(lengths, axis=1).astype("<i4")
        with path.open("wb") as file:
            file.write(
                np.array([table.shape[1], n_pixels], "<i4").tobytes().ljust(_HEADER_BYTES, b"\0") + table.tobytes()
            )
            for spool in (ones, multi, counts):
                spool.seek(0)
                copyfileobj(spool, file)
