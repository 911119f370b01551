"""Many files of patterns as one run of patterns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace

import numpy as np

from semc_dask.data.losses import Losses
from semc_dask.data.photons import Photons, offsets
from semc_dask.formats.arrays.counting import Batch, Counter, batches
from semc_dask.formats.arrays.frames import Frames, pieces
from semc_dask.formats.patterns.containers import Patterns

_SPARSE_STEP = 64
"""Sparse patterns that lie so close together are read in one go, with those between them."""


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
        """`starts` is (file + 1,) and `setup_of` (frame,). There is a counter for each setup."""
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

    def _parts(self, index: int, first: int, stop: int, only: np.ndarray | None = None) -> Iterator[Photons]:
        """A range of one file's frames, or `only` some (frame,) of them, by their rising numbers in that file."""
        patterns, start = self._files[index], int(self._starts[index])
        if isinstance(patterns, Frames):
            for batch in batches(patterns, first, stop):
                if only is None or (is_wanted := np.isin(batch.numbers, only)).all():
                    yield self._counted(batch, start)
                elif is_wanted.any():
                    yield self._counted(batch.take(np.flatnonzero(is_wanted)), start)
        else:
            setup, photons = self._setup_of[start + first], patterns.read(first, stop)
            photons = photons if only is None else photons.take(only - first)
            yield _shifted(self._counters[setup].from_sparse(photons), self._first_pixels[setup])

    def take(self, frames: np.ndarray) -> Photons:
        """The frames with these numbers (frame,), which may come in any order. Each file is opened once."""
        rising, places = np.unique(frames, return_inverse=True)
        file_of, parts = np.searchsorted(self._starts, rising, "right") - 1, list[Photons]()
        for index in np.unique(file_of).tolist():
            own, patterns = rising[file_of == index] - self._starts[index], self._files[index]
            step = patterns.stored_together if isinstance(patterns, Frames) else _SPARSE_STEP
            for run in np.split(own, np.flatnonzero((np.diff(own) > 1) & (np.diff(own // step) > 0)) + 1):
                parts += self._parts(index, int(run[0]), int(run[-1]) + 1, run)
        return Photons.joined(parts).take(places) if parts else Photons.empty(0)

    def read(self, first: int, stop: int) -> Photons:
        """The patterns from `first` up to `stop`, which may lie past the end."""
        spans = pieces(self._starts, int(first), int(stop))
        return Photons.joined([part for span in spans for part in self._parts(*span)] or [Photons.empty(0)])


class EventReader:
    """Reads the patterns that a list of events chooses, in its order."""

    def __init__(self, reader: Reader, frame_of: np.ndarray) -> None:
        """`frame_of` (pattern,) has the number of each among the frames of the `reader`."""
        self._reader, self._frame_of = reader, frame_of
        self.losses = Losses(len(frame_of))

    def read(self, first: int, stop: int) -> Photons:
        """The patterns from `first` up to `stop`, which may lie past the end."""
        photons = self._reader.take(frames := self._frame_of[first:stop])
        self.losses.counts[:, first:stop] = self._reader.losses.counts[:, frames]
        return photons
