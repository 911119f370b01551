import os
import re

import pytest

from semc_dask.cli.main import main


@pytest.fixture(autouse=True)
def no_site_defaults(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SBATCH_") or name == "SLURM_CLUSTERS"]:
        monkeypatch.delenv(name)


@pytest.fixture
def dry(project, tmp_path, capsys):
    """What a dry run prints, with the part of the jobs' name that is random taken out."""

    def run(*flags):
        capsys.readouterr()
        assert main(["run", str(project), "-o", str(tmp_path / "out"), "--dry-run", *map(str, flags)]) == 0
        assert not (tmp_path / "out").exists()
        return re.sub(r"semc-[0-9a-f]{5}\b", "semc-NAME", capsys.readouterr().out)

    return run
