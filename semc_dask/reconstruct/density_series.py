"""Phasing the steps of one motion: each half of each step is a task, and is kept until the maps are written."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from semc_dask.constants.phasing import EFFORTS, N_STEP_STARTS
from semc_dask.phasing import verdict
from semc_dask.phasing.maps import Placing, cut_out, make_maps
from semc_dask.phasing.options import Options
from semc_dask.phasing.projections import Patch
from semc_dask.phasing.search import Solution, Start
from semc_dask.phasing.series import SeriesStep, order_steps, phase_step
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.density import Phased
from semc_dask.reconstruct.executor import Executor
from semc_dask.runtime.progress import counted, step


def _choose_starts(number: int, options: Options) -> list[Start]:
    """The random starts of a step's whole. Its halves only judge it, and go without."""
    seeds = [(options.seed, 0, len(EFFORTS) + number, each) for each in range(N_STEP_STARTS)]
    return [Start(seed, options.algorithm, EFFORTS[0], options.support_threshold) for seed in seeds]


def retrieve_series(
    executor: Executor, checkpoints: Checkpoints, mean: Phased, steps: list[SeriesStep], options: Options, name: str
) -> Iterator[tuple[int, np.ndarray, dict[str, Any]]]:
    """Each step's number, its map (x, y, z) and its findings, from the middle outwards.

    The maps have the grid, the frame, the hand and the scale of the `mean`'s. Each half goes on from its own densities
    alone, so the halves stay independent. The `name` tells the checkpoints from another motion's.
    """
    amplitudes, grid = mean.amplitudes, mean.amplitudes.grid
    densities: dict[int | None, list[Patch]] = {None: [cut_out(each, grid) for each in mean.factors]}
    placings: dict[int | None, Placing] = {None: mean.placing}
    with step("Phase", len(steps)) as progress:
        for neighbours in order_steps(len(steps)):
            wanted = [(number, part) for number in neighbours for part in range(len(steps[number].parts))]
            saved = {each: checkpoints.load(f"{name}-{each[0]}-{each[1]}") for each in wanted}
            found = {each: Solution(Patch(*state[:2]), state[2]) for each, state in saved.items() if state}
            left, calls = [each for each in wanted if each not in found], []
            for number, part in left:
                own, before = steps[number], densities[neighbours[number]][part]
                starts = [] if part else _choose_starts(number, options)
                calls.append((own.parts[part], grid, own.cc_half, before, options.support_threshold, starts))
            place = counted(int(progress.done) + len(neighbours), "step")
            solutions = executor.gather(executor.map(phase_step, calls, "phase")) if calls else []
            for (number, part), solution in zip(left, solutions, strict=True):
                found[number, part] = solution
                state = (solution.density.values, solution.density.corner, solution.misfit)
                checkpoints.save(f"{name}-{number}-{part}", state, name, place)
            for number, neighbour in neighbours.items():
                own = steps[number]
                densities[number] = [found[number, part].density for part in range(len(own.parts))]
                factors = [each.transform(grid.size) for each in densities[number]]
                maps = make_maps(amplitudes, factors, mean.problem.symmetry, placings[neighbour])
                placings[number], problem = maps.placing, own.narrow(mean.problem)
                yield number, maps.densities[0], verdict.judge_step(problem, amplitudes, maps, found[number, 0].misfit)
            placings = {number: placings[number] for number in neighbours}
            progress.advance(progress.done + len(neighbours), f"{place} of {name}")
