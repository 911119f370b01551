"""When the passes of a shell that is itself the result grow, and when they end."""

from dataclasses import replace

import numpy as np
import pytest

from semc_dask.constants.schedule import MOST_FULL_PASSES
from semc_dask.data.pattern_table import USED
from semc_dask.emc.e_step import local_search
from semc_dask.emc.schedule import local_refinement
from semc_dask.emc.schedule.local_refinement import LocalRefinement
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


def test_passes_that_end_at_their_limit_say_so_also_after_a_join(simulation, geometry, model, rng, monkeypatch):
    monkeypatch.setattr(local_refinement, "change", lambda *_: 0.1)
    found = locally_refined(geometry, model, simulation.photons.view(0, 60), rng)
    assert not found.is_settled
    for pair in ((found, replace(found, is_settled=True)), (replace(found, is_settled=True), found)):
        assert not local_refinement.joined(*pair, geometry).is_settled


def test_a_model_that_most_patterns_do_not_fit_keeps_them_all(simulation, geometry, model, rng):
    strangers = replace(simulation.experiment, particle=built_in("cube"), mean_photons=6000).record(60, rng)[0]
    assert (locally_refined(geometry, model, strangers, rng).merged.fits.flag == USED).all()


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
