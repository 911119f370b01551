"""Reading a run's frames in blocks, and finding the hits, the background and the bad pixels of each."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.data.pattern_table import LEFT_OUT
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import NONE
from semc_dask.formats.patterns.arrivals import Arrival
from semc_dask.formats.triage.hit_files import Block, write_block
from semc_dask.preprocess import hot_pixels, memory_cells
from semc_dask.preprocess.hit_finding import find_hits
from semc_dask.runtime.threads import one_blas_thread

_BLOCK_ENTRIES, _BLOCK_FRAMES = 1 << 23, (256, 1 << 15)
_CELL_PIXELS, _LEAST_CELLS, _CELL_FRAMES = 1 << 24, 8, 48
"""A block counts for each of its cells and pixels. It needs several cells to compare, and many frames of each."""
_PROBED_FRAMES = 8


def read_frames(source: Source, numbers: np.ndarray) -> Photons:
    """The patterns with these rising numbers, with their rows of the table."""
    most, parts = source.most_read_patterns, []
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
        parts += [
            source.read(at, min(at + most, int(run[-1]) + 1)) for at in range(int(run[0]), int(run[-1]) + 1, most)
        ]
    return replace(Photons.joined(parts), rows=source.table.take(numbers))


def cut_blocks(source: Source) -> list[np.ndarray]:
    """The rising numbers of each block's frames. A block has one setup, some neighbouring cells, and many trains."""
    probed = read_frames(source, np.unique(np.linspace(0, source.n_patterns - 1, _PROBED_FRAMES).astype(int)))
    lengths = np.diff(probed.starts) + (0 if probed.missing is None else np.diff(probed.missing.starts))
    size = int(np.clip(_BLOCK_ENTRIES / (np.median(lengths) + 1), *_BLOCK_FRAMES))
    n_cells, ranks = len(numbers := np.unique(source.table.cell)), np.searchsorted(numbers, source.table.cell)
    together = max(min(_CELL_PIXELS // len(source.detector), size // _CELL_FRAMES), _LEAST_CELLS)
    groups = source.table.setup.astype(int) * n_cells + ranks * max(n_cells // together, 1) // n_cells
    members = (np.flatnonzero(groups == group) for group in np.unique(groups))
    return [part for own in members for part in np.array_split(own, -(-len(own) // size))]


def scan_frames(source: Source, numbers: np.ndarray, heeds_table: bool = False) -> Block:
    """Of the patterns with these rising numbers. If it `heeds_table`, the hits are those that are not left out."""
    assert source.name_events
    detector, photons = source.detector, read_frames(source, numbers)
    cells = photons.table.cell
    photons = hot_pixels.separate(photons, hot_pixels.wide_rings(detector))[0]
    bad_pixels = memory_cells.find_bad_pixels(photons, len(detector))
    photons = memory_cells.mask_cells(photons, cells, bad_pixels)
    found = find_hits(detector, photons, source.background)
    bad_cells = memory_cells.find_bad_cells(cells, found.is_hit)
    is_sound = ~np.isin(cells, bad_cells)
    is_hit = photons.table.flag != LEFT_OUT if heeds_table else found.is_hit & is_sound
    is_miss = found.is_miss & is_sound & ~is_hit
    # The misses are nearly all the frames, so their sum is quicker found from the others'.
    powder = photons.powder(len(detector)) - photons.take(np.flatnonzero(~is_miss)).powder(len(detector))
    expected = found.background_photons * is_miss
    exposure = (expected.sum() - photons.missing_shares(len(detector), expected)) * (
        detector.setups == photons.table.setup[0]
    )
    return Block(
        numbers,
        found.sigmas.astype(np.float32),
        is_hit,
        int(is_miss.sum()),
        np.array([powder, exposure], np.float32),
        bad_pixels,
        bad_cells,
        found.background_photons[is_hit],
        np.array([name.encode() for name in source.name_events(numbers[is_hit])], bytes),
        photons.take(np.flatnonzero(is_hit)),
    )


@one_blas_thread
def scan_block(arrival: Arrival, numbers: np.ndarray, folder: Path, number: int) -> None:
    """The task that reads some frames of a file, and writes what it finds into the folder of that run's hits."""
    options = arrival.config.options
    with arrival.opened(options, Provenance()) as source:
        write_block(folder, number, scan_frames(source, numbers, (options.hit_dataset or NONE).lower() != NONE))
