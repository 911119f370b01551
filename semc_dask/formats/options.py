"""What a user can say about files that do not say it themselves."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from os import PathLike
from typing import Any, Protocol

from semc_dask.checks import flag
from semc_dask.errors import InputError
from semc_dask.runtime.paths import parse_path

MASK_POLARITIES = ("1-good", "1-bad", "dragonfly", "cxi")
POLARIZATIONS = ("x", "y", "none")
FILE_FIELDS = ("detector", "mask", "background", "blacklist")
ARRAY_FIELDS = ("mask", "background", "blacklist")
"""Those that a program may give as arrays. api/arrays.py puts files in their place before anything reads them."""
AUTO, NONE = "auto", "none"
EV_ANGSTROM = 12398.419843
"""A photon's energy times its wavelength."""


class Array(Protocol):
    """A NumPy array, an h5py dataset, a Dask array or their like."""

    @property
    def shape(self) -> Any: ...
    @property
    def dtype(self) -> Any: ...


def is_array(value: object) -> bool:
    """Whether it is an `Array`. Only its type is asked, since a closed h5py dataset cannot answer."""
    return hasattr(type(value), "shape") and hasattr(type(value), "dtype") and not isinstance(value, str | Real)


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """How to read the input. Each field is a flag of `semc run`, `import` and `info`, and overrules the files."""

    detector: str | PathLike[str] | None = None
    """A Dragonfly detector file, or a CrystFEL geometry."""
    dataset: str | None = None
    """Where an HDF5 file holds its frames. A `%` stands for the groups that hold one frame each."""
    adu_per_photon: float | str | None = None
    """Values are divided by this, and rounded to the nearest count. "auto" finds it, and the pedestal."""
    mask: str | PathLike[str] | Array | Sequence[str | PathLike[str] | Array] | None = None
    """An HDF5, .npy or raw uint8 file with a value for each pixel, or an array of those, or several of either."""
    mask_dataset: str | None = None
    """The mask's dataset in `mask`, or without that in the file of the frames."""
    mask_polarity: str | None = None
    """"1-good", "1-bad", "dragonfly" for its levels 0, 1 and 2, or "cxi" for that format's bits."""
    distance_mm: float | None = None
    """From the sample to the detector."""
    pixel_size_mm: float | None = None
    wavelength_angstrom: float | None = None
    photon_energy_ev: float | None = None
    """In place of the wavelength."""
    center_pixels: tuple[float, float] | None = None
    """Where the beam meets a frame: (slow, fast), with the middle of the first pixel at (0, 0)."""
    frame_shape: tuple[int, int] | None = None
    """(slow, fast), for files that hold each pattern as one row."""
    beamstop_pixels: float | None = None
    """The radius about the beam within which pixels are ignored."""
    polarization: str | None = None
    """The axis of the beam's electric field, "x" or "y"; "none" is unpolarised."""
    background: str | PathLike[str] | Array | None = None
    """A file or an array of the photons expected in each pixel with no particle."""
    blacklist: str | PathLike[str] | Array | None = None
    """A text file or an array with 1 for each pattern to leave out, and 0 for the others."""
    hit_dataset: str | None = None
    """A dataset beside the frames that is true for those to use, in place of `is_hit`. "none" uses every frame."""
    q_max_per_angstrom: float | None = None
    """Pixels beyond this |q|, which is one over the resolution, are ignored."""

    def __post_init__(self) -> None:
        for name, value in given(self).items():
            if remedy := _remedy(name, value):
                raise InputError(flag(name), f"cannot be {value!r}", remedy)
            if name in ("center_pixels", "frame_shape"):
                object.__setattr__(self, name, tuple(map(int if name == "frame_shape" else float, value)))
            if name in FILE_FIELDS:
                several = isinstance(value, list | tuple)
                object.__setattr__(self, name, tuple(map(_at_home, value)) if several else _at_home(value))
        if isinstance(self.mask, list | tuple):
            object.__setattr__(self, "mask", self.mask[0] if len(self.mask) == 1 else tuple(self.mask) or None)
        if self.wavelength_angstrom and self.photon_energy_ev:
            raise InputError(flag("photon_energy_ev"), "was given together with a wavelength", "Give one or the other")


def _at_home(path: Any) -> Any:
    return parse_path(path) if not is_array(path) and os.fsdecode(path).startswith("~") else path


def _within(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and low <= float(value) <= high


def _remedy(name: str, value: Any) -> str | None:
    """What to give instead of an unusable value."""
    pair = hasattr(value, "__len__") and len(value) == 2
    if name in FILE_FIELDS:
        paths = value if name == "mask" and isinstance(value, list | tuple) else [value]
        if all(isinstance(each, str | PathLike) or (name in ARRAY_FIELDS and is_array(each)) for each in paths):
            return None
        return "Give the path of a file" + ", or an array" * (name in ARRAY_FIELDS)
    if name == "adu_per_photon" and isinstance(value, str):
        return None if value == AUTO else f"Give a positive number, or {AUTO}"
    if name.endswith("dataset"):
        return None if isinstance(value, str) and value.strip("/") else "Give a path inside the HDF5 file"
    if choices := {"mask_polarity": MASK_POLARITIES, "polarization": POLARIZATIONS}.get(name):
        return None if value in choices else f"Give one of {', '.join(choices)}"
    if name == "center_pixels":
        return None if pair and all(_within(part, -1e6, 1e6) for part in value) else "Give two numbers of pixels"
    if name == "frame_shape":
        whole = pair and all(_within(part, 1, math.inf) and part % 1 == 0 for part in value)
        return None if whole else "Give two positive whole numbers"
    return None if _within(value, 0 if name == "beamstop_pixels" else 1e-30, 1e30) else "Give a positive number"


def masks_of(options: InputOptions) -> tuple[str | PathLike[str], ...]:
    """The mask files."""
    masks: Any = options.mask
    return (masks,) if isinstance(masks, str | PathLike) else tuple(masks or ())


def given(options: InputOptions) -> dict[str, Any]:
    """The fields that are set."""
    return {field.name: value for field in fields(options) if (value := getattr(options, field.name)) is not None}
