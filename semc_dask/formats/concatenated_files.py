"""Many files of patterns as one run of patterns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack

import numpy as np

from semc_dask.data.photons import Photons, offsets
from semc_dask.formats.containers import Patterns
from semc_dask.formats.counting import Counter
from semc_dask.formats.frames import Frames


class ConcatenatedFiles(ExitStack):
    """Files by their number. Only the last one asked for is open, since a list may name thousands."""

    def __init__(self, opener: Callable[[int], AbstractContextManager[Patterns]]) -> None:
        super().__init__()
        self._opener = opener
        self._open: tuple[int, Patterns] | None = None

    def __getitem__(self, index: int) -> Patterns:
        if self._open is None or self._open[0] != index:
            self._open = None
            self.close()
            self._open = index, self.enter_context(self._opener(index))
        return self._open[1]


def pieces(starts: np.ndarray, first: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Each file that a range of patterns runs through, with the range within it. `starts` is (file + 1,)."""
    stop = min(stop, int(starts[-1]))
    while first < stop:
        index = int(np.searchsorted(starts, first, "right")) - 1
        start, end = int(starts[index]), min(stop, int(starts[index + 1]))
        yield index, first - start, end - start
        first = end


class Reader:
    """Reads photons across the files of a shelf, and keeps count of the values that it could not use."""

    def __init__(
        self, shelf: ConcatenatedFiles, lengths: Sequence[int], counters: Sequence[Counter], first_pixels: Sequence[int]
    ):
        """Each sequence has an item for each file."""
        self._shelf, self._counters, self._first_pixels = shelf, counters, first_pixels
        self._starts = offsets(np.array(lengths))
        # Kept by pattern, so that one that is read twice counts once.
        self._lost = np.zeros((2, self._starts[-1]), np.int32)

    def _parts(self, index: int, first: int, stop: int) -> Iterator[Photons]:
        patterns, counter = self._shelf[index], self._counters[index]
        if not isinstance(patterns, Frames):
            yield counter.from_sparse(patterns.read(first, stop))
            return
        at = self._starts[index] + first
        for photons, lost in counter.from_dense(patterns, first, stop):
            self._lost[:, at : at + len(photons)] = lost
            at += len(photons)
            yield photons

    def read(self, first: int, stop: int) -> Photons:
        """The patterns from `first` up to `stop`, which may lie past the end."""
        parts = [
            Photons(part.starts, part.pixels + np.int32(shift), part.counts)
            if (shift := self._first_pixels[index])
            else part
            for index, *within in pieces(self._starts, int(first), int(stop))
            for part in self._parts(index, *within)
        ]
        return parts[0] if len(parts) == 1 else Photons.joined(parts or [Photons.from_dense(np.zeros((0, 1)))])

    def warnings(self) -> list[str]:
        """What was lost from the patterns read so far."""
        kinds = ("NaN, infinite or too large", "not 0 but flagged by their own frame's mask")
        return [
            f"{lost.sum(dtype=np.int64):,} values in {np.count_nonzero(lost):,} patterns (first {np.argmax(lost > 0)}) "
            f"are {kind}, and count as no photons. If they are always in the same pixels, mask those"
            for kind, lost in zip(kinds, self._lost, strict=True)
            if lost.any()
        ]
