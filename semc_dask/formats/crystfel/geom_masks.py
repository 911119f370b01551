"""The pixels that a CrystFEL geometry rules out."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.crystfel.geom_file import Geom, Keys
from semc_dask.formats.crystfel.geom_panels import own_panel
from semc_dask.formats.frames import Flags, Frames, check_order, squeezed
from semc_dask.formats.masks import fails_bits, mask_flags
from semc_dask.formats.provenance import Provenance, missing
from semc_dask.formats.values import read_array

_TESTS = {"flag_lessthan": operator.lt, "flag_morethan": operator.gt, "flag_equal": operator.eq}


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
        # As C reads them: a leading 0 means octal.
        return int(text, 16 if text.startswith("0x") else 8 if text.startswith("0") else 10) & 0xFFFFFFFF
    except ValueError as error:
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
            values, _ = read_array(provenance.use(path), name, (), "u1", shape, "pixel")
            faults |= fails_bits(values, good_bits, bad_bits) & _covered(panels, shape)
        elif has_other_mask:
            provenance.notes.append(
                f"There is no {file}, which {geom.path.name} names as its mask; --mask takes its place"
            )
        else:
            remedy = f"{geom.path.name} names it as its mask: put it there, remove that line, or give --mask"
            raise missing(geom.path.parent / file, remedy)
    return faults


def _within(covered: np.ndarray, test: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    return test(values) & covered


def _value_flags(covered: np.ndarray, key: str, limit: float) -> Flags:
    return lambda first, values: _TESTS[key](values, np.float64(limit)) & covered


def frame_flags(geom: Geom, frames: Frames, with_masks: bool, provenance: Provenance) -> list[Flags]:
    """What rules out the pixels of single frames: their values, and masks in their own file."""
    shape, limits = frame_shape(geom, str(frames.path), frames.shape), defaultdict(list)
    for panel in geom.panels:
        for key in _TESTS.keys() & panel.texts.keys():
            limits[key, panel.number(key)].append(panel)
    flags = [_value_flags(_covered(panels, shape), *test) for test, panels in limits.items()]
    for (file, name, good_bits, bad_bits), panels in _masks(geom).items():
        if file is not None or not with_masks:
            continue
        if frames.file is None or ("%" not in name and name not in frames.file):
            provenance.warnings.append(f"{geom.path.name} names the mask {name}, which {frames.path.name} lacks")
            continue
        test = partial(_within, _covered(panels, shape), partial(fails_bits, good_bits=good_bits, bad_bits=bad_bits))
        flags.append(mask_flags(frames, name, test, geom.frame_axis, provenance))
    return flags
