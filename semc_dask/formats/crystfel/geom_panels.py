"""Where a CrystFEL geometry puts the pixels, and what it says of the beam."""

import re
from dataclasses import dataclass

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.crystfel.geom_file import Geom, Keys
from semc_dask.formats.metadata import typical, values_at
from semc_dask.formats.options import EV_ANGSTROM
from semc_dask.formats.placement import Panel, Placement
from semc_dask.formats.provenance import Provenance
from semc_dask.formats.text import number

# For each key, the factors of its units. The first is the unit of a bare number, and the last that of a dataset.
_METRES = {"m": 1, "mm": 1e-3}
_UNITS: dict[str, dict[str, float]] = {
    "clen": _METRES,
    "detector_shift_x": _METRES | {"": 1},
    "detector_shift_y": _METRES | {"": 1},
    "photon_energy": {"ev": 1, "kev": 1e3, "": 1},
    "wavelength": {"m": 1e10, "a": 1, "å": 1, "": 1e10},
}


@dataclass
class _Quantities:
    """Numbers with units, which may stand in the data file instead."""

    geom: Geom
    file: h5py.File | None
    provenance: Provenance

    def __post_init__(self) -> None:
        self._looked_up: dict[str, float | None] = {}

    def text(self, key: str, panel: Keys) -> str | None:
        return panel.texts.get(key) or self.geom.top.texts.get(key)

    def get(self, key: str, panel: Keys) -> float | None:
        if (text := self.text(key, panel)) is None:
            return None
        units, in_file = _UNITS[key], text.startswith("/")
        gap = r"\s+" if in_file else r"\s*"
        parts = re.fullmatch(rf"(.+?){gap}({'|'.join(filter(None, units))})", text[:1000], re.IGNORECASE)
        body, factor = (parts[1], units[parts[2].lower()]) if parts else (text, [*units.values()][-1 if in_file else 0])
        if not in_file:
            return factor * number(self.geom.path, key, body, may_be_thousands=key == "photon_energy" and factor == 1)
        if body not in self._looked_up:
            self._looked_up[body] = typical(values_at(self.file, body, in_si=False), body, self.provenance)
        return (value := self._looked_up[body]) and factor * value


def pixel_size_m(panel: Keys) -> float:
    """From `res`, which is pixels per metre."""
    if not 1 <= (res := panel.number("res")) <= 1e9:
        raise InputError(panel.path, f"{panel.label('res')} = {res:g} cannot be", "Give the pixels per metre")
    return 1 / res


def own_panel(panel: Keys) -> Panel:
    """A panel in its own pixels, with its corner at z = 0."""
    slow, fast = panel.vector("ss"), panel.vector("fs")
    if not np.cross(slow, fast).any():
        raise InputError(panel.path, f"gives {panel.name} an fs and ss that span no plane", "Correct one of them")
    return Panel(panel.place, np.array([panel.number("corner_x"), panel.number("corner_y"), 0]), slow, fast)


def _gain(geom: Geom, shape: tuple[int, ...], energy_ev: float | None) -> float | np.ndarray | None:
    stated = (Keys(geom.path, panel.name, geom.top.texts | panel.texts) for panel in geom.panels)
    gains = [keys.number("adu_per_photon", 0) or keys.number("adu_per_ev", 0) * (energy_ev or 0) for keys in stated]
    if min(gains) <= 0 or len(set(gains)) == 1:
        return gains[0] if min(gains) > 0 else None
    each = np.ones(shape)
    for panel, gain in zip(geom.panels, gains, strict=True):
        each[panel.place] = gain
    return each.ravel()


def geom_placement(
    geom: Geom,
    shape: tuple[int, ...],
    file: h5py.File | None,
    distance_mm: float | None,
    wavelength_angstrom: float | None,
    provenance: Provenance,
) -> Placement:
    """The panels on frames of `shape`. `file` holds the frames; a distance or wavelength overrules the geometry's."""
    stated, first = _Quantities(geom, file, provenance), geom.panels[0]
    lengths = [stated.get("clen", panel) for panel in geom.panels]
    if None in lengths and not distance_mm:
        text = stated.text("clen", geom.panels[lengths.index(None)])
        cause = f"takes clen from {text}, which the file of the frames lacks" if text else "has no clen"
        raise InputError(geom.path, cause, "Give the distance from the sample to the detector with --distance-mm")
    heights = np.array(
        [(clen or 0) + panel.number("coffset", 0) for clen, panel in zip(lengths, geom.panels, strict=True)]
    )
    if heights.mean() <= 0 and not distance_mm:
        raise InputError(geom.path, "has a clen and coffset that add up to no distance", "Give --distance-mm")
    shift = [stated.get(f"detector_shift_{axis}", first) for axis in "xy"]
    for axis, value in zip("xy", shift, strict=True):
        if value is None and stated.text(key := f"detector_shift_{axis}", first):
            provenance.warnings.append(
                f"{geom.path.name} takes {key} from a dataset that is missing or 0; it is taken as 0"
            )

    size, panels = pixel_size_m(first), []
    for keys, height in zip(geom.panels, heights - heights.mean(), strict=True):
        panel, scale = own_panel(keys), pixel_size_m(keys) / size
        corner = panel.corner * scale + np.array([shift[0] or 0, shift[1] or 0, height]) / size
        panels.append(Panel(panel.place, corner, panel.slow * scale, panel.fast * scale))

    if not wavelength_angstrom:
        energy = stated.get("photon_energy", first)
        wavelength_angstrom = EV_ANGSTROM / energy if energy else stated.get("wavelength", first)
        if wavelength_angstrom is not None and not 1e-3 < wavelength_angstrom < 1e4:
            cause = f"gives a wavelength of {wavelength_angstrom:.4g} Å"
            raise InputError(geom.path, cause, "Write its unit after the photon_energy or wavelength")
    gain = _gain(geom, shape, wavelength_angstrom and EV_ANGSTROM / wavelength_angstrom)
    distance_mm = distance_mm or 1e3 * float(heights.mean())
    return Placement(geom.path, shape, distance_mm, 1e3 * size, wavelength_angstrom, "x", panels, adu_per_photon=gain)
