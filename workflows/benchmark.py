"""Time and score semc, beside Dragonfly if it is given, and print the tables of the manual.

Every run is the whole command in a new process, and every timed run is scored. With no arguments it
uses simulated data alone.
"""

import argparse
import platform
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from itertools import islice
from pathlib import Path

import effects
import many
import mixtures
import numpy as np
import psutil
import robustness
import scaling
import waiting
from measuring import Case, Run, inner_loop, run_killed, run_peer, run_semc

from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector

CORES = 2
REPEATS = 5
PEER_ITERATIONS = 35
QUICK_PATTERNS, QUICK_EDGE = 400, 31
RIGHT_OPTIMUM_CC = 0.01
"""A seed has found the right optimum if it scores within this of the best seed, and above the floor."""
RIGHT_OPTIMUM_FLOOR = 0.95


class Benchmark:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self.repeats = 1 if options.quick else REPEATS
        self.simulated = cache(self._simulate)
        found = sorted(options.cases.glob("*/truth.h5")) if options.cases else []
        self.given = {path.parent.name: Case.load(path.parent) for path in found}
        self.small = self.given.get("klh") or self.simulated("lump")
        self.semc(self.small)  # Fills the compiled caches.

    def table(self, title: str, header: list[str], rows: Iterable[Sequence[object]]) -> None:
        print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
        for row in islice(rows, 1 if self.options.quick else None):
            print(f"| {' | '.join(map(str, row))} |", flush=True)

    @cached_property
    def large(self) -> Case:
        folder = self.options.quick_start
        return Case.load(folder, "quick start") if folder else self.simulated("lump", 30_000)

    def _simulate(
        self, shape: str, n_patterns: int = 4000, photons: int = 800, fringe: float = 7, edge: int = 75
    ) -> Case:
        if self.options.quick:
            n_patterns, edge = min(n_patterns, QUICK_PATTERNS), QUICK_EDGE
        detector, rng = square_detector(edge, 4 * edge, 4), np.random.default_rng(0)
        experiment = Experiment(built_in(shape), detector, fringe, photons, fluence_spread=0.5)
        parts = (experiment.record(min(5000, n_patterns - first), rng)[0] for first in range(0, n_patterns, 5000))
        config = write_project(self.folder / f"{shape}-{n_patterns}-{photons}-{fringe}", detector, 2.0, parts)
        return Case(f"{shape} {n_patterns:,} x {photons:,}", config, experiment.truth(), np.arange(5.0, edge // 2 - 1))

    def semc(self, case: Case, *flags: object, workers: int = CORES) -> Run:
        return run_semc(case, self.folder, "--workers", workers, *flags)

    @staticmethod
    def median(runs: Iterable[Run]) -> Run:
        ordered = sorted(runs, key=lambda run: run.seconds)
        return ordered[len(ordered) // 2]

    def speed(self) -> None:
        rows, steps = [], {}
        for case, n_iterations in ((self.small, PEER_ITERATIONS), (self.large, 1)):
            # Ours go either side of the peer's, in case the machine's speed drifts.
            runs = [self.semc(case, "--seed", seed) for seed in range(self.repeats // 2)]
            peer = self.options.peer and run_peer(self.options.peer, case, self.folder, n_iterations, CORES)
            ours = self.median(
                runs + [self.semc(case, "--seed", seed) for seed in range(self.repeats // 2, self.repeats)]
            )
            beside = [f"{n_iterations}: {peer}", f"{peer.seconds / ours.seconds:.0f}"] if peer else ["not given", "-"]
            rows.append([case.name, ours, *beside])
            steps[case.name] = ours.steps
        self.table(
            "Against Dragonfly",
            ["Data", f"semc, median of {self.repeats}", "Dragonfly's iterations", "Times faster"],
            rows,
        )
        shares = ([name, *(f"{found[name]:.1f}" for found in steps.values())] for name in steps[self.small.name])
        self.table("Where the time goes, in seconds", ["Step", *steps], shares)

    def release(self) -> None:
        def row(name: str, case: Case, repeats: int = 1, cold: bool = False) -> list[object]:
            trees = self.options.release, None
            pairs = [
                [run_semc(case, self.folder, "--seed", seed, release=tree, cold=cold) for tree in trees]
                for seed in range(repeats)
            ]
            old, new = (self.median(runs) for runs in zip(*pairs, strict=True))
            return [name, old, new, f"{new.seconds / old.seconds:.2f}"]

        def rows() -> Iterable[list[object]]:
            run_semc(self.small, self.folder, release=self.options.release)
            yield from (row(name, case, 3) for name, case in self.given.items())
            yield row(self.large.name, self.large, 3)
            yield row("The first run, which compiles", self.small, cold=True)
            yield row((most := self.simulated("lump", self.options.most_patterns)).name, most)

        if self.options.release:
            self.table("Beside a release", ["Data", "The release", "Now", "Ratio of times"], rows())

    def sharpness(self) -> None:
        cases = list(self.given.values()) or [self.small]
        variants = [[], ["--no-halves"], ["--no-halves", "--no-refine"]]
        rows = ([case.name, *(self.semc(case, *flags) for flags in variants)] for case in cases)
        self.table("Sharpness", ["Data", "Default", *map(" ".join, variants[1:])], rows)
        if capsid := self.given.get("capsid"):
            self.table("Symmetry", ["Data", "--symmetry I"], [[capsid.name, self.semc(capsid, "--symmetry", "I")]])

    def trust(self) -> None:
        header = ["Data", "CC½", "Implied cc", "True cc", "Mean distance", "Classes", "Verdict", "Resolution"]
        self.table("From strong data to hopeless", header, robustness.trust(self.folder))

    def strangers(self) -> None:
        header = ["Data", "A tenth are", "Classes", "cc", "Of those, kept out of class 0", "Of the others"]
        self.table("Patterns that do not belong", header, robustness.strangers(self.folder))

    def effects(self) -> None:
        size = (QUICK_PATTERNS, QUICK_EDGE) if self.options.quick else (4000, 75)
        header = ["Flaw", "Without it", "With it", "Verdict", "Ratio of times"]
        self.table("What varies from shot to shot", header, effects.flaws(self.folder, *size))

    def mixtures(self) -> None:
        size = (QUICK_PATTERNS, QUICK_EDGE) if self.options.quick else (6000, 75)
        header = ["Sample", "Classes", "cc of each particle", "In the right class", "CPU time", "Over the first row"]
        self.table("Mixtures", header, mixtures.sorting(self.folder, *size))

    def modes(self) -> None:
        size = (QUICK_PATTERNS, QUICK_EDGE) if self.options.quick else (1000, 41)
        header = ["Program", "CPU time", "cc of each particle", "In the right class"]
        self.table("Two 3D classes", header, mixtures.modes(self.folder, self.options.peer, *size))
        size = size if self.options.quick else (1500, 41)
        header = ["Program", "CPU time", "With their own kind", "Angle between views"]
        self.table("2D classes", header, mixtures.averages(self.folder, self.options.peer, *size))

    def many(self) -> None:
        count, edge = (QUICK_PATTERNS, QUICK_EDGE) if self.options.quick else (10**7, 61)
        detector = square_detector(edge, 4 * edge, 4)
        experiment = Experiment(built_in("lump"), detector, 8, 30, fluence_spread=0.3)
        parts = many.faint_patterns(experiment, count, np.random.default_rng(0))
        config = write_project(self.folder / "many", detector, 2.0, parts)
        run = self.semc(Case("", config, experiment.truth(), np.arange(7.0, edge // 2 - 1)))
        folders = config.parent, self.folder / "out"
        sizes = (sum(path.stat().st_size for path in folder.rglob("*")) / 2**30 for folder in folders)
        row = [f"{count:,}", run, run.summary["verdict"], *(f"{size:.2f} GiB" for size in sizes)]
        self.table("Patterns of 30 photons", ["Patterns", "Run", "Verdict", "Input", "Output with the store"], [row])

    def pixels(self) -> None:
        self.table("2,000 patterns of 2,000 photons", ["Pixels", "Run"], robustness.pixels(self.folder))

    def resume(self) -> None:
        def row(case: Case) -> list[object]:
            whole = run_semc(case, self.folder)
            run_killed(case, self.folder, 0.7 * whole.seconds)
            rest = run_semc(case, self.folder, resume=True)
            return [case.name, whole, rest, f"{rest.seconds / whole.seconds:.2f}"]

        cases = (self.given.get("klh-weak", self.large), self.simulated("lump", 200_000))
        self.table("Killed at 70 %", ["Data", "A whole run", "The rest", "Ratio"], map(row, cases))

    def scaling(self) -> None:
        quick = self.options.quick
        config = self.simulated("lump", 200_000).config
        measured = scaling.measure(config, self.folder / "scaling", QUICK_PATTERNS if quick else scaling.N_TAIL)
        self.table(
            "One worker process on 200,000 patterns of 800 photons", ["", "Measured"], scaling.measurements(measured)
        )
        checks = [
            waiting.checked(measured, count, 0.1 if quick else 30, self.folder) for count in (2, 8, 32)[: 3 - 2 * quick]
        ]
        self.table("A pass on workers that only wait", waiting.HEADER, (each.row() for each in checks))
        sizes = [(n_patterns, n_cores) for n_patterns in (10**7, 10**8) for n_cores in (100, 1000)]
        models = [scaling.modelled(measured, checks[-1].driver_per_task, *size) for size in sizes]
        models = [model | {"In all": sum(model.values())} for model in models]
        rows = ([name, *(f"{model[name]:.1f}" for model in models)] for name in models[0])
        self.table("A forecast, in seconds", ["", *(f"{n:,} patterns, {cores:,} cores" for n, cores in sizes)], rows)

    def seeds(self) -> None:
        def run(case: Case, seed: int) -> Run:
            with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                return run_semc(case, Path(folder), "--workers", 1, "--seed", seed)

        def row(case: Case) -> list[object]:
            # These runs are not timed, and workers do not change a result, so they go side by side.
            with ThreadPoolExecutor(CORES) as pool:
                runs = list(pool.map(lambda seed: run(case, seed), range(self.options.seeds)))
            scores, whole = np.array([each.mean_cc for each in runs]), sum(each.n_classes == 1 for each in runs)
            right = (scores > max(scores.max() - RIGHT_OPTIMUM_CC, RIGHT_OPTIMUM_FLOOR)).sum()
            return [
                case.name,
                *(f"{n} of {len(runs)}" for n in (right, whole)),
                f"{scores.min():.4f}",
                f"{scores.max():.4f}",
            ]

        cases = [self.given[name] for name in ("klh", "gaps", "capsid") if name in self.given]
        cases += [self.simulated(shape) for shape in ("helix", "wheel", "cube")]
        self.table("The right optimum", ["Data", "Seeds", "With one class", "Lowest cc", "Highest cc"], map(row, cases))

    def loop(self) -> None:
        self.semc(self.small)
        rows = (
            [bandlimit, f"{r['gflops']:.0f}", f"{r['blas_gflops']:.0f}", f"{r['ratio']:.2f}", f"{r['dropped']:.0e}"]
            for bandlimit, r in inner_loop(self.folder / "out").items()
        )
        self.table("The inner loop", ["Bandlimit", "GFLOP/s", "NumPy's GFLOP/s", "Ratio", "Probability pruned"], rows)

    def workers(self) -> None:
        for case, repeats in ((self.large, self.repeats), (self.simulated("lump", 200_000), 1)):
            pairs = [[self.semc(case, workers=count) for count in (1, 2)] for _ in range(repeats)]
            one, two = (self.median(runs) for runs in zip(*pairs, strict=True))
            parts = {"Whole command": (one.seconds, two.seconds)}
            parts |= {name: (one.steps[name], two.steps[name]) for name in ("Import", "Reconstruct")}
            rows = ([name, f"{a:.1f} s", f"{b:.1f} s", f"{a / b:.2f}"] for name, (a, b) in parts.items())
            self.table(
                f"Two workers against one, on {case.name} (cc {two.mean_cc:.4f})", ["", "One", "Two", "Ratio"], rows
            )

    def growth(self) -> None:
        def series(title: str, label: str, values: Iterable[float], make: Callable[[float], Case]) -> None:
            def rows() -> Iterable[list[object]]:
                before = None
                for value in values:
                    run = self.semc(make(value))
                    ratios = (
                        f"{run.seconds / before.seconds:.1f}, {run.gibibytes / before.gibibytes:.2f}" if before else ""
                    )
                    yield [f"{value:,}", run.summary["bandlimit"], run, ratios]
                    before = run

            self.table(title, [label, "Bandlimit", "Run", "Time and memory over the row above"], rows())

        counts = [count for count in (10**4, 10**5, 10**6, 10**7) if count <= self.options.most_patterns]
        series("Patterns of 800 photons", "Patterns", counts, lambda n: self.simulated("lump", n))
        series("10,000 patterns", "Photons", (80, 800, 8000, 80_000), lambda n: self.simulated("lump", 10**4, n))
        series(
            "Larger particles: 4,000 patterns of 8,000 photons on 111 x 111 pixels",
            "Fringe, voxels",
            (16, 8, 4),
            lambda fringe: self.simulated("lump", 4000, 8000, fringe, 111),
        )


PARTS = (
    "speed",
    "release",
    "sharpness",
    "seeds",
    "loop",
    "workers",
    "growth",
    "many",
    "trust",
    "strangers",
    "effects",
    "mixtures",
    "modes",
    "pixels",
    "resume",
    "scaling",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, metavar="EMC", help="Dragonfly's compiled C program")
    parser.add_argument("--cases", type=Path, metavar="DIR", help="holds project folders, each with a truth.h5")
    parser.add_argument("--quick-start", type=Path, metavar="DIR", help="Dragonfly's quick start, with a truth.h5")
    parser.add_argument("--release", type=Path, metavar="DIR", help="a checkout of a release to compare with")
    parser.add_argument("--seeds", type=int, default=20, metavar="N")
    parser.add_argument("--most-patterns", type=int, default=10**6, metavar="N")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="toy sizes and first rows only, to see that all works")
    options = parser.parse_args()

    print(f"{platform.platform()}, Python {platform.python_version()}, {CORES} of {psutil.cpu_count()} cores")
    if not options.peer:
        print("No --peer was given, so there is no comparison with Dragonfly.")
    if not options.cases or not options.quick_start:
        print("Simulated particles stand in for --cases or --quick-start.")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(options, Path(folder))
        for part in options.only:
            before = psutil.cpu_times()
            getattr(benchmark, part)()
            spent = type(before)(*np.subtract(psutil.cpu_times(), before))
            if (stolen := getattr(spent, "steal", 0) / (sum(spent) - spent.idle)) > 0.02:
                print(f"\nThe host of this virtual machine withheld {stolen:.0%} of the CPU time asked for.")


if __name__ == "__main__":
    main()
