"""The syntax of CrystFEL's .geom, and the layout of the data that it describes."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.files.limits import MOST_PANELS, check_pixels
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.text import content_lines, nearest, number, unknown_key, unquoted

_RANGES = ("min_fs", "max_fs", "min_ss", "max_ss")
_OLD_NAMES = {
    "mask": "mask0_data",
    "mask_file": "mask0_file",
    "mask_good": "mask0_goodbits",
    "mask_bad": "mask0_badbits",
}
_KEYS = {
    *_RANGES, *_OLD_NAMES, "fs", "ss", "corner_x", "corner_y", "res", "clen", "coffset", "data", "photon_energy",
    "wavelength", "adu_per_ev", "adu_per_photon", "no_index", "mask_edge_pixels", "flag_lessthan", "flag_morethan",
    "flag_equal", "detector_shift_x", "detector_shift_y", "min_x", "max_x", "min_y", "max_y", "panel",
    *(f"dim{axis}" for axis in range(8)),
    *(f"mask{index}_{part}" for index in range(8) for part in ("data", "file", "goodbits", "badbits")),
    "max_adu", "saturation_map", "saturation_map_file", "rail_direction", "clen_for_centering", "photon_energy_scale",
    # These have no bearing on where a pixel is, or on what it counted.
    "bandwidth", "photon_energy_bandwidth", "peak_list", "peak_list_type", "peak_info_location", "badrow_direction",
}  # fmt: skip
_RIVALS = {"adu_per_ev": "adu_per_photon", "adu_per_photon": "adu_per_ev"}
"""The later of the two holds."""
_TERM = r"([+-]?)((?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)?([xyz])"


@dataclass(frozen=True, eq=False)
class Keys:
    """The keys of a panel, of a bad region, or of the whole file."""

    path: Path
    name: str
    texts: dict[str, str]

    def label(self, key: str) -> str:
        """A key as the file writes it."""
        return f"{self.name}/{key}" if self.name else key

    def text(self, key: str) -> str:
        """The value of a key that must be there."""
        if key not in self.texts:
            near = nearest(key, set(self.texts) - _KEYS)
            remedy = f"Correct the spelling of {near}" if near else "Add it to the panel, or above all panels"
            raise InputError(self.path, f"has no {self.label(key)}", remedy)
        return self.texts[key]

    def number(self, key: str, default: float | None = None) -> float:
        """A number, which must be there unless it has a default."""
        if default is not None and key not in self.texts:
            return default
        return number(self.path, self.label(key), self.text(key), key in ("res", "adu_per_photon"))

    def numbers(self, key: str) -> list[float]:
        """One for each line of a key that may be repeated."""
        return [number(self.path, self.label(key), text) for text in self.texts.get(key, "").splitlines()]

    def index(self, key: str) -> int:
        """A whole number from 0."""
        if (value := self.number(key)) < 0 or not value.is_integer():
            raise InputError(self.path, f"{self.label(key)} = {value:g} is not a whole number from 0", "Correct it")
        return int(value)

    def span(self, axis: str) -> slice:
        """The range of the data along fs or ss. The file includes both its ends."""
        low, high = self.index(f"min_{axis}"), self.index(f"max_{axis}")
        if high < low:
            raise InputError(self.path, f"{self.label(f'max_{axis}')} is below min_{axis}", "Correct one of them")
        return slice(low, high + 1)

    def vector(self, key: str) -> np.ndarray:
        """A direction such as -0.5x +y."""
        text = "".join(self.text(key).lower().split()).replace("\u2212", "-")
        if len(text) > 200 or not re.fullmatch(f"(?:{_TERM}){{1,3}}", text):
            cause = f"{self.label(key)} = {self.text(key)[:60]} is not a direction"
            raise InputError(self.path, cause, "Write it like +0.01x -1.0y")
        vector = np.zeros(3)
        for sign, size, axis in re.findall(_TERM, text):
            vector["xyz".index(axis)] += number(self.path, self.label(key), sign + (size or "1"))
        return vector

    @cached_property
    def axes(self) -> list[str]:
        """What each axis of the data is: "%" for the frames, "ss", "fs", or a fixed index."""
        count = max((int(key[3:]) + 1 for key in self.texts if re.fullmatch(r"dim[0-7]", key)), default=0)
        keys = Keys(self.path, self.name, {"dim0": "ss", "dim1": "fs"} | self.texts)
        axes = [keys.text(f"dim{axis}").lower() for axis in range(max(count, 2))]
        if [axis for axis in axes if axis in ("ss", "fs")] != ["ss", "fs"]:
            cause = f"gives {self.name} the axes {', '.join(axes)[:60]}"
            raise InputError(self.path, cause, "Give dim0, dim1 and so on one ss, then one fs, and % for the frames")
        return axes

    @cached_property
    def place(self) -> tuple[Any, ...]:
        """A panel's index in a frame."""
        return tuple(
            self.span(axis) if axis in ("ss", "fs") else self.index(f"dim{position}")
            for position, axis in enumerate(self.axes)
            if axis != "%"
        )


@dataclass(frozen=True, eq=False)
class Geom:
    """A geometry file, parsed."""

    path: Path
    top: Keys
    panels: list[Keys]
    bad_regions: list[Keys]
    shape: tuple[int, ...]
    """Of the smallest frame that holds all panels."""
    frame_axes: tuple[int, ...]
    """Those of the dataset that count the frames."""
    dataset: str | None


def is_geom(text: str) -> bool:
    """Whether some text places panels."""
    return bool(re.search(r"(?i)/(?:corner_[xy]|min_[fs]s)\s*=", text))


def _parsed(path: Path, provenance: Provenance) -> tuple[Keys, dict[str, Keys]]:
    top, named, unknown = Keys(path, "", {}), dict[str, Keys](), dict[str, None]()
    for place, line in content_lines(path, "a CrystFEL geometry"):
        label, equals, text = line.split(";")[0].partition("=")
        name, _, key = (part.strip() for part in label.lower().rpartition("/"))
        if not equals or not key:
            cause = f"line {place}, {line[:60]!r}, is not a 'key = value'"
            raise InputError(path, cause, "Correct the line, or start it with ; if it is a comment")
        if label.lower().startswith(("group", "rigid_group")) or key == "rigid_group":
            continue
        if name and name not in named:
            if len(named) >= MOST_PANELS:
                raise InputError(path, f"has more than {MOST_PANELS:,} panels and regions", "Join some of them")
            # What stands above a panel's first line is its default.
            named[name] = Keys(path, name, {} if name.startswith("bad") else dict(top.texts))
        if key not in _KEYS:
            unknown[key] = None
        if len(unknown) > 100:
            raise InputError(path, "has over 100 unknown keys", "Check that it is a CrystFEL geometry")
        texts, key = named[name].texts if name else top.texts, _OLD_NAMES.get(key, key)
        if (value := unquoted(text)) is None:
            texts.pop(key, None)
        else:
            is_added = key.startswith("flag_") and key in texts
            if texts.pop(_RIVALS.get(key, ""), None) or is_added or ("bits" in key and re.match(r"0+[1-9]\d", value)):
                provenance.readings.add("geometry")
            texts[key] = f"{texts[key]}\n{value}" if is_added else value
    if any("photon_energy_scale" in keys.texts for keys in (top, *named.values())):
        provenance.warnings.append(
            f"photon_energy_scale in {path.name} is not applied, since CrystFEL's manual and its code disagree on what "
            "it scales; give the true energy with --photon-energy-ev"
        )
    provenance.warnings += [unknown_key(key, path.name, _KEYS) for key in unknown]
    return top, named


def read_geom(path: Path, provenance: Provenance) -> Geom:
    """Parse a geometry file, and check that its panels share one array."""
    top, named = _parsed(path, provenance)
    panels = [keys for name, keys in named.items() if not name.startswith("bad")]
    if not panels:
        raise InputError(path, "has no panels", "Check that it is a CrystFEL geometry")
    layouts = {(len(keys.axes), tuple(n for n, axis in enumerate(keys.axes) if axis == "%")) for keys in panels}
    datasets = {keys.texts.get("data") for keys in panels}
    if len(layouts) > 1 or len(datasets) > 1:
        cause = "keeps its panels in different datasets, or along different axes"
        raise InputError(path, cause, "Stack the panels in one array, a virtual one will do, and name that as data")
    ends = ([part.stop if isinstance(part, slice) else part + 1 for part in keys.place] for keys in panels)
    shape = tuple(map(max, zip(*ends, strict=True)))
    check_pixels(path, math.prod(shape))
    regions = [keys for name, keys in named.items() if name.startswith("bad")]
    return Geom(path, top, panels, regions, shape, layouts.pop()[1], datasets.pop())
