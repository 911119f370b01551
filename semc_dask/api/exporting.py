"""`semc export --dragonfly`: the patterns that a run used, as a project for Dragonfly."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.api.run_store import find_store
from semc_dask.checks import check_whole
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.selection import Setup, lay_out_project
from semc_dask.formats.files.hdf5 import open_hdf5, reading
from semc_dask.formats.volumes.result_file import Result, group_of, read_result
from semc_dask.runtime.files import write_files
from semc_dask.runtime.progress import log
from semc_dask.store.reading import Store, forget


def _read_background(result: Result, store: Store, class_number: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The image (pixel,) that the run learnt or was given, and its factor in each pattern (pattern,)."""
    image, name = store.pixels.background, f"{group_of(class_number)}effects/background"
    with reading(result.path), open_hdf5(result.path) as file:
        if name in file:
            image = np.zeros(len(store.pixels.detector))
            image[store.pixels.detector.mask < IGNORED] = file[name][()]
        return image, file["patterns/background"][()] if "patterns/background" in file else store.table.background_scale


def _read_blocks(store: Store, numbers: np.ndarray, own_pixels: np.ndarray) -> Iterator[Photons]:
    """Patterns of one setup, with the pixels numbered within those (pixel,) that are its own."""
    renumbered = (np.cumsum(own_pixels) - 1).astype(np.int32)
    for part in np.split(numbers, np.flatnonzero(np.diff(numbers // store.header.block_patterns)) + 1):
        photons = store.patterns(part)
        yield replace(photons, pixels=renumbered[photons.pixels])


def export_project(path: Path, target: Path, class_number: int | None, overwrite: bool) -> int:
    """Write the patterns that a run used, or those of one class, into a folder. Return how many they are."""
    result, run = read_result(path)
    summary, classes = result.summary(), result.classes()
    n_classes = len(summary.get("classes", [0]))
    if class_number is not None:
        check_whole("--class", class_number, 0, n_classes - 1)
    if not len(used := np.flatnonzero(classes >= 0 if class_number is None else classes == class_number)):
        raise InputError(result.path, "has no pattern in use", "See the run's report")
    store, setups = find_store(path, summary, run), []
    detector, (background, scales) = store.pixels.detector, _read_background(result, store, class_number or 0)
    for setup in np.unique(store.table.setup[used]):
        numbers, own = used[store.table.setup[used] == setup], detector.setups == setup
        pixels = Detector(
            detector.q_voxels[own], detector.correction[own], detector.mask[own], detector.ewald_radius_voxels
        )
        image = None if background is None else background[own]
        setups.append(Setup(pixels, numbers, _read_blocks(store, numbers, own), image, scales[numbers]))
    if store.header.has_missing:
        log.warning("Warning: Dragonfly knows no missing values, so pixels that some patterns lack count as 0 in them")
    n_modes = n_classes if class_number is None else 1
    try:
        write_files(target, lay_out_project(setups, store.header.wavelength_angstrom, n_modes), overwrite)
    finally:
        forget()
    return len(used)
