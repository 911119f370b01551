"""Writing some of a run's patterns as a Dragonfly project, with a photon file for each detector."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.detector_file import write_detector
from semc_dask.formats.dragonfly.photon_file import write_photons
from semc_dask.formats.dragonfly.project import CONFIG, FOR_DRAGONFLY, format_config
from semc_dask.formats.files.hdf5 import open_hdf5
from semc_dask.runtime.files import Writer


@dataclass(frozen=True, eq=False)
class Setup:
    """One detector, and the patterns that it recorded."""

    detector: Detector
    numbers: np.ndarray
    """(pattern,): their numbers in the run."""
    parts: Iterable[Photons]
    background: np.ndarray | None
    """(pixel,)."""
    background_scales: np.ndarray
    """(pattern,)."""


def _write_values(path: Path, name: str, values: np.ndarray) -> None:
    with open_hdf5(path, "w") as file:
        file[name] = values.astype(float)


def _lines(values: Iterable[object]) -> bytes:
    return "".join(f"{value}\n" for value in values).encode()


def _writers(setup: Setup) -> dict[str, tuple[str, Writer]]:
    """The suffix and the writer of each file of one setup, by the stem of its key in the config."""
    detector = setup.detector
    found: dict[str, tuple[str, Writer]] = {
        "in_photons": (".emc", partial(write_photons, n_pixels=len(detector), parts=setup.parts)),
        "in_detector": (".h5", lambda path: write_detector(path, detector, detector.ewald_radius_voxels or 0)),
    }
    if setup.background is not None:
        found["background"] = ".h5", partial(_write_values, name="background", values=setup.background)
    return found


def lay_out_project(setups: Sequence[Setup], wavelength_angstrom: float | None, n_modes: int) -> dict[str, Writer]:
    """Each of the project's files, by its name."""
    files: dict[str, Writer] = {"patterns.txt": _lines(np.concatenate([setup.numbers for setup in setups]).tolist())}
    emc: dict[str, object] = {}
    own = [_writers(setup) for setup in setups]
    for key, (suffix, _) in own[0].items():
        stem = key.removeprefix("in_")
        names = [f"{stem}_{number}{suffix}" for number in range(len(own))] if own[1:] else [stem + suffix]
        files |= {name: writers[key][1] for name, writers in zip(names, own, strict=True)}
        if own[1:]:
            emc[f"{key}_list"], files[f"{stem}.txt"] = f"{stem}.txt", _lines(names)
        else:
            emc[f"{key}_file"] = names[0]
    if "background" in own[0]:
        scales = np.concatenate([setup.background_scales for setup in setups])
        emc["bgscale_file"], files["bgscale.h5"] = "bgscale.h5", partial(_write_values, name="scale", values=scales)
    emc |= {"need_scaling": 1, **({"num_modes": n_modes} if n_modes > 1 else {}), **FOR_DRAGONFLY}
    parameters = {"lambda": wavelength_angstrom} if wavelength_angstrom else {}
    return files | {CONFIG: format_config({"parameters": parameters, "emc": emc}).encode()}
