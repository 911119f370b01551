"""What a user can say of an experiment. The command line reads this, so it imports no NumPy."""

from dataclasses import dataclass
from pathlib import Path

from semc_dask.checks import check_between

SIZES = {"square": (9, 81, 560), "rings": (3, 40, 400)}
"""The least, usual and greatest size of each made-up detector."""
BUILT_IN_PHOTONS = 1000.0
SQUARE_BEAMSTOP_PIXELS = 3.0


@dataclass(frozen=True)
class Setup:
    """A particle, a beam and a detector. The numbers are those of the paper."""

    structure: Path | None = None
    """None for the built-in particle."""
    assembly: str | None = None
    detector: str = "square"
    """A key of `SIZES`, or a detector file."""
    size: int | None = None
    distance_mm: float = 100.0
    pixel_size_mm: float = 0.338
    beamstop_pixels: float | None = None
    mask: Path | None = None
    mask_dataset: str | None = None
    mask_polarity: str | None = None
    wavelength_angstrom: float = 2.0
    pulse_photons: float = 1e13
    focus_um2: float = 0.01
    mean_photons: float | None = None
    """Takes the place of the pulse and the focus."""
    fluence_spread: float = 0.0
    background: float | Path | None = None

    def __post_init__(self) -> None:
        if self.detector in SIZES:
            check_between("--size", self.size, *SIZES[self.detector][::2])
        check_between("--distance-mm", self.distance_mm, 1e-3, 1e5)
        check_between("--pixel-size-mm", self.pixel_size_mm, self.distance_mm * 1e-6, self.distance_mm / 2)
        check_between("--beamstop-pixels", self.beamstop_pixels, 0)
        check_between("--wavelength-angstrom", self.wavelength_angstrom, 0.01, 1000)
        check_between("--pulse-photons", self.pulse_photons, 1, 1e20)
        check_between("--focus-um2", self.focus_um2, 1e-6, 1e8)
        check_between("--photons", self.mean_photons, 1e-3, 1e12)
        check_between("--fluence-spread", self.fluence_spread, 0, 2)
        check_between("--background", None if isinstance(self.background, Path) else self.background, 0)
