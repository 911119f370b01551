"""The detector that a config's [parameters] and [make_detector] describe."""

import re
from pathlib import Path
from typing import Any

from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.ini import Ini
from semc_dask.formats.files.limits import check_pixels
from semc_dask.formats.files.provenance import Provenance, missing, resolve_name
from semc_dask.formats.files.text import number
from semc_dask.formats.options import POLARIZATIONS, InputOptions, given

KEYS = {
    "parameters": ("detd", "lambda", "detsize", "pixsize", "stoprad", "polarization", "ewald_rad"),
    "make_detector": ("in_mask_file", "out_detector_file", "center"),
}


def _shape(ini: Ini) -> tuple[int, int] | None:
    if (text := ini.value("parameters", "detsize")) is None:
        return None
    sizes = re.fullmatch(r"(\d{1,12})(?:[.,]0*)?(?:[\s,x]+(\d{1,12})(?:[.,]0*)?)?", text.lower())
    if not sizes:
        raise InputError(ini.path, f"detsize = {text} is not one or two whole numbers", "Give the slow axis first")
    shape = int(sizes[1]), int(sizes[2] or sizes[1])
    check_pixels(ini.path, shape[0] * shape[1])
    return shape


def _center(ini: Ini) -> tuple[float, float] | None:
    if (text := ini.value("make_detector", "center")) is None:
        return None
    words = [word.rstrip(",") for word in text.split() if word != ","]
    if len(words) == 1 and "," in words[0]:
        cause = f"center = {text} has a comma that could be a decimal comma or part two numbers"
        raise InputError(ini.path, cause, "Write two numbers with a space between them")
    values = [number(ini.path, "center", word) for word in words]
    if len(values) not in (1, 2) or max(map(abs, values)) > 1e6:
        raise InputError(ini.path, f"center = {text} is not two numbers of pixels", "Give the slow axis first")
    return values[0], values[-1]


def further_mask(ini: Ini, provenance: Provenance) -> Path | None:
    """in_mask_file, to which the user's mask is added."""
    if (name := ini.value("make_detector", "in_mask_file")) is None:
        return None
    if (mask := provenance.look(name, [ini.path.parent])) is None:
        provenance.warnings.append(f"There is no {name}, which in_mask_file names; --mask takes its place")
    return mask and provenance.use(mask)


def read_lengths_mm(ini: Ini) -> tuple[float | None, float | None]:
    """The detector's distance and its pixel, for the record. A detector file needs neither, so they may be faulty."""
    try:
        return ini.positive("parameters", "detd", may_be_thousands=True), ini.positive("parameters", "pixsize")
    except InputError:
        return None, None


def with_parameters(ini: Ini, options: InputOptions, provenance: Provenance) -> InputOptions:
    """`options`, with what they leave open taken from the config."""
    stated: dict[str, Any] = {
        "distance_mm": ini.positive("parameters", "detd", may_be_thousands=True),
        "pixel_size_mm": ini.positive("parameters", "pixsize"),
        "polarization": ini.choice("parameters", "polarization", POLARIZATIONS),
        "frame_shape": _shape(ini),
        "center_pixels": _center(ini),
    }
    # As in Dragonfly, a mask file takes the place of the beamstop.
    if (name := ini.value("make_detector", "in_mask_file")) is None:
        stated["beamstop_pixels"] = max(number(ini.path, "stoprad", ini.value("parameters", "stoprad") or "0"), 0)
    elif options.mask is None:
        if (mask := provenance.look(name, [ini.path.parent])) is None:
            raise missing(resolve_name(name, ini.path.parent), f"Correct in_mask_file in {ini.path}, or give --mask")
        stated |= {"mask": mask.absolute(), "mask_polarity": "dragonfly"}
    return InputOptions(**stated | given(options))
