"""Reading a data set from end to end, to say what was understood of it."""

from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np

from semc_dask.api.arrays import Patterns, as_files
from semc_dask.api.geometry_checks import GeometryChecks
from semc_dask.api.inputs import open_unchecked
from semc_dask.api.numerical_guard import numerical_guard
from semc_dask.api.raw_runs import is_mostly_empty
from semc_dask.data.detector import GOOD, IGNORED, MERGE_ONLY
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.options import EV_ANGSTROM, InputOptions
from semc_dask.preprocess import copies, too_bright
from semc_dask.preprocess.binning import cube_size
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.files import check_name, replacing
from semc_dask.runtime.paths import Input, parse_path
from semc_dask.runtime.progress import log
from semc_dask.store.reading import Store

_READ_ENTRIES = 1 << 21
_MOST_READ_PATTERNS = 4096


@dataclass(frozen=True, kw_only=True)
class Info:
    """What was understood of a data set. Ranges of q cover the pixels that are not ignored."""

    patterns: int
    pixels: int
    photons: int
    """The total in the files, masked pixels included."""
    photons_per_pattern: float
    good_pixels: int
    merge_only_pixels: int
    ignored_pixels: int
    q_min_voxels: float
    q_edge_voxels: float
    """Of the outermost good pixel."""
    q_max_voxels: float
    volume_size: int
    """Its voxels are coarser than the detector's by a whole factor if it would else be huge."""
    wavelength_angstrom: float | None
    voxel_per_angstrom: float | None
    edge_resolution_angstrom: float | None
    fit_fluence: bool
    detectors: int
    left_out_patterns: int
    """By a blacklist or a selection, or as copies, empty frames or sums. They count in `patterns` and `photons`."""
    has_background: bool
    symmetry: str | None
    warnings: tuple[str, ...]
    adu_per_photon: float | None = field(default=None, compare=False)
    """The gain that turns the values into photons. A store no longer knows this or the next two."""
    pedestal_adu: float | None = field(default=None, compare=False)
    center_pixels: tuple[float, float] | None = field(default=None, compare=False)
    """On a rectangular detector, the pixel (slow, fast) about which the sum of the patterns is roundest."""
    photon_energy_ev: float | None = None
    distance_mm: float | None = field(default=None, compare=False)
    """Of the first detector, as is the next. A Dragonfly detector file gives neither."""
    pixel_size_mm: float | None = field(default=None, compare=False)


def _read_through(checks: GeometryChecks, source: Source) -> tuple[np.ndarray, int, list[str]]:
    """The photons of each pattern (pattern,), how many patterns are left out, and the warnings."""
    detector, totals, prints = source.detector, np.zeros(source.n_patterns, np.int64), []
    everywhere, first, count = np.ones(len(detector), bool), 0, 1
    most = min(_MOST_READ_PATTERNS, source.most_read_patterns)
    while first < source.n_patterns:
        part = replace(checks.read(first, first + count), rows=source.table.take(span := slice(first, first + count)))
        totals[span] = part.totals(everywhere)
        prints.append(copies.fingerprints(part, detector))
        first += count
        count = int(np.clip(_READ_ENTRIES * count // (len(part.pixels) + 1), 1, min(8 * count, most)))
        del part
    in_use = source.in_use() & ~(bright := checks.drop_too_bright())
    repeated = copies.find(np.concatenate(prints), in_use, checks.powder, detector)
    dark = ["No good pixel has a photon, so a run would fail"] * (not checks.powder.any(where=detector.mask == GOOD))
    warnings = source.warnings() + too_bright.warnings(bright) + copies.warnings(repeated) + checks.warnings() + dark
    return totals, int(np.count_nonzero(repeated | ~in_use)), warnings


def _has_few_bright(totals: np.ndarray) -> bool:
    """Whether most frames have no photons (frame,), or some stand out. Frames that are all alike may be faint hits."""
    middle = np.median(totals) if len(totals) else 1
    return bool(
        not middle or totals.max(initial=0) > middle + 5 * max(1.48 * np.median(abs(totals - middle)), middle**0.5)
    )


def _check_picture(path: Path) -> None:
    from semc_dask.report.overview import is_overview

    check_name(path, "a picture", ".png")
    if path.exists() and not (path.is_file() and is_overview(path)):
        raise InputError(path, "exists, and is not a picture from 'semc info'", "Choose another name, or move it away")


def info(
    source: Patterns,
    *,
    options: InputOptions | None = None,
    plot: str | PathLike[str] | None = None,
) -> Info:
    """Read a data set from end to end, and describe it. `plot` is a PNG to draw its summed pattern in."""
    if picture := None if plot is None else parse_path(plot, "plot"):
        _check_picture(picture)
    with as_files(source, options) as (named, options):
        return _describe(named, options, picture)


def _describe(named: Input, options: InputOptions | None, picture: Path | None) -> Info:
    readout, center, missing = None, None, None
    with numerical_guard(named), compile_notice(), open_unchecked(named, options) as data:
        if isinstance(data, Store):
            detector, powder, totals = data.as_given()
            warnings, background = [*data.header.warnings, *data.header.input_doubts], data.pixels.background
            left_out = data.header.n_patterns - sum(data.header.setup_patterns)
        else:
            detector, background = data.detector, data.background
            totals, left_out, warnings = _read_through(checks := GeometryChecks(data), data)
            powder, center, readout = checks.powder, checks.center_pixels, data.readout
            missing = checks.missing
            if _has_few_bright(totals[data.in_use() & ~checks.drop_too_bright()]) and is_mostly_empty(data):
                warnings.append(
                    "Most frames are empty, with nothing in them but the background. 'semc triage' finds and sorts "
                    "the hits, and 'semc run' finds them for itself"
                )
            if missing is not None and detector.setup_of is not None:
                # As if each setup had all of the patterns.
                missing = missing * len(totals) / np.bincount(data.table.setup)[detector.setup_of]
        photons, recording = int(totals.sum()), data.recording
    facts = data.header if isinstance(data, Store) else data
    voxel = detector.voxel_per_angstrom(facts.wavelength_angstrom)
    for warning in warnings:
        log.warning("Warning: %s", warning)
    if picture:
        from semc_dask.report.overview import draw_overview

        with replacing(picture) as path:
            draw_overview(path, detector, powder, totals, warnings, missing, readout, voxel)
    (inner, outer), edge = detector.range_voxels(MERGE_ONLY), detector.range_voxels()[1]
    levels = [int(np.count_nonzero(detector.mask == level)) for level in range(3)]
    return Info(
        patterns=facts.n_patterns,
        pixels=len(detector),
        photons=photons,
        photons_per_pattern=photons / facts.n_patterns,
        good_pixels=levels[GOOD],
        merge_only_pixels=levels[MERGE_ONLY],
        ignored_pixels=levels[IGNORED],
        q_min_voxels=inner,
        q_edge_voxels=edge,
        q_max_voxels=outer,
        volume_size=cube_size(detector),
        wavelength_angstrom=facts.wavelength_angstrom,
        voxel_per_angstrom=voxel,
        edge_resolution_angstrom=1 / (voxel * edge) if voxel else None,
        fit_fluence=facts.fit_fluence,
        detectors=int(detector.setups.max()) + 1,
        left_out_patterns=left_out,
        has_background=background is not None,
        symmetry=facts.symmetry,
        warnings=tuple(warnings),
        adu_per_photon=readout.adu_per_photon if readout else None,
        pedestal_adu=readout.pedestal_adu if readout and readout.adu_per_photon else None,
        center_pixels=center,
        photon_energy_ev=facts.wavelength_angstrom and EV_ANGSTROM / facts.wavelength_angstrom,
        distance_mm=recording.distance_mm,
        pixel_size_mm=recording.pixel_size_mm,
    )
