"""Summing patterns as they are read, to tell afterwards whether they fit their geometry."""

import math
from dataclasses import replace

import numpy as np

from semc_dask.analysis.geometry_check import check_geometry
from semc_dask.data.detector import Detector
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source

_STEP = 1 << 20
_CHECKED_ENTRIES = 1 << 21
"""An import's check of the geometry sums no more lit pixels than this."""


class GeometryChecks:
    """Stands between a source and its reader. It stops summing after `most_entries` lit pixels."""

    def __init__(self, source: Source, most_entries: float = math.inf) -> None:
        self._source, self._entries_left = source, most_entries
        self._seen = np.zeros(source.n_patterns, bool)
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
            seen[:] = True
            self._entries_left -= len(fresh.pixels)
            if fresh.missing is not None:
                self.missing = np.zeros(len(self.powder), np.int32) if self.missing is None else self.missing
                np.add.at(self.missing, fresh.missing.pixels, np.int32(1))
        return photons

    def _summed(self) -> np.ndarray:
        """Which patterns (pattern,), bool, are in the sum."""
        losses = self._source.losses
        return self._seen if losses is None else self._seen & (losses.is_empty == 0)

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
        found = self._source.geometry_warnings()
        count = int(self._source.detector.setups.max()) + 1
        for setup in range(count):
            found += [f"Detector {setup + 1}: " * (count > 1) + text for text in self._of_setup(setup)]
        return found


def checked(source: Source) -> Source:
    """The same source, ready to import: its doubts of the geometry include what reading it has shown."""
    checks = GeometryChecks(source, _CHECKED_ENTRIES)
    return replace(source, read=checks.read, geometry_warnings=checks.warnings)
