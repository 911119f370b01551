"""What is to be phased: a run's result, or another program's intensity."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semc_dask.checks import check_between
from semc_dask.constants.phasing import STEPS_PER_FRINGE
from semc_dask.data.detector import Detector
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import open_hdf5, reading
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.densities import as_support, voxel_of
from semc_dask.formats.volumes.foreign_intensity import read_foreign_intensity
from semc_dask.formats.volumes.motion_file import locate_motion
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.result_file import Result, read_halves
from semc_dask.formats.volumes.volume import SUPPORT, Request
from semc_dask.model.intensity import Intensity
from semc_dask.phasing.compare import Map
from semc_dask.phasing.options import Mask, Options
from semc_dask.phasing.problem import Problem, check_options
from semc_dask.phasing.sampling import Cube, Harmonics, radii, shell_means
from semc_dask.reconstruct.settings import group_named
from semc_dask.runtime.progress import log
from semc_dask.sphere import groups

_SPECKLE_STEPS = 9
"""Out to about three fringes, a particle scatters much as its support does."""
_CLEARLY_MORE_ALIKE = 0.05


@dataclass(frozen=True, eq=False)
class Subject:
    """An intensity, and where it came from."""

    problem: Problem
    digest: str
    """Of its values."""
    files: tuple[Path, ...]
    result: Result | None = None
    """If it is a run's, under its usual name."""
    others: tuple[Problem, ...] = ()
    """Classes 1, 2 and so on of a run."""
    stored_shape: tuple[int, ...] | None = None
    """(x, y, z) of another program's intensity."""
    motions: tuple[dict[str, Any], ...] = ()
    """The entries of a run's summary on those whose files are still beside it."""

    @property
    def path(self) -> Path:
        """The file that holds it."""
        return self.files[0]


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:32]


def _of_class(result: Result, number: int) -> Problem:
    summary, measured, halves = result.summary(number), result.weights(number) > 0, read_halves(result, number)
    with reading(result.path), open_hdf5(result.path) as file:
        pixels = file["examples/q_voxels"][()].astype(float)
    return Problem(
        whole=Harmonics(Intensity(*result.harmonics(number)), measured),
        halves=tuple(Harmonics(half, measured) for half in halves),
        verdict=summary["verdict"],
        n_patterns=summary["patterns"]["used"],
        resolution_voxels=summary.get("corner_resolution_voxels") or summary["resolution_voxels"],
        edge_voxels=summary["edge_voxels"],
        cc_half=(np.array(summary["radius_voxels"]), np.array(summary["cc_half"])) if halves else None,
        voxel_per_angstrom=result.voxel_per_angstrom,
        symmetry=summary["symmetry"]["imposed"],
        pitch_voxels=Detector(pixels, np.ones(len(pixels)), np.zeros(len(pixels), np.uint8)).pitch_voxels,
    )


def of_run(result: Result) -> Subject:
    """A run's intensities, as their harmonics."""
    first, *others = (_of_class(result, number) for number in range(len(result.summary().get("classes", [0]))))
    own = result if result.path.name == result_file.NAME else None
    listed = own.summary().get("motions", ()) if own else ()
    motions = tuple(entry for entry in listed if locate_motion(result.path.parent, entry).is_file())
    return Subject(first, _digest(result.harmonics()[1]), (result.path,), own, tuple(others), motions=motions)


def is_run(path: Path) -> bool:
    """Whether a path is a folder, or a run's result under any name."""
    if not path.is_file():
        return path.is_dir()
    with reading(path):
        if not h5py.is_hdf5(path):
            return False
        with open_hdf5(path) as file:
            return "harmonics/coefficients" in file and "summary" in file


def read_subject(
    request: Request,
    mask: Request | None,
    mask_polarity: str | None,
    voxel_per_angstrom: float | None,
    symmetry: str | None,
) -> Subject:
    """Read whatever `semc phase` was given, with what its flags add."""
    check_between("--voxel-per-angstrom", voxel_per_angstrom, 1e-9, 1)
    if is_run(path := request.path):
        if flag := "--mask" if mask else "--mask-polarity" if mask_polarity else request.dataset and "--dataset":
            raise InputError(flag, "is for another program's intensity", "Leave it out: a run knows its own")
        subject = of_run(result_file.load_result(path))
    else:
        found = read_foreign_intensity(request, mask, mask_polarity)
        problem = Problem(whole=Cube(found.values, found.centre), voxel_per_angstrom=found.voxel_per_angstrom)
        files = (path, mask.path) if mask else (path,)
        subject = Subject(problem, _digest(found.values), files, stored_shape=found.stored_shape)
    group = subject.problem.symmetry if symmetry is None else group_named("--symmetry", symmetry)
    voxel = voxel_per_angstrom or subject.problem.voxel_per_angstrom
    problem = replace(subject.problem, voxel_per_angstrom=voxel, symmetry=None if group == groups.NONE else group)
    others = tuple(replace(other, voxel_per_angstrom=voxel) for other in subject.others)
    return replace(subject, problem=problem, others=others)


def _likeness(mask: Mask, problem: Problem) -> float:
    """The correlation of a support's own speckles with the innermost ones of an intensity."""
    shape = Map(mask.inside.astype(np.float32), mask.voxel_angstrom)
    step_per_angstrom, size = 1 / (STEPS_PER_FRINGE * shape.extent()[1]), 2 * _SPECKLE_STEPS + 1
    measured = problem.whole.sample(step_per_angstrom / (problem.voxel_per_angstrom or 1), size)
    known, shells = ~np.isnan(measured) & (radii(size) < _SPECKLE_STEPS), np.rint(radii(size)).astype(int)
    cubes = (np.where(known, each, np.nan) for each in (measured, shape.intensity(step_per_angstrom, _SPECKLE_STEPS)))
    first, second = (each[known] / np.maximum(shell_means(each)[shells[known]], 1e-30) - 1 for each in cubes)
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))


def read_support(path: Path, subject: Subject) -> Mask:
    """Read a fixed support. One that has the intensity's shape and no voxel size is on the grid of its transform."""
    support, shape = as_support(open_volume(Request.parse(path), SUPPORT)), subject.stored_shape
    if not support.voxel_angstrom and support.values.shape == shape and len(set(shape)) == 1:
        if not (voxel := subject.problem.voxel_per_angstrom):
            raise InputError("--support", "needs the intensity's scale", "Give --voxel-per-angstrom")
        support = replace(support, voxel_angstrom=1 / (shape[0] * voxel))
        note = "%s has no voxel size, and is taken to lie on the grid of the intensity's transform, of %.4g Å"
        log.info(note, support.path.name, support.voxel_angstrom)
    mask = Mask(support.values, voxel_of(support))
    if support.x_is_fastest is None and subject.problem.voxel_per_angstrom:
        # A bare array does not say in which order its axes are.
        turned = Mask(np.ascontiguousarray(mask.inside.T), mask.voxel_angstrom)
        check_options(subject.problem, Options(support=mask))
        if _likeness(turned, subject.problem) > _likeness(mask, subject.problem) + _CLEARLY_MORE_ALIKE:
            log.info("%s is used with its axes reversed, which fits the intensity better", support.path.name)
            return turned
    return mask
