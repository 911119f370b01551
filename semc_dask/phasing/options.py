"""What a user may say about phasing. None of it is needed."""

from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np

from semc_dask.checks import check_between, check_whole
from semc_dask.constants.phasing import N_STARTS
from semc_dask.errors import InputError

ALGORITHMS = ("hio", "raar", "er")


@dataclass(frozen=True, eq=False)
class Mask:
    """A support in real space, along the axes of the intensity."""

    inside: np.ndarray
    """(x, y, z), bool."""
    voxel_angstrom: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """Checked options."""

    seed: int = 0
    starts: int = N_STARTS
    algorithm: str = ALGORITHMS[0]
    diameter_angstrom: float | None = None
    support_threshold: float | None = None
    support: Mask | None = None

    def __post_init__(self) -> None:
        check_whole("--seed", self.seed, 0)
        check_whole("--starts", self.starts, 2, 1000)
        check_between("--diameter-angstrom", self.diameter_angstrom, 1)
        check_between("--support-threshold", self.support_threshold, 0.001, 0.9)
        if self.algorithm not in ALGORITHMS:
            raise InputError("--algorithm", f"{self.algorithm!r} is not known", f"Choose from {', '.join(ALGORITHMS)}")
        if self.support and self.support_threshold:
            raise InputError("--support-threshold", "has no effect on a fixed --support", "Give one or the other")

    def stored(self) -> dict[str, Any]:
        """As the summary and the checkpoints hold them. A mask stands there as its digest."""
        mask = self.support
        return {
            "seed": self.seed,
            "starts": self.starts,
            "algorithm": self.algorithm,
            "diameter_angstrom": self.diameter_angstrom,
            "support_threshold": self.support_threshold,
            "support": mask and sha256(mask.inside.tobytes() + repr(mask.voxel_angstrom).encode()).hexdigest()[:16],
        }
