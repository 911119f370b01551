"""Sparse photon counts of a set of patterns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semc_dask.data.pattern_table import PatternTable
from semc_dask.runtime.simd import LANES, helper, kernel, load, store

WHOLE = 1 << 16
"""The count in `Photons.missing` of a pixel that is missing altogether."""


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Where runs of these lengths start, and where the last one ends: int64."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


@helper
def entries(starts: np.ndarray, pattern: int) -> Any:
    """Those of one pattern, for a kernel. Unsigned indices spare it the test for negative ones."""
    return range(np.uint64(starts[pattern]), np.uint64(starts[pattern + 1]))


@kernel
def _copy_runs(source: np.ndarray, starts: np.ndarray, stops: np.ndarray, target: np.ndarray, at: np.ndarray) -> None:
    for run in range(len(starts)):
        first, length, place = starts[run], stops[run] - starts[run], at[run]
        if length < LANES:
            for entry in range(length):
                target[np.uint64(place + entry)] = source[np.uint64(first + entry)]
            continue
        for entry in range(0, length - LANES, LANES):
            store(target, place + entry, load(source, first + entry))
        store(target, place + length - LANES, load(source, first + length - LANES))


def _words(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.int32)


@kernel
def _sum_counts(starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    totals = np.zeros(len(starts) - 1, np.int64)
    for pattern in range(len(totals)):
        total = 0
        for entry in entries(starts, pattern):
            total += counts[entry] * chosen[np.uint32(pixels[entry])]
        totals[pattern] = total
    return totals


@kernel
def _sum_patterns(pixels: np.ndarray, counts: np.ndarray, n_pixels: int) -> np.ndarray:
    powder = np.zeros(n_pixels, np.int64)
    for entry in range(len(pixels)):
        powder[np.uint32(pixels[entry])] += counts[entry]
    return powder


@kernel
def _sort_by_group(
    starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, group_of: np.ndarray, n_groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lengths, own = np.zeros((n_groups, len(starts) - 1), np.int64), np.zeros(n_groups, np.int64)
    for pattern in range(len(starts) - 1):
        for entry in entries(starts, pattern):
            own[np.uint32(group_of[np.uint32(pixels[entry])])] += 1
        for group in range(n_groups):
            lengths[group, pattern], own[group] = own[group], 0
    for group in range(1, n_groups):
        own[group] = own[group - 1] + lengths[group - 1].sum()
    sorted_pixels, sorted_counts = np.empty_like(pixels), np.empty_like(counts)
    for entry in range(len(pixels)):
        its_group = np.uint32(group_of[np.uint32(pixels[entry])])
        place = np.uint64(own[its_group])
        sorted_pixels[place], sorted_counts[place] = pixels[entry], counts[entry]
        own[its_group] += 1
    return lengths, sorted_pixels, sorted_counts


@dataclass(frozen=True, eq=False)
class Photons:
    """Pattern k has `counts[i]` photons in pixel `pixels[i]`, for i from `starts[k]` to `starts[k + 1]`.

    Pixels come in any order, and one that comes twice adds up.
    """

    starts: np.ndarray
    """(pattern + 1,), int64."""
    pixels: np.ndarray
    """(entry,), int32."""
    counts: np.ndarray
    """(entry,), int32."""
    rows: PatternTable | None = None
    """Their rows of the table of patterns, if anything is known of them."""
    missing: "Photons | None" = None
    """The pixels that have no value in each pattern, and so no entry above; None if no pattern lacks any.

    Each count is the share of its pixel that is missing, in units of 1 / WHOLE. Only a bin can be partly missing.
    """

    @classmethod
    def from_dense(cls, frames: np.ndarray) -> "Photons":
        """From whole counts (pattern, pixel)."""
        patterns, pixels = np.nonzero(frames)
        lengths = np.bincount(patterns, minlength=len(frames))
        return cls(offsets(lengths), pixels.astype(np.int32), frames[patterns, pixels].astype(np.int32))

    @classmethod
    def empty(cls, n_patterns: int) -> "Photons":
        """Patterns with no photon."""
        return cls(np.zeros(n_patterns + 1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Photons"]) -> "Photons":
        """The patterns of each part, one part after another."""
        if len(parts) == 1:
            return parts[0]
        missing = None
        if any(part.missing is not None for part in parts):
            missing = cls.joined([cls.empty(len(part)) if part.missing is None else part.missing for part in parts])
        rows = PatternTable.joined([part.table for part in parts])
        return cls(
            offsets(np.concatenate([np.diff(part.starts) for part in parts])),
            np.concatenate([part.pixels for part in parts]),
            np.concatenate([part.counts for part in parts]),
            rows,
            missing,
        )

    @classmethod
    def added(cls, parts: Sequence["Photons"]) -> "Photons":
        """The sum of parts that each hold some photons of the same patterns."""
        starts = np.sum([part.starts for part in parts], axis=0)
        pixels, counts = np.empty((2, starts[-1]), np.int32)
        at = starts[:-1].copy()
        for part in parts:
            _copy_runs(_words(part.pixels), part.starts[:-1], part.starts[1:], pixels, at)
            _copy_runs(_words(part.counts), part.starts[:-1], part.starts[1:], counts, at)
            at += np.diff(part.starts)
        return cls(starts, pixels, counts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def view(self, first: int, stop: int) -> "Photons":
        """A range of patterns, with no copy of their photons."""
        starts = self.starts[first : stop + 1]
        entries, rows = slice(starts[0], starts[-1]), self.table.take(slice(first, stop))
        missing = None if self.missing is None else self.missing.view(first, stop)
        return Photons(starts - starts[0], self.pixels[entries], self.counts[entries], rows, missing)

    def take(self, patterns: np.ndarray) -> "Photons":
        """A copy of the patterns with these numbers."""
        firsts, stops = self.starts[patterns], self.starts[patterns + 1]
        starts = offsets(stops - firsts)
        pixels, counts = np.empty((2, starts[-1]), np.int32)
        _copy_runs(_words(self.pixels), firsts, stops, pixels, starts)
        _copy_runs(_words(self.counts), firsts, stops, counts, starts)
        missing = None if self.missing is None else self.missing.take(patterns)
        return Photons(starts, pixels, counts, self.table.take(patterns), missing)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts, pixels and counts, as kernels take them."""
        return self.starts, self.pixels, self.counts

    @property
    def table(self) -> PatternTable:
        """What is known of each of them."""
        return PatternTable(len(self)) if self.rows is None else self.rows

    def by_setup(self) -> list[tuple[int, np.ndarray, "Photons"]]:
        """Each setup that occurs, the numbers of its patterns, and those patterns."""
        setups = self.table.setup
        groups = [(int(setup), np.flatnonzero(setups == setup)) for setup in np.unique(setups)]
        return [(setup, numbers, self if len(groups) == 1 else self.take(numbers)) for setup, numbers in groups]

    def split(self, group_of: np.ndarray, n_groups: int) -> list["Photons"]:
        """The inverse of `added`: one part for each group of pixels. `group_of` is (pixel,), int32."""
        lengths, pixels, counts = _sort_by_group(self.starts, self.pixels, self.counts, group_of, n_groups)
        cuts = np.cumsum(lengths.sum(1))[:-1]
        return list(map(Photons, map(offsets, lengths), np.split(pixels, cuts), np.split(counts, cuts)))

    def totals(self, chosen: np.ndarray) -> np.ndarray:
        """The photons of each pattern in the pixels where `chosen` (pixel,) is true."""
        return _sum_counts(self.starts, self.pixels, self.counts, chosen)

    def powder(self, n_pixels: int) -> np.ndarray:
        """The sum of all patterns, (pixel,), int64."""
        return _sum_patterns(self.pixels, self.counts, n_pixels)

    def missing_shares(self, n_pixels: int, weights: np.ndarray | None = None) -> np.ndarray:
        """In how many patterns each pixel (pixel,) is missing, with each pattern counting by its weight (pattern,)."""
        if self.missing is None:
            return np.zeros(n_pixels)
        shares = self.missing.counts / WHOLE
        if weights is not None:
            shares *= np.repeat(weights, np.diff(self.missing.starts))
        return np.bincount(self.missing.pixels, shares, n_pixels)

    def missing_sums(self, values: np.ndarray, group_of: np.ndarray, n_groups: int) -> np.ndarray:
        """The sum (pattern, group) of values (pixel,) over what each pattern lacks. Group -1 is passed over."""
        if (missing := self.missing) is None:
            return np.zeros((len(self), n_groups))
        cells = np.repeat(np.arange(len(self)) * (n_groups + 1), np.diff(missing.starts)) + group_of[missing.pixels] + 1
        sums = np.bincount(cells, values[missing.pixels] * missing.counts, len(self) * (n_groups + 1))
        return sums.reshape(len(self), n_groups + 1)[:, 1:] / WHOLE
