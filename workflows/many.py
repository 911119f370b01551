"""Ten million faint patterns for the benchmark, drawn photon by photon, which is far quicker than pixel by pixel."""

from collections.abc import Iterator

import numpy as np

from semc_dask.data.photons import Photons
from semc_dask.simulate.patterns import Experiment

_VIEWS, _PATTERNS_PER_VIEW = 2000, 50


def faint_patterns(experiment: Experiment, n_patterns: int, rng: np.random.Generator) -> Iterator[Photons]:
    """In parts. Fifty patterns share each orientation, and every one has its own fluence and its own noise."""
    n_pixels, spread = len(experiment.detector), experiment.fluence_spread
    for first in range(0, n_patterns, _VIEWS * _PATTERNS_PER_VIEW):
        count = min(_VIEWS * _PATTERNS_PER_VIEW, n_patterns - first)
        expected = experiment.expected(rng.normal(size=(min(_VIEWS, count), 4))).astype(float)
        view, totals = np.arange(count) % len(expected), expected.sum(1)
        lengths = rng.poisson(totals[view] * rng.lognormal(-(spread**2) / 2, spread, count))
        pattern = np.repeat(np.arange(count), lengths)
        # Each view's cumulative shares run from its own number to the next.
        ladder = np.cumsum(expected / totals[:, None])
        pixels = np.searchsorted(ladder, view[pattern] + rng.random(len(pattern))) % n_pixels
        cells, counts = np.unique(pattern * n_pixels + pixels, return_counts=True)
        starts = np.searchsorted(cells, np.arange(count + 1) * n_pixels)
        yield Photons(starts, (cells % n_pixels).astype(np.int32), counts.astype(np.int32))
