"""Distances and energies in HDF5 files, which may be given once or for each frame."""

import h5py
import numpy as np

from semc_dask.formats.hdf5 import numbers
from semc_dask.formats.limits import MOST_PATTERNS
from semc_dask.formats.options import EV_ANGSTROM
from semc_dask.formats.provenance import Provenance

JOULE_EV = 1.602176634e-19
_SI = {
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "µm": 1e-6,
    "nm": 1e-9,
    "angstrom": 1e-10,
    "ev": JOULE_EV,
    "kev": 1e3 * JOULE_EV,
}
_STEADY = 0.02


def values_at(group: h5py.Group | None, name: str, in_si: bool = True) -> np.ndarray | None:
    """A dataset's numbers, if it is there. With `in_si`, an attribute `units` is heeded."""
    found = None if group is None else group.get(name)
    if not isinstance(found, h5py.Dataset) or not found.size:
        return None
    unit = np.ravel(found.attrs.get("units", "") if in_si else "")[0]
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return numbers(found, MOST_PATTERNS) * _SI.get(unit.strip().lower(), 1)


def typical(
    values: np.ndarray | None, name: str, provenance: Provenance, tolerance: float | None = None
) -> float | None:
    """The median over the frames, with a warning if they differ. Without a `tolerance`, 0 means unrecorded."""
    if values is None or not len(values := values[(abs(values) < 1e30) & ((values != 0) | (tolerance is not None))]):
        return None
    low, middle, high = np.quantile(values, (0.05, 0.5, 0.95)) if len(values) > 1 else 3 * [values[0]]
    if high - low > (tolerance or _STEADY * abs(middle)):
        provenance.warnings.append(
            f"{name} varies between frames, from {low:.4g} to {high:.4g}; all are given {middle:.4g}"
        )
    return float(middle)


def scalar(group: h5py.Group | None, names: tuple[str, ...], provenance: Provenance, factor: float = 1) -> float | None:
    """The typical value, times `factor`, of the first of some datasets that holds a positive one."""
    for name in names:
        if (value := typical(values_at(group, name), name, provenance)) and value > 0:
            return value * factor
    return None


def wavelength_of(energy: float) -> float:
    """In Å, of a photon whose energy is in joules, or in eV if it is too large for that."""
    return EV_ANGSTROM / (energy if energy > 1 else energy / JOULE_EV)
