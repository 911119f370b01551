"""Summing patterns as they are read, to tell afterwards whether they fit their geometry."""

import math
from dataclasses import replace

import numpy as np

from semc_dask.analysis.geometry_check import check_geometry
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.preprocess import hot_pixels, too_bright

_STEP = 1 << 20
_CHECKED_ENTRIES = 1 << 21
"""An import's check of the geometry sums no more lit pixels than this."""


class GeometryChecks:
    """Stands between a source and its reader. It stops summing after `most_entries` lit pixels."""

    def __init__(self, source: Source, most_entries: float = math.inf) -> None:
        self._source, self._entries_left = source, most_entries
        self._seen = np.zeros(source.n_patterns, bool)
        self._usable, self._totals = source.detector.mask < IGNORED, np.zeros(source.n_patterns, np.int64)
        self._too_bright = np.zeros(source.n_patterns, bool)
        self.powder = np.zeros(len(source.detector), np.int64)
        self.center_pixels: tuple[float, float] | None = None
        """Where the sum is roundest, once `warnings` has looked."""
        self.missing: np.ndarray | None = None
        """(pixel,): how many of the patterns so far lack a value there. None if none does."""

    def read(self, first: int, stop: int) -> Photons:
        """As the source reads. A pattern that is read twice is summed once."""
        photons = self._source.read(first, stop)
        seen = self._seen[first : first + len(photons)]
        if self._entries_left > 0 and not seen.all():
            fresh = photons.take(np.flatnonzero(~seen)) if seen.any() else photons
            for at in range(0, len(fresh.pixels), _STEP):
                np.add.at(self.powder, fresh.pixels[at : at + _STEP], fresh.counts[at : at + _STEP].astype(np.int64))
            self._totals[first + np.flatnonzero(~seen)] = fresh.totals(self._usable)
            seen[:] = True
            self._entries_left -= len(fresh.pixels)
            if fresh.missing is not None:
                self.missing = np.zeros(len(self.powder), np.int32) if self.missing is None else self.missing
                np.add.at(self.missing, fresh.missing.pixels, np.int32(1))
        return photons

    def drop_too_bright(self) -> np.ndarray:
        """Take the patterns that an import leaves out as too bright from the sum, and return them: (pattern,), bool."""
        source, in_use = self._source, self._seen & self._source.in_use()
        if len(suspects := np.flatnonzero(too_bright.find(self._totals, in_use) & ~self._too_bright)):
            # An import takes the hot pixels out first, which is not worth doing here for every pattern.
            rings = hot_pixels.wide_rings(source.detector)
            for number in suspects.tolist():
                usual = hot_pixels.separate(source.read(number, number + 1), rings)[0]
                self._totals[number] = usual.totals(self._usable)[0]
            for number in np.flatnonzero(too_bright.find(self._totals, in_use) & ~self._too_bright).tolist():
                photons, self._too_bright[number] = source.read(number, number + 1), True
                self.powder -= photons.powder(len(self.powder))
                if photons.missing is not None and self.missing is not None:
                    self.missing[photons.missing.pixels] -= 1
        return self._too_bright

    def _summed(self) -> np.ndarray:
        """Which patterns (pattern,), bool, are in the sum."""
        losses, kept = self._source.losses, self._seen & ~self._too_bright
        return kept if losses is None else kept & (losses.is_empty == 0)

    def _of_setup(self, setup: int) -> list[str]:
        source, whole, chosen = self._source, self._source.detector, self._summed()
        detector, pixels = whole, np.s_[:]
        if whole.setup_of is not None:
            chosen = chosen & (source.table.setup == setup)
            pixels = slice(*np.searchsorted(whole.setups, (setup, setup + 1)))
            detector = Detector(whole.q_voxels[pixels], whole.correction[pixels], whole.mask[pixels])
        scale = float(source.table.background_scale[chosen].sum(dtype=float))
        background, missing = (None if each is None else each[pixels] for each in (source.background, self.missing))
        count = int(np.count_nonzero(chosen))
        found, center = check_geometry(detector, self.powder[pixels], count, background, scale, missing)
        self.center_pixels = self.center_pixels if setup else center
        return found

    def warnings(self) -> list[str]:
        """What the files and the sum so far cast doubt on."""
        self.drop_too_bright()
        found = self._source.geometry_warnings()
        count = int(self._source.detector.setups.max()) + 1
        for setup in range(count):
            found += [f"Detector {setup + 1}: " * (count > 1) + text for text in self._of_setup(setup)]
        return found


def checked(source: Source) -> Source:
    """The same source, ready to import: its doubts of the geometry include what reading it has shown."""
    checks = GeometryChecks(source, _CHECKED_ENTRIES)
    return replace(source, read=checks.read, geometry_warnings=checks.warnings)
