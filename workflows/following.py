"""Time and score `semc run --follow`, while this process delivers the files, and print the tables of the manual.

With no arguments it uses simulated data alone. Beside each time stands the CPU time, which a busy machine spoils less.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from measuring import Case, run_semc

from semc_dask.formats.dragonfly.photon_file import write_photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns.opening import open_source
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector

N_FILES, MANY_FILES = 20, 200
RATE = 1000
"""Patterns a second."""
PARTS = ("cases", "rate", "files")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gibibytes: float
    resting_gibibytes: float = 0.0

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, CPU {self.cpu_seconds:.2f} s"

    def over(self, other: "Cost") -> str:
        return f"{self.seconds / other.seconds:.2f}, CPU {self.cpu_seconds / other.cpu_seconds:.2f}"


def _median(costs: Sequence[Cost]) -> Cost:
    return Cost(*np.median(costs, axis=0))


def _cpu_of_children() -> float:
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


class Beamtime:
    """A case cut into files, and the folder that they are delivered to."""

    def __init__(self, case: Case, folder: Path, n_files: int, workers: int) -> None:
        self._workers, self._folder, self.output = workers, folder, folder / "followed"
        self._staged, self._hits = folder / "staged", folder / "hits"
        for path in (self._staged, self._hits, self.output):
            shutil.rmtree(path, ignore_errors=True)
        self._staged.mkdir()
        self._hits.mkdir()
        with open_source(case.config, InputOptions(), Provenance()) as source:
            self.bounds = np.linspace(0, source.n_patterns, n_files + 1).astype(int).tolist()
            for number in range(n_files):
                photons = source.read(*self.bounds[number : number + 2])
                write_photons(self._staged / f"run{number:04d}.emc", len(source.detector), [photons])
        # The same config, less the line that names the photons, stands for all files of its folder.
        lines = case.config.read_text().splitlines(keepends=True)
        (self._hits / "config.ini").write_text("".join(line for line in lines if "in_photons_file" not in line))
        for name in ("detector.h5", "background.h5"):
            with suppress(FileNotFoundError):
                shutil.copy(case.config.with_name(name), self._hits)

    @contextmanager
    def followed(self, *flags: object) -> Iterator[None]:
        """Run semc on the folder, in a process that is ended at the exit."""
        command = [sys.executable, "-m", "semc_dask", "run", self._hits, "-o", self.output, "--follow", "--no-phase"]
        with (self._folder / "followed.txt").open("a") as log:
            arguments = [*map(str, [*command, "--workers", self._workers, *flags])]
            self.process = psutil.Popen(arguments, stdout=log, stderr=subprocess.STDOUT)
            try:
                yield
            finally:
                with suppress(psutil.NoSuchProcess):
                    self.process.terminate()
                self.process.wait()

    def _entry(self, name: str) -> dict:
        with suppress(FileNotFoundError):
            return json.loads((self.output / name).read_text()).get("follow", {})
        return {}

    @property
    def history(self) -> list[dict]:
        return self._entry("summary.json").get("history", [])

    def _wait(self) -> None:
        if self.process.poll() is not None:
            sys.exit(f"semc has ended:\n{(self._folder / 'followed.txt').read_text()}")
        time.sleep(0.05)

    def await_start(self) -> None:
        while not self._entry("status.json"):
            self._wait()

    def await_patterns(self, count: int) -> float:
        """Return the seconds of the update that has so many, from the look that found its file to the new result."""
        line, log = re.compile(rf"Update \d+, {count:,} patterns, (\S+) s"), self.output / "run.log"
        while not (found := line.search(log.read_text())):
            self._wait()
        return float(found[1])

    def await_calm(self) -> None:
        """Until a fresh start on the side has ended, as it would have before a facility's next file."""
        while self.process.cpu_percent(0.2) > 12:
            pass

    def cpu_seconds(self) -> float:
        return sum(self.process.cpu_times()[:2])

    def deliver(self, number: int) -> None:
        """Write a file in place, as a facility does."""
        shutil.copyfile(self._staged / f"run{number:04d}.emc", self._hits / f"run{number:04d}.emc")

    def one_by_one(self, unawaited: Container[int] = ()) -> list[Cost]:
        """Deliver each file once the last is in the result. Return the cost of each update, by semc's own clock."""
        costs = []
        with self.followed():
            self.await_start()
            for number, count in enumerate(self.bounds[1:]):
                before = self.cpu_seconds()
                self.deliver(number)
                if number in unawaited:
                    continue
                seconds, spent = self.await_patterns(count), self.cpu_seconds() - before
                busy = self.process.memory_info().rss
                self.await_calm()
                costs.append(Cost(seconds, spent, busy / 2**30, self.process.memory_info().rss / 2**30))
        return costs

    def finish(self) -> None:
        """Go on, only for the last pass."""
        with self.followed("--idle", 0):
            if self.process.wait():
                self._wait()


def _whole(case: Case, folder: Path, workers: int) -> tuple[float, Cost]:
    before, run = _cpu_of_children(), run_semc(case, folder, "--workers", workers)
    return run.mean_cc, Cost(run.seconds, _cpu_of_children() - before, run.gibibytes)


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _table(title: str, *header: str) -> None:
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)


def against_whole_runs(cases: Sequence[Case], folder: Path, workers: int) -> None:
    header = (
        "Data",
        "cc at once",
        "cc at the last update",
        "cc after the last pass",
        "A whole run",
        "An update",
        "Ratio",
    )
    _table(f"Delivered as {N_FILES} files, of which the last three are timed", *header)
    for case in cases:
        (whole_cc, whole), beamtime = _whole(case, folder, workers), Beamtime(case, folder, N_FILES, workers)
        update, result = _median(beamtime.one_by_one()[-3:]), beamtime.output / "intensity.h5"
        running_cc = case.score(result).mean_correlation
        beamtime.finish()
        scores = (f"{cc:.4f}" for cc in (whole_cc, running_cc, case.score(result).mean_correlation))
        _row(case.name, *scores, whole, update, update.over(whole))


def keeping_up(case: Case, folder: Path, workers: int) -> None:
    beamtime, delivered = Beamtime(case, folder, N_FILES, workers), []
    with beamtime.followed():
        beamtime.await_start()
        started, before = time.time(), beamtime.cpu_seconds()
        for number, count in enumerate(beamtime.bounds[:-1]):
            time.sleep(max(started + count / RATE - time.time(), 0))
            beamtime.deliver(number)
            delivered.append(time.time())
        beamtime.await_patterns(beamtime.bounds[-1])
        spent, history = beamtime.cpu_seconds() - before, beamtime.history
    shown = [next(each["time"] for each in history if each["patterns"] >= count) for count in beamtime.bounds[1:]]
    lags, cc = np.subtract(shown, delivered), case.score(beamtime.output / "intensity.h5").mean_correlation
    header = "Data", "Updates", "Longest lag of a file", "Lag of the last", "Patterns for each second of CPU", "cc"
    _table(f"{RATE:,} patterns a second", *header)
    _row(
        case.name,
        len(history),
        f"{lags.max():.1f} s",
        f"{lags[-1]:.1f} s",
        f"{beamtime.bounds[-1] / spent:,.0f}",
        f"{cc:.4f}",
    )


def many_files(case: Case, folder: Path, workers: int, in_bunches: bool) -> None:
    """Five updates are timed at each end. The other files may come twenty at a time."""
    timed = {*range(N_FILES, N_FILES + 5), *range(MANY_FILES - 5, MANY_FILES)}
    awaited = sorted(
        {*timed, MANY_FILES - 6, *(range(N_FILES - 1, MANY_FILES, 20) if in_bunches else range(MANY_FILES))}
    )
    costs = Beamtime(case, folder, MANY_FILES, workers).one_by_one(set(range(MANY_FILES)) - set(awaited))
    early, late = _median(costs[awaited.index(N_FILES) :][:5]), _median(costs[-5:])
    _table(f"{case.name} as {MANY_FILES} files", "", f"After {N_FILES} files", "At the end", "Ratio")
    _row("An update", early, late, late.over(early))
    for name, column in (("Memory as it ends", 2), ("Memory between updates", 3)):
        _row(name, *(f"{each[column]:.2f} GiB" for each in (early, late)), f"{late[column] / early[column]:.2f}")


def simulated(folder: Path, n_patterns: int, edge: int) -> Case:
    detector, rng = square_detector(edge, 4 * edge, 4), np.random.default_rng(0)
    experiment = Experiment(built_in("lump"), detector, 7, 800, fluence_spread=0.5)
    parts = (experiment.record(min(5000, n_patterns - first), rng)[0] for first in range(0, n_patterns, 5000))
    config = write_project(folder / f"lump-{n_patterns}", detector, 2.0, parts)
    return Case(f"lump {n_patterns:,} x 800", config, experiment.truth(), np.arange(5.0, edge // 2 - 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="*", metavar="DIR", help="a project folder with a truth.h5")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--workers", type=int, default=2, metavar="N")
    parser.add_argument("--quick", action="store_true", help="smaller data, and fewer updates, in a few minutes")
    options = parser.parse_args()
    edge, n_patterns = (51, 24_000) if options.quick else (75, 60_000)
    with tempfile.TemporaryDirectory() as name:
        folder, workers = Path(name), options.workers
        small = simulated(folder, 4000, edge)
        run_semc(small, folder, "--workers", workers)  # Fills the compiled caches.
        if "cases" in options.only:
            against_whole_runs([Case.load(each) for each in options.cases] or [small], folder, workers)
        large = simulated(folder, n_patterns, edge) if {"rate", "files"} & set(options.only) else small
        if "rate" in options.only:
            keeping_up(large, folder, workers)
        if "files" in options.only:
            many_files(large, folder, workers, options.quick)


if __name__ == "__main__":
    main()
