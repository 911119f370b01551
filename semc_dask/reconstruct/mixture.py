"""What a reconstruction has found: its classes, and the record of how."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semc_dask.analysis import likeness
from semc_dask.analysis.fit import Fit
from semc_dask.analysis.halves import HalfScores
from semc_dask.constants.classes import SIMILAR
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.shells.align import AlignedShells
from semc_dask.model.effects import Effects
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import Motion
from semc_dask.sphere import groups
from semc_dask.sphere.rotations import rotated
from semc_dask.store.reading import Shifts, Store

UNSTABLE = (
    "gives no stable volume, as when a few pixels or patterns outweigh all the rest",
    "Mask hot pixels, and check that the data are photon counts",
)
"""The cause and the remedy, for a store whose volume is not finite."""


@dataclass(frozen=True)
class Move:
    """One move that was tried, as summary.json lists it."""

    move: str
    half: str
    gain_nats: float | None
    """For each held-out pattern, over the model that led until then. None if the move failed, or was the first."""
    error_nats: float | None
    seconds: float
    outcome: str
    """accepted, confirmed, refused or failed."""


@dataclass(frozen=True, eq=False)
class History:
    """How a result came about, and what the verdict must know of that."""

    shells: AlignedShells | None = None
    """Of the half whose shells fit each other less well; None after a start model."""
    moves: tuple[Move, ...] = ()
    n_retries: int = 0
    lacking: frozenset[str] = frozenset()
    """The effects that were turned off, and that the patterns call for."""
    leader: int = 0
    """The half whose model was the likelier."""
    is_independent: bool = True
    """False if both halves go back to one start."""
    from_start_model: bool = False
    leaves_misfit: bool = False
    """Whether the held-out patterns scattered about the model of the sample by more than their noise."""
    shifts_voxels: Shifts = ()
    """Of the detector's quadrants, if they were not where the files have them."""


@dataclass(frozen=True, eq=False)
class Class:
    """The patterns of one class, their volume, and what is known of its worth."""

    store: Store
    intensity: Intensity
    exposure: np.ndarray
    """(ring, degree, order): how much of each thin ring the patterns have seen, in any unit."""
    fits: PatternTable
    """Of the store's patterns."""
    symmetry: str = groups.NONE
    self_rotation_cc: float | None = None
    """How well it had that symmetry before it was imposed."""
    effects: Effects = field(default_factory=Effects)
    halves: tuple[Intensity, ...] = ()
    """In the frame of the whole."""
    scores: HalfScores | None = None
    is_sum_of_halves: bool = False
    is_settled: bool = True
    """False if the passes ended at their limit, while they still changed the model."""
    fit: Fit | None = None
    resembles: tuple[int, float] | None = None
    """The larger class in whose frame it lies, and their correlation."""
    reference: str | None = None
    """The file whose volume chose its patterns."""
    doubts: tuple[str, ...] = ()
    """Any that the verdict cannot find for itself."""
    motion: Motion | None = None
    half_motions: tuple[Motion, ...] = ()
    """Those that go with `halves`, in the same coordinates."""

    def turned(self, matrix: np.ndarray) -> "Class":
        """Turned by a rotation (3, 3)."""
        directions = self.effects.directions
        return replace(
            self,
            intensity=self.intensity.turned(matrix),
            exposure=rotated(self.exposure, matrix),
            fits=self.fits.turned(matrix),
            effects=replace(self.effects, directions=None if directions is None else rotated(directions, matrix)),
            halves=tuple(half.turned(matrix) for half in self.halves),
            motion=self.motion and self.motion.turned(matrix),
            half_motions=tuple(half.turned(matrix) for half in self.half_motions),
        )


@dataclass(frozen=True, eq=False)
class Mixture:
    """All that a run has found."""

    classes: tuple[Class, ...]
    """The largest first."""
    history: History = History()
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    """For each half and for all patterns, (iteration, 4): the stage, the bandlimit, the patterns and their nats."""
    probabilities: np.ndarray | None = None
    """(pattern in use, class), if the patterns were sorted."""
    n_unconfirmed: int = 0
    """The patterns of classes that their halves did not confirm. They are in no class."""
    unseen: tuple[str, ...] = ()
    """The references that drew too few patterns to make a class."""
    files: list[dict[str, Any]] = field(default_factory=list)
    """The entry of that name in summary.json."""


def share_frames(classes: list[Class]) -> tuple[Class, ...]:
    """Turn each class onto the larger one that it resembles most. A symmetry has set all frames already."""
    for number, each in enumerate(classes[1:], 1):
        geometry = each.store.geometry
        matches = [
            likeness.aligned(each.intensity, other.intensity, geometry)
            if each.symmetry == groups.NONE
            else (np.eye(3), likeness.correlation(each.intensity, other.intensity, geometry))
            for other in classes[:number]
        ]
        best = int(np.argmax([correlation for _, correlation in matches]))
        if matches[best][1] > SIMILAR:
            classes[number] = replace(each.turned(matches[best][0]), resembles=(best, matches[best][1]))
    return tuple(classes)
