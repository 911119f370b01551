"""The flags that describe an experiment, for `semc simulate` and `semc plan`."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path

from semc_dask.checks import flag
from semc_dask.cli.arguments import number
from semc_dask.errors import InputError
from semc_dask.formats.options import MASK_POLARITIES
from semc_dask.runtime.paths import expand_home
from semc_dask.simulate.setup import SIZES, SQUARE_BEAMSTOP_PIXELS, Setup

_NUMBERS = {
    "wavelength_angstrom": ("A", "of the beam"),
    "pulse_photons": ("N", "photons in a pulse"),
    "focus_um2": ("UM2", "area of the focus, in square micrometres"),
    "distance_mm": ("MM", "from the particle to the detector"),
    "pixel_size_mm": ("MM", "edge of a pixel"),
}


def add_flags(parser: ArgumentParser, without_structure: str) -> None:
    """Add the structure, the beam and the detector."""
    parser.add_argument(
        "structure", nargs="?", type=Path, metavar="STRUCTURE", help=f"a PDB or mmCIF file ({without_structure})"
    )
    add = parser.add_argument_group("the experiment").add_argument
    add("--assembly", nargs="?", const="", metavar="NAME", help="use the first biological assembly, or this one")
    add("--photons", dest="mean_photons", type=number, metavar="N", help="mean photons a pattern, whatever the pulse")
    for name, (metavar, text) in _NUMBERS.items():
        add(flag(name), type=number, metavar=metavar, help=f"{text} (default: {getattr(Setup, name):g})")
    detectors = "the paper's rings, or a detector file (default: square)"
    add("--detector", type=expand_home, metavar="{square,rings,FILE}", help=detectors)
    sizes = f"pixels along the square's edge (default: {SIZES['square'][1]}), or rings (default: {SIZES['rings'][1]})"
    add("--size", type=int, metavar="N", help=sizes)
    stop = f"its radius (default: {SQUARE_BEAMSTOP_PIXELS:g} on the square, else none)"
    add("--beamstop-pixels", type=number, metavar="RADIUS", help=stop)
    add("--mask", type=Path, metavar="FILE", help="further pixels to mask: HDF5, .npy or raw uint8")
    add("--mask-dataset", metavar="PATH", help="the mask's dataset")
    add("--mask-polarity", type=str.lower, choices=MASK_POLARITIES, help="what the mask's values mean")


def setup(options: Namespace) -> Setup:
    """What those flags say. One that would have no effect is refused."""
    given = {field.name: value for field in fields(Setup) if (value := getattr(options, field.name, None)) is not None}
    from_file = given.get("detector", "square") not in SIZES
    idle = [
        (from_file, ("size", "distance_mm", "pixel_size_mm"), "with a detector file"),
        ("mean_photons" in given, ("pulse_photons", "focus_um2"), "with --photons"),
        ("structure" not in given, ("assembly", "pulse_photons", "focus_um2"), "without a structure"),
        ("mask" not in given, ("mask_dataset", "mask_polarity"), "without --mask"),
        (not given.get("background"), ("background_spread", "unstated_background"), "without --background"),
        (not given.get("preferred_share"), ("preferred_spread_degrees",), "without --preferred-share"),
    ]
    for applies, names, when in idle:
        for name in names:
            if applies and name in given:
                raise InputError(flag(name), f"has no effect {when}", "Leave it out")
    return Setup(**given)
