"""Small files of one square panel about the beam, as facilities write them, and what semc reads from them."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from semc_dask import InputOptions
from semc_dask.api.inputs import open_input
from semc_dask.data.source import Source
from tests.containers import save
from tests.plain import dense

EDGE, PIXEL_M, JOULE = 32, 2e-4, 1.602176634e-19
DETECTOR = "entry_1/instrument_1/detector_1"
ENERGY = "entry_1/instrument_1/source_1/energy"
FLAGS = {"distance_mm": 100, "pixel_size_mm": 0.2}
RADIUS = np.hypot(*(np.indices((EDGE, EDGE)) - 15.5))


def frames(count=60, seed=0, peak=2.0):
    return np.random.default_rng(seed).poisson(peak * np.exp(-RADIUS / 8), (count, EDGE, EDGE)).astype("i4")


def corner(distance_m=0.1):
    return [EDGE / 2 * PIXEL_M, EDGE / 2 * PIXEL_M, distance_m]


def cxi(path, data, elsewhere=(), **members):
    """`members` go in the detector's group, where None drops one, and `elsewhere` has whole paths."""
    own = {"data": data, "distance": 0.1, "x_pixel_size": PIXEL_M, "corner_position": corner()} | members
    sets = {f"{DETECTOR}/{name}": values for name, values in own.items() if values is not None}
    sets |= {ENERGY: 6000 * JOULE, "entry_1/data_1/data": h5py.SoftLink(f"/{DETECTOR}/data")}
    return save(path, sets | dict(elsewhere))


def geom(path, *lines, clen=0.1, energy=6000, data="/data/data"):
    """`lines` come before the panel's, unless they name it."""
    top = [f"clen = {clen}", f"photon_energy = {energy}", "res = 5000", "dim0 = %", "dim1 = ss", "dim2 = fs"]
    own = {"min_fs": 0, "max_fs": 31, "min_ss": 0, "max_ss": 31, "fs": "x", "ss": "y", "corner_x": -16, "corner_y": -16}
    top += [f"data = {data}"] * bool(data)
    path.write_text("\n".join([*top, *lines, *(f"p0/{key} = {value}" for key, value in own.items())]))
    return path


@dataclass
class Read:
    source: Source
    counts: np.ndarray
    missing: np.ndarray
    said: str

    @property
    def ignored(self):
        return (self.source.detector.mask == 2).reshape(-1, EDGE)

    @property
    def left_out(self):
        return np.flatnonzero(~self.source.in_use()).tolist()


def read(path, **options):
    """The arrays are (pattern, slow, fast), with several setups one below the other."""
    with open_input(Path(path), InputOptions(**options)) as source:
        photons, size = source.read(0, source.n_patterns), len(source.detector)
        counts = dense(photons, size)
        missing = 0 * counts if photons.missing is None else dense(photons.missing, size)
        said, shape = " ".join(source.warnings() + source.geometry_warnings()), (len(counts), -1, EDGE)
        return Read(source, counts.reshape(shape), missing.reshape(shape) > 0, said)
