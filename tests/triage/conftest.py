import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import semc_dask

workflow = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "workflows/triage.py")))


@pytest.fixture(scope="session")
def shift(tmp_path_factory):
    """A run of large particles, a run of buffer, and their triage. Tests must not change any of them."""
    folder, beamtime = tmp_path_factory.mktemp("shift"), workflow.Beamtime()
    runs = [folder / "r1.cxi", folder / "r2 & buffer.cxi"]
    truths = [
        beamtime.write_run(runs[0], 2400, shares=(0.15, 0.02, 0.02, 0.81), size=1.05),
        beamtime.write_run(runs[1], 480, 1, shares=(0, 0, 0.1, 0.9), background_photons=160),
    ]
    reference = beamtime.write_structure(folder / "particle.pdb")
    done = semc_dask.triage(runs, folder / "triage", reference=reference, workers=2)
    return SimpleNamespace(beamtime=beamtime, runs=runs, truths=truths, reference=reference, done=done)
