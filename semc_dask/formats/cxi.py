"""The geometry and masks of a CXI file, which is in metres and joules."""

import math
from dataclasses import replace

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.frames import Frames, check_order, squeezed
from semc_dask.formats.limits import MOST_PANELS
from semc_dask.formats.metadata import JOULE_EV, scalar, values_at, wavelength_of
from semc_dask.formats.options import EV_ANGSTROM
from semc_dask.formats.placement import Panel, Placement
from semc_dask.formats.provenance import Provenance

FRAMES = ("entry_1/data_1/data", "entry_1/instrument_1/detector_1/data", "entry_1/detector_1/data")
_OVERRULE = "Correct it, or give the geometry with --detector"


def _entry(frames: Frames) -> str:
    first = frames.name.strip("/").split("/")[0].replace("%", "1")
    return first if first.startswith("entry_") else "entry_1"


def _detector_group(frames: Frames) -> h5py.Group | None:
    """The detector that recorded the frames: the one that holds or links them, or else the first."""
    assert frames.file is not None
    parents = (frames.file.get(f"{_entry(frames)}{below}") for below in ("/instrument_1", ""))
    groups = [
        group
        for parent in parents
        if isinstance(parent, h5py.Group)
        for name in parent
        if str(name).startswith("detector_") and isinstance(group := parent.get(name), h5py.Group)
    ]
    own = (group for group in groups if group.get("data") == frames.array or f"{group.name}/" in f"/{frames.name}")
    return next(own, groups[0] if groups else None)


def masks(frames: Frames) -> dict[str, str]:
    """The polarity of each mask that goes with the frames, by its dataset."""
    assert frames.file is not None
    group = _detector_group(frames)
    places = [frames.name.strip("/").rpartition("/")[0], *([] if group is None else [group.name.strip("/")])]
    found: dict[str, str] = {}
    for place in places:
        mask, good = (frames.file.get(f"{place.replace('%', '1')}/{name}") for name in ("mask", "good_pixels"))
        if isinstance(good, h5py.Dataset):
            found[f"{place}/good_pixels"] = "1-good"
        if isinstance(mask, h5py.Dataset) and not any(mask == frames.file.get(name) for name in found):
            # European XFEL's scripts keep a true-is-good mask for each frame beside their good_pixels.
            found[f"{place}/mask"] = "1-good" if good is not None and mask.dtype == bool else "cxi"
    return found


def _wavelength_angstrom(frames: Frames, provenance: Provenance) -> float | None:
    assert frames.file is not None
    for place in ("instrument_1/source_1", "source_1", "instrument_1/beam_1", "sample_1/beam_1"):
        if isinstance(source := frames.file.get(f"{_entry(frames)}/{place}"), h5py.Group):
            if energy := scalar(source, ("energy", "photon_energy", "incident_energy"), provenance):
                if energy > 1:
                    provenance.notes.append(f"The photon energy, {energy:.6g}, cannot be in joules, and is taken as eV")
                return wavelength_of(energy)
            if wavelength := scalar(source, ("photon_wavelength", "wavelength"), provenance, 1e10):
                return wavelength
    return None


def _per_module(
    frames: Frames, name: str, values: np.ndarray, each: tuple[int, ...], provenance: Provenance
) -> np.ndarray:
    """Vectors (module, *each), from ones that may be shared by the modules or repeated for each frame."""
    n_modules, size = math.prod(frames.shape[:-2]), math.prod(each)
    if values.shape[-len(each) :] != each or not (abs(values) < 1e6).all():
        raise InputError(frames.path, f"has a {name} {values.shape} that is not finite vectors {each}", _OVERRULE)
    if values.size == size and (n_modules == 1 or name == "basis_vectors"):
        return np.broadcast_to(values.reshape(each), (n_modules, *each))
    if values.size not in (n_modules * size, frames.n_patterns * n_modules * size):
        raise InputError(frames.path, f"has a {name} {values.shape} for frames {frames.shape}", _OVERRULE)
    values = values.reshape(-1, n_modules, *each)
    if np.ptp(values, axis=0).max() > 1e-3 * abs(values).max():
        provenance.warnings.append(f"{name} varies between frames; all are given its median")
    return np.median(values, axis=0)


def _distance_m(heights_m: np.ndarray, stated_mm: float | None) -> float | None:
    """Some files give z from the sample, and some from the plane at `distance`."""
    mean, stated = float(np.nanmean(heights_m)), (stated_mm or 0) / 1e3
    return mean if mean > stated / 2 else mean + stated if stated else None


def _from_map(frames: Frames, points: np.ndarray, known: Placement) -> Placement:
    if points.shape[:1] != (3,) or points.size != 3 * math.prod(frames.shape) or not np.isfinite(points[2]).any():
        raise InputError(frames.path, f"has an xyz_map {points.shape} for frames {frames.shape}", _OVERRULE)
    check_order(frames.path, "an xyz_map", points.shape[1:], "the frames have", frames.shape)
    shape, points = squeezed(points.shape[1:]), points.reshape(3, -1)
    size_mm = known.pixel_size_mm or 1e3 * float(np.nanmedian(np.linalg.norm(np.diff(points[:, :65536]), axis=0)))
    if not size_mm > 0:
        raise InputError(frames.path, "has an xyz_map that puts its pixels in one place", _OVERRULE)
    distance = _distance_m(points[2], known.distance_mm)
    points[2] -= np.nanmean(points[2])
    shape = max(shape, frames.shape, key=len)
    return replace(
        known,
        shape=shape,
        points=points * 1e3 / size_mm,
        pixel_size_mm=size_mm,
        distance_mm=distance and 1e3 * distance,
    )


def placement(frames: Frames, provenance: Provenance) -> Placement:
    """What the file says of the detector."""
    group, wavelength = _detector_group(frames), _wavelength_angstrom(frames, provenance)
    width_mm = scalar(group, ("x_pixel_size", "y_pixel_size"), provenance, 1e3)
    aspect = (scalar(group, ("y_pixel_size",), provenance, 1e3) or width_mm or 1) / (width_mm or 1)
    counts_per_joule = scalar(group, ("counts_per_joule",), provenance)
    known = Placement(
        frames.path,
        frames.shape,
        scalar(group, ("distance",), provenance, 1e3),
        width_mm,
        wavelength,
        polarization="x",
        steps=((0, -aspect, 0), (-1, 0, 0)),
        adu_per_photon=counts_per_joule * JOULE_EV * EV_ANGSTROM / wavelength
        if counts_per_joule and wavelength
        else None,
    )
    if (points := values_at(group, "xyz_map")) is not None:
        return _from_map(frames, points, known)
    if len(frames.shape) < 2 or math.prod(frames.shape[:-2]) > MOST_PANELS:
        return known
    steps = np.broadcast_to(known.steps, (math.prod(frames.shape[:-2]), 2, 3))
    if (basis := values_at(group, "basis_vectors")) is not None:
        basis = basis.swapaxes(-1, -2) if basis.shape[-2:] == (3, 2) else basis
        basis = _per_module(frames, "basis_vectors", basis, (2, 3), provenance)
        if not np.cross(basis[:, 0], basis[:, 1]).any(1).all():
            raise InputError(frames.path, "has basis_vectors that span no plane", _OVERRULE)
        width_mm = 1e3 * float(np.linalg.norm(basis[0, 1]))
        steps = basis * 1e3 / width_mm
        known = replace(known, pixel_size_mm=width_mm, steps=(tuple(steps[0, 0]), tuple(steps[0, 1])))
    if (corners := values_at(group, "corner_position")) is None:
        return known
    if not width_mm:
        raise InputError(frames.path, "has a corner_position, but no x_pixel_size or basis_vectors", _OVERRULE)
    corners = _per_module(frames, "corner_position", corners, (3,), provenance)
    heights = corners[:, 2] + np.array(frames.shape[-2:]) @ steps[:, :, 2].T * width_mm / 2e3
    distance = _distance_m(heights, known.distance_mm)
    corners = (corners - np.array([0, 0, heights.mean()])) * 1e3 / width_mm
    places = ((*module, *np.s_[:, :]) for module in np.ndindex(frames.shape[:-2]))
    panels = [Panel(place, corner, *pair) for place, corner, pair in zip(places, corners, steps, strict=True)]
    return replace(known, panels=panels, distance_mm=distance and 1e3 * distance)
