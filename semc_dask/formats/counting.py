"""From the values of dense frames to photons."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semc_dask.data.photons import Photons, offsets
from semc_dask.errors import InputError
from semc_dask.formats.frames import Frames
from semc_dask.formats.hdf5 import reading

_STEP_PIXELS = 1 << 21
_MOST_STEP_PIXELS = 1 << 26
_MOST_COUNT = 2**31 - 1
_LEAST_SHARE_OF_ONES = 0.1


def _values(frames: Frames, first: int, stop: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Values (frame, pixel), and the flags of each mask."""
    with reading(frames.path):
        values = frames.values(first, stop)
        return values, [np.broadcast_to(flags(first, values), values.shape) for flags in frames.flags]


def has_single_photons(counts: np.ndarray) -> bool:
    """Whether the values of lit pixels are as often 1 as photon counts are, and detector units are not."""
    return bool(np.count_nonzero(counts == 1) >= _LEAST_SHARE_OF_ONES * len(counts))


@dataclass
class Glimpse:
    """What a few frames show of all. The arrays are (pixel,), and count frames."""

    flagged: np.ndarray
    broken: np.ndarray
    n_frames: int = 0
    photon_like: bool = True

    def add(self, frames: Frames, first: int, stop: int, usable: np.ndarray) -> None:
        """Look at some more frames. `usable` is (pixel,), bool."""
        values, flags = _values(frames, first, stop)
        flagged = np.any(flags, axis=0) if flags else np.zeros(values.shape, bool)
        # Some detectors mark their gaps with the largest integer.
        broken = ~np.isfinite(values) if values.dtype.kind == "f" else values >= np.int64(_MOST_COUNT)
        self.flagged += flagged.sum(0, dtype=np.uint8)
        self.broken += (broken & ~flagged).sum(0, dtype=np.uint8)
        self.n_frames += len(values)
        if self.photon_like:
            lit = values[(values != 0) & usable & ~(flagged | broken)].astype(float)
            self.photon_like = bool(((lit > 0) & (lit == np.rint(lit))).all()) and has_single_photons(lit)


@dataclass(frozen=True, eq=False)
class Counter:
    """Counts the photons on one detector."""

    usable: np.ndarray
    """(pixel,), bool: not ignored. The others may hold anything."""
    adu_per_photon: float | np.ndarray | None
    """One value, or (pixel,). With None the values must be counts already."""

    def _rounded(self, amounts: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        gain = self.adu_per_photon
        return np.floor(amounts / (gain[pixels] if isinstance(gain, np.ndarray) else gain or 1) + 0.5)

    def from_sparse(self, photons: Photons) -> Photons:
        """Convert a photon file that holds detector units."""
        if self.adu_per_photon is None:
            return photons
        counts = np.minimum(self._rounded(photons.counts, photons.pixels), _MOST_COUNT).astype(np.int32)
        return Photons(offsets(counts > 0)[photons.starts], photons.pixels[counts > 0], counts[counts > 0])

    def _lit(self, values: np.ndarray) -> np.ndarray:
        """The flat indices of all that may be a photon or a fault. Only this step costs what the pixels do."""
        if self.adu_per_photon is None:
            return np.flatnonzero(values != 0)
        dark = values < self.adu_per_photon * 0.499
        if values.dtype.kind == "f":
            dark &= values != -np.inf
        return np.flatnonzero(np.logical_not(dark, out=dark))

    @np.errstate(invalid="ignore", over="ignore")
    def _count(self, frames: Frames, first: int, stop: int) -> tuple[Photons, np.ndarray]:
        values, flags = _values(frames, first, stop)
        lit = self._lit(values)
        starts = np.searchsorted(lit, np.arange(len(values) + 1) * values.shape[1])
        rows = np.repeat(np.arange(len(values)), np.diff(starts))
        pixels, amounts = lit - rows * values.shape[1], values.ravel()[lit].astype(float)
        counts, usable = self._rounded(amounts, pixels), self.usable[pixels]
        flagged = usable & np.any([mask[rows, pixels] for mask in flags], axis=0)
        broken = ~(abs(counts) < _MOST_COUNT)
        keep = (counts > 0) & ~(broken | flagged)
        if self.adu_per_photon is None:
            whole = abs(amounts - counts) <= 1e-6 * counts
            if len(odd := np.flatnonzero(~whole & usable & ~(broken | flagged))):
                raise InputError(
                    frames.path,
                    f"pattern {first + rows[odd[0]]} has {amounts[odd[0]]:.6g} in pixel {pixels[odd[0]]}, "
                    "which is not a photon count",
                    "For detector units give --adu-per-photon. Values that are photons already, with read-out noise "
                    "or without Poisson noise, are rounded by --adu-per-photon 1",
                )
            keep &= whole
        lost = [np.bincount(rows[chosen], minlength=len(values)) for chosen in (broken & usable & ~flagged, flagged)]
        photons = Photons(offsets(keep)[starts], pixels[keep].astype(np.int32), counts[keep].astype(np.int32))
        return photons, np.array(lost)

    def from_dense(self, frames: Frames, first: int, stop: int) -> Iterator[tuple[Photons, np.ndarray]]:
        """Photons, a few frames at a time, with the usable values lost to (NaN or flags, frame)."""
        size, together = math.prod(frames.shape), frames.stored_together
        # Frames that are compressed together are best read together.
        step = max(min(max(_STEP_PIXELS // size // together, 1) * together, _MOST_STEP_PIXELS // size), 1)
        for start in range(first - first % step, stop, step):
            yield self._count(frames, max(start, first), min(start + step, stop))
