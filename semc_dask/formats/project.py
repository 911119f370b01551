"""A Dragonfly project folder: a config, and the photon and detector files that it names."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from semc_dask.emc.detector import Detector
from semc_dask.emc.photons import Photons
from semc_dask.errors import InputError
from semc_dask.formats.config import Config, read_config
from semc_dask.formats.detector_file import read_detector, write_detector
from semc_dask.formats.photon_file import PhotonFile, open_photons, write_photons


@dataclass(frozen=True)
class Project:
    """An open project."""

    config: Config
    detector: Detector
    photons: PhotonFile

    @property
    def stamp(self) -> str:
        """Text that changes whenever the data do, and is had without reading them."""
        paths = (self.config.photons_path, self.config.detector_path)
        files = [f"{path.resolve()} {path.stat().st_size} {path.stat().st_mtime_ns}" for path in paths]
        return repr((files, self.config.fit_fluence, self.config.wavelength_angstrom))


@contextmanager
def open_project(path: Path) -> Iterator[Project]:
    """Open a config file, or a folder that holds a config.ini, and check that its files fit together."""
    config = read_config(path / "config.ini" if path.is_dir() else path)
    detector = read_detector(config.detector_path)
    with open_photons(config.photons_path) as photons:
        if photons.n_pixels != len(detector):
            raise InputError(
                photons.path,
                f"has {photons.n_pixels} pixels in a pattern, "
                f"but the detector {config.detector_path} has {len(detector)}",
                "Name the detector file that these photons were written for",
            )
        if photons.n_patterns == 0:
            raise InputError(photons.path, "holds no patterns, and so no photons", "Check the conversion that wrote it")
        yield Project(config, detector, photons)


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
