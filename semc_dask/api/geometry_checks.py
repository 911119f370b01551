"""Summing patterns as they are read, to tell afterwards whether they fit their geometry."""

import math

import numpy as np

from semc_dask.analysis.geometry_check import geometry_warnings
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.formats.counting import has_single_photons

_LEAST_LIT_PIXELS = 1000


class GeometryChecks:
    """Stands between a source and its reader. It stops summing after `most_entries` lit pixels."""

    def __init__(self, source: Source, most_entries: float = math.inf) -> None:
        self._source, self._entries_left = source, most_entries
        self._seen = np.zeros(source.n_patterns, bool)
        self._in_detector_units: bool | None = None
        self.powder = np.zeros(len(source.detector), np.int64)

    def read(self, first: int, stop: int) -> Photons:
        """As the source reads. A pattern that is read twice is summed once."""
        photons = self._source.read(first, stop)
        seen = self._seen[first : first + len(photons)]
        if self._entries_left > 0 and not seen.all():
            fresh = photons.take(np.flatnonzero(~seen)) if seen.any() else photons
            np.add.at(self.powder, fresh.pixels, fresh.counts.astype(np.int64))
            seen[:] = True
            self._entries_left -= len(fresh.pixels)
            if self._in_detector_units is None and len(fresh.pixels) >= _LEAST_LIT_PIXELS:
                # Between bright pixels and dark ones, photons must pass through counts of 1.
                usable = self._source.detector.mask < IGNORED
                counts = fresh.counts[usable[fresh.pixels]]
                each = np.count_nonzero(usable) / (self._source.detector.setups.max() + 1)
                self._in_detector_units = len(counts) < len(fresh) * each / 4 and not has_single_photons(counts)
        return photons

    def _of_setup(self, setup: int) -> list[str]:
        source, whole, chosen = self._source, self._source.detector, self._seen
        detector, pixels = whole, np.s_[:]
        if whole.setup_of is not None:
            chosen = chosen & (source.table.setup == setup)
            pixels = slice(*np.searchsorted(whole.setups, (setup, setup + 1)))
            detector = Detector(whole.q_voxels[pixels], whole.correction[pixels], whole.mask[pixels])
        count = int(np.count_nonzero(chosen))
        scale = source.table.background_scale[chosen].sum(dtype=float)
        background = None if source.background is None else scale * source.background[pixels]
        return geometry_warnings(detector, self.powder[pixels], count, background)

    def warnings(self) -> list[str]:
        """What the sum so far casts doubt on."""
        found, count = list[str](), int(self._source.detector.setups.max()) + 1
        if self._in_detector_units:
            found.append(
                "The values look like detector units, since few lit pixels hold 1. If so, give --adu-per-photon"
            )
        for setup in range(count):
            found += [f"Detector {setup + 1}: {text}" if count > 1 else text for text in self._of_setup(setup)]
        return found
