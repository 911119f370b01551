"""The E-steps of a run that follows its files, on any of its patterns, each with the effects of its own file."""

import operator
from dataclasses import replace
from functools import reduce

import numpy as np

from semc_dask.analysis.fit import Fit, tested
from semc_dask.constants.effects import TRIAL_PATTERNS, TRIAL_PHOTONS, TRIAL_TOLERATED
from semc_dask.data.pattern_table import LEFT_OUT, PatternTable
from semc_dask.emc.e_step import shot_fit
from semc_dask.emc.e_step.local_search import RingModel
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule.local_refinement import Estimate
from semc_dask.emc.sums import Merged, ShotSums
from semc_dask.reconstruct.class_trials import fit_to_class
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.following.state import Kind, State
from semc_dask.reconstruct.passes import Passes, fit_shots
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.steps import PARTS
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store.reading import Store

_STREAM = 13


@one_blas_thread
def _merge(store: Store, model: ShotModel, numbers: np.ndarray, seed: int, last: PatternTable) -> Merged:
    if model.effects.present:
        return fit_shots(store, model, numbers, seed, last).merged
    photons, plain = (
        store.patterns(numbers),
        RingModel.of(model.on_rings, store.geometry, model.search, model.outlier_cutoff),
    )
    merged = shot_fit.with_missing_values(plain, store.geometry, photons, np.random.default_rng(seed))
    # These rows may have been fitted with effects before.
    usual = {"size": np.ones(len(numbers)), "centre_voxels": np.zeros((len(numbers), 2))}
    return replace(merged, fits=merged.fits.having(background_scale=photons.table.background_scale, **usual))


class Fitter:
    """Fits the patterns of one revision of a store. Each `store` that its methods take is a view of that."""

    def __init__(self, run: Run, store: Store, settings: Settings, at_once: bool) -> None:
        self.run, self.store, self.settings, self.at_once = run, store, settings, at_once
        self.in_use = store.table.flag != LEFT_OUT
        self.rng = np.random.default_rng([settings.seed, _STREAM, store.header.imported.revision])

    def view(self, kind: Kind, half: int | None = None) -> Store:
        """All patterns, or a half of them, with the geometry of one class."""
        return replace(kind.store(self.store, self.in_use), half=half)

    def of_half(self, numbers: np.ndarray, half: int | None) -> np.ndarray:
        """Those of some pattern numbers that are in one half."""
        return numbers[self.store.table.half[numbers] == half]

    def sample(self, photons: float, limits: tuple[int, int], store: Store | None = None) -> np.ndarray:
        """The rising numbers of enough random patterns to hold so many photons, within limits."""
        store = store or self.store
        return store.batch(int(np.clip(photons / store.geometry.mean_photons, *limits)), self.rng)

    def _passes(self, store: Store, numbers: np.ndarray) -> Passes:
        passes = Passes(self.run, store, PARTS[store.half], "update", self.settings.seed)
        passes.reseed(_STREAM, store.header.imported.revision, int(numbers[0]))
        return passes

    def shots(self, store: Store, model: ShotModel, numbers: np.ndarray, last: PatternTable | None = None) -> ShotSums:
        """Fit patterns on all their pixels, with just the effects that the model has."""
        return self._passes(store, numbers).over("test", fit_shots, model, numbers, None, last)

    def likelihoods(self, store: Store, model: ShotModel, numbers: np.ndarray) -> PatternTable:
        """Likewise, with log-likelihoods on the one scale that all models of this store share."""
        return self._passes(store, numbers).over("assign", fit_to_class, model, numbers, None)

    def merged(self, state: State, store: Store, model: ShotModel, numbers: np.ndarray) -> Merged | None:
        """The sums of some patterns, or None if there are none."""
        total = None
        for own, part in state.by_calibration(numbers):
            sums = self._passes(store, part).over(
                "merge", _merge, own.applied(model), part, None, state.fits.take(part)
            )
            # A file with its own effects has its own tolerance of outliers, and no say in the model's.
            sums = replace(sums, misfit_histogram=sums.misfit_histogram * (own.effects is None))
            total = total + sums if total else sums
        return total

    def by_class(self, state: State, numbers: np.ndarray, crosswise: bool = False) -> list[PatternTable]:
        """What each class makes of some patterns, by the model of their own half or else of the other."""
        tables = []
        for kind in state.kinds:
            table, store = PatternTable(len(numbers)), self.view(kind)
            for half in range(2):
                model = kind.halves[half ^ crosswise].shot_model(store)
                for own, part in state.by_calibration(self.of_half(numbers, half)):
                    fits = self.likelihoods(store, own.applied(model), part)
                    table = table.updated(np.searchsorted(numbers, part), fits)
            tables.append(table)
        return tables

    def estimates(self, state: State, kind: Kind, store: Store) -> list[Estimate]:
        """Of the two halves of a class whose members are `store`."""
        found = []
        for half, own in zip(kind.halves, store.halves(), strict=True):
            assert half.sums
            merged = replace(half.sums, fits=state.fits.take(own.numbers()))
            found.append(Estimate(half.intensity, merged, half.searcher(store), half.effects))
        return found

    def tested(self, state: State, kind: Kind, store: Store) -> Fit:
        """The test of fit of a class, with each half's patterns against the other's model."""
        parts = []
        for half, own in zip(kind.halves[::-1], store.halves(), strict=True):
            model = half.shot_model(store)
            for effects, part in state.by_calibration(self.sample(TRIAL_PHOTONS, TRIAL_PATTERNS, own)):
                tolerant = replace(effects.applied(model), outlier_cutoff=TRIAL_TOLERATED)
                parts.append(self.shots(store, tolerant, part).residuals)
        estimate = self.estimates(state, kind, store)[0]
        return tested(reduce(operator.add, parts), estimate, store.geometry, self.settings.without)
