"""The datasets that go with the frames in their own file: masks, a dark, limits and a background."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import h5py
import numpy as np

from semc_dask.data.losses import FILLER, SATURATED
from semc_dask.errors import InputError
from semc_dask.formats.arrays import masks
from semc_dask.formats.arrays.frames import Flags, Frames, companion, hdf5_frames, value_flags
from semc_dask.formats.files.hdf5 import member
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.storage import numbers
from semc_dask.formats.geometry import simulators
from semc_dask.formats.geometry.detector_groups import detector_groups, entry_of
from semc_dask.formats.options import InputOptions

BACKGROUNDS = ("background", "data_white")
BACKGROUND_SCALES = "background_weighting"
_DARKS = ("data_dark", "dark")
_LIMITS = {
    "saturation_value": (operator.ge, SATURATED),
    "countrate_correction_count_cutoff": (operator.ge, SATURATED),
    "underload_value": (operator.lt, FILLER),
}
_BEARING = re.compile(r"(?i)mask|bad|good|dark|pedestal|offset|flat|white|background|backgr|bkg|gain|saturat")
_MOST_MEMBERS = 200
_MOST_AVERAGED = 256

_Chooser = Callable[[str, np.ndarray, Provenance], masks.Test]


class Companions:
    """What lies beside the frames, in their detector's group, in their entry and at the top of the file."""

    def __init__(self, frames: Frames, provenance: Provenance) -> None:
        assert frames.file is not None
        self._frames, self._file, self._provenance = frames, frames.file, provenance
        self._detectors = detector_groups(frames)
        self._near = [*dict.fromkeys([frames.name.strip("/").rpartition("/")[0], *list(self._detectors)[:1]])]
        self._held: dict[str, h5py.Dataset] = {}
        for place in dict.fromkeys([*self._near, f"{self._near[-1]}/detectorSpecific", entry_of(frames), ""]):
            group = self._file.get(place.replace("%", "1") or "/")
            for name in group if isinstance(group, h5py.Group) and len(group) < _MOST_MEMBERS else ():
                if name in _LIMITS or _BEARING.search(str(name)):
                    found = member(group, name)
                    if isinstance(found, h5py.Dataset) and found.size and found not in self._held.values():
                        self._held[f"{place}/{name}".lstrip("/")] = found
        self._used = [frames.array]

    def _named(self, *names: str) -> list[str]:
        return [path for name in names for path in self._held if re.fullmatch(name, path.rpartition("/")[2])]

    def take(self, name: str) -> None:
        """Record that a dataset is used."""
        self._used.append(self._file.get(name.replace("%", "1")))

    def _is_free(self, name: str) -> bool:
        return self._held.get(name) is None or self._held[name] not in self._used

    def _own_masks(self) -> dict[str, _Chooser]:
        if simulators.is_singfel(self._file):
            name = simulators.SINGFEL_MASK
            return {name: partial(masks.stated_test, polarity="1-good")} if name in self._file else {}
        found: dict[str, _Chooser] = dict.fromkeys(self._named(r"pixel_mask(_\d+)?"), masks.nexus_test)
        for name in self._named("good_pixels", "bad_pixels"):
            found[name] = partial(masks.stated_test, polarity=masks.named_polarity(name) or "")
        for name in self._named("mask") if "entry_1" in self._file else ():
            if (place := name.rpartition("/")[0]) not in self._near:
                continue
            if self._held[name].dtype == bool and f"{place}/good_pixels" in found:
                # European XFEL's scripts keep a true-is-good mask for each frame beside their good_pixels.
                found[name] = partial(masks.stated_test, polarity="1-good")
            else:
                # EXtra-data writes these beside the masks of the facility's calibration.
                is_theirs = all(f"entry_1/{key}" in self._file for key in ("trainId", "pulseId"))
                found[name] = partial(masks.cxi_test, from_european_xfel=is_theirs or self._held[name].is_virtual)
        return found

    def mask_flags(self, options: InputOptions, axes: tuple[int, ...]) -> list[Flags]:
        """Those of the masks that the user names in this file, and of all others whose meaning is known."""
        own, asked = self._own_masks(), dict[str, _Chooser]()
        stated = partial(masks.stated_test, polarity=options.mask_polarity or "")
        if options.mask is None and (name := (options.mask_dataset or "").strip("/")):
            asked[name] = stated if options.mask_polarity else own.get(name, partial(_by_name, self._frames))
        elif options.mask is None and options.mask_polarity:
            unclear = [name for name in own if not masks.named_polarity(name)]
            asked = dict.fromkeys(unclear or self._named("mask")[:1] or own or ["mask"], stated)
        flags = []
        for name, choose in (asked | own | asked).items():
            if name not in asked and not self._is_free(name):
                continue
            self.take(name)
            is_new = name not in asked and (bool(options.mask_dataset) or not name.endswith(("/mask", "/good_pixels")))
            try:
                flags.append(masks.mask_flags(self._frames, name, choose, axes, self._provenance))
            except InputError as error:
                if name in asked or not (is_new or options.mask):
                    raise
                self._provenance.doubts.append(f"The mask {name} is not used, since the file {error.cause}")
            else:
                self._provenance.readings.update(["masks"] * (is_new and _rules_out(flags[-1])))
        return flags

    def limit_flags(self) -> list[Flags]:
        """Those of the values that the file calls saturated or invalid."""
        flags, size = [], math.prod(self._frames.shape)
        for key, (test, kind) in _LIMITS.items():
            for name in self._named(key):
                limit = numbers(self._held[name], max(size, self._frames.n_patterns)).ravel()
                limit = limit if len(limit) == size else np.median(limit, keepdims=True)
                if kind != SATURATED or (limit > 0).all():
                    self.take(name)
                    flags.append(value_flags(test, limit, kind))
        # A chunk that was written in part holds the fill value in the rest. A small one may as well be a reading.
        assert self._frames.array is not None
        fill = float(self._frames.array.fillvalue)
        if 100 <= abs(fill) < np.inf or (fill < 0 and self._frames.array.dtype.kind == "f"):
            flags.append(value_flags(operator.eq, np.array([fill]), FILLER))
        return flags

    def _mean(self, name: str) -> np.ndarray:
        """(pixel,), float32, over the frames of a dataset."""
        stack = hdf5_frames(self._file, name, self._frames.shape, (), self._frames.storage, self._provenance)
        if math.prod(stack.shape) != math.prod(self._frames.shape) or stack.shape[-1] != self._frames.shape[-1]:
            raise InputError(stack.path, f"has it in the shape {stack.shape}, for frames {self._frames.shape}", "")
        count = min(stack.n_patterns, _MOST_AVERAGED)
        total = np.zeros(math.prod(stack.shape), np.float32)
        for number in range(count):
            total += np.ma.getdata(stack.values(number, number + 1))[0]
        total /= count
        return total

    def _fitting(self, names: tuple[str, ...]) -> tuple[str, np.ndarray] | None:
        for name in filter(self._is_free, self._named(*names)):
            self.take(name)
            try:
                return name, self._mean(name)
            except InputError as error:
                self._provenance.doubts.append(f"{name} is not used, since the file {error.cause}")
        return None

    def dark(self) -> Frames | None:
        """The dark, if the frames still hold it."""
        frames = self._frames
        if not frames.n_patterns or not (found := self._fitting(_DARKS)):
            return None
        name, mean = found
        stride = len(mean) // 65536 + 1
        numbers = np.linspace(0, frames.n_patterns - 1, 3).astype(int).tolist()
        values = np.array([np.ma.getdata(frames.values(at, at + 1))[0, ::stride] for at in numbers], float)
        sound = np.isfinite(rest := values - mean[::stride]) & (values != 0)
        # Without the dark, the darkest pixels are near 0. With it, only gaps are 0.
        darkest = [abs(np.quantile(each[sound], 0.05)) for each in (values, rest) if sound.any()]
        if 2 * np.count_nonzero(values == 0) > values.size or (darkest and darkest[0] <= darkest[1]):
            self._provenance.warnings.append(f"The dark {name} is not subtracted, since the frames lack it already")
            return None
        self._provenance.notes.append(f"The dark {name} is subtracted")
        self._provenance.readings.add("dark")
        if len(frames.counts) > 1 and self._held[name].size == frames.counts[-1] * len(mean):
            return companion(frames, name, "dark", (), self._provenance)
        return Frames(frames.path, 1, frames.shape, lambda first, stop: mean[None])

    def has_background(self) -> bool:
        """Whether the file states one. Asking counts as using it."""
        for name in (found := self._named(*BACKGROUNDS)) and self._named(BACKGROUND_SCALES) + found[:1]:
            self.take(name)
        return bool(found)

    def background(self) -> tuple[h5py.Dataset, np.ndarray, np.ndarray | None] | None:
        """Its dataset, its values (pixel,), and its scale for each frame if the file has that."""
        if not (found := self._fitting(BACKGROUNDS)):
            return None
        scales = (numbers(self._held[name], 10 * self._frames.n_patterns) for name in self._named(BACKGROUND_SCALES))
        return self._held[found[0]], found[1], next(scales, None)

    def warn_of_the_rest(self) -> None:
        """Name what may bear on the result, and has not been used."""
        frames, size, warnings = self._frames, math.prod(self._frames.shape), self._provenance.warnings
        for name, values in self._held.items():
            applied = self._file.get(
                f"{name}_applied", self._file.get(f"{self._near[-1]}/flatfield_correction_applied")
            )
            if "flat" in name and isinstance(applied, h5py.Dataset) and numbers(applied, 1).all():
                continue
            # European XFEL's `gain` is the stage that each value was read in, which its calibration has dealt with.
            is_stage = name.endswith("/gain") and values.size == size * frames.n_patterns
            if not self._is_free(name) or is_stage or (values.size % size and not name.endswith(BACKGROUND_SCALES)):
                continue
            remedy = f"give --mask-dataset {name} and --mask-polarity to use it"
            is_mask = re.search("(?i)mask|bad|good", name)
            warnings.append(f"The dataset '{name}' of {frames.path.name} is not used" + f"; {remedy}" * bool(is_mask))
        others = [f"{place}/data" for place in self._detectors]
        others += [f"{entry_of(frames)}/data_{number}/data" for number in range(1, 9)]
        for name in [] if simulators.is_condor(self._file) or "%" in frames.name else others[bool(self._detectors) :]:
            if (
                isinstance(values := self._file.get(name), h5py.Dataset)
                and values.ndim > 1
                and values not in self._used
            ):
                self._used.append(values)
                warnings.append(f"{frames.path.name} has a second detector or stack, {name}, which is not read")


def _rules_out(flags: Flags) -> bool:
    return not flags.is_fixed or bool(flags.test(0, np.zeros((1, 0))).any())


def _by_name(frames: Frames, name: str, sample: np.ndarray, provenance: Provenance) -> masks.Test:
    return masks.stated_test(name, sample, provenance, masks.polarity_of(frames.path, name, sample))


def with_companions(
    frames: Frames, options: InputOptions, axes: tuple[int, ...], taken: list[str], provenance: Provenance
) -> Frames:
    """The frames with what their file says of them. `taken` are datasets that a geometry has used already."""
    found = Companions(frames, provenance)
    for name in taken:
        found.take(name)
    flags = (*frames.flags, *found.mask_flags(options, axes), *found.limit_flags())
    frames = replace(frames, flags=flags, dark=found.dark(), has_background=found.has_background())
    found.warn_of_the_rest()
    return frames
