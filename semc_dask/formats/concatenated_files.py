"""Many files of patterns as one run of patterns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace

import numpy as np

from semc_dask.data.losses import Losses
from semc_dask.data.photons import Photons, offsets
from semc_dask.formats.containers import Patterns
from semc_dask.formats.counting import Batch, Counter, batches
from semc_dask.formats.frames import Frames, pieces


class ConcatenatedFiles(ExitStack):
    """Files by their number. Only the last one asked for is open, since a list may name thousands."""

    def __init__(self, opener: Callable[[int], AbstractContextManager[Patterns]]) -> None:
        super().__init__()
        self._opener = opener
        self._open: tuple[int, Patterns] | None = None

    def __getitem__(self, index: int) -> Patterns:
        if self._open is None or self._open[0] != index:
            self.close()
            self.callback(setattr, self, "_open", None)
            self._open = index, self.enter_context(self._opener(index))
        return self._open[1]


def _shifted(photons: Photons, shift: int) -> Photons:
    if not shift:
        return photons
    missing = None if photons.missing is None else _shifted(photons.missing, shift)
    return replace(photons, pixels=photons.pixels + np.int32(shift), missing=missing)


class Reader:
    """Reads photons across the files, and keeps count of the values that it could not use."""

    def __init__(
        self, files: ConcatenatedFiles, starts: np.ndarray, setup_of: np.ndarray, counters: Sequence[Counter]
    ) -> None:
        """`starts` is (file + 1,) and `setup_of` (pattern,). There is a counter for each setup."""
        self._files, self._starts, self._setup_of, self._counters = files, starts, setup_of, counters
        self._first_pixels = offsets(np.array([len(counter.usable) for counter in counters])).tolist()
        self.losses = Losses(int(starts[-1]))

    def _counted(self, batch: Batch, start: int) -> Photons:
        setups, parts = self._setup_of[start + batch.numbers], []
        for setup in np.unique(setups):
            own = batch if (setups == setup).all() else batch.take(np.flatnonzero(setups == setup))
            photons, self.losses.counts[:, start + own.numbers] = self._counters[setup].count(own)
            parts.append(_shifted(photons, self._first_pixels[setup]))
        return parts[0] if len(parts) == 1 else Photons.joined(parts).take(setups.argsort(kind="stable").argsort())

    def _parts(self, index: int, first: int, stop: int) -> Iterator[Photons]:
        patterns, start = self._files[index], int(self._starts[index])
        if isinstance(patterns, Frames):
            yield from (self._counted(batch, start) for batch in batches(patterns, first, stop))
        else:
            setup = self._setup_of[start]
            yield _shifted(self._counters[setup].from_sparse(patterns.read(first, stop)), self._first_pixels[setup])

    def read(self, first: int, stop: int) -> Photons:
        """The patterns from `first` up to `stop`, which may lie past the end."""
        spans = pieces(self._starts, int(first), int(stop))
        return Photons.joined([part for span in spans for part in self._parts(*span)] or [Photons.empty(0)])
