"""One revision of a growing store, and the loop's E-step on any of its patterns."""

import numpy as np

from semc_dask.data.pattern_table import LEFT_OUT, PatternTable
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model.components import Model
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.loop import tasks
from semc_dask.reconstruct.settings import Settings
from semc_dask.store.reading import Store

_STREAM = 15


class Revision:
    """What every step of an update is given."""

    def __init__(self, run: Run, store: Store, files: np.ndarray, settings: Settings, at_once: bool) -> None:
        """`files` (pattern,) are the numbers of the patterns' files. The halves may be worked on `at_once`."""
        self.run, self.store, self.files, self.settings, self.at_once = run, store, files, settings, at_once
        self.in_use = store.table.flag != LEFT_OUT

    def rng(self, *place: int) -> np.random.Generator:
        """The random numbers of one place in this revision's work."""
        return np.random.default_rng([self.settings.seed, _STREAM, self.store.header.imported.revision, *place])

    def of_half(self, numbers: np.ndarray, half: int) -> np.ndarray:
        """Those of some pattern numbers that are in one half."""
        return numbers[self.store.table.half[numbers] == half]

    def fit(self, model: Model, numbers: np.ndarray, n_samples: int, last: PatternTable | None = None) -> Sums:
        """The E-step on some patterns of one half. With no samples they are only judged, always by the same lots."""
        stage = Stage("Merge", model.particles[0].intensity.bandlimit, n_samples=n_samples)
        half = self.store.halves()[self.store.table.half[numbers[0]]]
        return tasks.fit_patterns(self.run, half, model, stage, numbers, self.rng(int(numbers[0])), last)
