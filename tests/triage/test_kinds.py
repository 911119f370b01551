"""A run's own priors, learnt from fits whose truth is known."""

import numpy as np
import pytest

from semc_dask.constants.hits import FLUENCE_SPREAD, SIZE_SPREAD
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.hits.kinds import Fits, weigh_kinds


def test_faint_hits_are_drawn_to_their_runs_mean_and_not_to_the_references(rng):
    count, noise = 3000, np.array([[0.07**2, -0.018], [-0.018, 0.3**2]])
    true = rng.normal([0.05, -0.4], [0.02, 0.5], (count, 2))
    seen, information = true + rng.multivariate_normal([0, 0], noise, count), np.linalg.inv(noise)
    fitted = seen @ information @ np.linalg.inv(information + np.diag([SIZE_SPREAD**-2, FLUENCE_SPREAD**-2]))
    table = PatternTable(count, size=np.exp(fitted[:, 0]), fluence=np.exp(fitted[:, 1]))
    evidence = np.tile([0.0, -30, -30, -30], (count, 1))
    chances, *found = weigh_kinds(Fits(evidence, np.tile(information, (count, 1, 1)), table, table))
    errors = np.log(found).T - true
    assert fitted[:, 0].mean() < 0.04 and chances[:, 0] == pytest.approx(1)
    assert (abs(errors.mean(0)) < [0.005, 0.03]).all() and errors[:, 0].std() < 0.6 * (fitted - true)[:, 0].std()
