"""Volumes in HDF5: the layouts of semc and Dragonfly, of CXI with PyNX's use of it, and of Hawk; or any dataset."""

from contextlib import suppress
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

import h5py
import numpy as np

from semc_dask.checks import check_version
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import arrays, dataset, member, open_hdf5
from semc_dask.formats.files.storage import numbers, whole
from semc_dask.formats.geometry.metadata import JOULE_EV
from semc_dask.formats.options import EV_ANGSTROM
from semc_dask.formats.volumes import motion_file
from semc_dask.formats.volumes.named_arrays import USUAL_NAMES, read_named
from semc_dask.formats.volumes.volume import (
    DENSITY,
    INTENSITY,
    MASK,
    SUPPORT,
    WEIGHTS,
    Request,
    Stored,
    Volume,
    check_size,
)

_ANGSTROMS_PER_METRE = 1e10
_IN_SUPPORT = 0x10000
_MODULI = ("amplitude", "unphased amplitude")
_CXI_KINDS = {"real": DENSITY, "diffraction": INTENSITY, "electron density": DENSITY, "intensity": INTENSITY}
"""By `data_space` or `data_type`."""
_HAWKS_CXI_VERSION = 130
_MOST_NUMBERS = 16


def _stored(group: h5py.Group, name: str) -> Stored:
    values = dataset(group.file, name if name.startswith("/") else f"{group.name}/{name}".lstrip("/"), "a volume")
    shape = values.shape or ()

    def read(mode: int) -> np.ndarray:
        index = (*[0] * shape.index(stored.n_modes), mode) if stored.n_modes > 1 else ()
        if not values.is_virtual:
            return values[index]
        check_size(Path(values.file.filename), shape, values.dtype.itemsize)
        return whole(values)[index]

    stored = Stored(shape, values.dtype, read)
    return stored


def _numbers(group: h5py.Group, name: str) -> np.ndarray:
    found = group.get(name)
    is_few = isinstance(found, h5py.Dataset) and found.dtype.kind in "biuf" and (found.size or 0) <= _MOST_NUMBERS
    return np.ravel(numbers(found, _MOST_NUMBERS)) if is_few else np.empty(0)


def _number(group: h5py.Group, name: str) -> float:
    """0 if it is lacking."""
    return float(next(iter(_numbers(group, name)), 0))


def _text(group: h5py.Group, name: str) -> str:
    found = group.get(name)
    if not isinstance(found, h5py.Dataset) or found.size != 1 or not h5py.check_string_dtype(found.dtype):
        return ""
    return str(np.ravel(found.asstr(errors="replace")[()])[0]).strip().lower()


def _voxel_per_angstrom(pixel_m: float, wavelength_m: float, distance_m: float) -> float | None:
    """That of a detector's pixel near the beam."""
    scale = _ANGSTROMS_PER_METRE * wavelength_m * distance_m
    return pixel_m / scale if scale > 0 and 0 < pixel_m / scale < 1 else None


def _turned(volume: Volume, is_shifted: bool) -> Volume:
    """From the order (z, y, x), and with the origin moved from the corner to the middle if it `is_shifted`."""
    values = np.fft.fftshift(volume.values.T) if is_shifted else volume.values.T
    return replace(volume, values=values, x_is_fastest=True, mask=volume.mask and _turned(volume.mask, is_shifted))


def _mask(request: Request, group: h5py.Group, name: str, polarity: str) -> Volume | None:
    if member(group, name) is None:
        return None
    stored = _stored(group, name)
    mask = stored.load(Request(request.path, class_number=request.class_number if stored.n_modes > 1 else None))
    return replace(mask, polarity=polarity)


def _read_dragonfly(request: Request, use: str | None, file: h5py.File) -> Volume:
    """`intens`, which semc's results, motions and truths have too."""
    # A run's class 0 is its largest, while Dragonfly's modes come in no order.
    if "summary" in file and request.class_number is None:
        request = replace(request, class_number=0)
    if str(file.attrs.get("format")) == motion_file.FORMAT:
        check_version(request.path, file.attrs["format_version"], motion_file.FORMAT_VERSION)
        n_steps = _stored(file, "intens").n_modes
        request = request if request.class_number is not None else replace(request, class_number=n_steps // 2)
    volume, is_ours = _stored(file, "intens").load(request), str(file.attrs.get("format")).startswith("semc-dask")
    voxel, inner, outer = map(file.attrs.get, ("voxel_per_angstrom", "min_radius", "max_radius"))
    return replace(
        volume,
        kind=INTENSITY,
        voxel_per_angstrom=float(voxel) if voxel else None,
        radius_range_voxels=None if inner is None or outer is None else (float(inner), float(outer)),
        mask=None if use == MASK or (is_ours and not use) else _mask(request, file, "inter_weight", WEIGHTS),
        filler=-1,
        x_is_fastest=False,
        is_ours=is_ours,
    )


def _read_hawk(request: Request, use: str | None, file: h5py.File) -> Volume:
    """An image of libspimage, which Hawk and Uppsala's EMC write. It does not say which space it is in."""
    mask = _mask(request, file, "mask", "1-good")
    if mask and use == MASK:
        return _turned(mask, bool(_number(file, "shifted")))
    volume = replace(_stored(file, "real").load(request), mask=mask, is_modulus=bool(_number(file, "scaled")))
    if "imag" in file and (imaginary := _stored(file, "imag").load(request).values).any():
        volume = replace(volume, values=np.hypot(volume.values, imaginary), is_modulus=True)
        volume = volume.noting("is complex, and its modulus is used")
    voxel = _voxel_per_angstrom(*(_number(file, name) for name in ("pixel_size", "lambda", "detector_distance")))
    return _with_detector_scale(_turned(volume, bool(_number(file, "shifted"))), voxel)


def _with_detector_scale(volume: Volume, voxel_per_angstrom: float | None) -> Volume:
    """A density is then the transform of a cube of such voxels."""
    is_cube = len(set(volume.values.shape)) == 1
    voxel_angstrom = 1 / (len(volume.values) * voxel_per_angstrom) if voxel_per_angstrom and is_cube else None
    return replace(volume, voxel_per_angstrom=voxel_per_angstrom, voxel_angstrom=voxel_angstrom)


def _may_be_hawks(file: h5py.File) -> bool:
    return _number(file, "cxi_version") == _HAWKS_CXI_VERSION


def _with_cxi_scale(volume: Volume, image: h5py.Group) -> Volume:
    shape = np.array(volume.values.shape)
    if len(sizes := _numbers(image, "image_size")) in (1, 3) and sizes[0] > 0:
        # The specification has x first, and PyNX the array's first axis.
        edges = min(sizes / shape, sizes / shape[::-1], key=np.ptp)
        return replace(
            volume,
            voxel_angstrom=float(edges[0]) * _ANGSTROMS_PER_METRE,
            voxel_per_angstrom=float(edges[0]) / _ANGSTROMS_PER_METRE,
            has_cubic_voxels=bool(np.allclose(edges / edges[0], 1, rtol=1e-3)),
        )
    # Other writers may link the detector to an image whose voxels are not its pixels.
    if "detector_1" in image and _may_be_hawks(image.file):
        instrument = image
    elif image.name.endswith("/detector_1"):
        instrument = image.parent
    else:
        return volume
    energy_ev = _number(instrument, "source_1/energy") / JOULE_EV
    wavelength_m = EV_ANGSTROM / energy_ev / _ANGSTROMS_PER_METRE if energy_ev > 0 else 0
    pixel_m, distance_m = (_number(instrument, f"detector_1/{name}") for name in ("x_pixel_size", "distance"))
    if voxel := _voxel_per_angstrom(pixel_m, wavelength_m, distance_m):
        return _with_detector_scale(volume, voxel).noting("gets its scale from the pixel, distance and photon energy")
    return volume


def _cxi_kind(image: h5py.Group) -> str | None:
    """Hawk calls an image of either space an intensity or an amplitude."""
    data_type = _text(image, "data_type")
    by_type = None if data_type == INTENSITY and _may_be_hawks(image.file) else _CXI_KINDS.get(data_type)
    return _CXI_KINDS.get(_text(image, "data_space")) or by_type


def _numbered(group: h5py.Group, stem: str) -> list[h5py.Group]:
    return [group[name] for name in takewhile(group.__contains__, (f"{stem}_{number}" for number in count(1)))]


def _cxi_group(entry: h5py.Group, use: str | None) -> h5py.Group | None:
    """The first image of the kind that is wanted, or else the first image, or else the detector's own data."""
    images = [image for image in _numbered(entry, "image") if "data" in image]
    wanted = [image for image in images if use in (DENSITY, SUPPORT) and _cxi_kind(image) == DENSITY]
    others = [entry[name] for name in ("instrument_1/detector_1", "data_1") if f"{name}/data" in entry]
    return next(iter([*wanted, *images, *others]), None)


def _read_cxi_array(request: Request, use: str | None, group: h5py.Group, name: str) -> Volume:
    """One array of an image or a detector."""
    kind, data_type = _cxi_kind(group), _text(group, "data_type")
    if data_type and data_type not in (*_CXI_KINDS, *_MODULI):
        raise InputError(request.path, f"holds an image of the type {data_type!r}", "Give an intensity or a density")
    volume = _stored(group, name).load(request)
    volume = replace(volume, kind=kind, is_modulus=volume.is_modulus or data_type in _MODULI)
    if name == "data":
        volume = replace(volume, mask=None if kind == DENSITY or use == MASK else _mask(request, group, "mask", "cxi"))
    elif use == SUPPORT and volume.values.dtype.kind in "iu" and volume.values.max() >= _IN_SUPPORT:
        volume = replace(volume, values=volume.values & _IN_SUPPORT)
    elif name == "mask":
        volume = replace(volume, polarity="cxi")
    volume = replace(volume, is_ours=_text(group, "process_1/program") == "semc-dask")
    return _with_cxi_scale(_turned(volume, bool(_number(group, "is_fft_shifted"))), group)


def _read_cxi(request: Request, use: str | None, file: h5py.File) -> Volume | None:
    """Each entry is a class, unless its data have modes of their own."""
    groups = [group for entry in _numbered(file, "entry") if (group := _cxi_group(entry, use)) is not None]
    if not groups:
        return None
    if len(groups) > 1:
        request.check_class(len(groups))
        groups, request = groups[request.class_number or 0 :], replace(request, class_number=None)
    name = {MASK: "mask", SUPPORT: "support"}.get(use or "", "data")
    if use == SUPPORT and name not in groups[0] and "mask" in groups[0]:
        marked = _read_cxi_array(request, use, groups[0], "mask")
        if marked.values.max() == _IN_SUPPORT:
            return marked
    return _read_cxi_array(request, use, groups[0], name if name in groups[0] else "data")


def read_hdf5(request: Request, use: str | None) -> Volume:
    """Read the volume that suits a use, by whichever layout the file has."""
    with open_hdf5(request.path) as file:
        name = (request.dataset or "").strip("/")
        group, _, last = name.rpartition("/")
        if name:
            dataset(file, name, "the right file and name")
        if name in ("", "intens") and "intens" in file:
            return _read_dragonfly(request, use, file)
        if "real" in file and (name in ("", "real") or (name, use) == ("mask", MASK)):
            return _read_hawk(request, use if name != "real" else None, file)
        if name.startswith("entry_") and group:
            return _read_cxi_array(request, use, file[group], last)
        if not name and (volume := _read_cxi(request, use, file)):
            return volume
        # The listing leaves out complex arrays, and all but one of the names of a dataset.
        usual = [each for each in USUAL_NAMES[use] if isinstance(file.get(each), h5py.Dataset)]
        held = {each: _stored(file, each) for each in (*usual, name) if each}
        for each in arrays(file):
            # Another dataset's fault, such as a filter that is lacking, is no reason to refuse the file.
            with suppress(InputError):
                held[each] = _stored(file, each)
        return read_named(request, use, held)


def fullest_mode(path: Path) -> tuple[int, int]:
    """The mode of Dragonfly's `intens` that has the most patterns, or 0 if that is not said; and how many there are."""
    with open_hdf5(path) as file:
        n_modes = _stored(file, "intens").n_modes if "intens" in file else 1
        shares = file.get("occupancies")
        if n_modes < 2 or not isinstance(shares, h5py.Dataset) or shares.shape[1:] != (n_modes,):
            return 0, n_modes
        check_size(path, shares.shape, shares.dtype.itemsize)
        return int(np.nansum(whole(shares), 0).argmax()), n_modes
