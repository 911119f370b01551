"""What a store holds, and where. See docs/reference/store.md."""

import json
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike

from semc_dask.checks import check_version
from semc_dask.data.detector import Detector
from semc_dask.data.geometry_form import OTHER
from semc_dask.data.pattern_table import LEFT_OUT, USED, PatternTable
from semc_dask.data.photons import Photons, offsets
from semc_dask.data.rings import Rings
from semc_dask.errors import InputError
from semc_dask.store.arrays import REIMPORT, count_sections, read_sections, write_sections

_FORMAT, _FORMAT_VERSION = "semc-dask patterns", 2
"""Version 2 adds missing values, and is written only if there are any. Other stores stay readable as version 1."""
_PASSED, _SCREENED_OUT, _LEFT_OUT = 0, 1, 2
"""A pattern's kind, as it is stored."""
_HEADER_KEYS = {
    "identity": "identity",
    "n_patterns": "n_patterns",
    "block_patterns": "block_patterns",
    "n_shells": "n_shells",
    "fringe_voxels": "fringe_voxels",
    "fit_fluence": "fit_fluence",
    "count_moments": "count_moments",
    "wavelength_angstrom": "wavelength_angstrom",
    "ewald_radius_voxels": "ewald_radius_voxels",
    "voxel_factor": "voxel_factor",
    "setup_patterns": "setup_patterns",
    "symmetry": "symmetry",
    "optional_nodes": "optional_nodes",
    "warnings": "warnings",
    "doubts": "input_doubts",
}
"""Each stored key, and the field of `Header` that holds it. A field that is added needs a default for old stores."""
_DETECTOR_TYPES = ("<f8", "<f8", "<i4", "<i4")
_TYPES: dict[str, tuple[DTypeLike, ...]] = {
    "pixels": (*_DETECTOR_TYPES, "<i4", "<i8", "<f8", "<f8"),
    "given": (*_DETECTOR_TYPES, "<i8"),
    "patterns": ("u1", "<i4", "<f4"),
    "start": ("<i4", "<c8"),
}


@dataclass(frozen=True)
class Header:
    """The store's own attributes."""

    identity: str
    """The same for two stores only if they came from the same files."""
    n_patterns: int
    block_patterns: int
    n_shells: int
    fringe_voxels: float
    fit_fluence: bool
    count_moments: tuple[float, ...]
    """`fluence.moments` of the good pixels' photons, with 1 expected of each pattern."""
    wavelength_angstrom: float | None
    ewald_radius_voxels: float | None
    """In the files' own voxels."""
    voxel_factor: int
    """How many of those make a voxel of the store."""
    setup_patterns: tuple[int, ...]
    """The patterns in use from each detector."""
    symmetry: str | None
    optional_nodes: tuple[str, ...]
    warnings: tuple[str, ...]
    input_doubts: tuple[str, ...]
    """What may be wrong with the geometry or the units."""
    has_missing: bool = False
    """Whether any pattern lacks a value. It is stored as the format's version."""
    geometry_form: str = OTHER
    """It only words a message, and is stored beside the other keys, where the first release passes over it."""

    @property
    def n_blocks(self) -> int:
        """How many blocks of patterns there are. The last may be short."""
        return -(-self.n_patterns // self.block_patterns)

    def block_size(self, block: int) -> int:
        """The patterns in one block."""
        return min(self.block_patterns, self.n_patterns - block * self.block_patterns)


@dataclass(frozen=True, eq=False)
class Pixels:
    """All that the store holds for each pixel."""

    detector: Detector
    shell_of: np.ndarray
    """(pixel,), int32: -1 unless the pixel is good."""
    powder: np.ndarray
    """(pixel,), int64: the sum of the patterns in use, without their hot pixels."""
    expected: np.ndarray
    """(pixel,): the signal that a featureless particle would give in one pattern."""
    background: np.ndarray | None
    """(pixel,)."""

    def shells(self) -> Rings:
        """The pixels that orient, by shell."""
        return Rings(self.detector, self.shell_of, self.expected, self.background)


def is_store(path: Path) -> bool:
    """Whether a path is, or was meant to be, a Zarr store."""
    return path.is_dir() and (path.suffix == ".zarr" or (path / "zarr.json").exists())


def _checksum(fields: dict) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True).encode())


def write_header(store: Path, header: Header) -> None:
    """Complete a store: without its header it does not open."""
    fields = {key: getattr(header, field) for key, field in _HEADER_KEYS.items()}
    version = _FORMAT_VERSION if header.has_missing else 1
    zarr.open_group(store, mode="a").update_attributes(
        {"format": _FORMAT, "format_version": version, "header": fields, "header_crc32": _checksum(fields)}
        | {"geometry_form": header.geometry_form}
    )


def is_ours(store: Path) -> bool:
    """Whether semc wrote this store, whole or damaged as it may now be."""
    try:
        return _FORMAT.encode() in (store / "zarr.json").read_bytes()
    except OSError:
        return False


def foreign_files(store: Path) -> list[str]:
    """Whatever somebody else has put in a store's folder."""
    ours = "|".join([r"zarr\.json", r"block_\d+", *_TYPES])
    return sorted(path.name for path in store.iterdir() if not re.fullmatch(ours, path.name))


def read_header(store: Path) -> Header:
    """Read and check a store's header."""
    if not is_ours(store):
        raise InputError(store, "is not a complete semc store", "Make one with 'semc import'")
    try:
        attributes = json.loads(json.dumps(zarr.open_group(store, mode="r").attrs.asdict()))
        check_version(store, int(attributes["format_version"]), _FORMAT_VERSION)
        fields = attributes["header"]
        if _checksum(fields) != attributes["header_crc32"]:
            raise ValueError("wrong checksum")
        values: dict[str, Any] = {
            _HEADER_KEYS[key]: tuple(v) if isinstance(v, list) else v for key, v in fields.items()
        }
        form = str(attributes.get("geometry_form", OTHER))
        return Header(**values, has_missing=int(attributes["format_version"]) > 1, geometry_form=form)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(store, f"has a damaged header ({error})", REIMPORT) from error


def _write(store: Path, identity: str, node: str, fields: Sequence[np.ndarray | None]) -> str:
    """An absent field is an empty section."""
    arrays = (np.zeros(0) if field is None else field for field in fields)
    pairs = zip(arrays, _TYPES[node], strict=True)
    write_sections(store, identity, node, [np.ascontiguousarray(a, kind).ravel().view("<i4") for a, kind in pairs])
    return node


def _read(store: Path, header: Header, node: str) -> list[np.ndarray]:
    sections = read_sections(store, header.identity, node, range(len(_TYPES[node])))
    return [section.copy().view(kind) for section, kind in zip(sections, _TYPES[node], strict=True)]


def _detector_fields(detector: Detector) -> list[np.ndarray | None]:
    return [detector.q_voxels, detector.correction, detector.mask, detector.setup_of]


def _detector(fields: list[np.ndarray], ewald_radius_voxels: float | None) -> Detector:
    q_voxels, correction, mask, setup_of = fields[:4]
    setups = setup_of if len(setup_of) else None
    return Detector(q_voxels.reshape(-1, 3), correction, mask.astype(np.uint8), ewald_radius_voxels, setups)


def write_pixels(store: Path, identity: str, pixels: Pixels) -> None:
    """Write the detector that the blocks refer to, and what is known of each of its pixels."""
    rest = [pixels.shell_of, pixels.powder, pixels.expected, pixels.background]
    _write(store, identity, "pixels", [*_detector_fields(pixels.detector), *rest])


def read_pixels(store: Path, header: Header) -> Pixels:
    """The inverse of `write_pixels`."""
    fields, radius = _read(store, header, "pixels"), header.ewald_radius_voxels
    shell_of, powder, expected, background = fields[4:]
    detector = _detector(fields, radius and radius / header.voxel_factor)
    return Pixels(detector, shell_of, powder, expected, background if len(background) else None)


def write_given(store: Path, identity: str, detector: Detector, powder: np.ndarray) -> str:
    """Keep the files' own detector, and the sum of the patterns (pixel,) on it. Return the node's name."""
    return _write(store, identity, "given", [*_detector_fields(detector), powder])


def read_given(store: Path, header: Header) -> tuple[Detector, np.ndarray]:
    """The inverse of `write_given`, which the pixels stand in for if they are the same."""
    if "given" not in header.optional_nodes:
        pixels = read_pixels(store, header)
        return pixels.detector, pixels.powder
    fields = _read(store, header, "given")
    return _detector(fields, header.ewald_radius_voxels), fields[4]


def write_patterns(store: Path, identity: str, table: PatternTable) -> None:
    """Write what the files and the screen say of each pattern."""
    kinds = np.select([table.flag == LEFT_OUT, table.screened_out], [_LEFT_OUT, _SCREENED_OUT], _PASSED)
    given = [table.known.get(name) for name in ("setup", "background_scale")]
    _write(store, identity, "patterns", [np.pad(kinds, (0, -len(kinds) % 4)), *given])


def read_patterns(store: Path, header: Header) -> PatternTable:
    """The inverse of `write_patterns`."""
    kinds, setups, scales = _read(store, header, "patterns")
    kinds = kinds[: header.n_patterns]
    return PatternTable(
        header.n_patterns,
        flag=np.where(kinds == _LEFT_OUT, np.uint8(LEFT_OUT), np.uint8(USED)),
        screened_out=kinds == _SCREENED_OUT,
        setup=setups if len(setups) else None,
        background_scale=scales if len(scales) else None,
    )


def write_start(store: Path, identity: str, coefficients: np.ndarray) -> str:
    """Write a start model (shell, degree, order). Return the node's name."""
    return _write(store, identity, "start", [np.array(coefficients.shape), coefficients])


def read_start(store: Path, header: Header) -> np.ndarray | None:
    """The inverse of `write_start`."""
    if "start" not in header.optional_nodes:
        return None
    shape, values = _read(store, header, "start")
    return values.reshape(shape)


def _block_name(block: int) -> str:
    return f"block_{block:06d}"


def write_block(
    store: Path,
    identity: str,
    block: int,
    photons: Photons,
    hot_counts: Photons,
    shell_of: np.ndarray,
    mask: np.ndarray,
) -> None:
    """Write patterns as one section for each shell, one for merge-only pixels, and one for all the rest.

    If they lack any values, as many sections again list those.
    """
    n_shells = int(shell_of.max()) + 1
    section_of = np.where(shell_of >= 0, shell_of, n_shells - 1 + mask.astype(np.int32)).astype(np.int32)
    parts = photons.split(section_of, n_shells + 2)
    parts[-1] = Photons.added([parts[-1], hot_counts])
    if photons.missing is not None:
        # What is missing comes in runs of pixels, so the steps between them compress to almost nothing.
        missing = photons.missing.split(section_of, n_shells + 2)
        parts += [replace(part, pixels=np.diff(part.pixels, prepend=np.int32(0))) for part in missing]
    sections = [np.concatenate([np.diff(part.starts), part.pixels, part.counts], dtype=np.int32) for part in parts]
    write_sections(store, identity, _block_name(block), sections)


def read_block(store: Path, header: Header, block: int, sections: range) -> Photons:
    """The photons that some sections hold of a block's patterns, with what is missing from the same pixels."""
    size, name, shift = header.block_size(block), _block_name(block), header.n_shells + 2

    def parts(which: range) -> list[Photons]:
        found = read_sections(store, header.identity, name, which)
        return [Photons(offsets(words[:size]), *words[size:].reshape(2, -1)) for words in found]

    photons = Photons.added(parts(sections))
    if not header.has_missing or count_sections(store, name) == shift:
        return photons
    steps = parts(range(sections.start + shift, sections.stop + shift))
    missing = Photons.added([replace(part, pixels=np.cumsum(part.pixels, dtype=np.int32)) for part in steps])
    return replace(photons, missing=missing) if len(missing.pixels) else photons
