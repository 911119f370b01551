"""What a store holds, and where. See docs/reference/store.md."""

import json
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike

from semc_dask.checks import check_version
from semc_dask.data.detector import Detector
from semc_dask.data.geometry_form import OTHER
from semc_dask.data.pattern_table import IDENTIFIERS, LEFT_OUT, USED, PatternTable
from semc_dask.data.recording import Recording, Scatterer
from semc_dask.data.rings import Rings
from semc_dask.errors import InputError
from semc_dask.store.arrays import REIMPORT, read_sections, write_sections

_FORMAT, _FORMAT_VERSION = "semc-dask patterns", 6
"""Version 2 adds missing values, 3 growth, 4 given fluences, 5 the short entries of blocks.py, and 6 files,
identifiers and the recording.
"""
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
_GROWTH_KEYS = ("revision", "pixels_revision", "identity", "n_patterns", "n_shells", "fringe_voxels")
"""The stored names of the fields of `Growth`, in their order."""
_RECORDING_KEYS = ("files", "distance_mm", "pixel_size_mm", "selection", "geom", "panel_quadrants")
_DETECTOR_TYPES = ("<f8", "<f8", "<i4", "<i4")
_TYPES: dict[str, tuple[DTypeLike, ...]] = {
    "pixels": (*_DETECTOR_TYPES, "<i4", "<i8", "<f8", "<f8"),
    "given": (*_DETECTOR_TYPES, "<i8"),
    "patterns": ("u1", "<i4", "<f4"),
    "start": ("<i4", "<c8"),
    "fluences": ("<f8",),
    "files": ("<i4",),
    "identifiers": ("<i4", "<i8", "<i4", "<f4"),
    "recording": ("u1", "i1", "i1"),
    "halves": ("i1",),
    "ledger": ("u1", "<i4", "<u8", "<i4", "u1"),
}
_REVISED = ("patterns", "identifiers", "halves", "ledger")
_NEXT_HEADER = "zarr.json.new"


@dataclass(frozen=True)
class Growth:
    """What a store that has been added to must remember. No node is ever changed: a new one gets a new name."""

    revision: int
    pixels_revision: int
    """The revision that last changed the node `pixels`."""
    identity: str
    """This and the rest are as at the import, on which the checksums, the blocks and the bins still depend."""
    n_patterns: int
    n_shells: int
    fringe_voxels: float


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
    """Whether any pattern lacks a value. Before version 3, the version itself said so."""
    geometry_form: str = OTHER
    """It only words a message, so it is stored beside the other keys, outside their checksum."""
    growth: Growth | None = None

    @property
    def has_given_fluences(self) -> bool:
        """Whether a file has fixed each pattern's fluence."""
        return "fluences" in self.optional_nodes

    @property
    def imported(self) -> Growth:
        """Its `growth`, or what that would start from."""
        return self.growth or Growth(0, 0, self.identity, self.n_patterns, self.n_shells, self.fringe_voxels)

    def node(self, kind: str) -> str:
        """The name of one of the nodes other than the blocks."""
        revision = self.imported.pixels_revision if kind == "pixels" else self.imported.revision * (kind in _REVISED)
        return f"{kind}_{revision}" if revision else kind

    def block_node(self, block: int) -> str:
        """The name of a block. One that is not as it was imported also says how many patterns it holds."""
        size = self.block_size(block)
        is_imported = size == min(self.block_patterns, self.imported.n_patterns - block * self.block_patterns)
        return block_name(block) if is_imported else f"{block_name(block)}_{size}"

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
    fields = {key: getattr(header, field) for key, field in _HEADER_KEYS.items()} | {"has_missing": header.has_missing}
    if header.growth:
        fields["growth"] = dict(zip(_GROWTH_KEYS, astuple(header.growth), strict=True))
    attributes = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "header": fields,
        "header_crc32": _checksum(fields),
        "geometry_form": header.geometry_form,
    }
    group = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    # Not every release of Zarr replaces this file in one move, and a growing store depends on that.
    with (store / _NEXT_HEADER).open("w") as file:
        json.dump(group, file, indent=2)
        file.flush()
        os.fsync(file.fileno())
    (store / _NEXT_HEADER).replace(store / "zarr.json")


def is_ours(store: Path) -> bool:
    """Whether semc wrote this store, whole or damaged as it may now be."""
    try:
        return _FORMAT.encode() in (store / "zarr.json").read_bytes()
    except OSError:
        return False


def foreign_files(store: Path) -> list[str]:
    """Whatever somebody else has put in a store's folder."""
    nodes = _nodes(store)
    return sorted({path.name for path in store.iterdir()} - {"zarr.json", _NEXT_HEADER, *nodes})


def _nodes(store: Path) -> set[str]:
    ours = re.compile(rf"(block_\d+|{'|'.join(_TYPES)})(_\d+)?")
    return {path.name for path in store.iterdir() if ours.fullmatch(path.name)}


def unused_nodes(store: Path, headers: Sequence[Header]) -> set[str]:
    """The nodes that none of these revisions of a store refers to."""
    unused = _nodes(store)
    for header in headers:
        unused -= {*map(header.node, _TYPES), *map(header.block_node, range(header.n_blocks))}
    return unused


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
        growth, has_missing = fields.pop("growth", None), fields.pop("has_missing", attributes["format_version"] > 1)
        values: dict[str, Any] = {
            _HEADER_KEYS[key]: tuple(v) if isinstance(v, list) else v for key, v in fields.items()
        }
        form = str(attributes.get("geometry_form", OTHER))
        growth = growth and Growth(*(growth[key] for key in _GROWTH_KEYS))
        return Header(**values, has_missing=has_missing, geometry_form=form, growth=growth)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(store, f"has a damaged header ({error})", REIMPORT) from error


def _write(store: Path, identity: str, node: str, fields: Sequence[np.ndarray | None]) -> str:
    """An absent field is an empty section, and one of bytes is filled up to whole words with zeros."""
    arrays = (np.zeros(0) if field is None else field for field in fields)
    pairs = zip(arrays, _TYPES[node.partition("_")[0]], strict=True)
    flat = (np.ascontiguousarray(values, kind).ravel().view("u1") for values, kind in pairs)
    write_sections(store, identity, node, [np.pad(each, (0, -len(each) % 4)).view("<i4") for each in flat])
    return node


def _read(store: Path, header: Header, node: str) -> list[np.ndarray]:
    sections = read_sections(store, header.imported.identity, header.node(node), range(len(_TYPES[node])))
    return [section.copy().view(kind) for section, kind in zip(sections, _TYPES[node], strict=True)]


def _detector_fields(detector: Detector) -> list[np.ndarray | None]:
    return [detector.q_voxels, detector.correction, detector.mask, detector.setup_of]


def _detector(fields: list[np.ndarray], ewald_radius_voxels: float | None) -> Detector:
    q_voxels, correction, mask, setup_of = fields[:4]
    setups = setup_of if len(setup_of) else None
    return Detector(q_voxels.reshape(-1, 3), correction, mask.astype(np.uint8), ewald_radius_voxels, setups)


def write_pixels(store: Path, identity: str, pixels: Pixels, node: str = "pixels") -> None:
    """Write the detector that the blocks refer to, and what is known of each of its pixels."""
    rest = [pixels.shell_of, pixels.powder, pixels.expected, pixels.background]
    _write(store, identity, node, [*_detector_fields(pixels.detector), *rest])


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


def write_patterns(store: Path, identity: str, table: PatternTable, node: str = "patterns") -> None:
    """Write what the files and the screen say of each pattern."""
    kinds = np.select([table.flag == LEFT_OUT, table.screened_out], [_LEFT_OUT, _SCREENED_OUT], _PASSED)
    given = [table.known.get(name) for name in ("setup", "background_scale")]
    _write(store, identity, node, [kinds, *given])


def write_fluences(store: Path, identity: str, fluences: np.ndarray) -> str:
    """Write the given fluences (pattern,). Return the node's name."""
    return _write(store, identity, "fluences", [fluences])


def write_files(store: Path, identity: str, files: np.ndarray) -> str:
    """Write the number of each pattern's file (pattern,). Return the node's name."""
    return _write(store, identity, "files", [files])


def _read_files(store: Path, header: Header) -> np.ndarray:
    """(pattern,). Patterns that were added after the import count as one more file."""
    files = _read(store, header, "files")[0]
    return np.pad(files, (0, header.n_patterns - len(files)), constant_values=files.max() + 1)


def write_identifiers(store: Path, identity: str, table: PatternTable, node: str = "identifiers") -> str:
    """Write which pulse each pattern is. Return the node's name."""
    return _write(store, identity, node, [table.known.get(name) for name in IDENTIFIERS])


def _read_identifiers(store: Path, header: Header) -> dict[str, np.ndarray]:
    sections = _read(store, header, "identifiers") if "identifiers" in header.optional_nodes else []
    return {name: values for name, values in zip(IDENTIFIERS, sections, strict=False) if len(values)}


def write_recording(store: Path, identity: str, recording: Recording, quadrant_of_bin: np.ndarray | None) -> str:
    """Write it, with the quadrant of each of the store's own pixels. Return the node's name."""
    scatterer = recording.scatterer and astuple(recording.scatterer)
    facts = {key: getattr(recording, key) for key in _RECORDING_KEYS} | {"scatterer": scatterer}
    text = np.frombuffer(json.dumps(facts).encode(), np.uint8)
    # With 1 added, the zeros that fill the last word stand out.
    quadrants = (None if each is None else each + 1 for each in (recording.quadrant_of, quadrant_of_bin))
    return _write(store, identity, "recording", [text, *quadrants])


def read_recording(store: Path, header: Header) -> tuple[Recording, np.ndarray | None]:
    """The inverse of `write_recording`."""
    if "recording" not in header.optional_nodes:
        return Recording(), None
    text, *sections = _read(store, header, "recording")
    facts = json.loads(text.tobytes().rstrip(b"\0"))
    of_pixel, of_bin = (each[each > 0] - 1 if len(each) else None for each in sections)
    if known := facts["scatterer"]:
        facts["scatterer"] = Scatterer(known[0], known[1], tuple(known[2]))
    facts["files"] = tuple(facts["files"])
    return Recording(**facts, quadrant_of=of_pixel), of_bin


def read_patterns(store: Path, header: Header) -> PatternTable:
    """The inverse of `write_patterns`, `write_fluences`, `write_files` and `write_identifiers`."""
    kinds, setups, scales = _read(store, header, "patterns")
    kinds = kinds[: header.n_patterns]
    return PatternTable(
        header.n_patterns,
        flag=np.where(kinds == _LEFT_OUT, np.uint8(LEFT_OUT), np.uint8(USED)),
        screened_out=kinds == _SCREENED_OUT,
        setup=setups if len(setups) else None,
        file=_read_files(store, header) if "files" in header.optional_nodes else None,
        background_scale=scales if len(scales) else None,
        given_fluence=_read(store, header, "fluences")[0] if header.has_given_fluences else None,
        half=_read(store, header, "halves")[0][: header.n_patterns] if header.growth else None,
        **_read_identifiers(store, header),
    )


def write_growth(store: Path, header: Header, table: PatternTable, ledger: Sequence[np.ndarray]) -> None:
    """Write the nodes that each revision of a growing store has anew. See ledger.py for the last."""
    identity = header.imported.identity
    write_patterns(store, identity, table, header.node("patterns"))
    write_identifiers(store, identity, table, header.node("identifiers"))
    _write(store, identity, header.node("halves"), [table.half])
    _write(store, identity, header.node("ledger"), ledger)


def read_ledger(store: Path, header: Header) -> list[np.ndarray]:
    """The sections that `write_growth` was given."""
    return _read(store, header, "ledger")


def write_start(store: Path, identity: str, coefficients: np.ndarray) -> str:
    """Write a start model (shell, degree, order). Return the node's name."""
    return _write(store, identity, "start", [np.array(coefficients.shape), coefficients])


def read_start(store: Path, header: Header) -> np.ndarray | None:
    """The inverse of `write_start`."""
    if "start" not in header.optional_nodes:
        return None
    shape, values = _read(store, header, "start")
    return values.reshape(shape)


def block_name(block: int) -> str:
    """The node of a block that is as it was imported."""
    return f"block_{block:06d}"
