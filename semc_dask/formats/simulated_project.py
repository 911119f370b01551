"""A Dragonfly folder that Dragonfly itself can reconstruct from."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import h5py

from semc_dask.emc.photons import Photons
from semc_dask.emc.source import Source
from semc_dask.formats.detector_file import write_detector
from semc_dask.formats.photon_file import write_photons

CONFIG = "config.ini"
_PHOTONS, _DETECTOR, _BACKGROUND = "photons.emc", "detector.h5", "background.h5"


def file_names(with_background: bool) -> list[str]:
    """What the folder will hold."""
    return [CONFIG, _PHOTONS, _DETECTOR] + [_BACKGROUND] * with_background


def write_files(
    paths: Mapping[str, Path],
    source: Source,
    parts: Iterable[Photons],
    distance_pixels: float,
    parameters: Mapping[str, object],
) -> None:
    """Write each of `file_names` at its path. `parameters` are the keys of the config's section of that name."""
    write_detector(paths[_DETECTOR], source.detector, distance_pixels)
    write_photons(paths[_PHOTONS], len(source.detector), parts)
    emc = {"in_photons_file": _PHOTONS, "in_detector_file": _DETECTOR, "need_scaling": int(source.fit_fluence)}
    if source.background is not None:
        emc["background_file"] = _BACKGROUND
        with h5py.File(paths[_BACKGROUND], "w") as file:
            file["background"] = source.background
    # Only Dragonfly needs these.
    emc |= {"num_div": 6, "output_folder": ".", "log_file": "EMC.log"}
    sections = (
        "".join([f"[{name}]\n", *(f"{key} = {value}\n" for key, value in keys.items())])
        for name, keys in (("parameters", parameters), ("emc", emc))
    )
    paths[CONFIG].write_text("\n".join(sections), encoding="utf-8")
