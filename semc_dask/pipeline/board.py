"""What a run tells those who watch it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from distributed import Client

from semc_dask.emc.intensity import Intensity


class Board:
    """The state of one run. Any thread may write to it. A `part` is "half A", "half B" or "all"."""

    def attach(self, client: Client) -> None:
        """Also show the state on this client's dashboard."""

    def shell(self, part: str, shell: int, rung: int, n_rungs: int, bandlimit: int, log_likelihood: float) -> None:
        """A shell has finished `rung` of its `n_rungs`, counted from 1. The likelihood is per pattern."""

    def aligned(self, part: str, correlations: np.ndarray) -> None:
        """Each shell's correlation (shell,) with its neighbour."""

    def iterated(self, part: str, stage: str, bandlimit: int, n_patterns: int, log_likelihood: float) -> None:
        """One iteration on all shells has ended."""

    def model(self, part: str, intensity: Intensity) -> None:
        """The volume as it now stands."""


@contextmanager
def watching(output: Path) -> Iterator[Board]:
    """The board of the run that holds the lock on this existing folder."""
    yield Board()
