"""intensity.h5: Dragonfly's two volumes, and what else a run found. See docs/reference/output.md."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import ArrayLike

from semc_dask.checks import check_version, check_whole
from semc_dask.data.pattern_table import PatternTable
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import open_hdf5, reading
from semc_dask.formats.volumes import density_files, motion_file, result_display
from semc_dask.formats.volumes.motion_file import MotionSeries
from semc_dask.formats.volumes.mrc_file import read_density
from semc_dask.model.cube import assemble
from semc_dask.model.intensity import Intensity
from semc_dask.runtime.paths import parse_path
from semc_dask.version import VERSION

NAME = "intensity.h5"
UPDATES, CURRENT = "updates", "current"
"""The folder of results of a run that follows its files, and the link in it to the latest."""
_FORMAT, _FORMAT_VERSION = "semc-dask result", 2
"""Version 2 has several classes, which the first release would misread. One class is version 1."""
_SUMMARY_FORMAT, _SUMMARY_VERSION = "semc-dask summary", 1
_CUBES = ("intens", "inter_weight")
_HALVES = ("harmonics/half_a", "harmonics/half_b")
_BLOCK_POINTS = 2**19
_PARTS = {"quaternions": ("quaternion", "wxyz"), "centre": ("centre", "xy")}

Datasets = dict[str, Any]
"""What a result file holds, by name: arrays, and the text `summary`. The cubes are float32 and have three axes."""


@dataclass(frozen=True)
class Result:
    """A finished run. Each method reads its array from the file, and those of a volume take the number of a class."""

    path: Path
    """The run's intensity.h5."""
    voxel_per_angstrom: float | None
    """The edge of a voxel in q, without 2 pi; None if the wavelength is unknown."""

    def _read(self, name: str) -> np.ndarray:
        with reading(self.path), open_hdf5(self.path) as file:
            return file[name][()]

    def _group(self, class_number: int) -> str:
        """How the names of a class's own datasets begin."""
        with reading(self.path), open_hdf5(self.path) as file:
            n_classes = len(file["intens"])
        check_whole("class_number", class_number, 0, n_classes - 1)
        return group_of(class_number)

    def _cube(self, name: str, class_number: int) -> np.ndarray:
        self._group(class_number)
        with reading(self.path), open_hdf5(self.path) as file:
            return file[name][class_number]

    def volume(self, class_number: int = 0) -> np.ndarray:
        """The intensity (qx, qy, qz), with q = 0 in the middle and 0 where unmeasured."""
        return self._cube("intens", class_number)

    def half_volumes(self, class_number: int = 0) -> tuple[np.ndarray, ...]:
        """The volumes of the two independent halves, in the frame of `volume`; none if the run had no halves."""
        measured, halves = self.weights(class_number) > 0, read_halves(self, class_number)
        return tuple(np.where(measured, assemble(half, len(measured)), 0).astype(float) for half in halves)

    def intensity(
        self, q: ArrayLike, unit: Literal["voxels", "1/angstrom"] = "voxels", class_number: int = 0
    ) -> np.ndarray:
        """The intensity (...) at any points (..., 3), summed from the harmonics. q has no 2 pi.

        Like the volume it is never negative. It is NaN where nothing was measured.
        """
        if unit not in ("voxels", "1/angstrom"):
            raise InputError("unit", f"{unit!r} is not known", "Give 'voxels' or '1/angstrom'")
        if not (voxel := 1.0 if unit == "voxels" else self.voxel_per_angstrom):
            raise InputError(self.path, "has no scale in 1/angstrom, as the wavelength was unknown", "Give q in voxels")
        given = np.asarray(q)
        if given.shape[-1:] != (3,) or given.dtype.kind not in "fiu":
            raise InputError("q", f"is {given.dtype} of shape {given.shape}", "Give real numbers of shape (..., 3)")
        field, points = Intensity(*self.harmonics(class_number)), given.reshape(-1, 3)
        values = np.empty(len(points))
        for first in range(0, len(points), _BLOCK_POINTS):
            block = points[first : first + _BLOCK_POINTS].astype(float) / voxel
            block[~self._measured(block, class_number)] = np.nan
            values[first : first + _BLOCK_POINTS] = np.maximum(field.values(block), 0)
        return values.reshape(given.shape[:-1])

    def _measured(self, q_voxels: np.ndarray, class_number: int) -> np.ndarray:
        """Whether the voxel nearest to each point (point, 3) was."""
        with reading(self.path), open_hdf5(self.path) as file:
            weights = file["inter_weight"]
            middle = weights.shape[-1] // 2
            measured = (abs(q_voxels) <= middle).all(1)
            x, y, z = np.rint(q_voxels[measured]).astype(int).T + middle
            planes, plane_of = np.unique(x, return_inverse=True)
            if len(planes):
                measured[measured] = np.stack([weights[class_number, plane] > 0 for plane in planes])[plane_of, y, z]
        return measured

    def weights(self, class_number: int = 0) -> np.ndarray:
        """How well each voxel (qx, qy, qz) was measured; 0 where it was not."""
        return self._cube("inter_weight", class_number)

    def harmonics(self, class_number: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Radii in voxels (sphere,), and the coefficients (sphere, degree / 2, order) on those spheres."""
        group = self._group(class_number)
        return self._read(f"{group}harmonics/radius_voxels"), self._read(f"{group}harmonics/coefficients")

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

    def classes(self) -> np.ndarray:
        """The likeliest class of each pattern (pattern,), or -1 if it was not used."""
        with reading(self.path), open_hdf5(self.path) as file:
            # The first release knew one class.
            return file["patterns/class"][()] if "patterns/class" in file else np.where(self.flags(), -1, 0)

    def coordinates(self) -> np.ndarray:
        """Each pattern's place (pattern, mode) along the motions of its class, in standard deviations.

        It is NaN if the pattern was not used or its class lacks that mode. A rigid particle has no modes.
        """
        with reading(self.path), open_hdf5(self.path) as file:
            if "patterns/coordinate" in file:
                return file["patterns/coordinate"][()]
            return np.zeros((len(file["patterns/flag"]), 0), np.float32)

    def patterns(self) -> dict[str, np.ndarray]:
        """The whole table of patterns, as columns (pattern,) by name. `pandas.DataFrame` takes it as it is."""
        labels = self.classes()
        columns = {"pattern": np.arange(len(labels)), "class": labels}
        with reading(self.path), open_hdf5(self.path) as file:
            for name, dataset in file["patterns"].items():
                if (values := dataset[()]).ndim == 1:
                    columns[name] = values
                else:
                    stem, parts = _PARTS.get(name, (name, range(values.shape[1])))
                    columns |= {f"{stem}_{part}": column for part, column in zip(parts, values.T, strict=True)}
        return columns

    def _repr_html_(self) -> str:
        return result_display.as_html(self.summary(), self.path.parent)

    def summary(self, class_number: int = 0) -> dict[str, Any]:
        """The verdict, the resolution, CC1/2 and the warnings: the content of summary.json."""
        group = self._group(class_number)
        with reading(self.path):
            first = density_files.with_density(json.loads(bytes(self._read("summary"))), self.path.parent)
            if not group:
                return first
            own, densities = json.loads(bytes(self._read(f"{group}summary"))), first.get("class_densities")
        return own | {"density": densities[class_number - 1]} if densities else own

    def density(self, class_number: int = 0) -> np.ndarray:
        """The electron density (x, y, z), with the centre of mass in the middle and a peak of 1.

        `summary()["density"]` has the size of its voxels and says how far to trust it.
        """
        entry = self.summary(class_number).get("density")
        if paths := density_files.map_paths(entry, self.path.parent):
            return read_density(paths[0])[0]
        if entry and not entry["files"]:
            raise InputError(self.path.parent, entry["headline"].rstrip("."), "See the run's report")
        raise InputError(self.path.parent, "holds no density", "Make one with 'semc phase'")

    def _motion(self, mode: int, class_number: int) -> dict[str, Any]:
        """Its entry in the summary."""
        self._group(class_number)
        own = [entry for entry in self.summary().get("motions", ()) if entry["class"] == class_number]
        if not own:
            cause = f"holds no motion of class {class_number}"
            raise InputError(self.path.parent, cause, "summary()['motions'] lists those that the run found")
        check_whole("mode", mode, 0, len(own) - 1)
        return next(entry for entry in own if entry["mode"] == mode)

    def motion(self, mode: int = 0, class_number: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates (step,) of steps along a motion, and the intensity (step, qx, qy, qz) at each."""
        return motion_file.read_volumes(self.path.parent, self._motion(mode, class_number))

    def motion_densities(self, mode: int = 0, class_number: int = 0) -> np.ndarray:
        """The electron density (step, x, y, z) at those steps, in the frame and on the scale of `density`."""
        series = density_files.series_of(self.summary(), self._motion(mode, class_number))
        if paths := density_files.map_paths(series, self.path.parent):
            return _read_series(paths)
        raise InputError(self.path.parent, "holds no densities of this motion", "Make them with 'semc phase'")


def _read_series(paths: list[Path]) -> np.ndarray:
    """Maps (step, x, y, z) of one size."""
    first = read_density(paths[0])[0]
    maps = np.empty((len(paths), *first.shape), np.float32)
    for number, path in enumerate(paths):
        maps[number] = read_density(path)[0] if number else first
    return maps


@dataclass(frozen=True, eq=False)
class Outcome:
    """The arrays that a result file holds."""

    intensity: Intensity
    volume: np.ndarray
    weights: np.ndarray
    halves: tuple[Intensity, ...]
    """Two, or none."""
    half_volumes: tuple[np.ndarray, ...]
    fits: PatternTable
    summary: dict[str, Any]
    arrays: dict[str, np.ndarray]
    """Further datasets, by name."""
    others: tuple["Outcome", ...] = ()
    """Those of classes 1, 2 and so on."""
    motions: tuple[MotionSeries, ...] = ()
    """Those of all classes, in the order of the summary's `motions`. Only class 0's outcome has them."""


def group_of(class_number: int) -> str:
    """How the names of a class's own datasets begin."""
    return f"classes/{class_number}/" if class_number else ""


def suffix_of(class_number: int) -> str:
    """What the names of a class's own files have after their first word."""
    return f"_class{class_number}" if class_number else ""


def of_class(datasets: Datasets, class_number: int) -> Datasets:
    """With a class's own datasets in place of those of class 0."""
    group = group_of(class_number)
    return datasets | {name.removeprefix(group): each for name, each in datasets.items() if name.startswith(group)}


def read_halves(result: Result, class_number: int) -> list[Intensity]:
    """The intensities of a class's halves; none if it had no halves."""
    group, radii = group_of(class_number), result.harmonics(class_number)[0]
    with reading(result.path), open_hdf5(result.path) as file:
        return [Intensity(radii, file[group + name][()]) for name in _HALVES if group + name in file]


def inverted(quaternions: np.ndarray) -> np.ndarray:
    """Between our quaternions (..., 4), which turn the detector, and Dragonfly's, which turn the particle."""
    return quaternions * [1, -1, -1, -1]


def datasets_of(outcome: Outcome) -> Datasets:
    """What the file will hold."""
    summary: dict[str, Any] = {"format": _SUMMARY_FORMAT, "format_version": _SUMMARY_VERSION, **outcome.summary}
    fits = outcome.fits
    return {
        "summary": json.dumps(summary, indent=2) + "\n",
        "intens": outcome.volume,
        "inter_weight": outcome.weights,
        "harmonics/radius_voxels": outcome.intensity.radius_voxels,
        "harmonics/coefficients": outcome.intensity.coefficients,
        **{name: half.coefficients for name, half in zip(_HALVES, outcome.halves, strict=False)},
        "patterns/quaternions": inverted(fits.quaternion),
        "patterns/fluence": fits.fluence,
        "patterns/log_likelihood": fits.log_likelihood,
        "patterns/spread_degrees": np.degrees(fits.spread_rad),
        "patterns/flag": fits.flag,
        **outcome.arrays,
        **{
            f"motions/{number}/variation": motion_file.measure_variation(series, summary["motions"][number])
            for number, series in enumerate(outcome.motions)
        },
        **{
            group_of(number) + name: values
            for number, other in enumerate(outcome.others, 1)
            for name, values in datasets_of(other).items()
            if not name.startswith("patterns/")
        },
    }


def write_result(path: Path, datasets: Datasets, run: dict[str, Any]) -> None:
    """Write a result. `run` is whatever tells this run from another."""
    with open_hdf5(path, "w") as file:
        version = _FORMAT_VERSION if f"{group_of(1)}intens" in datasets else 1
        file.attrs.update(format=_FORMAT, format_version=version, semc_version=VERSION, run=json.dumps(run))
        if voxel_per_angstrom := json.loads(datasets["summary"])["voxel_per_angstrom"]:
            file.attrs["voxel_per_angstrom"] = voxel_per_angstrom
        for name, values in datasets.items():
            if name.rpartition("/")[2] not in _CUBES:
                file[name] = values
        for name in _CUBES:
            cubes = [values for key, values in datasets.items() if key.rpartition("/")[2] == name]
            target = file.create_dataset(name, (len(cubes), *cubes[0].shape), np.float64)
            for number, cube in enumerate(cubes):
                for first in range(0, len(cube), 16):
                    target[number, first : first + 16] = cube[first : first + 16].astype(np.float64)


def read_written_datasets(result: Result) -> Datasets:
    """The values that `write_result` was given."""
    with reading(result.path), open_hdf5(result.path) as file:
        cubes = {
            group_of(k) + name: file[name].astype(np.float32)[k] for name in _CUBES for k in range(len(file[name]))
        }
    return read_small_datasets(result) | cubes


def read_small_datasets(result: Result) -> Datasets:
    """As `read_written_datasets`, without the cubes."""
    with reading(result.path), open_hdf5(result.path) as file:
        names: list[str] = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset) and name not in _CUBES}


def read_datasets(result: Result) -> Datasets:
    """The values that `write_result` was given, with what phasing has added: its summary and each class's `density`."""
    summary = result.summary()
    found = read_written_datasets(result) | read_densities(summary, result.path.parent)
    return found | {"summary": json.dumps(summary, indent=2) + "\n"}


def read_densities(summary: dict[str, Any], *folders: Path) -> Datasets:
    """The datasets `density` (x, y, z) of each class and `densities` (step, x, y, z) of each motion.

    Each comes from the first of the folders that has its maps.
    """

    def find(entry: dict[str, Any] | None) -> list[Path]:
        return next(filter(None, (density_files.map_paths(entry, folder) for folder in folders)), [])

    found = {}
    for number, entry in enumerate([summary.get("density"), *summary.get("class_densities", ())]):
        if paths := find(entry):
            found[f"{group_of(number)}density"] = read_density(paths[0])[0]
    for number, motion in enumerate(summary.get("motions", ())):
        if paths := find(density_files.series_of(summary, motion)):
            found[f"motions/{number}/densities"] = _read_series(paths)
    return found


def read_result(path: Path) -> tuple[Result, dict[str, Any]]:
    """Open a result file, or the folder that holds it; also return what it says of its run."""
    path = path / NAME if path.is_dir() else path
    if path.is_symlink() and path.readlink().parent == Path(UPDATES, CURRENT):
        # The link moves on with each update, and one result must not be read partly from the next.
        path = path.resolve()
    if not path.is_file():
        raise InputError(path, "no such file", "Give the output folder of a finished run")
    with reading(path), open_hdf5(path) as file:
        if file.attrs.get("format") != _FORMAT:
            raise InputError(path, "was not written by semc", "Give the output folder of a finished run")
        check_version(path, file.attrs["format_version"], _FORMAT_VERSION)
        voxel = file.attrs.get("voxel_per_angstrom")
        return Result(path, None if voxel is None else float(voxel)), json.loads(file.attrs["run"])


def load_result(output: str | PathLike[str]) -> Result:
    """Open the output folder of a finished run, or its intensity.h5."""
    return read_result(parse_path(output, "output"))[0]
