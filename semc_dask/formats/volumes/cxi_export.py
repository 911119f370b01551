"""A result as a CXI file, by version 1.6 of the specification. See docs/reference/output.md."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semc_dask.formats.files.hdf5 import open_hdf5
from semc_dask.formats.volumes.density_files import map_paths
from semc_dask.formats.volumes.mrc_file import read_density
from semc_dask.formats.volumes.result_file import Result
from semc_dask.version import VERSION

_CXI_VERSION = 160
_PIXEL_IS_INVALID = 0x1
_ANGSTROMS_PER_METRE = 1e10
_TITLES = ("All patterns", "Half A of the patterns", "Half B of the patterns")


def _add_process(group: h5py.Group, summary: dict[str, Any]) -> None:
    group["program"], group["version"] = "semc-dask", VERSION
    group["date"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S%z")
    group["comments"] = "\n".join([summary["headline"], *summary["warnings"]]).encode(errors="replace").decode()
    group["note_1/description"] = "Resolution, CC1/2, warnings and settings"
    group["note_1/type"], group["note_1/data"] = "application/json", json.dumps(summary)


def _add_image(group: h5py.Group, cube: np.ndarray, kind: tuple[str, str], voxel_si: float | None) -> None:
    size = len(cube)
    group["data"] = cube.T.astype(np.float32, order="C")
    # Only y and x are implicit axes, so z needs a dataset.
    group["data"].attrs["axes"], group["z"] = "z:y:x", np.arange(size)
    group["data_type"], group["data_space"] = kind
    group["dimensionality"], group["is_fft_shifted"] = 3, 0
    # CXI counts from the outer corner of the first pixel.
    group["image_center"] = np.full(3, size // 2 + 0.5)
    if voxel_si:
        group["image_size"] = np.full(3, size * voxel_si)


def _add_densities(entry: h5py.Group, result: Result, class_number: int, first_number: int) -> None:
    for index, path in enumerate(map_paths(result.summary(class_number).get("density"), result.path.parent)):
        (cube, voxel_angstrom), image = read_density(path), entry.create_group(f"image_{first_number + index}")
        image["title"] = f"{_TITLES[index]}, phased"
        image["process_1"] = h5py.SoftLink(f"{entry.name}/image_1/process_1")
        _add_image(image, cube, ("electron density", "real"), (voxel_angstrom or 0) / _ANGSTROMS_PER_METRE)


def _add_class(entry: h5py.Group, result: Result, class_number: int) -> None:
    """The volume, and those of the halves if there are any, as images that share one mask. Densities follow."""
    entry["program_name"], entry["title"] = "semc-dask", "3D diffraction intensity of a single particle"
    for number, cube in enumerate([result.volume(class_number), *result.half_volumes(class_number)], 1):
        image = entry.create_group(f"image_{number}")
        image["title"] = _TITLES[number - 1]
        _add_image(image, cube, ("intensity", "diffraction"), (result.voxel_per_angstrom or 0) * _ANGSTROMS_PER_METRE)
        if number == 1:
            mask = (result.weights(class_number).T <= 0) * np.uint32(_PIXEL_IS_INVALID)
            image.create_dataset("mask", data=mask, compression="gzip").attrs["axes"] = "z:y:x"
            _add_process(image.create_group("process_1"), result.summary(class_number))
        else:
            image.update({name: h5py.SoftLink(f"{entry.name}/image_1/{name}") for name in ("mask", "process_1")})
    _add_densities(entry, result, class_number, number + 1)
    entry.update({f"data_1/{name}": h5py.SoftLink(f"{entry.name}/image_1/{name}") for name in ("data", "z")})


def write_cxi(path: Path, result: Result) -> None:
    """Write an entry for each class."""
    n_classes = len(result.summary().get("classes", [0]))
    with open_hdf5(path, "w") as file:
        file["cxi_version"], file["number_of_entries"] = _CXI_VERSION, n_classes
        for number in range(n_classes):
            _add_class(file.create_group(f"entry_{number + 1}"), result, number)
