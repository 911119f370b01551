"""The copies of a run's hits, by which a triage resumes, and sorts them anew without reading the run again.

They are NumPy archives that hold nothing pickled. One that is damaged or of another version counts as absent.
"""

import hashlib
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from semc_dask.data.detector import Detector
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.runtime.files import replacing

_FORMAT_VERSION = 1
Arrays = dict[str, np.ndarray]


class DamagedError(Exception):
    """A copy cannot be read, so its run has to be."""


def _save(path: Path, **arrays: np.ndarray | None) -> None:
    held: dict = {name: values for name, values in arrays.items() if values is not None}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, format_version=_FORMAT_VERSION, **held)


def _load(path: Path) -> Arrays:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if (found := dict(archive)).pop("format_version") == _FORMAT_VERSION:
                return found
    except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
        pass
    path.unlink(missing_ok=True)
    raise DamagedError(path)


@dataclass(frozen=True, eq=False)
class Block:
    """What has been found in some frames of one run and one setup."""

    frames: np.ndarray
    """(frame,): their rising numbers among the run's patterns."""
    sigmas: np.ndarray
    """(frame,): how far each stands out of the background."""
    is_hit: np.ndarray
    n_misses: int
    miss_photons: np.ndarray
    """(2, pixel), float32: the sum of the misses, and that of the photons that they expected, where each had values."""
    bad_pixels: np.ndarray
    """(pair, 2): a memory cell and a pixel, sorted by cell."""
    bad_cells: np.ndarray
    background_photons: np.ndarray
    """(hit,): what each hit's pulse would have given without a particle."""
    events: np.ndarray
    """(hit,): CrystFEL's names."""
    hits: Photons


def write_block(folder: Path, number: int, block: Block) -> None:
    """Into the folder of a run's hits."""
    hits, fields = block.hits, {name: np.asarray(values) for name, values in vars(block).items() if name != "hits"}
    for prefix, entries in ("hit_", hits), ("missing_", hits.missing):
        if entries is not None:
            fields |= {prefix + name: getattr(entries, name) for name in ("starts", "pixels", "counts")}
    _save(folder / f"{number}.npz", **fields)


def has_block(folder: Path, number: int) -> bool:
    """Whether it has been written."""
    return (folder / f"{number}.npz").is_file()


def read_block(folder: Path, number: int) -> Block:
    """The inverse of `write_block`."""
    found: dict = _load(folder / f"{number}.npz")
    hits, missing = (
        [found.pop(prefix + name, None) for name in ("starts", "pixels", "counts")] for prefix in ("hit_", "missing_")
    )
    photons = Photons(hits[0], hits[1], hits[2], None, None if missing[0] is None else Photons(*missing))
    return Block(n_misses=int(found.pop("n_misses")), hits=photons, **found)


@dataclass(frozen=True, eq=False)
class Layout:
    """All of a run but its frames."""

    table: PatternTable
    n_blocks: int
    detector: Detector
    detector_digest: str
    wavelength_angstrom: float | None
    quadrant_of: np.ndarray | None
    stated_background: np.ndarray | None


def write_layout(folder: Path, source: Source, n_blocks: int) -> None:
    """Into the folder of a run's hits. Runs share their detector, which lies beside those folders."""
    detector, scale = source.detector, [source.detector.ewald_radius_voxels or 0, source.wavelength_angstrom or 0]
    pixels = {name: getattr(detector, name) for name in ("q_voxels", "correction", "mask", "setup_of")}
    pixels |= {"scale": np.array(scale), "quadrant_of": source.recording.quadrant_of}
    digest = hashlib.sha256(b"".join(each.tobytes() for each in pixels.values() if each is not None)).hexdigest()[:16]
    if not (path := folder.with_name(f"detector-{digest}.npz")).exists():
        _save(path, **pixels)
    facts = {"n_blocks": np.array(n_blocks), "digest": np.array(digest), "stated_background": source.background}
    _save(folder / "run.npz", **facts, **source.table.known)


def read_layout(folder: Path) -> Layout:
    """The inverse of `write_layout`."""
    columns = _load(folder / "run.npz")
    n_blocks, digest, stated = (
        int(columns.pop("n_blocks")),
        str(columns.pop("digest")),
        columns.pop("stated_background", None),
    )
    pixels = _load(folder.with_name(f"detector-{digest}.npz"))
    radius, wavelength = (value or None for value in pixels["scale"].tolist())
    detector = Detector(pixels["q_voxels"], pixels["correction"], pixels["mask"], radius, pixels.get("setup_of"))
    table = PatternTable(len(columns["index"]), **columns)
    return Layout(table, n_blocks, detector, digest, wavelength, pixels.get("quadrant_of"), stated)
