"""Opening what the user points at, and describing it."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from semc_dask.emc.detector import GOOD, IGNORED, MERGE_ONLY, Detector
from semc_dask.emc.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.blacklist import read_blacklist
from semc_dask.formats.options import InputOptions
from semc_dask.formats.project import open_project
from semc_dask.formats.values import read_amounts
from semc_dask.pipeline.compiling import compile_notice
from semc_dask.pipeline.progress import log
from semc_dask.store import layout
from semc_dask.store.reading import Store

_INFO_PATTERNS = 1024


@dataclass(frozen=True)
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
    wavelength_angstrom: float | None
    voxel_per_angstrom: float | None
    edge_resolution_angstrom: float | None
    fit_fluence: bool


def voxel_per_angstrom(detector: Detector, wavelength_angstrom: float | None) -> float | None:
    """The edge of a voxel in q, without 2 pi."""
    radius = detector.ewald_radius_voxels
    return 1 / (wavelength_angstrom * radius) if wavelength_angstrom and radius else None


@contextmanager
def open_input(path: Path, options: InputOptions | None) -> Iterator[Store | Source]:
    """A store as it is, or a project's patterns, ready to import."""
    if not path.exists():
        raise InputError(
            path, "no such file or folder", "Give a Dragonfly config.ini, or a store made by 'semc import'"
        )
    if layout.is_store(path):
        yield Store.open(path)
        return
    with open_project(path) as project:
        config, photons = project.config, project.photons
        for note in config.notes:
            log.info("%s", note)
        options, count = options or InputOptions(), photons.n_patterns
        background = Path(options.background) if options.background else config.background_path
        blacklist = Path(options.blacklist) if options.blacklist else config.blacklist_path
        scales = config.background_scales_path
        left_out = read_blacklist(blacklist, count) if blacklist else np.zeros(count, bool)
        if config.selection:
            left_out[np.flatnonzero(~left_out)[int(config.selection == "odd_only") :: 2]] = True
        extras = [(file.resolve(), file.stat().st_mtime_ns) for file in (background, blacklist, scales) if file]
        stamp = repr((project.stamp, extras, config.selection, config.symmetry))
        yield Source(
            path=photons.path,
            identity=hashlib.sha256(stamp.encode()).hexdigest()[:32],
            detector=project.detector,
            n_patterns=photons.n_patterns,
            read=photons.read,
            fit_fluence=config.fit_fluence,
            wavelength_angstrom=config.wavelength_angstrom,
            background=read_amounts(background, "background", photons.n_pixels, "pixel") if background else None,
            background_scales=read_amounts(scales, "scale", count, "pattern") if scales else None,
            left_out=left_out if left_out.any() else None,
            symmetry=config.symmetry,
        )


def info(source: str | PathLike[str], *, options: InputOptions | None = None) -> Info:
    """Read a Dragonfly config or a store from end to end, and describe it."""
    with compile_notice(), open_input(Path(source), options) as data:
        if isinstance(data, Store):
            detector, _, totals = data.as_given()
        else:
            detector = data.detector
            parts = (data.read(first, first + _INFO_PATTERNS) for first in range(0, data.n_patterns, _INFO_PATTERNS))
            totals = np.concatenate([part.totals(np.ones(len(detector), bool)) for part in parts])
        photons = int(totals.sum())
    facts = data.header if isinstance(data, Store) else data
    voxel = voxel_per_angstrom(detector, facts.wavelength_angstrom)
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
        volume_size=detector.cube_size,
        wavelength_angstrom=facts.wavelength_angstrom,
        voxel_per_angstrom=voxel,
        edge_resolution_angstrom=1 / (voxel * edge) if voxel else None,
        fit_fluence=facts.fit_fluence,
    )
