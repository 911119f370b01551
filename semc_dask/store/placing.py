"""Finding a further file's pixels among those of a store, or adding them as another setup."""

from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.following import SAME_BACKGROUND, SAME_MASK, SAME_PLACE_PIXELS, SAME_SCALE
from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.data.photons import WHOLE, Photons, offsets
from semc_dask.data.source import Source
from semc_dask.preprocess import binning, hot_pixels, survey
from semc_dask.store import import_plan
from semc_dask.store.layout import Header, Pixels

_SAMPLE_PATTERNS = 200


@dataclass(frozen=True, eq=False)
class Placing:
    """The way from one source's patterns to the store's."""

    pixels: Pixels
    """The store's, with any setups that the source adds."""
    wide_rings: np.ndarray
    bins: binning.Bins
    pixel_of: np.ndarray
    """(bin,), int32: the store's pixel."""
    setup_of: np.ndarray
    """(the source's setup,): the store's."""
    background_factors: np.ndarray
    """(the source's setup,): its background over the store's."""

    def _moved(self, photons: Photons) -> Photons:
        missing = None if photons.missing is None else self._moved(photons.missing)
        return replace(photons, pixels=self.pixel_of[photons.pixels], missing=missing)

    def photons(self, given: Photons) -> tuple[Photons, Photons]:
        """Patterns on the store's pixels, and their hot pixels."""
        rows = given.table
        scales = rows.background_scale * self.background_factors[rows.setup]
        rows = rows.having(
            setup=None if self.pixels.detector.setup_of is None else self.setup_of[rows.setup],
            background_scale=None if self.pixels.background is None else scales,
        )
        usual, hot = (self._moved(self.bins.photons(part)) for part in hot_pixels.separate(given, self.wide_rings))
        return replace(usual, rows=rows), hot


def _in_voxels_of(header: Header, source: Source) -> Detector:
    """The source's detector. A voxel is one over the wavelength times the radius of the Ewald sphere."""
    detector, factor = source.detector, 1.0
    if header.ewald_radius_voxels and detector.ewald_radius_voxels:
        factor *= header.ewald_radius_voxels / detector.ewald_radius_voxels
    if header.wavelength_angstrom and source.wavelength_angstrom:
        factor *= header.wavelength_angstrom / source.wavelength_angstrom
    if (divisor := header.voxel_factor / (1 if abs(factor - 1) < SAME_SCALE else factor)) == 1:
        return detector
    return replace(detector, q_voxels=detector.q_voxels / divisor)


def _part(detector: Detector, span: slice) -> Detector:
    return Detector(detector.q_voxels[span], detector.correction[span], detector.mask[span])


def _spans(detector: Detector) -> list[slice]:
    """The pixels of each setup."""
    bounds = np.searchsorted(detector.setups, np.arange(detector.setups[-1] + 2)).tolist()
    return list(map(slice, bounds[:-1], bounds[1:]))


def _background_factor(pixels: Pixels, span: slice, new: Detector, background: np.ndarray | None) -> float | None:
    """By what a setup's background must be multiplied to be the new one; None if the two setups are not the same."""
    old, used = _part(pixels.detector, span), new.mask < IGNORED
    if not np.array_equal(old.mask, new.mask):
        return None
    ratios = new.correction[used] / old.correction[used]
    shift_voxels = abs(old.q_voxels - new.q_voxels)[used].max()
    if shift_voxels > SAME_PLACE_PIXELS * new.pitch_voxels or np.ptp(ratios) > 2 * SAME_SCALE * ratios.mean():
        return None
    if background is None:
        return 1.0
    known = np.zeros(len(new)) if pixels.background is None else pixels.background[span]
    factor = float(background @ used / (known @ used or np.inf))
    excess = abs(background - factor * known) @ used
    return factor if excess <= SAME_BACKGROUND * ((pixels.expected[span] + background) @ used) else None


def featureless(known: Detector, expected: np.ndarray, detector: Detector) -> np.ndarray:
    """The signal (pixel,) on a detector of the round particle that gives `expected` (pixel,) on a `known` one."""
    used = np.flatnonzero(known.mask < IGNORED)
    used = used[np.argsort(known.radius_voxels[used])]
    profile = expected[used] / np.maximum(known.correction[used], 1e-300)
    return detector.correction * np.interp(detector.radius_voxels, known.radius_voxels[used], profile)


def _extended(pixels: Pixels, new: Detector, background: np.ndarray | None, mean: np.ndarray, fringe: float) -> Pixels:
    """With one more setup, whose correction is scaled so that its `mean` pattern has the others' radial profile."""
    old, expected_background = pixels.detector, np.zeros(len(new)) if background is None else background
    expected, (inner, outer) = featureless(old, pixels.expected, new), old.range_voxels()
    shared = (new.mask == GOOD) & (new.radius_voxels >= inner) & (new.radius_voxels <= outer)
    seen, predicted = (mean - expected_background) @ shared, expected @ shared
    scale = seen / predicted if seen > 0 and predicted > 0 else 1.0
    detector = Detector(
        np.concatenate([old.q_voxels, new.q_voxels]),
        np.concatenate([old.correction, scale * new.correction]),
        np.concatenate([old.mask, new.mask]),
        old.ewald_radius_voxels,
        np.concatenate([old.setups, np.full(len(new), old.setups[-1] + 1, np.int32)]),
    )
    before = np.zeros(len(old)) if pixels.background is None else pixels.background
    return Pixels(
        detector,
        survey.choose_shells(detector, fringe),
        np.pad(pixels.powder, (0, len(new))),
        np.concatenate([pixels.expected, scale * expected]),
        None if background is None and pixels.background is None else np.concatenate([before, expected_background]),
    )


def _mean_pattern(source: Source, setup: int) -> np.ndarray:
    """(pixel,), of some of one setup's patterns."""
    first, powder, count = int(np.argmax(source.table.setup == setup)), np.zeros(len(source.detector)), 0
    for photons, in_use in import_plan.pieces(source, first, first + _SAMPLE_PATTERNS, _SAMPLE_PATTERNS):
        own = np.flatnonzero(in_use & (photons.table.setup == setup))
        powder, count = powder + photons.take(own).powder(len(powder)), count + len(own)
    return powder / max(count, 1)


def with_mask(source: Source, mask: np.ndarray) -> Source:
    """With this mask (pixel,) in place of its own, if they are much the same. What it ignored is then missing."""
    detector = source.detector
    if len(mask) != len(detector) or detector.setup_of is not None or np.mean(mask != detector.mask) > SAME_MASK:
        return source
    is_lost = (detector.mask == IGNORED) & (mask < IGNORED)
    if not (np.isfinite(detector.q_voxels[is_lost]).all() and (detector.correction[is_lost] > 0).all()):
        return source
    lost, is_bad = np.flatnonzero(is_lost).astype(np.int32), (is_lost | (mask == IGNORED)).astype(np.int32)

    def read(first: int, stop: int) -> Photons:
        photons = source.read(first, stop)
        pixels = np.tile(lost, len(photons))
        missing = Photons(offsets(np.full(len(photons), len(lost))), pixels, np.full(len(pixels), WHOLE, np.int32))
        if photons.missing is not None:
            missing = Photons.added([photons.missing.split(is_bad, 2)[0], missing])
        return replace(photons.split(is_bad, 2)[0], missing=missing if len(missing.pixels) else None)

    return replace(source, detector=replace(detector, mask=mask), read=read)


def placed(header: Header, pixels: Pixels, source: Source) -> Placing:
    """Bin a source as the import would have, and give each of its setups its place."""
    bins = binning.for_fringe(_in_voxels_of(header, source), header.imported.fringe_voxels)
    backgrounds = None if source.background is None else bins.sums(source.background)
    pixel_of, setup_of, factors = np.zeros(len(bins.detector), np.int32), [], []
    for setup, span in enumerate(_spans(bins.detector)):
        new, background = _part(bins.detector, span), None if backgrounds is None else backgrounds[span]
        found = [_background_factor(pixels, each, new, background) for each in _spans(pixels.detector)]
        if all(factor is None for factor in found):
            mean = bins.sums(_mean_pattern(source, setup))[span]
            pixels, found = _extended(pixels, new, background, mean, header.fringe_voxels), [*found, 1.0]
        number = next(number for number, factor in enumerate(found) if factor is not None)
        pixel_of[span] = _spans(pixels.detector)[number].start + np.arange(len(new))
        setup_of.append(number)
        factors.append(found[number])
    return Placing(
        pixels, hot_pixels.wide_rings(source.detector), bins, pixel_of, np.array(setup_of), np.array(factors)
    )
