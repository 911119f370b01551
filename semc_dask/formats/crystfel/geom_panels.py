"""Where a CrystFEL geometry puts the pixels, and what it says of the beam."""

import math
import re
from dataclasses import dataclass

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.crystfel.geom_file import Geom, Keys
from semc_dask.formats.files.limits import POSSIBLE_WAVELENGTH_ANGSTROM
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.text import number
from semc_dask.formats.geometry.metadata import JOULE_EV, Metadata
from semc_dask.formats.geometry.placement import Panel, Placement
from semc_dask.formats.options import EV_ANGSTROM

# For each key, the factors of its units. The first is the unit of a bare number, and the last that of a dataset.
_METRES = {"m": 1, "mm": 1e-3}
_UNITS: dict[str, dict[str, float]] = {
    "clen": _METRES,
    "detector_shift_x": _METRES | {"": 1},
    "detector_shift_y": _METRES | {"": 1},
    "photon_energy": {"ev": 1, "kev": 1e3, "": 1},
    "wavelength": {"m": 1e10, "a": 1, "å": 1, "": 1e10},
}
_FROM_SI = {"photon_energy": 1 / JOULE_EV, "wavelength": 1e10}
_SHORTEST, _LONGEST = POSSIBLE_WAVELENGTH_ANGSTROM
_POSSIBLE = {"photon_energy": (EV_ANGSTROM / _LONGEST, EV_ANGSTROM / _SHORTEST), "wavelength": (_SHORTEST, _LONGEST)}


@dataclass
class _Quantities:
    """Numbers with units, which may stand in the data file instead."""

    geom: Geom
    stated: Metadata

    def __post_init__(self) -> None:
        self._looked_up: dict[tuple[str, str], np.ndarray | None] = {}

    def text(self, key: str, panel: Keys) -> str | None:
        return panel.texts.get(key) or self.geom.top.texts.get(key)

    def _in_file(self, key: str, name: str, factor: float, has_unit: bool) -> np.ndarray | None:
        stated = self.stated
        if (found := stated.dataset(stated.frames.file, name)) is None:
            return None
        if not has_unit and (own := stated.si_factor(found)) and not math.isclose(own * _FROM_SI.get(key, 1), factor):
            factor = own * _FROM_SI.get(key, 1)
            stated.provenance.readings.add("units")
            stated.provenance.warnings.append(f"{name} is read in the unit that it names, which CrystFEL would not do")
        return factor * np.asarray(stated.array(stated.frames.file, name, in_si=False))

    def get(self, key: str, panel: Keys, offset: float = 0) -> float | None:
        """A value plus `offset`. To CrystFEL, whatever is not a number is the name of a dataset."""
        if (text := self.text(key, panel)) is None:
            return None
        units, in_file = _UNITS[key], not re.match(r"[-+\u2212.,\d]", text)
        gap = r"\s+" if in_file else r"\s*"
        parts = re.fullmatch(rf"(.+?){gap}({'|'.join(filter(None, units))})", text[:1000], re.IGNORECASE)
        body, factor = (parts[1], units[parts[2].lower()]) if parts else (text, [*units.values()][-1 if in_file else 0])
        if not in_file:
            return offset + factor * number(self.geom.path, key, body, key == "photon_energy" and factor == 1)
        is_new = (key, body) not in self._looked_up
        if is_new:
            self._looked_up[key, body] = self._in_file(key, body, factor, bool(parts))
        if (values := self._looked_up[key, body]) is None:
            return None
        if key.startswith("detector_shift"):
            if (each := self.stated.for_each_frame(values)) is not None and np.isfinite(each).all():
                self.stated.shifts.append(each / pixel_size_m(panel))
                values = each[self.stated.chosen]
            return float(np.median(finite)) if len(finite := values[np.isfinite(values)]) else None
        # A clen of 0 was not recorded. The motor's own may be negative, so the whole distance is what is compared.
        values, possible = np.where(values != 0, values + offset, np.nan), _POSSIBLE.get(key, (-1e3, 1e3))
        return self.stated.typical(values, body, possible) if is_new else self._again(values, possible)

    def _again(self, values: np.ndarray, possible: tuple[float, float]) -> float | None:
        """For a further panel, whose warnings would be the first one's."""
        return Metadata(self.stated.frames, Provenance(), self.stated.chosen).typical(values, "", possible)


def _along_rail(panel: Keys, height: float, provenance: Provenance) -> np.ndarray:
    """The shift (3,) in metres of a panel at `height`, which is clen plus coffset. Only CrystFEL 0.9 has these keys."""
    if "rail_direction" not in panel.texts or not (rail := panel.vector("rail_direction") - (0, 0, 1)).any():
        return np.zeros(3)
    if "clen_for_centering" not in panel.texts:
        provenance.doubts.append(
            f"rail_direction in {panel.path.name} is not used, since clen_for_centering is missing"
        )
        return np.zeros(3)
    provenance.readings.add("rail")
    provenance.notes.append("The panels are moved along rail_direction, as the manual of CrystFEL 0.9 says")
    return rail * (height - panel.number("coffset", 0) - panel.number("clen_for_centering"))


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
    stated = [panel if {"adu_per_photon", "adu_per_ev"} & panel.texts.keys() else geom.top for panel in geom.panels]
    gains = [keys.number("adu_per_photon", 0) or keys.number("adu_per_ev", 0) * (energy_ev or 0) for keys in stated]
    if min(gains) <= 0 or len(set(gains)) == 1:
        return gains[0] if min(gains) > 0 else None
    each = np.ones(shape, np.float32)
    for panel, gain in zip(geom.panels, gains, strict=True):
        each[panel.place] = gain
    return each.ravel()


def geom_placement(
    geom: Geom,
    shape: tuple[int, ...],
    metadata: Metadata,
    distance_mm: float | None,
    wavelength_angstrom: float | None,
) -> Placement:
    """The panels on frames of `shape`. A distance or wavelength overrules the geometry's."""
    stated, first, provenance = _Quantities(geom, metadata), geom.panels[0], metadata.provenance
    lengths = [stated.get("clen", panel, panel.number("coffset", 0)) for panel in geom.panels]
    if None in lengths and not distance_mm:
        text = stated.text("clen", geom.panels[lengths.index(None)])
        cause = f"takes clen from {text}, which the file of the frames lacks" if text else "has no clen"
        raise InputError(geom.path, cause, "Give the distance from the sample to the detector with --distance-mm")
    heights = np.array([each or panel.number("coffset", 0) for each, panel in zip(lengths, geom.panels, strict=True)])
    moves = np.zeros((len(heights), 3))
    if None not in lengths:
        moves = np.array([_along_rail(*pair, provenance) for pair in zip(geom.panels, heights, strict=True)])
        heights += moves[:, 2]
    if heights.mean() <= 0 and not distance_mm:
        raise InputError(geom.path, "has a clen and coffset that add up to no distance", "Give --distance-mm")
    shift = [stated.get(f"detector_shift_{axis}", first) for axis in "xy"]
    for axis, value in zip("xy", shift, strict=True):
        if value is None and stated.text(key := f"detector_shift_{axis}", first):
            provenance.warnings.append(f"{geom.path.name} takes {key} from a dataset that is missing; it is taken as 0")

    size, panels = pixel_size_m(first), []
    for keys, height, (x, y, _) in zip(geom.panels, heights - heights.mean(), moves, strict=True):
        panel, scale = own_panel(keys), pixel_size_m(keys) / size
        corner = panel.corner * scale + np.array([x + (shift[0] or 0), y + (shift[1] or 0), height]) / size
        panels.append(Panel(panel.place, corner, panel.slow * scale, panel.fast * scale))

    if not wavelength_angstrom:
        energy = stated.get("photon_energy", first)
        wavelength_angstrom = EV_ANGSTROM / energy if energy else stated.get("wavelength", first)
        if wavelength_angstrom is not None and not 1e-3 < wavelength_angstrom < 1e4:
            cause = f"gives a wavelength of {wavelength_angstrom:.4g} Å"
            raise InputError(geom.path, cause, "Write its unit after the photon_energy or wavelength")
        if not wavelength_angstrom and (
            text := stated.text("photon_energy", first) or stated.text("wavelength", first)
        ):
            provenance.warnings.append(
                f"{geom.path.name} takes the wavelength from {text[:200]}, which is missing from the frames' file "
                "or holds no possible value; give --photon-energy-ev"
            )
    if not wavelength_angstrom and any("adu_per_ev" in keys.texts for keys in geom.panels):
        provenance.warnings.append(f"adu_per_eV in {geom.path.name} is not used, since the photon energy is unknown")
    gain = _gain(geom, shape, wavelength_angstrom and EV_ANGSTROM / wavelength_angstrom)
    distance_mm = 1e3 * float(heights.mean()) if None not in lengths and heights.mean() > 0 else distance_mm
    return Placement(geom.path, shape, distance_mm, 1e3 * size, wavelength_angstrom, "x", panels, adu_per_photon=gain)
