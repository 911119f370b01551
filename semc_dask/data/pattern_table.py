"""The table of patterns: a row for each, and a column for each thing that is known of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from semc_dask.constants.motion import MOST_MODES
from semc_dask.sphere import rotations

USED, LEFT_OUT, BLANK, OUTLIER = 0, 1, 2, 3
"""A pattern's flag. LEFT_OUT is decided at the import, and OUTLIER by the fit to the model. The values are stored."""
IDENTIFIERS = ("index", "train", "cell", "pulse_energy_j")
"""The columns that, with its file, say which pulse a pattern is."""


class Column:
    """An array (pattern, ...) of a table. Where nothing is known yet, every row has the default."""

    def __init__(self, dtype: DTypeLike, default: Any) -> None:
        self.dtype, self._default = dtype, np.array(default, dtype)

    def __set_name__(self, _owner: type, name: str) -> None:
        self._name = name

    def __get__(self, table: "PatternTable", _owner: type) -> np.ndarray:
        if self._name in table.known:
            return table.known[self._name]
        return np.full((len(table), *self._default.shape), self._default)


class PatternTable:
    """The files fill in the first columns, the import the next, and each E-step the rest. It never changes in place."""

    setup = Column(np.int32, 0)
    """Which of several detectors recorded the pattern."""
    file = Column(np.int32, 0)
    """The number of its file in the list of the input."""
    index = Column(np.int32, -1)
    """The number of its frame in that file. For this and the next two, -1 is not known."""
    train = Column(np.int64, -1)
    cell = Column(np.int32, -1)
    """The facility's number of its train of pulses, and the memory cell of the detector that held it."""
    pulse_energy_j = Column(np.float32, np.nan)
    background_scale = Column(np.float32, 1)
    """What multiplies the background."""
    given_fluence = Column(np.float64, 1)
    """The mean of the fluence's prior, and so the fluence itself where that is fixed; see model/fluence.py."""
    flag = Column(np.uint8, USED)
    screened_out = Column(bool, False)
    """Whether it is kept from the first model, as a possible outlier; see preprocess/screening.py."""
    half = Column(np.int8, -1)
    """0 or 1, or -1 for a pattern that is in neither half."""
    quaternion = Column(np.float32, (1, 0, 0, 0))
    """(pattern, 4): the likeliest rotation from the detector's frame to the model's."""
    fluence = Column(np.float32, 0)
    log_likelihood = Column(np.float32, 0)
    """Summed over orientations, less that of a featureless particle."""
    spread_rad = Column(np.float32, 0)
    """How far from the likeliest rotation its own peak of the posterior reaches."""

    size = Column(np.float32, 1)
    """The particle's linear size over the mean."""
    centre_voxels = Column(np.float32, (0, 0))
    """(pattern, 2): how far the beam was from where the geometry has it, along qx and qy."""
    coordinate = Column(np.float32, (0,) * MOST_MODES)
    """(pattern, mode): its place along each mode of its particle's motion, and 0 for the modes that this lacks."""

    is_droplet = Column(bool, False)
    """Whether it is an outlier because a uniform ball explains it."""

    beam = Column(np.int32, 0)
    """Under which of a model's beams it was recorded; see model/components.py."""
    component = Column(np.int16, 0)
    """What it most likely shows; see model/components.py."""
    probability = Column(np.float32, 0)
    """That of its likeliest component."""
    weight = Column(np.float32, 1)
    """How much it counts. It is less than 1 in a crowd of like views."""
    log_evidence = Column(np.float64, 0)
    """The log of its likelihood under the whole model, but for the factorials of its counts."""

    def __init__(self, n_patterns: int, **columns: np.ndarray | None) -> None:
        """A column that is None is not known."""
        self._n_patterns, kinds = int(n_patterns), vars(PatternTable)
        self.known = {name: np.asarray(each, kinds[name].dtype) for name, each in columns.items() if each is not None}
        assert all(len(values) == n_patterns for values in self.known.values())

    def __len__(self) -> int:
        return self._n_patterns

    @classmethod
    def joined(cls, parts: Sequence["PatternTable"]) -> "PatternTable":
        """The rows of each part, one part after another."""
        names = dict.fromkeys(name for part in parts for name in part.known)
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(sum(map(len, parts)), **columns)

    def __add__(self, other: "PatternTable") -> "PatternTable":
        return self.joined([self, other])

    def having(self, **columns: np.ndarray | None) -> "PatternTable":
        """With these columns added or replaced."""
        return PatternTable(len(self), **self.known | columns)

    def take(self, rows: np.ndarray | slice) -> "PatternTable":
        """Some rows, by their numbers or as a slice."""
        count = len(range(len(self))[rows] if isinstance(rows, slice) else rows)
        return PatternTable(count, **{name: values[rows] for name, values in self.known.items()})

    def updated(self, rows: np.ndarray, news: "PatternTable") -> "PatternTable":
        """With all that `news` knows written into the rows of these numbers."""
        columns = {name: getattr(self, name).copy() for name in news.known}
        for name, values in columns.items():
            values[rows] = news.known[name]
        return self.having(**columns)

    def turned(self, matrix: np.ndarray) -> "PatternTable":
        """In the frame of the model turned by a rotation (3, 3)."""
        w, x, y, z = rotations.to_quaternions(matrix)
        product = np.array([[w, x, y, z], [-x, w, z, -y], [-y, -z, w, x], [-z, y, -x, w]], np.float32)
        return self.having(quaternion=self.quaternion @ product)

    @property
    def usual_log_likelihood(self) -> float:
        """The median over the patterns that were used."""
        used = self.log_likelihood[self.flag == USED]
        return float(np.median(used)) if len(used) else 0.0
