"""What a store holds, and where. See docs/store.md."""

import json
import re
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import zarr

from semc_dask.emc.detector import Detector
from semc_dask.emc.photons import Photons, offsets
from semc_dask.errors import InputError
from semc_dask.store.arrays import REIMPORT, read_sections, write_sections

_FORMAT, _FORMAT_VERSION = "semc-dask patterns", 1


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
    """(pixel,), int64: the sum of all patterns, without their strays."""


def is_store(path: Path) -> bool:
    """Whether a path is, or was meant to be, a Zarr store."""
    return path.is_dir() and (path.suffix == ".zarr" or (path / "zarr.json").exists())


def _checksum(fields: dict) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True).encode())


def write_header(store: Path, header: Header) -> None:
    """Complete a store: without its header it does not open."""
    fields = asdict(header)
    zarr.open_group(store, mode="a").update_attributes(
        {"format": _FORMAT, "format_version": _FORMAT_VERSION, "header": fields, "header_crc32": _checksum(fields)}
    )


def is_ours(store: Path) -> bool:
    """Whether semc wrote this store, whole or damaged as it may now be."""
    try:
        return _FORMAT.encode() in (store / "zarr.json").read_bytes()
    except OSError:
        return False


def foreign_files(store: Path) -> list[str]:
    """Whatever somebody else has put in a store's folder."""
    return sorted(path.name for path in store.iterdir() if not re.fullmatch(r"zarr\.json|pixels|block_\d+", path.name))


def read_header(store: Path) -> Header:
    """Read and check a store's header."""
    if not is_ours(store):
        raise InputError(store, "is not a complete semc store", "Make one with 'semc import'")
    try:
        attributes = json.loads(json.dumps(zarr.open_group(store, mode="r").attrs.asdict()))
        version = int(attributes["format_version"])
        if version <= _FORMAT_VERSION:
            fields = attributes["header"]
            if _checksum(fields) != attributes["header_crc32"]:
                raise ValueError("wrong checksum")
            return Header(**fields | {"count_moments": tuple(fields["count_moments"])})
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(store, f"has a damaged header ({error})", REIMPORT) from error
    raise InputError(store, f"has format version {version}, from a later semc", "Upgrade semc-dask")


_PIXEL_TYPES = ("<f8", "<f8", "<i4", "<i4", "<i8")


def write_pixels(store: Path, identity: str, pixels: Pixels) -> None:
    """Write the detector, its shells and the powder pattern."""
    detector = pixels.detector
    fields = (detector.q_voxels, detector.correction, detector.mask, pixels.shell_of, pixels.powder)
    sections = [
        np.ascontiguousarray(field, kind).ravel().view("<i4") for field, kind in zip(fields, _PIXEL_TYPES, strict=True)
    ]
    write_sections(store, identity, "pixels", sections)


def read_pixels(store: Path, header: Header) -> Pixels:
    """The inverse of `write_pixels`."""
    sections = read_sections(store, header.identity, "pixels", range(len(_PIXEL_TYPES)))
    q_voxels, correction, mask, shell_of, powder = (
        s.copy().view(kind) for s, kind in zip(sections, _PIXEL_TYPES, strict=True)
    )
    return Pixels(
        Detector(q_voxels.reshape(-1, 3), correction, mask.astype(np.uint8), header.ewald_radius_voxels),
        shell_of,
        powder,
    )


def _block_name(block: int) -> str:
    return f"block_{block:06d}"


def write_block(store: Path, identity: str, block: int, photons: Photons, strays: Photons, pixels: Pixels) -> None:
    """Write patterns as one section for each shell, one for merge-only pixels, and one for all the rest."""
    shell_of, n_shells = pixels.shell_of, int(pixels.shell_of.max()) + 1
    section_of = np.where(shell_of >= 0, shell_of, n_shells - 1 + pixels.detector.mask.astype(np.int32))
    parts = photons.split(section_of.astype(np.int32), n_shells + 2)
    parts[-1] = Photons.added([parts[-1], strays])
    sections = [np.concatenate([np.diff(part.starts), part.pixels, part.counts], dtype=np.int32) for part in parts]
    write_sections(store, identity, _block_name(block), sections)


def read_block(store: Path, header: Header, block: int, sections: range) -> Photons:
    """The photons that some sections hold of a block's patterns."""
    size, parts = header.block_size(block), []
    for words in read_sections(store, header.identity, _block_name(block), sections):
        parts.append(Photons(offsets(words[:size]), *words[size:].reshape(2, -1)))
    return Photons.added(parts)
