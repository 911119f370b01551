"""intensity.h5: Dragonfly's two volumes, and what else a run found. See docs/output.md."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semc_dask.emc.intensity import Intensity
from semc_dask.emc.merge import Fits
from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import reading
from semc_dask.version import VERSION

NAME = "intensity.h5"
_FORMAT, _FORMAT_VERSION = "semc-dask result", 1
_SUMMARY_FORMAT, _SUMMARY_VERSION = "semc-dask summary", 1


@dataclass(frozen=True)
class Result:
    """A finished run. Each method reads its array from the file."""

    path: Path
    """The run's intensity.h5."""
    voxel_per_angstrom: float | None
    """The edge of a voxel in q, without 2 pi; None if the wavelength is unknown."""

    def _read(self, name: str) -> np.ndarray:
        with reading(self.path), h5py.File(self.path) as file:
            return file[name][()]

    def volume(self) -> np.ndarray:
        """The intensity (qx, qy, qz), with q = 0 in the middle and 0 where unmeasured."""
        return self._read("intens")[0]

    def weights(self) -> np.ndarray:
        """How well each voxel (qx, qy, qz) was measured; 0 where it was not."""
        return self._read("inter_weight")[0]

    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii in voxels (sphere,), and the coefficients (sphere, degree / 2, order) on those spheres."""
        return self._read("harmonics/radius_voxels"), self._read("harmonics/coefficients")

    def quaternions(self) -> np.ndarray:
        """The likeliest orientation of each pattern (pattern, 4), in Dragonfly's convention."""
        return self._read("patterns/quaternions")

    def fluences(self) -> np.ndarray:
        """The fluence of each pattern (pattern,), with a mean near 1."""
        return self._read("patterns/fluence")

    def log_likelihoods(self) -> np.ndarray:
        """How much better than a featureless particle the volume explains each pattern (pattern,), in nats."""
        return self._read("patterns/log_likelihood")

    def flags(self) -> np.ndarray:
        """For each pattern (pattern,): 0 used, 1 left out by the user, 2 blank, 3 does not fit the volume."""
        return self._read("patterns/flag")

    def summary(self) -> dict[str, Any]:
        """The verdict, the resolution, CC1/2 and the warnings: the content of summary.json."""
        with reading(self.path):
            return json.loads(bytes(self._read("summary")))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The arrays that a result file holds."""

    intensity: Intensity
    volume: np.ndarray
    weights: np.ndarray
    halves: tuple[Intensity, ...]
    """Two, or none."""
    half_volumes: tuple[np.ndarray, ...]
    fits: Fits
    summary: dict[str, Any]
    arrays: dict[str, np.ndarray]
    """Further datasets, by name."""


def summary_text(summary: dict[str, Any]) -> str:
    """The content of summary.json."""
    return json.dumps({"format": _SUMMARY_FORMAT, "format_version": _SUMMARY_VERSION, **summary}, indent=2) + "\n"


def write_result(path: Path, outcome: Outcome, run: dict[str, Any]) -> None:
    """Write a result. `run` is whatever tells this run from another."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format=_FORMAT, format_version=_FORMAT_VERSION, semc_version=VERSION, run=json.dumps(run))
        file["summary"] = summary_text(outcome.summary)
        if voxel_per_angstrom := outcome.summary["voxel_per_angstrom"]:
            file.attrs["voxel_per_angstrom"] = voxel_per_angstrom
        for name, cube in (("intens", outcome.volume), ("inter_weight", outcome.weights)):
            target = file.create_dataset(name, (1, *cube.shape), np.float64)
            for first in range(0, len(cube), 16):
                target[0, first : first + 16] = cube[first : first + 16].astype(np.float64)
        file["harmonics/radius_voxels"] = outcome.intensity.radius_voxels
        file["harmonics/coefficients"] = outcome.intensity.coefficients
        for name, half in zip("ab", outcome.halves, strict=False):
            file[f"harmonics/half_{name}"] = half.coefficients
        # Dragonfly's quaternion turns the particle, and ours the detector.
        file["patterns/quaternions"] = outcome.fits.quaternions * [1, -1, -1, -1]
        file["patterns/fluence"] = outcome.fits.fluence
        file["patterns/log_likelihood"] = outcome.fits.log_likelihood
        file["patterns/spread_degrees"] = np.degrees(outcome.fits.spread_rad)
        file["patterns/flag"] = outcome.fits.flags
        for name, values in outcome.arrays.items():
            file[name] = values


def read_result(path: Path) -> tuple[Result, dict[str, Any]]:
    """Open a result file, or the folder that holds it; also return what it says of its run."""
    path = path / NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(path, "no such file", "Give the output folder of a finished run")
    with reading(path), h5py.File(path) as file:
        if file.attrs.get("format") != _FORMAT:
            raise InputError(path, "was not written by semc", "Give the output folder of a finished run")
        if file.attrs["format_version"] > _FORMAT_VERSION:
            raise InputError(
                path, f"has format version {file.attrs['format_version']}, from a later semc", "Upgrade semc-dask"
            )
        voxel = file.attrs.get("voxel_per_angstrom")
        return Result(path, None if voxel is None else float(voxel)), json.loads(file.attrs["run"])
