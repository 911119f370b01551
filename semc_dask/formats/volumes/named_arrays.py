"""Choosing a volume and its mask among the named arrays of an HDF5 or .npz file that follows no known layout."""

from collections.abc import Mapping
from dataclasses import replace

from semc_dask.errors import InputError
from semc_dask.formats.arrays.masks import named_polarity
from semc_dask.formats.volumes.volume import DENSITY, GIVE, INTENSITY, MASK, SUPPORT, Request, Stored, Volume

_INTENSITIES = ("intens", "intensity", "intensities", "iobs")
_DENSITIES = ("density", "obj", "sample retrieved", "sample", "rho")
_MASKS = ("good pixels", "good_pixels", "mask", "bad pixels", "bad_pixels")
_SUPPORTS = ("support", "sample support retrieved", "sample support")
USUAL_NAMES = {
    None: (*_INTENSITIES, "data", *_DENSITIES),
    INTENSITY: (*_INTENSITIES, "data", *_DENSITIES),
    DENSITY: (*_DENSITIES, "data", *_INTENSITIES),
    MASK: _MASKS,
    SUPPORT: (*_SUPPORTS, "mask", *_DENSITIES),
}
"""For each use, the likeliest first. They include those of PyNX's .npz files and of 3D-Phasing."""
_MOST_LISTED = 6


def _listing(held: Mapping[str, Stored]) -> str:
    shown = ", ".join(f"{name} {each.shape}" for name, each in list(held.items())[:_MOST_LISTED])
    return shown + (", and more" if len(held) > _MOST_LISTED else "") if held else "no arrays"


def _choose(request: Request, use: str | None, held: Mapping[str, Stored]) -> str:
    """The name of the array that is meant."""
    path = request.path
    if request.dataset:
        if (name := request.dataset.strip("/")) not in held:
            raise InputError(path, f"has no dataset '{name}' (it holds {_listing(held)})", "Name one of those")
        return name
    if len(held) == 1:
        return next(iter(held))
    volumes = {name: each for name, each in held.items() if each.is_volume}
    if not volumes:
        raise InputError(path, f"holds no cube of numbers (it holds {_listing(held)})", GIVE)
    last = {name: name.rpartition("/")[2].lower() for name in volumes}
    usual = ([name for name in volumes if last[name] == each] for each in USUAL_NAMES[use])
    unmasked = [name for name in volumes if last[name] not in (*_MASKS, *_SUPPORTS)] if use != MASK else []
    names = next(filter(None, usual), unmasked or list(volumes))
    if len(names) > 1:
        remedy = f"Name one, as in '{path.name}:dataset={names[0]}'"
        raise InputError(path, f"holds several volumes: {_listing(volumes)}", remedy)
    return names[0]


def read_named(request: Request, use: str | None, held: Mapping[str, Stored]) -> Volume:
    """Read the array that the user names, or else the one of a usual name, or else the only one."""
    name = _choose(request, use, held)
    volume = replace(held[name].load(request), polarity=named_polarity(name))
    if not request.dataset and sum(each.is_volume for each in held.values()) > 1:
        volume = volume.noting(f"is read from its dataset '{name}'")
    group, slash, last = name.rpartition("/")
    if last.lower() in (*_DENSITIES, *_SUPPORTS):
        return replace(volume, kind=DENSITY)
    for other in (f"{group}{slash}{each}" for each in _MASKS if use in (None, INTENSITY)):
        if other != name and (mask := held.get(other)) and mask.is_volume and mask.box == held[name].box:
            own = Request(request.path, class_number=request.class_number if mask.n_modes > 1 else None)
            return replace(volume, mask=replace(mask.load(own), polarity=named_polarity(other)))
    return volume
