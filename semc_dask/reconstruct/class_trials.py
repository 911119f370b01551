"""Trial classes: models of parts of a sample of the patterns, and what those models make of any patterns."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from semc_dask.analysis.fit import Fit
from semc_dask.constants.classes import (
    FEW_MATES,
    HALVED_PATTERNS,
    HELD_OUT,
    SAMPLE_PATTERNS,
    SAMPLE_PHOTONS,
    SUSPECT_EXCESS,
    SUSPECT_MISFITS,
)
from semc_dask.constants.mates import NEAR_SYMMETRY
from semc_dask.constants.verdict import MANY_MISFITS
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc import symmetry
from semc_dask.emc.classes import assignment
from semc_dask.emc.e_step import outliers
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.model.effects import DIRECTIONS, Effects
from semc_dask.model.geometry import Geometry
from semc_dask.preprocess.screening import Screen
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import (
    CheckedSolution,
    InitialReconstruction,
    Origin,
    initial_reconstruction,
    reconstruct,
)
from semc_dask.reconstruct.passes import Passes
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.steps import Reconstruction
from semc_dask.runtime.progress import step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere import groups
from semc_dask.store import subset
from semc_dask.store.reading import Store
from semc_dask.store.subset import Subset

STREAM = 11
_SURVEY_PATTERNS = 1500


@dataclass(frozen=True, eq=False)
class ClassModel:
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
    fits_poorly: bool = False
    """Whether they fit it so badly that they may be of several kinds."""
    origin: Origin | None = None
    """Of this particle, or of a blend of its states."""
    fit: Fit | None = None

    @classmethod
    def of(cls, name: str, store: Store, found: CheckedSolution) -> "Candidate":
        """From a reconstruction of its patterns."""
        estimate, fits = found.whole.estimate, found.whole.estimate.merged.fits
        outlier_share = estimate.merged.misfit_share - fits.is_droplet.mean()
        fits_poorly = (
            estimate.most_patterns_rejected or outlier_share > MANY_MISFITS or (found.scores and found.scores.disagree)
        )
        return cls(
            name,
            store,
            estimate,
            bool(fits_poorly),
            Origin(store, found) if found.is_sum_of_halves else None,
            found.fit,
        )

    @property
    def class_model(self) -> ClassModel:
        """Its model, with the tolerance for outliers that its members have set."""
        estimate = self.estimate
        on_rings, misfit_histogram = (
            estimate.intensity.at(self.store.geometry.rings.radius_voxels),
            estimate.merged.misfit_histogram,
        )
        return ClassModel(
            self.name,
            self.store,
            ShotModel(on_rings, estimate.search, estimate.effects, outliers.tolerated(misfit_histogram)),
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
def fit_to_class(store: Store, model: ShotModel, numbers: np.ndarray, seed: int) -> PatternTable:
    """The task of `assignment.fitted`."""
    common = replace(store, subset=None).geometry
    return assignment.fitted(model, store.geometry, common, store.patterns(numbers), np.random.default_rng(seed))


def fits_badly(fit: Fit) -> bool:
    """Whether even the usual patterns scatter about a model by more than their noise."""
    return bool(fit.excess > SUSPECT_EXCESS + 2 * fit.error)


def needs_effects(initial: InitialReconstruction) -> bool:
    """Whether first reconstructions fit badly, or crowd the patterns into a few views."""
    return DIRECTIONS in initial.fit.effects.present or fits_badly(initial.fit)


def has_many_mates(estimate: Estimate, geometry: Geometry) -> bool:
    """Whether it is so nearly symmetric that patterns at the wrong mates could pass for another class."""
    group = symmetry.apparent(estimate.intensity.at(geometry.shells.radius_voxels), NEAR_SYMMETRY)
    return group != symmetry.CYLINDRICAL and len(groups.elements(group)) > FEW_MATES


def is_suspect(initial: InitialReconstruction, geometry: Geometry) -> bool:
    """Whether they show anything that several kinds of particle would cause."""
    found, fit = initial
    is_poor = fits_badly(fit) or any(each.estimate.merged.misfit_share > SUSPECT_MISFITS for each in found)
    return DIRECTIONS in fit.effects.present or (is_poor and not has_many_mates(found[0].estimate, geometry))


def without_effects(initial: InitialReconstruction) -> InitialReconstruction:
    """The same, so that `reconstruct` learns no effect."""
    return InitialReconstruction(initial.solutions, replace(initial.fit, effects=Effects()))


class ClassSearch:
    """Those of one store. All that they do follows from the seed, so a resumed run finds its checkpoints."""

    def __init__(self, run: Run, store: Store, settings: Settings, at_once: bool) -> None:
        self.run, self.store, self.settings, self._at_once = run, store, settings, at_once
        rng = np.random.default_rng([settings.seed, STREAM])
        self.sample = store.batch(self.count(SAMPLE_PHOTONS, SAMPLE_PATTERNS), rng)
        self.is_held_out = rng.permutation(len(self.sample)) % HELD_OUT == 0
        self._names = (f"trial{number}" for number in count())
        self._fits: dict[str, PatternTable] = {}

    def count(self, photons: float, limits: tuple[int, int]) -> int:
        """The patterns that hold so many photons, within limits."""
        return int(np.clip(photons / self.store.geometry.mean_photons, *limits))

    def within(self, name: str) -> Run:
        """The run, with checkpoints of its own for one class."""
        return replace(self.run, checkpoints=self.run.checkpoints.within(f"{name}-"))

    def members(self, numbers: np.ndarray, is_doubted: np.ndarray | None = None) -> Store:
        """A store of the patterns of these rising numbers. Those that are doubted do not teach its first model."""
        return self.run.executor.submit(with_members, self.store, numbers, is_doubted, name="survey").result()

    def working_set(self, store: Store) -> np.ndarray:
        """The numbers of its patterns that are in the sample and not held out."""
        return self.sample[~self.is_held_out & np.isin(self.sample, store.numbers())]

    def working_fits(self, each: Candidate) -> tuple[np.ndarray, PatternTable]:
        """The `working_set` of a class, and their fits to it."""
        numbers = self.working_set(each.store)
        return numbers, each.estimate.merged.fits.take(np.searchsorted(each.store.numbers(), numbers))

    def _for_trial(self, store: Store) -> Settings:
        return replace(self.settings, halves=self.settings.halves and store.n_patterns >= HALVED_PATTERNS)

    def begun(self, numbers: np.ndarray) -> tuple[Candidate, InitialReconstruction]:
        """A model of some patterns from noise, as if all shots were alike."""
        name, store = next(self._names), self.members(numbers)
        initial = initial_reconstruction(self.within(name), store, self._for_trial(store), self._at_once)
        return Candidate(name, store, initial.solutions[0].estimate), initial

    def finished(self, rough: Candidate, initial: InitialReconstruction) -> Candidate:
        """With its effects, if they are strong. Weak ones do not change a pattern's class, and are dear to fit."""
        initial = initial if needs_effects(initial) else without_effects(initial)
        found = reconstruct(self.within(rough.name), rough.store, self._for_trial(rough.store), self._at_once, initial)
        return Candidate.of(rough.name, rough.store, found)

    def grown(self, parent: Candidate, numbers: np.ndarray, fits: PatternTable) -> Candidate:
        """A model of some patterns, from another model and their fits to it."""
        name, store = next(self._names), self.members(numbers, fits.flag != USED)
        start = replace(parent.estimate, merged=replace(parent.estimate.merged, fits=fits))
        estimate = Reconstruction(self.within(name), store, self.settings).polished(start)
        return replace(parent, name=name, store=store, estimate=estimate)

    def fitted(self, class_model: ClassModel, numbers: np.ndarray, label: str) -> PatternTable:
        """What a class's model makes of any patterns; see `assignment.fitted`."""
        model, store, name = class_model.model, class_model.store, f"{class_model.name}-{label}"
        passes = Passes(self.run, store, "all", f"{name}-part", self.settings.seed)
        with step("Assign") as progress:
            progress.advance(0, f"{len(numbers):,} patterns fitted to one class")
            fits = self.run.checkpoints.remember(
                name, lambda: passes.over("assign", fit_to_class, model, numbers, progress), "all", "Assign"
            )
        self.run.checkpoints.drop(f"{name}-part")
        return fits

    def on_sample(self, class_model: ClassModel) -> PatternTable:
        """Its fits to the whole sample."""
        if class_model.name not in self._fits:
            self._fits[class_model.name] = self.fitted(class_model, self.sample, "sample")
        return self._fits[class_model.name]

    def on_all(self, class_model: ClassModel) -> PatternTable:
        """Its log-likelihood and flag for each pattern in use."""
        fits, others = self.on_sample(class_model), np.setdiff1d(self.store.numbers(), self.sample, assume_unique=True)
        if len(others):
            fits += self.fitted(class_model, others, "others")
        order = np.argsort(np.concatenate([self.sample, others]))
        return PatternTable(len(fits), log_likelihood=fits.log_likelihood[order], flag=fits.flag[order])
