"""What is to be phased: a run's result, or another program's intensity."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from semc_dask.checks import check_between
from semc_dask.data.detector import Detector
from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import open_hdf5, reading
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.foreign_intensity import read_foreign_intensity
from semc_dask.formats.volumes.mrc_file import is_real_space, read_density
from semc_dask.formats.volumes.result_file import Result, read_halves
from semc_dask.model.intensity import Intensity
from semc_dask.phasing.options import Mask
from semc_dask.phasing.problem import Problem
from semc_dask.phasing.sampling import Cube, Harmonics
from semc_dask.reconstruct.settings import group_named
from semc_dask.sphere import groups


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
        resolution_voxels=summary["resolution_voxels"],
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
    return Subject(first, _digest(result.harmonics()[1]), (result.path,), own, tuple(others))


def _is_run(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    with reading(path):
        if not h5py.is_hdf5(path):
            return False
        with open_hdf5(path) as file:
            return "harmonics/coefficients" in file and "summary" in file


def read_subject(path: Path, mask: Path | None, voxel_per_angstrom: float | None, symmetry: str | None) -> Subject:
    """Whatever `semc phase` was given, with what its flags add."""
    check_between("--voxel-per-angstrom", voxel_per_angstrom, 1e-9, 1)
    if _is_run(path):
        if mask:
            raise InputError("--mask", "is for another program's intensity", "Leave it out: a run knows its own")
        subject = of_run(result_file.load_result(path))
    else:
        if path.suffix.lower() == ".mrc" and path.is_file() and is_real_space(path):
            raise InputError(path, "is a density already", "Give an intensity, or the folder of a run")
        found = read_foreign_intensity(path, mask)
        problem = Problem(whole=Cube(found.values, found.centre), voxel_per_angstrom=found.voxel_per_angstrom)
        subject = Subject(problem, _digest(found.values), (path, mask) if mask else (path,))
    group = subject.problem.symmetry if symmetry is None else group_named("--symmetry", symmetry)
    voxel = voxel_per_angstrom or subject.problem.voxel_per_angstrom
    problem = replace(subject.problem, voxel_per_angstrom=voxel, symmetry=None if group == groups.NONE else group)
    others = tuple(replace(other, voxel_per_angstrom=voxel) for other in subject.others)
    return replace(subject, problem=problem, others=others)


def read_support(path: Path) -> Mask:
    """The voxels of a map that are above half of its peak, so that a mask may have a soft edge."""
    values, voxel_angstrom = read_density(path)
    if not voxel_angstrom:
        raise InputError(path, "has no voxel size", "Set it in the header, in Å")
    return Mask(values > values.max() / 2, voxel_angstrom)
