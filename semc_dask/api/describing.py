"""Reading a data set from end to end, to say what was understood of it."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from semc_dask.api.geometry_checks import GeometryChecks
from semc_dask.api.inputs import open_unchecked
from semc_dask.data.detector import GOOD, IGNORED, MERGE_ONLY
from semc_dask.data.pattern_table import LEFT_OUT
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.options import InputOptions
from semc_dask.preprocess.binning import coarsened
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.files import check_name, replacing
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
    """By a blacklist or a selection. They count in `patterns` and `photons`."""
    has_background: bool
    symmetry: str | None
    warnings: tuple[str, ...]


def _read_through(source: Source) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The sum of the patterns (pixel,), the photons of each (pattern,), and the warnings."""
    doubts, totals, first, count = GeometryChecks(source), np.zeros(source.n_patterns, np.int64), 0, 4
    everywhere = np.ones(len(source.detector), bool)
    while first < source.n_patterns:
        part = doubts.read(first, first + count)
        totals[first : first + count] = part.totals(everywhere)
        first += count
        count = int(np.clip(_READ_ENTRIES * count // (len(part.pixels) + 1), 1, min(8 * count, _MOST_READ_PATTERNS)))
    dark = (
        [] if doubts.powder[source.detector.mask == GOOD].any() else ["No good pixel has a photon, so a run would fail"]
    )
    return doubts.powder, totals, source.warnings() + doubts.warnings() + dark


def _check_picture(path: Path) -> None:
    from semc_dask.report.overview import is_overview

    check_name(path, "a picture", ".png")
    if path.exists() and not (path.is_file() and is_overview(path)):
        raise InputError(path, "exists, and is not a picture from 'semc info'", "Choose another name, or move it away")


def info(
    source: str | PathLike[str], *, options: InputOptions | None = None, plot: str | PathLike[str] | None = None
) -> Info:
    """Read a data set from end to end, and describe it. `plot` is a PNG to draw its summed pattern in."""
    if plot is not None:
        _check_picture(Path(plot))
    with compile_notice(), open_unchecked(Path(source), options) as data:
        if isinstance(data, Store):
            detector, powder, totals = data.as_given()
            warnings, background = [*data.header.warnings, *data.header.input_doubts], data.pixels.background
            left_out = data.header.n_patterns - sum(data.header.setup_patterns)
        else:
            detector, background = data.detector, data.background
            left_out = int(np.count_nonzero(data.table.flag == LEFT_OUT))
            powder, totals, warnings = _read_through(data)
        photons = int(totals.sum())
    for warning in warnings:
        log.warning("Warning: %s", warning)
    if plot is not None:
        from semc_dask.report.overview import draw_overview

        with replacing(Path(plot)) as path:
            draw_overview(path, detector, powder, totals, warnings)
    facts = data.header if isinstance(data, Store) else data
    voxel = detector.voxel_per_angstrom(facts.wavelength_angstrom)
    (inner, outer), edge = detector.range_voxels(MERGE_ONLY), detector.range_voxels()[1]
    levels = np.bincount(detector.mask, minlength=3).tolist()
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
        volume_size=coarsened(detector).cube_size,
        wavelength_angstrom=facts.wavelength_angstrom,
        voxel_per_angstrom=voxel,
        edge_resolution_angstrom=1 / (voxel * edge) if voxel else None,
        fit_fluence=facts.fit_fluence,
        detectors=int(detector.setups.max()) + 1,
        left_out_patterns=left_out,
        has_background=background is not None,
        symmetry=facts.symmetry,
        warnings=tuple(warnings),
    )
