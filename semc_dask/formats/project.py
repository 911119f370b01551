"""Writing a Dragonfly project folder: a config, and the photon and detector files that it names."""

from collections.abc import Iterable
from pathlib import Path

from semc_dask.emc.detector import Detector
from semc_dask.emc.photons import Photons
from semc_dask.formats.detector_file import write_detector
from semc_dask.formats.photon_file import write_photons


def write_project(folder: Path, detector: Detector, wavelength_angstrom: float, parts: Iterable[Photons]) -> Path:
    """Write a project whose detector has one voxel to a pixel, and return the path of its config."""
    folder.mkdir(parents=True, exist_ok=True)
    write_detector(folder / "detector.h5", detector, detector.ewald_radius_voxels or 0)
    write_photons(folder / "photons.emc", len(detector), parts)
    config = folder / "config.ini"
    config.write_text(
        f"[parameters]\nlambda = {wavelength_angstrom}\n\n"
        "[emc]\nin_photons_file = photons.emc\nin_detector_file = detector.h5\nneed_scaling = 1\n"
    )
    return config
