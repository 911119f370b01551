"""The benchmark's instruments: time, memory and score of one run of semc or of Dragonfly."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np
import psutil

import semc_dask
from semc_dask.analysis.compare import Agreement, compare
from semc_dask.formats.dragonfly.config import read_config

# Dragonfly is an MPI program; these keep it on this machine.
_LOCAL_MPI = {
    "OMPI_MCA_btl": "self",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
_PEER_SETTINGS = "need_scaling = 1\nbeta_factor = 1.0\nbeta_schedule = 2.0 10\n"
NO_PHASE = "--no-phase"
T = TypeVar("T")


@dataclass(frozen=True)
class Case:
    """A data set whose answer is known."""

    name: str
    config: Path
    truth: np.ndarray
    radii: np.ndarray

    @classmethod
    def load(cls, folder: Path, name: str | None = None) -> "Case":
        """From a folder with config.ini and truth.h5, whose attributes give the radii to score."""
        with h5py.File(folder / "truth.h5") as file:
            radii = np.arange(file.attrs["min_radius"], file.attrs["max_radius"] + 1.0)
            return cls(name or folder.name, folder / "config.ini", file["intens"][0], radii)

    def score(self, result: Path) -> Agreement:
        """The agreement of a file that holds `intens`."""
        with h5py.File(result) as file:
            return compare(file["intens"][0], self.truth, self.radii)


@dataclass(frozen=True)
class Run:
    """One timed and scored run."""

    seconds: float
    gibibytes: float
    mean_cc: float
    r_factor: float
    steps: dict[str, float]
    summary: dict = field(default_factory=dict)

    @property
    def n_classes(self) -> int:
        return len(self.summary["classes"])

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gibibytes:.2f} GiB, cc {self.mean_cc:.4f}, r {self.r_factor:.3f}"


def _watched(command: list[str], folder: Path, environment: dict[str, str]) -> tuple[float, float, str]:
    """Wall time, the peak of the summed resident memory of all its processes in GiB, and what it printed."""
    peak, log = 0, folder / "log.txt"
    with log.open("w") as file:
        started = time.perf_counter()
        process = psutil.Popen(command, cwd=folder, env=os.environ | environment, stdout=file, stderr=subprocess.STDOUT)
        while process.poll() is None:
            try:
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.05)
        seconds = time.perf_counter() - started
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{log.read_text()}")
    return seconds, peak / 2**30, log.read_text()


def _command(case: Case, *flags: object) -> list[str]:
    return list(map(str, [sys.executable, "-m", "semc_dask", "run", case.config.resolve(), "-o", "out", *flags]))


def run_semc(
    case: Case, folder: Path, *flags: object, resume: bool = False, release: Path | None = None, cold: bool = False
) -> Run:
    """The whole command, from the files to the volume, in a new process.

    `release` is a checkout of a release, to run in place of this code. A `cold` run finds nothing compiled.
    """
    if not resume:
        shutil.rmtree(folder / "out", ignore_errors=True)
    environment = {"PYTHONPATH": str(release.resolve())} if release else {}
    if cold:
        environment |= dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), tempfile.mkdtemp(dir=folder))
    seconds, gibibytes, text = _watched(_command(case, *flags, NO_PHASE), folder, environment)
    result = semc_dask.load_result(folder / "out")
    summary, agreement = result.summary(), case.score(result.path)
    steps = {name.capitalize(): value for name, value in summary["timings_seconds"].items()}
    steps["Write"] = float(re.findall(r"^Write +([\d.]+) s\b", text, re.MULTILINE)[0])
    steps = {"Start and exit": seconds - sum(steps.values()), **steps}
    for name in ("Shells", "Align", "Refine", "Merge"):
        if found := re.findall(rf"^{name} +([\d.]+) s +half", text, re.MULTILINE):
            steps[f"{name}, in each half"] = sum(map(float, found)) / 2
    return Run(seconds, gibibytes, agreement.mean_correlation, agreement.r_factor, steps, summary)


def run_killed(case: Case, folder: Path, seconds: float) -> None:
    """Start a fresh run, and kill it outright after so long."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    with suppress(subprocess.TimeoutExpired):
        subprocess.run(_command(case, NO_PHASE), cwd=folder, capture_output=True, timeout=seconds, check=True)


def peer_outputs(
    executable: Path, config_path: Path, folder: Path, settings: str, n_iterations: int, n_threads: int
) -> tuple[float, float, list[Path]]:
    """Run Dragonfly's `emc` in a new folder. Return the seconds, the GiB, and the file of each iteration."""
    config = read_config(config_path)
    (folder / "data").mkdir(parents=True)
    (folder / "photons.emc").symlink_to(config.photons[0].path.resolve())
    (folder / "detector.h5").symlink_to(config.detectors[0].resolve())
    (folder / "config.ini").write_text(
        "[emc]\nin_photons_file = photons.emc\nin_detector_file = detector.h5\n"
        f"output_folder = data/\nlog_file = EMC.log\n{_PEER_SETTINGS}{settings}"
    )
    command = [str(executable.resolve()), "-t", str(n_threads), str(n_iterations)]
    seconds, gibibytes, _ = _watched(command, folder, _LOCAL_MPI)
    return seconds, gibibytes, sorted(folder.glob("data/output_*.h5"))[1:]


def run_peer(executable: Path, case: Case, folder: Path, n_iterations: int, n_threads: int) -> Run:
    """Dragonfly's `emc` with its quick-start settings, scored at its best iteration."""
    folder = folder / f"peer-{case.name.replace(' ', '-')}"
    seconds, gibibytes, paths = peer_outputs(executable, case.config, folder, "num_div = 6\n", n_iterations, n_threads)
    best = max(map(case.score, paths), key=lambda agreement: agreement.mean_correlation)
    return Run(seconds, gibibytes, best.mean_correlation, best.r_factor, {})


def cpu_seconds(work: Callable[[], T]) -> tuple[float, T]:
    """The CPU time of all processes that some work starts and waits for, and what it returns."""
    before, found = os.times(), work()
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system, found


def run_command(folder: Path, *words: object) -> None:
    """Any command of semc, in a new process."""
    _watched([sys.executable, "-m", "semc_dask", *map(str, words)], folder, {})


def inner_loop(output: Path) -> dict[str, dict[str, float]]:
    """The rates of inner_loop.py, with OpenBLAS free to choose its best kernel."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    command = [sys.executable, str(Path(__file__).with_name("inner_loop.py")), str(output)]
    return json.loads(subprocess.check_output(command, env=environment))
