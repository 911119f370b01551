"""A wheel is whole by itself."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_has_every_file_and_runs_outside_the_checkout(simulation, tmp_path):
    # Building writes beside the source, and would pick up what an earlier build had left there.
    source, site, ignored = tmp_path / "source", tmp_path / "site", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "semc_dask", source / "semc_dask", ignore=ignored)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    files = [path.relative_to(source) for path in source.glob("semc_dask/**/*") if path.is_file()]
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True)
    assert not [name for name in files if not (site / name).is_file()]

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    found = subprocess.check_output([sys.executable, "-c", "import semc_dask; print(semc_dask.__file__)"], **outside)
    assert found.startswith(str(site))
    command = [site / "bin" / "semc", "run", simulation.config, "-o", "out", "--max-bandlimit", "7"]
    subprocess.run(command, check=True, **outside)
    assert all((tmp_path / "out" / name).stat().st_size for name in ("intensity.h5", "report.html"))
