"""Opening what the user points at: describing it, and importing it."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from semc_dask.emc.detector import GOOD, IGNORED, MERGE_ONLY, Detector
from semc_dask.errors import InputError
from semc_dask.formats.project import open_project
from semc_dask.pipeline.compiling import compile_notice
from semc_dask.pipeline.files import replacing
from semc_dask.pipeline.progress import log, step
from semc_dask.pipeline.threads import one_blas_thread
from semc_dask.store import layout
from semc_dask.store.reading import Store
from semc_dask.store.writing import Source, write_store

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
def open_input(path: Path) -> Iterator[Store | Source]:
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
        yield Source(
            path=photons.path,
            identity=hashlib.sha256(project.stamp.encode()).hexdigest()[:32],
            detector=project.detector,
            n_patterns=photons.n_patterns,
            read=photons.read,
            fit_fluence=config.fit_fluence,
            wavelength_angstrom=config.wavelength_angstrom,
        )


def info(source: str | PathLike[str]) -> Info:
    """Read a Dragonfly config or a store from end to end, and describe it."""
    with compile_notice(), open_input(Path(source)) as data:
        if isinstance(data, Store):
            header = data.header
            detector, sections = layout.read_pixels(data.path, header).detector, range(header.n_shells + 2)
            parts = (layout.read_block(data.path, header, block, sections) for block in range(header.n_blocks))
        else:
            detector = data.detector
            parts = (data.read(first, first + _INFO_PATTERNS) for first in range(0, data.n_patterns, _INFO_PATTERNS))
        photons = sum(int(part.counts.sum(dtype=np.int64)) for part in parts)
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


def import_source(source: Source, target: Path, overwrite: bool, n_cores: int | None = None) -> Store:
    """Write a store at `target`. What was there stays until the new one is whole."""
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        if not layout.is_ours(target):
            raise InputError(target, "exists, and is not a semc store", "Choose another output, or move this away")
        if not overwrite:
            raise InputError(target, "already holds patterns", "Choose another output, or replace it with --overwrite")
        if foreign := layout.foreign_files(target):
            raise InputError(target, f"also holds {foreign[0]}, which replacing it would delete", "Move that out first")
    if target.exists() and target.samefile("."):
        raise InputError(target, "is the working folder", "Name a new store, such as patterns.zarr")
    with step("Import", source.n_patterns) as progress, replacing(target) as scratch:
        n_strays = write_store(scratch, source, n_cores or os.cpu_count() or 1, progress.advance)
        progress.advance(source.n_patterns, f"{source.n_patterns:,} patterns of {len(source.detector):,} pixels")
    if n_strays:
        log.warning(
            "Left out as cosmic rays or hot pixels: %d counts that each outweigh the rest of their ring", n_strays
        )
    return Store.open(target)


def import_patterns(source: str | PathLike[str], store: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Stream the patterns that a Dragonfly config names into a Zarr store, and return its path."""
    with one_blas_thread, compile_notice(), open_input(Path(source)) as data:
        if isinstance(data, Store):
            raise InputError(source, "is a store already", "Give it to 'semc run' as it is")
        import_source(data, Path(store), overwrite)
    return Path(store)
