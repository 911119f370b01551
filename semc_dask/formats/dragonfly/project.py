"""Writing a Dragonfly project folder: a config, and the photon and detector files that it names."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from semc_dask.data.detector import Detector
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.formats.dragonfly.detector_file import write_detector
from semc_dask.formats.dragonfly.photon_file import write_photons
from semc_dask.formats.files.hdf5 import open_hdf5

CONFIG, LIST = "config.ini", "photons.txt"
_PHOTONS, _DETECTOR, _BACKGROUND = "photons.emc", "detector.h5", "background.h5"
FOR_DRAGONFLY = {"num_div": 6, "output_folder": ".", "log_file": "EMC.log"}
"""The keys that only Dragonfly needs."""


def format_config(sections: Mapping[str, Mapping[str, object]]) -> str:
    """The text of a config, from the keys of each section."""
    return "\n".join(
        "".join([f"[{name}]\n", *(f"{key} = {value}\n" for key, value in keys.items())])
        for name, keys in sections.items()
    )


def _write_config(
    path: Path, parameters: Mapping[str, object], emc: Mapping[str, object], is_listed: bool = False
) -> None:
    photons = {"in_photons_list": LIST} if is_listed else {"in_photons_file": _PHOTONS}
    sections = {"parameters": parameters, "emc": {**photons, "in_detector_file": _DETECTOR, **emc}}
    path.write_text(format_config(sections), encoding="utf-8")


def write_project(folder: Path, detector: Detector, wavelength_angstrom: float, parts: Iterable[Photons]) -> Path:
    """Write the least that semc needs, for a detector with one voxel to a pixel, and return the config's path."""
    folder.mkdir(parents=True, exist_ok=True)
    write_detector(folder / _DETECTOR, detector, detector.ewald_radius_voxels or 0)
    write_photons(folder / _PHOTONS, len(detector), parts)
    _write_config(folder / CONFIG, {"lambda": wavelength_angstrom}, {"need_scaling": 1})
    return folder / CONFIG


def file_names(with_background: bool, is_listed: bool = False) -> list[str]:
    """What `write_files` writes: enough for Dragonfly itself to reconstruct from."""
    return [CONFIG, LIST if is_listed else _PHOTONS, _DETECTOR] + [_BACKGROUND] * with_background


def write_files(
    paths: Mapping[str, Path],
    source: Source,
    parts: Iterable[Photons] | None,
    distance_pixels: float,
    parameters: Mapping[str, object],
) -> None:
    """Write each of `file_names` at its path. `parameters` are the keys of the config's section of that name.

    Without `parts`, the config names a list of photon files, which is empty so far.
    """
    write_detector(paths[_DETECTOR], source.detector, distance_pixels)
    if parts is None:
        paths[LIST].touch()
    else:
        write_photons(paths[_PHOTONS], len(source.detector), parts)
    emc: dict[str, object] = {"need_scaling": int(source.fit_fluence)}
    if source.background is not None:
        emc["background_file"] = _BACKGROUND
        with open_hdf5(paths[_BACKGROUND], "w") as file:
            file["background"] = source.background
    _write_config(paths[CONFIG], parameters, emc | FOR_DRAGONFLY, parts is None)
