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
