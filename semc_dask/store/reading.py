"""Reading any patterns of a store, in memory that does not grow with it."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from semc_dask.emc import fluence, survey
from semc_dask.emc.detector import Detector
from semc_dask.emc.geometry import Geometry
from semc_dask.emc.photons import Photons
from semc_dask.emc.rings import Rings
from semc_dask.errors import InputError
from semc_dask.store import layout

_POOL_BLOCKS = 4
"""Small batches come from this many blocks, which then stay in memory."""
_POOL_PATTERNS = 1000
"""Or from as many as hold this many patterns, if those are very large."""


class _Opened:
    """What a process remembers of a store."""

    def __init__(self, store: "Store") -> None:
        if layout.read_header(store.path) != store.header:
            raise InputError(store.path, "was replaced during the run", "Run again")
        self.store = store
        self.pixels = layout.read_pixels(store.path, store.header)
        self._blocks: OrderedDict[int, Photons] = OrderedDict()
        self._lock, self._loading = threading.Lock(), [threading.Lock() for _ in range(16)]

    @cached_property
    def geometry(self) -> Geometry:
        detector, header = self.pixels.detector, self.store.header
        expected = survey.expected_pattern(detector, self.pixels.powder / header.n_patterns)
        return Geometry(Rings(detector, self.pixels.shell_of, expected), header.fringe_voxels)

    def block(self, block: int, keep: int) -> Photons:
        # Threads that want the same block wait for one read.
        with self._loading[block % len(self._loading)]:
            photons = self._blocks.get(block)
            if photons is None:
                header = self.store.header
                photons = layout.read_block(self.store.path, header, block, range(header.n_shells + 1))
            with self._lock:
                self._blocks[block] = photons
                self._blocks.move_to_end(block)
                while len(self._blocks) > keep:
                    self._blocks.popitem(last=False)
            return photons


_OPENING = threading.Lock()
_opened = lru_cache(maxsize=2)(_Opened)


def forget() -> None:
    """Free what this process remembers of stores."""
    _opened.cache_clear()


@dataclass(frozen=True)
class Store:
    """A store of patterns. It is small, so tasks carry it and read for themselves."""

    path: Path
    header: layout.Header

    @classmethod
    def open(cls, path: Path) -> "Store":
        """Open a store, by a path that holds in any working directory."""
        return cls(path.absolute(), layout.read_header(path))

    @property
    def _state(self) -> _Opened:
        with _OPENING:
            return _opened(self)

    @property
    def pixels(self) -> layout.Pixels:
        """The detector and the powder pattern."""
        return self._state.pixels

    def as_given(self) -> tuple[Detector, np.ndarray, np.ndarray]:
        """The detector of the files, the sum of all patterns on it (pixel,), and each pattern's photons (pattern,).

        This reads, and so checks, the whole store.
        """
        header, pixels = self.header, layout.read_pixels(self.path, self.header)
        everywhere, sections = np.ones(len(pixels.detector), bool), range(header.n_shells + 2)
        parts = (layout.read_block(self.path, header, block, sections) for block in range(header.n_blocks))
        return pixels.detector, pixels.powder, np.concatenate([part.totals(everywhere) for part in parts])

    @property
    def n_patterns(self) -> int:
        """How many patterns are in use."""
        return self.header.n_patterns

    @property
    def geometry(self) -> Geometry:
        """The shells and thin rings."""
        return self._state.geometry

    @property
    def steadiness(self) -> float:
        """A first, cautious value: all scatter in the photon counts is put down to the fluence."""
        return (
            fluence.fitted_steadiness(np.array(self.header.count_moments)) if self.header.fit_fluence else fluence.FIXED
        )

    def pool(self, n_patterns: int, least_blocks: int = _POOL_BLOCKS) -> list[int]:
        """Blocks from all through the store that hold at least this many patterns, if it has them."""
        header = self.header
        # Steps of the golden ratio spread any first few evenly.
        order = np.argsort(np.arange(header.n_blocks) * 0.6180339887 % 1, kind="stable")
        held = np.cumsum([header.block_size(block) for block in order])
        return sorted(order[: max(least_blocks, np.searchsorted(held, n_patterns) + 1)].tolist())

    def batch(self, n_patterns: int, rng: np.random.Generator) -> np.ndarray:
        """The rising numbers of this many random patterns, or of all."""
        header = self.header
        numbers = np.concatenate(
            [b * header.block_patterns + np.arange(header.block_size(b)) for b in self.pool(n_patterns)]
        )
        return numbers if n_patterns >= len(numbers) else np.sort(rng.choice(numbers, n_patterns, replace=False))

    def patterns(self, numbers: np.ndarray) -> Photons:
        """The photons in all pixels but the ignored ones, for rising pattern numbers."""
        blocks, within = np.divmod(numbers, self.header.block_patterns)
        state, needed = self._state, np.unique(blocks)
        keep = 2 * max(_POOL_BLOCKS, _POOL_PATTERNS // self.header.block_patterns) + 2
        return Photons.joined([state.block(int(block), keep).take(within[blocks == block]) for block in needed])

    def shell(self, shell: int, blocks: list[int]) -> Photons:
        """One shell's photons in some blocks. No other shell's chunks are read."""
        return Photons.joined(
            [layout.read_block(self.path, self.header, block, range(shell, shell + 1)) for block in blocks]
        )
