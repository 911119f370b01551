"""What a user can say of an experiment. The command line reads this, so it imports no NumPy."""

from dataclasses import dataclass
from pathlib import Path

from semc_dask.checks import check_between, flag
from semc_dask.errors import InputError

SIZES = {"square": (9, 81, 560), "rings": (3, 40, 400)}
"""The least, usual and greatest size of each made-up detector."""
BUILT_IN_PHOTONS = 1000.0
SQUARE_BEAMSTOP_PIXELS = 3.0
DISTANCE_MM, WAVELENGTH_ANGSTROM = 100.0, 2.0
_MOST_CLASSES = 16


@dataclass(frozen=True)
class Setup:
    """A particle, a beam and a detector. The numbers are those of the paper."""

    structure: Path | None = None
    """None for the built-in particle."""
    assembly: str | None = None
    detector: str = "square"
    """A key of `SIZES`, a Dragonfly detector file or a CrystFEL geometry."""
    size: int | None = None
    distance_mm: float | None = None
    """None leaves this, and the wavelength, to a CrystFEL geometry or else to the constant of the same name."""
    pixel_size_mm: float = 0.338
    beamstop_pixels: float | None = None
    mask: Path | None = None
    mask_dataset: str | None = None
    mask_polarity: str | None = None
    wavelength_angstrom: float | None = None
    pulse_photons: float = 1e13
    focus_um2: float = 0.01
    fluence_per_um2: float | None = None
    mean_photons: float | None = None
    """Either takes the place of the pulse and the focus."""
    symmetry: str | None = None
    """A point group, which a structure must have and the built-in particle is given."""
    hits_per_second: float | None = None
    fluence_spread: float = 0.0
    background: float | Path | None = None
    background_spread: float = 0.0
    unstated_background: bool = False
    """Whether the files keep the background to themselves."""
    size_spread: float = 0.0
    centre_offset_pixels: tuple[float, float] = (0.0, 0.0)
    centre_spread_pixels: float = 0.0
    preferred_share: float = 0.0
    preferred_spread_degrees: float = 15.0
    mix: tuple[tuple[str, float], ...] = ()
    """Further particles, each a structure file or the name of a built-in one, with its share of the particles."""
    doubles: float = 0.0
    droplets: float = 0.0
    blanks: float = 0.0
    """Shares of all patterns."""
    motion: Path | None = None
    """A second structure of the same molecule. Each shot finds the particle anywhere between the two."""
    strain_spread: float = 0.0

    def __post_init__(self) -> None:
        if self.detector in SIZES:
            check_between("--size", self.size, *SIZES[self.detector][::2])
        check_between("--distance-mm", self.distance_mm, 1e-3, 1e5)
        if self.detector in SIZES:
            distance_mm = self.distance_mm or DISTANCE_MM
            check_between("--pixel-size-mm", self.pixel_size_mm, distance_mm * 1e-6, distance_mm / 2)
        check_between("--beamstop-pixels", self.beamstop_pixels, 0)
        check_between("--wavelength-angstrom", self.wavelength_angstrom, 0.01, 1000)
        check_between("--pulse-photons", self.pulse_photons, 1, 1e20)
        check_between("--focus-um2", self.focus_um2, 1e-6, 1e8)
        check_between("--fluence-per-um2", self.fluence_per_um2, 1, 1e26)
        check_between("--hits-per-second", self.hits_per_second, 1e-6, 1e7)
        check_between("--photons", self.mean_photons, 1e-3, 1e12)
        check_between("--fluence-spread", self.fluence_spread, 0, 2)
        check_between("--background", None if isinstance(self.background, Path) else self.background, 0)
        self._check_variation()

    def _check_variation(self) -> None:
        check_between("--background-spread", self.background_spread, 0, 2)
        check_between("--size-spread", self.size_spread, 0, 0.25)
        check_between("--strain-spread", self.strain_spread, 0, 0.25)
        if self.motion and not self.structure:
            raise InputError("--motion", "has no structure to start from", "Give two, as in a.pdb --motion b.pdb")
        for offset in self.centre_offset_pixels:
            check_between("--centre-offset-pixels", offset, -50, 50)
        check_between("--centre-spread-pixels", self.centre_spread_pixels, 0, 10)
        check_between("--preferred-spread-degrees", self.preferred_spread_degrees, 0, 45)
        for name in ("preferred_share", "doubles", "droplets", "blanks"):
            check_between(flag(name), getattr(self, name), 0, 1)
        if (junk := self.doubles + self.droplets + self.blanks) > 1 + 1e-9:
            raise InputError("--doubles, --droplets and --blanks", f"add up to {junk:g}", "Keep their sum to 1")
        for _, share in self.mix:
            check_between("--mix", share, 1e-6, 1)
        if (mixed := sum(share for _, share in self.mix)) >= 1:
            raise InputError("--mix", f"has shares that add up to {mixed:g}", "Leave a share for the first particle")
        if len(self.mix) >= _MOST_CLASSES:
            raise InputError("--mix", f"was given {len(self.mix)} times", f"Keep to {_MOST_CLASSES} particles in all")
