"""The loop's work on a store, as tasks: E-steps over chunks of patterns, starts on the grid, and tests of fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semc_dask.analysis.fit import Fit, measure_excess
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.classes import double_hits, invariants, residual_axes
from semc_dask.emc.classes.residuals import find_residuals
from semc_dask.emc.loop import start
from semc_dask.emc.loop.e_step import e_step
from semc_dask.emc.loop.evidence import Prepared
from semc_dask.emc.loop.iteration import Trace
from semc_dask.emc.loop.stage import Stage
from semc_dask.emc.loop.sums import Sums
from semc_dask.model.components import Model, Particle
from semc_dask.model.shell_model import ShellModel
from semc_dask.preprocess.screening import Screen
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.passes import Saving, sum_over
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store.reading import Store


def read_patterns(store: Store, model: Model, numbers: np.ndarray) -> Photons:
    """The patterns with these rising numbers, with the column `beam` that a model gives them."""
    photons = store.patterns(numbers)
    return replace(photons, rows=photons.table.having(beam=model.beams_of(numbers, photons.table.setup)))


@one_blas_thread
def _e_step(
    store: Store, work: tuple[Model, Stage], numbers: np.ndarray, seed: int, last: PatternTable | None = None
) -> Sums:
    (model, stage), rng = work, np.random.default_rng(seed)
    return e_step(model, store.geometry, stage, read_patterns(store, model, numbers), rng, last)


def fit_patterns(
    run: Run,
    store: Store,
    model: Model,
    stage: Stage,
    numbers: np.ndarray,
    rng: np.random.Generator,
    last: PatternTable | None = None,
    saving: Saving | None = None,
) -> Sums:
    """The E-step on the patterns with these rising numbers, as a graph of tasks. `last` is as in `e_step`."""
    name = "merge" if stage.n_samples else "test"
    return sum_over(run, store, name, _e_step, (model, stage), numbers, rng, last, saving)


class Start(NamedTuple):
    """What a new particle is made of."""

    like: Particle
    """Whose place, priors and radial profile it takes."""
    numbers: np.ndarray
    """(pattern,), rising."""
    sizes: np.ndarray | None = None
    """(pattern,), unless all are taken to be 1."""
    first: ShellModel | None = None
    """What it begins as, unless that is noise."""


@one_blas_thread
def climb(store: Store, model: Model, given: Start, top: int, seed: int) -> tuple[Particle, Trace]:
    """The task that makes a new particle on the grid, at a bandlimit of at most `top`."""
    photons = read_patterns(store, model, given.numbers)
    photons = replace(photons, rows=photons.table.having(size=given.sizes))
    if given.first is None:
        # A few odd patterns would take over the young model of a nearly round particle, and crowd the rest on one view.
        geometry = store.geometry
        is_odd = Screen(geometry.detector, geometry.shells.background, photons).judge(photons)[0]
        photons = photons if is_odd.all() else photons.take(np.flatnonzero(~is_odd))
    # A start that diverges then ends at once, as a move that has failed.
    with np.errstate(over="raise"):
        return start.climb(model, store.geometry, given.like, photons, top, given.first, np.random.default_rng(seed))


@one_blas_thread
def test_fit(store: Store, model: Model, number: int, numbers: np.ndarray, fits: PatternTable) -> Fit:
    """The task that tests one particle on patterns, at their `fits`, from which it was not made."""
    prepared = Prepared(model.particles[number], model, store.geometry)
    found = find_residuals(prepared, read_patterns(store, model, numbers), fits)
    return measure_excess(found.excess, found.features)


@one_blas_thread
def look_for_states(
    store: Store, model: Model, number: int, numbers: np.ndarray, fits: PatternTable, is_held_out: np.ndarray
) -> tuple[Fit, float, np.ndarray, float, np.ndarray]:
    """As `test_fit` for the patterns that are held out (pattern,), and then what the residuals of all show.

    That is `two_groups` along their leading axis, how far it stands over the noise, and each pattern's place on it.
    """
    prepared = Prepared(model.particles[number], model, store.geometry)
    found = find_residuals(prepared, read_patterns(store, model, numbers), fits)
    axis = residual_axes.leading_axis(found.values, found.responses)
    groups = residual_axes.two_groups(axis.scores, axis.sensitivities)
    return measure_excess(found.excess[is_held_out], found.features[is_held_out]), *groups, axis.over_noise, axis.places


@one_blas_thread
def look_for_kinds(store: Store, numbers: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
    """The task that groups patterns by features that need no orientation. It returns the numbers in each group."""
    groups = invariants.kinds(store.geometry.shells, store.patterns(numbers), np.random.default_rng(seed))
    return tuple(numbers[rows] for rows in groups)


@one_blas_thread
def look_for_double_hits(
    store: Store, model: Model, numbers: np.ndarray, fits: PatternTable, are_suspect: np.ndarray, are_single: np.ndarray
) -> bool:
    """The task that says whether some patterns (pattern,), bool, are double hits of the particle that others show."""
    photons, backgrounds = read_patterns(store, model, numbers), np.array([beam.background for beam in model.beams])
    profiles = (
        double_hits.sum_profile(store.geometry.shells, photons.take(rows), backgrounds, fits.background_scale[rows])
        for rows in map(np.flatnonzero, (are_suspect, are_single))
    )
    return double_hits.are_double_hits(*profiles)


@one_blas_thread
def relax(store: Store, model: Model, number: int, numbers: np.ndarray, sizes: np.ndarray, seed: int) -> Particle:
    """The task that does `start.relax` for one particle, on patterns of these sizes (pattern,)."""
    photons = read_patterns(store, model, numbers)
    photons = replace(photons, rows=photons.table.having(size=sizes))
    return start.relax(model, store.geometry, model.particles[number], photons, np.random.default_rng(seed))
