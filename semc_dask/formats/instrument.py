"""One detector of a run, put together from its geometry, its masks and a look at its frames."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from semc_dask.checks import flag
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import offsets
from semc_dask.errors import InputError
from semc_dask.formats.concatenated_files import ConcatenatedFiles, pieces
from semc_dask.formats.containers import Patterns, stated_placement
from semc_dask.formats.counting import Counter, Glimpse
from semc_dask.formats.crystfel.geom_file import Geom, is_geom, read_geom
from semc_dask.formats.crystfel.geom_masks import fixed_faults, frame_shape
from semc_dask.formats.crystfel.geom_panels import geom_placement
from semc_dask.formats.dragonfly.config import Config
from semc_dask.formats.dragonfly.detector_file import check_mask, read_detector
from semc_dask.formats.frames import Frames, check_order
from semc_dask.formats.hdf5 import open_hdf5, reading
from semc_dask.formats.masks import read_mask
from semc_dask.formats.options import EV_ANGSTROM, given
from semc_dask.formats.placement import Placement, build_detector, differ
from semc_dask.formats.provenance import Provenance
from semc_dask.formats.text import head_text

Geometry = Detector | Geom | None
_GEOMETRY_FIELDS = ("distance_mm", "pixel_size_mm", "center_pixels", "frame_shape", "beamstop_pixels", "polarization")
_GLIMPSE_PLACES = 4
_GLIMPSE_PIXELS = 1 << 23
_FAULTY_SHARE = 1 / 8


@dataclass(frozen=True, eq=False)
class Instrument:
    """A detector, and how to count its photons."""

    detector: Detector
    shape: tuple[int, ...]
    counter: Counter
    wavelength_angstrom: float | None
    lengths: list[int]
    """The patterns in each of its files."""


def read_geometry(path: Path, config: Config, provenance: Provenance) -> Detector | Geom:
    """A CrystFEL geometry, or a Dragonfly detector file."""
    if path.suffix.lower() == ".geom" or is_geom(head_text(path, 1 << 18) or ""):
        return read_geom(path, provenance)
    detector = read_detector(path)
    if unused := [flag(name) for name in _GEOMETRY_FIELDS if name in given(config.options)]:
        raise InputError(path, "gives each pixel's q and correction", f"Leave out {', '.join(unused)}, or this file")
    if not config.backgrounds and h5py.is_hdf5(path):
        with reading(path), open_hdf5(path) as file:
            if "background" in file:
                provenance.notes.append(f"The background in {path.name} is not used; name that file with --background")
    return detector


def expected_shape(geometry: Geometry, config: Config) -> tuple[int, ...] | None:
    """That of a frame, as far as it is known before the frames are opened."""
    if isinstance(geometry, Detector):
        return (len(geometry),)
    return geometry.shape if geometry else config.options.frame_shape


def _shape(patterns: Patterns, geometry: Geometry, named: str, due: tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape of a file's frames, checked against what is `named` to have the shape `due`."""
    if isinstance(geometry, Geom):
        return frame_shape(geometry, str(patterns.path), patterns.shape)
    if due and math.prod(patterns.shape) != math.prod(due):
        cause = f"has {math.prod(patterns.shape)} pixels in a pattern, but {named} has {math.prod(due)}"
        raise InputError(patterns.path, cause, "Give the detector that these patterns were recorded with")
    check_order(patterns.path, "frames", patterns.shape, f"{named} has", due or ())
    return max(patterns.shape, due or (), key=len)


def _glimpse(shelf: ConcatenatedFiles, files: list[int], lengths: list[int], usable: np.ndarray) -> Glimpse:
    """A look at up to 16 frames, from four places in the run."""
    starts, glimpse = offsets(np.array(lengths)), Glimpse(*np.zeros((2, len(usable)), np.uint8))
    run, done = int(np.clip(_GLIMPSE_PIXELS // _GLIMPSE_PLACES // len(usable), 1, 4)), 0
    for place in np.linspace(0, max(starts[-1] - run, 0), _GLIMPSE_PLACES).astype(int).tolist():
        for index, first, stop in pieces(starts, max(place, done), place + run):
            if isinstance(frames := shelf[files[index]], Frames):
                glimpse.add(frames, first, stop, usable)
        done = place + run
    return glimpse


def _levels(
    first: Path, shape: tuple[int, ...], geometry: Geometry, config: Config, provenance: Provenance
) -> np.ndarray:
    """The mask (pixel,) that is known without reading any frame."""
    options = config.options
    levels = geometry.mask.copy() if isinstance(geometry, Detector) else np.zeros(math.prod(shape), np.uint8)
    if isinstance(geometry, Geom):
        levels[fixed_faults(geometry, shape, options.mask is not None, provenance)] = IGNORED
    if path := provenance.given(options.mask, "--mask") or (first if options.mask_polarity == "dragonfly" else None):
        np.maximum(levels, read_mask(path, options.mask_dataset, options.mask_polarity, shape), out=levels)
        check_mask(path, levels)
    return levels


def _gain(placement: Placement | None, glimpse: Glimpse, provenance: Provenance) -> float | np.ndarray | None:
    """The gain that the files state. Geometries often keep one after their frames were turned into photons."""
    if placement is None or (gain := placement.adu_per_photon) is None or not glimpse.n_frames:
        return None
    stated = f"{np.median(gain):.4g} detector units to a photon"
    if not glimpse.photon_like:
        provenance.notes.append(f"Values are rounded to photons with the gain in {placement.path.name}: {stated}")
        return gain
    if not np.allclose(gain, 1):
        provenance.notes.append(
            f"The frames hold photons already, so the gain in {placement.path.name} is not used: {stated}"
        )
    return None


def _survey(
    shelf: ConcatenatedFiles,
    files: list[int],
    geometry: Geometry,
    named: str,
    config: Config,
    wavelength: float | None,
    provenance: Provenance,
) -> tuple[list[int], tuple[int, ...], Placement | None]:
    """Open each file: their lengths, the shape of their frames, and the placement that they share."""
    lengths: list[int] = []
    due, placement, options = expected_shape(geometry, config), None, config.options
    for index in files:
        patterns = shelf[index]
        shape = _shape(patterns, geometry, named, due)
        if lengths and math.prod(shape) != math.prod(due or ()):
            raise InputError(
                patterns.path, "has frames of another size than the file before", "Give it its own geometry"
            )
        lengths.append(patterns.n_patterns)
        named, due = (named, shape) if due else (str(patterns.path), shape)
        file = patterns.file if isinstance(patterns, Frames) else None
        if file is None and options.mask is None and (options.mask_dataset or options.mask_polarity):
            raise InputError(patterns.path, "holds no mask", "Name the mask's file with --mask")
        if isinstance(geometry, Detector):
            continue
        if geometry:
            with reading(patterns.path):
                found = geom_placement(geometry, shape, file, options.distance_mm, wavelength, provenance)
        elif config.from_parameters:
            found = Placement(patterns.path, shape)
        else:
            found = stated_placement(patterns, wavelength, provenance)
            found = replace(found, shape=max(found.shape, shape, key=len))
        # What a flag overrules may differ.
        found = replace(found, distance_mm=options.distance_mm or found.distance_mm)
        found = replace(found, wavelength_angstrom=wavelength or found.wavelength_angstrom)
        if what := differ(placement := placement or found, found):
            cause = f"differs in its {what} from the first file of the list"
            raise InputError(
                patterns.path, cause, "Give each file its detector file, with in_detector_list in a config"
            )
    return lengths, shape, placement


def assemble(
    shelf: ConcatenatedFiles,
    files: list[int],
    path: Path | None,
    geometry: Geometry,
    config: Config,
    provenance: Provenance,
) -> Instrument:
    """The detector that recorded some files of a shelf. `geometry` is what `path` holds."""
    options, first = config.options, config.photons[files[0]].path
    energy = options.photon_energy_ev
    wavelength = EV_ANGSTROM / energy if energy else options.wavelength_angstrom or config.wavelength_angstrom
    named = f"the detector {path}" if path else "detsize" if config.from_parameters else "--frame-shape"
    lengths, shape, placement = _survey(shelf, files, geometry, named, config, wavelength, provenance)
    if placement:
        wavelength = placement.wavelength_angstrom
    if not wavelength and isinstance(geometry, Detector):
        # The detector file may have been given because the rest of what the frames' file says is wrong.
        with suppress(InputError):
            wavelength = stated_placement(shelf[files[-1]], None, Provenance()).wavelength_angstrom

    levels = _levels(first, shape, geometry, config, provenance)
    glimpse = _glimpse(shelf, files, lengths, levels < IGNORED)
    if glimpse.n_frames:
        often = _FAULTY_SHARE * glimpse.n_frames
        levels[glimpse.flagged > often] = IGNORED
        if count := np.count_nonzero(broken := (glimpse.broken > often) & (levels < IGNORED)):
            provenance.warnings.append(
                f"Pixels ignored for being often NaN, infinite or too large: {count:,} (first {np.argmax(broken)})"
            )
            levels[broken] = IGNORED
        check_mask(first, levels)
    if isinstance(geometry, Detector):
        detector = geometry if np.array_equal(levels, geometry.mask) else replace(geometry, mask=levels)
    else:
        assert placement is not None
        detector = build_detector(
            placement, options, levels, provenance, config.from_parameters, config.ewald_radius_voxels
        )
    counter = Counter(detector.mask < IGNORED, options.adu_per_photon or _gain(placement, glimpse, provenance))
    return Instrument(detector, shape, counter, wavelength, lengths)
