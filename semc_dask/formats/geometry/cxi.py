"""The geometry in a CXI file, which is in metres and joules."""

import math
from dataclasses import replace

import h5py
import numpy as np

from semc_dask.data.detector import real_type
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import check_order, squeezed
from semc_dask.formats.files.hdf5 import member
from semc_dask.formats.files.limits import MOST_PANELS
from semc_dask.formats.geometry.detector_groups import detector_group, entry_of
from semc_dask.formats.geometry.metadata import JOULE_EV, STEP, Metadata
from semc_dask.formats.geometry.placement import Panel, Placement
from semc_dask.formats.options import EV_ANGSTROM

FRAMES = ("entry_1/data_1/data", "entry_1/instrument_1/detector_1/data", "entry_1/detector_1/data")
_OVERRULE = "Correct it, or give the geometry with --detector"


def wavelength_angstrom(stated: Metadata) -> float | None:
    """That of the file's source."""
    energies = ("energy", "photon_energy", "incident_energy")
    for place in ("instrument_1/source_1", "source_1", "instrument_1/beam_1", "sample_1/beam_1"):
        if isinstance(source := member(stated.frames.file, f"{entry_of(stated.frames)}/{place}"), h5py.Group) and (
            found := stated.wavelength_angstrom(source, energies, ("photon_wavelength", "wavelength"))
        ):
            return found
    return None


def _per_module(stated: Metadata, name: str, values: np.ndarray, each: tuple[int, ...]) -> np.ndarray:
    """Vectors (frame or 1, module, *each), from ones that may be shared by the modules or repeated for each frame."""
    frames = stated.frames
    n_modules, size = math.prod(frames.shape[:-2]), math.prod(each)
    if values.shape[-len(each) :] != each or not (abs(values) < 1e6).all():
        raise InputError(frames.path, f"has a {name} {values.shape} that is not finite vectors {each}", _OVERRULE)
    if values.size == size and (n_modules == 1 or name == "basis_vectors"):
        return np.broadcast_to(values.reshape(each), (1, n_modules, *each))
    if values.size not in (n_modules * size, frames.n_patterns * n_modules * size):
        raise InputError(frames.path, f"has a {name} {values.shape} for frames {frames.shape}", _OVERRULE)
    return values.reshape(-1, n_modules, *each)


def _settled(stated: Metadata, name: str, values: np.ndarray, tolerance: float) -> np.ndarray:
    """The median of vectors (frame or 1, ...) over the chosen frames."""
    values = values[stated.chosen] if len(values) > 1 else values
    if np.ptp(values[..., :2], axis=0).max() > tolerance:
        stated.provenance.warnings.append(f"{name} varies between frames; all are given its median")
    return np.median(values, axis=0)


def _corners(stated: Metadata, values: np.ndarray, width_m: float, distance_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners (module, 3) for the chosen frames, and those for the first frame."""
    corners = _per_module(stated, "corner_position", values, (3,))
    if len(corners) > 1:
        heights = corners[..., 2].mean(1)
        if (heights := heights if heights.min() > distance_m / 4 else heights + distance_m).min() > 0:
            stated.scales.append(np.log(heights) / STEP)
        stated.shifts += [*(corners[..., :2].reshape(len(corners), -1).T / width_m)]
    return _settled(stated, "corner_position", corners, width_m), corners[0]


def _distance_mm(stated: Metadata, group: h5py.Group | None, height_m: float, known: Placement) -> float | None:
    """Some files give z from the sample, and some from the plane at `distance`."""
    if not known.distance_mm:
        return 1e3 * height_m if height_m > 0 else None
    every, distance = stated.array(group, "distance"), known.distance_mm / 1e3
    assert every is not None
    every = every[every > 0]
    if height_m <= every.min() / 2:
        return 1e3 * (height_m + distance)
    nearest = float(every[abs(every - height_m).argmin()])
    if abs(distance / nearest - 1) > STEP and abs(height_m / nearest - 1) < 5 * STEP:
        # The pixels were placed once, for another run of the same file.
        return 1e3 * (height_m + distance - nearest)
    if abs(height_m / distance - 1) > 5 * STEP and isinstance(stated.chosen, slice):
        stated.provenance.doubts.append(
            f"{known.path.name} gives a distance of {1e3 * distance:.4g} mm, but puts its pixels at "
            f"{1e3 * height_m:.4g} mm, which is used. Give --distance-mm if that is wrong"
        )
    return 1e3 * height_m


def _from_map(
    stated: Metadata, group: h5py.Group | None, points: np.ndarray, corners: np.ndarray | None, known: Placement
) -> Placement:
    frames = stated.frames
    if points.shape[:1] != (3,) or points.size != 3 * math.prod(frames.shape) or not np.isfinite(points[2]).any():
        raise InputError(frames.path, f"has an xyz_map {points.shape} for frames {frames.shape}", _OVERRULE)
    check_order(frames.path, "an xyz_map", points.shape[1:], "the frames have", frames.shape)
    shape, points = squeezed(points.shape[1:]), points.reshape(3, -1)
    size_mm = known.pixel_size_mm or 1e3 * float(np.nanmedian(np.linalg.norm(np.diff(points[:, :65536]), axis=0)))
    if not size_mm > 0:
        raise InputError(frames.path, "has an xyz_map that puts its pixels in one place", _OVERRULE)
    if corners is not None and corners.size == 3 * frames.n_patterns * math.prod(frames.shape[:-2]):
        # Where runs were merged, the map is the first run's, and the corners say how the modules moved since.
        now, at_first = _corners(stated, corners, size_mm / 1e3, (known.distance_mm or 0) / 1e3)
        points.reshape(3, len(now), -1)[...] += (now - at_first).T[..., None]
    height = float(points[2].mean(where=np.isfinite(points[2]), dtype=float))
    points[2] -= height
    points *= 1e3 / size_mm
    shape, distance = max(shape, frames.shape, key=len), _distance_mm(stated, group, height, known)
    return replace(known, shape=shape, points=points, pixel_size_mm=size_mm, distance_mm=distance)


def placement(stated: Metadata) -> Placement:
    """What the file says of the detector."""
    frames = stated.frames
    group, wavelength = detector_group(frames), wavelength_angstrom(stated)
    width_mm = stated.scalar(group, ("x_pixel_size", "y_pixel_size"), 1e3)
    aspect = (stated.scalar(group, ("y_pixel_size",), 1e3) or width_mm or 1) / (width_mm or 1)
    counts_per_joule = stated.typical(stated.array(group, "counts_per_joule", False), "counts_per_joule", splits=False)
    known = Placement(
        frames.path,
        frames.shape,
        stated.scalar(group, ("distance",), 1e3),
        width_mm,
        wavelength,
        polarization="x",
        steps=((0, -aspect, 0), (-1, 0, 0)),
        adu_per_photon=counts_per_joule * JOULE_EV * EV_ANGSTROM / wavelength
        if counts_per_joule and wavelength
        else None,
    )
    if counts_per_joule and not wavelength:
        stated.provenance.warnings.append("counts_per_joule is not used, since the file gives no photon energy")
    for name in ("geometry_1/translation", "geometry_1/orientation", "translation"):
        if (moved := stated.array(group, name, False)) is not None and moved.any():
            stated.provenance.warnings.append(f"The detector's {name} is not used; corner_position places it")
    # The specification's figures spell it with an s.
    if (corners := stated.array(group, "corner_position")) is None:
        corners = stated.array(group, "corner_positions")
        stated.provenance.readings.update([] if corners is None else ["corners"])
    if (points := stated.array(group, "xyz_map", real=real_type(math.prod(frames.shape)))) is not None:
        return _from_map(stated, group, points, corners, known)
    if len(frames.shape) < 2 or math.prod(frames.shape[:-2]) > MOST_PANELS:
        return known
    steps = np.broadcast_to(known.steps, (math.prod(frames.shape[:-2]), 2, 3))
    if (basis := stated.array(group, "basis_vectors")) is not None:
        basis = basis.swapaxes(-1, -2) if basis.shape[-2:] == (3, 2) else basis
        basis = _per_module(stated, "basis_vectors", basis, (2, 3))
        basis = _settled(stated, "basis_vectors", basis, 1e-3 * abs(basis).max())
        if not np.cross(basis[:, 0], basis[:, 1]).any(1).all():
            raise InputError(frames.path, "has basis_vectors that span no plane", _OVERRULE)
        width_mm = 1e3 * float(np.linalg.norm(basis[0, 1]))
        steps = basis * 1e3 / width_mm
        known = replace(known, pixel_size_mm=width_mm, steps=(tuple(steps[0, 0]), tuple(steps[0, 1])))
    if corners is None:
        return known
    if not width_mm:
        raise InputError(frames.path, "has a corner_position, but no x_pixel_size or basis_vectors", _OVERRULE)
    corners = _corners(stated, corners, width_mm / 1e3, (known.distance_mm or 0) / 1e3)[0]
    height = float(np.mean(corners[:, 2] + np.array(frames.shape[-2:]) @ steps[:, :, 2].T * width_mm / 2e3))
    corners = (corners - np.array([0, 0, height])) * 1e3 / width_mm
    places = ((*module, *np.s_[:, :]) for module in np.ndindex(frames.shape[:-2]))
    panels = [Panel(place, corner, *pair) for place, corner, pair in zip(places, corners, steps, strict=True)]
    return replace(known, panels=panels, distance_mm=_distance_mm(stated, group, height, known))
