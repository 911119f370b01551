"""Phasing one intensity and its halves: each start is a task, and is kept until the maps are written."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from semc_dask.constants.phasing import EFFORTS, LEAST_AVERAGED
from semc_dask.phasing import verdict
from semc_dask.phasing.consensus import Consensus, consensus
from semc_dask.phasing.maps import Placing, make_maps
from semc_dask.phasing.options import Options
from semc_dask.phasing.problem import Amplitudes, Problem, choose_grid
from semc_dask.phasing.projections import Patch
from semc_dask.phasing.search import Solution, Start, search
from semc_dask.phasing.support import from_mask
from semc_dask.phasing.thresholds import apply_usual_thresholds
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.executor import Executor
from semc_dask.runtime.progress import Step, counted, step


@dataclass(frozen=True, eq=False)
class Phased:
    """What the steps of a motion need of their mean intensity, once that is phased."""

    problem: Problem
    amplitudes: Amplitudes
    """Of the whole."""
    factors: list[np.ndarray]
    """Each (qx, qy, qz), in a place and a hand of its own: the whole, and then the halves if there are any."""
    placing: Placing


@dataclass(frozen=True, eq=False)
class Density:
    """What phasing found."""

    maps: tuple[np.ndarray, ...]
    """Each (x, y, z): the whole and then the halves, or as many of them as there are."""
    summary: dict[str, Any]
    phased: Phased | None = None
    """If there are maps."""


@dataclass(frozen=True, eq=False)
class _Starts:
    """Runs starts on the amplitudes of the whole and the halves, or finds them among the checkpoints."""

    executor: Executor
    checkpoints: Checkpoints
    suffix: str
    amplitudes: list[Amplitudes]
    progress: Step

    def _name(self, start: Start) -> str:
        return f"start{self.suffix}-" + "-".join(map(str, start.seed))

    def solutions(self, calls: list[tuple[int, Start]]) -> list[Solution]:
        """One for each pair of an intensity's number and a start."""
        saved = [self.checkpoints.load(self._name(start)) for _, start in calls]
        found = {at: Solution(Patch(*each[:2]), each[2]) for at, each in enumerate(saved) if each}
        left = [at for at in range(len(calls)) if at not in found]
        arguments = [(self.amplitudes[calls[at][0]], calls[at][1]) for at in left]
        futures = self.executor.map(search, arguments, "phase") if left else []
        number_of, before = dict(zip(futures, left, strict=True)), self.progress.done
        self.progress.total = before + len(calls)
        for batch in self.executor.as_completed(futures):
            for future, solution in batch:
                found[at := number_of[future]] = solution
                state = (solution.density.values, solution.density.corner, solution.misfit)
                place = counted(int(before) + len(found), "start")
                self.checkpoints.save(self._name(calls[at][1]), state, f"phasing{self.suffix}", place)
            self.progress.advance(before + len(found), counted(int(before) + len(found), "start"))
        self.progress.done = before + len(calls)
        return [found[at] for at in range(len(calls))]


def _consensuses(starts: _Starts, problem: Problem, options: Options) -> list[Consensus]:
    """Quick starts on each intensity, and ever longer ones on each whose starts do not agree."""
    grid = starts.amplitudes[0].grid
    support = from_mask(options.support, grid, problem.voxel_per_angstrom or 1.0) if options.support else None
    found: dict[int, Consensus] = {}
    parts = list(range(len(starts.amplitudes)))
    for attempt, effort in enumerate(EFFORTS):
        n_starts = max(round(effort.share_of_starts * options.starts), min(options.starts, LEAST_AVERAGED))
        common = options.algorithm, effort, options.support_threshold, support
        # Every other start goes without the symmetry, in case the particle has less of it than its intensity.
        calls = [
            (part, Start((options.seed, part, attempt, number), *common, None if number % 2 else problem.symmetry))
            for part in parts
            for number in range(n_starts)
        ]
        solutions = starts.solutions(calls)
        groups = [(starts.amplitudes[part], solutions[at * n_starts :][:n_starts]) for at, part in enumerate(parts)]
        found |= zip(parts, starts.executor.gather(starts.executor.map(consensus, groups, "average")), strict=True)
        parts = [part for part in parts if found[part].agreement < effort.agreement]
        if not parts:
            break
    return list(found.values())


def retrieve(
    executor: Executor, checkpoints: Checkpoints, problem: Problem, options: Options, suffix: str = ""
) -> Density:
    """Phase an intensity, and each of its halves apart. A `suffix` tells its checkpoints from another class's."""
    if reason := verdict.why_not(problem):
        return Density((), verdict.without_density("unresolved", reason))
    with step("Phase") as progress:
        grid = choose_grid(problem, options)
        amplitudes = [Amplitudes.of(each, grid, problem.cc_half) for each in (problem.whole, *problem.halves)]
        found = _consensuses(_Starts(executor, checkpoints, suffix, amplitudes, progress), problem, options)
        maps = make_maps(amplitudes[0], factors := [each.factors for each in found], problem.symmetry)
        progress.advance(progress.done, f"{counted(int(progress.done), 'start')} on {grid.size} voxels a side")
    entry = verdict.summarise(problem, amplitudes[0], found[0], maps)
    phased = Phased(problem, amplitudes[0], factors, maps.placing)
    return Density(maps.densities, entry | apply_usual_thresholds(entry, problem.voxel_per_angstrom), phased)
