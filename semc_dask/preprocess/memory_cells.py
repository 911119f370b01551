"""Pixels that are noisy in one memory cell of a detector, and sound in the others."""

from dataclasses import replace

import numpy as np

from semc_dask.constants.hits import FALSE_BAD_SHARE
from semc_dask.data.photons import WHOLE, Photons, entries, offsets
from semc_dask.runtime.simd import kernel

_BRIGHTER = 1.5
"""The pulses of one cell may be so much stronger than the others'."""


@kernel
def _count_high(
    starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, rows: np.ndarray, limits: np.ndarray, times: np.ndarray
) -> None:
    for frame in range(len(rows)):
        own = times[rows[frame]]
        for entry in entries(starts, frame):
            pixel = np.uint32(pixels[entry])
            own[pixel] += counts[entry] > limits[pixel]


def find_bad_pixels(photons: Photons, n_pixels: int) -> np.ndarray:
    """The pairs (pair, 2) of a cell and a pixel that is high in it far more often than in the other cells.

    Hits fall on all cells alike, and light a pixel only once however bright they are, so they need not be known.
    """
    from scipy.special import bdtrc

    cells, rows, n_frames = np.unique(photons.table.cell, return_inverse=True, return_counts=True)
    limits, found = (2 * photons.powder(n_pixels) // len(photons)).astype(np.int32), [np.zeros((0, 2), np.int32)]
    times = np.zeros((len(cells), n_pixels), np.uint16 if n_frames.max() < 1 << 16 else np.uint32)
    _count_high(*photons.arrays, rows, limits, times)
    in_all = times.sum(0, dtype=np.float32)
    for cell, own, count in zip(cells.tolist(), times, n_frames.tolist(), strict=True):
        pixels = np.flatnonzero(own > 3 + in_all * (2 * count / len(photons)))
        if cell < 0 or count == len(photons) or not len(pixels):
            continue
        rates = np.minimum(_BRIGHTER * (in_all[pixels] - own[pixels] + 1) / (len(photons) - count), 1)
        chances = bdtrc(own[pixels].astype(int) - 1, count, rates.astype(float))
        # As Benjamini and Hochberg do, since the pixels of a patch vouch for each other.
        ranked = np.sort(chances)
        limit = ranked[ranked < FALSE_BAD_SHARE * np.arange(1, len(ranked) + 1) / n_pixels].max(initial=-1)
        found.append(np.column_stack(np.broadcast_arrays(cell, pixels[chances <= limit])).astype(np.int32))
    return np.concatenate(found)


def find_bad_cells(cells: np.ndarray, is_hit: np.ndarray) -> np.ndarray:
    """The cells in which most frames pass for hits, and far more than in the others. Both arrays are (frame,)."""
    from scipy.special import bdtrc

    numbers, rows, n_frames = np.unique(cells, return_inverse=True, return_counts=True)
    n_hits = np.bincount(rows, is_hit).astype(int)
    rates = np.minimum(2 * _BRIGHTER * (is_hit.sum() - n_hits + 1) / (len(cells) - n_frames + 1), 1)
    return numbers[
        (numbers >= 0) & (2 * n_hits > n_frames) & (bdtrc(n_hits - 1, n_frames, rates) < FALSE_BAD_SHARE / 10)
    ]


def mask_cells(photons: Photons, cells: np.ndarray, bad_pixels: np.ndarray) -> Photons:
    """Frames of these cells (frame,), in which the `bad_pixels` (pair, 2), sorted by cell, are missing."""
    firsts, stops = (np.searchsorted(bad_pixels[:, 0], cells, side) for side in ("left", "right"))
    if not len(rows := np.flatnonzero(stops > firsts)):
        return photons
    starts = offsets(stops - firsts)
    pixels = bad_pixels[np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], stops - firsts), 1].astype(np.int32)

    def drop(held: Photons) -> Photons:
        keep, lengths = np.ones(len(held.pixels), bool), np.diff(held.starts)
        for row in rows.tolist():
            span = slice(held.starts[row], held.starts[row + 1])
            keep[span] = ~np.isin(held.pixels[span], pixels[starts[row] : starts[row + 1]])
            lengths[row] = np.count_nonzero(keep[span])
        return replace(held, starts=offsets(lengths), pixels=held.pixels[keep], counts=held.counts[keep])

    missing = Photons(starts, pixels, np.full(len(pixels), WHOLE, np.int32))
    if photons.missing is not None:
        missing = Photons.added([drop(photons.missing), missing])
    return replace(drop(photons), missing=missing)
