"""The rigid parts of a detector, and a CrystFEL geometry in which they have been moved."""

import re
from pathlib import Path

import numpy as np

from semc_dask.data.recording import Recording
from semc_dask.formats.crystfel.geom_file import Geom
from semc_dask.formats.crystfel.geom_panels import pixel_size_m
from semc_dask.formats.files.text import number, read_text
from semc_dask.formats.geometry.placement import Placement
from semc_dask.formats.options import EV_ANGSTROM

_MOST_LOOSE_PANELS = 9
_CORNER = re.compile(r"(?im)^([ \t]*([^\s;/=]+)[ \t]*/[ \t]*corner_([xy])[ \t]*=[ \t]*)([^;\r\n]*[^;\s])")


def _group(n_panels: int) -> np.ndarray | None:
    """The quadrant (panel,) of each. AGIPD, DSSC, LPD and CSPAD all number their panels one quadrant after another."""
    if n_panels % 4 == 0:
        return np.arange(n_panels) * 4 // n_panels
    return np.arange(n_panels) if 1 < n_panels <= _MOST_LOOSE_PANELS else None


def _write_geom(placement: Placement, dataset: str, n_frame_axes: int) -> str | None:
    """For modules that lie along the first axis of a frame, and are named p0, p1 and so on."""
    distance_mm, size_mm, wavelength = placement.distance_mm, placement.pixel_size_mm, placement.wavelength_angstrom
    if not (distance_mm and size_mm and dataset and len(placement.shape) == 3):
        return None
    lines = [f"data = /{dataset.strip('/')}", f"clen = {distance_mm / 1e3:.9g}", f"res = {1e3 / size_mm:.9g}"]
    lines += [f"photon_energy = {EV_ANGSTROM / wavelength:.9g}"] if wavelength else []
    lines += [f"adu_per_photon = {np.median(placement.adu_per_photon or 1):.9g}"]
    lines += [*(f"dim{axis} = %" for axis in range(n_frame_axes))]
    lines += [f"dim{n_frame_axes + 1} = ss", f"dim{n_frame_axes + 2} = fs"]
    for module, panel in enumerate(placement.panels):
        keys = {
            f"dim{n_frame_axes}": module,
            "min_ss": 0,
            "max_ss": placement.shape[1] - 1,
            "min_fs": 0,
            "max_fs": placement.shape[2] - 1,
            "ss": "{:+.7f}x {:+.7f}y {:+.7f}z".format(*panel.slow),
            "fs": "{:+.7f}x {:+.7f}y {:+.7f}z".format(*panel.fast),
            "corner_x": f"{panel.corner[0]:.4f}",
            "corner_y": f"{panel.corner[1]:.4f}",
            "coffset": f"{panel.corner[2] * size_mm / 1e3:.9f}",
        }
        lines += ["", *(f"p{module}/{key} = {value}" for key, value in keys.items())]
    return "\n".join(lines) + "\n"


def find_quadrants(
    placement: Placement, geom: Geom | None, dataset: str, n_frame_axes: int
) -> tuple[np.ndarray | None, str | None, dict[str, int]]:
    """The fields `quadrant_of`, `geom` and `panel_quadrants` of a `Recording`. The frames are in the `dataset`."""
    shape, panels = placement.shape, placement.panels
    if (groups := _group(len(panels) or (shape[0] if len(shape) > 2 else 1))) is None:
        return None, None, {}
    quadrant_of = np.zeros(shape, np.int8)
    for place, group in zip([panel.place for panel in panels] or [*np.ndindex(shape[0])], groups, strict=True):
        quadrant_of[place] = group
    text, names = None, [f"p{module}" for module in range(len(groups))]
    # A corner is given in its own panel's pixels.
    if geom and len(set(map(pixel_size_m, geom.panels))) == 1:
        text, names = read_text(geom.path, "a CrystFEL geometry"), [keys.name for keys in geom.panels]
    elif panels and not geom:
        text = _write_geom(placement, dataset, n_frame_axes)
    return quadrant_of.ravel(), text, dict(zip(names, groups.tolist(), strict=True)) if text else {}


def move_panels(recording: Recording, shifts_pixels: np.ndarray) -> str:
    """Its geometry, with the quadrants moved by (quadrant, 2) in x and y. Every other line stays as it is."""

    def move(line: re.Match[str]) -> str:
        if (quadrant := recording.panel_quadrants.get(line[2].lower())) is None:
            return line[0]
        corner = number(Path("corrected.geom"), line[1], line[4].strip("\"'"))
        return f"{line[1]}{corner + shifts_pixels[quadrant, 'xy'.index(line[3].lower())]:.4f}"

    return "; semc has refined the corners against a reconstructed volume.\n" + _CORNER.sub(move, recording.geom or "")
