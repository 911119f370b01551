"""The settings of the paper's own scheme. The command line reads them, so this imports no NumPy."""

import math
from dataclasses import dataclass

from semc_dask.checks import flag
from semc_dask.errors import InputError

GRIDS = {"full": 2, "half": 1}
"""The samples of each Euler angle, over the bandlimit."""
_MOST_ALIGN_BANDLIMIT = 128
_MOST_NSIDE = 1024


@dataclass(frozen=True)
class PaperSettings:
    """Every setting that the paper names. Where it gives no value, the default is that of its authors' scripts."""

    bandlimit: int = 7
    """Where the shells stop unless the user says otherwise."""
    first_bandlimit: int = 3
    """Algorithm 2 starts at 3. Starting at the last bandlimit is Algorithm 1."""
    rotation_grid: str = "full"
    """8 L^3 rotations, or L^3 with "half"."""
    nside: int | None = None
    """None for the least power of two with L <= 2 nside + 1."""
    perturbation: float = 0.4
    """Epsilon: the noise of the start, over the mean photon count."""
    tolerance: float = 1e-3
    """Eta: a bandlimit ends once the likelihood changes by no more than this share."""
    min_iterations: int = 4
    max_iterations: int = 100
    floor: float = 1e-4
    """What takes the place of negative values, in photons per pixel."""
    align_bandlimit: int = 21
    """Shells are aligned on the full rotation grid of this bandlimit."""

    def __post_init__(self) -> None:
        rules = {
            "first_bandlimit": (self.first_bandlimit >= 3 and self.first_bandlimit % 2, "an odd number from 3 up"),
            "rotation_grid": (self.rotation_grid in GRIDS, " or ".join(GRIDS)),
            "nside": (self.nside is None or 1 <= self.nside <= _MOST_NSIDE, f"a number from 1 to {_MOST_NSIDE}"),
            "perturbation": (0 < self.perturbation < 1, "a number between 0 and 1"),
            "tolerance": (0 <= self.tolerance < math.inf, "a number from 0 up"),
            "min_iterations": (self.min_iterations >= 1, "a number from 1 up"),
            "max_iterations": (self.max_iterations >= self.min_iterations, f"{self.min_iterations} or more"),
            "floor": (0 < self.floor < math.inf, "a positive number"),
            "align_bandlimit": (
                1 <= self.align_bandlimit <= _MOST_ALIGN_BANDLIMIT,
                f"a number from 1 to {_MOST_ALIGN_BANDLIMIT}",
            ),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(flag(name), f"{getattr(self, name)} is not allowed", f"Give {wanted}")

    def bandlimits(self, top: int) -> range:
        """L = 3, 5, ... up to `top`."""
        return range(min(self.first_bandlimit, top), top + 1, 2)

    def n_angles(self, bandlimit: int) -> int:
        """The samples of each Euler angle."""
        return GRIDS[self.rotation_grid] * bandlimit

    def nside_for(self, bandlimit: int) -> int:
        """The resolution of the HEALPix grid."""
        return self.nside or 1 << (bandlimit // 2 - 1).bit_length()
