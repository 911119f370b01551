"""What decides a run's result, apart from its data."""

from dataclasses import dataclass
from numbers import Integral

from semc_dask.emc.paper import PaperSettings
from semc_dask.emc.refinement import MOST_BANDLIMIT
from semc_dask.errors import InputError


def check_whole(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(name, f"{value!r} is not allowed", f"Give a whole number from {least} up")


@dataclass(frozen=True)
class Settings:
    """Checked settings."""

    seed: int
    max_bandlimit: int
    """Odd."""
    refine: bool
    paper: PaperSettings | None
    """Given for the paper's own scheme."""

    @classmethod
    def checked(cls, seed: int, max_bandlimit: int | None, refine: bool, paper: PaperSettings | None) -> "Settings":
        """From what a user gave."""
        check_whole("seed", seed, 0)
        if max_bandlimit is not None:
            check_whole("max bandlimit", max_bandlimit, 3)
        # Odd degrees are empty, so an even bandlimit holds what the odd one below it does.
        bandlimit = int(min(max_bandlimit or (paper.bandlimit if paper else MOST_BANDLIMIT), MOST_BANDLIMIT) - 1) | 1
        return cls(int(seed), bandlimit, bool(refine) and not paper, paper)
