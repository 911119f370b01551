"""How large an input may be. Each limit is checked before anything of that size is allocated."""

from os import PathLike

from semc_dask.errors import InputError

MOST_PIXELS = 1 << 25
LEAST_GOOD_PIXELS = 16
"""To orient a pattern by."""
MOST_PATTERNS = 100_000_000
MOST_REFERENCES = 32
"""Steps of `section:::key` in a row."""
MOST_PANELS = 4096
MOST_SETUPS_IN_A_FILE = 32
"""A scan of more distances or wavelengths is cut into coarser steps."""
POSSIBLE_WAVELENGTH_ANGSTROM = (1e-2, 1e4)
"""Outside it, a value in a file is a placeholder, or is something else such as the energy of the whole pulse."""
USUAL_RANGES = {
    "wavelength_angstrom": ("wavelength", "Å", 0.2, 1100),
    "distance_mm": ("detector distance", "mm", 5, 30_000),
    "pixel_size_mm": ("pixel size", "mm", 0.002, 20),
}
"""From hard X-rays to the softest free-electron lasers, and from the finest sensors to heavily binned ones."""
RADIUS_RANGE_VOXELS = (2, 20_000)
"""Of the outermost pixel. Outside it, q is in other units."""


def check_pixels(source: str | PathLike[str], count: int) -> None:
    """Refuse more pixels than the limit, or none."""
    if not 0 < count <= MOST_PIXELS:
        cause = f"claims {count:,} pixels, where 1 to {MOST_PIXELS:,} are allowed"
        raise InputError(source, cause, "Check its sizes; if they are right, bin or crop the frames")


def check_patterns(source: str | PathLike[str], count: int) -> None:
    """Refuse more patterns than the limit."""
    if count > MOST_PATTERNS:
        cause = f"claims {count:,} patterns, more than the limit of {MOST_PATTERNS:,}"
        raise InputError(source, cause, "Check its sizes; if they are right, keep only the hits")
