"""What a few frames from all through a run show of its pixels and their values."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from semc_dask.data.losses import FILLER, SATURATED
from semc_dask.formats.arrays.counting import Batch, batches, is_filler
from semc_dask.formats.arrays.frames import Flags, Frames, pieces
from semc_dask.formats.dragonfly.photon_file import PhotonFile
from semc_dask.formats.patterns.concatenated_files import ConcatenatedFiles

RUN = 16
"""The sample is taken in runs of so many neighbouring pixels."""
_PLACES, _MOST_IN_A_PLACE, _PIXELS = 4, 12, 1 << 23
_MORE_PLACES, _MORE_PIXELS = 48, 1 << 26
_SAMPLE_VALUES = 1 << 21
_LEAST_PILE_UP = 10


def _dense(file: PhotonFile, first: int, stop: int) -> Batch:
    photons, values = file.read(first, stop), np.zeros((stop - first, file.n_pixels), np.int32)
    np.add.at(values, (np.repeat(np.arange(len(photons)), np.diff(photons.starts)), photons.pixels), photons.counts)
    return Batch(
        Frames(file.path, file.n_patterns, file.shape, lambda *_: values), np.arange(first, stop), values, [], None
    )


class Glimpse:
    """Of the patterns with some `numbers`, in the pixels that are `usable` (pixel,). Empty frames do not count."""

    def __init__(
        self,
        files: ConcatenatedFiles,
        starts: np.ndarray,
        numbers: np.ndarray,
        usable: np.ndarray,
        flags: tuple[Flags, ...] = (),
    ) -> None:
        self._files, self._starts, self._numbers, self._usable, self._flags = files, starts, numbers, usable, flags
        self.lost, self.fillers, self.saturated = np.zeros((3, len(usable)), np.uint8)
        """(pixel,): in how many frames it has no value, and in how many for these two reasons."""
        self.seen: list[int] = []
        """The numbers of the frames."""
        self.highest: Counter[float] = Counter()
        """How often each of the highest values in the files occurs."""
        self.has_small_fillers = False
        """Whether it met an empty frame, or a filler that could pass for a count."""
        self._rows: list[np.ndarray] = []
        self._fixed = np.ones(len(usable), bool)
        run = min(int(np.clip(_PIXELS // _PLACES // len(usable), 1, _MOST_IN_A_PLACE)), len(numbers))
        runs = np.flatnonzero(usable[: len(usable) // RUN * RUN].reshape(-1, RUN).any(1))
        if len(runs) > (most := _SAMPLE_VALUES // (_PLACES * run * RUN)):
            runs = np.sort(np.random.default_rng(0).choice(runs, most, replace=False))
        self.pixels = (runs[:, None] * RUN + np.arange(RUN)).ravel() if len(runs) else np.flatnonzero(usable)
        """Those of the sample."""
        places = np.linspace(0, len(numbers) - run, _PLACES).astype(int)
        done = np.unique(places[:, None] + np.arange(run))
        self._look(done, keep=True)
        if ((self.lost == len(self.seen)) & usable & ~(self._fixed & bool(self.seen))).any():
            # A pixel is only given up if it has no value anywhere. The golden ratio keeps clear of the cells' period.
            count = int(np.clip(_MORE_PIXELS // len(usable), 4, _MORE_PLACES))
            more = np.setdiff1d((np.arange(1, count + 1) * 0.6180339887 % 1 * len(numbers)).astype(int), done)
            self._look(more, keep=len(self.seen) < len(done) / 2)
        for first in range(0, 0 if self.seen else len(numbers), run):
            if self._look(np.arange(first, min(first + run, len(numbers))), keep=True):
                break
        self.sample = np.array(self._rows).reshape(len(self._rows), len(self.pixels))
        """(frame, pixel of the sample), without the dark, and NaN where there is no value."""

    def _batches(self, numbers: np.ndarray) -> Iterator[tuple[int, Batch]]:
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if len(numbers) else ():
            for index, *span in pieces(self._starts, int(run[0]), int(run[-1]) + 1):
                file = self._files[index]
                for batch in batches(file, *span) if isinstance(file, Frames) else [_dense(file, *span)]:
                    yield int(self._starts[index]), batch.having(self._flags)

    def _look(self, places: np.ndarray, keep: bool) -> bool:
        for start, batch in self._batches(self._numbers[places]):
            fillers, saturated = is_filler(batch.values), np.zeros(batch.values.shape, bool)
            others, fixed = np.zeros(batch.values.shape, bool), np.zeros(len(self._usable), bool)
            for flags, mask in batch.flagged:
                target = {FILLER: fillers, SATURATED: saturated}.get(flags.kind, others)
                target |= mask
                fixed |= mask[0] & flags.is_fixed
            self._fixed &= fixed
            lost = fillers | saturated | others
            rows = np.flatnonzero((~lost & self._usable).any(1)).tolist()
            small = fillers.any() and (abs(batch.values[fillers & self._usable & ~others].astype(float)) < 1e9).any()
            self.has_small_fillers |= bool(small) or len(rows) < len(lost)
            for row in rows:
                self.lost += lost[row]
                self.fillers += fillers[row] & ~others[row]
                self.saturated += saturated[row] & ~(others[row] | fillers[row])
                self.seen.append(start + int(batch.numbers[row]))
                if keep:
                    self._keep(batch, row, self._usable & ~lost[row])
        return bool(self.seen)

    def _keep(self, batch: Batch, row: int, present: np.ndarray) -> None:
        values = batch.values[row]
        sample = values[self.pixels].astype(np.float32 if values.dtype.itemsize < 8 else float)
        if batch.dark is not None:
            sample -= batch.dark[row % len(batch.dark), self.pixels]
        self._rows.append(np.where(present[self.pixels], sample, np.nan))
        high = values[(values >= _LEAST_PILE_UP) & present]
        for _ in range(2):
            if len(high):
                top = high.max()
                self.highest[float(top)] += int(np.count_nonzero(high == top))
                high = high[high < top]
