"""Writing a run's output files."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.analysis.effects import pixel_voxels
from semc_dask.constants.classes import MOST_CLASSES
from semc_dask.constants.motion import MOST_MODES
from semc_dask.data.detector import shift_pixels
from semc_dask.data.pattern_table import USED
from semc_dask.formats.crystfel.quadrants import move_panels
from semc_dask.formats.dragonfly.blacklist import write_blacklist
from semc_dask.formats.dragonfly.detector_file import write_detector
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.density_files import SUMMARY, absolute_name, map_names
from semc_dask.formats.volumes.motion_file import motion_name, step_names, write_motion
from semc_dask.formats.volumes.mrc_file import write_density, write_mrc
from semc_dask.formats.volumes.result_display import PICTURE
from semc_dask.formats.volumes.result_file import Datasets, Outcome, Result, suffix_of
from semc_dask.report.page import NAME as REPORT
from semc_dask.report.page import write_density_report, write_report
from semc_dask.report.slices import draw_slices
from semc_dask.runtime.file_sets import replacing_together
from semc_dask.runtime.files import unwritable
from semc_dask.runtime.progress import log
from semc_dask.store.reading import Store

BLACKLIST = "outliers_blacklist.txt"


def _intensity_names(class_number: int) -> tuple[str, ...]:
    """A class's MRC maps of the volume, its mask and its halves."""
    return tuple(f"intensity{suffix_of(class_number)}{end}.mrc" for end in ("", "_mask", "_half_a", "_half_b"))


MAP, MASK, *HALF_MAPS = _intensity_names(0)
_OF_OTHERS = [name for k in range(1, MOST_CLASSES) for name in (*_intensity_names(k), *map_names(suffix_of(k)))]
_ABSOLUTE = [absolute_name(suffix_of(k)) for k in range(MOST_CLASSES)]
_OF_MOTIONS = [
    name
    for k in range(MOST_CLASSES)
    for mode in range(MOST_MODES)
    for name in (motion_name(k, mode), *step_names(k, mode))
]
NAMES = (result_file.NAME, SUMMARY, BLACKLIST, MAP, MASK, *HALF_MAPS, REPORT, PICTURE, *map_names())
"""Every file that a run with one rigid class may write as its result."""
ALL_NAMES = (*NAMES, *_OF_OTHERS, *_ABSOLUTE, *_OF_MOTIONS)

_Writer = Callable[[Path], object]


def _data_writers(outcome: Outcome, datasets: Datasets, description: dict[str, Any]) -> dict[str, _Writer]:
    maps: dict[str, tuple[np.ndarray, str]] = {}
    contents = ("intensity", "1 is measured and 0 is not", *(f"filtered intensity of half {half}" for half in "AB"))
    for number, each in enumerate((outcome, *outcome.others)):
        cubes = (each.volume, each.weights > 0, *each.half_volumes)
        maps |= dict(zip(_intensity_names(number), zip(cubes, contents, strict=False), strict=False))
    voxel, motions = outcome.summary["voxel_per_angstrom"], dict[str, _Writer]()
    for series, entry in zip(outcome.motions, outcome.summary.get("motions", ()), strict=True):
        weights = (outcome, *outcome.others)[series.class_number].weights
        write = partial(write_motion, series=series, entry=entry, weights=weights, voxel_per_angstrom=voxel)
        motions[motion_name(series.class_number, series.mode)] = write
    return motions | {
        result_file.NAME: lambda path: result_file.write_result(path, datasets, description),
        SUMMARY: lambda path: path.write_text(datasets["summary"], encoding="utf-8"),
        BLACKLIST: lambda path: write_blacklist(path, outcome.fits.flag != USED),
        **{
            name: partial(write_mrc, cube=cube, voxel_per_angstrom=voxel, content=content)
            for name, (cube, content) in maps.items()
        },
    }


def _draw(name: str, draw: _Writer, staging: Path, output: Path) -> None:
    """Draw a file of the `output` folder in `staging`. A failure only warns, to spare the volume."""
    try:
        if (output / name).is_dir():
            raise IsADirectoryError("a folder has its name")
        draw(staging / name)
    except Exception as error:
        (staging / name).unlink(missing_ok=True)
        cause = f"{type(error).__name__}: {error}"
        log.warning("%s could not be drawn (%s). The volume is not affected.", output / name, cause)


def _write_geometry(path: Path, store: Store, shifts_pixels: np.ndarray) -> None:
    """The geometry of the store's files, with the quadrants moved (quadrant, 2)."""
    recording, given = store.recording, store.given_detector
    if recording.geom:
        path.write_text(move_panels(recording, shifts_pixels), encoding="utf-8")
        return
    pixel = pixel_voxels(given)
    moved = shift_pixels(given, pixel * shifts_pixels[recording.quadrant_of])
    write_detector(path, moved, (given.ewald_radius_voxels or 0) / pixel)


def write_outputs(output: Path, outcome: Outcome, description: dict[str, Any], store: Store | None = None) -> None:
    """Write them all, and remove an earlier run's that this one lacks. They all change at one moment.

    The `store` is needed if the detector's quadrants have moved.
    """
    datasets, voxel = result_file.datasets_of(outcome), outcome.summary["voxel_per_angstrom"]
    writers = _data_writers(outcome, datasets, description)
    if store and (moved := outcome.summary["quadrants"]):
        writers[moved["file"]] = partial(_write_geometry, store=store, shifts_pixels=np.array(moved["shifts_pixels"]))
    # A corrected geometry stays even if the next run has none, since that run may have been given it.
    drawers: dict[str, _Writer] = {
        REPORT: lambda path: write_report(path, datasets),
        PICTURE: lambda path: draw_slices(path, outcome.volume, outcome.weights, voxel),
    }
    with replacing_together(output, ALL_NAMES) as staging:
        with ThreadPoolExecutor(2) as pool:
            writing = {name: pool.submit(write, staging / name) for name, write in writers.items()}
            for name, draw in drawers.items():
                _draw(name, draw, staging, output)
        for name, written in writing.items():
            try:
                written.result()
            except OSError as error:
                raise unwritable(output / name, error) from error


def write_maps(staging: Path, maps: tuple[np.ndarray, ...], entry: dict[str, Any], suffix: str = "") -> dict[str, Any]:
    """Write one class's densities, each (x, y, z), into a folder. Return its `entry`, which then lists them."""
    names = map_names(suffix)
    contents = "electron density", *(f"filtered density of half {half}; not for FSC 0.143" for half in "AB")
    for name, cube, content in zip(names, maps, contents, strict=False):
        voxel, limit = entry["voxel_angstrom"], entry["band_limit_angstrom"]
        write_density(staging / name, cube, voxel, limit, content)
    if maps and (peak := entry.get("peak_electrons_per_angstrom3")):
        entry = entry | {"absolute_file": (name := absolute_name(suffix))}
        write_density(staging / name, peak * maps[0], voxel, limit, "electron density in e/A^3")
    return entry | {"files": list(names[: len(maps)])}


def write_findings(staging: Path, output: Path, summary: dict[str, Any], run: Result | None) -> None:
    """Write a summary that has gained its densities, and the report of them: the `run`'s, or their own.

    Both go into `staging`, beside those maps that are to replace the ones in `output`.
    """
    text = json.dumps(summary, indent=2) + "\n"

    def report(path: Path) -> None:
        densities = result_file.read_densities(summary, staging, output)
        if run:
            write_report(path, result_file.read_written_datasets(run) | {"summary": text} | densities)
        else:
            write_density_report(path, summary, densities.get("density"))

    (staging / SUMMARY).write_text(text, encoding="utf-8")
    _draw(REPORT, report, staging, output)
