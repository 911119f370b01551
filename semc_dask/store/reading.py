"""Reading any patterns of a store, in memory that does not grow with it."""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector, shift_pixels
from semc_dask.data.pattern_table import LEFT_OUT, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.recording import Recording
from semc_dask.data.rings import radial_profile
from semc_dask.errors import InputError
from semc_dask.model import fluence
from semc_dask.model.geometry import Geometry
from semc_dask.store import layout
from semc_dask.store.blocks import read_block
from semc_dask.store.subset import Subset

_POOL_BLOCKS = 4
"""Small batches come from this many blocks, which then stay in memory."""
_POOL_PATTERNS = 1000
"""Or from as many as hold this many patterns, if those are very large."""
_MOST_SHARED_BLOCKS = 10
_KEPT_SUBSETS = 8
Shifts = tuple[tuple[float, ...], ...]
"""For each quadrant of a detector, along qx and qy."""


def _dealt(header: layout.Header, table: PatternTable) -> np.ndarray:
    """The half (pattern,), int8, of each pattern, or -1 if it is left out."""
    half_of, rng = np.full(len(table), -1, np.int8), np.random.default_rng(0)
    in_use = table.flag != LEFT_OUT
    passed = in_use & ~table.screened_out

    def by_lot(count: int) -> np.ndarray:
        # Strict turns would give one half every second pulse, which may be dark or from another source.
        return (rng.integers(2, size=(count // 2 + 1, 1), dtype=np.int8) ^ np.array([0, 1], np.int8)).ravel()[:count]

    if header.n_blocks > _MOST_SHARED_BLOCKS:
        # Halves that shared each block would each have to read them all.
        half_of = np.where(~in_use, half_of, by_lot(header.n_blocks).repeat(header.block_patterns)[: len(table)])
        if abs(half_of[passed].mean() - 0.5) < 0.05:
            return half_of
    for members in (passed, table.screened_out):
        half_of[members] = by_lot(int(np.count_nonzero(members)))
    return half_of


def _within(photons: Photons, chosen: np.ndarray) -> Photons:
    """Without the pixels where `chosen` (pixel,) is false."""
    missing = None if photons.missing is None else _within(photons.missing, chosen)
    part = photons.split(chosen.astype(np.int32), 2)[1]
    return replace(part, missing=missing if missing is not None and len(missing.pixels) else None)


def _rows(photons: Photons, rows: np.ndarray) -> Photons:
    """Some rising rows, which need no copy if they are a run."""
    return photons.view(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else photons.take(rows)


@dataclass(frozen=True, eq=False)
class _View:
    """What differs from one subset of a store to another."""

    geometry: Geometry
    table: PatternTable
    sizes: dict[tuple[int | None, bool], np.ndarray] = field(default_factory=dict)


def _view(geometry: Geometry, table: PatternTable, subset: Subset | None) -> _View:
    return _View(subset.geometry(geometry), subset.table(table)) if subset else _View(geometry, table)


def _shift(pixels: layout.Pixels, shifts_voxels: np.ndarray) -> layout.Pixels:
    """With each pixel moved (pixel, 2), and the shells and the featureless pattern made for where it then is."""
    old, good = pixels.detector, pixels.shell_of >= 0
    new = shift_pixels(old, shifts_voxels)
    radii, profile = radial_profile(old, pixels.expected, old.pitch_voxels / 3)
    # Each shell keeps its number of pixels, so none is left empty.
    shell_of = pixels.shell_of.copy()
    shell_of[np.flatnonzero(good)[np.argsort(new.radius_voxels[good], kind="stable")]] = np.sort(shell_of[good])
    expected = old.correction * np.interp(new.radius_voxels, radii, profile)
    return replace(pixels, detector=new, shell_of=shell_of, expected=expected)


class _Opened:
    """What a process remembers of a store."""

    def __init__(self, path: Path, header: layout.Header, shifts_voxels: Shifts) -> None:
        # A store that grows leaves its earlier revisions as they were.
        if layout.read_header(path).imported.identity != header.imported.identity:
            raise InputError(path, "was replaced during the run", "Run again")
        self._path, self._header = path, header
        self.pixels = layout.read_pixels(path, header)
        if shifts_voxels and (quadrant_of := layout.read_recording(path, header)[1]) is not None:
            self.pixels = _shift(self.pixels, np.array(shifts_voxels)[quadrant_of])
        shares = tuple(count / (sum(header.setup_patterns) or 1) for count in header.setup_patterns)
        self.geometry = Geometry(self.pixels.shells(), header.fringe_voxels, shares)
        table = layout.read_patterns(path, header)
        halves = np.where(table.flag == LEFT_OUT, -1, table.half) if header.growth else _dealt(header, table)
        self.table = table.having(half=halves)
        if any(table.screened_out[self.table.half == half].all() for half in range(2)):
            # A half has to start from something.
            self.table = self.table.having(screened_out=np.zeros(len(table), bool))
        self.view = lru_cache(maxsize=_KEPT_SUBSETS)(partial(_view, self.geometry, self.table))
        self._keep = 2 * max(_POOL_BLOCKS, _POOL_PATTERNS // header.block_patterns) + 2
        self._blocks: OrderedDict[int, Photons] = OrderedDict()
        self._lock, self._loading = threading.Lock(), [threading.Lock() for _ in range(16)]

    def block(self, block: int) -> Photons:
        # Threads that want the same block wait for one read.
        with self._loading[block % len(self._loading)]:
            photons = self._blocks.get(block)
            if photons is None:
                sections = range(self._header.imported.n_shells + 1)
                photons = read_block(self._path, self._header, block, sections)
            with self._lock:
                self._blocks[block] = photons
                self._blocks.move_to_end(block)
                while len(self._blocks) > self._keep:
                    self._blocks.popitem(last=False)
            return photons


_OPENING = threading.Lock()
_opened = lru_cache(maxsize=2)(_Opened)


def forget() -> None:
    """Free what this process remembers of stores."""
    _opened.cache_clear()


@dataclass(frozen=True)
class Store:
    """A store's patterns in use, or one half of them. It is small, so tasks carry it and read for themselves."""

    path: Path
    header: layout.Header
    half: int | None = None
    screened: bool = False
    """Whether to pass over the patterns that were screened out; see preprocess/screening.py."""
    subset: Subset | None = field(default=None, repr=False)
    """If it is given, all other patterns count as left out."""
    shifts_voxels: Shifts = ()
    """How far its pixels are taken to be from where the files have them."""

    @classmethod
    def open(cls, path: Path) -> "Store":
        """Open a store, by a path that holds in any working directory."""
        return cls(path.absolute(), layout.read_header(path))

    @property
    def _state(self) -> _Opened:
        with _OPENING:
            return _opened(self.path, self.header, self.shifts_voxels)

    @property
    def pixels(self) -> layout.Pixels:
        """The detector and the powder pattern."""
        return self._state.pixels

    @property
    def table(self) -> PatternTable:
        """What the import knew of every pattern in the files, whether or not it belongs to this set."""
        return self._state.view(self.subset).table

    @property
    def given_detector(self) -> Detector:
        """The detector of the files, before any binning."""
        return layout.read_given(self.path, self.header)[0]

    @property
    def recording(self) -> Recording:
        """What the import knew of the files and of the detector."""
        return layout.read_recording(self.path, self.header)[0]

    def as_given(self) -> tuple[Detector, np.ndarray, np.ndarray]:
        """The detector of the files, the sum of the patterns on it (pixel,), and each pattern's photons (pattern,).

        This reads, and so checks, the whole store. One that has grown gives its own pixels, which may be bins.
        """
        path, header = self.path, self.header
        layout.read_patterns(path, header)
        layout.read_start(path, header)
        layout.read_recording(path, header)
        detector, sections = layout.read_pixels(path, header).detector, range(header.imported.n_shells + 2)
        powder, totals = np.zeros(len(detector), np.int64), []
        for block in range(header.n_blocks):
            part = read_block(path, header, block, sections)
            totals.append(part.totals(np.ones(len(detector), bool)))
            if header.growth:
                powder += part.take(self._members(block)).powder(len(detector))
        if not header.growth:
            detector, powder = layout.read_given(path, header)
        return detector, powder, np.concatenate(totals)

    @property
    def geometry(self) -> Geometry:
        """The shells and thin rings."""
        return self._state.view(self.subset).geometry

    @property
    def fluence_shape(self) -> float:
        """A first, cautious value: all scatter in the photon counts is put down to the fluence."""
        moments = np.array((self.subset or self.header).count_moments)
        return fluence.fitted_shape(moments) if self.header.fit_fluence else fluence.FIXED

    def halves(self) -> tuple["Store", "Store"]:
        """Two sets that share no pattern, each from all through the store."""
        return replace(self, half=0), replace(self, half=1)

    def _members(self, block: int) -> np.ndarray:
        """The places in one block of this set's patterns."""
        size = self.header.block_patterns
        rows = self.table.take(slice(block * size, (block + 1) * size))
        members = rows.half >= 0 if self.half is None else rows.half == self.half
        return np.flatnonzero(members & ~rows.screened_out if self.screened else members)

    def _held(self) -> np.ndarray:
        """The patterns (block,) that each block has of this set."""
        sizes, key = self._state.view(self.subset).sizes, (self.half, self.screened)
        if key not in sizes:
            sizes[key] = np.array([len(self._members(block)) for block in range(self.header.n_blocks)])
        return sizes[key]

    @property
    def n_patterns(self) -> int:
        """How many patterns this set has."""
        return int(self._held().sum())

    @property
    def n_passed(self) -> int:
        """How many of them passed the screen."""
        return replace(self, screened=True).n_patterns

    def numbers(self, blocks: Iterable[int] | None = None) -> np.ndarray:
        """The numbers of this set's patterns in some blocks, or in all."""
        blocks = range(self.header.n_blocks) if blocks is None else blocks
        return np.concatenate([block * self.header.block_patterns + self._members(block) for block in blocks])

    def pool(self, n_patterns: int, least_blocks: int = _POOL_BLOCKS) -> list[int]:
        """Blocks from all through the store that hold at least this many patterns, if it has them."""
        held = self._held()
        blocks = np.flatnonzero(held)
        # Steps of the golden ratio spread any first few evenly.
        order = blocks[np.argsort(np.arange(len(blocks)) * 0.6180339887 % 1, kind="stable")]
        return sorted(order[: max(least_blocks, np.searchsorted(np.cumsum(held[order]), n_patterns) + 1)].tolist())

    def batch(self, n_patterns: int, rng: np.random.Generator) -> np.ndarray:
        """The rising numbers of this many random patterns, or of all."""
        numbers = self.numbers(self.pool(n_patterns))
        return numbers if n_patterns >= len(numbers) else np.sort(rng.choice(numbers, n_patterns, replace=False))

    def patterns(self, numbers: np.ndarray) -> Photons:
        """The photons in all pixels but the ignored ones, for rising pattern numbers."""
        blocks, within = np.divmod(numbers, self.header.block_patterns)
        parts = [_rows(self._state.block(int(block)), within[blocks == block]) for block in np.unique(blocks)]
        return replace(Photons.joined(parts), rows=self.table.take(numbers))

    def shell(self, shell: int | range, blocks: list[int]) -> Photons:
        """The photons in one shell, or a run of them, of this set's patterns in some blocks. No other chunks are read.

        The merge-only pixels count as one more shell, after the last.
        """
        header, section = self.header, shell if isinstance(shell, range) else range(shell, shell + 1)
        if header.growth or self.shifts_voxels:
            # Its shells may have been chosen anew since a block was written.
            pixels = self.pixels
            chosen = np.isin(np.where(pixels.shell_of >= 0, pixels.shell_of, header.n_shells), section)
            parts = [_within(self._state.block(block).take(self._members(block)), chosen) for block in blocks]
        else:
            whole = (read_block(self.path, header, block, section) for block in blocks)
            parts = [part.take(self._members(block)) for part, block in zip(whole, blocks, strict=True)]
        return replace(Photons.joined(parts), rows=self.table.take(self.numbers(blocks)))
