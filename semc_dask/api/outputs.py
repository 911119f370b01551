"""Writing a run's output files."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.constants.classes import MOST_CLASSES
from semc_dask.data.pattern_table import USED
from semc_dask.formats.dragonfly.blacklist import write_blacklist
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.density_files import SUMMARY, map_names, map_paths
from semc_dask.formats.volumes.mrc_file import read_density, write_density, write_mrc
from semc_dask.formats.volumes.result_file import Datasets, Outcome, Result, suffix_of
from semc_dask.report.page import NAME as REPORT
from semc_dask.report.page import write_density_report, write_report
from semc_dask.report.slices import draw_slices
from semc_dask.runtime.files import replacing, unwritable
from semc_dask.runtime.progress import log

PICTURE, BLACKLIST = "slices.png", "outliers_blacklist.txt"


def _intensity_names(class_number: int) -> tuple[str, ...]:
    """A class's MRC maps of the volume, its mask and its halves."""
    return tuple(f"intensity{suffix_of(class_number)}{end}.mrc" for end in ("", "_mask", "_half_a", "_half_b"))


MAP, MASK, *HALF_MAPS = _intensity_names(0)
_OF_OTHERS = [name for k in range(1, MOST_CLASSES) for name in (*_intensity_names(k), *map_names(suffix_of(k)))]
NAMES = (result_file.NAME, SUMMARY, BLACKLIST, MAP, MASK, *HALF_MAPS, REPORT, PICTURE, *map_names())
"""Every file that a run with one class may write as its result."""
ALL_NAMES = (*NAMES, *_OF_OTHERS)

_Writer = Callable[[Path], object]


def _data_writers(outcome: Outcome, datasets: Datasets, description: dict[str, Any]) -> dict[str, _Writer]:
    maps: dict[str, tuple[np.ndarray, str]] = {}
    contents = ("intensity", "1 is measured and 0 is not", "intensity of half A", "intensity of half B")
    for number, each in enumerate((outcome, *outcome.others)):
        cubes = (each.volume, each.weights > 0, *each.half_volumes)
        maps |= dict(zip(_intensity_names(number), zip(cubes, contents, strict=False), strict=False))
    voxel = outcome.summary["voxel_per_angstrom"]
    return {
        result_file.NAME: lambda path: result_file.write_result(path, datasets, description),
        SUMMARY: lambda path: path.write_text(datasets["summary"], encoding="utf-8"),
        BLACKLIST: lambda path: write_blacklist(path, outcome.fits.flag != USED),
        **{
            name: partial(write_mrc, cube=cube, voxel_per_angstrom=voxel, content=content)
            for name, (cube, content) in maps.items()
        },
    }


def _drawn(target: Path, draw: _Writer, pending: ExitStack) -> bool:
    """Draw a file that takes its place when `pending` closes. A failure only warns, to spare the volume."""
    try:
        with ExitStack() as attempt:
            draw(attempt.enter_context(replacing(target)))
            pending.enter_context(attempt.pop_all())
    except Exception as error:
        log.warning("%s could not be drawn (%s: %s). The volume is not affected.", target, type(error).__name__, error)
        return False
    return True


def write_outputs(output: Path, outcome: Outcome, description: dict[str, Any]) -> None:
    """Write them all, and remove an earlier run's that this one lacks. Nothing is replaced until all are whole."""
    datasets, voxel = result_file.datasets_of(outcome), outcome.summary["voxel_per_angstrom"]
    writers = _data_writers(outcome, datasets, description)
    drawers: dict[str, _Writer] = {
        REPORT: lambda path: write_report(path, datasets),
        PICTURE: lambda path: draw_slices(path, outcome.volume, outcome.weights, voxel),
    }
    # These close in reverse: the other data, then the result file, by which a finished run is known, then pictures.
    with ExitStack() as pictures, ExitStack() as data:
        paths = {name: data.enter_context(replacing(output / name)) for name in writers}
        with ThreadPoolExecutor(2) as pool:
            writing = {name: pool.submit(write, paths[name]) for name, write in writers.items()}
            drawn = [name for name, draw in drawers.items() if _drawn(output / name, draw, pictures)]
        for name, written in writing.items():
            try:
                written.result()
            except OSError as error:
                raise unwritable(output / name, error) from error
        for name in set(ALL_NAMES) - {*writers, *drawn}:
            if not (output / name).is_dir():
                (output / name).unlink(missing_ok=True)


def write_maps(output: Path, maps: tuple[np.ndarray, ...], entry: dict[str, Any], suffix: str = "") -> dict[str, Any]:
    """Write one class's densities, and remove those that it now lacks. Return its `entry`, which then lists them."""
    names, contents = (
        map_names(suffix),
        ("electron density", "electron density of half A", "electron density of half B"),
    )
    with ExitStack() as pending:
        for name, cube, content in zip(names, maps, contents, strict=False):
            path = pending.enter_context(replacing(output / name))
            write_density(path, cube, entry["voxel_angstrom"], entry["band_limit_angstrom"], content)
    for name in names[len(maps) :]:
        (output / name).unlink(missing_ok=True)
    return entry | {"files": list(names[: len(maps)])}


def write_findings(output: Path, summary: dict[str, Any], run: Result | None) -> None:
    """Write a summary that has gained its densities, and the report of them: the `run`'s, or their own."""

    def report(path: Path) -> None:
        if run:
            write_report(path, result_file.read_datasets(run))
        else:
            maps = map_paths(summary["density"], output)
            write_density_report(path, summary, read_density(maps[0])[0] if maps else None)

    with replacing(output / SUMMARY) as path:
        path.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    with ExitStack() as pictures:
        _drawn(output / REPORT, report, pictures)
