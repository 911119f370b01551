"""Dragonfly's detector file, as HDF5 or as text."""

import io
import re
from pathlib import Path

import h5py
import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, MERGE_ONLY, Detector, real_type
from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import dataset, open_hdf5, reading
from semc_dask.formats.files.limits import LEAST_GOOD_PIXELS, MOST_PIXELS, RADIUS_RANGE_VOXELS, check_pixels
from semc_dask.formats.files.storage import numbers
from semc_dask.formats.files.text import head_text, read_text, uncommented

_FIELDS = ("qx", "qy", "qz", "corr", "mask")
_KIND = "a Dragonfly detector file"
_REMAKE = "Make the detector file again"
_MOST_TEXT_BYTES = 1 << 31
_MOST_CHECKED = 1 << 18


def _hdf5_fields(path: Path) -> tuple[list[np.ndarray], float]:
    with open_hdf5(path) as file:
        if "qx" not in file:
            raise InputError(path, "has no dataset 'qx'", f"Check that it is {_KIND}; a mask goes with --mask")
        sets = [dataset(file, name, _KIND) for name in _FIELDS]
        check_pixels(path, count := max(values.size or 0 for values in sets))
        radius = numbers(dataset(file, "ewald_rad", _KIND), MOST_PIXELS).ravel() if "ewald_rad" in file else np.zeros(0)
        return [numbers(values, MOST_PIXELS, real_type(count)).ravel() for values in sets], radius[0] if len(
            radius
        ) else 0


def _faulty_line(path: Path, text: str) -> InputError:
    rows = ((place, line.split()) for place, line in enumerate(text.split("\n"), 1) if line.strip())
    next(rows)
    for place, words in rows:
        try:
            np.loadtxt([" ".join(words)], comments=None).reshape(5)
        except ValueError:
            return InputError(path, f"line {place}, {' '.join(words)[:60]!r}, is not 'qx qy qz corr mask'", _REMAKE)
    return InputError(path, "has lines that are not 'qx qy qz corr mask'", _REMAKE)


def _text_fields(path: Path) -> tuple[list[np.ndarray], float]:
    text = uncommented(read_text(path, _KIND, _MOST_TEXT_BYTES)).replace("\u2212", "-")
    # Where there are decimal points, a comma can only part the columns.
    text = text.replace(",", " " if re.search(r"\.\d", text) else ".").replace(";", " ")
    head, _, body = text.lstrip().partition("\n")
    try:
        header = [float(word) for word in head.split()]
    except ValueError:
        header = []
    if len(header) not in (1, 3) or not header[0].is_integer():
        cause = f"begins with {head[:60]!r}, not with the number of pixels"
        raise InputError(path, cause, f"Check that it is {_KIND}, whose first line is 'pixels detd ewald_rad'")
    check_pixels(path, count := int(header[0]))
    try:
        table = np.loadtxt(io.StringIO(body), ndmin=2, comments=None) if body.strip() else np.empty((0, 5))
    except ValueError as error:
        raise _faulty_line(path, text) from error
    if table.shape[1] != 5:
        raise _faulty_line(path, text)
    if len(table) != count:
        raise InputError(path, f"has {len(table):,} pixels, but its first line says {count:,}", _REMAKE)
    return [column.copy() for column in table.T], header[2] if len(header) == 3 else 0


def sphere_radius(q: np.ndarray) -> float | None:
    """The radius of the Ewald sphere through vectors (pixel, 3); None if they are too flat or coarse to tell."""
    squares, heights = np.einsum("ij,ij->i", q, q), abs(q[:, 2])
    if not heights.max(initial=0) > 1e-6 * np.sqrt(squares.max(initial=0)):
        return None
    radius = float(squares @ squares / (2 * squares @ heights))
    return radius if abs(heights - squares / (2 * radius)).max() < 0.01 * heights.max() else None


def check_mask(path: Path, mask: np.ndarray) -> None:
    """Refuse levels (pixel,) that leave too little to work with."""
    if (count := np.count_nonzero(mask == GOOD)) < LEAST_GOOD_PIXELS:
        cause = f"has only {count} pixels with mask 0, too few to orient a pattern"
        raise InputError(path, cause, "Check the mask, where 0 is good and 2 is ignored, and --mask-polarity")


def _some_in_use(q_voxels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(pixel, 3), float64: all, unless they are very many."""
    stride = np.count_nonzero(mask < IGNORED) // _MOST_CHECKED | 1
    return q_voxels[::stride][mask[::stride] < IGNORED].astype(float, copy=False)


def _check_geometry(path: Path, detector: Detector) -> None:
    low, high = RADIUS_RANGE_VOXELS
    for outer in (detector.range_voxels()[1], detector.range_voxels(MERGE_ONLY)[1]):
        if not low <= outer <= high:
            cause = f"reaches |q| = {outer:.4g} voxels, outside {low} to {high:,}"
            raise InputError(path, cause, "Check the units: q is in voxels of the volume, whose size ewald_rad sets")
    # Turning a pattern about the beam must only shift its rings, so qz may depend on |q| alone.
    q = _some_in_use(detector.q_voxels, detector.mask)
    squares, heights = np.einsum("ij,ij->i", q, q), q[:, 2]
    if abs(heights - squares * (heights @ squares) / (squares @ squares)).max() > 0.5:
        raise InputError(
            path, "has pixels that are not on an Ewald sphere about the z axis", "Give q with the beam along z"
        )


def checked_detector(
    path: Path, q_voxels: np.ndarray, correction: np.ndarray, mask: np.ndarray, ewald_radius_voxels: float
) -> Detector:
    """A detector from arrays that it takes over. A pixel whose correction is 0 sees nothing, and is ignored."""
    placed, weighted = np.ones(len(mask), bool), (correction >= 0) & (correction < np.float64(1e100))
    for part in q_voxels.T:
        placed &= abs(part) < 1e30
    if len(faulty := np.flatnonzero(~(placed & weighted) & (mask < IGNORED))):
        cause = f"has a q or corr that is NaN, infinite or negative in {len(faulty)} unmasked pixels, first {faulty[0]}"
        raise InputError(path, cause, "Give those pixels mask 2")
    q_voxels[~placed], correction[~weighted] = 0, 0
    mask[correction == 0] = IGNORED
    check_mask(path, mask)
    radius = (
        float(ewald_radius_voxels) if 0 < ewald_radius_voxels < np.inf else sphere_radius(_some_in_use(q_voxels, mask))
    )
    correction /= correction.mean(dtype=float)
    detector = Detector(q_voxels, correction, mask.astype(np.uint8), radius)
    _check_geometry(path, detector)
    return detector


def read_detector(path: Path) -> Detector:
    """Read and check a detector file."""
    with reading(path):
        fields, ewald_radius = _hdf5_fields(path) if h5py.is_hdf5(path) else _text_fields(path)
    if len({len(field) for field in fields}) > 1:
        sizes = ", ".join(f"{name} {len(field)}" for name, field in zip(_FIELDS, fields, strict=True))
        raise InputError(path, f"has datasets of different lengths ({sizes})", _REMAKE)
    if not ((fields[4] == 0) | (fields[4] == 1) | (fields[4] == 2)).all():
        raise InputError(
            path, "has mask values other than 0, 1 and 2", "Use 0 for good, 1 for merged only and 2 for ignored"
        )
    mask, correction = fields.pop().astype(np.uint8), fields.pop()
    q_voxels = np.stack(fields, axis=1)
    fields.clear()
    return checked_detector(path, q_voxels, correction, mask, ewald_radius)


def has_default_voxel(path: Path) -> bool:
    """Whether a detector file's ewald_rad is its detd, so that its voxel is one of its own pixels."""
    with reading(path):
        if not h5py.is_hdf5(path):
            words = uncommented(head_text(path) or "").strip().partition("\n")[0].split()
            return len(words) == 3 and words[1] == words[2]
        with open_hdf5(path) as file:
            found = [numbers(dataset(file, name, _KIND), 1) for name in ("detd", "ewald_rad") if name in file]
    return len(found) == 2 and bool(np.allclose(found[0], found[1], rtol=1e-3))


def write_detector(path: Path, detector: Detector, distance_pixels: float) -> None:
    """Write a detector file with the types that Dragonfly insists on."""
    with open_hdf5(path, "w") as file:
        for name, values in zip(_FIELDS, (*detector.q_voxels.T, detector.correction, detector.mask), strict=True):
            file[name] = values
        file["detd"], file["ewald_rad"] = float(distance_pixels), float(detector.ewald_radius_voxels or 0)
