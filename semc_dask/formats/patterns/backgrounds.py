"""The photons that come without a particle: from the user, from the frames' file, or from read-out noise."""

from pathlib import Path

import numpy as np

from semc_dask.data.detector import IGNORED
from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.arrays.numbering import Numbering
from semc_dask.formats.arrays.values import checked_amounts, read_amounts, read_array
from semc_dask.formats.dragonfly.config import Config
from semc_dask.formats.files.hdf5 import reading
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.geometry.metadata import Metadata, unit_of
from semc_dask.formats.patterns.companions import BACKGROUND_SCALES, BACKGROUNDS, Companions
from semc_dask.formats.patterns.concatenated_files import ConcatenatedFiles
from semc_dask.formats.patterns.instrument import Instrument
from semc_dask.formats.patterns.setups import Survey

_RINGS = 8


def _filled(scales: np.ndarray, name: str, provenance: Provenance) -> np.ndarray:
    """European XFEL's scripts write a negative scale, or NaN, for a train without a frame to measure it by."""
    if (sound := (scales >= 0) & (scales < 1e30)).all():
        return scales
    count = np.count_nonzero(~sound)
    provenance.warnings.append(f"{name} is negative or not finite for {count:,} patterns, which get the median")
    return np.where(sound, scales, np.median(scales[sound]) if sound.any() else 1)


def _fits(background: np.ndarray, scale: float, instrument: Instrument) -> bool:
    """Whether the frames hold at least so many photons, at every distance from the beam.

    `background` is that of the glimpse's pixels.
    """
    assert instrument.glimpse is not None
    pixels = instrument.glimpse.pixels
    counts = instrument.counter.rounded(instrument.glimpse.sample, pixels)
    present = np.isfinite(counts) & (counts > -5) & instrument.counter.usable[pixels]
    rings = instrument.detector.radius_voxels[pixels].argsort().argsort() * _RINGS // len(pixels)
    seen = np.bincount(rings, np.where(present, counts, 0).clip(0).sum(0))
    due = scale * np.bincount(rings, background * present.sum(0))
    return bool((due <= 1.3 * seen + 5 * np.sqrt(due)).all())


def _in_photons(frames: Frames, values: np.ndarray, unit: str, scale: float, instrument: Instrument) -> str | None:
    """Turn a file's background (pixel,) into photons, and return its unit. None if the frames hold less than that."""
    assert instrument.glimpse is not None
    counter, pixels = instrument.counter, instrument.glimpse.pixels
    if not (sound := np.isfinite(values[pixels]) & counter.usable[pixels]).any():
        return None
    values[~np.isfinite(values) | ~counter.usable] = middle = np.median(values[pixels][sound])
    has_units = counter.adu_per_photon is not None or frames.dark is not None
    if not (has_units and unit in ("adu", "kev", "ev")) and _fits(values[pixels].clip(0), scale, instrument):
        values.clip(0, out=values)
        return "photons"
    if not has_units or unit == "photon":
        return None
    # It may or may not still have the dark and the pedestal.
    dark = frames.dark.repeating(0, 1)[0] if frames.dark else np.broadcast_to(np.float32(0), values.shape)
    if abs(np.nanmedian((values[pixels] - dark[pixels])[sound]) - counter.pedestal_adu) < abs(middle):
        values -= dark
        values -= counter.pedestal_adu
    values /= 1 if counter.adu_per_photon is None else counter.adu_per_photon
    np.fmax(values, 0, out=values)
    return "detector units" if _fits(values[pixels], scale, instrument) else None


def _stated(
    files: ConcatenatedFiles,
    found: Survey,
    number: int,
    instrument: Instrument,
    scales: np.ndarray,
    provenance: Provenance,
) -> np.ndarray | None:
    """The mean of the backgrounds that a setup's files state. Their frames' `scales` (frame,) are filled in."""
    total, used, levels = np.zeros(len(instrument.detector), np.float32), 0, []
    for index in (index for index in instrument.setup.files if found.have_backgrounds[index]):
        frames, span = files[index], slice(*found.starts[index : index + 2])
        assert isinstance(frames, Frames)
        with reading(frames.path):
            if not (held := Companions(frames, provenance).background()):
                continue
            dataset, values, given = held
            each = None if given is None else Metadata(frames, provenance).for_each_frame(given)
            if given is not None and each is None and given.size > 1:
                provenance.doubts.append(f"{BACKGROUND_SCALES} is not used, since it has not one value for each frame")
            elif given is not None and each is None:
                each = np.full(frames.n_patterns, given.item())
            weights = np.ones(frames.n_patterns) if each is None else _filled(each, BACKGROUND_SCALES, provenance)
            weights = weights[: span.stop - span.start]
            fitting = _in_photons(frames, values, unit_of(dataset), float(np.quantile(weights, 0.25)), instrument)
        if not fitting:
            provenance.doubts.append(
                f"The background {dataset.name} of {frames.path.name} is not used, since it is more than the frames "
                "hold. Give the photons expected in one pattern with --background"
            )
            continue
        weighted = f", scaled by {BACKGROUND_SCALES}" * (each is not None)
        provenance.notes.append(f"The background is {dataset.name}, in {fitting}{weighted}")
        own = np.flatnonzero(found.setup_of[span] == number)
        levels.append((span.start + own, weights[own] * values.sum(where=instrument.counter.usable, dtype=float)))
        values *= len(own)
        total, used = total + values if used else values, used + len(own)
    total /= max(used, 1)
    if not (level := total.sum(where=instrument.counter.usable, dtype=float)):
        return None
    provenance.readings.add("background")
    if used < np.count_nonzero(found.setup_of == number):
        provenance.warnings.append("Some files state no background, and are given the mean of the others'")
    for numbers, amounts in levels:
        scales[numbers] = amounts / level
    return total


def _read_scales(path: Path, numbering: Numbering, in_use: np.ndarray, provenance: Provenance) -> np.ndarray:
    """The factors (pattern,) in a bgscale_file. Those of the patterns `in_use` (pattern,), bool, must be sound."""
    names: list[str] = []

    def read(needed: np.ndarray) -> np.ndarray:
        values, name = read_array(path, None, ("scale", BACKGROUND_SCALES), "<f8", needed.shape, "pattern", provenance)
        if (name or "").endswith(BACKGROUND_SCALES):
            names.append(BACKGROUND_SCALES)
            return _filled(values, BACKGROUND_SCALES, provenance)
        return checked_amounts(path, values, "pattern", needed)

    scales = numbering.read(read, in_use)
    # A file of frames has its weights in its own order, even if a list chooses them all.
    return numbering.read(read, in_use, by_frame=True) if names and numbering.frame_of is not None else scales


def run_background(
    files: ConcatenatedFiles,
    found: Survey,
    instruments: list[Instrument],
    left_out: np.ndarray,
    config: Config,
    provenance: Provenance,
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The background (pixel,) over all setups and its scales (pattern,). Either is None if there is none."""
    parts, scales = [], np.ones(len(found.setup_of), np.float32)
    for number, instrument in enumerate(instruments):
        setup, needed = instrument.setup, instrument.detector.mask < IGNORED
        entry, stating = setup.setting[1], [index for index in setup.files if found.have_backgrounds[index]]
        false_photons = instrument.calibration.false_photons if instrument.calibration else None
        part: np.ndarray | None
        if entry and (entry.dataset or not any(entry.path.samefile(config.photons[n].path) for n in stating)):
            if stating:
                provenance.warnings.append(f"The background in the frames' file is not used, but {entry.path.name}")
            shape = setup.placement.shape
            part = read_amounts(entry.path, entry.dataset, BACKGROUNDS, shape, "pixel", needed, provenance)
            # One that was measured with this detector holds its false photons already.
            part = part if false_photons is None else np.maximum(part, false_photons)
        else:
            part = _stated(files, found, number, instrument, scales, provenance)
            if false_photons is not None:
                part = false_photons / scales[found.setup_of == number].mean() + (0 if part is None else part)
        provenance.readings.update([] if false_photons is None else ["noise"])
        parts.append(part)
    path = config.background_scales
    if all(part is None for part in parts):
        provenance.warnings += ["bgscale_file is passed over, since there is no background"] * bool(path)
        return None, None
    scales = _read_scales(path, found.numbering, ~left_out, provenance) if path else found.numbering.take(scales)
    real = instruments[0].detector.correction.dtype
    whole = [
        np.zeros(len(each.detector)) if part is None else part for each, part in zip(instruments, parts, strict=True)
    ]
    background = (whole[0] if len(whole) == 1 else np.concatenate(whole)).astype(real, copy=False)
    return background, scales if path or (scales != 1).any() else None
