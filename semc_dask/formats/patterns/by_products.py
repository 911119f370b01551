"""Files that lie beside a run's frames and hold no patterns: sums, darks, masks, geometries and logs.

Each is judged by itself, since files may arrive in any order. One hit may have a file of its own, so a single image
is a pattern unless something says otherwise.
"""

import math
import os
import re
from itertools import islice
from pathlib import Path

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.files.text import head_text

_MASK = "a mask"
_SUMS = r"sums?|summed|powders?|powdersum"
_CALIBRATIONS = r"darkcal|gaincal|pedestals?|flatfield"
_WORDS = {
    "a sum of frames": _SUMS,
    "an average of frames": r"mean|average|avg|median|sigma|std|variance",
    "a detector's calibration": rf"{_CALIBRATIONS}|gain|gainmap|offsets?",
    _MASK: r"[a-z]*masks?|badpix[a-z]*|hotpix[a-z]*",
    "a geometry": r"geom|geometry|pixelmap",
    "a dark or a background": r"darks?|background|bg|bkg",
}
"""By what a name with such a word says that its file holds."""
_STACKED = rf"{_SUMS}|{_CALIBRATIONS}|histogram"
"""The words that hold for a few images together, such as a sum for each class or the modules of one."""
_MOST_STACKED = 36
_SERIES_FILES = 10
"""So many files whose names differ only in their numbers may be the shots of a run that is called dark."""
_FRAME_COUNT = re.compile(r"(?i)(?:n|num|number_of)_?(?:frames|images|events|shots|hits|summed)")
_MOST_MEMBERS = 200
_DATA_SUFFIXES = (".emc", ".h5", ".hdf5", ".hdf", ".cxi", ".nxs", ".nx", ".npy", ".bin")
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf")
_REMEDY = "Give only files of patterns as the input"


class NoPatternsError(InputError):
    """A file is sound, and is something other than patterns. Among several files it is passed over."""

    n_images = 0
    """How many frames it gives if it is read as patterns after all."""


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_in_series(path: Path) -> bool:
    alike = re.compile(r"\d+".join(map(re.escape, re.split(r"\d+", path.name))))
    with os.scandir(path.parent) as files:
        return len([*islice((each for each in files if alike.fullmatch(each.name)), _SERIES_FILES)]) == _SERIES_FILES


def _named_kind(name: str, series: Path | None = None) -> str | None:
    """What a name says that an image is. `series` is the file, if the name is its own."""
    for kind, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in _words(name)):
            # No shot is called a sum, but the other words may describe the sample or the settings.
            return kind if pattern == _SUMS or not (series and _is_in_series(series)) else None
    return None


def _n_summed(file: h5py.File, name: str) -> int | None:
    """How many frames went into an image, if that is written beside it, as Cheetah does with `nframes`."""
    group = file[name.strip("/").rpartition("/")[0] or "/"]
    for place in (file[name].attrs, group.attrs, group):
        for key in filter(_FRAME_COUNT.fullmatch, islice(place, _MOST_MEMBERS)):
            value = place.get(key)
            if not isinstance(value, h5py.Dataset | np.ndarray | np.number) or value.size != 1:
                continue
            if value.dtype.kind in "iuf" and 0 <= (count := np.asarray(value).item()) < 1e18 and count != 1:
                return int(count)
    return None


def _is_mask(frames: Frames) -> bool:
    """Whether the first image is 1 in most pixels and 0 in the rest. So many photons would also come in twos."""
    if (array := frames.array) is not None and array.ndim > 1 and not array.is_virtual:
        # One row settles it for nearly every pattern.
        row = array[tuple(length // 2 for length in array.shape[:-1])]
        if not ((row == 0) | (row == 1)).all():
            return False
    values = np.ma.getdata(frames.values(0, 1))
    return bool(2 * np.count_nonzero(values) > values.size and ((values == 0) | (values == 1)).all())


def _kind(frames: Frames, expected: tuple[int, ...] | None, is_chosen: bool, is_guessed: bool) -> str | None:
    path, dataset = frames.path, frames.name.rpartition("/")[2] if is_guessed else ""
    # An image that does not fit a detector file has been taken for rows of patterns.
    misfits = expected is not None and math.prod(frames.shape) != math.prod(expected)
    is_image = frames.n_patterns == 1 or (misfits and len(frames.shape) == 1)
    # Cheetah's count lies beside a bare image. Beside a stack, it may count the frames that were looked at.
    is_bare = is_image and (misfits or not frames.counts) and "%" not in frames.name
    if is_bare and frames.file is not None and (count := _n_summed(frames.file, frames.name)) is not None:
        return f"a sum of {count:,} frames"
    if is_chosen:
        return None
    if is_image:
        if kind := _named_kind(dataset):
            return f"{kind}, in {frames.name}"
        if kind := _named_kind(path.stem, path):
            return f"{kind}, to judge by its name"
        return "a mask, to judge by its values" if not misfits and _is_mask(frames) else None
    if len(_words(dataset)) == 1 and (kind := _named_kind(dataset)):
        return f"{kind}, in {frames.name}"
    if not (frames.n_patterns and (misfits or frames.n_patterns <= _MOST_STACKED)):
        return None
    if any(re.fullmatch(_STACKED, word) for word in _words(path.stem)):
        return "a set of sums or calibrations, to judge by its name"
    return "a mask, to judge by its values" if _named_kind(path.stem) == _MASK and _is_mask(frames) else None


def check_frames(frames: Frames, expected: tuple[int, ...] | None, is_chosen: bool, is_guessed: bool = False) -> None:
    """Raise NoPatternsError if some frames are no patterns. `expected` is the detector's shape, if that is known.

    With `is_chosen` a list names their dataset or their events, which counts for more than the file's name. With
    `is_guessed` nobody has named the dataset, so its name counts too.
    """
    if kind := _kind(frames, expected, is_chosen, is_guessed):
        remedy = f"{_REMEDY}. If this is one, name its dataset or its events after it in a list"
        error = NoPatternsError(
            frames.path, f"is {kind}, and holds no patterns", remedy if "judge" in kind else _REMEDY
        )
        error.n_images = frames.n_patterns
        raise error


def check_sum(file: h5py.File, name: str) -> None:
    """Raise NoPatternsError if the file says that the image in a dataset is a sum."""
    if (count := _n_summed(file, name)) is not None:
        remedy = f"{_REMEDY}. To look at the sum, give --dataset {name}"
        raise NoPatternsError(file.filename, f"is a sum of {count:,} frames, and holds no patterns", remedy)


def check_other_file(path: Path) -> None:
    """Raise NoPatternsError if a file that cannot be read as patterns plainly is something else."""
    suffix = path.suffix.lower()
    if suffix in _PICTURE_SUFFIXES:
        raise NoPatternsError(path, "is a picture, and holds no patterns", _REMEDY)
    # Text under the name of a data file is a download or a copy that has failed.
    if suffix not in _DATA_SUFFIXES and head_text(path):
        raise NoPatternsError(path, "is text, and holds no patterns", _REMEDY)
    if suffix in (".byt", ".bin", ".raw", ".dat") and (kind := _named_kind(path.stem, path)):
        raise NoPatternsError(path, f"is {kind}, to judge by its name, and holds no patterns", _REMEDY)
