"""Telling from its content what kind of file holds the patterns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import h5py

from semc_dask.errors import InputError
from semc_dask.formats import cxi, simulators
from semc_dask.formats.crystfel.geom_file import Geom
from semc_dask.formats.crystfel.geom_masks import frame_flags
from semc_dask.formats.dragonfly.lists import Entry
from semc_dask.formats.dragonfly.photon_file import PhotonFile, dense_binary, open_photons
from semc_dask.formats.frames import NPY_MARK, Flags, Frames, hdf5_frames, map_npy, npy_frames
from semc_dask.formats.hdf5 import arrays, check_written, listing, open_hdf5, reading
from semc_dask.formats.masks import is_bad, mask_flags, polarity_of
from semc_dask.formats.options import InputOptions
from semc_dask.formats.placement import Placement
from semc_dask.formats.provenance import Provenance

Patterns = PhotonFile | Frames
_AS_MASK = "Give it with --mask, and the patterns as the input"


def _frames_name(file: h5py.File, geom: Geom | None, provenance: Provenance) -> str:
    """The dataset of the frames, in a file for which the user names none."""
    if geom and geom.dataset and ("%" in geom.dataset or geom.dataset in file):
        return geom.dataset
    if simulators.is_singfel(file):
        return simulators.SINGFEL_FRAMES
    if "entry_2/data_1/data" in file:
        provenance.warnings.append(
            "Only entry_1 is read; if each entry is one frame, give --dataset entry_%/data_1/data"
        )
    usual = (*cxi.FRAMES, *(simulators.SKOPI_FRAMES if simulators.SKOPI_Q in file else ()))
    if found := [name for name in usual if name in file]:
        return found[0]
    if "qx" in file and "corr" in file:
        remedy = "Give it with --detector, and the photon file as the input"
        raise InputError(file.filename, "is a detector file, and holds no patterns", remedy)
    if "intens" in file:
        raise InputError(file.filename, "holds a volume, and no patterns", "Give the patterns as the input")
    held = arrays(file)
    images = [name for name, array in held.items() if array.ndim > 1 and array.dtype != bool and "mask" not in name]
    for names in (images, [name for name in images if held[name].ndim > 2]):
        if len(names) == 1:
            provenance.notes.append(f"The frames are taken from {names[0]}")
            return names[0]
    if held and all(array.dtype == bool for array in held.values()):
        raise InputError(file.filename, f"holds masks and no patterns: {listing(held)}", _AS_MASK)
    cause = f"has no dataset 'place_ones' of sparse photons, and no one stack of frames: it holds {listing(held)}"
    raise InputError(file.filename, cause, "Name the frames with --dataset")


def _own_masks(frames: Frames, options: InputOptions, geom: Geom | None, provenance: Provenance) -> dict[str, str]:
    """The polarity of each mask to be read from the frames' own file."""
    assert frames.file is not None
    if simulators.is_singfel(frames.file):
        known = {simulators.SINGFEL_MASK: "1-good"} if simulators.SINGFEL_MASK in frames.file else {}
    else:
        known = cxi.masks(frames) if "entry_1" in frames.file else {}
    if options.mask is None and (name := options.mask_dataset):
        return {name: options.mask_polarity or known.get(name.strip("/")) or polarity_of(frames.path, name)}
    if options.mask is None and options.mask_polarity:
        return dict.fromkeys(known or ["mask"], options.mask_polarity)
    if not known and "mask" in frames.file and options.mask is None and options.detector is None:
        provenance.warnings.append(
            f"The dataset 'mask' of {frames.path.name} is not used; give --mask-polarity to use it"
        )
    # A geometry that names masks says what their bits mean.
    return {} if geom and any("mask0_data" in panel.texts for panel in geom.panels) else known


def _flagged(frames: Frames, options: InputOptions, geom: Geom | None, provenance: Provenance) -> Frames:
    flags: list[Flags] = (
        frame_flags(geom, frames, not (options.mask or options.mask_dataset), provenance) if geom else []
    )
    if frames.file is not None:
        for name, polarity in _own_masks(frames, options, geom, provenance).items():
            test = partial(is_bad, polarity=polarity)
            flags.append(mask_flags(frames, name, test, geom.frame_axis if geom else 0, provenance))
    return replace(frames, flags=tuple(flags))


@contextmanager
def open_patterns(
    entry: Entry, options: InputOptions, expected: tuple[int, ...] | None, geom: Geom | None, provenance: Provenance
) -> Iterator[Patterns]:
    """Open a file of patterns. `expected` is the detector's shape, if that is known."""
    path, name, axis = entry.path, options.dataset or entry.dataset, geom.frame_axis if geom else 0
    with reading(path), path.open("rb") as stream:
        head = stream.read(len(NPY_MARK))
        file = open_hdf5(path) if h5py.is_hdf5(path) else None
    frames: Frames | None = None
    try:
        with reading(path):
            if file is not None and (name or "place_ones" not in file):
                frames = hdf5_frames(file, name or _frames_name(file, geom, provenance), expected, axis, provenance)
                check_written([frames.array])
                if frames.name == simulators.SINGFEL_FRAMES:
                    simulators.check_singfel_counts(frames)
            elif name:
                raise InputError(path, f"is not HDF5, and so has no dataset '{name}'", "Name no dataset for it")
            elif head == NPY_MARK:
                if map_npy(path).dtype == bool:
                    raise InputError(path, "holds true and false, as a mask does, and no patterns", _AS_MASK)
                frames = npy_frames(path, expected, axis)
            elif head.startswith((b"PK\3\4", b"\x1f\x8b\x08")) and path.suffix.lower() in (".npz", ".zip", ".gz"):
                raise InputError(path, "is an archive", "Unpack it, and give the file of the frames")
            elif file is None:
                frames = dense_binary(path)
            frames = frames and _flagged(frames, options, geom, provenance)
        if frames:
            yield frames
        else:
            with open_photons(path) as photons:
                yield photons
    finally:
        if file is not None:
            file.close()


def stated_placement(patterns: Patterns, wavelength_angstrom: float | None, provenance: Provenance) -> Placement:
    """What a file of patterns says of its detector, which may be nothing."""
    if isinstance(patterns, Frames) and (file := patterns.file) is not None:
        with reading(patterns.path):
            if simulators.is_condor(file):
                return simulators.condor_placement(patterns, provenance)
            if simulators.is_singfel(file):
                return simulators.singfel_placement(patterns, provenance)
            if simulators.SKOPI_Q in file:
                return simulators.skopi_placement(patterns, wavelength_angstrom)
            if "entry_1" in file:
                return cxi.placement(patterns, provenance)
    if patterns.n_patterns == 1 and len(patterns.shape) == 2:
        provenance.notes.append(
            f"{patterns.path.name} is read as one frame. A mask goes with --mask; rows of patterns need --frame-shape"
        )
    return Placement(patterns.path, patterns.shape)
