"""One detector of a run, put together from its geometry, its masks and a look at its frames."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from semc_dask.checks import flag
from semc_dask.constants.readout import MOST_SATURATED_SHARE
from semc_dask.data import geometry_form
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.readout import Peaks
from semc_dask.errors import InputError
from semc_dask.formats.arrays.counting import Counter
from semc_dask.formats.arrays.masks import read_mask
from semc_dask.formats.crystfel.geom_file import Geom, is_geom, read_geom
from semc_dask.formats.crystfel.geom_masks import fixed_faults
from semc_dask.formats.crystfel.geom_panels import pixel_size_m
from semc_dask.formats.dragonfly.config import Config
from semc_dask.formats.dragonfly.detector_file import check_mask, read_detector
from semc_dask.formats.dragonfly.photon_file import PhotonFile
from semc_dask.formats.files.hdf5 import open_hdf5, reading
from semc_dask.formats.files.limits import USUAL_RANGES
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.text import head_text
from semc_dask.formats.geometry import agipd
from semc_dask.formats.geometry.placement import build_detector
from semc_dask.formats.options import given, masks_of
from semc_dask.formats.patterns.calibration import Calibration, calibrate
from semc_dask.formats.patterns.concatenated_files import ConcatenatedFiles
from semc_dask.formats.patterns.glimpse import Glimpse
from semc_dask.formats.patterns.setups import Setup, Survey
from semc_dask.preprocess.gain import has_single_photons

_GEOMETRY_FIELDS = ("distance_mm", "pixel_size_mm", "center_pixels", "frame_shape", "beamstop_pixels", "polarization")
_SPARSE_PATTERNS = 8


@dataclass(frozen=True, eq=False)
class Instrument:
    """A detector, and how to count its photons."""

    setup: Setup
    detector: Detector
    counter: Counter
    glimpse: Glimpse | None
    calibration: Calibration | None
    """None, as is the glimpse, for sparse files that plainly hold photons."""
    geometry_form: str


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
                provenance.warnings.append(
                    f"The background in {path.name} is not used, as in Dragonfly; name that file with --background"
                )
    return detector


def _levels(first: Path, setup: Setup, config: Config, provenance: Provenance) -> np.ndarray:
    """The mask (pixel,) that is known without reading any frame."""
    options, geometry, shape = config.options, setup.geometry, setup.placement.shape
    levels = geometry.mask.copy() if isinstance(geometry, Detector) else np.zeros(math.prod(shape), np.uint8)
    if isinstance(geometry, Geom):
        levels[fixed_faults(geometry, shape, options.mask is not None, provenance)] = IGNORED
    paths = [provenance.given(name, "--mask") for name in masks_of(options)]
    masks = [(path, options.mask_dataset, options.mask_polarity) for path in paths if path]
    if not masks and options.mask_polarity == "dragonfly":
        masks.append((first, options.mask_dataset, "dragonfly"))
    if config.mask:
        masks.append((config.mask, None, "dragonfly"))
    for path, name, polarity in masks:
        np.maximum(levels, read_mask(path, name, polarity, shape, provenance), out=levels)
        check_mask(path, levels)
    return levels


def _check_physics(setup: Setup, config: Config, provenance: Provenance) -> None:
    for name, (what, unit, low, high) in USUAL_RANGES.items():
        if (value := getattr(config.options, name) or getattr(setup.placement, name)) and not low <= value <= high:
            provenance.doubts.append(
                f"A {what} of {value:.4g} {unit} is hardly possible in this kind of experiment, where {low:g} to "
                f"{high:g} {unit} are found. Check its unit, or give {flag(name)}"
            )


def _plainly_photons(file: PhotonFile, usable: np.ndarray) -> bool:
    """Read-out noise lights half of the pixels, and detector units without it are seldom 1."""
    photons = file.read(first := max(file.n_patterns - _SPARSE_PATTERNS, 0) // 2, first + _SPARSE_PATTERNS)
    lit = photons.counts[usable[photons.pixels]]
    return has_single_photons(lit) and 3 * len(lit) < len(photons) * int(np.count_nonzero(usable))


def _give_up_pixels(glimpse: Glimpse, levels: np.ndarray, provenance: Provenance) -> None:
    """Ignore those that never have a value, and those that are mostly saturated."""
    count, free = len(glimpse.seen), levels < IGNORED
    never, saturated = glimpse.lost == count, glimpse.saturated > MOST_SATURATED_SHARE * count
    for reason, chosen in (("NaN, infinite or a filler", never & (glimpse.fillers > 0)), ("saturated", saturated)):
        if count and (chosen := chosen & free).any():
            provenance.warnings.append(
                f"Pixels ignored for being {reason} throughout: {np.count_nonzero(chosen):,} (first {chosen.argmax()})"
            )
    if glimpse.has_small_fillers or (saturated & free).any() or ((glimpse.lost > 0) & ~never & free).any():
        provenance.readings.add("missing values")
    levels[never | saturated] = IGNORED


def _give_up_double_pixels(setup: Setup, levels: np.ndarray, config: Config, provenance: Provenance) -> None:
    """Ignore AGIPD's. They cannot be weighted, since no file says whether its writer has halved their values."""
    if isinstance(setup.geometry, Detector):
        double = agipd.unweighted_double_pixels(setup.geometry)
    else:
        double = agipd.double_pixels(setup.placement, config.options.pixel_size_mm or setup.placement.pixel_size_mm)
    if double is not None and (count := np.count_nonzero(double & (levels < IGNORED))):
        provenance.readings.add("double pixels")
        provenance.notes.append(
            f"The detector is laid out as AGIPD is, so {count:,} pixels of double width at the joins of its tiles are "
            "ignored"
        )
        levels[double] = IGNORED


def _within(detector: Detector, q_max_per_angstrom: float, wavelength_angstrom: float | None) -> Detector:
    """With the pixels beyond a limit ignored."""
    if not (voxel := detector.voxel_per_angstrom(wavelength_angstrom)):
        remedy = "Give the wavelength or the photon energy as well"
        raise InputError(flag("q_max_per_angstrom"), "cannot apply to data that have no scale in Å", remedy)
    if q_max_per_angstrom < (least := voxel * (detector.range_voxels()[0] + 4 * detector.pitch_voxels)):
        remedy = f"Give more than {least:.3g}; it is one over the resolution in Å"
        raise InputError(flag("q_max_per_angstrom"), f"{q_max_per_angstrom:g} leaves next to no pixels", remedy)
    is_beyond = detector.radius_voxels * voxel > q_max_per_angstrom
    return replace(detector, mask=np.where(is_beyond, np.uint8(IGNORED), detector.mask))


def _form(setup: Setup, config: Config) -> str:
    """Where the user would correct the beam centre."""
    geometry, placement = setup.geometry, setup.placement
    if isinstance(geometry, Detector):
        return geometry_form.DETECTOR_FILE
    if isinstance(geometry, Geom) and not config.options.center_pixels:
        # A corner is given in its own panel's pixels.
        return geometry_form.GEOM if len(set(map(pixel_size_m, geometry.panels))) == 1 else geometry_form.OTHER
    frame = np.broadcast_to(0, placement.shape)
    if placement.points is not None or any(frame[panel.place].shape != frame.shape for panel in placement.panels):
        return geometry_form.OTHER
    return geometry_form.CONFIG if config.from_parameters else geometry_form.FLAG


def assemble(
    files: ConcatenatedFiles, found: Survey, number: int, likely: Peaks | None, config: Config, provenance: Provenance
) -> Instrument:
    """The detector of one setup. `likely` is what the setups so far suggest for its detector units."""
    setup, options = found.setups[number], config.options
    first = config.photons[setup.files[0]].path
    _check_physics(setup, config, provenance)
    levels, glimpse, calibration = _levels(first, setup, config, provenance), None, None
    file = None if any(found.are_dense[index] for index in setup.files) else files[setup.files[-1]]
    is_sparse = isinstance(file, PhotonFile)
    if not isinstance(file, PhotonFile) or options.adu_per_photon or not _plainly_photons(file, levels < IGNORED):
        numbers = np.flatnonzero(found.setup_of == number)
        glimpse = Glimpse(files, found.starts, numbers, levels < IGNORED)
        if not is_sparse and not glimpse.seen:
            check_mask(first, levels + IGNORED)
        asked = options.adu_per_photon
        calibration = calibrate(glimpse, levels < IGNORED, setup.placement, asked, likely, provenance, is_sparse)
        if not is_sparse:
            flags = calibration.counter.flags
            seen = Glimpse(files, found.starts, numbers, levels < IGNORED, flags) if flags else glimpse
            _give_up_pixels(seen, levels, provenance)
        if len(noisy := calibration.noisy_pixels):
            provenance.readings.add("noise")
            provenance.warnings.append(f"Pixels ignored since their noise passes for photons: {len(noisy):,}")
            levels[noisy] = IGNORED
        check_mask(first, levels)
    _give_up_double_pixels(setup, levels, config, provenance)
    if isinstance(geometry := setup.geometry, Detector):
        detector = geometry if np.array_equal(levels, geometry.mask) else replace(geometry, mask=levels)
    else:
        detector = build_detector(
            setup.placement, options, levels, provenance, config.from_parameters, config.ewald_radius_voxels
        )
    if options.q_max_per_angstrom:
        detector = _within(detector, options.q_max_per_angstrom, setup.placement.wavelength_angstrom)
    counter = replace(calibration.counter if calibration else Counter(levels), usable=detector.mask < IGNORED)
    form = _form(setup, config)
    # A map of the pixels is as large as the detector itself.
    setup = replace(setup, placement=replace(setup.placement, points=None))
    return Instrument(setup, detector, counter, glimpse, calibration, form)
