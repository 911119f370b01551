"""From the values of dense frames to photons, and to the pixels that have no value."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from semc_dask.data.losses import ABSENT, FILLER, FLAGGED, Losses
from semc_dask.data.photons import WHOLE, Photons, offsets
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Flags, Frames
from semc_dask.formats.files.hdf5 import reading

_STEP_PIXELS = 1 << 21
_MOST_STEP_PIXELS = 1 << 26
_MOST_COUNT = 2**31 - 1
_LEAST_FILLER = 10


def is_filler(values: np.ndarray) -> np.ndarray:
    """Where values are what writers put in place of a reading, which is mostly the end of their type's range."""
    if values.dtype.kind == "b":
        return np.zeros(values.shape, bool)
    if values.dtype.kind == "f":
        found = ~(abs(values) < min(float(np.finfo(values.dtype).max), _MOST_COUNT * 1e20))
    else:
        # Dectris marks bad pixels with the value below the largest.
        limits = np.iinfo(values.dtype)
        found = values >= min(limits.max - (limits.bits > 8), _MOST_COUNT)
        if limits.min:
            found |= values <= max(limits.min, -_MOST_COUNT)
    # A 16-bit filler survives the conversion to a wider type.
    return found | (values == 65535) if values.dtype.itemsize > 2 else found


@dataclass(frozen=True, eq=False)
class Batch:
    """A few frames as their file has them. The arrays are (frame or 1, pixel)."""

    frames: Frames
    numbers: np.ndarray
    """(frame,), in the file."""
    values: np.ndarray
    flagged: list[tuple[Flags, np.ndarray]]
    dark: np.ndarray | None

    @classmethod
    def read(cls, frames: Frames, first: int, stop: int) -> "Batch":
        """Consecutive frames."""
        with reading(frames.path):
            # Masks do not depend on the values, and go first so that both are never in memory at once.
            blank = np.empty((stop - first, 0))
            flagged = [(flags, flags.test(first, blank)) for flags in frames.flags if flags.kind == FLAGGED]
            held = frames.values(first, stop)
            values = np.ma.getdata(held)
            flagged += [(flags, flags.test(first, values)) for flags in frames.flags if flags.kind != FLAGGED]
            dark = frames.dark.repeating(first, len(values)) if frames.dark else None
        if np.ma.isMaskedArray(held):
            flagged.insert(0, (Flags(lambda *_: held, ABSENT), np.ma.getmaskarray(held)))
        # A frame with one value throughout is no measurement, whatever that value is.
        ends = values[:, 0]
        same = (ends == values[:, -1]) & (ends == values[:, values.shape[1] // 2]) & (abs(ends * 1.0) >= _LEAST_FILLER)
        if same.any():
            same[same] = (values[same] == ends[same, None]).all(1)
            flagged.append((Flags(lambda *_: same, FILLER), np.broadcast_to(same[:, None], values.shape)))
        return cls(frames, np.arange(first, stop), values, flagged, dark)

    def take(self, rows: np.ndarray) -> "Batch":
        """Some of these frames."""
        flagged = [(flags, mask if len(mask) == 1 else mask[rows]) for flags, mask in self.flagged]
        dark = self.dark if self.dark is None or len(self.dark) == 1 else self.dark[rows]
        return Batch(self.frames, self.numbers[rows], self.values[rows], flagged, dark)

    def having(self, more: tuple[Flags, ...]) -> "Batch":
        """With further flags, which depend on the values alone."""
        return replace(self, flagged=[*self.flagged, *((flags, flags.test(0, self.values)) for flags in more)])


def batches(frames: Frames, first: int, stop: int) -> Iterator[Batch]:
    """A range of frames, a few at a time."""
    size, together = math.prod(frames.shape), frames.stored_together
    # Frames that are compressed together are best read together.
    step = max(min(max(_STEP_PIXELS // size // together, 1) * together, _MOST_STEP_PIXELS // size), 1)
    for start in range(first - first % step, stop, step):
        yield Batch.read(frames, max(start, first), min(start + step, stop))


def _at(array: np.ndarray, rows: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return array[0][pixels] if len(array) == 1 else array[rows, pixels]


@dataclass(frozen=True, eq=False)
class Counter:
    """Counts the photons on one detector."""

    usable: np.ndarray
    """(pixel,), bool: not ignored. The others may hold anything."""
    adu_per_photon: float | np.ndarray | None = None
    """One value, or (pixel,). With None the values must be counts already."""
    pedestal_adu: float = 0.0
    least_photons: float = -_MOST_COUNT
    """A value that would be fewer photons than this is a filler."""
    flags: tuple[Flags, ...] = ()
    """Those that the files do not state, and a look at their values has shown to be needed."""
    _matters: WeakKeyDictionary[Flags, bool] = field(default_factory=WeakKeyDictionary, init=False)

    def _can_matter(self, flags: Flags, mask: np.ndarray) -> bool:
        """A file's one mask mostly rules out only what is ignored anyway, and then costs nothing for each frame."""
        if flags.is_fixed and flags not in self._matters:
            self._matters[flags] = bool((mask & self.usable).any())
        return not flags.is_fixed or self._matters[flags]

    def _gain(self, pixels: np.ndarray | slice) -> float | np.ndarray:
        gain = self.adu_per_photon
        return gain[pixels] if isinstance(gain, np.ndarray) else gain or 1

    def rounded(self, amounts: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The nearest counts to values (..., entry) without their dark, in the pixels (entry,)."""
        if self.adu_per_photon is None:
            return np.floor(amounts + 0.5)
        return np.floor((amounts - self.pedestal_adu) / self._gain(pixels) + 0.5)

    def from_sparse(self, photons: Photons) -> Photons:
        """Convert a photon file that holds detector units."""
        if self.adu_per_photon is None:
            return photons
        counts = np.minimum(self.rounded(photons.counts, photons.pixels), _MOST_COUNT).astype(np.int32)
        return Photons(offsets(counts > 0)[photons.starts], photons.pixels[counts > 0], counts[counts > 0])

    def _lit(self, batch: Batch, span: slice) -> np.ndarray:
        """The flat indices of all that may be a photon or a fault. Only this step costs what the pixels do."""
        values = batch.values[:, span] if batch.dark is None else batch.values[:, span] - batch.dark[:, span]
        if self.adu_per_photon is None:
            return np.flatnonzero(values != 0)
        gain = self._gain(span)
        quiet = values < self.pedestal_adu + gain * 0.499
        if values.dtype.kind in "if" or self.pedestal_adu:
            lowest = -np.inf if values.dtype.kind != "i" else np.iinfo(values.dtype).min
            quiet &= values > np.maximum(self.pedestal_adu + self.least_photons * gain, lowest)
        return np.flatnonzero(np.logical_not(quiet, out=quiet))

    @np.errstate(invalid="ignore", over="ignore")
    def _entries(self, batch: Batch, span: slice, fillers: list[np.ndarray]) -> Photons:
        """The photons in a span of pixels. The places (2, entry) of fillers in usable pixels are added to the list."""
        lit, width = self._lit(batch, span), span.stop - span.start
        starts = np.searchsorted(lit, np.arange(len(batch.values) + 1) * width)
        rows = np.repeat(np.arange(len(batch.values)), np.diff(starts))
        raw, pixels = batch.values[:, span].ravel()[lit], lit - (rows * width - span.start)
        amounts = raw.astype(float) if batch.dark is None else raw - _at(batch.dark, rows, pixels).astype(float)
        counts, usable = self.rounded(amounts, pixels), self.usable[pixels]
        dropped = ~((counts < _MOST_COUNT) & (counts > self.least_photons)) | is_filler(raw)
        if dropped.any():
            fillers.append(np.array([rows[dropped & usable], pixels[dropped & usable]]))
        for flags, mask in batch.flagged:
            # The photons of a pixel that is masked throughout are kept, as they are with any other mask.
            dropped |= _at(mask, rows, pixels) & (usable | (flags.kind != FLAGGED))
        keep = (counts > 0) & ~dropped
        if self.adu_per_photon is None and (raw.dtype.kind != "u" or batch.dark is not None):
            whole = abs(amounts - counts) <= 1e-6 * counts
            if len(odd := np.flatnonzero(~whole & usable & ~dropped)):
                raise InputError(
                    batch.frames.path,
                    f"pattern {batch.numbers[rows[odd[0]]]} has {amounts[odd[0]]:.6g} in pixel {pixels[odd[0]]}, "
                    "which is not a photon count",
                    "For detector units give --adu-per-photon. Values that are photons already, with read-out noise "
                    "or without Poisson noise, are rounded by --adu-per-photon 1",
                )
            keep &= whole
        if keep.all():
            return Photons(starts, pixels.astype(np.int32), counts.astype(np.int32))
        return Photons(offsets(keep)[starts], pixels[keep].astype(np.int32), counts[keep].astype(np.int32))

    def count(self, batch: Batch) -> tuple[Photons, np.ndarray]:
        """The photons with what is missing of them, and their columns of `Losses.counts`."""
        batch = replace(batch, flagged=[pair for pair in batch.flagged if self._can_matter(*pair)])
        batch, fillers, (count, size) = batch.having(self.flags), list[np.ndarray](), batch.values.shape
        spans = (slice(at, min(at + _STEP_PIXELS, size)) for at in range(0, size, _STEP_PIXELS))
        parts = [self._entries(batch, span, fillers) for span in spans]
        photons, losses = parts[0] if len(parts) == 1 else Photons.added(parts), Losses(count).counts
        reasons = [(flags.kind, hit) for flags, mask in batch.flagged if (hit := mask & self.usable).any()]
        if any(places.size for places in fillers):
            reasons.append((FILLER, marked := np.zeros((count, size), bool)))
            marked[*np.concatenate(fillers, axis=1)] = True
        if not reasons:
            return photons, losses
        lost, so_far = np.zeros((count, size), bool), np.zeros(count, np.intp)
        for kind, hit in reasons:
            lost |= hit
            total = np.array([np.count_nonzero(row) for row in lost])
            losses[kind] += total - so_far
            so_far = total
        empty = so_far == np.count_nonzero(self.usable)
        lost[empty], losses[:, empty], losses[-1] = False, 0, empty
        if not len(places := np.flatnonzero(lost)):
            return photons, losses
        starts, pixels = offsets(so_far * ~empty), (places % size).astype(np.int32)
        return replace(photons, missing=Photons(starts, pixels, np.full(len(pixels), WHOLE, np.int32))), losses
