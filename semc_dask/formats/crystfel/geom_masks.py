"""The pixels that a CrystFEL geometry rules out."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from semc_dask.data.losses import FILLER, SATURATED
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Flags, Frames, check_order, companion, squeezed, value_flags
from semc_dask.formats.arrays.masks import Test, check_inverted, fails_bits, mask_flags, other_bits, warn_of_bits
from semc_dask.formats.arrays.values import read_array
from semc_dask.formats.crystfel.geom_file import Geom, Keys
from semc_dask.formats.crystfel.geom_panels import own_panel
from semc_dask.formats.files.provenance import Provenance, missing, resolve_name
from semc_dask.formats.options import InputOptions

_TESTS: dict[str, tuple[Callable[[np.ndarray, float], np.ndarray], int]] = {
    "flag_lessthan": (operator.lt, FILLER),
    "flag_morethan": (operator.gt, FILLER),
    "flag_equal": (lambda values, limit: (np.rint(values) if values.dtype.kind == "f" else values) == limit, FILLER),
    "max_adu": (operator.gt, SATURATED),
}


def frame_shape(geom: Geom, patterns_path: str, found: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which the geometry indexes frames that a file holds as `found`. Panels need not fill it."""
    due = squeezed(geom.shape)
    if math.prod(found) == math.prod(due):
        check_order(patterns_path, "frames", found, f"{geom.path} describes", due)
        return geom.shape
    padded = (1,) * (len(geom.shape) - len(found)) + found
    if len(padded) != len(geom.shape) or any(map(operator.lt, padded, geom.shape)):
        cause = f"has frames of shape {found}, but {geom.path} describes {geom.shape}"
        raise InputError(patterns_path, cause, "Give the geometry that these frames were recorded with")
    return padded


def _bits(panel: Keys, key: str) -> int:
    text = panel.texts.get(key, "0").lower()
    try:
        # CrystFEL reads them with strtod, to which a leading 0 means nothing.
        return (int(text, 16) if text.startswith("0x") else int(float(text))) & 0xFFFFFFFF
    except (ValueError, OverflowError) as error:
        cause = f"{panel.label(key)} = {text[:40]} is not a set of bits"
        raise InputError(panel.path, cause, "Write it like 0xff") from error


def _masks(geom: Geom) -> dict[tuple[str | None, str, int, int], list[Keys]]:
    """The panels of each mask: its file, dataset, good bits and bad bits."""
    users = defaultdict(list)
    for panel in geom.panels:
        for stem in (f"mask{index}_" for index in range(8)):
            if name := panel.texts.get(f"{stem}data"):
                bits = _bits(panel, f"{stem}goodbits"), _bits(panel, f"{stem}badbits")
                users[panel.texts.get(f"{stem}file"), name, *bits].append(panel)
    return users


def _covered(panels: list[Keys], shape: tuple[int, ...]) -> np.ndarray:
    covered = np.zeros(shape, bool)
    for panel in panels:
        covered[panel.place] = True
    return covered.ravel()


def _mark_region(region: Keys, geom: Geom, bad: np.ndarray) -> None:
    name = region.texts.get("panel", "").lower()
    if not (panels := [panel for panel in geom.panels if name in ("", panel.name)]):
        raise InputError(geom.path, f"{region.label('panel')} = {name} is not a panel", "Correct it")
    for panel in panels:
        view = bad[panel.place]
        if "min_x" in region.texts or "min_y" in region.texts:
            x, y, _ = own_panel(panel).centres(view.shape)
            left, right, low, high = map(region.number, ("min_x", "max_x", "min_y", "max_y"))
            view |= (left <= x) & (x <= right) & (low <= y) & (y <= high)
        else:
            spans = ((region.span(axis), panel.span(axis).start) for axis in ("ss", "fs"))
            view[*(slice(max(span.start - first, 0), max(span.stop - first, 0)) for span, first in spans)] = True


def fixed_faults(geom: Geom, shape: tuple[int, ...], has_other_mask: bool, provenance: Provenance) -> np.ndarray:
    """The pixels that are bad in every frame: (pixel,), bool."""
    bad = np.ones(shape, bool)
    for panel in geom.panels:
        word = panel.texts.get("no_index", "0").lower()
        if word == "false" or (word != "true" and not panel.number("no_index", 0)):
            edge = panel.index("mask_edge_pixels") if "mask_edge_pixels" in panel.texts else 0
            bad[panel.place][edge : -edge or None, edge : -edge or None] = False
    for region in geom.bad_regions:
        _mark_region(region, geom, bad)
    faults = bad.ravel()
    for (file, name, good_bits, bad_bits), panels in _masks(geom).items():
        if file is None:
            continue
        if path := provenance.look(file, [geom.path.parent]):
            values = read_array(provenance.use(path), name, (), "u1", shape, "pixel", provenance)[0][None]
            found = _test(_covered(panels, shape), good_bits, bad_bits, file, values, provenance)(values)
            check_inverted(file, found, provenance)
            faults |= found[0]
        elif has_other_mask:
            provenance.warnings.append(
                f"There is no {file}, which {geom.path.name} names as its mask; --mask takes its place"
            )
        else:
            remedy = f"{geom.path.name} names it as its mask: put it there, remove that line, or give --mask"
            raise missing(resolve_name(file, geom.path.parent), remedy)
    return faults


def _test(
    covered: np.ndarray, good_bits: int, bad_bits: int, name: str, sample: np.ndarray, provenance: Provenance
) -> Test:
    warn_of_bits(name, other_bits(sample, good_bits, bad_bits), provenance, "them in the geometry's mask_bad")
    return lambda values: fails_bits(values, good_bits, bad_bits) & covered


def datasets_used(geom: Geom | None) -> list[str]:
    """Those in the frames' file whose meaning the geometry gives."""
    if geom is None:
        return []
    names = [name for file, name, good_bits, bad_bits in _masks(geom) if file is None and good_bits | bad_bits]
    return names + [panel.texts["saturation_map"] for panel in geom.panels if "saturation_map" in panel.texts]


def _saturation_flags(geom: Geom, frames: Frames, shape: tuple[int, ...], provenance: Provenance) -> list[Flags]:
    users, flags = defaultdict(list), []
    for panel in geom.panels:
        if name := panel.texts.get("saturation_map"):
            users[panel.texts.get("saturation_map_file"), name].append(panel)
    for (file, name), panels in users.items():
        if file and (path := provenance.look(file, [geom.path.parent])):
            limits = read_array(provenance.use(path), name, (), "<f4", shape, "pixel", provenance)[0]
        elif not file and frames.file is not None and name in frames.file:
            limits = companion(frames, name, "saturation map", geom.frame_axes, provenance).repeating(0, 1)[0]
        else:
            provenance.warnings.append(f"{geom.path.name} names the saturation map {file or name}, which is missing")
            continue
        flags.append(value_flags(operator.gt, limits, SATURATED, _covered(panels, shape)))
    return flags


def frame_flags(geom: Geom, frames: Frames, options: InputOptions, provenance: Provenance) -> list[Flags]:
    """What rules out the pixels of single frames: their values, and masks in their own file."""
    shape, limits = frame_shape(geom, str(frames.path), frames.shape), defaultdict(list)
    for panel in geom.panels:
        for key in _TESTS:
            for limit in panel.numbers(key):
                limits[key, limit].append(panel)
    flags = [
        value_flags(_TESTS[key][0], np.array([limit]), _TESTS[key][1], _covered(panels, shape))
        for (key, limit), panels in limits.items()
    ]
    for (file, name, good_bits, bad_bits), panels in _masks(geom).items():
        # The user's polarity overrules the geometry's bits, and without any bits a geometry says nothing.
        is_overruled = (
            not options.mask and options.mask_polarity and (options.mask_dataset or "").strip("/") == name.strip("/")
        )
        if file is not None or is_overruled:
            continue
        if frames.file is None or ("%" not in name and name not in frames.file):
            provenance.warnings.append(f"{geom.path.name} names the mask {name}, which {frames.path.name} lacks")
        elif not good_bits | bad_bits:
            provenance.warnings.append(f"{geom.path.name} names the mask {name}, but no mask_good or mask_bad for it")
        else:
            provenance.readings.update(["masks"] if options.mask or options.mask_dataset else [])
            choose = partial(_test, _covered(panels, shape), good_bits, bad_bits)
            flags.append(mask_flags(frames, name, choose, geom.frame_axes, provenance))
    return flags + _saturation_flags(geom, frames, shape, provenance)
