import os
import shutil

import numpy as np
import pytest

from semc_dask.formats.dragonfly.photon_file import write_photons


class Facility:
    """A folder that files of patterns are written to. Its config names none, and so stands for them all."""

    def __init__(self, folder, simulation):
        self.folder, self.photons, self._n_pixels = folder, simulation.photons, len(simulation.experiment.detector)
        folder.mkdir()
        shutil.copy(simulation.config.with_name("detector.h5"), folder)
        (folder / "config.ini").write_text(simulation.config.read_text().replace("in_photons_file = photons.emc", ""))

    def write(self, name, first=0, stop=None, photons=None):
        path, photons = self.folder / name, photons or self.photons
        write_photons(path, self._n_pixels, [photons.take(np.arange(first, stop or len(photons)))])
        return self.aged(path)

    @staticmethod
    def aged(path):
        """A file that has just changed would be left alone for a moment."""
        os.utime(path, ns=(path.stat().st_mtime_ns - 10**9,) * 2)
        return path


@pytest.fixture
def facility(simulation, tmp_path):
    return Facility(tmp_path / "hits", simulation)
