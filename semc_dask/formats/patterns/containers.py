"""Telling from its content what kind of file holds the patterns."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py

from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import NPY_MARK, Frames, hdf5_frames, map_npy, npy_frames
from semc_dask.formats.crystfel.geom_file import Geom
from semc_dask.formats.crystfel.geom_masks import datasets_used, frame_flags
from semc_dask.formats.dragonfly.lists import Entry
from semc_dask.formats.dragonfly.photon_file import PhotonFile, dense_binary, open_photons
from semc_dask.formats.files.hdf5 import arrays, listing, member, open_hdf5, reading
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.storage import Storage
from semc_dask.formats.geometry import cxi, nexus, simulators
from semc_dask.formats.geometry.metadata import Metadata
from semc_dask.formats.geometry.placement import Placement
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns import by_products
from semc_dask.formats.patterns.by_products import NoPatternsError
from semc_dask.formats.patterns.companions import with_companions

Patterns = PhotonFile | Frames
_CORRECTION = re.compile(r"(?:^|/)(?:flat_?field|(?:data_)?(?:dark|white)|background)$")
KEEP_CLASSES = "Give their folder to 'semc run' with --keep and the classes to use, as in --keep 0,2,5-8"
_AS_MASK = "Give it with --mask, and the patterns as the input"


def _names(file: h5py.File, place: str) -> list[str]:
    return [str(name) for name in group] if isinstance(group := member(file, place), h5py.Group) else []


def _frames_name(file: h5py.File, expected: tuple[int, ...] | None, geom: Geom | None, provenance: Provenance) -> str:
    """The dataset of the frames, in a file for which the user names none."""
    if geom and geom.dataset and ("%" in geom.dataset or geom.dataset in file):
        return geom.dataset
    if geom and geom.dataset:
        provenance.warnings.append(f"{geom.path.name} has the frames in {geom.dataset}, which the file lacks")
    if simulators.is_singfel(file):
        return simulators.SINGFEL_FRAMES
    if "entry_2/data_1/data" in file:
        provenance.warnings.append(
            "Only entry_1 is read; if each entry is one frame, give --dataset entry_%/data_1/data"
        )
    # Where a geometry names no dataset, CrystFEL reads data/data.
    usual = [*cxi.FRAMES, *(simulators.SKOPI_FRAMES if simulators.SKOPI_Q in file else ()), *["data/data"] * bool(geom)]
    if "entry/data/data" not in file and any(re.fullmatch(r"data_\d+", name) for name in _names(file, "entry/data")):
        provenance.readings.add("NeXus")
        return nexus.MASTER_FRAMES
    usual += nexus.FRAMES
    if found := [name for name in usual if member(file, name) is not None]:
        return found[0]
    if "qx" in file and "corr" in file:
        remedy = "Give it with --detector, and the photon file as the input"
        raise NoPatternsError(file.filename, "is a detector file, and holds no patterns", remedy)
    if "intens" in file and "patterns/turn_degrees" in file:
        raise NoPatternsError(file.filename, "holds 2D classes, and no patterns", KEEP_CLASSES)
    if "intens" in file:
        raise NoPatternsError(file.filename, "holds a volume, and no patterns", "Give the patterns as the input")
    held = arrays(file, broken := list[InputError]())
    images = [name for name, array in held.items() if array.ndim > 1 and array.dtype != bool and "mask" not in name]
    stacks = [name for name in images if held[name].ndim > 2]
    if broken and len(stacks) != 1:
        raise broken[0]
    provenance.warnings += [f"{Path(error.source).name} {error.cause}" for error in broken[:3]]
    for names in ([name for name in images if not _CORRECTION.search(name)], stacks):
        if len(names) == 1:
            provenance.notes.append(f"The frames are taken from {names[0]}")
            return names[0]
    if isinstance(member(file, "data/data"), h5py.Dataset) and not stacks:
        by_products.check_sum(file, "data/data")
    if held and all(array.dtype == bool for array in held.values()):
        raise NoPatternsError(file.filename, f"holds masks and no patterns: {listing(held)}", _AS_MASK)
    cause = f"has no dataset 'place_ones' of sparse photons, and no one stack of frames: it holds {listing(held)}"
    # Patterns may be stored as rows, and sparse ones that have lost a dataset are damaged.
    has_rows = any(held[name].shape[-1] == math.prod(expected or (0,)) for name in images)
    is_other = held and not (has_rows or {"place_multi", "num_pix"} & set(file))
    is_other = is_other and all(_CORRECTION.search(name) for name in stacks)
    raise (NoPatternsError if is_other else InputError)(file.filename, cause, "Name the frames with --dataset")


def _hdf5_frames(
    file: h5py.File,
    entry: Entry,
    name: str | None,
    expected: tuple[int, ...] | None,
    geom: Geom | None,
    storage: Storage,
    provenance: Provenance,
    is_one_of_many: bool,
) -> Frames:
    """The frames in the dataset `name`, or wherever the file has them."""
    # What is said of a file that turns out to hold no patterns is void.
    trial, axes = replace(provenance, notes=[], warnings=[]), geom.frame_axes if geom else ()
    if is_one_of_many and name and not entry.dataset and "%" not in name and member(file, name) is None:
        # The dataset was named with the files of frames in mind.
        try:
            _hdf5_frames(file, entry, None, expected, geom, storage, trial, True)
        except NoPatternsError as error:
            error.n_images = 0
            raise
        except InputError:
            trial.warnings.clear()
    try:
        frames = hdf5_frames(file, name or _frames_name(file, expected, geom, trial), expected, axes, storage, trial)
        if is_one_of_many:
            is_guessed = not name and frames.name != (geom and geom.dataset)
            by_products.check_frames(frames, expected, bool(entry.dataset or entry.choice), is_guessed)
    except NoPatternsError:
        trial.notes, trial.warnings = [], []
        raise
    finally:
        provenance.notes += trial.notes
        provenance.warnings += trial.warnings
    if frames.name == simulators.SINGFEL_FRAMES:
        simulators.check_singfel_counts(frames)
    return frames


def _binary_frames(path: Path, is_one_of_many: bool) -> Frames | None:
    """Those of a file that is neither HDF5 nor .npy. None if it is sparse."""
    try:
        return dense_binary(path)
    except InputError:
        if is_one_of_many:
            by_products.check_other_file(path)
        raise


def _flagged(frames: Frames, options: InputOptions, geom: Geom | None, provenance: Provenance) -> Frames:
    if len(frames.counts) > 1:
        counts = " x ".join(map(str, frames.counts))
        provenance.notes.append(f"Two axes, {counts}, are taken to count the frames, as trains and cells do")
    if geom:
        frames = replace(frames, flags=tuple(frame_flags(geom, frames, options, provenance)))
    if frames.file is None:
        return frames
    if frames.file.swmr_mode:
        provenance.warnings.append(
            f"{frames.path.name} is open in a SWMR writer, or was when that died. It is read as far as it has got"
        )
    return with_companions(frames, options, geom.frame_axes if geom else (), datasets_used(geom), provenance)


@contextmanager
def open_patterns(
    entry: Entry,
    options: InputOptions,
    expected: tuple[int, ...] | None,
    geom: Geom | None,
    provenance: Provenance,
    is_one_of_many: bool = False,
) -> Iterator[Patterns]:
    """Open a file of patterns. `expected` is the detector's shape, if that is known.

    A file that `is_one_of_many` was not picked by itself, so NoPatternsError is raised also for a sum or a dark.
    """
    if options.dataset and (entry.dataset or "").isdecimal():
        cause = f"is followed by {entry.dataset} in its list, which would be taken for a dataset and overruled"
        raise InputError(entry.path, cause, f"To choose that frame, write //{entry.dataset}")
    path, name, axes = entry.path, options.dataset or entry.dataset, geom.frame_axes if geom else ()
    with reading(path), path.open("rb") as stream:
        head = stream.read(len(NPY_MARK))
        file = open_hdf5(path) if h5py.is_hdf5(path) else None
    frames: Frames | None = None
    storage = Storage()
    try:
        with reading(path):
            if file is not None and (name or "place_ones" not in file):
                frames = _hdf5_frames(file, entry, name, expected, geom, storage, provenance, is_one_of_many)
            elif name:
                if is_one_of_many and head == NPY_MARK:
                    by_products.check_frames(npy_frames(path, expected, axes), expected, False)
                elif is_one_of_many:
                    by_products.check_other_file(path)
                raise InputError(path, f"is not HDF5, and so has no dataset '{name}'", "Name no dataset for it")
            elif head == NPY_MARK:
                if map_npy(path).dtype == bool:
                    raise NoPatternsError(path, "holds true and false, as a mask does, and no patterns", _AS_MASK)
                frames = npy_frames(path, expected, axes)
                if is_one_of_many:
                    by_products.check_frames(frames, expected, bool(entry.choice))
            elif head.startswith((b"PK\3\4", b"\x1f\x8b\x08")) and path.suffix.lower() in (".npz", ".zip", ".gz"):
                raise InputError(path, "is an archive", "Unpack it, and give the file of the frames")
            elif file is None:
                frames = _binary_frames(path, is_one_of_many)
            frames = frames and _flagged(frames, options, geom, provenance)
        if frames:
            yield frames
        else:
            with open_photons(path) as photons:
                yield photons
    finally:
        storage.close()
        if file is not None:
            file.close()


def stated_placement(stated: Metadata, wavelength_angstrom: float | None) -> Placement:
    """What a file of patterns says of its detector, which may be nothing."""
    frames = stated.frames
    if (file := frames.file) is not None:
        with reading(frames.path):
            if simulators.is_condor(file):
                return simulators.condor_placement(stated)
            if simulators.is_singfel(file):
                return simulators.singfel_placement(stated)
            if simulators.SKOPI_Q in file:
                return simulators.skopi_placement(stated, wavelength_angstrom)
            if "entry_1" in file:
                return cxi.placement(stated)
            if frames.name.lstrip("/").startswith("entry"):
                return nexus.placement(stated)
    if frames.n_patterns == 1 and len(frames.shape) == 2:
        stated.provenance.notes.append(
            f"{frames.path.name} is read as one frame. A mask goes with --mask; rows of patterns need --frame-shape"
        )
    return Placement(frames.path, frames.shape)
