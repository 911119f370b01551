"""What all steps of one run share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.executor import Executor


class Board(Protocol):
    """Where the steps post how they stand; monitor/ shows it. A `part` is "half A", "half B" or "all"."""

    def shell(self, part: str, shell: int, rung: int, n_rungs: int, bandlimit: int, log_likelihood: float) -> None:
        """A shell has finished `rung` of its `n_rungs`, counted from 1."""

    def aligned(self, part: str, correlations: np.ndarray) -> None:
        """Each shell's correlation (shell,) with its neighbour."""

    def iterated(self, part: str, stage: str, bandlimit: int, n_patterns: int, log_likelihood: float) -> None:
        """One iteration on all shells has ended."""

    def model(self, part: str, intensity: Intensity) -> None:
        """The volume as it now stands."""


@dataclass(frozen=True)
class Run:
    """The means of a run, apart from its data and settings."""

    executor: Executor
    board: Board
    checkpoints: Checkpoints
