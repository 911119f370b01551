"""A data set as it arrives, whatever files it came from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons

_MOST_NAMED = 6
_MOST_READ_VALUES = 1 << 24


def named(numbers: np.ndarray) -> str:
    """Rising pattern numbers for a message, such as "3, 4, 140 to 249"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1)[:_MOST_NAMED] + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs[:_MOST_NAMED]]
    return ", ".join(texts) + (" and more" if len(runs) > _MOST_NAMED else "")


@dataclass(frozen=True, eq=False)
class Readout:
    """A sample of the values in the files, and how they are turned into photons."""

    values: np.ndarray
    """(value,), rising, after any dark is subtracted."""
    thresholds: np.ndarray
    """The least values that count as 1, 2, 3 and more photons."""
    caption: str


@dataclass(frozen=True, eq=False)
class Source:
    """Patterns, and all that is known of them. What is optional is None if it was not given."""

    path: Path
    identity: str
    """Changes whenever the data, or the way they are read, do."""
    detector: Detector
    """With several detectors, the pixels of one after those of another."""
    n_patterns: int
    read: Callable[[int, int], Photons]
    """Takes the first pattern and the one after the last, which may lie past the end."""
    fit_fluence: bool
    wavelength_angstrom: float | None
    table: PatternTable
    """What the files say of each pattern: its setup, its background's scale, and whether it is to be left out."""
    background: np.ndarray | None = None
    """(pixel,): the photons expected with no particle."""
    start_model: np.ndarray | None = None
    """An intensity (qx, qy, qz) in the detector's voxels, with q = 0 in the middle."""
    symmetry: str | None = None
    """As `--symmetry` names it."""
    warnings: Callable[[], list[str]] = field(default=list)
    """What was amiss and has been dealt with. Ask for this and the next once every pattern has been read."""
    geometry_warnings: Callable[[], list[str]] = field(default=list)
    """What may be wrong with the geometry or the units. Both halves would share such an error."""
    files: tuple[Path, ...] = ()
    """All that it is read from."""
    is_empty: np.ndarray | None = None
    """(pattern,), bool: a frame with no value at all. Reading it sets this. None if no value can be missing."""
    readout: Readout | None = None

    @property
    def most_read_patterns(self) -> int:
        """How many to read at once, so that they fit in memory even if most of their pixels turn out to be missing."""
        return self.n_patterns if self.is_empty is None else max(_MOST_READ_VALUES // len(self.detector), 1)
