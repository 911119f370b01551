"""Finding the classes on a sample of the patterns.

A class is split in one of two ways: by features that need no orientation, which part different particles, or by the
residuals about its volume, which part two states of one. Patterns that no model has seen decide whether a split stays.
"""

from dataclasses import dataclass, replace
from itertools import combinations, count

import numpy as np

from semc_dask.analysis import likeness
from semc_dask.constants.classes import (
    EXPLAINED,
    FEW_MATES,
    HELD_OUT,
    HINT_NATS,
    LEAST_MEMBERS,
    LEAST_SHARE,
    MOST_CLASSES,
    MOST_REASSIGNMENTS,
    NEEDED_NATS,
    ORIENTED_NATS,
    SAME_PARTICLE,
    SAMPLE_PATTERNS,
    SAMPLE_PHOTONS,
    SETTLED_MEMBERS,
    TEST_PATTERNS,
    TEST_PHOTONS,
    TWO_PEAKS_NATS,
    TWO_PEAKS_NATS_EACH,
    WEAK_LINK,
)
from semc_dask.constants.verdict import MANY_MISFITS
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc import symmetry
from semc_dask.emc.classes import assignment, invariants, residual_axes
from semc_dask.emc.e_step import outliers
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule.sharpening import Estimate
from semc_dask.model.effects import SIZE, Effects, learnt_geometry
from semc_dask.model.intensity import Intensity
from semc_dask.preprocess.screening import Screen
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import CheckedSolution, FirstLook, first_look, reconstruct
from semc_dask.reconstruct.passes import Passes
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.steps import Reconstruction
from semc_dask.runtime.progress import log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere import groups
from semc_dask.store import subset
from semc_dask.store.reading import Store
from semc_dask.store.subset import Subset

_STREAM = 11
_SURVEY_PATTERNS = 1500


@dataclass(frozen=True, eq=False)
class Sorter:
    """What it takes to fit any pattern to one class."""

    name: str
    store: Store
    """For the class's own geometry."""
    model: ShotModel


@dataclass(frozen=True, eq=False)
class Candidate:
    """A class as the search holds it."""

    name: str
    store: Store
    """The patterns that its model was made from."""
    estimate: Estimate
    is_strained: bool = False
    """Whether they fit it so badly that they may be of several kinds."""

    @property
    def sorter(self) -> Sorter:
        """Its model, with the tolerance for outliers that its members have set."""
        estimate = self.estimate
        on_rings, votes = estimate.intensity.at(self.store.geometry.rings.radius_voxels), estimate.merged.votes
        return Sorter(
            self.name, self.store, ShotModel(on_rings, estimate.search, estimate.effects, outliers.tolerated(votes))
        )


@one_blas_thread
def with_members(store: Store, numbers: np.ndarray, is_doubted: np.ndarray | None) -> Store:
    """A store of some patterns. Those that are doubted, or else those that a screen doubts, are screened out."""
    if is_doubted is None:
        photons = store.patterns(numbers)
        is_doubted = Screen(store.geometry.detector, store.geometry.shells.background, photons).judge(photons)[0]
    members, screened_out = np.zeros((2, store.header.n_patterns), bool)
    members[numbers], screened_out[numbers] = True, is_doubted & ~is_doubted.all()
    usual = np.flatnonzero(members & ~screened_out)
    near = usual[
        np.isin(usual // store.header.block_patterns, store.pool(_SURVEY_PATTERNS * store.n_patterns // len(usual)))
    ]
    sample = store.patterns((near if len(near) else usual)[: 2 * _SURVEY_PATTERNS])
    return replace(store, subset=Subset.of(members, screened_out, *subset.surveyed(store.geometry, sample)))


@one_blas_thread
def _kinds(store: Store, numbers: np.ndarray, weak_link: float | None, seed: int) -> list[np.ndarray]:
    rng = np.random.default_rng([seed, _STREAM])
    return invariants.kinds(store.geometry.shells, store.patterns(numbers), weak_link, rng)


@one_blas_thread
def _states(
    store: Store, intensity: Intensity, effects: Effects, numbers: np.ndarray, fits: PatternTable
) -> tuple[float, np.ndarray]:
    geometry = learnt_geometry(store.geometry, intensity.at(store.geometry.rings.radius_voxels), effects)
    photons = store.patterns(numbers)
    if effects.background is None:
        fits = fits.having(background_scale=photons.table.background_scale)
    return residual_axes.two_groups(
        *residual_axes.leading_axis(*residual_axes.residuals(intensity, geometry, photons, fits))
    )


@one_blas_thread
def _fitted(store: Store, model: ShotModel, numbers: np.ndarray, seed: int) -> PatternTable:
    common = replace(store, subset=None).geometry
    return assignment.fitted(model, store.geometry, common, store.patterns(numbers), np.random.default_rng(seed))


def is_strained(found: CheckedSolution) -> bool:
    """Whether a reconstruction shows signs of several kinds of particle, with all its effects learnt."""
    estimate, fits = found.whole.estimate, found.whole.estimate.merged.fits
    strangers = estimate.merged.misfit_share - fits.is_droplet.mean()
    return bool(estimate.is_outvoted or strangers > MANY_MISFITS or (found.scores and found.scores.disagree))


class ClassSearch:
    """The search in one store. All that it does follows from the seed, so a resumed run finds its checkpoints."""

    def __init__(self, run: Run, store: Store, settings: Settings, at_once: bool) -> None:
        self._run, self._store, self._settings, self._at_once = run, store, replace(settings, halves=False), at_once
        rng = np.random.default_rng([settings.seed, _STREAM])
        self._sample = store.batch(self._count(SAMPLE_PHOTONS, SAMPLE_PATTERNS), rng)
        self._is_held_out = rng.permutation(len(self._sample)) % HELD_OUT == 0
        self._names = (f"trial{number}" for number in count())
        self._fits: dict[str, PatternTable] = {}

    def _count(self, photons: float, limits: tuple[int, int]) -> int:
        return int(np.clip(photons / self._store.geometry.mean_photons, *limits))

    def within(self, name: str) -> Run:
        """The run, with checkpoints of its own for one class."""
        return replace(self._run, checkpoints=self._run.checkpoints.within(f"{name}-"))

    def members(self, numbers: np.ndarray, is_doubted: np.ndarray | None = None) -> Store:
        """A store of the patterns of these rising numbers. Those that are doubted do not teach its first model."""
        return self._run.executor.submit(with_members, self._store, numbers, is_doubted, name="survey").result()

    def fitted(self, sorter: Sorter, numbers: np.ndarray, label: str) -> PatternTable:
        """What a class's model makes of any patterns; see `assignment.fitted`."""
        model, store, name = sorter.model, sorter.store, f"{sorter.name}-{label}"
        passes = Passes(self._run, store, "all", f"{name}-part", self._settings.seed)
        with step("Assign") as progress:
            progress.advance(0, f"{len(numbers):,} patterns fitted to one class")
            fits = self._run.checkpoints.remember(
                name, lambda: passes.over("assign", _fitted, model, numbers, progress), "all", "Assign"
            )
        self._run.checkpoints.drop(f"{name}-part")
        return fits

    def _on_sample(self, classes: list[Candidate]) -> list[PatternTable]:
        for each in classes:
            if each.name not in self._fits:
                self._fits[each.name] = self.fitted(each.sorter, self._sample, "sample")
        return [self._fits[each.name] for each in classes]

    def _from_noise(self, parts: list[np.ndarray]) -> list[Candidate]:
        """A model of the first of some sets of patterns, and of each other one that is not more views of the same."""
        name, store = next(self._names), self.members(parts[0])
        look = first_look(self.within(name), store, self._settings, self._at_once)
        rough, gains = Candidate(name, store, look[0][0].estimate).sorter, []
        for number, numbers in enumerate(parts):
            fits = self.fitted(rough, numbers[:: len(numbers) // LEAST_MEMBERS], f"group{number}")
            gains.append(np.median(fits.log_likelihood / np.maximum(fits.fluence, 1e-3)))
        others = [numbers for numbers, gain in zip(parts[1:], gains[1:], strict=True) if gain < EXPLAINED * gains[0]]
        if not others:
            return []
        return [
            self._finished(name, store, look),
            *(self._finished(next(self._names), self.members(each)) for each in others),
        ]

    def _finished(self, name: str, store: Store, look: FirstLook | None = None) -> Candidate:
        found = reconstruct(self.within(name), store, self._settings, self._at_once, look)
        return Candidate(name, store, found.whole.estimate, is_strained(found))

    def _grown(self, parent: Candidate, numbers: np.ndarray, fits: PatternTable) -> Candidate:
        """A model of some patterns, from another model and their fits to it."""
        name, store = next(self._names), self.members(numbers, fits.flag != USED)
        start = replace(parent.estimate, merged=replace(parent.estimate.merged, fits=fits))
        estimate = Reconstruction(self.within(name), store, self._settings).polished(start)
        return Candidate(name, store, estimate, parent.is_strained)

    def _teachers(self, store: Store) -> np.ndarray:
        """The numbers of its patterns that are in the sample and not held out."""
        return np.intersect1d(store.numbers(), self._sample[~self._is_held_out])

    def kinds(self, store: Store, weak_link: float | None = WEAK_LINK) -> list[Candidate]:
        """The kinds of particle that some patterns seem to hold, if that is more than one."""
        numbers = self._teachers(store)
        if len(numbers) < 2 * LEAST_MEMBERS:
            return []
        task = _kinds, store, numbers, weak_link, self._settings.seed
        parts = self._run.executor.submit(*task, name="group").result()
        if len(parts) < 2:
            return []
        log.info("The patterns may be of %d kinds, so a sample of them is reconstructed apart", len(parts))
        found = self._from_noise([numbers[rows] for rows in parts])
        copies = [second for first, second in combinations(found, 2) if self._differ_by_size_alone(first, second)]
        found = [each for each in found if each not in copies or self._settings.n_classes]
        return found if len(found) > 1 else []

    def _differ_by_size_alone(self, first: Candidate, second: Candidate) -> bool:
        if SIZE not in first.estimate.effects.present | second.estimate.effects.present:
            return False
        fixed, geometry = first.estimate.intensity, first.store.geometry
        moving = likeness.resized_to(second.estimate.intensity, fixed, geometry)
        return likeness.aligned(moving, fixed, geometry)[1] > SAME_PARTICLE

    def _two_peaks(self, parent: Candidate, most: int | None) -> tuple[float, np.ndarray, PatternTable, np.ndarray]:
        """The evidence for two states in a class's patterns; their numbers, their fits, and which are in the second."""
        estimate, numbers = parent.estimate, self._teachers(parent.store)
        fits = estimate.merged.fits.take(np.searchsorted(parent.store.numbers(), numbers))
        rows = np.flatnonzero(fits.flag == USED)
        if most and len(rows) > most:
            rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
        numbers, fits = numbers[rows], fits.take(rows)
        if len(rows) < 2 * LEAST_MEMBERS:
            return -np.inf, numbers, fits, np.zeros(len(rows), bool)
        task = _states, parent.store, estimate.intensity, estimate.effects, numbers, fits
        nats, is_second = self._run.executor.submit(*task, name="states").result()
        return nats, numbers, fits, is_second

    def _states(self, parent: Candidate, is_forced: bool) -> list[Candidate]:
        """The two states that a class seems to hold, or none."""
        if not is_forced:
            if parent.estimate.merged.fits.usual_log_likelihood < ORIENTED_NATS:
                return []
            if self._two_peaks(parent, self._count(TEST_PHOTONS, TEST_PATTERNS))[0] < HINT_NATS:
                return []
        nats, numbers, fits, is_second = self._two_peaks(parent, None)
        is_clear = nats > max(TWO_PEAKS_NATS, TWO_PEAKS_NATS_EACH * len(numbers))
        if not (is_forced or (is_clear and LEAST_SHARE < is_second.mean() < 1 - LEAST_SHARE)):
            return []
        if min(is_second.sum(), (~is_second).sum()) < LEAST_MEMBERS:
            if not is_forced or len(numbers) < 2 * LEAST_MEMBERS:
                return []
            is_second = np.arange(len(numbers)) % 2 == 1
        log.info("The patterns depart from their volume in two ways, so a split is tried")
        parts = (np.flatnonzero(is_second == side) for side in (False, True))
        first, second = (self._grown(parent, numbers[rows], fits.take(rows)) for rows in parts)
        return [first, second] if is_forced or not self._differ_by_mates(parent, first, second) else []

    def _differ_by_mates(self, parent: Candidate, first: Candidate, second: Candidate) -> bool:
        """Patterns of a nearly symmetric particle also part into those that found the right mate, and the rest."""
        geometry = parent.store.geometry
        if (
            self._settings.symmetry
            or likeness.correlation(first.estimate.intensity, second.estimate.intensity, geometry) < SAME_PARTICLE
        ):
            return False
        group = symmetry.apparent(parent.estimate.intensity.at(geometry.shells.radius_voxels))
        return group != symmetry.CYLINDRICAL and len(groups.elements(group)) > FEW_MATES

    def _worth(self, classes: list[Candidate]) -> np.ndarray:
        """(class,): above 1 for a class that the held-out patterns need."""
        held_out = np.flatnonzero(self._is_held_out)
        shares, losses = assignment.worth([fits.take(held_out) for fits in self._on_sample(classes)])
        return np.minimum(shares / (LEAST_SHARE / 2), losses / NEEDED_NATS)

    def _pruned(self, classes: list[Candidate], least: int, most: int) -> list[Candidate]:
        """Without the classes that are not needed, within limits on their number."""
        while len(classes) > least:
            worth = self._worth(classes)
            if worth.min() > 1 and len(classes) <= most:
                break
            classes = [each for number, each in enumerate(classes) if number != worth.argmin()]
        return classes

    def _reassigned(self, classes: list[Candidate]) -> list[Candidate]:
        """Give each pattern of the sample to its likeliest class, and fit again the classes that this changes."""
        for _ in range(MOST_REASSIGNMENTS):
            tables, after = self._on_sample(classes), []
            labels = assignment.posteriors(tables)[0].argmax(1)
            for number, (each, fits) in enumerate(zip(classes, tables, strict=True)):
                rows = np.flatnonzero((labels == number) & ~self._is_held_out)
                before = each.store.numbers()[each.estimate.merged.fits.flag == USED]
                now = self._sample[rows[fits.flag[rows] == USED]]
                has_moved = len(np.setxor1d(before, now)) > 2 * SETTLED_MEMBERS * len(now) and len(now) >= LEAST_MEMBERS
                after.append(self._grown(each, self._sample[rows], fits.take(rows)) if has_moved else each)
            if after == classes:
                break
            classes = after
        return classes

    def sifted(self, classes: list[Candidate]) -> list[Candidate]:
        """Those of some new classes that hold up, with their members sorted again."""
        classes = self._pruned(classes, 1, self._settings.n_classes or MOST_CLASSES)
        return self._reassigned(classes) if len(classes) > 1 else classes

    def divided(self, classes: list[Candidate]) -> list[Candidate]:
        """Split classes until none asks for it, or until there are as many as the user wants."""
        wanted, pending = self._settings.n_classes, list(classes)
        while pending and len(classes) < (wanted or MOST_CLASSES):
            parent = pending.pop(0)
            others = [each for each in classes if each is not parent]
            parts = self._states(parent, False) or (self.kinds(parent.store, None) if parent.is_strained else [])
            if parts and len(self._pruned(others + parts, 1, wanted or MOST_CLASSES)) > len(classes):
                classes = self.sifted(others + parts)
                pending = [each for each in classes if each in pending or each not in others]
        while wanted and len(classes) < wanted:
            parent = max(classes, key=lambda each: each.store.n_patterns)
            if not (parts := self._states(parent, True)):
                break
            classes = self._reassigned([each for each in classes if each is not parent] + parts)
        if len(classes) > 1:
            log.info("The sample holds %d classes", len(classes))
        return classes
