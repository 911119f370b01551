import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from tests.hosts import REFUSED

pytest_plugins = ["tests.chromium", "tests.known", "tests.slurm"]

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    """CI installs every real part, so there a skip is a failure. The CPU and the kernel are not its to choose."""
    report = yield
    if "depends_on_cpu" in getattr(report, "keywords", ()) or (report.skipped and REFUSED in str(report.longrepr)):
        return report
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("SEMC_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Nothing may be skipped in CI. {report.longrepr[-1]}"
    return report


pytest_make_collect_report = pytest_runtest_makereport


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick tests need nothing but Python."""
    for item in items:
        if {"slurm", "browser"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@dataclass
class Simulation:
    experiment: Experiment
    photons: Photons
    quaternions: np.ndarray
    fluence: np.ndarray
    config: Path

    def agreement(self, volume):
        return compare(volume, self.experiment.truth(), np.arange(4.0, 16))


@pytest.fixture(scope="session")
def simulation(tmp_path_factory):
    """A small data set that is easy to reconstruct. Tests must not change its files."""
    experiment = Experiment(built_in("lump"), square_detector(35, 60, 2.5), 7, 600, fluence_spread=0.4)
    photons, quaternions, fluence = experiment.record(1200, np.random.default_rng(1))
    config = write_project(tmp_path_factory.mktemp("simulation"), experiment.detector, 2.0, [photons])
    return Simulation(experiment, photons, quaternions, fluence, config)


@pytest.fixture(scope="session")
def result(simulation, tmp_path_factory):
    """The default run on `simulation`."""
    return semc_dask.run(simulation.config, tmp_path_factory.mktemp("result"), workers=2)


@pytest.fixture
def stored(result):
    """The path of the store of `simulation`."""
    return result.path.with_name("patterns.zarr")


@pytest.fixture
def project(simulation, tmp_path):
    """The config of a project of 40 patterns that a test may damage."""
    return write_project(
        tmp_path / "project", simulation.experiment.detector, 2.0, [simulation.photons.take(np.arange(40))]
    )


@pytest.fixture
def refusal(capsys):
    """Runs `semc`, checks that it refuses in the one way it may, and returns its message."""

    def run(*arguments):
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) == 2
        output = capsys.readouterr()
        (message,) = (line for line in output.err.splitlines() if line.startswith("semc: "))
        assert not output.out
        assert "Traceback" not in output.err
        return message

    return run
