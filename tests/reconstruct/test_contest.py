"""How many starts from noise the contest between the halves makes."""

from types import SimpleNamespace

import numpy as np
import pytest

from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop.held_out import Candidate
from semc_dask.model.components import Model, Particle
from semc_dask.reconstruct.loop.contest import Contest


@pytest.mark.parametrize(
    ("gains", "tries"),
    [([-1, -1, -1, -1], "1/4 2/4 3/4 4/4"), ([-1, -1, -1, 5, -1, -1], "1/4 2/4 3/4 4/4 5/6 6/6")],
    ids=["never better", "better at the last"],
)
def test_only_a_surely_better_volume_earns_further_tries(monkeypatch, gains, tries):
    def candidate(gain):
        held_out = PatternTable(100, log_evidence=np.full(100, float(gain)), log_likelihood=np.full(100, 50.0))
        return Candidate(0, Model((Particle(None),), ()), held_out)

    rivals, said = map(candidate, gains), []
    monkeypatch.setattr(Contest, "_start_again", lambda *_: next(rivals))
    monkeypatch.setattr(Contest, "_agree", lambda *_: False)
    sample = SimpleNamespace(halves=(0, 1), settings=SimpleNamespace(symmetry=None), geometry=None)
    contest = Contest(sample, candidate(0), SimpleNamespace(advance=lambda _, text: said.append(text)))
    contest._confirm(4)
    assert said == [f"start from noise, try {each.replace('/', ' of ')}" for each in tries.split()]
    assert not contest.is_confirmed
