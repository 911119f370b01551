"""Distances and energies in HDF5 files, which may be given once or for each frame."""

import math
from dataclasses import dataclass, field

import h5py
import numpy as np
from numpy.typing import DTypeLike

from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.files.hdf5 import attribute, member
from semc_dask.formats.files.limits import MOST_PATTERNS, POSSIBLE_WAVELENGTH_ANGSTROM
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.storage import numbers
from semc_dask.formats.options import EV_ANGSTROM

JOULE_EV = 1.602176634e-19
STEP = 0.01
"""The share by which two distances or wavelengths may differ and still pass for one."""
_PREFIXES = {"kilo": 1e3, "": 1, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_SI = {
    **{prefix + name: size for prefix, size in _PREFIXES.items() for name in ("meter", "metre")},
    **{"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "micron": 1e-6, "nm": 1e-9, "pm": 1e-12},
    **dict.fromkeys(("a", "å", "ang", "angstrom", "angstroem", "ångström"), 1e-10),
    **{"j": 1, "joule": 1, "mj": 1e-3, "uj": 1e-6, "μj": 1e-6},
    **dict.fromkeys(("ev", "electronvolt"), JOULE_EV),
    **dict.fromkeys(("kev", "kiloelectronvolt"), 1e3 * JOULE_EV),
}
_POSITIVE = (1e-30, 1e30)


def unit_of(values: h5py.Dataset) -> str:
    """The attribute that names a dataset's unit, in lower case and in the singular; "" if there is none."""
    text = "".join(attribute(values, "units", "unit", "Units", "unitSymbol").casefold().split())
    return text.removesuffix("s") if len(text) > 2 else text


def wavelength_of(energy: np.ndarray) -> np.ndarray:
    """In Å, of photons whose energy is in joules, or in eV if it is too large for that."""
    with np.errstate(all="ignore"):
        return EV_ANGSTROM / np.where(energy > 1, energy, energy / JOULE_EV)


@dataclass
class Metadata:
    """Reads a file's values for some of its frames, and remembers those that change from frame to frame."""

    frames: Frames
    provenance: Provenance
    chosen: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """The numbers of those frames."""
    scales: list[np.ndarray] = field(default_factory=list)
    """Each (frame,): the logarithm of a distance or a wavelength, in units of STEP."""
    shifts: list[np.ndarray] = field(default_factory=list)
    """Each (frame,): a position across the beam, in pixels."""

    def dataset(self, group: h5py.Group | None, name: str) -> h5py.Dataset | None:
        """One that is there, and is not empty."""
        found = None if group is None else member(group, name)
        return found if isinstance(found, h5py.Dataset) and found.size else None

    def si_factor(self, values: h5py.Dataset) -> float | None:
        """What turns a dataset into metres or joules, if it names a unit that is known."""
        if (unit := unit_of(values)) and unit not in _SI:
            self.provenance.doubts.append(f"The unit '{unit[:40]}' of {values.name} is unknown, and is passed over")
        elif unit and unit != attribute(values, "units").lower():
            self.provenance.readings.update(["units"] if _SI[unit] != 1 else [])
        return _SI.get(unit)

    def array(
        self, group: h5py.Group | None, name: str, in_si: bool = True, real: DTypeLike = float
    ) -> np.ndarray | None:
        """A dataset's numbers, if it is there. With `in_si`, its unit is heeded."""
        if (found := self.dataset(group, name)) is None:
            return None
        values = numbers(found, MOST_PATTERNS, real)
        values *= (in_si and self.si_factor(found)) or 1
        return values

    def for_each_frame(self, values: np.ndarray) -> np.ndarray | None:
        """(frame,), from values that are given for each frame, each train, or each frame and module."""
        count, counts = self.frames.n_patterns, self.frames.counts
        if count > 1 and values.ndim > 1 and len(values) == count != values.size:
            return np.median(values.reshape(count, -1), axis=1)
        if count > 1 and values.size in (count, *counts[:1]):
            return values.ravel().repeat(count // values.size)
        return None

    def typical(
        self, values: np.ndarray | None, name: str, possible: tuple[float, float] = _POSITIVE, splits: bool = True
    ) -> float | None:
        """The median over the chosen frames. What is not `possible` marks a frame for which nothing was recorded.

        With `splits`, frames whose values differ are to get setups of their own.
        """
        if values is None:
            return None
        each = self.for_each_frame(values)
        values = values.ravel() if each is None else each
        if not (sound := (values >= possible[0]) & (values <= possible[1])).any():
            return None
        if not sound.all() and ((values[~sound] != 0) & np.isfinite(values[~sound])).any():
            self.provenance.readings.add("placeholders")
        if each is None:
            values = values[sound]
        else:
            if count := np.count_nonzero(~sound):
                self.provenance.warnings.append(
                    f"{name} is missing or impossible for {count:,} frames, which take that of the frames before them"
                )
            values = values[np.maximum.accumulate(np.where(sound, np.arange(len(sound)), sound.argmax()))]
            if splits and values.min() > 0:
                self.scales.append(np.log(values) / STEP)
            values = values[self.chosen]
        low, middle, high = np.quantile(values, (0.05, 0.5, 0.95)) if len(values) > 1 else 3 * [values[0]]
        if high - low > (1 if possible[0] < 0 and not splits else 2 * STEP * abs(middle)):
            self.provenance.warnings.append(
                f"{name} varies between frames, from {low:.4g} to {high:.4g}; all are given {middle:.4g}"
            )
        return float(middle)

    def scalar(self, group: h5py.Group | None, names: tuple[str, ...], factor: float = 1) -> float | None:
        """The typical value, times `factor`, of the first of some datasets that holds a positive one."""
        found = (self.typical(self.array(group, name), name) for name in names)
        return next((value * factor for value in found if value), None)

    def wavelength_angstrom(
        self, group: h5py.Group | None, energies: tuple[str, ...] = (), wavelengths: tuple[str, ...] = ()
    ) -> float | None:
        """From the first of some datasets that holds a possible photon energy or wavelength."""
        refused = None
        for name in (*energies, *wavelengths):
            if (values := self.array(group, name)) is None:
                continue
            if name in energies and "/" not in name and (values > 1).any():
                self.provenance.notes.append(f"{name} cannot be in joules, and is taken as eV")
            values = wavelength_of(values) if name in energies else 1e10 * values
            if found := self.typical(values, f"The wavelength from {name}", POSSIBLE_WAVELENGTH_ANGSTROM):
                return found
            if 0 < (middle := float(np.median(values))) < math.inf:
                refused = f"{name} gives a wavelength of {middle:.4g} Å, which cannot be"
        if refused:
            self.provenance.readings.add("placeholders")
            self.provenance.warnings.append(f"{refused}, and is not used; give --photon-energy-ev")
        return None
