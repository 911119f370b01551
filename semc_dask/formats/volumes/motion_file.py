"""motion.h5: a particle's intensity at steps along one mode of its motion. See docs/reference/output.md."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semc_dask.checks import check_version
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import open_hdf5, reading
from semc_dask.model.intensity import Intensity
from semc_dask.version import VERSION

FORMAT, FORMAT_VERSION = "semc-dask motion", 1
_MOST_STEPS = 10
"""ChimeraX plays maps in the order of their names, so a step's number has one digit."""
_HALVES = ("half_a", "half_b")


@dataclass(frozen=True, eq=False)
class MotionSeries:
    """One class's intensity at steps along one mode."""

    class_number: int
    mode: int
    """From 0."""
    coordinates: np.ndarray
    """(step,), rising, in standard deviations. The middle step is at the median pattern."""
    steps: tuple[Intensity, ...]
    """In the frame of the class's volume."""
    halves: tuple[tuple[Intensity, ...], ...]
    """For each step two, or none."""
    volumes: np.ndarray
    """(step, qx, qy, qz), float32, on the grid of the class's volume and 0 where unmeasured."""
    radius_voxels: np.ndarray
    """(radius,), at which the halves were compared; empty without halves."""
    cc_half: np.ndarray
    """(step, radius); empty without halves."""


@dataclass(frozen=True, eq=False)
class StoredStep:
    """One step of a series, without its cube."""

    whole: Intensity
    halves: tuple[Intensity, ...]
    cc_half: tuple[np.ndarray, np.ndarray] | None
    """Radii in voxels (radius,), and the halves' correlation there."""
    resolution_voxels: float | None


def _stem(class_number: int, mode: int) -> str:
    return "motion" + (f"_class{class_number}" if class_number else "") + (f"_mode{mode}" if mode else "")


def motion_name(class_number: int, mode: int) -> str:
    """The name of the file of one class's mode, such as motion.h5 or motion_class1_mode2.h5."""
    return f"{_stem(class_number, mode)}.h5"


def step_names(class_number: int, mode: int) -> list[str]:
    """The names that the densities of its steps may have, in order: motion_step0.mrc and so on."""
    return [f"{_stem(class_number, mode)}_step{number}.mrc" for number in range(_MOST_STEPS)]


def weigh_steps(entry: dict[str, Any]) -> np.ndarray:
    """The share (step,) of the patterns at each step of a summary's entry on a motion."""
    counts = np.array([max(each["patterns"], 1) for each in entry["steps"]])
    return counts / counts.sum()


def measure_variation(series: MotionSeries, entry: dict[str, Any]) -> np.ndarray:
    """The standard deviation (3, right, up) of the central slices over the patterns."""
    middle, shares = series.volumes.shape[-1] // 2, weigh_steps(entry)
    planes = np.stack([series.volumes.take(middle, axis) for axis in (3, 2, 1)], axis=1).astype(float)
    return np.sqrt(np.average((planes - np.average(planes, 0, shares)) ** 2, 0, shares)).astype(np.float32)


def write_motion(
    path: Path, series: MotionSeries, entry: dict[str, Any], weights: np.ndarray, voxel_per_angstrom: float | None
) -> None:
    """Write a series, with its `entry` of the summary and the `weights` (qx, qy, qz) of its class."""
    with open_hdf5(path, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, semc_version=VERSION, motion=json.dumps(entry))
        if voxel_per_angstrom:
            file.attrs["voxel_per_angstrom"] = voxel_per_angstrom
        file["intens"], file["inter_weight"] = series.volumes, weights[None].astype(np.float32, copy=False)
        file["coordinate"], file["radius_voxels"] = series.coordinates, series.radius_voxels
        file["cc_half"] = np.reshape(series.cc_half, (len(series.steps), len(series.radius_voxels)))
        for name in ("resolution_voxels", "resolution_angstrom"):
            file[name] = [each[name] or np.nan for each in entry["steps"]]
        for number, whole in enumerate(series.steps):
            group = file.create_group(f"steps/{number}")
            group["radius_voxels"], group["coefficients"] = whole.radius_voxels, whole.coefficients
            for name, half in zip(_HALVES, series.halves[number] if series.halves else (), strict=False):
                group[name] = half.coefficients


def locate_motion(folder: Path, entry: dict[str, Any]) -> Path:
    """Where the file of a summary's entry on a motion belongs."""
    return folder / motion_name(entry["class"], entry["mode"])


@contextmanager
def _opened(folder: Path, entry: dict[str, Any]) -> Iterator[h5py.File]:
    path, remedy = locate_motion(folder, entry), "Put the run's own file beside its intensity.h5"
    if not path.is_file():
        raise InputError(path, "no such file", remedy)
    with reading(path), open_hdf5(path) as file:
        if is_ours := file.attrs.get("format") == FORMAT:
            check_version(path, file.attrs["format_version"], FORMAT_VERSION)
        if not is_ours or file.attrs["motion"] != json.dumps(entry):
            raise InputError(path, "is not from this run", remedy)
        yield file


def read_volumes(folder: Path, entry: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates (step,) and the volumes (step, qx, qy, qz) of a summary's entry on a motion."""
    with _opened(folder, entry) as file:
        return file["coordinate"][()], file["intens"][()]


def read_steps(folder: Path, entry: dict[str, Any]) -> list[StoredStep]:
    """The harmonics of each step of the same."""
    steps = []
    with _opened(folder, entry) as file:
        for number, about in enumerate(entry["steps"]):
            group = file[f"steps/{number}"]
            names = ["coefficients", *(name for name in _HALVES if name in group)]
            whole, *halves = (Intensity(group["radius_voxels"][()], group[name][()]) for name in names)
            cc_half = (file["radius_voxels"][()], file["cc_half"][number]) if halves else None
            steps.append(StoredStep(whole, tuple(halves), cc_half, about["resolution_voxels"]))
    return steps
