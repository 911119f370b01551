"""From a motion's file to the densities of its steps."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.formats.volumes.density_files import map_paths
from semc_dask.formats.volumes.motion_file import motion_name, read_steps, step_names
from semc_dask.formats.volumes.mrc_file import read_density, write_density
from semc_dask.formats.volumes.result_file import Result
from semc_dask.phasing.options import Options
from semc_dask.phasing.sampling import Harmonics
from semc_dask.phasing.series import SeriesStep
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.density import Density
from semc_dask.reconstruct.density_series import retrieve_series
from semc_dask.reconstruct.executor import Executor


def _read_steps(result: Result, motion: dict[str, Any], edge_voxels: float) -> list[SeriesStep]:
    measured, steps = result.weights(motion["class"]) > 0, []
    for each in read_steps(result.path.parent, motion):
        parts = tuple(Harmonics(part, measured) for part in (each.whole, *each.halves))
        # A resolution ends at the detector's edge, where the corners may still hold signal.
        reach = each.resolution_voxels or 0
        steps.append(SeriesStep(parts, each.cc_half, reach if each.halves and reach < edge_voxels else np.inf))
    return steps


def _write_step(path: Path, cube: np.ndarray, density: dict[str, Any]) -> None:
    """A map (x, y, z) on the grid that a class's entry on its `density` describes."""
    content = "electron density at a step of a motion"
    write_density(path, cube, density["voxel_angstrom"], density["band_limit_angstrom"], content)


def phase_motion(
    executor: Executor,
    checkpoints: Checkpoints,
    result: Result,
    motion: dict[str, Any],
    density: Density,
    options: Options,
    staging: Path,
) -> dict[str, Any]:
    """Phase one of a run's `motions` into motion_step0.mrc and its like. Return its entry for its class's density."""
    mean = density.phased
    assert mean
    started, which, entries = time.perf_counter(), (motion["class"], motion["mode"]), {}
    steps, names = _read_steps(result, motion, mean.problem.edge_voxels), step_names(*which)
    try:
        for number, cube, entry in retrieve_series(executor, checkpoints, mean, steps, options, motion_name(*which)):
            _write_step(staging / names[number], cube, density.summary)
            entries[number] = entry
    except Exception:
        for name in names:
            (staging / name).unlink(missing_ok=True)
        raise
    return {
        "mode": motion["mode"],
        "files": names[: len(steps)],
        "steps": [entries[number] for number in range(len(steps))],
        "seconds": round(time.perf_counter() - started, 3),
    }


def flip_motions(staging: Path, folder: Path, density: dict[str, Any]) -> None:
    """Invert through their centre the steps that a class's entry on its `density` lists."""
    for series in density.get("motions", ()):
        for path in map_paths(series, folder):
            _write_step(staging / path.name, np.flip(read_density(path)[0]), density)
