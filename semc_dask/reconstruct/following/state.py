"""What a run that follows its files carries from one update to the next.

The sums of an E-step add up, so new patterns are simply added to those of the old. The old ones must also be oriented
again as the model improves. A sweep does that a few at a time, into a second set of sums, which takes the place of the
first when it has reached them all. Only the table of patterns grows with the store.
"""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.analysis.fit import Fit
from semc_dask.constants.effects import SEARCH_SHARE
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.align import AlignedShells
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.sums import Merged
from semc_dask.model.effects import Effects
from semc_dask.model.intensity import Intensity
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store
from semc_dask.store.subset import Subset


@dataclass(frozen=True, eq=False)
class Half:
    """The model of one half of a class. It never sees the other half's patterns."""

    intensity: Intensity
    search: ShellModel
    effects: Effects
    outlier_cutoff: int
    bandlimit: int
    """Of the sweep that is under way."""
    sums: Merged | None = None
    """Over all its patterns, without their fits."""
    swept: Merged | None = None
    """Over those that the sweep has reached, and those that have come since it began."""

    def searcher(self, store: Store) -> ShellModel:
        """`search`, for a store whose shells may have been chosen anew."""
        shells = store.geometry.on_shells(self.intensity.at(store.geometry.rings.radius_voxels))
        coefficients = harmonics.resized(shells, self.search.bandlimit)
        return replace(self.search, coefficients=coefficients, shell_bandlimits=store.geometry.shell_bandlimits)

    def shot_model(self, store: Store) -> ShotModel:
        """What its patterns are fitted to."""
        on_rings = harmonics.resized(self.intensity.at(store.geometry.rings.radius_voxels), self.bandlimit)
        return ShotModel(on_rings, self.searcher(store), self.effects, self.outlier_cutoff, SEARCH_SHARE)


@dataclass(frozen=True, eq=False)
class Kind:
    """One class."""

    halves: tuple[Half, ...]
    expected: np.ndarray
    """(pixel,): this and the next two are its survey, as in `Subset`."""
    fringe_voxels: float
    count_moments: tuple[float, ...]
    ring_voxels: np.ndarray
    """(ring,): the radii that the sums belong to."""
    fit: Fit | None
    shells: AlignedShells | None
    self_rotation_cc: float | None
    traces: tuple[np.ndarray, ...]
    """Of the start that it came from, for each half."""
    resembles: tuple[int, float] | None = None
    reference: str | None = None

    def store(self, whole: Store, members: np.ndarray) -> Store:
        """The store of its `members` (pattern,), bool."""
        survey = self.expected, self.fringe_voxels, np.array(self.count_moments)
        return replace(whole, subset=Subset.of(members, whole.table.screened_out, *survey))


@dataclass(frozen=True, eq=False)
class OwnEffects:
    """The centre and the background of the patterns from one number on, where they are not the model's."""

    first: int
    effects: Effects | None
    """None where the model's hold again."""
    outlier_cutoff: int = 0

    def applied(self, model: ShotModel) -> ShotModel:
        """A model with these in place of its own."""
        if not (own := self.effects):
            return model
        effects = replace(own, size_spread=model.effects.size_spread, directions=model.effects.directions)
        return replace(model, effects=effects, outlier_cutoff=self.outlier_cutoff)


@dataclass(frozen=True, eq=False)
class State:
    """The arrays and the table have a row for each pattern that the store had at the last update."""

    kinds: tuple[Kind, ...]
    labels: np.ndarray
    """int8: the class, or -1 for a pattern that is left out."""
    chances: np.ndarray
    """(pattern, class), float32."""
    fits: PatternTable
    """Each in the frame of its own half."""
    own: tuple[OwnEffects, ...] = ()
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
    unseen: tuple[str, ...] = ()
    """As in `Mixture`."""
    traits: np.ndarray | None = None
    """From `drift.summarised`, of the last file that was tested for effects of its own."""

    def stores(self, whole: Store) -> list[Store]:
        """That of each class, in a revision of the store that has as many patterns as this state."""
        return [kind.store(whole, self.labels == number) for number, kind in enumerate(self.kinds)]

    def by_calibration(self, numbers: np.ndarray) -> list[tuple[OwnEffects, np.ndarray]]:
        """Rising pattern numbers, in runs that each have the same effects."""
        every = (OwnEffects(0, None), *self.own)
        parts = np.split(numbers, np.searchsorted(numbers, [each.first for each in self.own]))
        return [(own, part) for own, part in zip(every, parts, strict=True) if len(part)]
