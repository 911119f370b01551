"""Zarr arrays of 32-bit words that never read back wrong.

Zarr reads a missing chunk as zeros and cannot tell a chunk from its neighbour. So each run of words
also has a CRC-32 of its content, its store's identity and its array's name, kept in the array's attributes.
"""

import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import zarr
from zarr.api import asynchronous
from zarr.codecs import BloscCodec, Crc32cCodec

from semc_dask.errors import InputError
from semc_dask.runtime.coroutines import in_this_thread

_CHUNK_WORDS = 1 << 18
REIMPORT = "Import the data again, with --overwrite"


def _checksum(words: np.ndarray, identity: str, name: str) -> int:
    return zlib.crc32(words.data, zlib.crc32(f"{identity}/{name}".encode()))


def write_sections(store: Path, identity: str, name: str, sections: Sequence[np.ndarray]) -> None:
    """Write flat int32 arrays as one Zarr array, each from the start of a chunk, so that none shares one."""
    chunk_words = int(np.clip(np.mean([len(section) for section in sections]), 256, _CHUNK_WORDS))
    rows = np.cumsum([0, *(-(-len(section) // chunk_words) for section in sections)])
    words = np.zeros((rows[-1], chunk_words), "<i4")
    index = []
    for row, section in zip(rows, sections, strict=False):
        target = words[row:].reshape(-1)[: len(section)]
        target[:] = section
        index.append([int(row), len(section), _checksum(target, identity, name)])
    in_this_thread(_write(store, name, words, index))


async def _write(store: Path, name: str, words: np.ndarray, index: list) -> None:
    array = await asynchronous.create_array(
        store,
        name=name,
        shape=words.shape,
        dtype=words.dtype,
        chunks=(1, words.shape[1]),
        # No section holds this in every word, so a lost chunk is sure to change its checksum.
        fill_value=-(2**31) + 12345,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=4), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes={"sections": index},
        overwrite=True,
        config={"write_empty_chunks": True},
    )
    await array.setitem(slice(None), words)


async def _read(node: Path, which: range) -> tuple[np.ndarray, np.ndarray]:
    """The rows (row, word) that hold some sections, and their part of the index."""
    array = await asynchronous.open_array(store=node, mode="r", zarr_format=3)
    index = np.array(array.attrs["sections"], np.int64)[which]
    first, stop = index[0, 0], index[-1, 0] - -index[-1, 1] // array.shape[1]
    return np.asarray(await array.getitem(slice(int(first), int(stop)))), index


def count_sections(store: Path, name: str) -> int:
    """How many sections an array has, of which some have been read already."""
    return len(np.array(zarr.open_array(store / name, mode="r", zarr_format=3).attrs["sections"]))


def read_sections(store: Path, identity: str, name: str, which: range) -> list[np.ndarray]:
    """Read consecutive sections, touching only their own chunks."""
    try:
        words, index = in_this_thread(_read(store / name, which))
    except (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError) as error:
        raise InputError(store / name, f"is missing or has a damaged chunk ({error})", REIMPORT) from error
    sections = [words[row - index[0, 0] :].reshape(-1)[:length] for row, length, _ in index]
    for section, (_, length, checksum) in zip(sections, index, strict=True):
        if len(section) != length or _checksum(section, identity, name) != checksum:
            raise InputError(store / name, "has a missing or damaged chunk", REIMPORT)
    return sections
