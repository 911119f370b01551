"""What the last pass over all patterns passes on to the verdict, with and without effects."""

from dataclasses import replace

import numpy as np
import pytest

from semc_dask.constants.schedule import MOST_FULL_PASSES
from semc_dask.data.pattern_table import USED, PatternTable
from semc_dask.emc.e_step import local_search, shot_fit
from semc_dask.emc.e_step.shot_fit import ShotModel
from semc_dask.emc.schedule import local_refinement
from semc_dask.emc.schedule.learning import Learner, Learning
from semc_dask.emc.schedule.local_refinement import LocalRefinement
from semc_dask.model.effects import Effects
from semc_dask.simulate.particles import built_in
from tests.known import BANDLIMIT


def locally_refined(geometry, model, photons, rng):
    changes = tuple(np.geomspace(1000, 100, MOST_FULL_PASSES - 1))
    state = LocalRefinement(
        model.on_rings, model.on_rings, model.coarse, len(photons), len(changes), 1, changes=changes
    )

    def on_batch(ring_model, *_):
        return local_search.e_step(ring_model, geometry, photons, rng)

    return local_refinement.one_pass(state, geometry, len(photons), BANDLIMIT, on_batch)[0].result


def learnt(geometry, model, photons, rng):
    def on_rows(shot_model, _rows, last):
        return shot_fit.e_step(shot_model, geometry, photons, last, rng)

    first = ShotModel(model.on_rings, model.coarse, Effects(size_spread=0.01), 1)
    state = Learning(first, PatternTable(len(photons)), n_full_passes=MOST_FULL_PASSES - 1)
    return Learner(geometry, BANDLIMIT, frozenset(), on_rows, lambda _: None).one_pass(state).result


@pytest.mark.parametrize("last_pass", [locally_refined, learnt])
def test_a_model_that_most_patterns_do_not_fit_keeps_them_all_and_says_so(simulation, geometry, model, rng, last_pass):
    strangers = replace(simulation.experiment, particle=built_in("cube"), mean_photons=6000).record(60, rng)[0]
    found, usual = (last_pass(geometry, model, each, rng) for each in (strangers, simulation.photons.view(0, 60)))
    assert found.most_patterns_rejected and not found.is_settled and (found.merged.fits.flag == USED).all()
    assert not usual.most_patterns_rejected
    for pair in ((found, replace(usual, is_settled=True)), (replace(usual, is_settled=True), found)):
        joined = local_refinement.joined(*pair, geometry)
        assert joined.most_patterns_rejected and not joined.is_settled


def after_a_pass(geometry, model, photons, rng, n_patterns, **state):
    merged = local_search.e_step(model, geometry, photons, rng)
    search = replace(model.coarse, annealing_photons=geometry.mean_photons / 2)
    first = LocalRefinement(model.on_rings, model.on_rings, search, len(photons), 1, 1, **state)
    return local_refinement.one_pass(first, geometry, n_patterns, BANDLIMIT, lambda *_: merged)[0]


@pytest.mark.parametrize(("misfit_share", "n_next"), [(1.0, 10**6), (-1.0, 60)])
def test_a_batch_that_has_settled_grows_no_more(simulation, geometry, model, rng, monkeypatch, misfit_share, n_next):
    monkeypatch.setattr(local_refinement, "change", lambda *_: 0.0)
    photons = simulation.photons.view(0, 60)
    assert after_a_pass(geometry, model, photons, rng, 10**6, misfit_share=misfit_share).n_patterns == n_next


@pytest.mark.parametrize(("many", "is_done"), [(59, True), (60, False)])
def test_only_many_faint_patterns_end_with_one_pass(simulation, geometry, model, rng, monkeypatch, many, is_done):
    monkeypatch.setattr(local_refinement, "change", lambda *_: 0.1)
    monkeypatch.setattr(local_refinement, "MANY_PATTERNS", many)
    photons = simulation.photons.view(0, 60)
    assert (
        after_a_pass(geometry, model, photons, rng, 60, misfit_share=1.0, momentum=local_refinement.DONE).done
        == is_done
    )
