"""All that a run which follows its files carries from one update to the next."""

from dataclasses import dataclass

import numpy as np

from semc_dask.data.pattern_table import PatternTable
from semc_dask.model.components import Model
from semc_dask.reconstruct.mixture import History


@dataclass(frozen=True, eq=False)
class Half:
    """The model of one half. It never sees the other half's patterns."""

    model: Model
    trace: tuple[tuple[float, ...], ...] = ()
    """Of the search that it came from."""
    merged: tuple[np.ndarray, ...] = ()
    """For each particle, (2, sphere, degree, order): the photons of all its patterns, and their exposure."""
    swept: tuple[np.ndarray, ...] = ()
    """The same of those that the sweep has reached, and those that have come since it began."""


@dataclass(frozen=True, eq=False)
class State:
    """The arrays and the table have a row for each pattern that the store had at the last update."""

    halves: tuple[Half, ...]
    history: History
    in_use: np.ndarray
    """(pattern,), bool."""
    probabilities: np.ndarray
    """(pattern, particle), float32."""
    fits: PatternTable
    """Each in the frame of its own half."""
    sweep: tuple[int, int] = (0, 0)
    """The numbers of the next pattern to be oriented again, and of the one before which the sweep ends."""
    n_tried: int = 0
    """The patterns in use when a fresh start was last tried."""
    n_changed: int = 0
    """Those that have come or gone since."""
    is_suspect: bool = False
    """Whether some of them have fitted badly."""
    is_sound: bool = False
    """Whether the halves of class 0 agreed at the last update."""
    traits: np.ndarray | None = None
    """From `drift.summarised`, of the last file that was tested for a beam of its own."""
