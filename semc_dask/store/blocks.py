"""The photons of a block of patterns, as the sections of one node. See docs/reference/store.md."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.data.photons import Photons, offsets
from semc_dask.store.arrays import count_sections, read_sections, write_sections
from semc_dask.store.layout import Header, block_name

_MOST_SHORT = 0xFFFF


def _section(part: Photons) -> np.ndarray:
    """Entries take two bytes for a pixel and two for a count if all fit, which halves the cost of a store."""
    lengths, values = np.diff(part.starts), (part.pixels, part.counts)
    # A negative step between missing pixels shows as a large number.
    if any(np.asarray(each, np.int32).view(np.uint32).max(initial=0) > _MOST_SHORT for each in values):
        return np.concatenate([lengths, *values], dtype="<i4")
    words = np.empty(len(lengths) + len(part.pixels), "<i4")
    words[: len(lengths)], entries = lengths, words[len(lengths) :]
    np.left_shift(part.counts, 16, out=entries, casting="unsafe")
    np.bitwise_or(entries, part.pixels, out=entries, casting="unsafe")
    return words


def _photons(words: np.ndarray, n_patterns: int) -> Photons:
    """The inverse of `_section`."""
    starts, entries = offsets(words[:n_patterns]), words[n_patterns:]
    if len(entries) > starts[-1]:
        return Photons(starts, *entries.reshape(2, -1))
    return Photons(starts, entries & _MOST_SHORT, (entries.view("<u4") >> 16).view(np.int32))


def write_block(
    store: Path,
    identity: str,
    block: int | str,
    photons: Photons,
    hot_counts: Photons,
    shell_of: np.ndarray,
    mask: np.ndarray,
) -> None:
    """Write patterns as one section for each shell, one for merge-only pixels, and one for all the rest.

    If they lack any values, as many sections again list those. `block` is its number, or the name of its node.
    """
    n_shells = int(shell_of.max()) + 1
    section_of = np.where(shell_of >= 0, shell_of, n_shells - 1 + mask.astype(np.int32)).astype(np.int32)
    parts = photons.split(section_of, n_shells + 2)
    parts[-1] = Photons.added([parts[-1], hot_counts])
    if photons.missing is not None:
        # What is missing comes in runs of pixels, so the steps between them compress to almost nothing.
        missing = photons.missing.split(section_of, n_shells + 2)
        parts += [replace(part, pixels=np.diff(part.pixels, prepend=np.int32(0))) for part in missing]
    write_sections(store, identity, block if isinstance(block, str) else block_name(block), list(map(_section, parts)))


def read_block(store: Path, header: Header, block: int, sections: range) -> Photons:
    """The photons that some sections hold of a block's patterns, with what is missing from the same pixels."""
    size, name, shift = header.block_size(block), header.block_node(block), header.imported.n_shells + 2

    def parts(which: range) -> list[Photons]:
        return [_photons(words, size) for words in read_sections(store, header.imported.identity, name, which)]

    photons = Photons.added(parts(sections))
    if not header.has_missing or count_sections(store, name) == shift:
        return photons
    steps = parts(range(sections.start + shift, sections.stop + shift))
    missing = Photons.added([replace(part, pixels=np.cumsum(part.pixels, dtype=np.int32)) for part in steps])
    return replace(photons, missing=missing) if len(missing.pixels) else photons
