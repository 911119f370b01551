"""A data set as it arrives, whatever files it came from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.data.geometry_form import OTHER
from semc_dask.data.losses import Losses
from semc_dask.data.pattern_table import LEFT_OUT, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.readout import Readout
from semc_dask.data.recording import Recording

_MOST_READ_VALUES = 1 << 24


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
    """What the files say of each pattern: its setup, background scale and fluence, and whether to leave it out."""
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
    n_classes: int | None = None
    """As `--classes` gives it. A store does not keep it."""
    n_averages: int | None = None
    """Likewise for `semc classify`, if the config asks for 2D classes."""
    losses: Losses | None = None
    """What the patterns that have been read lack. None if no value can be missing."""
    readout: Readout | None = None
    geometry_form: str = OTHER
    """See geometry_form.py."""
    recording: Recording = field(default_factory=Recording)
    may_hold_misses: bool = False
    """Whether the files came bare, with nothing to say that somebody has found the hits among their frames."""
    name_events: Callable[[np.ndarray], list[str]] | None = None
    """Takes the numbers of patterns to CrystFEL's names for their frames."""

    def in_use(self, span: slice = slice(None)) -> np.ndarray:
        """(pattern,), bool: neither left out, nor found to be empty when it was read."""
        wanted = self.table.take(span).flag != LEFT_OUT
        return wanted if self.losses is None else wanted & (self.losses.is_empty[span] == 0)

    @property
    def most_read_patterns(self) -> int:
        """How many to read at once, so that they fit in memory even if most of their pixels turn out to be missing."""
        return self.n_patterns if self.losses is None else max(_MOST_READ_VALUES // len(self.detector), 1)
